"""Applies a scenario's `allowed_formula` to actions in given states, away from any env."""

import numpy as np

from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import action_parts, indices_of, owners_of, state_parts
from crmac_gym.model.slot import SlotArrays
from crmac_gym.model.slot_inputs import ActionReader, SlotInputs
from crmac_gym.support.arrays import Array, Floats, Ints


def state_inputs(scenario: Scenario, rows: Floats) -> dict[str, Array]:
    """The rows of `States`, as `SlotInputs` takes them."""
    return {name: rows.T[at] for name, at in indices_of(state_parts(scenario)).items()}


def as_allowed(scenario: Scenario, action_table: ActionTable, rows: Floats, actions: Ints) -> Ints:
    """The actions, by [state, entry], with 0 in each entry of a user that is barred."""
    if scenario.allowed_formula is None:
        return actions
    given = state_inputs(scenario, rows)
    inputs = SlotInputs(ActionReader(scenario), action_table, actions.T, given)
    allowed, kept = SlotArrays(scenario, inputs, True)["_allowed"], actions.copy()
    for entry, user in enumerate(owners_of(action_parts(scenario))):
        if user is not None:
            kept[:, entry] *= np.not_equal(allowed[user], 0)
    return kept
