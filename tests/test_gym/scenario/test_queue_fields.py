"""The fields of queues and of energy from the slot."""

import json

import pytest

from cases import PACKETS, QUEUED, SMALL, TINY
from crmac_gym import CrmacEnv, Levels, Scenario, ScenarioWarning
from crmac_gym.scenario import as_stored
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


def test_the_label_of_an_age_is_stored_only_where_it_is_set_and_makes_no_other_problem():
    labelled = QUEUED.replace(queue_is_age=True)
    assert labelled.to_dict() == QUEUED.to_dict() | {"queue_is_age": True}
    assert "queue_is_age" not in QUEUED.to_dict()
    assert Scenario.from_dict(as_stored(labelled.to_dict())).queue_is_age
    assert (labelled, hash(labelled)) == (QUEUED, hash(QUEUED))
    assert labelled != QUEUED.replace(price=1)


@pytest.mark.parametrize(
    "declared",
    [
        {"constants": {"queue_is_age": 3}},
        {"variables": {"queue_is_age": {"max": 3, "initial": 3, "next": "queue_is_age"}}},
    ],
)
def test_a_declaration_may_have_the_name_of_the_label(declared):
    scenario = QUEUED.replace(**declared, cost_formula="sum(queue_is_age + 0 * p)")
    env = CrmacEnv(scenario.replace(queue_is_age=True))
    env.reset(seed=0)
    assert env.step([0, 0, 0])[-1]["cost"] == 6
