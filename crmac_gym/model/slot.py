"""What happened in a slot, in the names and units that formulas and `last_slot` use."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded

from crmac_gym.formulas import Formula
from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Symbol, apply, as_written, at_least, at_most
from crmac_gym.model.parts import Part, event_parts
from crmac_gym.model.rules import dropped
from crmac_gym.model.slot_inputs import SlotInputs, draw_of, per_user_inputs
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import nearest_quanta, nearest_whole, whole_packets
from crmac_gym.support.arrays import Array, Bools, Floats

_Values = TypeVar("_Values", bound="SlotValues")
_NUMBER_FIELDS = Scenario.model_fields.keys() - {"g", "h"}  # at most; it is quicker to ask


class NoSlotError(ResetNeeded, AttributeError):
    """As an `AttributeError`, it lets an env be inspected before its first step."""

    def __str__(self) -> str:
        return "There is no last_slot, as none has been played since the reset; call step() first."


class _SlotTuple(NamedTuple):
    p: Floats
    a: Floats
    g: Floats
    h: Floats
    b: Floats
    spent: Floats
    overflow: Floats
    tau: Floats
    w: Floats
    pu: Floats
    busy: Floats


class Slot(_SlotTuple):
    """What happened in one slot, as `last_slot` gives it. A vector env's has a leading axis.

    It unpacks as a tuple of the first eleven names. The others are attributes only, and are 0 in a
    scenario that lacks their feature. Each declared choice, input, event and variable is an
    attribute too: a choice as `allowed_formula` left it, and a variable at the slot's start.

    Attributes:
        p: Each user's true power in mW, which is 0 if the channel is found busy.
        a: For each user, 1 if it was active, which means that it sensed.
        g: Each user's gain to the PU's receiver.
        h: Each user's gain to the base station.
        b: Each user's battery at the slot's start, in µJ.
        spent: What each user spent on sensing and sending, in µJ.
        overflow: What each user lost to a full battery, in µJ.
        tau: The sensing time, in ms.
        w: The share of the slot that was left for sending.
        pu: 1 if the PU was on air.
        busy: 1 if the channel was found busy.
        collected: What `slot_harvest_formula` gave each user, in µJ.
        q: Each user's queue at the slot's start.
        served: The packets that left each queue.
        dropped: The arrivals that found each queue full.
        asked_mw: The power that each user's action named, which is 0 if it sat out by choice or
            was not allowed.
        asked_uj: The energy of sensing and of sending at that power, in µJ.
    """

    collected: Floats
    q: Floats
    served: Floats
    dropped: Floats
    asked_mw: Floats
    asked_uj: Floats

    @classmethod
    def of(cls, value_of: Callable[[str], Floats], further: Iterable[str] = ()) -> Slot:
        slot = cls(*map(value_of, cls._fields))
        vars(slot).update({name: value_of(name) for name in (*cls.__annotations__, *further)})
        return slot

    def by_name(self) -> dict[str, Floats]:
        return self._asdict() | vars(self)

    def row(self, index: int) -> Slot:
        return Slot.of(lambda name: getattr(self, name)[index], vars(self))


class SlotValues(dict[str, Any], ABC):
    """The rules of a slot around its sensing decision, as the value of each name.

    A name is worked out from the inputs when it is read, unless it is `known`. Those with an
    underscore are not open to formulas, and their energies are in quanta. `SlotArrays` gives
    numbers, and `SlotSymbols` gives the steps of a program, for the envs and the solver alike.
    """

    def __init__(self, scenario: Scenario, **known: Array | float) -> None:
        super().__init__(known)
        self._scenario = scenario

    @abstractmethod
    def value_of(self, formula: Formula) -> Any: ...

    @abstractmethod
    def input(self, name: str) -> Array | Symbol: ...

    @abstractmethod
    def _for_each_user(self, formula: Formula) -> Any:
        """A formula's value, where one value for the slot counts for every user."""

    @abstractmethod
    def _constant(self, values: Sequence[float], shared: bool) -> Any:
        """The same in every slot."""

    @abstractmethod
    def _over_users(self, factors: Any) -> Any:
        """The product of each user's factor."""

    def by_events(self: _Values, events: Sequence[Part]) -> Iterator[tuple[_Values, Any]]:
        """Each way that these events can turn out, in C order: the slot then, and its probability.

        It must come before any name that reads the events.
        """
        probabilities = [self[probability_of(event.name)] for event in events]
        for outcome in product(*(product((0.0, 1.0), repeat=event.width) for event in events)):
            slot, weight = copy.copy(self), 1.0
            for event, happened, probability in zip(events, outcome, probabilities, strict=True):
                slot[event.name] = self._constant(happened, event.shared)
                weight = weight * self._over_users(abs(1.0 - slot[event.name] - probability))
            yield slot, weight

    def __missing__(self, name: str) -> Any:
        scenario, quantum_uj = self._scenario, self._scenario.quantum_uj
        match name:
            case "tau":
                value = as_written(self["_time_ms"])
            case "w":
                value = as_written(self["_airtime_ms"] / scenario.slot_ms)
            case "asked_uj":
                asked = self["_sensing"] * at_most(self["_u"], 1) + self["_request"]
                value = as_written(asked * quantum_uj)
            case "_allowed":
                value = self._for_each_user(formula_of(scenario, "allowed_formula"))
            case "_free":
                value = 1.0 - self["busy"]
            case "_spent":
                value = self["_sensing"] * self["a"] + self["_planned"] * self["_free"]
            case "p":
                value = as_written(self["_planned"] * quantum_uj / self["_airtime_ms"])
                value = value * self["_free"]
            case "spent":
                value = as_written(self["_spent"] * quantum_uj)
            case "_battery":
                value = self.input("b")
            case "b":
                value = as_written(self["_battery"] * quantum_uj)
            case "_collected" | "collected" if scenario.slot_harvest_formula is None:
                value = 0.0 * self["a"]
            case "_collected":
                energy_uj = self._for_each_user(formula_of(scenario, "slot_harvest_formula"))
                value = nearest_quanta(energy_uj, quantum_uj)
            case "collected":
                value = as_written(self["_collected"] * quantum_uj)
            case "_unclipped":
                value = self["_battery"] - self["_spent"] + self["_collected"]
            case "_left":
                value = at_most(at_least(self["_unclipped"], 0), scenario.capacity)
            case "overflow":
                cut_off = at_least(self["_unclipped"] - scenario.capacity, 0)
                value = (cut_off + self["_harvest_overflow"]) * quantum_uj
            case "q" | "served" | "dropped" if not scenario.queue_size:
                value = 0.0 * self["a"]
            case "served":
                packets = self._for_each_user(formula_of(scenario, "service_formula"))
                value = np.minimum(whole_packets(packets), self["q"])
            case "_backlog":
                value = self["q"] - self["served"]
            case "dropped":
                value = dropped(scenario.queue_size, self["_backlog"], self["_arrivals"])
            case "_throughput" | "_cost":
                value = self.value_of(formula_of(scenario, f"{name[1:]}_formula"))
            case _ if name in scenario.events:  # a comparison would have a tolerance
                value = np.ceil(self[probability_of(name)] - self[draw_of(name)]) + 0.0
            case _ if name.startswith("_probability "):
                value = self._declared_formula("events", name.split()[1], "probability")
            case _ if name.startswith("_next "):
                variable = name.split()[1]
                value = self._declared_formula("variables", variable, "next")
                value = nearest_whole(value, scenario.variables[variable].max)
            case _ if name in _NUMBER_FIELDS and name in constants_of(scenario):
                value = constants_of(scenario)[name]
            case _:
                value = self.input(name)
        return self.setdefault(name, value)

    def _declared_formula(self, field: str, name: str, key: str) -> Any:
        formula = formula_of(self._scenario, f"{field}.{name}.{key}")
        shared = getattr(self._scenario, field)[name].shared
        return self.value_of(formula) if shared else self._for_each_user(formula)


class SlotArrays(SlotValues):
    """For some slots' `inputs`. A formula without a value raises in those that are `possible`."""

    def __init__(
        self, scenario: Scenario, inputs: SlotInputs, possible: Bools | bool, **known: Array | float
    ) -> None:
        super().__init__(scenario, **known)
        self._inputs, self.possible = inputs, possible

    def value_of(self, formula: Formula) -> Floats:
        return formula(self, self._inputs.count, self.possible, as_in_envs=True)

    def input(self, name: str) -> Array:
        return self._inputs(name)

    def _for_each_user(self, formula: Formula) -> Floats:
        shape = self._scenario.n_users, self._inputs.count
        return np.broadcast_to(self.value_of(formula), shape)

    def _constant(self, values: Sequence[float], shared: bool) -> Floats:
        by_entry = np.repeat(np.c_[list(values)], self._inputs.count, axis=1)
        return by_entry[0] if shared else by_entry

    def _over_users(self, factors: Floats) -> Floats:
        return np.asarray(np.atleast_2d(factors).prod(axis=0))

    def by_events(self, events: Sequence[Part]) -> Iterator[tuple[SlotArrays, Any]]:
        for slot, weight in super().by_events(events):
            slot.possible = self.possible & (weight > 0)
            yield slot, weight


class SlotSymbols(SlotValues):
    """For a program that is being built. A formula without a value gives NaN when it runs."""

    def __init__(self, scenario: Scenario, builder: ProgramBuilder, **known: float) -> None:
        super().__init__(scenario, **known)
        self.builder = builder

    def value_of(self, formula: Formula) -> Symbol:
        return formula.on_symbols(self.builder, self)

    def input(self, name: str) -> Symbol:
        per_user = name in per_user_inputs(self._scenario)
        return Symbol(self.builder, self.builder.name(name, per_user))

    def _for_each_user(self, formula: Formula) -> Symbol:
        value = self.value_of(formula)
        return value if formula.per_user else apply(self.builder, "list", *[value] * formula.users)

    def _constant(self, values: Sequence[float], shared: bool) -> Symbol:
        if shared:
            return Symbol(self.builder, self.builder.number(values[0]))
        return apply(self.builder, "list", *values)

    def _over_users(self, factors: Symbol) -> Symbol:
        return apply(self.builder, "prod", factors)


def probability_of(event: str) -> str:
    """The name in `SlotValues` of an event's probability."""
    return f"_probability {event}"


@lru_cache(maxsize=256)
def inputs_behind(scenario: Scenario, *names: str) -> frozenset[str]:
    """The inputs that these names of `SlotValues` follow from, found by tracing their rules."""
    slot = SlotSymbols(scenario, ProgramBuilder())
    for name in names:
        slot[name]
    return frozenset(step.name for step in slot.builder.steps if step.operation == "name")


def events_behind(scenario: Scenario, *names: str) -> tuple[Part, ...]:
    """The events that these names of `SlotValues` follow from."""
    inputs = inputs_behind(scenario, *names) if scenario.events else ()
    return tuple(event for event in event_parts(scenario) if draw_of(event.name) in inputs)
