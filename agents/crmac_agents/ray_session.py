"""Starts Ray with one thread for each task, and by default for this machine alone."""

import contextlib
import functools
import os
import site
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from crmac_agents.workers import ONE_THREAD


@contextlib.contextmanager
def ray_session(jobs: int, address: str | None = None) -> Iterator[Any]:
    """Ray at `address`, or else a private instance on loopback that reports to nobody."""
    with _environment({"RAY_USAGE_STATS_ENABLED": "0", **({} if address else _private())}):
        try:
            import ray
        except ImportError:
            raise ValueError('Ray is not installed: run pip install ".[ray]" in a clone.') from None
        if address:
            ray.init(address, runtime_env={"env_vars": ONE_THREAD}, log_to_driver=False)
        else:
            ray.init("local", num_cpus=jobs, include_dashboard=False, log_to_driver=False)
    try:
        yield ray
    finally:
        ray.shutdown()


def _private() -> dict[str, str]:
    return {
        "HOME": _ray_home().name,
        "USERPROFILE": _ray_home().name,  # what `~` means on Windows
        "PYTHONUSERBASE": site.getuserbase(),  # keeps `pip install --user` packages in reach
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: listen on loopback only
        **ONE_THREAD,
    }


@functools.cache
def _ray_home() -> "tempfile.TemporaryDirectory[str]":
    """A home folder with the file that stops Ray from probing cloud metadata servers.

    Turning usage statistics off does not stop that. There is one for the whole process, because
    Ray keeps its access token there and remembers it.
    """
    home = tempfile.TemporaryDirectory()
    Path(home.name, "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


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
