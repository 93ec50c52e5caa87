"""Files that say what they are, hold no pickles, and are written whole or not at all."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from crmac_gym.support.arrays import Array

PathLike: TypeAlias = str | os.PathLike[str]
_DAMAGE = (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only when it is complete."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


@dataclass(frozen=True)
class FileFormat:
    """One kind of file, as JSON or as `.npz` arrays with a JSON header.

    The readers are context managers: whatever goes wrong while the content is being used is
    reported as a fault of the file, by name.
    """

    kind: str
    version: int

    def stamped(self, content: Mapping[str, Any]) -> dict[str, Any]:
        return {"format": f"crmac-{self.kind}", "format_version": self.version, **content}

    def write_json(self, path: PathLike, content: Mapping[str, Any]) -> None:
        write_text(path, json.dumps(self.stamped(content), indent=1, allow_nan=False) + "\n")

    def write_arrays(
        self, path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> None:
        members: dict[str, Any] = {"header": json.dumps(self.stamped(header)), **arrays}
        with atomic_write(path) as file:
            np.savez_compressed(file, **members)

    @contextmanager
    def read_json(self, path: PathLike) -> Iterator[dict[str, Any]]:
        with self._blaming(path):
            yield self._checked(Path(path).read_bytes())

    @contextmanager
    def read_arrays(self, path: PathLike) -> Iterator[tuple[dict[str, Any], Mapping[str, Array]]]:
        with self._blaming(path), Path(path).open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a complete .npz archive")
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
    def _blaming(self, path: PathLike) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"Cannot read {path} as a crmac {self.kind} file: {cause}") from None
