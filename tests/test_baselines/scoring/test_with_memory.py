"""Simulation, reference policies and bounds where slots are not independent."""

import time

import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, EVERYTHING, HIDDEN, SLOW, SMALL, TINY, WEATHER, WITH_MEMORY
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy, noncausal_bound, solve
from crmac_baselines.policies.registry import POLICIES
from crmac_gym import Episode, Levels, ScenarioWarning

FINITE = {name: WITH_MEMORY[name][0] for name in list(WITH_MEMORY)[:5]} | {"hidden": HIDDEN}


def plain_returns(policy, envs, slots, options=None):
    seen, state, returns = envs.reset(seed=0, options=options)[0], None, []
    for _ in range(slots):
        actions, state = policy.predict(seen, state)
        seen, rewards, *_ = envs.step(actions)
        returns.append(rewards)
    return np.array(returns)


@pytest.mark.parametrize("observations", ["box", "multidiscrete", "discrete"])
@pytest.mark.parametrize("name", FINITE)
def test_the_env_and_the_solver_are_one_process(name, observations):
    rewards = "sampled" if observations == "box" else "expected"
    envs = gym.make_vec(
        "CRMAC-v0", 40_000, scenario=FINITE[name], observations=observations, rewards=rewards
    )
    found = solve(envs)
    returns = plain_returns(found.policy, envs, FINITE[name].horizon).sum(axis=0)
    assert abs(returns.mean() - found.episode_return) < 4 * returns.std() / 200


@pytest.mark.parametrize("observations", ["box", "multidiscrete", "discrete"])
def test_a_long_plain_run_earns_the_long_run_mean(observations):
    envs = gym.make_vec("CRMAC-v0", 500, scenario=ENDLESS, horizon=300, observations=observations)
    found = solve(envs)
    returns = 300 * plain_returns(found.policy, envs, 300)[50:].mean(axis=0)
    assert abs(returns.mean() - found.episode_return) < 4 * returns.std() / 500**0.5


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(
    "scenario", [EVERYTHING, ENDLESS, HIDDEN], ids=["seen", "endless", "hidden"]
)
def test_every_reference_policy_is_simulated_as_it_is_scored(scenario, name):
    if (name, scenario) == ("constrained-dp", HIDDEN):
        with pytest.raises(ValueError, match="hidden PU"):
            make_policy(name, scenario)
        return
    policy = make_policy(name, scenario)
    played = evaluate(policy, scenario, episodes=300 if scenario.continuing else 20_000)
    if name == "noncausal":
        assert played.episode_return > solve(scenario).episode_return
        return
    exact = evaluate(policy, scenario)
    assert exact.regret > -1e-12
    assert abs(played.episode_return - exact.episode_return) <= 4 * played.stderr


def test_decomposed_plans_for_the_weather():
    scenario = SMALL.replace(harvest_uj=WEATHER, harvest_shared=True, continuing=True)
    policy = make_policy("decomposed", scenario)
    assert evaluate(policy, scenario).share_of_optimum > 0.99
    # What a full battery is worth over an empty one, after each last harvest.
    exact, own = solve(scenario).policy.values.reshape(3, 11, 11)[..., 5], policy.values[0, 0]
    assert own[:, -1] - own[:, 0] == pytest.approx(exact[:, -1] - exact[:, 0], rel=0.1)


def test_a_periodic_policy_is_simulated_in_every_phase():
    """It saves for two slots and sends in the third, and 100 slots are no whole cycles."""
    one = Levels([1], [1])
    scenario = TINY.replace(
        n_users=1,
        g=one,
        h=one,
        harvest_uj=Levels([0.2], [1]),
        initial_battery_uj=0,
        access="chosen",
        price=0,
        continuing=True,
        horizon=4,
    )

    def policy(seen):
        return np.outer(seen[:, -1] > 0.7, [0, 3])

    exact, played = evaluate(policy, scenario), evaluate(policy, scenario, episodes=3000)
    assert exact.throughput == pytest.approx(0.9 * np.log2(1 + 0.4 / 1.8) / 3, abs=1e-12)
    assert abs(played.episode_return - exact.episode_return) < 4 * played.stderr


@pytest.mark.parametrize("scenario", [EVERYTHING, HIDDEN])
def test_the_noncausal_policy_earns_a_bound_on_the_pu_seen(scenario):
    bound = noncausal_bound(scenario, episodes=30_000)
    played = evaluate(make_policy("noncausal", scenario), scenario, episodes=30_000)
    assert abs(played.episode_return - bound.episode_return) < 4 * played.stderr
    assert bound.episode_return > solve(scenario.replace(pu_feedback=True)).episode_return
    with pytest.raises(ValueError, match=r"relaxation.*pu_correlation"):
        noncausal_bound(scenario, method="relaxed")


def test_foresight_of_nothing_but_the_last_pu_is_worth_nothing():
    one = Levels([0.4], [1])
    scenario = TINY.replace(
        g=one, h=one, harvest_uj=one, price=1, pu_correlation=0.7, pu_feedback=True
    )
    episodes = [Episode.sample(scenario, 0).replace(pu_active_before=was) for was in (0, 1)]
    assert noncausal_bound(scenario, episodes=episodes).episode_return == pytest.approx(
        solve(scenario).episode_return
    )


def test_blocks_bound_a_continuing_task():
    scenario = TINY.replace(h=SLOW, harvest_uj=WEATHER, continuing=True, horizon=20)
    exact, relaxed = (
        noncausal_bound(scenario, episodes=60, method=m) for m in ("exact", "relaxed")
    )
    assert (
        solve(scenario).episode_return + 4 * exact.stderr
        < exact.episode_return
        < relaxed.episode_return
    )


def test_a_noncausal_step_costs_no_more_in_a_long_episode():
    def seconds(horizon):
        env = gym.make("CRMAC-v0", scenario=TINY, horizon=horizon)
        policy, observation = make_policy("noncausal", env), env.reset(seed=0)[0]
        policy.predict(observation)
        started = time.process_time()
        for _ in range(200):
            observation = env.step(policy.predict(observation)[0])[0]
        return time.process_time() - started

    assert seconds(50_000) < 3 * seconds(200)


def test_a_mixtures_states_are_listed_once():
    found = diagnose(make_policy("constrained-dp", EVERYTHING), EVERYTHING, top=500).costliest
    states = [
        str((x.slot, x.g, x.h, x.battery_uj, x.last_harvest_uj, x.pu_was_active)) for x in found
    ]
    assert len(states) == len(set(states)) > 10


@pytest.mark.parametrize("scenario", [EVERYTHING, ENDLESS])
def test_given_episodes_score_their_plain_mean(scenario):
    rng, policy = np.random.default_rng(0), solve(scenario).policy
    episodes = Episode.windows(scenario, harvest_uj=rng.random(35), pu_active=rng.random(35) < 0.2)
    envs = gym.make_vec("CRMAC-v0", len(episodes), scenario=scenario)
    earned = plain_returns(policy, envs, scenario.horizon, {"episode": episodes}).sum(axis=0).mean()
    env, three = (
        gym.make("CRMAC-v0", scenario=scenario),
        gym.make_vec("CRMAC-v0", 3, scenario=scenario),
    )
    stacked = gym.wrappers.FrameStackObservation(env, 2)
    for agent, problem in (
        (policy, scenario),
        (policy, gym.make("CRMAC-v0", scenario=scenario, rewards="expected")),
        (lambda frames: policy.predict(frames[:, -1])[0], stacked),
        (policy, gym.wrappers.vector.TransformObservation(three, lambda seen: seen)),
    ):
        score = evaluate(agent, problem, episodes=episodes)
        assert score.episode_return == pytest.approx(earned)
        assert (score.episodes, score.regret) == (len(episodes), None)
    with pytest.warns(ScenarioWarning, match="scenario's PU"):
        noncausal_bound(scenario, episodes=episodes)


def test_an_env_of_given_episodes_is_not_the_solvers_process():
    dark = Episode.windows(SMALL, harvest_uj=np.zeros(200))
    env, policy = gym.make("CRMAC-Small-v0", episodes=dark), solve(SMALL).policy
    with pytest.raises(NotExactError, match="replays given episodes"):
        evaluate(policy, env)
    assert evaluate(policy, env, episodes=50).episode_return < 0.5
    assert noncausal_bound(env).episodes == 10
    assert noncausal_bound(env, episodes=50).episode_return < 0.5


def test_a_wrapped_continuing_env_gets_no_regret_without_a_warm_up():
    stacked = gym.wrappers.FrameStackObservation(gym.make("CRMAC-v0", scenario=ENDLESS), 2)
    score = evaluate(lambda frames: np.ones((len(frames), 3), dtype=int), stacked, episodes=3)
    assert score.regret is None
    assert "no warm-up" in score.note


def test_an_infinite_observation_is_refused():
    for name in ("decomposed", "dp"):
        with pytest.raises(ValueError, match="infinite"):
            make_policy(name, TINY).predict([1, np.inf, 1, np.inf, 1, 1, 1])


@pytest.mark.slow
def test_scarce_energy_lengthens_the_warm_up():
    scarce = SMALL.replace(
        continuing=True,
        n_users=1,
        initial_battery_uj=1,
        h={"mean": 1, "levels": 30},
        harvest_uj=Levels([0, 0.1], [0.98, 0.02]),
    )
    found = solve(scarce)
    played = evaluate(found.policy, scarce, episodes=150)
    assert abs(played.regret) < 4 * played.stderr < 0.15 * found.episode_return


@pytest.mark.slow
def test_batteries_that_still_drift_leave_no_regret():
    scenario = TINY.replace(
        continuing=True,
        initial_battery_uj=0.8,
        harvest_uj=Levels([0], [1]),
        h={"mean": 1, "levels": 200},
    )

    def waits_for_the_best(seen):
        return np.outer(seen[:, 3] == 1, [0, 3, 0])

    score = evaluate(waits_for_the_best, scenario, episodes=300)
    assert score.regret is None
    assert "still drifting" in score.note


def test_a_recurrent_policy_is_told_that_its_runs_were_unbroken():
    class Counting:
        def predict(self, seen, state=None, episode_start=None, deterministic=True):
            return np.ones((len(seen), 3), dtype=int), np.zeros(len(seen))

    assert "not reset" in evaluate(Counting(), ENDLESS, episodes=2).note


def test_a_policy_made_for_other_levels_says_that_it_was_told_the_true_ones():
    weaker = TINY.replace(h={"mean": 0.25, "levels": 2})
    assert "true gains" in evaluate(solve(TINY).policy, weaker).note
