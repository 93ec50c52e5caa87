"""What the decide stage leaves of a slot in each of many envs."""

from typing import NamedTuple

import numpy as np

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawLayout
from crmac_gym.model.parts import carried_parts, event_parts, further_parts, indices_of
from crmac_gym.model.slot import Slot, SlotArrays
from crmac_gym.model.slot_inputs import ActionReader, SlotInputs
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.support.arrays import Array, Floats


class Decisions(NamedTuple):
    """By [env] or [env, entry]. Energies are in quanta."""

    action_table: ActionTable
    draws: Floats  # the slot's row of each episode
    draws_before: Floats
    choices: Array  # the action, whose first entry is a row of the action table
    battery: Floats  # at the slot's start
    active: Array  # 0 or 1, as is `busy`: a kernel would branch on Booleans
    planned: Floats  # what each user sends if θ = 0
    busy: Array
    carried: Floats  # the entries of `carried_parts` at the slot's start


class DecisionReader:
    """Reads the `Decisions` of one scenario."""

    def __init__(self, scenario: Scenario, quantised: bool = True) -> None:
        self._scenario, self._battery_rule = scenario, BatteryRule(scenario, quantised)
        self._drawn, self._carried = (
            DrawLayout.of(scenario).inputs,
            indices_of(carried_parts(scenario)),
        )
        self._further = [part.name for part in (*further_parts(scenario), *event_parts(scenario))]
        self._actions = ActionReader(scenario)

    def inputs(self, decisions: Decisions) -> SlotInputs:
        draws, carried = decisions.draws.T, decisions.carried.T
        given = {name: draws[columns] for name, columns in self._drawn.items()}
        given |= {name: carried[entries] for name, entries in self._carried.items()}
        given |= {"a": decisions.active.T, "_planned": decisions.planned.T}
        given |= {"b": decisions.battery.T, "busy": decisions.busy}
        actions = decisions.choices.view(np.int64).T
        return SlotInputs(self._actions, decisions.action_table, actions, given)

    def slots(self, decisions: Decisions) -> Slot:
        """All that happened in each env's slot."""
        values = SlotArrays(self._scenario, self.inputs(decisions), True)
        overflow = self._battery_rule.overflow(values["_left"], values["_harvest_uj"])
        values["_harvest_overflow"] = overflow
        return Slot.of(lambda name: np.array(values[name].T, dtype=np.float64), self._further)
