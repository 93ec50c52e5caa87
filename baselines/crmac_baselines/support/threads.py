"""Running kernels on several cores.

Kernels release the GIL and threads last for one call. Unlike Numba's own thread pools, that leaves
nothing behind to break a forked child.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import TypeAlias, TypeVar

import numba

Job: TypeAlias = Callable[[int, slice], None]
Result = TypeVar("Result")


def thread_count() -> int:
    """All usable cores, unless the environment variable NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)


class Threads(ThreadPoolExecutor):
    """Helpers for the calling thread, for work that is shared out many times over."""

    def __init__(self) -> None:
        super().__init__(max(1, thread_count() - 1))

    def share(self, job: Job, items: int, least_each: int = 1) -> None:
        """Call `job(thread, share)` at once for even shares of `range(items)`."""
        count = max(1, min(thread_count(), items // least_each))
        shares = [slice(*ends) for ends in pairwise(items * t // count for t in range(count + 1))]
        others = self.map(job, range(1, count), shares[1:])
        job(0, shares[0])
        list(others)


def in_threads(job: Job, items: int, least_each: int = 1) -> None:
    """`Threads.share`, once."""
    with Threads() as threads:
        threads.share(job, items, least_each)


def in_order(job: Callable[[int], Result], items: range, threads: int) -> Iterator[Result]:
    """`map` on threads, with only a few results held at a time."""
    if threads == 1:
        yield from map(job, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(job, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        for future in running:
            yield future.result()
