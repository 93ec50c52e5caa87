"""`reset(options={"observation": o})` goes on from o, with a future that follows the model."""

import numpy as np
import pytest
from scipy.stats import chisquare

from cases import EVERYTHING, HIDDEN, QUEUED, SEEN, SHOWERS, SLOW, TINY
from crmac_baselines import RecordRegret, as_mdp, solve
from crmac_gym import CrmacEnv, Episode, Scenario, SlotHistory
from helpers import DATA, needs_native_vector, play

DECLARED = Scenario.from_file(DATA / "scenario-declared.toml")
ALONE = TINY.replace(n_users=1, h=SLOW, harvest_uj=SHOWERS, **SEEN)
SCENARIOS = {
    "plain": TINY,
    "memory": ALONE,
    "continuing": ALONE.replace(continuing=True),
    "everything": EVERYTHING,
    "queue": QUEUED,
    "declared": DECLARED,
}
each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


def vector_env(count, scenario, **keywords):
    from crmac_gym.vector import CrmacVectorEnv

    return CrmacVectorEnv(count, scenario, **keywords)


def reached(scenario, slots, seed=0, **keywords):
    """An observation after so many slots of random actions."""
    env = CrmacEnv(scenario, **keywords)
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(slots):
        observation, *_ = env.step(env.action_space.sample())
    return observation


@each_scenario
@pytest.mark.parametrize("observations", ["box", "multidiscrete", "discrete"])
def test_the_episode_starts_at_the_observation_and_has_its_slots_left(scenario, observations):
    seen, env = (
        reached(scenario, 1, observations=observations),
        CrmacEnv(scenario, observations=observations),
    )
    np.testing.assert_array_equal(env.reset(seed=1, options={"observation": seen})[0], seen)
    slots = scenario.horizon - (not scenario.continuing)
    ends = [any(step[2:4]) for step in play(env, [0 * env.action_space.nvec] * slots)]
    assert ends == [False] * (slots - 1) + [True]


@needs_native_vector
@pytest.mark.parametrize("name", ["memory", "continuing", "declared"])
@pytest.mark.parametrize("slot", [0, 1])
def test_the_next_states_follow_the_transition_matrix(name, slot):
    count, forms = 4000, {"observations": "discrete", "actions": "discrete"}
    mdp = as_mdp(CrmacEnv(SCENARIOS[name], **forms), factored=True)
    envs, (states, actions) = vector_env(count, SCENARIOS[name], **forms), mdp.rewards.shape
    rng = np.random.default_rng(0)
    for state, action in rng.integers((states, actions), size=(4, 2)):
        envs.reset(seed=int(state), options={"observation": mdp.observations(slot)[state]})
        met = np.bincount(envs.step(np.full(count, action))[0] % states, minlength=states)
        expected = count * (mdp.decision[state * actions + action] @ mdp.draw).toarray()[0]
        assert not met[expected == 0].any()
        often = expected > 5
        pooled = [np.append(x[often], x[~often].sum() + 5) for x in (met, expected)]
        assert chisquare(*pooled).pvalue > 1e-4


@needs_native_vector
@pytest.mark.parametrize("name", ["everything", "declared"])
def test_the_optimal_policy_earns_the_observations_value(name):
    scenario, solution = SCENARIOS[name], solve(SCENARIOS[name])
    envs, seen = vector_env(8000, scenario), reached(scenario, 1, seed=3)
    observations, returns = envs.reset(seed=0, options={"observation": seen})[0], 0
    for _ in range(scenario.horizon - 1):
        observations, rewards, *_ = envs.step(solution.policy.predict(observations)[0])
        returns = returns + rewards
    assert abs(returns.mean() - solution.values(seen)) < 4 * returns.std() / np.sqrt(8000)


@needs_native_vector
@each_scenario
def test_each_row_of_a_vector_env_plays_what_a_single_env_does(scenario):
    seen = np.array([reached(scenario, 1, seed) for seed in range(3)])
    envs, env = vector_env(3, scenario, render_mode="ansi"), CrmacEnv(scenario, "ansi")
    np.testing.assert_array_equal(
        envs.reset(seed=[4, 5, 6], options={"observation": seen})[0], seen
    )
    action = env.action_space.nvec - 1
    steps = [envs.step([action] * 3) for _ in range(2)]
    for row in range(3):
        env.reset(seed=4 + row, options={"observation": seen[row]})
        for (observations, rewards, *_), own in zip(steps, play(env, [action] * 2), strict=True):
            assert (observations[row].tolist(), rewards[row]) == own[:2]
        assert envs.render()[row] == env.render()


def test_so_does_stable_baselines_vector_env():
    envs = pytest.importorskip("crmac_gym.sb3").CrmacVecEnv(2, ALONE)
    seen = np.array([reached(ALONE, 2, seed) for seed in range(2)])
    for options in ({"observation": seen}, [{"observation": row} for row in seen]):
        envs.set_options(options)
        np.testing.assert_array_equal(envs.reset(), seen)
        assert envs.step(np.ones((2, 2), int))[2].all()


def test_a_team_goes_on_from_its_state():
    env, seen = (
        pytest.importorskip("crmac_gym.team_v0").parallel_env(scenario=TINY),
        reached(TINY, 1),
    )
    env.reset(seed=0, options={"observation": seen})
    np.testing.assert_array_equal(env.state(), seen)


def test_the_unquantised_env_goes_on_too():
    seen, env = reached(TINY, 1, quantised=False), CrmacEnv(TINY, quantised=False)
    assert env.reset(seed=1, options={"observation": seen})[0] == pytest.approx(seen)


def test_regret_is_recorded_from_there():
    env, seen, solution = RecordRegret(CrmacEnv(TINY)), reached(TINY, 2), solve(TINY)
    env.reset(seed=0, options={"observation": seen})
    regret = solution.values(seen) - solution.q_values(seen)[0]
    assert env.step([0, 0, 0])[-1]["episode_regret"] == pytest.approx(regret) != 0


@pytest.mark.parametrize(
    ("env", "options", "cause"),
    [
        (CrmacEnv(HIDDEN), {"observation": reached(HIDDEN, 1)}, "hidden PU"),
        (CrmacEnv(TINY), {"observation": reached(TINY, 3)}, "no slot left"),
        (CrmacEnv(TINY), {"observation": [1, 0.5, 1, 1, 1, 0.5, 0.5]}, "never holds it"),
        (SlotHistory(CrmacEnv(TINY)), {"observation": np.zeros(22)}, "without what wrappers add"),
        (CrmacEnv(TINY), {"observation": [reached(TINY, 1)] * 2}, "2 observations for 1 env"),
        (
            CrmacEnv(TINY),
            {"observation": reached(TINY, 1), "episode": Episode.sample(TINY, 0)},
            "not both",
        ),
        (
            CrmacEnv(TINY, episodes=[Episode.sample(TINY, 0)]),
            {"observation": reached(TINY, 1)},
            "made with episodes",
        ),
    ],
)
def test_what_cannot_go_on_is_refused(env, options, cause):
    with pytest.raises(ValueError, match=cause):
        env.reset(options=options)


@needs_native_vector
def test_the_rows_must_be_of_one_slot():
    with pytest.raises(ValueError, match="one slot"):
        vector_env(2, TINY).reset(options={"observation": [reached(TINY, 0), reached(TINY, 1)]})
