"""Backward induction on post-decision battery values.

With b the batteries, m a move, r its expected reward and W_t the value of the batteries after
slot t's spending and before its harvest H:

    V_t(b) = E_{g,h} max_m [ r(m, g, h) + E_θ W_t(b − spent(m, θ)) ]
    W_{t−1}(b) = E_H V_t(min(b + H, B_max))

Channels are independent from slot to slot, so no transition matrix is needed. The maximum is a
max-plus product of a (move × channel) reward table with continuation values. It is taken over one
block of channels at a time, which fits the cache and vectorises.
"""

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.limits import CHANNEL_BLOCK
from crmac_baselines.solver.tables import Moves, Options, Tables, continuation
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads, thread_count
from crmac_gym.kernels import helper, kernel
from crmac_gym.rules import reward
from crmac_gym.support.arrays import Floats, Ints, aligned_empty

_BLOCKS_PER_ROUND = 64
_KEPT_BYTES = 8_000_000
_WORK_PER_ROUND = 4e9  # Ctrl-C is heard between rounds


class Induction(NamedTuple):
    values: Floats  # W[slot, battery]
    episode_return: float
    episode_cost: float


class _Blocks(NamedTuple):
    """Reward tables by [place, move, lane], where a lane is one channel of a block."""

    held: Ints  # which block each place holds
    rewards: Floats
    lane_g: Ints
    lane_chance: Floats

    @classmethod
    def empty(cls, places: int, moves: int) -> "_Blocks":
        return cls(
            held=np.full(places, -1),
            rewards=aligned_empty(places, moves, CHANNEL_BLOCK),
            lane_g=np.empty((places, CHANNEL_BLOCK), dtype=np.int64),
            lane_chance=np.empty((places, CHANNEL_BLOCK)),
        )


def induct(tables: Tables, price: float) -> Induction:
    """The optimal values at this price, and the optimal policy's expected cost."""
    horizon, threads = tables.scenario.horizon, Threads()
    step = _BellmanStep(tables, price, threads)
    values = np.empty((horizon, len(tables.batteries)))
    ahead = np.zeros((2, len(tables.batteries)))  # W, and the cost still to come
    with threads, ProgressBar("Solving", horizon * step.blocks) as progress:
        for slot in reversed(range(horizon)):
            values[slot] = ahead[0]
            now = step(ahead, progress)
            ahead = tables.before_harvest(now)
    return Induction(values, *now[:, tables.start].tolist())


class _BellmanStep:
    def __init__(self, tables: Tables, price: float, threads: Threads) -> None:
        self._tables, self._price, self._threads = tables, float(price), threads
        # Interchangeable users need only the batteries that are in ascending order.
        ordered = np.sort(tables.batteries, axis=1) if tables.symmetric else tables.batteries
        self._batteries, self._twin = np.unique(ordered @ tables.strides, return_inverse=True)
        self.blocks = -(-len(tables.g.values) * len(tables.h.values) // CHANNEL_BLOCK)
        block_work = CHANNEL_BLOCK * np.diff(tables.options.starts)[self._batteries].sum()
        self._round = int(np.clip(_WORK_PER_ROUND // block_work, 8, _BLOCKS_PER_ROUND))
        self._later = np.empty((2, len(tables.options.move)))
        self._throughput = np.ascontiguousarray(tables.moves.throughput.T)
        self._cost = np.ascontiguousarray(tables.moves.cost.T)
        # Rewards are the same in every slot, so a thread keeps its blocks if they are few.
        moves, helpers = len(tables.moves.free), min(thread_count(), self.blocks, self._round)
        places = -(-self.blocks // helpers)
        places = places if 8 * places * moves * CHANNEL_BLOCK <= _KEPT_BYTES else 1
        self._kept = [_Blocks.empty(places, moves) for _ in range(helpers)]

    def __call__(self, ahead: Floats, progress: ProgressBar) -> Floats:
        """[V, cost to come] for every battery, from [W, cost to come]."""
        tables = self._tables
        _look_ahead(tables.moves, tables.options, self._batteries, ahead, self._later)
        total = np.zeros((2, len(self._batteries)))
        for first in range(0, self.blocks, self._round):
            blocks = np.arange(first, min(first + self._round, self.blocks))
            total += self._each_block(blocks).sum(axis=0)
            progress.advance(len(blocks))
        return total.take(self._twin, axis=1)

    def _each_block(self, blocks: Ints) -> Floats:
        """Blocks are summed afterwards, in order, so the number of threads changes no bit."""
        tables, sums = self._tables, np.empty((len(blocks), 2, len(self._batteries)))

        def job(thread: int, share: slice) -> None:
            _back_up(
                self._throughput,
                self._cost,
                tables.g.probabilities,
                tables.h.probabilities,
                self._price,
                tables.options,
                self._batteries,
                self._later,
                blocks[share],
                self._kept[thread],
                aligned_empty(CHANNEL_BLOCK),
                aligned_empty(CHANNEL_BLOCK).view(np.int64),
                sums[share],
            )

        self._threads.share(job, len(blocks))
        return sums


@kernel
def _look_ahead(
    moves: Moves, options: Options, batteries: Ints, ahead: Floats, later: Floats
) -> None:
    for battery in batteries:
        for option in range(options.starts[battery], options.starts[battery + 1]):
            later[0, option] = continuation(moves, options.move[option], battery, ahead[0])
            later[1, option] = continuation(moves, options.move[option], battery, ahead[1])


@helper
def _load_block(
    throughput: Floats,
    cost: Floats,
    g_chances: Floats,
    h_chances: Floats,
    price: float,
    block: int,
    kept: _Blocks,
    place: int,
) -> None:
    """Fill the reward table. Lanes past the last channel repeat earlier ones, with no weight."""
    kept.held[place], lane = block, 0
    while lane < CHANNEL_BLOCK:
        g, h = divmod(block * CHANNEL_BLOCK + lane, len(h_chances))
        real, g = g < len(g_chances), g % len(g_chances)
        run = min(CHANNEL_BLOCK - lane, len(h_chances) - h)
        for i in range(run):
            kept.lane_g[place, lane + i] = g
            kept.lane_chance[place, lane + i] = g_chances[g] * h_chances[h + i] * real
        for move in range(len(cost)):
            source = throughput[move, h:]
            target = kept.rewards[place, move, lane:]
            charged = cost[move, g]
            for i in range(run):
                target[i] = reward(price, source[i], charged)
        lane += run


@helper
def _max_plus(
    options: Options, battery: int, later: Floats, rewards: Floats, best: Floats, winner: Ints
) -> None:
    """Each lane's best score and the first option to reach it, taking four options a pass."""
    last = options.starts[battery + 1] - 1
    for lane in range(CHANNEL_BLOCK):
        best[lane] = -np.inf
    for a in range(options.starts[battery], last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        row_a, row_b = rewards[options.move[a]], rewards[options.move[b]]
        row_c, row_d = rewards[options.move[c]], rewards[options.move[d]]
        later_a, later_b, later_c, later_d = later[a], later[b], later[c], later[d]
        for lane in range(CHANNEL_BLOCK):
            top, who = _higher(best[lane], winner[lane], row_a[lane] + later_a, a)
            top, who = _higher(top, who, row_b[lane] + later_b, b)
            top, who = _higher(top, who, row_c[lane] + later_c, c)
            best[lane], winner[lane] = _higher(top, who, row_d[lane] + later_d, d)


@helper
def _higher(top: float, who: int, score: float, option: int) -> tuple[float, int]:
    wins = score > top
    return (score if wins else top), (option if wins else who)


@kernel
def _back_up(
    throughput: Floats,
    cost: Floats,
    g_chances: Floats,
    h_chances: Floats,
    price: float,
    options: Options,
    batteries: Ints,
    later: Floats,
    blocks: Ints,
    kept: _Blocks,
    best: Floats,
    winner: Ints,
    sums: Floats,
) -> None:
    for row in range(len(blocks)):
        place = blocks[row] % len(kept.held)
        if kept.held[place] != blocks[row]:
            _load_block(throughput, cost, g_chances, h_chances, price, blocks[row], kept, place)
        for column in range(len(batteries)):
            _max_plus(options, batteries[column], later[0], kept.rewards[place], best, winner)
            value = charged = 0.0
            for lane in range(CHANNEL_BLOCK):
                option, chance = winner[lane], kept.lane_chance[place, lane]
                value += chance * best[lane]
                now = cost[options.move[option], kept.lane_g[place, lane]]
                charged += chance * (now + later[1, option])
            sums[row, 0, column], sums[row, 1, column] = value, charged
