"""A scenario's slot, tabulated from the env's own rules for the exact methods.

`axes` numbers the states: each is a *core* and a *channel*, and the *context* is the part of the
channel that has memory. A *cell* is a core and a context, which is all that bears on later slots.
That is not the order of an observation, so `Tables.numbering` translates.

A *move* is what an action comes to once the batteries have clipped it: a sensing time, who is
active, the energy that each would send, and any declared choices. In the separable case each PU
state has its own copy of the moves, and in the general case each vector of batteries has. Nothing
here depends on the price. Kernels read the tables through `table_access`.
"""

from __future__ import annotations

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.solver.tables.allowed import NOT_OFFERED
from crmac_baselines.solver.tables.axes import StateAxes, all_points, strides_of
from crmac_baselines.solver.tables.cases import CaseReader, Cases
from crmac_baselines.solver.tables.distinct_actions import Pairs, enumerate_moves
from crmac_baselines.solver.tables.formula_tables import FormulaTabulator
from crmac_baselines.solver.tables.general_tables import GeneralTables, general_tables
from crmac_baselines.solver.tables.pu_states import PuStates, observed_pu
from crmac_baselines.solver.tables.separability import general_fields, reads_asked
from crmac_baselines.solver.tables.symmetry import interchangeable_users
from crmac_baselines.solver.tables.transitions import Gains, Transitions
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.parts import LAST_PU, action_parts, sizes_of
from crmac_gym.model.payoff import has_formulas
from crmac_gym.model.rules import Rules, cost, free_probabilities, throughput
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

_LAYOUT_VERSION = 1  # raise it when the attributes of `Tables` change


class Moves(NamedTuple):
    """The tables of the separable case. In the general case they are empty."""

    probability: Floats  # [move, outcome], of which there are two or four
    shift: Ints  # [move, outcome]: what it adds to the core's number
    throughput: Floats  # [h, move], expected
    cost: Floats  # [g, move], expected


class MoveIndex(NamedTuple):
    """Action a makes the move `move_of[battery_of[core], a] + first_move[core]`."""

    move_of: Array
    battery_of: Ints
    first_move: Ints


class Options(NamedTuple):
    """The moves that each core offers, in `starts[core]:starts[core + 1]`, least energy first."""

    starts: Ints
    move: Array
    action: Array  # the first action that makes the move


class Numbering(NamedTuple):
    """`strides @ point` is the [g, h, core, context] of a `"multidiscrete"` observation."""

    strides: Ints
    own: Ints  # [user, k]: the entries that go with a user when users trade places
    common: Ints  # the other entries


class Tables:
    """With `all_sense`, `options` leaves out the actions in which a user chooses to sit out.

    `measured` are the names that metrics will read, which the moves must not lose.
    """

    general: GeneralTables | None = None  # None in the separable case

    def __init__(
        self,
        scenario: Scenario,
        all_sense: bool = False,
        pu: PuStates | None = None,
        measured: Collection[str] = (),
    ) -> None:
        self.scenario, self.pu = scenario, observed_pu(scenario) if pu is None else pu
        self.axes = axes = StateAxes.of(scenario, len(self.pu))
        self._version, self.symmetric = _LAYOUT_VERSION, interchangeable_users(scenario)
        self.g, self.h = Gains.of(axes.g.distributions), Gains.of(axes.h.distributions)
        self.batteries = axes.batteries.points()
        self.actions = all_points(sizes_of(action_parts(scenario)))
        keeps_asked = reads_asked(scenario, *measured)
        self.move_list = enumerate_moves(scenario, self.pu.action_table, all_sense, keeps_asked)
        battery_of = axes.core.numbers_in(axes.batteries)
        if general_fields(scenario):
            self.moves, self.general = self._tabulate_general()
            self.index = MoveIndex(self.pairs.pair_of, battery_of, np.zeros_like(battery_of))
        else:
            self.moves = self._tabulate_separable()
            first_move = len(self.move_list.tau) * axes.core.numbers_in(axes.core.only([LAST_PU]))
            self.index = MoveIndex(self.move_list.move_of, battery_of, first_move)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle's tables are of another design, so they are built anew."""
        if state.get("_version") != _LAYOUT_VERSION:
            listed = state["_listed"] if "_listed" in state else np.flatnonzero(state["_new"])
            tables = Tables(state["scenario"], all_sense=0 not in listed, pu=state.get("pu"))
            general = state.get("general")
            throughput = state["moves"].throughput if general is None else general[0][-1]
            state = vars(tables if throughput.any() else tables.costs_only())
        vars(self).update(state)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.scenario)

    @property
    def cells(self) -> tuple[int, int]:
        """The numbers of cores and of contexts."""
        return self.axes.core.count, self.transitions.contexts

    @property
    def start(self) -> Floats:
        """The probability of each cell in the first slot."""
        return np.multiply.outer(self.pu.start, self.transitions.start).reshape(self.cells)

    @property
    def for_kernels(self) -> tuple[Moves, GeneralTables | None, MoveIndex]:
        """What `table_access` takes. Numba drops a branch only for an argument that is None."""
        return self.moves, self.general, self.index

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs.of(self.move_list.move_of, self.move_list.listed)

    @property
    def listed_move(self) -> Ints:
        """For each move of `index`, the one in `move_list` that it is a copy of."""
        if self.general is not None:
            return self.pairs.move
        return np.tile(np.arange(len(self.move_list.tau)), len(self.pu))

    @cached_property
    def options(self) -> Options:
        listed, copies = self.move_list.listed, self.axes.core.without("b").count
        counts = np.bincount(listed // len(self.actions))[self.index.battery_of]
        moves = np.tile(self.index.move_of.take(listed), copies)
        moves = moves + self.index.first_move.repeat(counts)
        options = Options(
            np.append(0, counts.cumsum()), moves, np.tile(listed % len(self.actions), copies)
        )
        if self.general is None or not len((first := self.general.first_action).table):
            return options
        kept = (first.table != NOT_OFFERED).any(axis=1)[first.by_core.repeat(counts) + moves]
        starts = np.append(0, kept.cumsum())[options.starts]
        return Options(starts, options.move[kept], options.action[kept])

    def points_of_cores(self) -> Ints:
        """Each core as a `"multidiscrete"` observation, with 0 for the slot and the channel."""
        layout, core = Layout.of(self.scenario), self.axes.core
        points, found = core.points(), np.zeros((core.count, layout.width), dtype=np.int64)
        points[:, core.where[LAST_PU]] = self.pu.shown[points[:, core.where[LAST_PU]]]
        for name in core.where.keys() & layout.where.keys():
            found[:, layout.where[name]] = points[:, core.where[name]]
        return found

    def numbering(self, shown: Scenario) -> Numbering:
        """For the observations of `shown`, which may have memory that these tables lack."""
        layout, axes = Layout.of(shown), self.axes
        strides = np.zeros((4, layout.width), dtype=np.int64)
        numbered = [(x, x.strides) for x in (axes.g, axes.h, axes.core)]
        numbered.append((axes.channel, strides_of(axes.context_sizes)))
        for row, (own, weights) in zip(strides, numbered, strict=True):
            for name in own.where.keys() & layout.where.keys():
                row[layout.where[name]] = weights[own.where[name]]
        owned = np.array([layout.owned_by(user) for user in range(layout.users)])
        return Numbering(strides, owned, np.setdiff1d(np.flatnonzero(strides.any(axis=0)), owned))

    def precedence(self, shown: Scenario) -> Ints:
        """Weights on a user's `Numbering.own` entries, whose sums put like users in order.

        The charge counts most, then the rest of the core, and then the context. Two users have the
        same sum only if trading their places leaves the cell as it is.
        """
        (cores, contexts), (strides, own, _) = self.cells, self.numbering(shown)
        is_charge = own[0] == Layout.of(shown).battery.start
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
        tau, active, energy = self.move_list.tau, self.move_list.active, self.move_list.energy
        action_table = self.pu.action_table
        count, strides = len(self.pu) * len(tau), self.axes.batteries.strides
        sensed = (active * action_table.sensing[tau, None]).astype(np.int64) @ strides
        probability, following = self.pu.outcomes(tau, active)
        spent = np.column_stack([sensed + energy @ strides, sensed])
        shift = self._pu_shift(following) - spent.repeat(probability.shape[-1] // 2, axis=1)
        moves = Moves(
            probability=np.ascontiguousarray(probability).reshape(count, -1),
            shift=shift.reshape(count, -1),
            throughput=np.empty((self.axes.h.count, count)),
            cost=np.empty((self.axes.g.count, count)),
        )
        if not has_formulas(self.scenario):
            model = Rules.of(self.scenario), action_table, self.pu.activity
            gains, tally = (self.g.values, self.h.values), np.empty(active.shape[1])
            _fill_moves(*model, *gains, tau, active, energy, moves, tally)
            return moves
        reader = CaseReader(self.pu, self.axes, self.move_list, pairs=None)
        tabulator = FormulaTabulator(self.pu, self.move_list, reader)
        for name, gain, table in (
            ("_throughput", "h", moves.throughput),
            ("_cost", "g", moves.cost),
        ):
            cases = Cases(self.axes, [gain], len(tau), pairs=0)
            table[:] = tabulator.means(name, cases).reshape(count, -1).T
        return moves

    def _tabulate_general(self) -> tuple[Moves, GeneralTables]:
        pu_shift = self._pu_shift(self.pu.outcomes(self.move_list.tau, self.move_list.active)[1])
        general = general_tables(self.pu, self.axes, self.move_list, self.pairs, pu_shift)
        empty = np.empty((0, 0))
        return Moves(empty, empty.astype(np.int64), empty, empty), general

    def _pu_shift(self, following: Ints) -> Ints:
        """What the next PU state adds to the core's number, by [PU state, move, outcome]."""
        stride = self.axes.core.without(LAST_PU).count
        return (following - np.arange(len(self.pu))[:, None, None]) * stride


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
