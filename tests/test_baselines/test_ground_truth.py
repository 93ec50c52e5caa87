"""A policy's own values, and the problem's matrices, against explicit MDPs and other solvers."""

import time

import gymnasium as gym
import numpy as np
import pytest

from cases import (
    EVERYTHING,
    HIDDEN,
    OPTIMAL_RETURNS,
    QUEUED,
    SEEN,
    SHOWERS,
    SLOW,
    SMALL,
    TINY,
    UNEQUAL,
)
from crmac_baselines import (
    Limits,
    NotExactError,
    PhysicalUnits,
    TooLargeError,
    as_mdp,
    evaluate,
    make_policy,
    policy_values,
    solve,
)
from crmac_gym import CrmacEnv, Levels
from crmac_gym.envs.problem import Problem
from helpers import scrambled_policy, table_policy
from memory_oracle import MemoryOracle
from oracle import Oracle
from queue_oracle import QueueOracle

ALONE = TINY.replace(n_users=1, h=SLOW, harvest_uj=SHOWERS, **SEEN)
ONE_QUEUE = QUEUED.replace(n_users=1, initial_queue=1)
COUNTS = {"observations": "multidiscrete"}


@pytest.mark.parametrize(
    ("scenario", "oracle"),
    [
        (TINY.replace(g=Levels([1], [1]), powers_mw=[0.25, 1]), lambda x: Oracle(x).tabulate()),
        (ONE_QUEUE, lambda x: QueueOracle(x).tabulate()),
        (ALONE, MemoryOracle),
    ],
    ids=["plain", "queue", "memory"],
)
def test_the_matrices_are_those_of_the_model_written_out_again(scenario, oracle):
    expected = oracle(scenario)
    mdp = as_mdp(CrmacEnv(scenario, **COUNTS if scenario.memory else {}))
    assert mdp.observations(1) == pytest.approx(expected.observations(1))
    for name, other in (("rewards", "reward"), ("throughput",) * 2, ("cost",) * 2):
        assert getattr(mdp, name) == pytest.approx(getattr(expected, other), abs=1e-13)
    dense = mdp.transitions.toarray().reshape(expected.transition.shape)
    np.testing.assert_allclose(dense, expected.transition, atol=1e-13)
    assert mdp.initial == pytest.approx(expected.start, abs=1e-15)


@pytest.mark.filterwarnings("ignore:infinite horizon")
def test_quantecon_finds_our_optimum_in_it():
    markov, mdp = pytest.importorskip("quantecon.markov"), as_mdp(UNEQUAL)
    states, actions = np.indices(mdp.rewards.shape).reshape(2, -1)
    theirs = markov.DiscreteDP(mdp.rewards.ravel(), mdp.transitions, 1.0, states, actions)
    values = markov.backward_induction(theirs, mdp.horizon)[0]
    assert values[0] @ mdp.initial == pytest.approx(
        OPTIMAL_RETURNS["tiny, unequal users"], abs=1e-9
    )
    assert solve(UNEQUAL).values(mdp.observations(1)) == pytest.approx(values[1], abs=1e-12)


def test_a_discrete_observation_is_the_slot_and_the_state():
    mdp = as_mdp(CrmacEnv(ONE_QUEUE, observations="discrete"))
    count = len(mdp.initial)
    assert mdp.observations(2).tolist() == list(range(2 * count, 3 * count))


def test_too_large_an_mdp_is_refused_at_once_with_its_size():
    started = time.process_time()
    with pytest.raises(TooLargeError, match=r"GB.*2\.76e\+5 states, 196 actions"):
        as_mdp("default")
    assert time.process_time() - started < 1


def test_the_factors_fit_where_their_product_does_not():
    scenario, limits = SMALL.replace(battery_uj=2.1, horizon=3), Limits(memory_gb=0.1)
    with pytest.raises(TooLargeError, match=r"7\.74e\+3 states.*pass factored=True"):
        as_mdp(scenario, limits=limits)
    mdp = as_mdp(scenario, factored=True, limits=limits)
    values = np.zeros(len(mdp.initial))
    for _ in range(mdp.horizon):
        values = (mdp.rewards + (mdp.transitions @ values).reshape(mdp.rewards.shape)).max(axis=1)
    assert values @ mdp.initial == pytest.approx(solve(scenario).episode_return, abs=1e-12)
    for factor in (mdp.decision, mdp.draw):
        assert factor @ np.ones(factor.shape[1]) == pytest.approx(1, abs=1e-12)


def by_matrices(mdp, probabilities_at, discount, of="rewards"):
    """V and Q in the first slot."""
    values = np.zeros(len(mdp.initial))
    for slot in reversed(range(mdp.horizon)):
        q = getattr(mdp, of) + discount * (mdp.transitions @ values).reshape(mdp.rewards.shape)
        values = (probabilities_at(slot) * q).sum(axis=1)
    return values, q


@pytest.mark.parametrize("discount", [1, 0.7])
@pytest.mark.parametrize("scenario", [UNEQUAL, ONE_QUEUE, ALONE], ids=["plain", "queue", "memory"])
def test_a_policys_values_satisfy_its_bellman_equation(scenario, discount):
    env = CrmacEnv(scenario, **COUNTS)
    mdp, table = as_mdp(env), table_policy(env, 0)
    count, first = mdp.rewards.shape[1], mdp.observations(0)

    def one_hot(slot):
        flat = np.ravel_multi_index(table(mdp.observations(slot)).T, env.action_space.nvec)
        return np.eye(count)[flat]

    for policy, probabilities_at in (
        (table, one_hot),
        (make_policy("random", env), lambda _: 1 / count),
    ):
        found = policy_values(policy, env, discount)
        values, q = by_matrices(mdp, probabilities_at, discount)
        assert found.values(first) == pytest.approx(values, abs=1e-12)
        assert found.q_values(first) == pytest.approx(q, abs=1e-12)
        assert found.values(first[3]) == found.values(first)[3]


@pytest.mark.parametrize("discount", [1, 0.95])
@pytest.mark.parametrize("scenario", [ONE_QUEUE, ALONE], ids=["queue", "memory"])
def test_long_run_values_satisfy_it_too(scenario, discount):
    problem = Problem(scenario.replace(continuing=True))
    mdp, policy = as_mdp(problem), make_policy("random", problem)
    found, seen = policy_values(policy, problem, discount), mdp.observations()
    gain = evaluate(policy, problem).episode_return / mdp.horizon if discount == 1 else 0
    ahead = (mdp.transitions @ found.values(seen)).reshape(mdp.rewards.shape)
    assert found.q_values(seen) == pytest.approx(mdp.rewards + discount * ahead - gain, abs=1e-9)
    assert found.values(seen) == pytest.approx(found.q_values(seen).mean(axis=1), abs=1e-12)


@pytest.mark.parametrize("of", ["throughput", "cost"])
@pytest.mark.parametrize("scenario", [UNEQUAL, ONE_QUEUE], ids=["plain", "queue"])
def test_each_part_of_the_reward_has_values_of_its_own(scenario, of):
    mdp, policy = as_mdp(scenario), make_policy("myopic", scenario)
    found = policy_values(policy, scenario, 0.9, of=of)
    values, q = by_matrices(
        mdp, lambda x: policy.action_probabilities(mdp.observations(x)), 0.9, of
    )
    assert found.values(mdp.observations(0)) == pytest.approx(values, abs=1e-12)
    assert found.q_values(mdp.observations(0)) == pytest.approx(q, abs=1e-12)


@pytest.mark.parametrize("discount", [1, 0.9])
def test_in_the_long_run_the_parts_add_up_to_the_rewards_values(discount):
    scenario = ALONE.replace(continuing=True)
    seen, policy = as_mdp(scenario).observations(), make_policy("random", scenario)
    whole, throughput, cost = (
        policy_values(policy, scenario, discount, of=of).q_values(seen)
        for of in ("reward", "throughput", "cost")
    )
    assert np.ptp(whole - throughput + scenario.price * cost) < 1e-8 < np.ptp(cost)


@pytest.mark.parametrize("form", ["box", "multidiscrete", "discrete"])
def test_values_take_any_leading_axes(form):
    env = CrmacEnv(TINY, observations=form)
    seen, solution = as_mdp(env).observations(1)[::7][:6], solve(env)
    buffer = seen.reshape(3, 2, -1)  # that of a discrete observation has a last axis of 1
    for found in (solution, policy_values(solution.policy, env)):
        for read in (found.values, found.q_values):
            expected = read(seen).reshape(3, 2, *np.shape(read(seen[0])))
            np.testing.assert_array_equal(read(buffer), expected)
            np.testing.assert_array_equal(read(seen.reshape(3, 2, *seen.shape[1:])), expected)


def test_the_optimal_policys_values_are_the_solutions_and_end_at_zero():
    env, solution = CrmacEnv(EVERYTHING), solve(EVERYTHING)
    found, seen = policy_values(solution.policy, EVERYTHING), [env.reset(seed=0)[0]]
    seen += [env.step([0, 1, 2])[0] for _ in range(3)]
    assert found.values(seen) == pytest.approx(solution.values(seen), abs=1e-12)
    assert found.values(seen[-1]) == 0 == np.abs(solution.q_values(seen[-1])).max()


def test_a_sampling_network_has_the_values_that_give_its_exact_score():
    ppo = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", CrmacEnv(TINY), seed=0)
    mdp, found = as_mdp(TINY), policy_values(ppo, TINY, deterministic=False)
    score = evaluate(ppo, TINY, deterministic=False).episode_return
    assert found.values(mdp.observations(0)) @ mdp.initial == pytest.approx(score, rel=1e-6)


@pytest.mark.parametrize("observation", [[0, 1, 0, 0, 1, 2, 2], [1, 0.5, 1, 1, 1, 0.5, 0.5]])
def test_an_observation_that_the_problem_never_gives_has_no_value(observation):
    solution = solve(TINY)
    found = policy_values(solution.policy, TINY)
    for read in (solution.values, found.values, found.q_values, PhysicalUnits(TINY).state):
        with pytest.raises(ValueError, match=r"never holds it.*get_original_obs"):
            read(observation)


def test_states_that_never_meet_have_no_relative_values():
    alternating = Levels.markov([0.5, 2], [[0, 1], [1, 0]])
    scenario = TINY.replace(n_users=1, g=alternating, h=alternating, continuing=True)
    with pytest.raises(ValueError, match=r"periodic chains.*discount below 1"):
        solve(scenario).values(CrmacEnv(scenario).reset(seed=0)[0])


def test_what_has_no_values_is_refused_by_name():
    stacked = gym.wrappers.TimeLimit(CrmacEnv(TINY), 2)
    never_recharged = TINY.replace(
        continuing=True, harvest_uj=Levels([0], [1]), throughput_formula="sum(b)"
    )
    for call, kind, cause in (
        (lambda: policy_values(make_policy("myopic", HIDDEN), HIDDEN), ValueError, "hidden PU"),
        (lambda: as_mdp(HIDDEN), ValueError, "hidden PU"),
        (lambda: as_mdp(CrmacEnv(TINY, quantised=False)), ValueError, "quantised"),
        (lambda: policy_values(make_policy("constrained-dp", TINY), TINY), NotExactError, "first"),
        (lambda: policy_values(scrambled_policy(TINY, 0), stacked), NotExactError, "TimeLimit"),
        (
            lambda: policy_values(make_policy("random", "large"), "large", limits=Limits(1)),
            TooLargeError,
            "GB",
        ),
        (
            lambda: policy_values(lambda x: np.zeros((len(x), 3), int), never_recharged),
            NotExactError,
            "discount below 1",
        ),
    ):
        with pytest.raises(kind, match=cause):
            call()
