"""Running kernels on several cores.

Kernels release the GIL and threads last for one call. Unlike Numba's own thread pools, that leaves
nothing behind to break a forked child.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numba


def thread_count() -> int:
    """All usable cores, unless the environment variable NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)


def in_threads(job: Callable[[int, slice], None], items: int, least_each: int = 1) -> None:
    """Call `job(thread, share)` at once for even shares of `range(items)`."""
    threads = max(1, min(thread_count(), items // least_each))
    if threads == 1:
        job(0, slice(0, items))
        return
    shares = [slice(*ends) for ends in pairwise(items * t // threads for t in range(threads + 1))]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(job, range(1, threads), shares[1:])
        job(0, shares[0])
        list(others)
