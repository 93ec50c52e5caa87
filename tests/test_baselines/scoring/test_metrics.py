import json

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import gammaincc

from cases import ENDLESS, EVERYTHING, HIDDEN, SMALL, TINY, UNEQUAL, WITH_MEMORY
from crmac_baselines import Limits, TooLargeError, evaluate, make_policy
from crmac_baselines.solver.forward import metric_sums as outcomes
from crmac_gym import Episode
from helpers import DATA, scrambled_policy

OWN = {
    "strong": "sum(p * g) * pu > 0.1",
    "all": "sum([2, 1] * p * h * b) * max(g) + busy * tau",
    "each": "g * h + spent",
}
# From a separate implementation of the model, for `sample_rule` on `small` with some changes.
REFERENCE = json.loads((DATA / "own-rules-reference.json").read_text())


def sample_rule(scenario):
    def rule(points):
        g, h, quanta = np.split(points[:, 1:], 3, axis=1)
        stronger, top = scenario.h.values[h] > scenario.g.values[g], len(scenario.powers_mw)
        charged = quanta >= (scenario.capacity + 1) // 2
        return np.column_stack([quanta.sum(axis=1) % 2, np.where(stronger, top, charged)])

    return rule


@pytest.mark.parametrize("case", REFERENCE.values(), ids=list(REFERENCE))
def test_it_matches_the_reference(case):
    scenario = SMALL.replace(**case["changes"])
    env = gym.make("CRMAC-v0", scenario=scenario, observations="multidiscrete")
    score = evaluate(sample_rule(scenario), env, metrics={"strong": OWN["strong"]})
    found = {"throughput": score.throughput, "interference": score.interference} | score.metrics
    assert list(found) == list(case["sample_rule"])
    for name, expected in case["sample_rule"].items():
        assert found[name] == pytest.approx(expected, abs=1e-9)
    assert not any(map(np.any, score.metric_errors.values()))
    plain = evaluate(sample_rule(scenario), env)
    assert (plain, plain.metrics) == (score, {})


def by_hand(slots, scenario):
    """The definitions, written out for a list of a vector env's `last_slot`."""
    p, a, g, h, b, spent, overflow, tau, w, pu, busy = map(np.concatenate, zip(*slots, strict=True))
    sent, sensed, pu, signal = p.any(axis=1), a.any(axis=1), pu > 0, (p * h).sum(axis=1)
    throughput = w * np.log2(1 + signal / (1 + pu * scenario.pu_inr))
    rate = (p * h * (throughput / np.maximum(signal, 1e-300))[:, None]).mean(axis=0)
    return {
        "collision": sent[pu].mean(),
        "spectrum_used": sent[~pu].mean(),
        "detection": busy[pu & sensed].mean(),
        "false_alarm": busy[~pu & sensed].mean(),
        "sensing_time_ms": tau[sensed].mean(),
        "rate": rate,
        "fairness": rate.sum() ** 2 / (2 * rate @ rate),
        "participation": a.mean(axis=0),
        "battery_uj": b.mean(axis=0),
        "outage": (b < 0.21).mean(axis=0),
        "spent_uj": spent.mean(axis=0),
        "overflow_uj": overflow.mean(axis=0),
        "strong": ((p * g).sum(axis=1) * pu > 0.1).mean(),
        "all": ((p * h * b) @ [2, 1] * g.max(axis=1) + busy * tau).mean(),
        "each": (g * h + spent).mean(axis=0),
    }


def assert_within_errors(estimate, exact, spread=4.5):
    for name, value in exact.items():
        gap = np.abs(estimate.metrics[name] - value)
        assert np.all(gap <= spread * estimate.metric_errors[name] + 1e-10), name


SCENARIOS = {
    "unequal": UNEQUAL,
    "weather": WITH_MEMORY["own weather"][0],
    "everything": EVERYTHING,
    "hidden": HIDDEN,
}


@pytest.mark.parametrize("name", ["dp", "random", "full-power", "constrained-dp"])
@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_exact_and_simulated_metrics_are_those_of_plain_rollouts(scenario, name):
    policy = make_policy(
        "myopic" if scenario.pu_hidden and "-dp" in name else name, scenario, seed=0
    )
    envs, slots, state = gym.make_vec("CRMAC-v0", 20_000, scenario=scenario), [], None
    seen = envs.reset(seed=1)[0]
    for _ in range(scenario.horizon):
        actions, state = policy.predict(seen, state)
        seen = envs.step(actions)[0]
        slots.append(envs.unwrapped.last_slot)
    exact = evaluate(policy, scenario, metrics=OWN)
    played = evaluate(policy, scenario, metrics=OWN, episodes=20_000, seed=1)
    assert_within_errors(played, exact.metrics)
    same_coins = name in ("dp", "full-power")
    assert_within_errors(played, by_hand(slots, scenario), 0 if same_coins else 6)
    assert exact.metrics["rate"].sum() == pytest.approx(exact.throughput, abs=1e-12)


def test_cases_that_fit_no_table_give_the_same(monkeypatch):
    policies = make_policy("random", EVERYTHING), make_policy("constrained-dp", EVERYTHING)
    tabled = [evaluate(policy, EVERYTHING, metrics=OWN) for policy in policies]
    monkeypatch.setattr(outcomes, "_MOST_CASES", 0)
    monkeypatch.setattr(outcomes, "_NUMBERS_AT_A_TIME", 50_000)
    for policy, expected in zip(policies, tabled, strict=True):
        assert_within_errors(evaluate(policy, EVERYTHING, metrics=OWN), expected.metrics)


@pytest.mark.parametrize("name", ["dp", "random", "constrained-dp"])
def test_in_the_long_run_all_that_is_harvested_is_spent_or_lost(name):
    policy, harvest = make_policy(name, ENDLESS), ENDLESS.harvest_uj.mean
    exact = evaluate(policy, ENDLESS, metrics=OWN).metrics
    assert exact["spent_uj"] + exact["overflow_uj"] == pytest.approx([harvest] * 2, abs=1e-9)
    assert_within_errors(evaluate(policy, ENDLESS, metrics=OWN, episodes=300), exact)


def test_energy_balances_over_an_episode():
    """A longer run of a policy that ignores the clock tells the battery at a shorter one's end."""
    short, long = (TINY.replace(horizon=slots) for slots in (6, 7))
    now, later = (
        evaluate(make_policy("random", x), x, metrics=True).metrics for x in (short, long)
    )
    end = 7 * later["battery_uj"] - 6 * now["battery_uj"]
    harvest = np.mean(np.floor(TINY.harvest_uj.values / 0.2 + 0.5) * 0.2)
    used = 6 * (now["spent_uj"] + now["overflow_uj"])
    assert used + end == pytest.approx([0.4 + 6 * harvest] * 2, abs=1e-12)


def test_the_detectors_closed_forms():
    rich = UNEQUAL.replace(harvest_uj={"mean": 0.8, "levels": 1}, initial_battery_uj=0.8)
    found = evaluate(lambda seen: np.tile([1, 2, 2], (len(seen), 1)), rich, metrics=True).metrics
    quiet = (1 - gammaincc(600, 600 * 1.05)) ** 2
    missed = np.prod(1 - gammaincc(600, 600 * 1.05 / (1 + 10 ** np.array([-1.2, -0.7]))))
    names = "false_alarm", "spectrum_used", "detection", "collision", "sensing_time_ms"
    expected = 1 - quiet, quiet, 1 - missed, missed, 0.6
    assert [found[name] for name in names] == pytest.approx(expected, abs=1e-12)


def test_wrapped_envs_traces_teams_and_the_unquantised_env():
    team_v0 = pytest.importorskip("crmac_gym.team_v0")
    policy = scrambled_policy(TINY, 2)

    def stacked(**forms):
        return gym.wrappers.FrameStackObservation(gym.make("CRMAC-v0", scenario=TINY, **forms), 2)

    def newest(frames):
        return policy(frames[:, -1])

    traces = Episode.windows(TINY, harvest_uj=np.random.default_rng(0).random(90))
    for forms, episodes in (({}, 150), ({}, traces), ({"quantised": False}, 150)):
        plain = evaluate(policy, stacked(**forms).env, metrics=OWN, episodes=episodes)
        wrapped = evaluate(newest, stacked(**forms), metrics=OWN, episodes=episodes)
        assert_within_errors(wrapped, plain.metrics, 0)
        assert wrapped.metrics["rate"].sum() == pytest.approx(wrapped.throughput)
    envs = gym.make_vec("CRMAC-v0", 3, scenario=TINY)
    viewed = evaluate(
        policy, gym.wrappers.vector.TransformObservation(envs, np.copy), metrics=OWN, episodes=150
    )
    assert_within_errors(viewed, evaluate(policy, TINY, metrics=OWN, episodes=150).metrics, 0)

    def local(seen):
        return np.where(seen[:, 1] < 0.5, 3, 5)

    exact = evaluate(local, team_v0.parallel_env(TINY), metrics=OWN).metrics
    assert_within_errors(evaluate(local, team_v0.env(TINY), metrics=OWN, episodes=300), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [UNEQUAL.replace(h=[TINY.h, {"mean": 9, "levels": 2}]), SMALL],
    ids=["unequal", "equal"],
)
def test_error_bars_hold_the_exact_metrics(scenario):
    policy = make_policy("random", scenario)
    exact = evaluate(policy, scenario, metrics=OWN).metrics
    runs = [evaluate(policy, scenario, metrics=OWN, episodes=1000, seed=s) for s in range(200)]
    for name, value in exact.items():
        found, errors = (
            np.array([getattr(x, k)[name] for x in runs]) for k in ("metrics", "metric_errors")
        )
        assert np.all((np.abs(found - value) < 1.96 * errors).sum(axis=0) >= 180), name
        if (name, scenario) != ("fairness", SMALL):  # at its peak, where it is not normal
            assert errors.mean(axis=0) == pytest.approx(found.std(axis=0), rel=0.2), name


@pytest.mark.parametrize("episodes", [None, 20])
@pytest.mark.parametrize("scenario", [TINY, ENDLESS], ids=["finite", "endless"])
def test_a_mean_among_no_slots_is_nan_and_only_possible_outcomes_must_be_finite(scenario, episodes):
    def silent(seen):
        return np.zeros((len(seen), 3), dtype=int)

    found = evaluate(silent, scenario, metrics={"x": "1 / (1 - busy)"}, episodes=episodes).metrics
    assert np.isnan([found[x] for x in ("detection", "sensing_time_ms", "fairness")]).all()
    assert (found["collision"], found["x"]) == (0, pytest.approx(1))
    with pytest.raises(ValueError, match=r"metric x = .* gives inf .* pu = 1"):
        evaluate(silent, scenario, metrics={"x": "1 / (1 - pu)"}, episodes=episodes)


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        (["collision"], "give True"),
        ({"collision": "pu"}, "not taken"),
        ({"x": "price"}, "may not use .price., as the solvers vary it"),
        ({"x": "overflow"}, "Unknown name"),
        ({"x": "pu_activty"}, "metric x = .* Did you mean 'pu_activity'"),
    ],
)
def test_mistakes_name_their_cause(metrics, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(make_policy("random", TINY), TINY, metrics=metrics)


def test_an_event_that_was_never_seen_has_an_error():
    score = evaluate(make_policy("random", TINY), TINY, metrics={"x": "sum(g) > 99"}, episodes=10)
    assert (score.metrics["x"], score.metric_errors["x"]) == (0, pytest.approx(1 / 30))


def test_their_memory_counts_towards_the_limit():
    policy, limits = make_policy("random", TINY), Limits(memory_gb=0.005)
    assert evaluate(policy, TINY, limits=limits).stderr == 0
    with pytest.raises(TooLargeError):
        evaluate(policy, TINY, limits=limits, metrics=True)
