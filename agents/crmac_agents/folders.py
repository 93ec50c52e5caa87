"""Claiming folders, so that commands started together never write over each other's work."""

import contextlib
import errno
import itertools
from collections.abc import Iterator
from pathlib import Path

import filelock

_LOCK_FILE = ".lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


@contextlib.contextmanager
def numbered_folder(parent: Path, name: str) -> Iterator[Path]:
    """A new folder `name-N`, claimed by creating it, and given back if nothing is put in it."""
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = parent / f"{name}-{number}"
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def sole_use(folder: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Keeps other processes out. The system lifts the lock however this one ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK_FILE, timeout=wait_seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by a run that is still going.") from None
    except (NotImplementedError, OSError) as error:  # some cluster file systems have no locks
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        lock.release()


def holds_files(folder: Path) -> bool:
    return folder.exists() and any(path.name != _LOCK_FILE for path in folder.iterdir())
