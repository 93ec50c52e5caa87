"""The Bellman step on post-decision values.

With s the core, c the gains, m a move, r its expected reward, and W_t the value after slot t's
spending and before its harvest:

    V_t(s, c) = max_m [ r(m, c) + E_outcome W_t(s + shift(m, outcome), context of c) ]
    W_{t−1}(s, context) = E V_t(s after the harvest, the next gains)

In the general case r and the shift may also depend on s and c. `separable_step` and
`general_step` take the maximum, and `tables.transitions` the last mean.
"""

import numpy as np

from crmac_baselines.solver.bellman.general_step import GeneralBackUp
from crmac_baselines.solver.bellman.separable_step import SeparableBackUp
from crmac_baselines.solver.size import SCALAR_WORK
from crmac_baselines.solver.tables.axes import all_points, strides_of
from crmac_baselines.solver.tables.tables import Moves, Tables
from crmac_baselines.solver.ties import margin_at
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads, thread_count
from crmac_gym.support.arrays import Floats, Ints

_WORK_PER_ROUND = 4e9  # Ctrl-C is heard between rounds
_WORK_PER_THREAD = 1_000_000  # less is not worth waking one for


class BellmanStep:
    """Maps W to V, by [row, core, context], with V averaged over the gains outside the context.

    Row 0 holds the values. Further rows follow the greedy policy's cost and then its throughput,
    as many as `figures` asks for, along the `actual` moves and under each of their truths.
    """

    def __init__(
        self, tables: Tables, price: float, threads: Threads, figures: int, actual: Moves
    ) -> None:
        options, (cores, contexts) = tables.options, tables.cells
        self._threads, self._figures = threads, figures
        self._truths = (
            len(actual.probability) // len(tables.moves.probability)
            if tables.general is None
            else 1
        )
        self.shape = (1 + figures * self._truths, cores, contexts)
        margin = margin_at(tables.largest_throughput) if figures else None
        self._back_up: SeparableBackUp | GeneralBackUp
        if tables.general is None:
            self._back_up = SeparableBackUp(tables, price, margin, actual, self.shape[0])
            each_lane = 1
        else:
            self._back_up, each_lane = GeneralBackUp(tables, price, margin), SCALAR_WORK

        solved, twin_core, twin_context = _twins(tables)
        self.blocks = self._back_up.blocks
        work = each_lane * self._back_up.lanes * np.diff(options.starts)[solved].cumsum()
        self.work = int(work[-1]) * self.blocks
        each = max(1, int(_WORK_PER_ROUND // work[-1]))
        self._rounds = [
            np.arange(first, min(first + each, self.blocks))
            for first in range(0, self.blocks, each)
        ]
        # Each core is summed by one thread, in order, so the number of threads changes no bit.
        helpers = int(np.clip(self.work // _WORK_PER_THREAD, 1, thread_count()))
        self._shares = np.split(
            solved, work.searchsorted(work[-1] * np.arange(1, helpers) / helpers)
        )
        self._twin = twin_core[:, None] * contexts + twin_context

    def __call__(self, ahead: Floats, progress: ProgressBar | None = None) -> Floats:
        rows, cores, contexts = self.shape
        figures = ahead[1:].reshape(self._figures, self._truths * cores, contexts)
        sums = [np.zeros((rows, len(share), contexts)) for share in self._shares]

        def job(thread: int, _: slice) -> None:
            self._back_up(thread, self._shares[thread], blocks, ahead[0], figures, sums[thread])

        for blocks in self._rounds:
            if len(self._shares) == 1:
                job(0, slice(1))
            else:
                self._threads.share(job, len(self._shares))
            if progress is not None:
                progress.advance(len(blocks))
        return np.concatenate(sums, axis=1).reshape(rows, -1).take(self._twin, axis=1)


def _twins(tables: Tables) -> tuple[Ints, Ints, Ints]:
    """The cores to solve, and for every cell the one among them and the context that it equals.

    Interchangeable users need only the cells in which they stand in order of `Tables.precedence`.
    The policy puts them in that order too, so its figures are the same in twin cells.
    """
    (cores, contexts), scenario = tables.cells, tables.scenario
    if not tables.symmetric:
        return np.arange(cores), np.arange(cores), np.arange(contexts)[None]
    users, points = scenario.n_users, tables.axes.core.points()
    weights = tables.precedence(scenario)
    keys = tables.points_of_cores()[:, tables.numbering(scenario).own] @ weights
    order = np.argsort(keys, axis=1, kind="stable")
    for part in tables.axes.core.parts:
        if not part.shared:
            own = points[:, tables.axes.core.where[part.name]]
            own[:] = np.take_along_axis(own, order, axis=1)
    solved, twin = np.unique(points @ tables.axes.core.strides, return_inverse=True)
    if contexts == 1:
        return solved, twin, np.zeros((1, 1), dtype=np.int64)

    # The context decides between users whose cores are equal, so cores matter only by their ranks.
    ranks, which = np.unique((keys[:, :, None] > keys[:, None]).sum(2), axis=0, return_inverse=True)
    axes = tables.axes.context_sizes
    levels = all_points(axes).reshape(contexts, 2, users)  # g and h lead a user's entries
    orders = np.argsort(contexts * ranks[:, None] + weights[:2] @ levels, axis=2, kind="stable")
    traded = np.take_along_axis(levels[None], orders[:, :, None], axis=3)
    twin_contexts = traded.reshape(len(ranks), contexts, -1) @ strides_of(axes)
    return solved, twin, twin_contexts[which.ravel()]
