import itertools

import cvxpy as cp
import numpy as np
import pytest

from crmac_baselines import TooLargeError
from crmac_baselines.offline import (
    KnownPath,
    Schedule,
    alternate,
    best_sensing_times,
    closed_form_powers,
    exhaustive_search,
    global_optimum,
    heuristic_schedule,
)
from crmac_gym import Episode, Scenario, false_alarm

PAPER = Scenario.preset("paper")


def random_path(seed, **changes):
    rng = np.random.default_rng(seed)
    drawn = {
        "n_users": rng.integers(1, 4),
        "horizon": rng.integers(1, 7),
        "interference_limit": rng.choice([1, 0.1, 0.01, 0]),
    }
    scenario = PAPER.replace(**drawn | changes)
    return KnownPath(scenario, Episode.sample(scenario, seed, quantised=False), bool(seed % 2))


def assert_feasible(path, plan):
    scenario, powers, times = path.scenario, plan.powers_mw, plan.sensing_times_ms
    charge = np.full(scenario.n_users, 0.4)
    for slot, harvest in enumerate(path.episode.harvest_uj):
        charge = (
            charge
            - 0.5 * times[slot] * plan.schedule.senses[slot]
            - powers[slot] * (2 - times[slot])
        )
        assert charge.min() >= -1e-9
        charge = np.minimum(charge + harvest, 1.0 if path.finite_battery else np.inf)
    assert 0 <= powers.min() <= powers.max() <= 1 + 1e-12
    assert times.min() >= 0.1
    assert not powers[~plan.schedule.sends].any()
    assert plan.interference <= scenario.interference_limit + 1e-12


def cvxpy_optimum(path, schedule):
    """Jointly in τ and the energies, so it does not assume that τ_l is best."""
    scenario, episode, (slots, users) = path.scenario, path.episode, schedule.senses.shape
    airtime, energy = cp.Variable(slots), cp.Variable((slots, users), nonneg=True)
    constraints, charge = [airtime <= 1.9], np.full(users, 0.4)
    for slot in range(slots):
        left = charge - 0.5 * (2 - airtime[slot]) * schedule.senses[slot] - energy[slot]
        constraints += [left >= 0, energy[slot] <= airtime[slot] * schedule.sends[slot]]
        charge = left + episode.harvest_uj[slot]
        charge = cp.minimum(charge, 1.0) if path.finite_battery else charge
    constraints.append(
        cp.sum(cp.multiply(energy, episode.g)) <= 2 * slots * scenario.interference_limit
    )
    nats = -cp.rel_entr(airtime, airtime + cp.sum(cp.multiply(energy, episode.h), axis=1))
    problem = cp.Problem(cp.Maximize(cp.sum(nats) / (2 * slots * np.log(2))), constraints)
    return problem.solve(cp.SCS, eps=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_the_global_optimum_matches_cvxpy(seed):
    path = random_path(seed)
    best = global_optimum(path, heuristic_schedule(path))
    assert best.throughput == pytest.approx(cvxpy_optimum(path, best.schedule), abs=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_it_is_certified_and_never_below_the_alternation(seed):
    path = random_path(seed)
    schedule = heuristic_schedule(path)
    best, local = global_optimum(path, schedule), alternate(path, schedule)
    assert -1e-12 <= best.duality_gap < 1e-6
    assert local.throughput == local.history[-1] <= best.throughput + best.duality_gap + 1e-12
    assert np.diff(local.history).min() > -1e-6
    assert_feasible(path, best)
    assert_feasible(path, local)


def test_a_long_horizon_is_certified():
    path = random_path(1, horizon=300, n_users=4, interference_limit=0.05)
    assert global_optimum(path, heuristic_schedule(path)).duality_gap < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_the_closed_form_maximises_the_lagrangian(seed):
    path, rng = random_path(seed, n_users=3, horizon=3), np.random.default_rng(seed)
    schedule = Schedule(rng.random((3, 3)) < 0.8, [0, 0, 0])
    times, prices = rng.uniform(0.1, 1, 3), rng.uniform(0, 0.05, (3, 3))
    power = cp.Variable((3, 3), nonneg=True)
    bits = cp.log1p(cp.sum(cp.multiply(power, path.episode.h), axis=1)) / np.log(2)
    leak = cp.sum(cp.multiply(power, path.episode.g), axis=1)
    lagrangian = (2 - times) @ (
        (bits - 0.3 * leak) / 6 - cp.sum(cp.multiply(power, prices), axis=1)
    )
    cp.Problem(cp.Maximize(lagrangian), [power <= schedule.sends]).solve(cp.SCS, eps=1e-10)
    ours = closed_form_powers(path, schedule, times, 0.3, prices)
    assert ours == pytest.approx(power.value, abs=1e-5)
    assert ((ours > 0) & (ours < 1)).sum(axis=1).max() <= 1


def lemma_4(path, powers, first_time):
    """The best τ_2 given τ_1, for two slots in which all sense and send above p_s."""
    episode, leaks = path.episode, (powers * path.episode.g).sum(axis=1)
    short = 2 * powers.sum(axis=0) - 0.4 - episode.harvest_uj[0] - (powers[0] - 0.5) * first_time
    by_energy = (short / (powers[1] - 0.5))[powers[1] > 0.5]
    excess = 2 * (leaks.sum() - 2 * path.scenario.interference_limit)
    return max(*by_energy, (excess - leaks[0] * first_time) / leaks[1], 0.1)


@pytest.mark.parametrize(
    ("limit", "harvest"), [(1, 1.4), (0.4, 5), (1, 5)], ids=["energy", "limit", "slack"]
)
def test_two_slots_match_lemma_4(limit, harvest):
    scenario = PAPER.replace(horizon=2, interference_limit=limit)
    episode = Episode.sample(scenario, 0).replace(
        h=[[2, 2], [1, 1]], g=np.full((2, 2), 0.5), harvest_uj=np.full((2, 2), harvest)
    )
    path, schedule = KnownPath(scenario, episode, False), Schedule(np.ones((2, 2)), [0, 0])
    stepped = best_sensing_times(path, schedule, [[0.15, 0.15], [0.9, 0.8]])
    assert (stepped.sensing_times_ms[1] > 0.11) == ((limit, harvest) != (1, 5))
    for plan in (stepped, global_optimum(path, schedule)):
        first, second = plan.sensing_times_ms
        assert second == pytest.approx(lemma_4(path, plan.powers_mw, first), abs=1e-6)


def test_the_alternation_can_stall():
    path = random_path(0, horizon=3, n_users=2, interference_limit=1)
    best = exhaustive_search(path)
    assert alternate(path, best.schedule).throughput < best.throughput - 1e-3
    assert alternate(path, best.schedule, 0.1).throughput == pytest.approx(
        best.throughput, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_exhaustive_search_matches_trying_every_a_and_theta(seed):
    path = random_path(seed, horizon=2, n_users=2, initial_battery_uj=[0.4, 0.05])
    schedules = [
        Schedule(np.reshape(bits[:4], (2, 2)), bits[4:])
        for bits in itertools.product((0, 1), repeat=6)
    ]
    payable = [one for one in schedules if path.affords(one.senses, path.shortest_times)]
    best = max(global_optimum(path, one).throughput for one in payable)
    assert exhaustive_search(path).throughput == pytest.approx(best, abs=1e-6)


def test_the_heuristic_senses_when_it_can_and_obeys_the_detectors():
    scenario = PAPER.replace(n_users=1, initial_battery_uj=0.1)
    alarm = false_alarm(0.1, PAPER.threshold, 1e6)
    episode = Episode([1] * 3, [1] * 3, [0, 1, 0], [0] * 3, [alarm * 1.01, 0, alarm * 0.99])
    schedule = heuristic_schedule(KnownPath(scenario, episode))
    assert (schedule.senses.ravel().tolist(), schedule.busy.tolist()) == ([1, 0, 1], [0, 0, 1])


def test_what_cannot_be_done_is_refused():
    with pytest.raises(TooLargeError, match=r"2\^40"):
        exhaustive_search(random_path(0, horizon=20, n_users=2))
    path = random_path(0, horizon=1, n_users=1, initial_battery_uj=0)
    with pytest.raises(ValueError, match="cannot pay"):
        global_optimum(path, Schedule([[1]], [0]))
