"""Reads and writes versioned files, which hold no pickles and are never left half written."""

import errno
import glob
import json
import os
import shutil
import stat
import tempfile
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from crmac_gym.support.arrays import Array

PathLike: TypeAlias = str | os.PathLike[str]
_DAMAGE = (ValueError, LookupError, TypeError, EOFError)
_ABANDONED_AFTER_SECONDS = 600  # a younger draft may be another process's, still being written


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A file whose content reaches `path` only when it is complete.

    A file keeps its mode, a link is followed, and a pipe or device is written to.
    """
    given = Path(path)
    given.parent.mkdir(parents=True, exist_ok=True)
    with _naming(given):
        old = _status(given)
        ordinary = old is None or stat.S_ISREG(old.st_mode)
        with _replacing(given.resolve(), old) if ordinary else _streaming(given) as file:
            yield file


def check_writable(*paths: PathLike) -> None:
    """Raise now the `OSError` that `atomic_write` would raise later. Nothing is changed."""
    for path in map(Path, paths):
        with _naming(path):
            old = _status(path)
            if old is None or stat.S_ISREG(old.st_mode):
                with tempfile.TemporaryFile(dir=_nearest_folder(path)) as trial:
                    trial.write(b"0")  # a full disk may still take an empty file
            elif stat.S_ISDIR(old.st_mode):
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            elif not os.access(path, os.W_OK):  # to open and close a pipe would end its reader
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(as_utf8(text))


def as_utf8(text: str) -> bytes:
    """Escapes what is not text at all, such as the bytes of a file name in another encoding."""
    return text.encode(errors="backslashreplace")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:  # which names the draft, or no file at all
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _nearest_folder(path: Path) -> Path:
    """Where `atomic_write` would first create something: its draft, or a missing folder."""
    if path.is_symlink():
        return path.resolve().parent
    return next(filter(os.path.lexists, path.absolute().parents), path.parent)


@contextmanager
def _replacing(target: Path, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    stem = f".{target.name[:50]}"  # so that the draft's name is never too long
    for left in target.parent.glob(f"{glob.escape(stem)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                left.unlink()
    draft = target.with_name(f"{stem}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            if old is not None:
                _take_rights(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _take_rights(draft: Path, old: os.stat_result) -> None:
    """As far as this user and this file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _streaming(target: Path) -> Iterator[IO[bytes]]:
    """By way of a real file, because NumPy's writers seek."""
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        with target.open("wb") as stream:
            shutil.copyfileobj(draft, stream)


def is_intact_zip(file: IO[bytes]) -> bool:
    """Whether it is an archive whose members all match their checksums.

    NumPy and torch parse a member before its checksum is known, and may never read up to it.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.testzip() is None
    except Exception:  # a changed byte can call for any decompressor, a password or a bad seek
        return False


@dataclass(frozen=True)
class FileFormat:
    """One kind of file, as JSON or as `.npz` arrays with a JSON header.

    The readers are context managers: whatever goes wrong while the content is being used is
    reported as a fault of the file, by name.
    """

    kind: str
    version: int

    def stamped(self, content: Mapping[str, object]) -> dict[str, Any]:
        return {"format": f"crmac-{self.kind}", "format_version": self.version, **content}

    def write_json(self, path: PathLike, content: Mapping[str, object]) -> None:
        write_text(path, json.dumps(self.stamped(content), indent=1, allow_nan=False) + "\n")

    def write_arrays(
        self, path: PathLike, header: Mapping[str, object], arrays: Mapping[str, Array]
    ) -> None:
        members: dict[str, Any] = {"header": json.dumps(self.stamped(header)), **arrays}
        with atomic_write(path) as file:
            np.savez_compressed(file, **members)

    @contextmanager
    def read_json(self, path: PathLike) -> Iterator[dict[str, Any]]:
        with self.blaming(path):
            yield self._checked(Path(path).read_bytes())

    @contextmanager
    def read_arrays(self, path: PathLike) -> Iterator[tuple[dict[str, Any], Mapping[str, Array]]]:
        with self.blaming(path), Path(path).open("rb") as file:
            if not is_intact_zip(file):
                raise ValueError("it is damaged, or not a complete .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                yield self._checked(str(archive.get("header", "{}"))), archive

    def _checked(self, text: str | bytes) -> dict[str, Any]:
        try:
            content = json.loads(text)
        except ValueError as error:
            raise ValueError(f"it is cut short or is not JSON ({error})") from None
        if not isinstance(content, dict) or content.pop("format", None) != f"crmac-{self.kind}":
            raise ValueError("it is another kind of file")
        if (version := content.pop("format_version")) > self.version:
            raise ValueError(
                f"its format version is {version} and this release reads up to {self.version}; "
                "upgrade crmac-gym"
            )
        return content

    @contextmanager
    def blaming(self, path: PathLike) -> Iterator[None]:
        """Report what goes wrong inside as a fault of this file."""
        try:
            yield
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"Cannot read {path} as a crmac {self.kind} file: {cause}") from None
