"""Continuing tasks whose chains are long and slow, against closed forms and dense algebra."""

import time

import numpy as np
import pytest
from scipy import sparse

from cases import EVERYTHING, PACKETS, quietly
from crmac_baselines import as_mdp, evaluate, make_policy, policy_values, solve
from crmac_baselines.solver.forward import chain
from crmac_baselines.solver.forward.long_run import long_run
from crmac_baselines.solver.forward.narrow_lu import narrow_lu
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym import Levels, Scenario

ONE = Levels([1], [1])
UPDATES = {
    "n_users": 1,
    "continuing": True,
    "horizon": 1,
    "price": 0,
    "g": ONE,
    "h": ONE,
    "access": "chosen",
    "sensing_power_mw": 0,
    "sensing_times_ms": [1],
    "powers_mw": [1],
    "quantum_uj": 1,
    "battery_uj": 1,
    "initial_battery_uj": 0,
    "throughput_formula": "-sum(q)",
}


def coin(probability):
    return Levels([0, 1], [1 - probability, probability])


def age(cap, rate, **changes):
    fields = {"queue_size": cap, "initial_queue": 1, "service_formula": "q * (p > 0)"}
    return quietly(Scenario(), **UPDATES | fields | changes, harvest_uj=coin(rate))


def queue(size, load):
    """Served whenever energy has come, which is in half the slots."""
    fields = {"queue_size": size, "arrivals": coin(load / 2), "service_formula": "p > 0"}
    return quietly(Scenario(), **UPDATES, **fields, harvest_uj=coin(0.5))


def mean_reward(name, scenario):
    return long_run(make_policy(name, scenario), Tables(scenario))[1][0]


def test_the_best_age_with_rare_energy_is_that_of_the_best_threshold():
    waits = np.arange(1, 8000)
    probabilities = 0.01 * 0.99 ** (waits - 1)
    cycles = np.maximum(waits, np.arange(1, 200)[:, None])
    by_threshold = (cycles * (cycles + 1) / 2) @ probabilities / (cycles @ probabilities)
    assert -solve(age(3000, 0.01)).throughput == pytest.approx(by_threshold.min(), rel=1e-9)


def test_an_age_that_only_climbs_ends_at_its_cap():
    assert mean_reward("myopic", age(1200, 0.1, battery_uj=3)) == pytest.approx(-1200, rel=1e-11)


def test_a_queue_at_full_load_is_that_of_the_random_walk():
    """It steps up or down with probability 1/4, but up from 0 with 1/2, and never stays full."""
    size, scenario = 1500, queue(1500, 1)
    weights = np.ones(size + 1)
    weights[0] = 0.5
    expected = np.arange(size + 1) @ weights / weights.sum()
    assert -mean_reward("full-power", scenario) == pytest.approx(expected, rel=1e-9)


def test_a_long_queue_near_full_load_keeps_its_digits():
    size, up, down = 5000, 0.499 * 0.5, 0.501 * 0.5
    weights = np.append(down / 0.499, (up / down) ** np.arange(size))
    expected = np.arange(size + 1) @ weights / weights.sum()
    assert -mean_reward("full-power", queue(size, 0.998)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "episodes", "said"), [(200, 4, "too short"), (1000, 200, "drifting")]
)
def test_a_simulation_that_cannot_warm_up_says_so(size, episodes, said):
    scenario = queue(size, 1)
    assert said in evaluate(make_policy("full-power", scenario), scenario, episodes=episodes).note


@pytest.mark.parametrize("discount", [1, 0.9999])
@pytest.mark.parametrize("scenario", [age(300, 0.02), queue(300, 1)], ids=["age", "queue"])
def test_a_policys_values_are_those_of_a_dense_solve(scenario, discount):
    mdp, policy = as_mdp(scenario), make_policy("full-power", scenario)
    moves, rewards = mdp.transitions[1::2].toarray(), mdp.rewards[:, 1]
    matrix = np.eye(len(rewards)) - discount * moves
    if discount == 1:
        stationary = np.linalg.solve(matrix.T + 1, np.ones(len(rewards)))
        matrix += stationary  # which makes the values' long-run mean that of the reward
    expected = np.linalg.solve(matrix, rewards)
    found = policy_values(policy, scenario, discount).values(mdp.observations())
    assert found == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_factors_leave_each_closed_class_its_own_mass(monkeypatch):
    """The sun and the gain are in step or out of step for ever, and both chains are periodic."""
    flip = [[0, 1], [1, 0]]
    scenario = queue(400, 0.98).replace(
        h=Levels.markov([0, 1], flip),
        harvest_uj=Levels.markov([0, 1], flip),
        service_formula="p * h > 0",
    )
    made = []
    monkeypatch.setattr(chain, "narrow_lu", lambda *x: made.append(narrow_lu(*x)) or made[-1])
    tables = Tables(scenario)
    mass = long_run(make_policy("full-power", scenario), tables)[0]
    assert made[0] is not None
    by_class = np.bincount(tables.transitions.classes().ravel(), mass.ravel())
    assert by_class == pytest.approx([0.5, 0.5], abs=1e-9)


def test_factors_that_might_be_large_are_not_made():
    rng, count = np.random.default_rng(0), 400
    path = sparse.diags([-0.4, 1, -0.4], [-1, 0, 1], (count, count), format="csr")
    order = rng.permutation(count)
    shuffled, target = path[order][:, order], rng.random(count)
    found = narrow_lu(shuffled, 2 * count).solve(target, transposed=False)
    assert shuffled @ found == pytest.approx(target)
    tangled = path - 0.01 * sparse.random(count, count, 0.01, random_state=0, format="csr")
    assert narrow_lu(tangled, 20 * count) is None


def test_the_sparse_transitions_are_the_kernels():
    transitions = Tables(EVERYTHING.replace(**PACKETS)).transitions
    mass = np.random.default_rng(0).random((1, 2 * transitions.start.size))
    mass[mass < 0.99] = 0
    expected = transitions.mass_after(mass)
    assert transitions.matrix_after(sparse.csr_matrix(mass)).toarray() == pytest.approx(expected)
    assert (
        transitions.reached_from(mass[0].nonzero()[0]).tolist() == expected[0].nonzero()[0].tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        lambda cap: solve(age(cap, 0.02, battery_uj=3)),
        lambda cap: mean_reward("myopic", age(cap, 0.1, battery_uj=3)),
        lambda cap: policy_values(make_policy("myopic", x := age(8 * cap, 0.1)), x, 0.5),
    ],
    ids=["solve", "score", "values"],
)
def test_ten_times_the_cap_takes_at_most_thirty_times_as_long(work):
    def seconds(cap):
        started = time.process_time()
        work(cap)
        return time.process_time() - started

    short = np.median([seconds(600) for _ in range(3)])
    assert short < 5
    assert min(seconds(6000), seconds(6000)) < 30 * short
