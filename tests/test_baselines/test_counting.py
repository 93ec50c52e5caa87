"""The ledger of a budgeted run, against exact scores and against the regret wrappers."""

import copy
import multiprocessing
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from crmac_baselines import RecordRegret, evaluate, make_policy, solve_constrained
from crmac_baselines.api.recording.counting import CountSteps
from crmac_baselines.api.recording.ledger import Ledger, counting_into
from crmac_gym import CrmacEnv, Episode, Scenario

SMALL = Scenario.preset("small").replace(horizon=5)
KINDS = ["single", "next-step", "same-step", "sb3"]


def counted(kind, scenario=SMALL, width=50, **spaces):
    if kind == "single":
        return CountSteps(CrmacEnv(scenario, **spaces))
    if kind == "sb3":
        pytest.importorskip("stable_baselines3")
        from crmac_baselines.api.recording.counting_sb3 import VecCountSteps
        from crmac_gym.sb3 import CrmacVecEnv

        return VecCountSteps(CrmacVecEnv(width, scenario, **spaces))
    pytest.importorskip("gymnasium", minversion="1.1")
    from crmac_baselines.api.recording.counting_vector import VectorCountSteps
    from crmac_gym.vector import CrmacVectorEnv

    return VectorCountSteps(CrmacVectorEnv(width, scenario, kind, **spaces))


def play(env, policy, episodes, seed=0):
    """Whole episodes, with each library's own way of resetting."""
    if hasattr(env, "step_wait"):
        env.seed(seed)
        observations = env.reset()
    else:
        observations, _ = env.reset(seed=seed)
    while episodes > 0:
        observations, _, ended, *_ = env.step(policy.predict(observations)[0])
        episodes -= np.sum(ended)
        if ended is True:
            observations, _ = env.reset()


def play_at_random(env, steps, seed=0):
    env.action_space.seed(seed)
    env.reset(seed=seed)
    for _ in range(steps):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()


def mean_and_error(samples):
    return np.mean(samples), np.std(samples, ddof=1) / len(samples) ** 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_fixed_policy_loses_its_exact_regret_in_each_episode(kind):
    episodes = 500 if kind == "single" else 10_000
    with counting_into(Ledger(SMALL, 5 * episodes)) as ledger:
        env = counted(kind)
        play(env, policy := make_policy("full-power", env), episodes)
    account = ledger.account()
    assert account.steps == 5 * episodes
    assert account.curve[-1] == (account.steps, account.cumulative_regret)
    assert account.cumulative_violation is None
    # Each of the curve's 50 stretches is a whole number of episodes.
    mean, error = mean_and_error(np.diff([0, *dict(account.curve).values()]) * 50 / episodes)
    assert mean == pytest.approx(evaluate(policy, SMALL).regret, abs=4 * error)
    assert error < 0.05 * mean


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "spaces", [{}, {"actions": "discrete", "observations": "discrete"}, {"actions": "box"}]
)
def test_the_optimal_policy_loses_nothing(kind, spaces):
    with counting_into(Ledger(SMALL, 500)) as ledger:
        env = counted(kind, **spaces)
        play(env, make_policy("dp", env), 100)
    assert ledger.account()[:2] == (500, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("name", ["full-power", "constrained-dp"])
def test_under_a_limit_the_sums_are_of_throughput_and_of_cost(name):
    sums, free = [], SMALL.replace(price=0.0)
    policy = make_policy(name, free)
    for seed in range(20):
        with counting_into(Ledger(SMALL, 5000, constrained=True)) as ledger:
            play(counted("same-step", free, 1000), policy, 1000, seed)
        account = ledger.account()
        sums.append([account.cumulative_regret / 5000, account.cumulative_violation / 5000])
    exact = evaluate(policy, free)
    expected = (
        solve_constrained(SMALL).throughput - exact.throughput,
        exact.interference - SMALL.interference_limit,
    )
    for samples, figure in zip(np.transpose(sums), expected, strict=True):
        mean, error = mean_and_error(samples)
        assert mean == pytest.approx(figure, abs=4 * error)
        assert error < 1e-3


def test_keeping_far_below_the_limit_is_a_negative_violation():
    with counting_into(Ledger(SMALL, 5, constrained=True)) as ledger:
        env = counted("single")
        env.reset(seed=0)
        for _ in range(5):
            env.step([0, 0, 0])
    account = ledger.account()
    assert account.cumulative_violation == pytest.approx(-5 * SMALL.interference_limit)
    assert account.cumulative_regret == pytest.approx(5 * solve_constrained(SMALL).throughput)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [7, 1500, 5000])
def test_the_curve_follows_the_regret_wrapper_up_to_the_budget(budget):
    regrets = []
    with counting_into(Ledger(SMALL, budget)) as ledger:
        # Two envs in turns, with different spaces and prices.
        envs = [counted("single"), counted("single", SMALL.replace(price=0.0), actions="discrete")]
        twins = [RecordRegret(CrmacEnv(SMALL, actions=x)) for x in ("multidiscrete", "discrete")]
        for episode in range(420):
            env, twin = envs[episode // 300], twins[episode // 300]
            twin.action_space.seed(episode)
            twin.reset(seed=episode)
            observation, _ = env.reset(seed=episode)
            for _ in range(5):
                observation[:] = 0  # an agent may write on what it was given
                regrets.append(twin.step(action := twin.action_space.sample())[-1]["regret"])
                observation, *_, info = env.step(action.tolist())
    account, sums = ledger.account(), np.cumsum(regrets)
    assert "regret" not in info
    assert account.steps == 2100
    steps, curve = map(np.array, zip(*account.curve, strict=True))
    assert (len(steps), steps[-1]) == {7: (7, 7), 5000: (21, 2100)}.get(budget, (50, budget))
    assert curve == pytest.approx(sums[steps - 1], rel=1e-12)


def test_copies_count_until_the_run_ends():
    with counting_into(Ledger(SMALL, 100)) as ledger:
        env = CountSteps(gym.make("CRMAC-Small-v0", horizon=5))
        copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
        for one in (env, *copies, gym.make(env.spec, actions="discrete")):
            play_at_random(one, 10)
    for one in (env, *copies, copy.deepcopy(env), gym.make(env.spec)):
        play_at_random(one, 10)
    assert ledger.account().steps == 40


class Unknown(gym.Wrapper):
    """`evaluate` has to play copies of an env in this."""

    def step(self, action):
        return self.env.step(action)


def test_scoring_while_training_is_not_counted():
    with counting_into(Ledger(SMALL, 100)) as ledger:
        env = Unknown(counted("single"))
        env.reset(seed=0)
        evaluate(lambda seen: np.ones((len(seen), 3), dtype=int), env, episodes=5)
        env.step([0, 0, 0])
    assert ledger.account().steps == 1


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")  # Gymnasium repeats a worker's error as warnings
@pytest.mark.parametrize("context", multiprocessing.get_all_start_methods())
@pytest.mark.parametrize("remade", [False, True])
def test_steps_in_another_process_are_refused(context, remade):
    with counting_into(Ledger(SMALL, 100)):
        env = CountSteps(gym.make("CRMAC-Small-v0", horizon=5))
        spec = env.spec
        make = (lambda: gym.make(spec)) if remade else (lambda: copy.deepcopy(env))
        envs = gym.vector.AsyncVectorEnv([make], context=context)
        with pytest.raises(ValueError, match="another process cannot be counted"):
            envs.reset(seed=0)
        envs.close(terminate=True)


def test_what_would_make_the_sum_wrong_is_refused():
    with counting_into(Ledger(SMALL, 100)) as ledger:
        with pytest.raises(ValueError, match="differs from it in horizon"):
            counted("single", SMALL.replace(horizon=6))
        env = counted("single")
        with pytest.raises(ValueError, match="could not have drawn"):
            env.reset(
                options={"episode": Episode.sample(SMALL.replace(h={"mean": 3.0, "levels": 2}), 0)}
            )
        env.reset(seed=0)
        with pytest.raises(ValueError, match="action"):
            env.step([9, 9, 9])
        env.unwrapped.step([0, 1, 1])
        with pytest.raises(gym.error.ResetNeeded, match="unwrapped"):
            env.step([0, 1, 1])
    assert ledger.account() == (0, 0.0, [(0, 0.0)], None)


@pytest.mark.parametrize("preset", ["hidden", "dense"])
def test_a_task_with_no_q_values_has_its_steps_alone(preset):
    with counting_into(Ledger(scenario := Scenario.preset(preset), 10)) as ledger:
        play_at_random(counted("single", scenario), 30)
    assert ledger.account() == (30, None, [], None)


def test_memory_does_not_grow_with_the_budget():
    def peak(budget):
        with counting_into(Ledger(SMALL, budget)) as ledger:
            env, actions = counted("same-step", width=200), np.ones((200, 3), dtype=int)
            env.reset(seed=0)
            tracemalloc.start()
            for _ in range(budget // 200):
                env.step(actions)
            ledger.account()
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return most

    peak(2000)  # loads the kernels
    # Python's own pools of small objects fill up meanwhile, but by less than a float32 a step.
    assert peak(105_000) - peak(5000) < 4 * 100_000
