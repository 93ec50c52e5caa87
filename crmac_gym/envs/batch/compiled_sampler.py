"""Draws a batch's episodes in compiled loops, with the very numbers that `Sampler` gives."""

from functools import lru_cache

import numpy as np

from crmac_gym.envs.batch.pcg64 import Wide, leaps_of, state_after, take_stream, uniform_of
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import kernel
from crmac_gym.model.sampling import Chain
from crmac_gym.support.arrays import Array, Floats, Ints, aligned_empty

_MOST_UNROLLED_LEVELS = 16
_EPISODES_SIDE_BY_SIDE = 32


def draw_quickly(
    problem: Problem, rng: np.random.Generator, count: int, spent: Floats | None = None
) -> Floats:
    """`problem.draw`, to the bit, and leaving `rng` in the same state.

    In memory each slot's rows lie together, in the order in which they are played. It may
    write over `spent`, earlier draws that nobody needs any more.
    """
    sampler, generator = problem.sampler, rng.bit_generator
    usual = problem.quantised and not problem.episodes and type(generator) is np.random.PCG64
    if not usual or len(sampler.edges) > _MOST_UNROLLED_LEVELS:
        return problem.draw(rng, count)
    edges, values = (_side_by_side(table) for table in (sampler.edges, sampler.values))
    (rows, columns), unrolled = sampler.shape, (0,) * len(edges)
    by_slot = None if spent is None else spent.swapaxes(0, 1)
    if by_slot is None or by_slot.shape != (rows, count, columns) or not by_slot.flags.carray:
        by_slot = aligned_empty(rows, count, columns)
    stream = *take_stream(generator, by_slot.size), *_leaps(rows, columns)
    _draw_levels(*stream, edges, values, by_slot.reshape(rows, -1), unrolled)
    for chain in sampler.chains:
        _walk(chain, by_slot, np.full(count, len(chain.values)))
    return sampler.finished(by_slot.swapaxes(0, 1))


@lru_cache(maxsize=16)
def _leaps(rows: int, columns: int) -> tuple[Array, Array]:
    """To each number in a slot of the episodes side by side; and past a slot, and past them all."""
    starts = range(0, _EPISODES_SIDE_BY_SIDE * rows * columns, rows * columns)
    steps = [start + column + 1 for start in starts for column in range(columns)]
    return leaps_of(steps), leaps_of([columns, starts.stop])


def _side_by_side(table: Floats) -> Floats:
    """A table's columns repeated for several episodes, to make loops long enough to vectorise."""
    wide = aligned_empty(len(table), _EPISODES_SIDE_BY_SIDE, table.shape[1])
    wide[:] = table[:, None]
    return wide.reshape(len(table), -1)


@kernel
def _draw_levels(
    state: Wide,
    increment: Wide,
    to_number: Array,
    onward: Array,
    edges: Floats,
    values: Floats,
    by_slot: Floats,
    one_per_level: tuple[int, ...],
) -> None:
    """Each uniform number becomes the value of the last edge that it reaches, if there is one.

    A tuple's length is part of its type, so this is compiled with the levels' loop unrolled.
    """
    width = edges.shape[1]
    for slot in range(len(by_slot)):
        before = state
        for start in range(0, by_slot.shape[1], width):
            stretch = by_slot[slot, start : start + width]
            for i in range(len(stretch)):
                uniform = picked = uniform_of(state_after(before, increment, to_number, i))
                for level in range(len(one_per_level)):
                    value = values[level, i]
                    picked = value if uniform >= edges[level, i] else picked
                stretch[i] = picked
            before = state_after(before, increment, onward, 1)
        state = state_after(state, increment, onward, 0)


@kernel
def _walk(chain: Chain, by_slot: Floats, last: Ints) -> None:
    for row in range(chain.first_row, len(by_slot) + chain.first_row):
        for episode in range(len(last)):
            uniform, level = by_slot[row, episode, chain.column], -1
            for edge in chain.edges[last[episode]]:
                level += uniform >= edge
            by_slot[row, episode, chain.column], last[episode] = chain.values[level], level
