"""The policy that takes the best action by looking one step ahead on post-decision values."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.policy import Policy
from crmac_baselines.solver.tables.allowed import NOT_OFFERED
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import (
    action_for,
    continuation,
    locate,
    move_made,
    move_value,
)
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Numbering, Options, Tables
from crmac_baselines.solver.ties import Margin, beats, margin_at
from crmac_baselines.support.threads import in_threads
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import reward
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Bools, Floats, Ints


class Places(NamedTuple):
    """Where some observations lie in the solver's tables."""

    slot: Ints
    indices: Ints  # [observation, g or h or core or context]
    ended: Bools  # it is the one after an episode's last slot
    leading: tuple[int, ...]  # the axes that the observations came in


class LookaheadPolicy(Policy):
    """Takes the best expected reward plus `values[slot, core after the slot, context]`.

    A state off the grid, as in the unquantised env, is looked up at the nearest grid point. Memory
    that the problem has and the tables lack is passed over.
    """

    def __init__(self, problem: Problem, tables: Tables, price: float, values: Floats) -> None:
        super().__init__(problem)
        self.tables, self.price, self.values = tables, price, values

    @cached_property
    def _numbering(self) -> Numbering:
        return self.tables.numbering(self.problem.scenario)

    @cached_property
    def _precedence(self) -> Ints:
        return self.tables.precedence(self.problem.scenario)

    @cached_property
    def margin(self) -> Margin:
        return margin_at(self.tables.largest_throughput)

    def act(self, states: States) -> Ints:
        points = self._points(states)
        return self.best_choices(self._slots(points), points, self.tables.symmetric)

    def action_values(self, observations: ArrayLike, trusted: bool = False) -> Floats:
        """What it takes each flat action to be worth, for observations with any leading axes.

        After the last slot it is 0.
        """
        places, tables = self.places_of(observations, trusted), self.tables
        totals = np.empty((len(places.slot), len(tables.actions)))
        valuation = float(self.price), self.values
        _action_values(*tables.for_kernels, *valuation, places.slot, places.indices, totals)
        totals[places.ended] = 0
        return totals.reshape(*places.leading, len(tables.actions))

    def places_of(self, observations: ArrayLike, trusted: bool = False) -> Places:
        """Those of a quantised problem must be on its grid. `trusted` ones come from its env."""
        on_grid = self.problem.quantised and not trusted
        codec = self.problem.observation_codec
        batch, leading = codec.flattened(observations)
        states, _ = codec.read(batch, on_grid)
        points = self._points(states)
        indices = np.ascontiguousarray(points @ self._numbering.strides.T)
        return Places(self._slots(points), indices, states.slots_left < 1, leading)

    def cells_of(self, states: States) -> tuple[Ints, Ints]:
        """Each state's core and context."""
        _, _, core, context = self._numbering.strides @ self._points(states).T
        return core, context

    def best_choices(self, rows: Ints, points: Ints, by_charge: bool) -> Ints:
        """The best choices at grid `points`, each looking ahead on `values[row]`.

        `by_charge` takes the users in order of `Tables.precedence`, which breaks ties just as the
        solver does when users are interchangeable.
        """
        return self.look_ahead(self.values, rows, points, by_charge)[0]

    def look_ahead(
        self, values: Floats, rows: Ints, points: Ints, by_charge: bool
    ) -> tuple[Ints, Floats]:
        """`best_choices` on any values, with their scores."""
        tables, users = self.tables, self.problem.scenario.n_users
        precedence = self._precedence if by_charge else self._precedence[:0]
        choices = np.empty((len(points), tables.actions.shape[1]), dtype=np.int64)
        scores = np.empty(len(points))
        model = tables.moves, tables.general, tables.options, tables.actions, self._numbering
        valuation = float(self.price), self.margin, values

        def job(thread: int, share: slice) -> None:
            # The spare entries keep two threads' orders off each other's cache lines.
            order, keys = np.empty((2, users + 16), dtype=np.int64)[:, :users]
            scratch = order, keys, np.empty(len(tables.actions))
            asked = rows[share], points[share], precedence
            _choose(*model, *valuation, *asked, *scratch, choices[share], scores[share])

        in_threads(job, len(points), least_each=2048)
        return choices, scores

    def _points(self, states: States) -> Ints:
        return self.problem.observation_codec.grid_points(states.rows)

    def _slots(self, points: Ints) -> Ints:
        played = points[:, self.problem.layout.slots_left]
        return np.asarray(np.minimum(played, len(self.values) - 1))


@kernel
def _action_values(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    price: float,
    values: Floats,
    rows: Ints,
    places: Ints,
    totals: Floats,
) -> None:
    for state in range(len(places)):
        g, h, core, context = places[state]
        at, ahead = locate(general, core, g, h), values[rows[state], :, context]
        for action in range(totals.shape[1]):
            move = move_made(general, index, at, action)
            totals[state, action] = move_value(moves, general, price, ahead, at, move)


@kernel
def _choose(
    moves: Moves,
    general: GeneralTables | None,
    options: Options,
    actions: Ints,
    numbering: Numbering,
    price: float,
    margin: Margin,
    values: Floats,
    rows: Ints,
    points: Ints,
    precedence: Ints,
    order: Ints,
    keys: Ints,
    later: Floats,
    choices: Ints,
    scores: Floats,
) -> None:
    users, strides, cached = len(order), numbering.strides, (-1, -1, -1)
    for state in range(len(points)):
        point = points[state]
        for user in range(users):
            place, keys[user] = user, 0
            for kind, weight in enumerate(precedence):
                keys[user] += weight * point[numbering.own[user, kind]]
            while place and keys[order[place - 1]] > keys[user]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = user
        g = h = core = context = 0
        for place in range(users):
            entries, sources = numbering.own[place], numbering.own[order[place]]
            for kind in range(len(entries)):
                entry, level = np.uint64(entries[kind]), point[sources[kind]]
                g += strides[0, entry] * level
                h += strides[1, entry] * level
                core += strides[2, entry] * level
                context += strides[3, entry] * level
        for entry in numbering.common:
            h += strides[1, entry] * point[entry]
            core += strides[2, entry] * point[entry]
            context += strides[3, entry] * point[entry]

        first, ahead = options.starts[core], values[rows[state], :, context]
        offered = options.move[first : options.starts[core + 1]]
        if general is None and cached != (rows[state], core, context):
            cached = rows[state], core, context  # an exact score asks about a cell often
            for option in range(len(offered)):
                later[option] = continuation(moves, offered[option], core, ahead)
        at, best, winner = locate(general, core, g, h), -np.inf, 0
        for option in range(len(offered)):
            if general is None:
                move = np.uint64(offered[option])  # this spares the check for a negative index
                score = (
                    reward(price, moves.throughput[h, move], moves.cost[g, move]) + later[option]
                )
            elif action_for(general, options, at, first + option) == NOT_OFFERED:
                continue
            else:
                score = move_value(moves, general, price, ahead, at, offered[option])
            if score > best and beats(score, best, margin):  # the first test is quicker
                best, winner = score, option

        action = actions[action_for(general, options, at, first + winner)]
        scores[state] = best
        for axis in range(len(action)):
            choices[state, axis] = action[axis]
        for place in range(users):
            choices[state, 1 + order[place]] = action[1 + place]
