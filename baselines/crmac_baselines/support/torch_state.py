"""Changing torch's global settings for a while. Importing this does not import torch."""

import contextlib
import sys
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def one_torch_thread() -> Iterator[int]:
    """Run each torch operation on one thread, and give the number that torch had."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def torch_seeded(seed: int) -> Iterator[None]:
    """Make a sampling model repeatable, without disturbing the training that it may be in."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    legacy = np.random.get_state()  # noqa: NPY002 (DQN explores with NumPy's global generator)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(legacy)  # noqa: NPY002
