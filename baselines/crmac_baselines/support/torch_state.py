"""Limits torch to one thread for a while. Importing this module does not import torch."""

import contextlib
from collections.abc import Iterator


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
