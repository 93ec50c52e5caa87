"""A scenario's slot, tabulated from the env's own rules for the exact methods.

A state is a *core* and the gains. Cores are numbered in C order over [PU state, last harvests,
batteries], which is not the order of an observation: `Tables.numbering` translates. Actions and
each of the g and h vectors are numbered in C order too. The *context* is the levels of the gains
that have memory: all that the next slot needs to know of them. A *cell* is a core and a context.

A *move* is what an action comes to once the batteries have clipped it: a sensing time, who is
active, and the energy that each would send. Each PU state has its own copy of the moves. Nothing
here depends on the price.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.solver.limits import interchangeable_users
from crmac_baselines.solver.moves import enumerate_moves
from crmac_baselines.solver.pu_states import PuStates, observed_pu
from crmac_baselines.solver.transitions import (
    Gains,
    Transitions,
    all_points,
    memory_axes,
    strides_of,
)
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.kernels import helper, kernel
from crmac_gym.model.payoff import COST, OUTCOMES, POSSIBLE_INPUTS, THROUGHPUT, Payoff
from crmac_gym.model.rules import Rules, cost, free_probabilities, throughput
from crmac_gym.model.slot import PlannedSlots
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

_CASES_AT_A_TIME = 1 << 13  # which keeps a formula's arrays in the cache


class Moves(NamedTuple):
    probability: Floats  # [move, outcome], of which there are two or four
    shift: Ints  # [move, outcome]: what it adds to the core's number
    throughput: Floats  # [h, move], expected
    cost: Floats  # [g, move], expected


class Options(NamedTuple):
    """The distinct moves of each core, in `starts[core]:starts[core + 1]`."""

    starts: Ints
    move: Array
    action: Array  # the first action that makes the move


class Numbering(NamedTuple):
    """`strides @ point` is the [g, h, core, context] of a `"multidiscrete"` observation."""

    strides: Ints
    own: Ints  # [user, k]: the entries that go with a user when users trade places
    common: Ints  # the other entries of the core


@helper
def continuation(moves: Moves, move: int, core: int, values: Floats) -> float:
    """The mean of post-decision `values` over the slot's outcomes."""
    probability, shift = moves.probability[move], moves.shift[move]
    mean: float = (
        probability[0] * values[core + shift[0]] + probability[1] * values[core + shift[1]]
    )
    if len(probability) > 2:
        mean += probability[2] * values[core + shift[2]] + probability[3] * values[core + shift[3]]
    return mean


class Tables:
    """Action a makes the move `move_of[batteries, a] + first_move[core]`.

    With `all_sense`, `options` leaves out the actions in which a user chooses to sit out.
    """

    def __init__(
        self, scenario: Scenario, all_sense: bool = False, pu: PuStates | None = None
    ) -> None:
        users, levels = scenario.n_users, scenario.capacity + 1
        self.pu = observed_pu(scenario) if pu is None else pu
        self.scenario, self.rules, action_table = scenario, Rules.of(scenario), self.pu.action_table
        self.symmetric = interchangeable_users(scenario)
        self.g, self.h = Gains.of(scenario.per_user("g")), Gains.of(scenario.per_user("h"))
        self.batteries = all_points((levels,) * users)
        self.core_axes = (len(self.pu), *map(len, scenario.shown_harvests), *(levels,) * users)
        self.actions = all_points(
            (len(action_table.sensing), *[action_table.request.shape[1]] * users)
        )

        self.tau, energy, self.move_of, self._new = enumerate_moves(
            action_table, users, levels, all_sense
        )
        self.active = energy >= 0  # [move, user], for one PU state's moves, as is `tau`
        self.first_move = (len(self.tau) * np.arange(len(self.pu))).repeat(
            len(self.transitions.start)
        )
        self.energy = np.maximum(energy, 0)
        self.moves = self._tabulate(action_table, self.energy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "part" in state:  # its name in an older pickle
            state["active"] = state.pop("part")
        vars(self).update(state)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.scenario)

    @property
    def cells(self) -> tuple[int, int]:
        """The numbers of cores and of contexts."""
        return len(self.first_move), self.transitions.contexts

    @property
    def start(self) -> Floats:
        """The probability of each cell in the first slot."""
        return np.multiply.outer(self.pu.start, self.transitions.start).reshape(self.cells)

    @cached_property
    def options(self) -> Options:
        listed, copies = np.flatnonzero(self._new), self.cells[0] // len(self.batteries)
        counts = np.tile(self._new.sum(axis=1), copies)
        return Options(
            starts=np.append(0, counts.cumsum()),
            move=np.tile(self.move_of.ravel()[listed], copies) + self.first_move.repeat(counts),
            action=np.tile(listed % len(self.actions), copies),
        )

    def points_of_cores(self) -> Ints:
        """Each core as a `"multidiscrete"` observation, with 0 for the slot and the gains."""
        layout, axes = Layout.of(self.scenario), all_points(self.core_axes)
        points = np.zeros((len(axes), layout.width), dtype=np.int64)
        points[:, layout.pu] = self.pu.shown[axes[:, :1]]
        points[:, layout.harvest] = axes[:, 1 : -layout.users]
        points[:, layout.battery] = axes[:, -layout.users :]
        return points

    def numbering(self, shown: Scenario) -> Numbering:
        """For the observations of `shown`, which may have memory that these tables lack."""
        layout, core = Layout.of(shown), strides_of(self.core_axes)
        g, h = self.scenario.per_user("g"), self.scenario.per_user("h")
        strides = np.zeros((4, layout.width), dtype=np.int64)
        to_g, to_h, to_core, to_context = strides
        to_g[layout.g], to_h[layout.h] = strides_of([*map(len, g)]), strides_of([*map(len, h)])
        to_core[layout.pu], to_core[layout.battery] = core[0], core[-layout.users :]
        if self.scenario.shown_harvests:
            to_core[layout.harvest] = core[1 : -layout.users]
        to_context[layout.gains] = strides_of(memory_axes(g + h))
        own = np.array([layout.owned_by(user) for user in range(layout.users)])
        return Numbering(strides, own, np.setdiff1d(range(layout.width)[layout.core], own))

    def channel_averaged(self) -> Tables:
        """With the gains averaged out, which is all that a policy that ignores them needs."""
        averaged, scenario = copy.copy(self), self.scenario.without_memory("g", "h")
        g, h = (Gains.of(scenario.per_user(gain)) for gain in "gh")
        averaged.transitions = Transitions(scenario)
        averaged.moves = self.moves._replace(
            throughput=h.probabilities[None] @ self.moves.throughput,
            cost=g.probabilities[None] @ self.moves.cost,
        )
        averaged.g, averaged.h = (
            Gains(x.values[:1], np.ones(1), x.context[:1], x.members[:, :1].copy()) for x in (g, h)
        )
        return averaged

    def _tabulate(self, action_table: ActionTable, energy: Ints) -> Moves:
        tau, active, states = self.tau, self.active, len(self.pu)
        strides = strides_of(self.core_axes[-active.shape[1] :])
        sensed = (active * action_table.sensing[tau, None]).astype(np.int64) @ strides
        probability, following = self.pu.outcomes(tau, active)
        spent = np.column_stack([sensed + energy @ strides, sensed])
        shift = (following - np.arange(states)[:, None, None]) * math.prod(self.core_axes[1:])
        shift = shift - spent.repeat(probability.shape[-1] // 2, axis=1)
        moves = Moves(
            probability=np.ascontiguousarray(probability).reshape(states * len(tau), -1),
            shift=shift.reshape(states * len(tau), -1),
            throughput=np.empty((len(self.h.values), states * len(tau))),
            cost=np.empty((len(self.g.values), states * len(tau))),
        )
        if self.scenario.own_rules(PAYOFF_FIELDS):
            self._fill_by_formula(THROUGHPUT, self.h.values, moves.throughput)
            self._fill_by_formula(COST, self.g.values, moves.cost)
        else:
            model = self.rules, action_table, self.pu.activity, self.g.values, self.h.values
            _fill_moves(*model, tau, active, energy, moves, np.empty(active.shape[1]))
        return moves

    def _fill_by_formula(self, figure: int, gains: Floats, table: Floats) -> None:
        """A figure reads only its own `gains`, so they stand for both g and h."""
        payoff, count = Payoff(self.scenario), len(self.tau)
        run = ArrayRunner(payoff.by_outcome(figure))
        # By [PU state, move, outcome].
        joint = self.pu.joint(self.pu.activity[:, None], self.tau, self.active)
        probabilities = joint.reshape(len(self.pu), count, len(OUTCOMES))
        can_happen = probabilities.sum(axis=0).T > 0
        by_state = table.reshape(len(gains), -1, count)
        for first in range(0, count, size := max(1, _CASES_AT_A_TIME // len(gains))):
            own = slice(first, first + size)
            move_columns = self.tau[own], self.active[own].T, self.energy[own].T, can_happen[:, own]
            tau, active, planned, possible = (np.tile(x, len(gains)) for x in move_columns)
            drawn = gains.T.repeat(len(tau) // len(gains), axis=1)
            slots = PlannedSlots(self.pu.action_table, tau, active, planned, drawn, drawn)
            values = np.empty(possible.shape)
            if not run(
                slots.inputs_with(dict(zip(POSSIBLE_INPUTS, possible, strict=True))), values
            ):
                payoff.explain_nan(slots.input, possible, (figure,))
            by_gains = values.reshape(len(OUTCOMES), len(gains), -1)
            by_state[..., own] = np.einsum("kgm,smk->gsm", by_gains, probabilities[:, own])


@helper
def _dot(energy: Ints, gains: Floats) -> float:
    total = 0.0
    for user in range(len(energy)):
        total += energy[user] * gains[user]
    return total


@kernel
def _fill_moves(
    rules: Rules,
    action_table: ActionTable,
    activity: Floats,
    g: Floats,
    h: Floats,
    tau: Ints,
    active: Bools,
    energy: Ints,
    moves: Moves,
    tally: Floats,
) -> None:
    for move in range(len(moves.probability)):
        state, own = divmod(move, len(tau))
        free_silent, free_on_air = free_probabilities(
            activity[state], action_table, tau[own], active[own], tally
        )
        airtime, sent = action_table.airtime_ms[tau[own]], energy[own]
        for row in range(len(h)):
            signal = _dot(sent, h[row])
            moves.throughput[row, move] = throughput(
                rules, airtime, signal, free_silent, free_on_air
            )
        for row in range(len(g)):
            moves.cost[row, move] = cost(rules, _dot(sent, g[row]), free_silent, free_on_air)
