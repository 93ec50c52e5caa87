"""Scenarios with values from a separate implementation of the model, and random ones."""

import math
import warnings

from hypothesis import assume
from hypothesis import strategies as st

from crmac_gym import Scenario, ScenarioWarning

TINY = Scenario(
    horizon=3,
    sensing_times_ms=[0.2, 0.6],
    powers_mw=[0.0, 0.25, 1.0],
    quantum_uj=0.2,
    battery_uj=0.8,
    h={"mean": 1.0, "levels": 2},
    g={"mean": 1.0, "levels": 2},
    harvest_uj={"mean": 0.4, "levels": 2},
)
UNEQUAL = TINY.replace(
    h=[{"mean": 4.0, "levels": 2}, {"values": [0.1, 0.5, 2.0], "probabilities": [0.2, 0.5, 0.3]}],
    harvest_uj=[{"values": [0.0, 0.8], "probabilities": [0.7, 0.3]}, {"mean": 0.3, "levels": 2}],
    sensing_snr_db=[-12.0, -7.0],
    initial_battery_uj=[0.2, 0.8],
    pu_inr=3.0,
)
SCENARIOS = {
    **{name: Scenario.preset(name) for name in ("default", "small", "paper", "large")},
    "paper, access chosen": Scenario.preset("paper").replace(access="chosen"),
    "tiny": TINY,
    "tiny, unequal users": UNEQUAL,
}
OPTIMAL_RETURNS = {
    "default": 3.9813099634132043,
    "small": 2.858624431275047,
    "paper": 1.5545164915467915,
    "paper, access chosen": 1.671121562726941,
    "tiny": 0.25943523251616807,
    "tiny, unequal users": 0.38652326393153336,
    "large": 4.32121543662033,
}
CONSTRAINED_THROUGHPUTS = {
    "default": 0.2430621197765005,
    "small": 0.18688444566082024,
    "paper": 0.5181721638489305,
    "paper, access chosen": 0.5570405209089803,
    "tiny": 0.12811999008729544,
    "tiny, unequal users": 0.16351968633963104,
}
SHADOW_PRICES = {
    "default": 4.360702268373761,
    "small": 4.35616919042519,
    "paper": 0.0,
    "paper, access chosen": 0.0,
    "tiny": 2.5672000645806383,
    "tiny, unequal users": 1.403169201712112,
}
PAPER_HEURISTIC_RETURNS = {
    "default": 3.5225314590141874,
    "small": 2.6890457975456283,
    "paper": 1.5285275893051997,
    "paper, access chosen": 1.661704882747021,
    "tiny": 0.2162779086796707,
    "tiny, unequal users": 0.3580196551089132,
}


def quietly(scenario, **changes):
    """`replace`, for scenarios that are odd on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)
        return scenario.replace(**changes)


def _ascending(choices, most):
    return st.lists(st.sampled_from(choices), min_size=1, max_size=most, unique=True).map(sorted)


@st.composite
def _laws(draw, choices):
    values = draw(_ascending(choices, 2))
    weights = [draw(st.integers(1, 4)) for _ in values]
    return {"values": values, "probabilities": [weight / sum(weights) for weight in weights]}


@st.composite
def scenarios(draw, most_users=2):
    users, quantum = draw(st.integers(1, most_users)), draw(st.sampled_from([0.1, 0.25, 0.3]))
    capacity = draw(st.integers(1, 4))

    def per_user(values):
        return draw(values | st.lists(values, min_size=users, max_size=users))

    return quietly(
        Scenario(),
        n_users=users,
        horizon=draw(st.integers(1, 4)),
        sensing_times_ms=draw(_ascending([0.1, 0.2, 0.5, 1.3], 2)),
        powers_mw=draw(_ascending([0.0, 0.15, 0.3, 1.0], 3)),
        sensing_power_mw=draw(st.sampled_from([0.5, 0.0, 1.1])),
        quantum_uj=quantum,
        battery_uj=capacity * quantum,
        initial_battery_uj=per_user(
            st.integers(0, capacity).map(lambda n: (capacity - n) * quantum)
        ),
        h=per_user(_laws([1.0, 0.0, 0.3, 6.0])),
        g=per_user(_laws([0.2, 0.0, 1.0, 3.0])),
        harvest_uj=per_user(_laws([0.3, 0.0, 0.15, 2.0])),
        pu_activity=draw(st.sampled_from([0.4, 0.0, 1.0])),
        sensing_snr_db=per_user(st.sampled_from([-10.0, -15.0, -4.0])),
        access=draw(st.sampled_from(["sensed", "chosen"])),
        interference_counts=draw(st.sampled_from(["pu_active", "always"])),
        pu_inr=draw(st.sampled_from([0.0, 2.0])),
        interference_limit=draw(st.sampled_from([0.01, 0.0, 1.0])),
        price=draw(st.sampled_from([1.0, 0.0, 4.0])),
    )


@st.composite
def changed_scenarios(draw, most_users=2):
    """With rules of their own, which go against what the stock ones let one assume."""
    stock = draw(scenarios(most_users))
    users, times = stock.n_users, len(stock.sensing_times_ms)
    weights, chance = [2, 0.5, 1][:users], st.sampled_from([0.7, 0.15, 0.0, 1.0])
    row = st.lists(chance, min_size=users, max_size=users)
    chances = st.none() | chance | row | st.lists(row, min_size=times, max_size=times)
    throughputs = [
        f"w * sum({weights} * log2(1 + p * h / (1 + sum(p * h) - p * h)))",
        "(w * log2(1 + sum(p * h)) >= 0.13) * (1 - pu) - 0.7 * sum(spent) - 0.1 * tau",
        "busy * pu * sum(a) + sqrt(max(p * h)) - 1",
        None,
    ]
    costs = ["pu * (sum(p) > 0)", f"0.3 + w * sum({weights} * p * g) - 0.4 * busy * pu", None]
    batteries = ["0.6 * left + 0.7 * harvest - 0.07", f"minimum(left + harvest, {weights})", None]
    return quietly(
        stock,
        fusion=draw(st.sampled_from(["and", "majority", 2, "or"])),
        detection=draw(chances),
        false_alarm=draw(chances),
        throughput_formula=draw(st.sampled_from(throughputs)),
        cost_formula=draw(st.sampled_from(costs)),
        battery_formula=draw(st.sampled_from(batteries)),
    )


# Silence has a cost and a reward, either may be negative, and the users differ in every rule.
OWN_RULES = {
    "fusion": "and",
    "detection": [[0.7, 0.8], [0.9, 0.95]],
    "false_alarm": [0.1, 0.3],
    "throughput_formula": "w * sum([2, 1] * log2(1 + p * h)) * (1 - pu) - 0.1 * sum(spent) - 0.02",
    "cost_formula": "0.02 + pu * sum([1, 3] * p * g) - 0.03 * busy",
    "battery_formula": "minimum(0.7 * left + 0.8 * harvest, [0.6, 0.8])",
}
AS_FORMULAS = {
    "throughput_formula": "w * log2(1 + sum(p * h) / (1 + pu * pu_inr))",
    "cost_formula": "w * sum(p * g) * pu / pu_activity",
    "battery_formula": "left + harvest",
}
CHANGED = TINY.replace(**OWN_RULES, price=1.0, interference_limit=0.03)
SMALL = Scenario.preset("small")
SLOW = {"mean": 1.0, "levels": 2, "correlation": 0.8}
WEATHER = {
    "values": [0, 0.2, 0.8],
    "transitions": [[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]],
}
SHOWERS = {"values": [0.0, 0.6], "transitions": [[0.3, 0.7], [0.9, 0.1]]}
SEEN = {"pu_correlation": 0.7, "pu_feedback": True}
# Each with its optimal return, and its constrained throughput.
WITH_MEMORY = {
    "fading": (
        TINY.replace(h=[SLOW, {"mean": 2.0, "levels": 2}], g=SLOW),
        0.40258627585330664,
        0.17795912389139704,
    ),
    "own weather": (
        TINY.replace(harvest_uj=[WEATHER, SHOWERS]),
        0.19449100158642013,
        0.10505235238620672,
    ),
    "shared harvest": (TINY.replace(harvest_shared=True), 0.26076091930997325, 0.12812358484266573),
    "PU seen": (
        TINY.replace(**SEEN, pu_activity=0.3, pu_inr=2.0),
        0.4000631890235403,
        0.16747184467354373,
    ),
    "everything": (
        TINY.replace(h=SLOW, harvest_uj=WEATHER, harvest_shared=True, **SEEN),
        0.19999269324484092,
        0.1007690926727424,
    ),
    "small, PU seen": (
        SMALL.replace(pu_correlation=0.9, pu_feedback=True),
        3.3160219153102037,
        0.20337839004147318,
    ),
    "small, continuing": (SMALL.replace(continuing=True), 2.9621218891168604, 0.1920617519643691),
    "small, continuing weather": (
        SMALL.replace(h=SLOW, harvest_uj=WEATHER, harvest_shared=True, continuing=True),
        1.8652060022839727,
        0.13513453422899316,
    ),
}
EVERYTHING = WITH_MEMORY["everything"][0]
HIDDEN = TINY.replace(pu_correlation=0.9, pu_activity=0.4, horizon=4)
ENDLESS = EVERYTHING.replace(continuing=True, horizon=5)

PACKETS = {
    "queue_size": 2,
    "arrivals": {"values": [0, 1], "probabilities": [0.6, 0.4]},
    "service_formula": "6 * w * log2(1 + p * h / (1 + sum(p * h) - p * h)) * (1 - pu)",
}
# It can overdraw a battery, which tests the clip at 0. `conftest` silences the warning of that.
RF_ENERGY = {"slot_harvest_formula": "0.4 * pu * g * (1 - a) - 0.2 * (p > 0.3)"}
QUEUED = quietly(TINY, **PACKETS, **RF_ENERGY, initial_queue=[1, 0], price=2.0)


@st.composite
def queued_scenarios(draw, most_users=2, most_states=math.inf):
    """With a queue, energy from the slot, or formulas that read the whole slot, in any mix."""
    base = draw(scenarios(most_users))
    users = base.n_users
    weights, size = [2, 0.5, 1][:users], draw(st.integers(0, 2))
    harvests = [
        "0.37 * pu * g * (1 - a)",
        "0.6 * (sum(spent) - spent) - 0.23 * (p > 0) + 0.11 * b * h",
        "0.7 * tau * busy - 0.2 * pu",
        None,
    ]
    changes = {"slot_harvest_formula": draw(st.sampled_from(harvests))}
    throughputs = [f"sum({weights} * p * h) / (1 + pu * sum(g)) - sum(b < 0.17)", None]
    costs = ["pu * sum(p * g * h) + 0.02 * max(b)", None]
    if changes["slot_harvest_formula"]:
        throughputs.append("sum(collected) + sum(p)")
    if size:
        services = [
            "7.3 * p * h * (1 - pu)",
            "q * (sum(p > 0) == 1)",
            "3.1 * b * a - g",
            "1 - busy",
        ]
        arrivals, lengths = _laws([0, 1, 3]), st.integers(0, size)
        changes |= {
            "queue_size": size,
            "service_formula": draw(st.sampled_from(services)),
            "arrivals": draw(arrivals | st.lists(arrivals, min_size=users, max_size=users)),
            "initial_queue": draw(st.lists(lengths, min_size=users, max_size=users)),
        }
        throughputs.append("sum(served * q) - max(q)")
        costs.append("0.1 * sum(q - served)")
    channels = math.prod(len(x) for x in base.per_user("g") + base.per_user("h"))
    assume(channels * ((base.capacity + 1) * (size + 1)) ** users <= most_states)
    return quietly(
        base,
        **changes,
        throughput_formula=draw(st.sampled_from(throughputs)),
        cost_formula=draw(st.sampled_from(costs)),
        battery_formula=draw(st.sampled_from([None, "0.6 * left + harvest"])),
    )
