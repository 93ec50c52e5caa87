"""Each rounding and clip of a slot warns when it changes the model, and is silent otherwise."""

import re
import warnings
from itertools import product

import numpy as np
import pytest

from cases import SMALL, quietly
from crmac_baselines import solve
from crmac_gym import Episode, Levels, Scenario, ScenarioWarning
from crmac_gym.scenario.presets import PRESETS


def steady(value):
    return Levels([value], [1])


def said(scenario, **changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario.replace(**changes)
    assert all(warning.category is ScenarioWarning for warning in caught)
    return [str(warning.message) for warning in caught]


# A send takes one quantum and earns 0.5, and one quantum arrives in each slot.
LINK = Scenario(
    n_users=1, horizon=12, price=0, g=steady(1), h=steady(10), access="chosen", sensing_power_mw=0,
    sensing_times_ms=[1], powers_mw=[0.1], battery_uj=1, initial_battery_uj=0.1,
    harvest_uj=steady(0.1),
)  # fmt: skip
QUEUE, AGE = Scenario.preset("queue"), Scenario.preset("age")
CIRCUIT = {"slot_harvest_formula": "-0.2 * (p > 0)"}
RAW = {"h": {"mean": 1e-9, "levels": 3}}
FREE = "slot_harvest_formula.*that energy is free"
SHORT = r"powers_mw.*takes 1\.9\d* quanta, which is rounded down to 1;"
SHARING = {"choices": {"share": {"values": [0, 0.2]}}, "slot_harvest_formula": "-share"}
FLOOD = {"harvest_uj": {"mean": 400, "levels": 3}}


def with_event(probability, **changes):
    return {"events": {"ok": {"probability": probability}}, **changes}


def allowed_with(spare_uj):
    return CIRCUIT | {"allowed_formula": f"asked_uj + {spare_uj} * (asked_mw > 0) <= b"}


AGED = {
    "variables": {"age": {"max": 9, "next": "where(p * h > 0.2, 1, age + 1)"}},
    "throughput_formula": "-sum(age)",
}
UNLIKE = {"inputs": {"sun": {"distribution": [steady(0.6), steady(0.02)]}}}
CHANGED = [
    (SMALL, SHARING, FREE + ".*allowed_formula"),
    (SMALL, allowed_with(0.1), FREE),
    (LINK, allowed_with(0.1) | {"battery_uj": 1000}, FREE),
    (SMALL, with_event("0.5", slot_harvest_formula="-0.2 * ok"), FREE),
    (SMALL, UNLIKE | {"slot_harvest_formula": "sun"}, "undoes 100% of what it gives"),
    (QUEUE, with_event("0.5", service_formula="0.9 * ok"), "service_formula.*undoes 100%"),
    (QUEUE, RAW | with_event("1 - exp(-p * h)", service_formula="ok"), "^h: .*service_formula"),
    (SMALL, RAW | AGED, "^h: .*near 0 for variables.age.next"),
    (SMALL, {"sample_rate_hz": 1000}, "sample_rate_hz = 1000.* 0.2 samples"),
    (SMALL, {"sample_rate_hz": 1, "detection": 0.9}, "sample_rate_hz"),
    (SMALL, {"fusion": 3}, 'fusion = 3.*acts as "and"'),
    (SMALL, {"sensing_power_mw": 0.50001}, r"0\.100002 µJ, which is rounded up to 0\.2 "),
    (LINK, {"sensing_times_ms": [1e-6]}, SHORT),
    (LINK, {"sensing_times_ms": [0.02, 0.5]}, SHORT),
    (LINK, {"sensing_times_ms": [0.1, 0.5], "powers_mw": [0.1333]}, SHORT),
    (LINK, {"sensing_power_mw": 1}, "battery_uj = 1: sensing takes all"),
    (SMALL, {"powers_mw": [0, 250, 500]}, "even 250 mW empties a full battery"),
    (SMALL, {"harvest_uj": Levels([0.04, 45], [0.99, 0.01])}, "harvest_uj.*undoes 80%"),
    (SMALL, FLOOD, "harvest_uj.*overflows"),
    (SMALL, FLOOD | {"battery_formula": "0.8 * left + 0.7 * harvest"}, "harvest_uj.*overflows"),
    (SMALL, {"slot_harvest_formula": "600 * pu * g"}, "slot_harvest_formula.*overflows"),
    (SMALL, {"slot_harvest_formula": "[0.6, 0.02] * pu"}, "undoes 100% of what it gives"),
    (SMALL, {"slot_harvest_formula": "pu * (1 - a) - 0.02 * a"}, "undoes 100% of what it takes"),
    (LINK, CIRCUIT, FREE),
    (LINK, CIRCUIT | {"battery_uj": 1000}, FREE),
    (LINK, CIRCUIT | {"initial_battery_uj": 1}, FREE),
    (LINK, CIRCUIT | {"initial_battery_uj": 1, "horizon": 2, "continuing": True}, FREE),
    (LINK, CIRCUIT | {"harvest_uj": steady(0.3)}, FREE),  # in the first slot
    (LINK, CIRCUIT | {"battery_formula": "0.8 * left + harvest"}, FREE),
    (SMALL, {"slot_harvest_formula": "-0.3 * b"}, FREE),
    (QUEUE, {"service_formula": "[2, 0.5] * (p > 0)"}, "service_formula.*undoes 100%"),
    (QUEUE, {"service_formula": "1.9999 * (p > 0)"}, "1.9999, which fall just short"),
    (QUEUE, {"service_formula": "-q * (p > 0)"}, "service_formula.*never above 0"),
    (QUEUE, {"arrivals": 1000}, "arrivals.*drops nearly all"),
    (QUEUE, RAW, "^h: .*near 0 for service_formula"),
    (AGE, RAW, "^h: .*near 0 for service_formula"),
    (SMALL, RAW | {"throughput_formula": "2e7 * log2(1 + sum(p * h))"}, "^h: .*throughput_formula"),
    (SMALL, RAW | {"throughput_formula": "sum(p * h > 3)"}, "^h: .*throughput_formula"),
    (
        QUEUE,
        RAW | {"service_formula": "p > 0", "throughput_formula": "sum(served * log2(1 + h))"},
        "^h: .*throughput_formula",
    ),
]
KEPT = [
    *((Scenario(), preset.overrides) for preset in PRESETS.values()),
    (SMALL, allowed_with(0.2)),
    (LINK, allowed_with(0.2) | {"battery_uj": 1000}),
    (SMALL, SHARING | {"allowed_formula": "(share == 0) + (asked_uj + share <= b)"}),
    (SMALL, with_event("b - spent >= 0.2", slot_harvest_formula="-0.2 * ok")),
    (QUEUE, RAW | with_event("1 - exp(-p * h / 1e-9)", service_formula="ok")),
    (SMALL, AGED),
    (LINK, {"sensing_times_ms": [0]}),
    (SMALL, {"sample_rate_hz": 5000}),
    (SMALL, {"sample_rate_hz": 1, "fusion": 3, "access": "chosen"}),
    (SMALL, {"sample_rate_hz": 1, "detection": 0.9, "false_alarm": 0.1}),
    (SMALL, {"fusion": 2}),
    (SMALL, {"battery_uj": 0.4}),
    (LINK, {"sensing_times_ms": [1e-6], "powers_mw": [0.1001]}),
    (LINK, {"sensing_times_ms": [1e-6], "quantum_uj": 0.01}),
    (LINK, {"sensing_times_ms": [1e-6], "battery_uj": 0.1}),  # the battery is what limits it
    (LINK, {"powers_mw": [0, 100]}),  # one power that sends all there is
    (SMALL, FLOOD | {"battery_formula": "left + 0.001 * harvest"}),
    (LINK, CIRCUIT | {"initial_battery_uj": 0.3, "harvest_uj": steady(0.3)}),
    (LINK, CIRCUIT | {"initial_battery_uj": 1, "horizon": 4}),
    (LINK, CIRCUIT | {"initial_battery_uj": 1, "battery_formula": "battery_uj"}),
    (SMALL, {"slot_harvest_formula": "maximum(-0.2 * (p > 0), spent - b)"}),
    (SMALL, {"slot_harvest_formula": "-0.3 * (b - spent)"}),
    (QUEUE, {"service_formula": "1.9999 * (p > 0) + 0.001"}),
    (QUEUE, {"arrivals": 6}),
    (QUEUE, RAW | {"service_formula": "p > 0"}),
    (QUEUE, RAW | {"service_formula": "6 * log2(1 + p * h / 1e-9)"}),
    (QUEUE, RAW | {"service_formula": "p * h > 2e-10"}),
    (SMALL, RAW | {"throughput_formula": "1e-3 * log2(1 + sum(p * h) / 1e-9)"}),
    (SMALL, RAW | {"throughput_formula": "sum(p * h)"}),
]


@pytest.mark.parametrize(("scenario", "changes", "message"), CHANGED)
def test_a_changed_model_draws_one_warning_that_names_the_field(scenario, changes, message):
    (warning,) = said(scenario, **changes)
    assert re.search(message, warning)


@pytest.mark.parametrize(("scenario", "changes"), KEPT)
def test_a_sound_model_draws_none(scenario, changes):
    assert said(scenario, **changes) == []


def test_coarse_grids_of_round_numbers_do_not_fall_just_short():
    times, powers = np.arange(1, 21) / 20, np.arange(5, 21) / 20
    for quantum, slot_ms in product([0.05, 0.1, 0.2, 0.25], [2, 2.5, 4]):
        grid = {"sensing_times_ms": times, "powers_mw": powers, "quantum_uj": quantum}
        assert said(LINK, **grid, slot_ms=slot_ms, initial_battery_uj=0, harvest_uj=steady(1)) == []


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("time_ms", "circuit", "count"), [(1, 0, 0), (1e-6, 0, 1), (1, 2, 1)])
def test_warnings_do_not_depend_on_the_unit_of_energy(unit, time_ms, circuit, count):
    energies = {"quantum_uj": unit, "battery_uj": 10 * unit, "initial_battery_uj": unit}
    energies |= {"powers_mw": [unit], "harvest_uj": steady(unit), "h": steady(1 / unit)}
    formula = f"-{circuit * unit} * (p > 0)"
    found = said(LINK, **energies, sensing_times_ms=[time_ms], slot_harvest_formula=formula)
    assert len(found) == count


def test_the_manuals_ways_to_charge_for_a_circuit_give_the_sends_that_the_energy_pays_for():
    assert solve(quietly(LINK, **CIRCUIT)).episode_return == pytest.approx(12 * 0.5)
    as_sensing = LINK.replace(sensing_power_mw=0.2)
    only_if_paid = LINK.replace(
        slot_harvest_formula="maximum(-0.2 * (p > 0), spent - b)",
        throughput_formula="w * log2(1 + sum(p * h * (collected <= -0.2)))",
    )
    as_packets = only_if_paid.replace(
        queue_size=1,
        initial_queue=1,
        service_formula="(p > 0) * (b - spent > 0.15)",
        throughput_formula="0.5 * sum(served)",
    )
    for scenario in (as_sensing, only_if_paid, as_packets):
        assert solve(scenario).episode_return == pytest.approx(4 * 0.5)


@pytest.mark.parametrize(
    "use", [SMALL.fit, lambda **trace: Episode.windows(SMALL, **trace)], ids=["fit", "replay"]
)
def test_a_trace_that_rounding_changes_is_warned_of(use):
    with pytest.warns(ScenarioWarning, match="harvest_uj.*from 0.055 to 0.025 µJ"):
        use(harvest_uj=np.tile([0.04, 0.04, 0.04, 0.1], 10))
