import gymnasium as gym
import numpy as np
import pytest

from cases import TINY, UNEQUAL
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy, solve
from helpers import Log, scrambled_policy
from oracle import Oracle

FORMS = ["multidiscrete", "discrete", "box"]


@pytest.fixture(scope="module")
def mdp():
    return Oracle(UNEQUAL).tabulate()


class Softmax:
    """A randomised policy that declares its chances."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.weights = self.rng.normal(0, 2, (7, 32))

    def action_probabilities(self, observations):
        odds = np.exp(observations @ self.weights)
        return odds / odds.sum(axis=1, keepdims=True)

    def __call__(self, observations):
        below = self.action_probabilities(observations).cumsum(axis=1)[:, :-1]
        flat = (self.rng.random((len(observations), 1)) > below).sum(axis=1)
        return np.column_stack(np.unravel_index(flat, (2, 4, 4)))


def policy_and_chances(kind, mdp):
    if kind == "function":
        return scrambled_policy(UNEQUAL, 1), mdp.one_hot(scrambled_policy(UNEQUAL, 1))
    if kind == "softmax":
        return Softmax(), Softmax().action_probabilities
    policy = make_policy(kind, UNEQUAL)
    if kind == "random":
        return policy, lambda seen: np.full((len(seen), 32), 1 / 32)
    return policy, mdp.one_hot(lambda seen: policy.predict(seen)[0])


KINDS = ["function", "softmax", "random", "full-power", "fixed-fraction", "myopic"]


@pytest.mark.parametrize("kind", KINDS)
def test_exact_scores_match_an_explicit_markov_chain(mdp, kind):
    policy, chances = policy_and_chances(kind, mdp)
    visits, score = mdp.occupancy(chances), evaluate(policy, UNEQUAL)
    expected = [
        (visits * mdp.reward).sum(),
        (visits * mdp.throughput).sum() / 3,
        (visits * mdp.cost).sum() / 3,
    ]
    assert [score.episode_return, score.throughput, score.interference] == pytest.approx(
        expected, abs=1e-12
    )
    assert score.regret == pytest.approx(solve(UNEQUAL).episode_return - expected[0])
    assert (score.stderr, score.episodes) == (0, None)


@pytest.mark.parametrize("kind", KINDS)
def test_regret_splits_match_an_explicit_markov_chain(mdp, kind):
    policy, chances = policy_and_chances(kind, mdp)
    values, found = mdp.action_values(), diagnose(policy, UNEQUAL, top=3)
    regrets = (mdp.occupancy(chances) * (values.max(axis=2, keepdims=True) - values)).sum(axis=2)
    second_battery = [state[2][1] for state in mdp.states]
    assert found.regret == pytest.approx(regrets.sum(), abs=1e-12)
    assert found.by_slot == pytest.approx(regrets.sum(axis=1), abs=1e-12)
    assert found.by_battery[1] == pytest.approx(
        np.bincount(second_battery, regrets.sum(axis=0)), abs=1e-12
    )
    assert sum(found.by_decision.values()) == pytest.approx(found.regret, abs=1e-12)
    assert [state.regret for state in found.costliest] == pytest.approx(
        np.sort(regrets.ravel())[:-4:-1]
    )
    worst = found.costliest[0]
    state = mdp.states.index(
        (tuple(worst.g), tuple(worst.h), tuple(round(x / 0.2) for x in worst.battery_uj))
    )
    best = values[worst.slot, state]
    assert best[mdp.actions.index(tuple(worst.optimal_action))] == pytest.approx(best.max())


def test_a_mixtures_splits_add_up():
    policy = make_policy("constrained-dp", TINY)
    found = diagnose(policy, TINY)
    assert found.regret == pytest.approx(evaluate(policy, TINY).regret)
    assert found.regret > 0
    for total in (
        found.by_slot.sum(),
        *found.by_battery.sum(axis=1),
        sum(found.by_decision.values()),
    ):
        assert total == pytest.approx(found.regret, abs=1e-12)


def test_a_wrong_power_is_charged_to_power_alone():
    best = make_policy("dp", "small")

    def too_loud(observations):
        actions = best.predict(observations)[0]
        actions[:, 1:] = 4 * (actions[:, 1:] > 0)
        return actions

    found = diagnose(too_loud, "small")
    assert found.regret > 0.01
    assert found.by_decision == pytest.approx(
        {"sensing_time": 0, "participation": 0, "power": found.regret}, abs=1e-12
    )


@pytest.mark.parametrize("observations", FORMS)
@pytest.mark.parametrize("actions", FORMS)
@pytest.mark.parametrize("name", ["dp", "random"])
def test_the_env_and_the_solver_are_one_process(name, actions, observations):
    """Through Gymnasium's own interface, with nothing of the evaluator's simulation."""
    envs = gym.make_vec("CRMAC-Small-v0", 10_000, actions=actions, observations=observations)
    policy, returns, costs = make_policy(name, envs, seed=0), 0, 0
    seen, _ = envs.reset(seed=0)
    for _ in range(20):
        seen, rewards, *_, info = envs.step(policy.predict(seen)[0])
        returns, costs = returns + rewards, costs + info["cost"] / 20
    exact = evaluate(policy, envs)
    assert abs(returns.mean() - exact.episode_return) < 4 * returns.std() / 100
    assert abs(costs.mean() - exact.interference) < 4 * costs.std() / 100


@pytest.mark.parametrize("name", ["dp", "random", "constrained-dp"])
@pytest.mark.parametrize("rewards", ["sampled", "expected"])
def test_simulation_agrees_with_the_exact_score(name, rewards):
    env = gym.make("CRMAC-v0", scenario=UNEQUAL, rewards=rewards)
    policy = make_policy(name, env)
    simulated = evaluate(policy, env, episodes=100_000, seed=1)
    assert (
        abs(simulated.episode_return - evaluate(policy, env).episode_return)
        < 4 * simulated.stderr
        < 0.03
    )
    assert simulated == evaluate(policy, env, episodes=100_000, seed=1)


def test_simulation_plays_the_episodes_of_the_seed():
    env, policy, returns = gym.make("CRMAC-Small-v0"), make_policy("dp", "small"), np.zeros(5)
    for episode in range(5):
        observation, _ = env.reset(seed=None if episode else 9)
        for _ in range(20):
            observation, reward, *_ = env.step(policy.predict(observation)[0])
            returns[episode] += reward
    score = evaluate(policy, env, episodes=5, seed=9)
    assert (score.episode_return, score.stderr) == pytest.approx(
        (returns.mean(), returns.std(ddof=1) / 5**0.5)
    )


def test_only_reachable_states_are_asked_about_in_bounded_batches():
    asked = Log()

    def never_spends(observations):
        asked.put((len(observations), observations[:, -2:].min()))
        return np.zeros((len(observations), 3), dtype=int)

    assert evaluate(never_spends, {"horizon": 4}).episode_return == 0
    sizes, lowest = zip(*asked.read(), strict=True)
    assert min(lowest) == pytest.approx(0.2)
    assert max(sizes) <= 16_384 < sum(sizes)


def test_an_optimum_of_zero():
    barren = TINY.replace(initial_battery_uj=0, harvest_uj={"mean": 0, "levels": 1})
    assert evaluate(make_policy("random", barren), barren).share_of_optimum == 1
    hopeless = TINY.replace(price=1e6)
    assert np.isnan(evaluate(make_policy("full-power", hopeless), hopeless).share_of_optimum)


@pytest.mark.parametrize("episodes", [None, 10])
@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda seen: np.zeros(3), "policy gave.*shape"),
        (lambda seen: np.zeros((len(seen), 2)), "policy gave.*shape"),
        (lambda seen: np.full((len(seen), 3), 9), "policy gave.*out of range"),
        (lambda seen: np.full((len(seen), 3), np.nan), "policy gave.*NaN"),
        ("dp", "make_policy"),
        (make_policy("random", "default"), "made for horizon = 20"),
    ],
)
def test_bad_policies_are_refused(policy, cause, episodes):
    with pytest.raises(ValueError, match=cause):
        evaluate(policy, TINY, episodes=episodes)


def test_a_new_reference_policy_cannot_reach_past_the_menu():
    policy = make_policy("full-power", TINY)
    policy.act = lambda states: np.full((len(states), 3), 99)
    with pytest.raises(ValueError, match="out of range"):
        evaluate(policy, TINY, episodes=2)


class Alternating:
    """Recurrent: sends in every other slot, which it counts in its state."""

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        count = np.zeros(len(observations), dtype=int) if state is None else state
        return np.outer(1 - count % 2, [0, 3, 3]), count + 1


def test_a_recurrent_policy_is_simulated_with_its_memory():
    with pytest.raises(NotExactError, match="recurrent"):
        evaluate(Alternating(), TINY)

    def by_slot(observations):
        return np.outer(np.rint(3 * observations[:, 0]).astype(int) % 2, [0, 3, 3])

    assert evaluate(Alternating(), TINY, episodes=2500) == evaluate(by_slot, TINY, episodes=2500)


def test_undeclared_randomness_is_not_passed_off_as_exact():
    rng = np.random.default_rng(0)
    with pytest.raises(NotExactError, match="random"):
        evaluate(lambda seen: rng.integers(2, size=(len(seen), 3)), TINY)


def test_hidden_memory_or_late_randomness_is_not_passed_off_as_exact():
    rng, previous = np.random.default_rng(0), [0.0]

    def random_at_the_end(seen):
        return rng.integers(2, size=(len(seen), 3)) * (seen[:, :1] < 0.5)

    def remembers(seen):
        previous.append(seen[0, 0])
        return np.full((len(seen), 3), int(previous[-2] > seen[0, 0]))

    for policy in (random_at_the_end, remembers):
        with pytest.raises(NotExactError, match="two ways"):
            evaluate(policy, TINY)


def test_another_env_is_refused():
    with pytest.raises(ValueError, match="CRMAC env"):
        solve(gym.make("CartPole-v1"))
