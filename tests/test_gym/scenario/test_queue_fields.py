"""The fields of queues and of energy from the slot."""

import json

import pytest

from cases import PACKETS, QUEUED, SMALL, TINY
from crmac_gym import Levels, Scenario, ScenarioWarning
from crmac_gym.scenario import as_stored
from crmac_gym.scenario.age import counts_age
from helpers import DATA


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"arrivals": 0.4}, "arrivals.*distribution of the packets"),
        ({"arrivals": [0, 1]}, "arrivals.*distribution of the packets"),
        ({"arrivals": {"mean": 1, "levels": 3}}, "arrivals.*whole numbers"),
        ({"arrivals": {"values": [-1, 1], "probabilities": [0.5, 0.5]}}, "arrivals.*at least 0"),
        ({"arrivals": Levels.markov([0, 1], [[0.9, 0.1], [0.1, 0.9]])}, "arrivals.*independent"),
        ({"arrivals": [PACKETS["arrivals"]] * 3}, "arrivals.*3 entries"),
        ({"service_formula": None}, "queue_size = 2.*needs a service_formula"),
        ({"queue_size": 0}, "service_formula.*there is no queue"),
        ({"queue_size": 0, "service_formula": None}, "arrivals.*there is no queue"),
        ({"queue_size": -1}, "queue_size"),
        ({"queue_size": 1.5}, "queue_size"),
        ({"initial_queue": [0, 3]}, "initial_queue = 3.*queue_size = 2"),
        ({"initial_queue": 0.5}, "initial_queue.*whole number"),
        ({"service_formula": "served"}, "service_formula.*may not use 'served'"),
        ({"slot_harvest_formula": "served"}, "slot_harvest_formula.*may not use 'served'"),
        ({"slot_harvest_formula": "collected"}, "slot_harvest_formula.*may not use 'collected'"),
        ({"cost_formula": "sum(collected)"}, "cost_formula.*no slot_harvest_formula"),
        ({"battery_formula": "left + q"}, "battery_formula.*may not use 'q'"),
    ],
)
def test_bad_input_names_its_field(changes, cause):
    with pytest.raises(ValueError, match=cause):
        TINY.replace(**PACKETS | changes)


def test_a_formula_has_no_queue_to_read_unless_there_is_one():
    with pytest.raises(ValueError, match=r"cost_formula.*set queue_size"):
        TINY.replace(cost_formula="sum(q)")


def test_a_whole_number_arrives_in_every_slot():
    assert QUEUED.replace(arrivals=2).arrivals == Levels([2], [1])


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"slot_harvest_formula": "0.02 * pu * g"}, "slot_harvest_formula.*undoes 100%"),
        ({"slot_harvest_formula": "0.051"}, "slot_harvest_formula.*adds 96%"),
        (PACKETS | {"service_formula": "1 - exp(-p * h)"}, "service_formula.*not a probability"),
    ],
)
def test_it_warns_if_rounding_changes_most_of_a_formula(changes, warning):
    with pytest.warns(ScenarioWarning, match=warning):
        SMALL.replace(**changes)


def test_a_scenario_without_them_is_stored_as_it_ever_was():
    new = {"queue_size", "arrivals", "initial_queue", "service_formula", "slot_harvest_formula"}
    assert new.isdisjoint(TINY.to_dict())
    stored = json.loads(json.dumps(as_stored(QUEUED.to_dict())))
    assert Scenario.from_dict(stored) == QUEUED == Scenario.from_file(DATA / "scenario-queues.json")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"service_formula": "where(p * h > 0.2, queue_size, 0) * (1 - pu)"}, True),
        ({"service_formula": "99 * (p > 0)"}, True),
        ({"service_formula": "2 * (p > 0)"}, False),
        ({"service_formula": "q * p"}, False),
        ({"arrivals": PACKETS["arrivals"]}, False),
    ],
)
def test_a_queue_is_an_age_if_it_gains_one_and_a_delivery_empties_it(changes, expected):
    assert counts_age(Scenario.preset("age").replace(**changes)) == expected
