"""Keeping the import paths of modules that have moved. Programs and pickles name them."""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def forward_moved(package: str, folders: Mapping[str, str], **renamed: str) -> None:
    """`folders` lists the modules that went into each, and `renamed` gives any other's new path."""
    moved = {name: f"{to}.{name}" for to, names in folders.items() for name in names.split()}
    paths = {f"{package}.{old}": f"{package}.{new}" for old, new in (moved | renamed).items()}
    sys.meta_path.append(_Forwarder(paths))


class _Forwarder:
    """A finder and loader that gives the module itself, not a copy, and only when asked."""

    def __init__(self, paths: Mapping[str, str]) -> None:
        self._paths = paths

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in self._paths else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._paths[module.__name__])
