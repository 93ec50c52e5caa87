import json
import pickle
import time
from array import array
from collections import deque

import numpy as np
import pandas as pd
import pytest

from cases import SCENARIOS, UNEQUAL
from crmac_gym import Levels, Scenario, ScenarioWarning
from crmac_gym.scenario import as_scenario


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_round_trips(scenario):
    for twin in (
        Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))),
        pickle.loads(pickle.dumps(scenario)),
    ):
        assert twin == scenario
        assert hash(twin) == hash(scenario)


def test_it_is_frozen():
    scenario = Scenario()
    with pytest.raises(ValueError, match="frozen"):
        scenario.horizon = 5
    assert scenario.replace(horizon=5) != scenario


def test_per_user_values():
    assert UNEQUAL.per_user("sensing_snr_db") == (-12, -7)
    assert Scenario(n_users=3).initial_quanta == (4, 4, 4)


def test_numpy_and_pandas_work_like_lists_and_numbers():
    fancy = Scenario(
        horizon=np.int64(5),
        quantum_uj=np.float32(0.1),
        price=np.array(2.0),
        powers_mw=np.array([0, 0.3, 1], dtype=np.float32),
        sensing_snr_db=pd.Series([-10, -8], index=[7, 3]),
        g={"values": pd.Series([1.0, 2.0]), "probabilities": np.full(2, 0.5)},
    )
    plain = {"powers_mw": [0, 0.3, 1], "sensing_snr_db": [-10, -8], "g": Levels([1, 2], [0.5, 0.5])}
    assert fancy == Scenario(horizon=5, price=2, **plain)


def listed_fields(sequence):
    """Each field that takes a list, with that list made by `sequence` from a range."""
    pair = sequence(range(2))
    return {
        "sensing_times_ms": sequence(range(1, 2)),
        "powers_mw": pair,
        "initial_battery_uj": pair,
        "sensing_snr_db": sequence(range(-9, -7)),
        "detection": pair,
        "false_alarm": [pair],
        "initial_queue": pair,
        "arrivals": {"values": pair, "probabilities": pair},
        "g": {"values": pair, "transitions": [pair, sequence(range(1, -1, -1))]},
    }


@pytest.mark.parametrize("sequence", [lambda x: x, tuple, deque, lambda x: array("d", x)])
def test_any_sequence_works_like_a_list(sequence):
    queue = Scenario.preset("queue")
    assert queue.replace(**listed_fields(sequence)) == queue.replace(**listed_fields(list))
    assert Levels.from_samples(sequence(range(2)), 2) == Levels([0, 1], [0.5, 0.5])


@pytest.mark.parametrize("collection", [set, iter, lambda x: dict.fromkeys(x).keys()])
@pytest.mark.parametrize("field", listed_fields(list))
def test_what_is_no_sequence_is_told_to_be_a_list(field, collection):
    with pytest.raises(ValueError, match=f"^{field} = .*give .*a list"):
        Scenario.preset("queue").replace(**{field: listed_fields(collection)[field]})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"battery": 3}, "Did you mean 'battery_uj'"),
        ({"horizon": 3, "Horizon": 4}, "given twice"),
        ({"price": float("nan")}, "price = nan: it must be a finite number"),
        ({"price": -1}, "price = -1: it must be greater than or equal to 0"),
        ({"price": True}, "price = True"),
        ({"price": None}, "price = None"),
        ({"price": "4,4"}, "price = '4,4': a comma.*point"),
        ({"quantum_uj": 1e-320}, "quantum_uj = 1e-320"),
        ({"horizon": 2.5}, "horizon = 2.5"),
        ({"pu_activity": 1.5}, "pu_activity = 1.5"),
        ({"access": "sense"}, "access = 'sense'.*'sensed' or 'chosen'"),
        ({"h": {"values": [1, 2], "probabilities": [0.5, 0.6]}}, "h = .*sum to 1.1"),
        ({"h": {"mean": 1}}, "h = .*mean and levels"),
        ({"h": {"mean": 1, "level": 2}}, "Did you mean 'levels'"),
        ({"h": 1.0}, "h = 1.0: give a distribution"),
        ({"sensing_times_ms": [0.2, 2.0]}, r"sensing_times_ms = \[0.2, 2.0\].*below slot_ms = 2"),
        ({"sensing_times_ms": [0, 0.2]}, "above 0"),
        ({"powers_mw": [1, 0.5]}, "powers_mw = .*ascending"),
        ({"powers_mw": [0, 2, 0, 4]}, "comma marks decimals"),
        ({"powers_mw": []}, "powers_mw = .*a list of 1 to"),
        ({"battery_uj": 2.05}, "battery_uj = 2.05.*use 2 or 2.1"),
        ({"initial_battery_uj": 0.45}, "initial_battery_uj = 0.45.*whole number"),
        ({"initial_battery_uj": 3}, "initial_battery_uj = 3.*battery_uj = 2"),
        ({"sensing_snr_db": [1, 2, 3]}, "sensing_snr_db = .*3 entries and n_users is 2"),
    ],
)
def test_mistakes_name_the_field_the_value_and_the_mend(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario.from_dict(fields)


@pytest.mark.parametrize(
    "fields",
    [
        {"n_users": 10**9},
        {"horizon": 10**12},
        {"horizon": 100_000, "n_users": 200},
        {"battery_uj": 1e9},
        {"h": {"mean": 1, "levels": 10**10}},
        {"powers_mw": np.arange(5000)},
        {"powers_mw": range(10**30)},
        {"sensing_snr_db": range(10**12)},
    ],
)
def test_absurd_sizes_are_refused_at_once(fields):
    started = time.process_time()
    with pytest.raises(ValueError, match=next(iter(fields))):
        Scenario(**fields)
    assert time.process_time() - started < 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"harvest_uj": {"mean": 0.02, "levels": 3}}, "moves its mean from 0.02 to 0 "),
        ({"powers_mw": [0, 0.01, 1]}, r"\[0.01\] rounds to no energy"),
        ({"sensing_power_mw": 3}, r"full battery can pay for \[0.8\]"),
    ],
)
def test_silent_changes_are_warned_about(fields, message):
    with pytest.warns(ScenarioWarning, match=message):
        Scenario(**fields)


def test_a_misspelt_preset_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'small'"):
        as_scenario("smal")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensing_power_mw": 0.01}, r"0\.2 ms takes 0\.002 µJ, which is rounded up to 0\.1"),
        ({"h": {"mean": 1e-8, "levels": 3}}, "every rate is near 0.* by the noise power"),
    ],
)
def test_a_scale_that_the_model_cannot_follow_is_warned_of(changes, cause):
    with pytest.warns(ScenarioWarning, match=cause):
        Scenario(**changes)
