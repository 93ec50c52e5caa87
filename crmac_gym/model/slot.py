"""What happened in a slot, in the names and units that formulas and `last_slot` use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from crmac_gym.formulas import Formula
from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Symbol, apply, as_written, at_least, at_most
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawColumns
from crmac_gym.model.rules import dropped
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import nearest_quanta, whole_packets
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

PER_USER_INPUTS = ("a", "planned", "battery", "g", "h", "q")
PER_SLOT_INPUTS = ("time_ms", "airtime_ms", "sensing", "pu", "busy")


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

    It unpacks as a tuple of the first eleven names. The last four are attributes only, and each is
    0 in a scenario that lacks its feature.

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
    """

    collected: Floats
    q: Floats
    served: Floats
    dropped: Floats

    @classmethod
    def of(cls, value_of: Callable[[str], Floats]) -> Slot:
        slot = cls(*map(value_of, cls._fields))
        vars(slot).update({name: value_of(name) for name in cls.__annotations__})
        return slot

    def by_name(self) -> dict[str, Floats]:
        return self._asdict() | vars(self)

    def row(self, index: int) -> Slot:
        return Slot.of(lambda name: getattr(self, name)[index])


class PlannedSlots(NamedTuple):
    """Slots before their sensing decisions, by [slot] or [user, slot]. Energies are in quanta."""

    action_table: ActionTable
    tau: Ints  # a row of the action table
    a: Array  # whether the user is active
    planned: Array  # what it sends if the channel is found free
    g: Floats
    h: Floats
    battery: Array | None = None  # at the slot's start; only what reads `b` needs it
    q: Array | None = None  # likewise

    def input(self, name: str) -> Array:
        """The values of one of the inputs, other than `pu` and `busy`."""
        if name in PER_USER_INPUTS:
            return np.asarray(getattr(self, name))
        return np.asarray(getattr(self.action_table, name)).take(self.tau)

    def inputs_with(self, further: Mapping[str, Array]) -> Callable[[str], Array]:
        """`input`, for these `further` names too."""
        return lambda name: further[name] if name in further else self.input(name)


class SlotValues(dict[str, Any], ABC):
    """The value of each name that a formula may use, worked out from the inputs when it is read.

    The inputs are the names in `PER_USER_INPUTS` and `PER_SLOT_INPUTS`, but for those that are
    `known`. `SlotArrays` gives numbers, and `SlotSymbols` gives the steps of a program.
    """

    def __init__(self, scenario: ScenarioFields, **known: Array | float) -> None:
        super().__init__(known)
        self._scenario = scenario

    @abstractmethod
    def _input(self, name: str) -> Array | Symbol: ...

    @abstractmethod
    def _for_each_user(self, formula: Formula) -> Any:
        """A formula's value, where one value for the slot counts for every user."""

    def __missing__(self, name: str) -> Any:
        scenario, quantum_uj = self._scenario, self._scenario.quantum_uj
        match name:
            case "tau":
                value = as_written(self["time_ms"])
            case "w":
                value = as_written(self["airtime_ms"] / self._scenario.slot_ms)
            case "free":
                value = 1.0 - self["busy"]
            case "spent_quanta":
                value = self["sensing"] * self["a"] + self["planned"] * self["free"]
            case "p":
                value = as_written(self["planned"] * quantum_uj / self["airtime_ms"])
                value = value * self["free"]
            case "spent":
                value = as_written(self["spent_quanta"] * quantum_uj)
            case "b":
                value = as_written(self["battery"] * quantum_uj)
            case "collected_quanta" | "collected" if scenario.slot_harvest_formula is None:
                value = 0.0 * self["a"]
            case "collected_quanta":
                energy_uj = self._for_each_user(formula_of(scenario, "slot_harvest_formula"))
                value = nearest_quanta(energy_uj, quantum_uj)
            case "collected":
                value = as_written(self["collected_quanta"] * quantum_uj)
            case "unclipped_quanta":
                value = self["battery"] - self["spent_quanta"] + self["collected_quanta"]
            case "left_quanta":
                value = at_most(at_least(self["unclipped_quanta"], 0), scenario.capacity)
            case "q" | "served" | "backlog" if not scenario.queue_size:
                value = 0.0 * self["a"]
            case "served":
                packets = self._for_each_user(formula_of(scenario, "service_formula"))
                value = np.minimum(whole_packets(packets), self["q"])
            case "backlog":
                value = self["q"] - self["served"]
            case _ if name in type(scenario).model_fields and name not in PER_USER_INPUTS:
                value = constants_of(scenario)[name]
            case _:
                value = self._input(name)
        return self.setdefault(name, value)


class SlotArrays(SlotValues):
    """For `count` slots. A formula without a value raises in those that are `possible`."""

    def __init__(
        self,
        scenario: ScenarioFields,
        input_of: Callable[[str], Array],
        count: int,
        possible: Bools | bool,
        **known: Array | float,
    ) -> None:
        super().__init__(scenario, **known)
        self._input_of, self._count, self._possible = input_of, count, possible

    def value_of(self, formula: Formula) -> Floats:
        return formula(self, self._count, self._possible, as_in_envs=True)

    def as_slot(self, harvest_overflow: Floats, dropped: Floats) -> Slot:
        """Given what the recharge stage loses: the quanta of each battery, and the packets."""
        cut_off = at_least(self["unclipped_quanta"] - self._scenario.capacity, 0)
        self["overflow"] = (cut_off + harvest_overflow) * self._scenario.quantum_uj
        self["dropped"] = dropped
        return Slot.of(lambda name: np.array(self[name].T, dtype=np.float64))

    def _input(self, name: str) -> Array:
        return self._input_of(name)

    def _for_each_user(self, formula: Formula) -> Floats:
        return np.broadcast_to(self.value_of(formula), (self._scenario.n_users, self._count))


class SlotSymbols(SlotValues):
    """For a program that is being built. A formula without a value gives NaN when it runs."""

    def __init__(self, scenario: ScenarioFields, builder: ProgramBuilder, **known: float) -> None:
        super().__init__(scenario, **known)
        self.builder = builder

    def value_of(self, formula: Formula) -> Symbol:
        return formula.on_symbols(self.builder, self)

    def _input(self, name: str) -> Symbol:
        return Symbol(self.builder, self.builder.name(name, per_user=name in PER_USER_INPUTS))

    def _for_each_user(self, formula: Formula) -> Symbol:
        value = self.value_of(formula)
        return value if formula.per_user else apply(self.builder, "list", *[value] * formula.users)


def played_slots(
    slots: PlannedSlots, drawn: DrawColumns, busy: Array, battery_rule: BatteryRule
) -> Slot:
    """All that happened in some slots, given their draws and their sensing decisions."""
    scenario = battery_rule.scenario
    values = SlotArrays(scenario, slots.input, len(busy), True, pu=drawn.pu_active, busy=busy)
    overflow = battery_rule.overflow(values["left_quanta"], drawn.harvest_uj.T)
    arrivals = drawn.arrivals.T if scenario.queue_size else 0.0
    return values.as_slot(overflow, dropped(scenario.queue_size, values["backlog"], arrivals))
