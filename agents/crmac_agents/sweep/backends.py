"""Where cells run. Each back end gives every cell one thread, and yields cells as they finish."""

import contextlib
import functools
import os
import site
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeAlias

import joblib

from crmac_agents.sweep.cells import Cell, Outcome, failure, run_cell
from crmac_gym.inputs import check_count, choose

Backend: TypeAlias = Callable[[Sequence[Cell]], Iterator[tuple[Cell, Outcome]]]

_ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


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


@contextlib.contextmanager
def ray_session(jobs: int, address: str | None = None) -> Iterator[Any]:
    """Ray at `address`, or else a private instance on loopback that reports to nobody."""
    with tempfile.TemporaryDirectory() as home:
        # Even with usage statistics off, Ray asks cloud metadata servers where it is running,
        # unless it finds this file in its home folder.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        private = {
            "HOME": home,
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: listen on loopback only
            **_ONE_THREAD,
        }
        with _environment({"RAY_USAGE_STATS_ENABLED": "0", **({} if address else private)}):
            try:
                import ray
            except ImportError:
                raise ValueError(
                    'Ray is not installed: run pip install ".[ray]" in a clone.'
                ) from None
            if address:
                ray.init(address, runtime_env={"env_vars": _ONE_THREAD}, log_to_driver=False)
            else:
                ray.init("local", num_cpus=jobs, include_dashboard=False, log_to_driver=False)
        try:
            yield ray
        finally:
            ray.shutdown()


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
