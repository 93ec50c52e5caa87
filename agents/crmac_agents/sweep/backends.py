"""Runs grid points in worker processes, through joblib or Ray, each on one thread."""

import contextlib
import functools
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import joblib

from crmac_agents.ray_session import ray_session
from crmac_agents.sweep.grid_points import GridPoint, PointResult, failure, run_point
from crmac_agents.workers import in_workers
from crmac_gym.support.inputs import check_count, choose

Backend: TypeAlias = Callable[[Sequence[GridPoint]], Iterator[tuple[GridPoint, PointResult]]]


def make_backend(name: str, jobs: int | None = None, address: str | None = None) -> Backend:
    """`jobs` points run at a time: by default, one for each core here or in the cluster."""
    on_ray = choose("backend", name, ("joblib", "ray")) == "ray"
    if address is None:
        cores = joblib.cpu_count()
        jobs = check_count("jobs", cores if jobs is None else jobs, high=max(32, 4 * cores))
        return functools.partial(_on_ray if on_ray else _on_joblib, jobs=jobs)
    if not on_ray:
        raise ValueError("--address names a Ray cluster; add --backend ray.")
    jobs = None if jobs is None else check_count("jobs", jobs)
    return functools.partial(_on_ray, jobs=jobs, address=address)


def _on_joblib(points: Sequence[GridPoint], jobs: int) -> Iterator[tuple[GridPoint, PointResult]]:
    calls = [functools.partial(run_point, point) for point in points]
    for number, finished in in_workers(calls, jobs):
        error = finished.exception()
        yield (points[number], failure(error)) if error else finished.result()


def _on_ray(
    points: Sequence[GridPoint], jobs: int | None, address: str | None = None
) -> Iterator[tuple[GridPoint, PointResult]]:
    waiting, at_once = deque(points), min(jobs or len(points), len(points))
    running: dict[Any, GridPoint] = {}
    # Ray reports a worker's death on standard output, which --json needs for itself.
    with contextlib.redirect_stdout(sys.stderr), ray_session(at_once, address) as ray:
        task = ray.remote(num_cpus=1, max_retries=1)(run_point)
        while waiting or running:
            while waiting and len(running) < at_once:
                point = waiting.popleft()
                running[task.remote(point)] = point
            (finished,), _ = ray.wait(list(running))
            point = running.pop(finished)
            try:
                yield ray.get(finished)
            except ray.exceptions.RayError as error:
                yield point, failure(error)
