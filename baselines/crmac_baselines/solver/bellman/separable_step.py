"""The kernels of the Bellman step in the separable case: a max-plus product.

They take one block of channels at a time. A block fits the cache, and its channels are the *lanes*
of vector instructions.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.size import CHANNEL_BLOCK
from crmac_baselines.solver.tables.table_access import continuation
from crmac_baselines.solver.tables.tables import Moves, Options, Tables
from crmac_baselines.solver.tables.transitions import Gains
from crmac_baselines.solver.ties import Margin, better_of
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Floats, Ints, aligned_empty

_G, _H, _CONTEXT = range(3)
_KEPT_BYTES = 8_000_000


class Model(NamedTuple):
    """The maximum is taken over the `planned` moves, and the figures follow the `actual` ones.

    The two differ only with a hidden PU. `actual` then holds a copy of the moves for each *truth*,
    which is the state that the PU was really in. Both have their throughput and cost by
    [move, gains], the other way round from `Tables`.
    """

    planned: Moves
    actual: Moves
    options: Options
    g: Gains
    h: Gains
    price: float
    margin: Margin | None


class Scratch(NamedTuple):
    """One thread's memory. It keeps a reward table in each of its places."""

    held: Ints  # which block each place holds
    rewards: Floats  # [place, move, lane]
    lanes: Ints  # [place, g or h or context, lane]
    lane_probability: Floats
    near: Floats  # [core, lane]: the values ahead, where they differ by lane
    best: Floats
    winner: Ints

    @classmethod
    def empty(cls, places: int, moves: int, near_cores: int) -> Scratch:
        return cls(
            held=np.full(places, -1),
            rewards=aligned_empty(places, moves, CHANNEL_BLOCK),
            lanes=np.empty((places, 3, CHANNEL_BLOCK), dtype=np.int64),
            lane_probability=np.empty((places, CHANNEL_BLOCK)),
            near=aligned_empty(near_cores, CHANNEL_BLOCK),
            best=aligned_empty(CHANNEL_BLOCK),
            winner=aligned_empty(CHANNEL_BLOCK).view(np.int64),
        )


class SeparableBackUp:
    """Takes the best move of each core in each channel, for a step with so many `rows`."""

    lanes = CHANNEL_BLOCK

    def __init__(
        self, tables: Tables, price: float, margin: Margin | None, actual: Moves, rows: int
    ) -> None:
        planned, options, (cores, contexts) = tables.moves, tables.options, tables.cells
        by_move = _by_move(planned)
        followed = by_move if actual is planned else _by_move(actual)
        self._model = Model(by_move, followed, options, tables.g, tables.h, float(price), margin)
        self._kernel = back_up if contexts == 1 else back_up_by_lane
        self._later = np.empty((rows, len(options.move) if contexts == 1 else 0))
        self.blocks = -(-len(tables.g.values) * len(tables.h.values) // CHANNEL_BLOCK)
        # Rewards are the same in every slot, so a thread keeps its blocks if they are few.
        moves = len(planned.probability)
        places = self.blocks if 8 * self.blocks * moves * CHANNEL_BLOCK <= _KEPT_BYTES else 1
        self._kept = defaultdict[int, Scratch](
            lambda: Scratch.empty(places, moves, cores if contexts > 1 else 0)
        )

    def __call__(
        self, thread: int, cores: Ints, blocks: Ints, values: Floats, figures: Floats, sums: Floats
    ) -> None:
        kept = self._kept[thread]
        self._kernel(self._model, cores, blocks, values, figures, self._later, kept, sums)


def _by_move(moves: Moves) -> Moves:
    return moves._replace(
        throughput=np.ascontiguousarray(moves.throughput.T), cost=np.ascontiguousarray(moves.cost.T)
    )


@helper
def _load_block(model: Model, block: int, kept: Scratch, place: int) -> None:
    """Fill the reward table. Lanes past the last channel repeat earlier ones, with no weight."""
    gs, hs, lanes = model.g, model.h, kept.lanes[place]
    kept.held[place], lane = block, 0
    while lane < CHANNEL_BLOCK:
        g, h = divmod(block * CHANNEL_BLOCK + lane, len(hs.values))
        real, g = g < len(gs.values), g % len(gs.values)
        run = min(CHANNEL_BLOCK - lane, len(hs.values) - h)
        for i in range(run):
            lanes[_G, lane + i], lanes[_H, lane + i] = g, h + i
            lanes[_CONTEXT, lane + i] = gs.context[g] * len(hs.members) + hs.context[h + i]
            kept.lane_probability[place, lane + i] = (
                gs.probabilities[g] * hs.probabilities[h + i] * real
            )
        for move in range(len(model.planned.cost)):
            source = model.planned.throughput[move, h:]
            target = kept.rewards[place, move, lane:]
            charged = model.planned.cost[move, g]
            for i in range(run):
                target[i] = reward(model.price, source[i], charged)
        lane += run


@helper
def _max_plus(
    options: Options,
    core: int,
    later: Floats,
    rewards: Floats,
    margin: Margin | None,
    best: Floats,
    winner: Ints,
) -> None:
    """Each lane's best score and its option, taking four options a pass."""
    last = options.starts[core + 1] - 1
    for lane in range(CHANNEL_BLOCK):
        best[lane] = -np.inf
    for a in range(options.starts[core], last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        row_a, row_b = rewards[options.move[a]], rewards[options.move[b]]
        row_c, row_d = rewards[options.move[c]], rewards[options.move[d]]
        later_a, later_b, later_c, later_d = later[a], later[b], later[c], later[d]
        for lane in range(CHANNEL_BLOCK):
            top, who = better_of(best[lane], winner[lane], row_a[lane] + later_a, a, margin)
            top, who = better_of(top, who, row_b[lane] + later_b, b, margin)
            top, who = better_of(top, who, row_c[lane] + later_c, c, margin)
            best[lane], winner[lane] = better_of(top, who, row_d[lane] + later_d, d, margin)


@helper
def max_plus_by_lane(
    moves: Moves,
    options: Options,
    core: int,
    rewards: Floats,
    near: Floats,
    margin: Margin | None,
    best: Floats,
    winner: Ints,
    lanes: int,
) -> None:
    """The same where lanes differ in what lies ahead. It adds up just as `continuation` does."""
    for lane in range(lanes):
        best[lane] = -np.inf
    for option in range(options.starts[core], options.starts[core + 1]):
        move = options.move[option]
        row, probability, shift = rewards[move], moves.probability[move], moves.shift[move]
        p, q, a, b = probability[0], probability[1], near[core + shift[0]], near[core + shift[1]]
        if len(probability) == 2:
            for lane in range(lanes):
                score = row[lane] + (p * a[lane] + q * b[lane])
                best[lane], winner[lane] = better_of(
                    best[lane], winner[lane], score, option, margin
                )
            continue
        r, s, c, d = probability[2], probability[3], near[core + shift[2]], near[core + shift[3]]
        for lane in range(lanes):
            score = row[lane] + ((p * a[lane] + q * b[lane]) + (r * c[lane] + s * d[lane]))
            best[lane], winner[lane] = better_of(best[lane], winner[lane], score, option, margin)


@helper
def _followed(model: Model, row: int) -> tuple[int, int]:
    """Which figure a row after the values follows (0 is cost), and under which truth."""
    return divmod(row - 1, len(model.actual.probability) // len(model.planned.probability))


@helper
def _to_come(model: Model, figures: Floats, truth: int, move: int, core: int) -> float:
    """`continuation` for one figure by [truth and core], along the actual moves."""
    moves = len(model.planned.probability)
    cores = len(model.options.starts) - 1
    return continuation(model.actual, truth * moves + move, truth * cores + core, figures)


@kernel
def back_up(
    model: Model,
    cores: Ints,
    blocks: Ints,
    values: Floats,
    figures: Floats,
    later: Floats,
    kept: Scratch,
    sums: Floats,
) -> None:
    """Add these blocks to `sums[row, i, context]` for each `cores[i]`, where no gain has memory."""
    options = model.options
    for core in cores if blocks[0] == 0 else cores[:0]:
        for row in range(len(later)):
            figure, truth = _followed(model, row)
            for option in range(options.starts[core], options.starts[core + 1]):
                move = options.move[option]
                if row:
                    later[row, option] = _to_come(model, figures[figure, :, 0], truth, move, core)
                else:
                    later[row, option] = continuation(model.planned, move, core, values[:, 0])
    for block in blocks:
        place = block % len(kept.held)
        if kept.held[place] != block:
            _load_block(model, block, kept, place)
        probabilities = kept.lane_probability[place]
        for i, core in enumerate(cores):
            _max_plus(
                options, core, later[0], kept.rewards[place], model.margin, kept.best, kept.winner
            )
            for row in range(1, len(later)):
                figure, truth = _followed(model, row)
                now = model.actual.throughput if figure else model.actual.cost
                now, gains = (
                    now[truth * len(model.planned.probability) :],
                    kept.lanes[place, figure],
                )
                total = 0.0
                for lane in range(CHANNEL_BLOCK):
                    option = kept.winner[lane]
                    total += probabilities[lane] * (
                        now[options.move[option], gains[lane]] + later[row, option]
                    )
                sums[row, i, 0] += total
            sums[0, i, 0] += _weighted(probabilities, kept.best)


@helper
def _weighted(probabilities: Floats, best: Floats) -> float:
    """In four strands, so that no addition waits for the last."""
    a = b = c = d = 0.0
    for lane in range(0, CHANNEL_BLOCK, 4):
        a += probabilities[lane] * best[lane]
        b += probabilities[lane + 1] * best[lane + 1]
        c += probabilities[lane + 2] * best[lane + 2]
        d += probabilities[lane + 3] * best[lane + 3]
    return (a + b) + (c + d)


@kernel
def back_up_by_lane(
    model: Model,
    cores: Ints,
    blocks: Ints,
    values: Floats,
    figures: Floats,
    later: Floats,
    kept: Scratch,
    sums: Floats,
) -> None:
    """`back_up` for several contexts, where no continuation can be worked out beforehand."""
    for block in blocks:
        place = block % len(kept.held)
        if kept.held[place] != block:
            _load_block(model, block, kept, place)
        probabilities, contexts = kept.lane_probability[place], kept.lanes[place, _CONTEXT]
        for core in range(len(values)):
            for lane in range(CHANNEL_BLOCK):
                kept.near[core, lane] = values[core, contexts[lane]]
        for i, core in enumerate(cores):
            max_plus_by_lane(
                model.planned,
                model.options,
                core,
                kept.rewards[place],
                kept.near,
                model.margin,
                kept.best,
                kept.winner,
                CHANNEL_BLOCK,
            )
            for lane in range(CHANNEL_BLOCK):
                sums[0, i, contexts[lane]] += probabilities[lane] * kept.best[lane]
            for row in range(1, len(sums)):
                figure, truth = _followed(model, row)
                now = model.actual.throughput if figure else model.actual.cost
                now, gains = (
                    now[truth * len(model.planned.probability) :],
                    kept.lanes[place, figure],
                )
                for lane in range(CHANNEL_BLOCK):
                    move, context = model.options.move[kept.winner[lane]], contexts[lane]
                    ahead = _to_come(model, figures[figure, :, context], truth, move, core)
                    sums[row, i, context] += probabilities[lane] * (now[move, gains[lane]] + ahead)
