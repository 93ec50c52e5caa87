"""The kernel of the Bellman step in the general case, where the next state depends on the gains.

`tables.tables` defines cores, channels, contexts and moves.
"""

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.allowed import NOT_OFFERED
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import (
    figures_of,
    locate,
    mean_ahead,
    outcomes_of,
    place_of,
    value_ahead,
)
from crmac_baselines.solver.tables.tables import Moves, Options, Tables
from crmac_baselines.solver.ties import Margin, beats
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array, Floats, Ints

_CHANNELS_AT_A_TIME = 1024


class _Channels(NamedTuple):
    """A block of pairs of g and h. The indices that the inner loop reads are unsigned.

    Channels with the same columns of outcomes and of offers, and the same context, have the same
    value ahead. They make a *group*, for which that value is worked out once.
    """

    g: Ints
    h: Ints
    context: Ints
    probability: Floats  # given the context
    throughput_column: Array
    cost_column: Array
    group: Array
    probability_column_of_group: Array
    shift_column_of_group: Array
    offer_column_of_group: Array
    context_of_group: Array


class GeneralBackUp:
    """Takes the best option of each core in each channel, one block of channels at a time."""

    def __init__(self, tables: Tables, price: float, margin: Margin | None) -> None:
        assert tables.general is not None
        self._model = tables.moves, tables.options, tables.general, float(price), margin
        channels = np.arange(len(tables.g.values) * len(tables.h.values))
        pieces = np.split(channels, channels[_CHANNELS_AT_A_TIME::_CHANNELS_AT_A_TIME])
        self._channels = [_block(tables, tables.general, piece) for piece in pieces]
        self.blocks, self.lanes = len(pieces), len(pieces[0])

    def __call__(
        self, thread: int, cores: Ints, blocks: Ints, values: Floats, figures: Floats, sums: Floats
    ) -> None:
        scratch = np.empty(self.lanes), np.empty(self.lanes), np.empty(self.lanes, np.int64)
        for block in blocks:
            _back_up(*self._model, self._channels[block], cores, values, figures, *scratch, sums)


def _block(tables: Tables, general: GeneralTables, channels: Ints) -> _Channels:
    g, h = np.divmod(channels, len(tables.h.values))
    context = tables.g.context[g] * len(tables.h.members) + tables.h.context[h]
    lookups = *general[:4], general.first_action
    throughput, cost, *ahead = (lookup.by_g[g] + lookup.by_h[h] for lookup in lookups)
    groups, group = np.unique(np.array([*ahead, context]), axis=1, return_inverse=True)
    indices = throughput, cost, group.ravel(), *groups
    probability = tables.g.probabilities[g] * tables.h.probabilities[h]
    return _Channels(g, h, context, probability, *(x.astype(np.uint64) for x in indices))


@kernel
def _back_up(
    moves: Moves,
    options: Options,
    general: GeneralTables,
    price: float,
    margin: Margin | None,
    channels: _Channels,
    cores: Ints,
    values: Floats,
    figures: Floats,
    later: Floats,
    best: Floats,
    winner: Ints,
    sums: Floats,
) -> None:
    """Add these channels to `sums[row, i, context]` for each `cores[i]`. See `BellmanStep`."""
    lanes, offers = len(channels.g), general.first_action
    for i, core in enumerate(cores):
        best[:], at = -np.inf, locate(general, core, 0, 0)
        for option in range(options.starts[core], options.starts[core + 1]):
            move = options.move[option]
            (of_probability, _), (of_shift, _) = outcomes_of(general, at, move)
            probabilities, shifts = (
                general.probability.table[of_probability],
                general.shift.table[of_shift],
            )
            for group, context in enumerate(channels.context_of_group):
                probability = probabilities[channels.probability_column_of_group[group]]
                shift = shifts[channels.shift_column_of_group[group]]
                later[group] = mean_ahead(probability, shift, core, values[:, context])
            if offers.table.shape[1] > 1:  # with one column, the options are those on offer
                actions = offers.table[place_of(offers, at.first_action, move)[0]]
                for group, column in enumerate(channels.offer_column_of_group):
                    later[group] = -np.inf if actions[column] == NOT_OFFERED else later[group]
            gained = general.throughput.table[place_of(general.throughput, at.throughput, move)[0]]
            charged = general.cost.table[place_of(general.cost, at.cost, move)[0]]
            for lane in range(lanes):
                throughput = gained[channels.throughput_column[lane]]
                cost = charged[channels.cost_column[lane]]
                score = reward(price, throughput, cost) + later[channels.group[lane]]
                if score > best[lane] and beats(score, best[lane], margin):  # the first is quicker
                    best[lane], winner[lane] = score, move

        for lane in range(lanes):
            context, weight = channels.context[lane], channels.probability[lane]
            sums[0, i, context] += weight * best[lane]
            for figure in range(len(figures)):
                at = locate(general, core, channels.g[lane], channels.h[lane])
                now = figures_of(moves, general, at, winner[lane])[1 - figure]
                ahead = value_ahead(moves, general, figures[figure, :, context], at, winner[lane])
                sums[1 + figure, i, context] += weight * (now + ahead)
