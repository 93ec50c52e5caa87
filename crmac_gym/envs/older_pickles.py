"""Brings envs that an earlier release pickled in mid-episode up to today's attributes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.decisions import Decisions
from crmac_gym.model.stages import Decision
from crmac_gym.support.arrays import Array, Floats


class Played(NamedTuple):
    """What a batch used to keep of its last slot."""

    action_table: ActionTable
    kept: Array  # by env, the choices and then the batteries at the slot's start
    draws: Floats  # [env, row, column]
    row: int
    blank: bool = False  # a step has since passed in which no slot was played


def pop_older_decision(state: dict[str, Any]) -> Decision:
    """A single env's last decision, out of the separate attributes that used to hold it."""
    problem: Problem = state["problem"]
    decision = Decision(problem.action_table.as_lists(), problem.scenario.n_users)
    if "_last_action" in state:
        decision.action_table, decision.choices = state.pop("_last_action")
        decision.draws = state["_rows"][state["_slot"] - 1]
        decision.battery = list(state.pop("_battery_before", ()))
        decision.active, decision.planned = state.pop("_part"), state.pop("_sent")
        decision.busy = state.pop("_busy")
    return decision


def with_choices(decisions: Decisions, problem: Problem) -> Decisions:
    """A batch used to keep only the sensing times. Each u is the least that sends as much."""
    if decisions.choices.ndim == 2:
        return decisions
    requests = decisions.action_table.request[decisions.choices, None, 1:]
    least = 1 + (requests >= decisions.planned[..., None]).argmax(axis=-1)
    choices = np.column_stack([decisions.choices, least * decisions.active])
    return decisions._replace(
        action_table=with_newer_columns(decisions.action_table, problem), choices=choices
    )


def with_newer_columns(action_table: ActionTable, problem: Problem) -> ActionTable:
    """An action table used to hold neither the sensing times nor the powers."""
    if len(getattr(action_table, "power_mw", ())):
        return action_table
    if problem.quantised or not isinstance(action_table, ActionTable):
        return problem.action_table
    table, scenario = ActionTable(*map(np.asarray, action_table)), problem.scenario
    power_mw = table.request * scenario.quantum_uj / table.airtime_ms[:, None]
    return table._replace(time_ms=scenario.slot_ms - table.airtime_ms, power_mw=power_mw)
