"""How kernels read the tables, alike in the separable case and the general one.

`general` is None in the separable case. Numba then compiles a kernel without the other branch.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from crmac_baselines.solver.tables.cases import Lookup
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Options
from crmac_gym.model.compiling import helper
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array, Floats

# A row and a column. Indices are made unsigned, which spares Numba its check for negative ones.
Place: TypeAlias = tuple[np.uint64, np.uint64]


class Located(NamedTuple):
    """A state, with its first row and its column in each of the `GeneralTables`."""

    core: int
    g: int
    h: int
    throughput: Place
    cost: Place
    probability: Place
    shift: Place
    taken: Place
    first_action: Place


@helper
def locate(general: GeneralTables | None, core: int, g: int, h: int) -> Located:
    """Done once for a state, it leaves little to do for each move."""
    if general is None:
        none = np.uint64(0), np.uint64(0)
        return Located(core, g, h, none, none, none, none, none, none)
    return Located(
        core,
        g,
        h,
        first_place(general.throughput, core, g, h),
        first_place(general.cost, core, g, h),
        first_place(general.probability, core, g, h),
        first_place(general.shift, core, g, h),
        first_place(general.taken, core, g, h),
        first_place(general.first_action, core, g, h),
    )


@helper
def first_place(lookup: Lookup, core: int, g: int, h: int) -> Place:
    column = lookup.by_g[np.uint64(g)] + lookup.by_h[np.uint64(h)]
    return np.uint64(lookup.by_core[np.uint64(core)]), np.uint64(column)


@helper
def place_of(lookup: Lookup, first: Place, pair: int) -> Place:
    return first[0] + np.uint64(lookup.by_pair[np.uint64(pair)]), first[1]


@helper
def move_made(general: GeneralTables | None, index: MoveIndex, state: Located, action: int) -> int:
    """What a flat action comes to, after `allowed_formula` and the batteries."""
    if general is not None and len(general.taken.table):
        action = general.taken.table[place_of(general.taken, state.taken, action)]
    move: int = index.move_of[index.battery_of[state.core], action] + index.first_move[state.core]
    return move


@helper
def action_for(general: GeneralTables | None, options: Options, state: Located, option: int) -> int:
    """The first flat action that makes an option's move, or `NOT_OFFERED` in this channel."""
    action: int = options.action[option]
    if general is not None and len(general.first_action.table):
        lookup = general.first_action
        action = lookup.table[place_of(lookup, state.first_action, options.move[option])]
    return action


@helper
def figures_of(
    moves: Moves, general: GeneralTables | None, state: Located, move: int
) -> tuple[float, float]:
    """The expected throughput and cost."""
    if general is None:
        return moves.throughput[state.h, move], moves.cost[state.g, move]
    throughput = general.throughput.table[place_of(general.throughput, state.throughput, move)]
    return throughput, general.cost.table[place_of(general.cost, state.cost, move)]


@helper
def outcome_count(moves: Moves, general: GeneralTables | None) -> int:
    """How many ways a slot can end."""
    count: int = moves.shift.shape[1] if general is None else general.shift.table.shape[2]
    return count


@helper
def outcomes_of(general: GeneralTables | None, state: Located, move: int) -> tuple[Place, Place]:
    """Where a move's probabilities and shifts lie, for `outcome_at`."""
    if general is None:
        row = np.uint64(move), np.uint64(0)
        return row, row
    probability = place_of(general.probability, state.probability, move)
    return probability, place_of(general.shift, state.shift, move)


@helper
def outcome_at(
    moves: Moves, general: GeneralTables | None, places: tuple[Place, Place], outcome: int
) -> tuple[float, int]:
    """Its probability, and what it adds to the core's number."""
    if general is None:
        return moves.probability[places[0][0], outcome], moves.shift[places[1][0], outcome]
    return general.probability.table[places[0]][outcome], general.shift.table[places[1]][outcome]


@helper
def mean_ahead(probability: Floats, shift: Array, core: int, values: Floats) -> float:
    """The mean of post-decision `values` over a slot's 2, 4 or more outcomes."""
    first, second = np.uint64(core + shift[0]), np.uint64(core + shift[1])
    mean: float = probability[0] * values[first] + probability[1] * values[second]
    if len(probability) > 2:
        third, fourth = np.uint64(core + shift[2]), np.uint64(core + shift[3])
        mean += probability[2] * values[third] + probability[3] * values[fourth]
        for outcome in range(4, len(probability)):  # a loop over all is slower
            mean += probability[outcome] * values[np.uint64(core + shift[outcome])]
    return mean


@helper
def continuation(moves: Moves, move: int, core: int, values: Floats) -> float:
    """`mean_ahead` in the separable case, where it is the same for all gains."""
    return mean_ahead(moves.probability[move], moves.shift[move], core, values)


@helper
def value_ahead(
    moves: Moves, general: GeneralTables | None, values: Floats, state: Located, move: int
) -> float:
    """`mean_ahead` for a move."""
    if general is None:
        return continuation(moves, move, state.core, values)
    probability, shift = outcomes_of(general, state, move)
    return mean_ahead(
        general.probability.table[probability], general.shift.table[shift], state.core, values
    )


@helper
def move_value(
    moves: Moves,
    general: GeneralTables | None,
    price: float,
    values: Floats,
    state: Located,
    move: int,
) -> float:
    """The expected reward, plus the mean of the post-decision `values`."""
    throughput, cost = figures_of(moves, general, state, move)
    now: float = reward(price, throughput, cost)
    return now + value_ahead(moves, general, values, state, move)
