"""How kernels read the tables, alike in the separable case and the general one.

`general` is None in the separable case. Numba then compiles a kernel without the other branch.
"""

import numpy as np

from crmac_baselines.solver.tables.cases import Lookup
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Options
from crmac_gym.model.compiling import helper
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array, Floats


@helper
def row_in(lookup: Lookup, core: int, pair: int) -> int:
    row: int = lookup.by_core[core] + lookup.by_pair[pair]
    return row


@helper
def place_in(lookup: Lookup, core: int, pair: int, g: int, h: int) -> tuple[int, int]:
    return row_in(lookup, core, pair), lookup.by_g[g] + lookup.by_h[h]


@helper
def move_made(
    general: GeneralTables | None, index: MoveIndex, core: int, g: int, h: int, action: int
) -> int:
    """What a flat action comes to, after `allowed_formula` and the batteries."""
    if general is not None and len(general.taken.table):
        action = general.taken.table[place_in(general.taken, core, action, g, h)]
    move: int = index.move_of[index.battery_of[core], action] + index.first_move[core]
    return move


@helper
def action_for(
    general: GeneralTables | None, options: Options, option: int, core: int, g: int, h: int
) -> int:
    """The first flat action that makes an option's move, or `NOT_OFFERED` in this channel."""
    action: int = options.action[option]
    if general is not None and len(general.first_action.table):
        first = general.first_action
        action = first.table[place_in(first, core, options.move[option], g, h)]
    return action


@helper
def figures_of(
    moves: Moves, general: GeneralTables | None, core: int, move: int, g: int, h: int
) -> tuple[float, float]:
    """The expected throughput and cost."""
    if general is None:
        return moves.throughput[h, move], moves.cost[g, move]
    throughput = general.throughput.table[place_in(general.throughput, core, move, g, h)]
    return throughput, general.cost.table[place_in(general.cost, core, move, g, h)]


@helper
def outcome_count(moves: Moves, general: GeneralTables | None) -> int:
    """How many ways a slot can end."""
    count: int = moves.shift.shape[1] if general is None else general.shift.table.shape[2]
    return count


@helper
def outcome_of(
    moves: Moves, general: GeneralTables | None, core: int, move: int, g: int, h: int, outcome: int
) -> tuple[float, int]:
    """Its probability, and the core that it leaves."""
    if general is None:
        return moves.probability[move, outcome], core + moves.shift[move, outcome]
    probability = general.probability.table[place_in(general.probability, core, move, g, h)]
    shift = general.shift.table[place_in(general.shift, core, move, g, h)]
    return probability[outcome], core + shift[outcome]


@helper
def mean_ahead(probability: Floats, shift: Array, core: int, values: Floats) -> float:
    """The mean of post-decision `values` over a slot's 2, 4 or more outcomes."""
    # An unsigned index spares Numba its check for a negative one.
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
def move_value(
    moves: Moves,
    general: GeneralTables | None,
    price: float,
    values: Floats,
    core: int,
    move: int,
    g: int,
    h: int,
) -> float:
    """The expected reward, plus the mean of the post-decision `values`."""
    throughput, cost = figures_of(moves, general, core, move, g, h)
    now: float = reward(price, throughput, cost)
    if general is None:
        return now + continuation(moves, move, core, values)
    probability = general.probability.table[place_in(general.probability, core, move, g, h)]
    shift = general.shift.table[place_in(general.shift, core, move, g, h)]
    return now + mean_ahead(probability, shift, core, values)
