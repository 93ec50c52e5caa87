"""Where cells run. Each back end gives every cell one thread, and yields cells as they finish."""

import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import joblib

from crmac_agents.ray_session import ray_session
from crmac_agents.sweep.cells import Cell, Outcome, failure, run_cell
from crmac_agents.workers import in_workers
from crmac_gym.support.inputs import check_count, choose

Backend: TypeAlias = Callable[[Sequence[Cell]], Iterator[tuple[Cell, Outcome]]]


def make_backend(name: str, jobs: int | None = None, address: str | None = None) -> Backend:
    """`jobs` cells run at a time: by default, one for each core here or in the cluster."""
    on_ray = choose("backend", name, ("joblib", "ray")) == "ray"
    if address is None:
        cores = joblib.cpu_count()
        jobs = check_count("jobs", cores if jobs is None else jobs, high=max(32, 4 * cores))
        return functools.partial(_on_ray if on_ray else _on_joblib, jobs=jobs)
    if not on_ray:
        raise ValueError("--address names a Ray cluster; add --backend ray.")
    jobs = None if jobs is None else check_count("jobs", jobs)
    return functools.partial(_on_ray, jobs=jobs, address=address)


def _on_joblib(cells: Sequence[Cell], jobs: int) -> Iterator[tuple[Cell, Outcome]]:
    calls = [functools.partial(run_cell, cell) for cell in cells]
    for number, finished in in_workers(calls, jobs):
        error = finished.exception()
        yield (cells[number], failure(error)) if error else finished.result()


def _on_ray(
    cells: Sequence[Cell], jobs: int | None, address: str | None = None
) -> Iterator[tuple[Cell, Outcome]]:
    waiting, at_once = deque(cells), min(jobs or len(cells), len(cells))
    running: dict[Any, Cell] = {}
    with ray_session(at_once, address) as ray:
        task = ray.remote(num_cpus=1, max_retries=1)(run_cell)
        while waiting or running:
            while waiting and len(running) < at_once:
                cell = waiting.popleft()
                running[task.remote(cell)] = cell
            (finished,), _ = ray.wait(list(running))
            cell = running.pop(finished)
            try:
                yield ray.get(finished)
            except ray.exceptions.RayError as error:
                yield cell, failure(error)
