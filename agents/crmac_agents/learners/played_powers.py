"""Finds the powers that actions come to, once a scenario's `allowed_formula` has had its say."""

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import action_parts, indices_of, slices_of
from crmac_gym.model.slot import SlotArrays
from crmac_gym.model.slot_inputs import ActionReader, SlotInputs
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Ints


def played_powers(problem: Problem, states: States, actions: Ints) -> Ints:
    """By [state, user]: each u of some `"multidiscrete"` actions, or 0 where it is not allowed."""
    scenario, codec = problem.scenario, problem.observation_codec
    asked = actions[:, slices_of(action_parts(scenario))["asked_mw"]]
    if scenario.allowed_formula is None:
        return asked
    rows = codec.states_at(codec.grid_points(states.rows)).rows.T  # free of float32's rounding
    given = {name: rows[at] for name, at in indices_of(codec.layout.parts).items()}
    inputs = SlotInputs(ActionReader(scenario), problem.action_table, actions.T, given)
    return np.where(SlotArrays(scenario, inputs, True)["_allowed"].T != 0, asked, 0)
