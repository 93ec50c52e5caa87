"""How kernels read the tables, alike in the separable case and the general one.

`general` is None in the separable case. Numba then compiles a kernel without the other branch.
"""

import numpy as np

from crmac_baselines.solver.tables.general_tables import GeneralTables, Lookup
from crmac_baselines.solver.tables.tables import Moves
from crmac_gym.model.compiling import helper
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array, Floats, Ints, Numbers


@helper
def option_of(general: GeneralTables | None, core: int, battery: int, action: int) -> int:
    """An action's place among all options. The separable case needs none."""
    if general is None:
        return 0
    option: int = general.first_option[core] + general.pair_of[battery, action]
    return option


@helper
def place_in(lookup: Lookup, option: int, g: int, h: int) -> tuple[int, int]:
    return lookup.row[option], g * lookup.g_step + h * lookup.h_step


@helper
def figures_of(
    moves: Moves, general: GeneralTables | None, option: int, move: int, g: int, h: int
) -> tuple[float, float]:
    """The expected throughput and cost."""
    if general is None:
        return moves.throughput[h, move], moves.cost[g, move]
    throughput = general.throughput.table[place_in(general.throughput, option, g, h)]
    return throughput, general.cost.table[place_in(general.cost, option, g, h)]


@helper
def shift_of(
    moves: Moves,
    general: GeneralTables | None,
    option: int,
    move: int,
    g: int,
    h: int,
    outcome: int,
) -> Numbers:
    """What an outcome adds to the core's number."""
    if general is None:
        return moves.shift[move, outcome]
    return general.shift.table[place_in(general.shift, option, g, h)][outcome]


@helper
def mean_ahead(probability: Floats, shift: Ints | Array, core: int, values: Floats) -> float:
    """The mean of post-decision `values` over the slot's outcomes, of which there are 2 or 4."""
    # An unsigned index spares Numba its check for a negative one.
    first, second = np.uint64(core + shift[0]), np.uint64(core + shift[1])
    mean: float = probability[0] * values[first] + probability[1] * values[second]
    if len(probability) > 2:
        third, fourth = np.uint64(core + shift[2]), np.uint64(core + shift[3])
        mean += probability[2] * values[third] + probability[3] * values[fourth]
    return mean


@helper
def continuation(moves: Moves, move: int, core: int, values: Floats) -> float:
    """`mean_ahead` in the separable case, where it is the same for all gains."""
    return mean_ahead(moves.probability[move], moves.shift[move], core, values)


@helper
def action_value(
    moves: Moves,
    general: GeneralTables | None,
    price: float,
    values: Floats,
    core: int,
    option: int,
    move: int,
    g: int,
    h: int,
) -> float:
    """The expected reward, plus the mean of the post-decision `values`."""
    throughput, cost = figures_of(moves, general, option, move, g, h)
    now: float = reward(price, throughput, cost)
    if general is None:
        return now + continuation(moves, move, core, values)
    shifts = general.shift.table[place_in(general.shift, option, g, h)]
    return now + mean_ahead(moves.probability[move], shifts, core, values)
