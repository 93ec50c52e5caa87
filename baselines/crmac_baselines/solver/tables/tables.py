"""A scenario's slot, tabulated from the env's own rules for the exact methods.

A state is a *core* and the gains. Cores are numbered in C order over [PU state, last harvests,
queues, batteries], which is not the order of an observation: `Tables.numbering` translates. Actions
and each of the g and h vectors are numbered in C order too.
 The *context* is the levels of the gains
that have memory: all that the next slot needs to know of them. A *cell* is a core and a context.

A *move* is what an action comes to once the batteries have clipped it: a sensing time, who is
active, and the energy that each would send. Each PU state has its own copy of the moves. Nothing
here depends on the price. Kernels read the tables through `table_access`.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.solver.tables.distinct_actions import Pairs, enumerate_moves
from crmac_baselines.solver.tables.formula_tables import Columns, FormulaTabulator, Rows
from crmac_baselines.solver.tables.general_tables import GeneralTables, general_tables
from crmac_baselines.solver.tables.pu_states import PuStates, observed_pu
from crmac_baselines.solver.tables.separability import general_fields
from crmac_baselines.solver.tables.symmetry import interchangeable_users
from crmac_baselines.solver.tables.transitions import (
    Gains,
    Transitions,
    all_points,
    memory_axes,
    strides_of,
)
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.payoff import OUTCOMES
from crmac_gym.model.rules import Rules, cost, free_probabilities, throughput
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array, Bools, Floats, Ints


class Moves(NamedTuple):
    """In the general case only `probability` is filled in, and `GeneralTables` holds the rest."""

    probability: Floats  # [move, outcome], of which there are two or four
    shift: Ints  # [move, outcome]: what it adds to the core's number
    throughput: Floats  # [h, move], expected
    cost: Floats  # [g, move], expected


class Options(NamedTuple):
    """The distinct moves of each core, in `starts[core]:starts[core + 1]`, least energy first."""

    starts: Ints
    move: Array
    action: Array  # the first action that makes the move


class Numbering(NamedTuple):
    """`strides @ point` is the [g, h, core, context] of a `"multidiscrete"` observation."""

    strides: Ints
    own: Ints  # [user, k]: the entries that go with a user when users trade places
    common: Ints  # the other entries of the core


class Tables:
    """Action a makes the move `move_of[batteries, a] + first_move[core]`.

    With `all_sense`, `options` leaves out the actions in which a user chooses to sit out.
    """

    general: GeneralTables | None = None  # None in the separable case

    def __init__(
        self, scenario: Scenario, all_sense: bool = False, pu: PuStates | None = None
    ) -> None:
        users, levels = scenario.n_users, scenario.capacity + 1
        self.pu = observed_pu(scenario) if pu is None else pu
        self.scenario, self.rules, action_table = scenario, Rules.of(scenario), self.pu.action_table
        self.symmetric = interchangeable_users(scenario)
        self.g, self.h = Gains.of(scenario.per_user("g")), Gains.of(scenario.per_user("h"))
        self.batteries = all_points((levels,) * users)
        harvests = map(len, scenario.shown_harvests)
        queues = (scenario.queue_size + 1,) * len(scenario.initial_queues)
        self.core_axes = (len(self.pu), *harvests, *queues, *(levels,) * users)
        self.actions = all_points(
            (len(action_table.sensing), *[action_table.request.shape[1]] * users)
        )

        self.tau, energy, self.move_of, self._listed = enumerate_moves(
            action_table, users, levels, all_sense
        )
        self.active = energy >= 0  # [move, user], for one PU state's moves, as is `tau`
        self.first_move = (len(self.tau) * np.arange(len(self.pu))).repeat(
            len(self.transitions.start)
        )
        self.energy = np.maximum(energy, 0)
        if general_fields(scenario):
            self.moves, self.general = self._tabulate_general()
        else:
            self.moves = self._tabulate_separable()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "part" in state:  # its name in an older pickle
            state["active"] = state.pop("part")
        if "_new" in state:  # an older pickle's tables are laid out in the order of the actions
            state["_listed"] = np.flatnonzero(state.pop("_new"))
        vars(self).update(state)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.scenario)

    @property
    def cells(self) -> tuple[int, int]:
        """The numbers of cores and of contexts."""
        return len(self.first_move), self.transitions.contexts

    @property
    def axes_of(self) -> dict[str, slice]:
        """Where the parts of `Layout` that follow the PU state lie among `core_axes`."""
        layout, parts, start = Layout.of(self.scenario), {}, 1
        for name in ("harvest", "queue", "battery"):
            parts[name] = slice(start, start + len(layout.entries[getattr(layout, name)]))
            start = parts[name].stop
        return parts

    @property
    def start(self) -> Floats:
        """The probability of each cell in the first slot."""
        return np.multiply.outer(self.pu.start, self.transitions.start).reshape(self.cells)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs.of(self.move_of, self._listed)

    @cached_property
    def options(self) -> Options:
        listed, copies = self._listed, self.cells[0] // len(self.batteries)
        counts = np.tile(np.bincount(listed // len(self.actions)), copies)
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
        for name, own in self.axes_of.items():
            points[:, getattr(layout, name)] = axes[:, own]
        return points

    def numbering(self, shown: Scenario) -> Numbering:
        """For the observations of `shown`, which may have memory that these tables lack."""
        layout, core = Layout.of(shown), strides_of(self.core_axes)
        g, h = self.scenario.per_user("g"), self.scenario.per_user("h")
        strides = np.zeros((4, layout.width), dtype=np.int64)
        to_g, to_h, to_core, to_context = strides
        to_g[layout.g], to_h[layout.h] = strides_of([*map(len, g)]), strides_of([*map(len, h)])
        to_core[layout.pu] = core[0]
        for name, axes in self.axes_of.items():
            if len(core[axes]):
                to_core[getattr(layout, name)] = core[axes]
        to_context[layout.gains] = strides_of(memory_axes(g + h))
        own = np.array([layout.owned_by(user) for user in range(layout.users)])
        return Numbering(strides, own, np.setdiff1d(range(layout.width)[layout.core], own))

    def precedence(self, shown: Scenario) -> Ints:
        """Weights on a user's `Numbering.own` entries, whose sums put like users in order.

        The charge counts most, then the rest of the core, and then the context. Two users have the
        same sum only if trading their places leaves the cell as it is.
        """
        (cores, contexts), (strides, own, _) = self.cells, self.numbering(shown)
        is_charge = own[0] == Layout.of(shown).starts.battery
        return np.asarray((cores * is_charge + strides[2, own[0]]) * contexts + strides[3, own[0]])

    def channel_averaged(self) -> Tables:
        """With the gains averaged out, which is all that a policy that ignores them needs."""
        assert self.general is None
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

    def costs_only(self) -> Tables:
        """With a throughput of 0 everywhere."""
        changed = copy.copy(self)
        changed.moves = self.moves._replace(throughput=np.zeros_like(self.moves.throughput))
        if self.general is not None:
            lookup = self.general.throughput
            nothing = lookup._replace(table=np.zeros_like(lookup.table))
            changed.general = self.general._replace(throughput=nothing)
        return changed

    @property
    def largest_throughput(self) -> float:
        gained = self.moves.throughput if self.general is None else self.general.throughput.table
        return float(gained.max())

    @property
    def largest_cost(self) -> float:
        costs = self.moves.cost if self.general is None else self.general.cost.table
        return float(np.abs(costs).max())

    def _tabulate_separable(self) -> Moves:
        tau, active, energy, action_table = self.tau, self.active, self.energy, self.pu.action_table
        count, strides = (
            len(self.pu) * len(tau),
            strides_of(self.core_axes)[self.axes_of["battery"]],
        )
        sensed = (active * action_table.sensing[tau, None]).astype(np.int64) @ strides
        probability, following = self.pu.outcomes(tau, active)
        spent = np.column_stack([sensed + energy @ strides, sensed])
        shift = self._pu_shift(following) - spent.repeat(probability.shape[-1] // 2, axis=1)
        moves = Moves(
            probability=np.ascontiguousarray(probability).reshape(count, -1),
            shift=shift.reshape(count, -1),
            throughput=np.empty((len(self.h.values), count)),
            cost=np.empty((len(self.g.values), count)),
        )
        if not self.scenario.own_rules(PAYOFF_FIELDS):
            model = self.rules, action_table, self.pu.activity, self.g.values, self.h.values
            _fill_moves(*model, tau, active, energy, moves, np.empty(active.shape[1]))
            return moves
        tabulator, rows = FormulaTabulator(self.pu, tau, active, energy), Rows(np.arange(len(tau)))
        for field, gains, table in (
            ("throughput_formula", self.h.values, moves.throughput),
            ("cost_formula", self.g.values, moves.cost),
        ):
            # A figure reads only its own gains, so they stand for both g and h.
            table[:] = tabulator.means(field, rows, Columns(gains, gains)).reshape(count, -1).T
        return moves

    def _tabulate_general(self) -> tuple[Moves, GeneralTables]:
        tau, active = self.tau, self.active
        probability = self.pu.of_four_outcomes(tau, active)
        pu_shift = np.broadcast_to(
            self._pu_shift(self.pu.outcomes(tau, active)[1]), probability.shape
        )
        tabulator = FormulaTabulator(self.pu, tau, active, self.energy)
        empty = np.empty((0, 0))
        moves = Moves(probability.reshape(-1, len(OUTCOMES)), empty.astype(np.int64), empty, empty)
        return moves, general_tables(self.scenario, tabulator, self.pairs, pu_shift)

    def _pu_shift(self, following: Ints) -> Ints:
        """What the next PU state adds to the core's number, by [PU state, move, outcome]."""
        return (following - np.arange(len(self.pu))[:, None, None]) * math.prod(self.core_axes[1:])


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
