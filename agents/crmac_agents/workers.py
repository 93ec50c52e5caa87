"""Runs calls in worker processes that have one thread each, and end when their parent does."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from joblib.externals import loky

Result = TypeVar("Result")

ONE_THREAD = {
    **{f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")},
    "VECLIB_MAXIMUM_THREADS": "1",
}


def in_workers(
    calls: Sequence[Callable[[], Result]], jobs: int
) -> Iterator[tuple[int, "futures.Future[Result]"]]:
    """Each call's number and its result or error, as they finish, with `jobs` at a time.

    Not through `joblib.Parallel`, which runs a single job in this very process, and whose workers
    outlive a kill.
    """
    waiting = deque(enumerate(calls))
    idle: list[Any] = []
    running: dict[futures.Future[Result], tuple[Any, int]] = {}
    with _Workers() as workers:
        while waiting or running:
            while waiting and len(running) < jobs:
                worker, (number, call) = idle.pop() if idle else workers.start(), waiting.popleft()
                running[worker.submit(call)] = worker, number
            for finished in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                worker, number = running.pop(finished)
                if not finished.exception():  # else it may have died, as when memory runs out
                    idle.append(worker)
                yield number, finished


class _Workers(contextlib.ExitStack):
    """A context manager that starts workers, and stops them at its end even if they are busy."""

    def __init__(self) -> None:
        super().__init__()
        # Nothing is ever sent. The system closes the sending end however this process ends.
        self._lifeline, sending_end = multiprocessing.Pipe(duplex=False)
        self.enter_context(self._lifeline)
        self.enter_context(sending_end)

    def start(self) -> loky.ProcessPoolExecutor:
        """A pool of one process, so that its death breaks no other's task."""
        worker = loky.ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=[self._lifeline], env=ONE_THREAD
        )
        self.push(lambda stopped_by, *_: worker.shutdown(kill_workers=stopped_by is not None))
        return worker


def _follow_parent(lifeline: Connection) -> None:
    def exit_when_cut() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    # Any process that a call starts would inherit loky's method, which only loky's own know.
    multiprocessing.set_start_method(None, force=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=exit_when_cut, daemon=True).start()
