"""The `best-response` team: each user's table in turn is made the best reply to the others'.

A sweep goes back from the last slot. In each, a user's action in a local state is chosen for the
most reward plus value ahead, averaged over what the others may be seeing. The probabilities of
those states depend only on earlier slots and the values only on later ones, so no change lowers the
team's return. It ends when no change gains: at a local optimum.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from crmac_baselines.policies.team_tables import LocalStates, LocalTable, TeamTables
from crmac_baselines.solver.limits import Estimate, Limits
from crmac_baselines.solver.refusals import NotExtendedError, refuse_general_case
from crmac_baselines.solver.size import SCALAR_WORK, Size
from crmac_baselines.solver.tables.axes import all_points, strides_of
from crmac_baselines.solver.tables.table_access import locate, move_made, move_value
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Tables
from crmac_baselines.solver.ties import beats, margin_at, preferred
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Floats, Ints, read_only

_USUAL_SWEEPS = 30
_LEAST_GAIN = 1e-9  # of the largest value per slot; a sweep that gains less is the last
_STRAY_MASS = 1e-7  # spread over each slot's states, so that those never met get good actions too
_EFFORT, _MOST_STARTS = 1_000_000, 8  # states, times starts


def best_response(problem: Problem, limits: Limits) -> dict[str, LocalTable]:
    scenario, size = problem.scenario, Size(problem.scenario)
    refuse_general_case("best-response", scenario, "Train ippo instead.")
    if scenario.continuing or not problem.quantised:
        culprit = "continuing = true" if scenario.continuing else "quantised = False"
        raise NotExtendedError(
            f"best-response works back from a last slot on a grid: not with {culprit}."
        )
    local_actions = len(scenario.sensing_times_ms) * (1 + len(scenario.powers_mw))
    memory = 8 * (scenario.horizon * size.cores * size.contexts + 8 * size.cores * size.channels)
    memory += 64 * local_actions**scenario.n_users + size.tables().memory_bytes
    work = SCALAR_WORK * _USUAL_SWEEPS * size.states * scenario.n_users * local_actions
    limits.require("The best-response team", Estimate(memory, work))
    return TeamTables(Problem(scenario), list(_best_tables(scenario))).by_agent()


@lru_cache(maxsize=4)
def _best_tables(scenario: Scenario) -> tuple[Ints, ...]:
    search, count = (
        _Search(scenario),
        int(np.clip(_EFFORT // Size(scenario).states, 1, _MOST_STARTS)),
    )
    with ProgressBar("Finding best responses", count * _USUAL_SWEEPS) as progress:
        found = [search.climb(plan, progress) for plan in islice(search.starts(), count)]
    # Mirror images earn the same, and rounding must not be what picks among them.
    best = max(earned for earned, _ in found)
    plan = next(plan for earned, plan in found if not beats(best, earned, margin_at(0.0)))
    return tuple(read_only(table.ravel()) for table in plan)


class _Game(NamedTuple):
    moves: Moves
    move_index: MoveIndex  # for everyone's local actions as one number
    price: float
    context: Ints  # [g, h]
    probability: Floats  # [g, h], given the context


class _Search:
    """A plan is a table of local actions for each user, by [slot, rest of the local state]."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._tables = scenario, Tables(scenario)
        tables, users, self._codec = self._tables, scenario.n_users, TeamCodec(scenario)
        self._own = [LocalStates(self._codec, user) for user in range(users)]
        everyone = (self._codec.grid.count,) * users
        self._place = self._codec.grid.count ** np.arange(users)[::-1]
        choices = self._codec.join(all_points(everyone))
        central = np.ravel_multi_index(tuple(choices.T), tuple(tables.actions[-1] + 1))
        self._local = [self._local_numbers(own) for own in self._own]
        # A user does not set τ alone, so its power stands for an action's energy.
        self._energies = all_points(self._codec.grid.sizes)[:, 1]
        self._game = _Game(
            moves=tables.moves,
            move_index=tables.index._replace(move_of=tables.index.move_of.take(central, axis=1)),
            price=scenario.price,
            context=np.add.outer(tables.g.context * len(tables.h.members), tables.h.context),
            probability=np.outer(tables.g.probabilities, tables.h.probabilities),
        )

    def starts(self) -> Iterator[list[Ints]]:
        """User 0 silent and the rest as bold as can be; then random plans."""
        shapes = [(own.shape[0], own.count // own.shape[0]) for own in self._own]
        actions, rng = self._codec.grid.count, np.random.default_rng(0)
        yield [np.full(shape, actions - 1 if user else 0) for user, shape in enumerate(shapes)]
        while True:
            yield [rng.integers(actions, size=shape) for shape in shapes]

    def climb(self, plan: list[Ints], progress: ProgressBar) -> tuple[float, list[Ints]]:
        """The local optimum that a plan leads to, after its return."""
        tables, gain, largest = self._tables, np.inf, 0.0
        while gain > _LEAST_GAIN * largest / self._scenario.horizon:
            ahead, gain, largest = np.zeros(tables.cells), 0.0, 0.0
            for slot, mass in reversed(list(enumerate(self._masses(plan)))):
                rows = [table[slot] for table in plan]
                for user in range(len(rows)):
                    gain = max(gain, self._improve(rows, user, mass, ahead))
                now = self._pass(rows, mass, ahead)[0]
                largest = max(largest, np.abs(now).max())
                ahead = tables.transitions.values_before(now)
            progress.advance()
        return float((now * tables.start).sum()), plan

    def _local_numbers(self, own: LocalStates) -> Ints:
        """The user's local state, without the slot, by [core, g, h]."""
        scenario, layout = self._scenario, self._codec.central.layout
        weights = np.zeros(layout.width, dtype=np.int64)
        weights[own.entries[1:]] = strides_of(own.shape[1:])
        g, h = (all_points(tuple(map(len, scenario.per_user(gain)))) for gain in "gh")
        of_g, of_h = g @ weights[layout.g], h @ weights[layout.h]
        of_core = self._tables.points_of_cores() @ weights
        return np.asarray(of_core[:, None, None] + of_g[:, None] + of_h)

    def _joint(self, rows: list[Ints], without: int = -1) -> Ints:
        """Everyone's local actions as one number, by [core, g, h]."""
        joint = np.zeros(self._local[0].shape, dtype=np.int64)
        for user, row in enumerate(rows):
            if user != without:
                joint += (row * self._place[user])[self._local[user]]
        return joint

    def _masses(self, plan: list[Ints]) -> list[Floats]:
        nothing = np.zeros(self._tables.cells)
        stray = _STRAY_MASS / nothing.size
        masses = [self._tables.start + stray]
        for slot in range(self._scenario.horizon - 1):
            left = self._pass([table[slot] for table in plan], masses[-1], nothing)[1]
            masses.append(self._tables.transitions.mass_after(left) + stray)
        return masses

    def _pass(self, rows: list[Ints], mass: Floats, ahead: Floats) -> tuple[Floats, Floats]:
        """Each cell's value in this slot, and the mass after it."""
        now, left = np.zeros((2, *self._tables.cells))
        _follow(self._game, self._joint(rows), mass, ahead, now, left)
        return now, left

    def _improve(self, rows: list[Ints], user: int, mass: Floats, ahead: Floats) -> float:
        """Change one user's row, and give the most that one state's change gained."""
        worth = np.zeros((len(rows[user]), self._codec.grid.count))
        _weigh(
            self._game,
            self._joint(rows, user),
            mass,
            ahead,
            self._local[user],
            self._place[user],
            worth,
        )
        # Only a gain makes a change, or a climb could go round in circles.
        best, held, margin = worth.max(axis=1), worth[range(len(worth)), rows[user]], margin_at(0.0)
        better = beats(best, held, margin)
        rows[user][better] = preferred(worth[better], self._energies, margin)
        return float((best - held).max(where=better, initial=0))


@helper
def _earned(game: _Game, move: int, core: int, g: int, h: int, ahead: Floats) -> float:
    values = ahead[:, game.context[g, h]]
    return move_value(game.moves, None, game.price, values, locate(None, core, g, h), move)


@kernel
def _follow(
    game: _Game, joint: Ints, mass: Floats, ahead: Floats, now: Floats, left: Floats
) -> None:
    moves = game.moves
    for core in range(len(joint)):
        for g, h in np.ndindex(game.context.shape):
            move, context = (
                move_made(None, game.move_index, locate(None, core, g, h), joint[core, g, h]),
                game.context[g, h],
            )
            now[core, context] += game.probability[g, h] * _earned(game, move, core, g, h, ahead)
            for outcome in range(moves.probability.shape[1]):
                share = (
                    mass[core, context] * game.probability[g, h] * moves.probability[move, outcome]
                )
                left[core + moves.shift[move, outcome], context] += share


@kernel
def _weigh(
    game: _Game, others: Ints, mass: Floats, ahead: Floats, local: Ints, place: int, worth: Floats
) -> None:
    """Add up what each local action would bring, over the states that look alike to the user."""
    for core in range(len(others)):
        for g, h in np.ndindex(game.context.shape):
            weight, row = (
                mass[core, game.context[g, h]] * game.probability[g, h],
                worth[local[core, g, h]],
            )
            for action in range(len(row)):
                move = move_made(
                    None,
                    game.move_index,
                    locate(None, core, g, h),
                    others[core, g, h] + action * place,
                )
                row[action] += weight * _earned(game, move, core, g, h, ahead)
