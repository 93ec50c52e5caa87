"""Where cells run. Each back end gives every cell one thread, and yields cells as they finish."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import TypeAlias

import joblib

from crmac_agents.ray_session import ray_session
from crmac_agents.sweep.cells import Cell, Outcome, failure, run_cell
from crmac_gym.support.inputs import check_count, choose

Backend: TypeAlias = Callable[[Sequence[Cell]], Iterator[tuple[Cell, Outcome]]]


def make_backend(name: str, jobs: int | None = None, address: str | None = None) -> Backend:
    jobs = joblib.cpu_count() if jobs is None else check_count("jobs", jobs)
    if choose("backend", name, ("joblib", "ray")) == "ray":
        return functools.partial(_on_ray, jobs=jobs, address=address)
    if address is not None:
        raise ValueError("--address names a Ray cluster; add --backend ray.")
    return functools.partial(_on_joblib, jobs=jobs)


def _on_joblib(cells: Sequence[Cell], jobs: int) -> Iterator[tuple[Cell, Outcome]]:
    waiting = {cell.key: cell for cell in cells}
    try:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
            for cell, outcome in parallel(map(joblib.delayed(run_cell), cells)):
                del waiting[cell.key]
                yield cell, outcome
    except BrokenProcessPool as error:
        # A worker died, as when memory runs out. Running cells singly shows which one did it.
        for cell in waiting.values():
            yield from [(cell, failure(error))] if len(cells) == 1 else _on_joblib([cell], jobs)


def _on_ray(
    cells: Sequence[Cell], jobs: int, address: str | None
) -> Iterator[tuple[Cell, Outcome]]:
    with ray_session(jobs, address) as ray:
        task = ray.remote(num_cpus=1, max_retries=1)(run_cell)
        running = {task.remote(cell): cell for cell in cells}
        while running:
            (finished,), _ = ray.wait(list(running))
            cell = running.pop(finished)
            try:
                yield ray.get(finished)
            except ray.exceptions.RayError as error:
                yield cell, failure(error)
