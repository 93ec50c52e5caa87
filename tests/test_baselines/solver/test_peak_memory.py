"""Each exact method stays within its estimate of memory, as each dimension in turn grows large."""

import tracemalloc

import pytest

from cases import SMALL, quietly
from crmac_baselines import (
    Limits,
    as_mdp,
    diagnose,
    evaluate,
    make_policy,
    noncausal_bound,
    policy_values,
    solve,
    solve_constrained,
)
from crmac_baselines.solver.optima.unconstrained import optimal_figures, optimum
from crmac_gym import Scenario

BUFFERS = 20e6


def levels(count, **more):
    return {"mean": 1, "levels": count, **more}


def gains(count, **more):
    return dict.fromkeys("gh", levels(count, **more))


PLAIN = SMALL.replace(horizon=2)
QUEUE = Scenario.preset("queue").replace(**gains(1), horizon=2)
FEW_ACTIONS = {"powers_mw": [0.5], "sensing_times_ms": [0.2]}
POWERED = quietly(Scenario.preset("rf-powered"), **FEW_ACTIONS, horizon=1, battery_uj=0.4)
LINK = Scenario.preset("link").replace(horizon=2)
SHARING = Scenario.preset("sharing").replace(horizon=2)


def declaring(throughput, **fields):
    return fields | {"throughput_formula": f"sum(p * ({throughput}))"}


def counters(largest, rule="{} + a", names="xy"):
    return {name: {"max": largest, "next": rule.format(name)} for name in names}


GROWN = {
    "horizon": (
        QUEUE,
        FEW_ACTIONS | {"queue_size": 10, "horizon": 200, "interference_limit": 1e-3},
    ),
    "one gain": (PLAIN, {"g": levels(400), "h": levels(1), "horizon": 1, "battery_uj": 0.4}),
    "gains, general case": (POWERED, gains(30)),
    "fading": (PLAIN, gains(9, correlation=0.5)),
    "fading, general case": (POWERED, gains(14, correlation=0.5)),
    "harvests": (PLAIN, {"harvest_uj": {"mean": 0.4, "levels": 30, "correlation": 0.5}}),
    "battery": (PLAIN, {"battery_uj": 20}),
    "battery, general case": (POWERED, {"battery_uj": 30, **gains(1)}),
    "queue": (QUEUE, {"queue_size": 30}),
    "powers": (PLAIN, {"powers_mw": [step / 70 for step in range(71)], "battery_uj": 2}),
    "users": (PLAIN, {"n_users": 4, "battery_uj": 0.7, **gains(1)}),
    "a hidden PU": (PLAIN, {"pu_correlation": 0.5, "battery_uj": 3}),
    "a long run": (QUEUE, {"n_users": 1, "queue_size": 800, "continuing": True}),
    "variables": (LINK, declaring("x + y", variables=counters(400))),
    "variables, unread": (LINK, declaring("1", variables=counters(600, "a"))),
    "inputs": (
        LINK,
        declaring("x * y", inputs={x: {"distribution": levels(600)} for x in "xy"}),
    ),
    "Markov inputs": (
        LINK,
        declaring(
            "x * y", inputs={x: {"distribution": levels(400, correlation=0.001)} for x in "xy"}
        ),
    ),
    "events": (
        LINK,
        declaring(
            "x",
            events={name: {"probability": "0.5 / (1 + x)"} for name in "cdefij"},
            variables={"x": {"max": 3000, "next": "x + c + d + e + f + i + j"}},
        ),
    ),
    "choices": (LINK, declaring("x * y", choices={x: {"values": list(range(300))} for x in "xy"})),
    "allowed_formula": (SHARING, {"battery_uj": 5}),
    "allowed_formula, by the gains": (
        SHARING,
        {**gains(3), "allowed_formula": "asked_uj + share * g <= b * h"},
    ),
    "the matrix": (SMALL, {"battery_uj": 1.5}),
}
METHODS = {
    "solve": lambda _, scenario: solve(scenario),
    "solve_constrained": lambda _, scenario: solve_constrained(scenario),
    "evaluate": lambda policy, scenario: evaluate(policy, scenario, metrics=True),
    "policy_values": lambda policy, scenario: policy_values(policy, scenario, 0.9),
    "diagnose": diagnose,
    "noncausal_bound": lambda _, scenario: noncausal_bound(scenario, episodes=16, method="exact"),
    "as_mdp": lambda _, scenario: as_mdp(scenario),
    "the factors": lambda _, scenario: as_mdp(scenario, factored=True),
}


def measured(method, scenario, monkeypatch):
    """Its peak, and the largest estimate that it checked against the limits."""
    policy, estimates = make_policy("full-power", scenario), []
    optimum.cache_clear(), optimal_figures.cache_clear()
    monkeypatch.setattr(Limits, "allow", lambda _, x: not estimates.append(x.memory_bytes))
    tracemalloc.start()
    try:
        METHODS[method](policy, scenario)
        return tracemalloc.get_traced_memory()[1], max(estimates)
    finally:
        tracemalloc.stop()


def methods_for(dimension):
    if dimension == "the matrix":
        return ["as_mdp"]
    further = {
        "horizon": ["solve_constrained", "policy_values", "diagnose"],
        "fading": ["solve_constrained", "policy_values"],
        "inputs": ["the factors"],
        "battery": ["noncausal_bound", "diagnose"],
        "powers": ["noncausal_bound", "diagnose"],
        "one gain": ["noncausal_bound", "policy_values"],
        "queue": ["policy_values", "the factors"],
        "variables": ["policy_values", "diagnose", "the factors"],
        "choices": ["diagnose"],
        "allowed_formula": ["diagnose"],
    }
    return ["solve", "evaluate", *further.get(dimension, [])]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dimension", "method"), [(name, method) for name in GROWN for method in methods_for(name)]
)
def test_the_peak_is_within_the_estimate(dimension, method, monkeypatch):
    base, changes = GROWN[dimension]
    scenario = quietly(base, **changes)
    peak, estimate = measured(method, scenario, monkeypatch)
    if peak > estimate + BUFFERS:  # compiling and importing may have been counted
        peak, estimate = measured(method, scenario, monkeypatch)
    assert BUFFERS < peak <= estimate + BUFFERS
