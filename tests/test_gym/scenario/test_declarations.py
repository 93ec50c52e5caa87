"""What a scenario declares by name: how it is read, checked, stored and used in formulas."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

from cases import SMALL
from crmac_gym import Levels, Scenario, ScenarioWarning
from crmac_gym.scenario import as_stored
from crmac_gym.scenario.declarations import Choice, Declarations, Event, Input, Variable
from crmac_gym.scenario.fields import DECLARED_FIELDS
from crmac_gym.scenario.formula_fields import (
    flags_of,
    formula_fields_of,
    formula_of,
    names_behind,
    per_user_names,
    slot_formula,
)

CHAIN = {"values": [0, 1], "transitions": [[0.8, 0.2], [0.3, 0.7]]}
FAIR = Levels([1, 2], [0.5, 0.5])
FIELDS = {
    "constants": {"eta": 0.5, "R": [1, 2]},
    "choices": {"mode": {"values": [1, -1, 0]}, "Band": {"values": [0, 1], "shared": True}},
    "inputs": {"tower": {"distribution": CHAIN, "shared": True}, "size": {"distribution": FAIR}},
    "events": {"ok": {"probability": "eta * (p * h > 0) * tower"}},
    "variables": {"age": {"max": 5, "next": "where(ok, 1, age + 1)", "initial": [1, 2]}},
    "allowed_formula": "asked_uj <= b",
}
MINE = SMALL.replace(**FIELDS)
NEW_FIELDS = ("constants", *DECLARED_FIELDS)


def test_declarations_are_frozen_mappings_in_alphabetical_order():
    assert list(Declarations(dict.fromkeys(["b", "C", "a", "B"]))) == ["a", "B", "b", "C"]
    assert MINE.constants == {"R": (1, 2), "eta": 0.5}
    assert MINE.choices == {"mode": Choice((1, -1, 0), False), "Band": Choice((0, 1), True)}
    assert MINE.inputs["size"] == Input(FAIR, False)
    assert MINE.events["ok"] == Event("eta * (p * h > 0) * tower", False)
    assert MINE.variables["age"] == Variable(5, "where(ok, 1, age + 1)", (1, 2), False)
    assert (MINE.input_sources("size"), len(MINE.input_sources("tower"))) == ((FAIR, FAIR), 1)
    assert MINE.initial_values("age") == (1, 2)
    assert MINE.own_rules() == NEW_FIELDS
    with pytest.raises(TypeError):
        MINE.constants["eta"] = 1


def test_round_trips():
    for twin in (
        Scenario.from_dict(json.loads(json.dumps(as_stored(MINE.to_dict())))),
        pickle.loads(pickle.dumps(MINE)),
        Scenario(**dict(MINE)),
        MINE.replace(constants={"R": np.array([1, 2]), "eta": "0.5"}),
    ):
        assert (twin, hash(twin)) == (MINE, hash(MINE))
    assert MINE.replace(**dict.fromkeys(NEW_FIELDS, "none")) == SMALL


@pytest.mark.parametrize("given", [{"scenario": MINE}, {name: dict(MINE)[name] for name in FIELDS}])
def test_an_envs_spec_holds_them_as_plain_data(given):
    env = gym.make("CRMAC-Small-v0").unwrapped
    env.spec = gym.envs.registration.EnvSpec("Mine-v0", kwargs=given)
    kwargs = json.loads(json.dumps(env.spec.kwargs))
    assert SMALL.replace(**kwargs.get("scenario", kwargs)) == MINE


def test_a_file_keeps_the_letter_case_of_names_alone(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('CONSTANTS.Eta = 2\nvariables.AoI = { MAX = "3", Next = "AoI + Eta" }')
    scenario = Scenario.from_file(path)
    assert scenario.constants == {"Eta": 2}
    assert scenario.variables == {"AoI": Variable(3, "AoI + Eta", 0, False)}


def test_a_scenario_that_declares_nothing_is_stored_and_opened_as_before():
    assert SMALL.to_dict().keys().isdisjoint(NEW_FIELDS)
    state = SMALL.__getstate__()
    older = {name: x for name, x in state["__dict__"].items() if name not in NEW_FIELDS}
    opened = Scenario.__new__(Scenario)
    opened.__setstate__(state | {"__dict__": older})
    assert (opened, hash(opened)) == (SMALL, hash(SMALL))


def test_a_chain_among_the_inputs_is_memory():
    both = MINE.replace(pu_correlation=0.5)
    assert both.memory == ("inputs", "pu_correlation")
    assert both.without_memory("inputs").memory == ("pu_correlation",)
    assert both.without_memory().memory == ()
    (tower,) = both.without_memory().input_sources("tower")
    assert tower.probabilities == pytest.approx([0.6, 0.4])


def test_every_formula_keeps_a_field_that_the_solver_changes():
    scenario = SMALL.replace(
        events={name: {"probability": "1 / horizon"} for name in ("x", "y")},
        variables={"z": {"max": 30, "next": "horizon"}},
        allowed_formula="horizon",
    )
    changed = scenario.with_same_formulas(horizon=3)
    found = {x: float(formula_of(changed, x)({}, 1)[0]) for x in formula_fields_of(changed)}
    assert found == {
        "allowed_formula": 20,
        "events.x.probability": 0.05,
        "events.y.probability": 0.05,
        "variables.z.next": 20,
    }


def test_constants_are_read_as_their_numbers():
    formula = slot_formula(MINE, "mine", "eta * R + [eta, 0]")
    assert (formula.names, formula.tells_users_apart) == (set(), True)
    assert formula({}, 1).tolist() == [[1], [1]]
    leaky = MINE.replace(battery_formula="eta * left + harvest")
    assert formula_of(leaky, "battery_formula").names == {"left", "harvest"}


def test_what_formulas_know_of_the_names():
    assert set(flags_of(MINE)) == {"a", "pu", "busy", "Band", "tower", "ok"}
    assert set(per_user_names(MINE)) == {
        *("p", "a", "g", "h", "b", "spent", "asked_mw", "asked_uj", "mode", "size", "ok", "age")
    }
    assert slot_formula(MINE, "mine", "ok and Band or not tower").is_condition
    assert slot_formula(MINE, "mine", "q * mine", ["q"], ["mine"]).per_user
    queued = MINE.replace(queue_size=3, service_formula="q * ok")
    assert names_behind(queued, ["served", "age"]) == {*"qph", "served", "age", "ok", "tower"}


@pytest.mark.parametrize("name", ["queue", "age", "battery", "gain", "free", "backlog", "H", "η"])
def test_names_that_are_free(name):
    scenario = SMALL.replace(variables={name: {"max": 1, "next": f"1 - {name}"}})
    assert formula_of(scenario, f"variables.{name}.next").names == {name}


TAKEN = "horizon price sum pow np scipy pi p tau asked_uj served left harvest overflow row"


@pytest.mark.parametrize("name", [*TAKEN.split(), "2x", "a b", "lambda", "_x", "ﬁ", "π", "ok", 3])
def test_names_that_are_not(name):
    with pytest.raises(ValueError, match=f"(?s)^(constants|events).*{name!r}"):
        MINE.replace(constants={name: 1})


def event(probability, **keys):
    return {"events": {"ok": {"probability": probability, **keys}}}


def variable(**keys):
    return {"variables": {"age": {"max": 5, "next": "age", **keys}}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constants": [1]}, "constants = .*give a table of names"),
        ({"constants": {"eta": "x"}}, "^constants.eta = 'x': it must be a finite number"),
        ({"constants": {"eta": [1, 2, 3]}}, "^constants.eta = .*3 entries and n_users is 2"),
        ({"constants": {f"c{i}": 1 for i in range(257)}}, "keep to 256"),
        ({"choices": {"mode": [0, 1]}}, "^choices.mode = .*give a table"),
        ({"choices": {"mode": {"value": [0, 1]}}}, "^choices.mode = .*Did you mean 'values'"),
        ({"choices": {"mode": {"values": [0, 1, 0]}}}, "^choices.mode.values = .*each value once"),
        ({"choices": {"mode": {"values": []}}}, "^choices.mode.values = .*give a list"),
        ({"choices": {"mode": {"values": [0, np.inf]}}}, "entry 1 = inf"),
        ({"inputs": {"x": {"distribution": [FAIR]}}}, "^inputs.x.distribution = .*1 entries"),
        ({"inputs": {"x": {"distribution": [FAIR] * 2, "shared": True}}}, "'x' is shared"),
        ({"events": {"ok": {}}}, "^events.ok = .*needs 'probability'"),
        (event("0.5", shared="perhaps"), "^events.ok.shared = .*true or false"),
        (event("a", shared=True), "^events.ok.probability = .*'ok' is shared"),
        (event("R / 2", shared=True), "a value for each user"),
        (event("ok"), "^events.ok.probability = .*'ok', as events are drawn all at once"),
        (event("collected") | {"slot_harvest_formula": "0"}, "drawn before energy"),
        (event("etta"), "Did you mean 'eta'"),
        (variable(max=0), "^variables.age.max = 0: .*from 1"),
        (variable(max=2.5), "whole number"),
        (variable(initial=[0, 6]), "^variables.age.initial = 6: .*max = 5"),
        (variable(initial=[0]), "1 entries"),
        (variable(initial=[0, 0], shared=True), "'age' is shared, so give one"),
        (variable(next="ok", shared=True), "^variables.age.next = .*a value for each user"),
        (variable(next="age and ok"), "may be other than 0 or 1"),
        ({"allowed_formula": "p < 1"}, "^allowed_formula = .*'p', as .*before the slot is played"),
        ({"allowed_formula": "ok"}, "'ok', as .*before the slot is played"),
        ({"battery_formula": "left + size"}, "'size', as the next battery follows from"),
        ({"battery_formula": "left + asked_uj"}, "'asked_uj', as the next battery follows from"),
        ({"sensing_times_ms": [0, 0.2]}, 'set access = "chosen"'),
    ],
)
def test_a_bad_declaration_is_refused_with_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        MINE.replace(**changes)


def test_an_episode_of_too_many_draws_is_refused():
    events = {f"e{i}": {"probability": 0.5} for i in range(5)}
    with pytest.raises(ValueError, match=r"^horizon = 100000: inputs and events take 100 draws"):
        Scenario(n_users=20, horizon=100_000, events=events)


def test_input_levels_that_a_box_cannot_tell_apart_draw_a_warning():
    close = {"values": [1e9, 1e9 + 1], "probabilities": [0.5, 0.5]}
    with pytest.warns(ScenarioWarning, match=r"^inputs\.x: two of its levels"):
        Scenario(inputs={"x": {"distribution": close}})
