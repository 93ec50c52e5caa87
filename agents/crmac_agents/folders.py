"""Claims output folders, so that commands started together never overwrite each other."""

import contextlib
import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

_LOCK_FILE = ".lock"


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
        if _has_locks(folder):
            lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by a run that is still going.") from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Some clusters' file systems have none, which filelock may take for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # nobody else can hold this file
            return False
    return True


def holds_files(folder: Path) -> bool:
    return folder.exists() and any(path.name != _LOCK_FILE for path in folder.iterdir())
