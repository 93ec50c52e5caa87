"""Which way a score goes, and that each way gives what plain rollouts give."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecNormalize,
)

from cases import HIDDEN, TINY
from crmac_baselines import (
    NotExactError,
    evaluate,
    make_policy,
    noncausal_bound,
    solve,
    solve_constrained,
    with_shadow_price,
)
from crmac_baselines.interop.adapter import adapted
from crmac_baselines.interop.scoring_method import SimulationMethod, plan_simulation
from crmac_gym import ScenarioWarning
from crmac_gym.sb3 import CrmacVecEnv
from helpers import Log
from setups import POLICY, Flipped, Lossy, Muted, Quitting, Taxed, opinionated, through, tiny_env

VECTOR = gym.wrappers.vector


def stacked(env=None):
    return gym.wrappers.FrameStackObservation(env or tiny_env(), 2)


def by_both_frames(seen):
    frames = seen.reshape(len(seen), -1)
    return POLICY(frames[:, :7] + frames[:, 7:14])


def one_at_a_time(policy):
    def alone(seen):
        return np.concatenate([policy(row[None]) for row in seen[:3]])

    return alone


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.np_random.normal(0, 0.1)


def way_of(policy, env):
    with adapted(policy, env, deterministic=True) as adapter:
        return plan_simulation(adapter).method


@pytest.mark.parametrize(
    ("make", "way"),
    [
        (tiny_env, SimulationMethod.BATCH),
        (lambda: Flipped(tiny_env()), SimulationMethod.BATCH),
        (stacked, SimulationMethod.ENV_COPIES),
        (lambda: Flipped(stacked()), SimulationMethod.ENV_COPIES),
        (lambda: stacked(gym.wrappers.NormalizeObservation(tiny_env())), SimulationMethod.ONE_ENV),
        (lambda: Noisy(stacked()), SimulationMethod.ONE_ENV),
        (lambda: stacked(Quitting(tiny_env())), SimulationMethod.ONE_ENV),
    ],
)
def test_copies_play_side_by_side_only_if_the_env_forgets(make, way):
    assert way_of(lambda seen: POLICY(seen.reshape(len(seen), -1)[:, -7:]), make()) is way


STACKS = {
    "single": stacked,
    "flat": lambda: gym.wrappers.FlattenObservation(stacked()),
    "sb3": lambda: VecFrameStack(DummyVecEnv([tiny_env] * 3), 2),
    "native": lambda: VecFrameStack(CrmacVecEnv(3, TINY), 2),
    **{
        mode.value: lambda mode=mode: gym.vector.SyncVectorEnv([stacked] * 3, autoreset_mode=mode)
        for mode in gym.vector.AutoresetMode
    },
}


@pytest.mark.parametrize("make", STACKS.values(), ids=STACKS)
def test_copies_play_the_very_episodes_that_one_env_does(make):
    asked, env = Log(), make()

    def noting(seen):
        asked.put(len(seen))
        return by_both_frames(seen)

    getattr(env, "seed", int)(7)  # which must not start each copy anew
    assert way_of(one_at_a_time(by_both_frames), env) is SimulationMethod.ONE_ENV
    expected = evaluate(one_at_a_time(by_both_frames), env, episodes=250, seed=1)
    assert evaluate(noting, env, episodes=250, seed=1) == expected
    assert asked.read()[-1] > 80


def test_nested_observations_are_played():
    env = tiny_env()
    space = gym.spaces.Tuple([env.observation_space, gym.spaces.Discrete(2)])
    nested = gym.wrappers.TransformObservation(env, lambda seen: (seen, 1), space)
    score = evaluate(lambda seen: POLICY(seen[0]), nested, episodes=20)
    assert score.regret == pytest.approx(evaluate(POLICY, TINY, episodes=20).regret)


def test_copies_are_paired_with_the_belief_controller():
    env = stacked(gym.make("CRMAC-v0", scenario=HIDDEN))
    score = evaluate(lambda frames: POLICY(frames[:, -1, :7]), env, episodes=150)
    plain = evaluate(lambda seen: POLICY(seen[:, :7]), HIDDEN, episodes=150)
    assert (score.regret, score.regret_stderr) == pytest.approx((plain.regret, plain.regret_stderr))


def test_a_vector_envs_wrappers_keep_the_regret_that_a_single_envs_do():
    def envs(**forms):
        return gym.make_vec("CRMAC-v0", 4, scenario=TINY, **forms)

    frozen = VECTOR.NormalizeObservation(envs())
    frozen.reset(seed=0)
    frozen.update_running_mean = False
    swapped = VECTOR.TransformAction(envs(), lambda actions: actions[:, [0, 2, 1]])
    for env, same in (
        (frozen, lambda seen: POLICY(frozen.observations(seen))),
        (swapped, lambda seen: POLICY(seen)[:, [0, 2, 1]]),
    ):
        expected = evaluate(same, TINY, episodes=40).regret
        assert evaluate(POLICY, env, episodes=40).regret == pytest.approx(expected)
    rng = np.random.default_rng(0)
    lossy = VECTOR.TransformAction(envs(), lambda actions: actions * rng.integers(2))
    assert evaluate(POLICY, lossy, episodes=4).regret is None


@pytest.mark.parametrize("normalised", [False, True])
def test_a_closed_training_env_stops_no_score_that_can_do_without_it(normalised):
    envs = SubprocVecEnv([tiny_env], "fork")
    envs = VecNormalize(envs) if normalised else envs
    model = opinionated(PPO, envs, n_steps=16, batch_size=16).learn(16)
    expected = evaluate(through(model, getattr(envs, "normalize_obs", np.asarray)), TINY)
    envs.close()
    assert evaluate(model, TINY) == evaluate(model, tiny_env()) == expected
    assert "not filled in" in evaluate(model, TINY).note
    with pytest.raises(ValueError, match="closed"):
        evaluate(model, envs)


def test_a_dead_workers_wrapper_is_not_forgotten():
    envs = SubprocVecEnv([lambda: Flipped(tiny_env())], "fork")
    model = opinionated(PPO, envs, n_steps=16, batch_size=16).learn(16)
    expected = evaluate(model, TINY)
    envs.processes[0].kill(), envs.processes[0].join()
    assert evaluate(model, Flipped(tiny_env())) == expected
    with pytest.raises(ValueError, match="observation wrapper"):
        evaluate(model, TINY)


SOLVERS = [
    solve,
    solve_constrained,
    with_shadow_price,
    lambda env: make_policy("myopic", env),
    lambda env: noncausal_bound(env, episodes=2),
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_warns_of_an_env_that_may_have_other_dynamics(solver):
    for name, env in {
        "Taxed": Taxed(TINY),
        "Quitting": DummyVecEnv([tiny_env, lambda: Quitting(tiny_env())]),
        "Lossy": Lossy(tiny_env()),
        "TimeLimit": tiny_env(max_episode_steps=2),
    }.items():
        with pytest.warns(ScenarioWarning, match=name) as caught:
            solver(env)
        assert [warning.filename for warning in caught] == [__file__]
    solver(Muted(stacked()))  # any warning would be an error


@pytest.mark.parametrize("episodes", [None, 5])
@pytest.mark.parametrize(
    "guess",
    [
        torch.nn.Linear(7, 32),
        torch.nn.Module(),
        np.zeros((99, 32)),
        {},
        {(0, 1): np.zeros(32)},
        {"0-1": [0.0] * 32},
        lambda seen: np.zeros((len(seen), 32)),
    ],
)
def test_a_first_guess_at_a_policy_is_shown_the_function_to_write(guess, episodes):
    with pytest.raises(ValueError, match="argmax"):
        evaluate(guess, tiny_env(actions="discrete"), episodes=episodes)


def test_the_functions_that_are_shown_work():
    with pytest.raises(ValueError, match="argmax") as refusal:
        evaluate(np.zeros(3), TINY)
    env = tiny_env(actions="discrete", observations="multidiscrete")
    network, table = torch.nn.Linear(7, 32), np.zeros((*env.observation_space.nvec, 32))
    torch.nn.init.zeros_(network.weight)
    network.bias.data[15] = table[..., 15] = 9
    names = {"network": network, "table": table, "np": np, "torch": torch}
    expected = evaluate(lambda seen: np.full(len(seen), 15), env)
    for line in str(refusal.value).splitlines()[-2:]:
        assert evaluate(eval(line, names), env) == expected


def test_a_team_is_simulated_behind_turn_based_wrappers():
    team_v0 = pytest.importorskip("crmac_gym.team_v0")
    from pettingzoo.utils import AssertOutOfBoundsWrapper, BaseWrapper, aec_to_parallel

    class Silencing(BaseWrapper):
        def step(self, action):
            super().step(action and 0)

    class Lagging(BaseWrapper):
        """What an agent sees depends on how many turns have been taken."""

        turns = 0

        def step(self, action):
            self.turns += 1
            super().step(action)

        def observe(self, agent):
            return super().observe(agent) * (self.turns % 3 > 0)

    def policy(seen):
        return np.where(seen[:, 1] < 0.5, 3, 1)

    expected = evaluate(policy, team_v0.parallel_env(TINY), episodes=30)
    checked = AssertOutOfBoundsWrapper(team_v0.env(TINY))
    for env in (team_v0.env(TINY), checked, aec_to_parallel(checked)):
        assert evaluate(policy, env, episodes=30).regret == pytest.approx(expected.regret)
        with pytest.raises(NotExactError, match="parallel_env"):
            evaluate(policy, env)
    silenced = evaluate(policy, Silencing(team_v0.env(TINY)), episodes=3)
    assert (silenced.throughput, silenced.regret) == (0, None)
    env, earned = Lagging(team_v0.env(TINY)), 0
    score = evaluate(policy, env, episodes=30)
    for episode in range(30):
        env.reset(seed=None if episode else 0)
        for _ in env.agent_iter():
            seen, reward, ended, *_ = env.last()
            earned += reward / 2 / 30
            env.step(None if ended else policy(seen[None])[0])
    assert score.episode_return == pytest.approx(earned)
