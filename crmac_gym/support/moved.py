"""Keeps old import paths working after a module or a class has moved.

Programs, pickles, saved models and saved env specs all name things by their import path. Each
package lists its own moves in `old_paths.py`.
"""

import importlib
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class Discarded(tuple[Any, ...]):
    """Stands in for a named tuple in an older pickle, whose owner builds it anew."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls, fields)


def forward_moved(
    package: str, modules: Mapping[str, str], names: Mapping[str, Mapping[str, str]]
) -> None:
    """Make the old paths within `package` lead to the new ones.

    Args:
        package: The package's name. All other paths are relative to it.
        modules: The new path of each module that has moved.
        names: For an old module, each name that has left it or changed, as `"module:name"`.
    """
    forwarder = _Forwarder(package, modules, names)
    # It goes first, or a file in a moved folder would be loaded again under its old path.
    sys.meta_path.insert(0, forwarder)
    vars(sys.modules[package])["__getattr__"] = forwarder.attribute_of_package
    for unmoved in names.keys() - modules.keys():
        forwarder.add_old_names(unmoved, importlib.import_module(f"{package}.{unmoved}"))


class _Forwarder:
    """An import finder and loader that answers an old path with the new module itself."""

    def __init__(
        self, package: str, modules: Mapping[str, str], names: Mapping[str, Mapping[str, str]]
    ) -> None:
        self._package, self._names = package, names
        self._own_getattr = vars(sys.modules[package]).get("__getattr__")
        self._new_paths = {f"{package}.{old}": f"{package}.{new}" for old, new in modules.items()}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self._new_paths else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(self._new_paths[module.__name__])
        self.add_old_names(module.__name__.removeprefix(f"{self._package}."), moved)
        sys.modules[module.__name__] = moved

    def add_old_names(self, old_path: str, module: ModuleType) -> None:
        for name, place in self._names.get(old_path, {}).items():
            setattr(module, name, pkgutil.resolve_name(f"{self._package}.{place}"))

    def attribute_of_package(self, name: str) -> object:
        """Importing a package used to load these modules, so they need no import of their own."""
        if (path := f"{self._package}.{name}") in self._new_paths:
            return importlib.import_module(path)
        if self._own_getattr is None:
            raise AttributeError(f"module {self._package!r} has no attribute {name!r}")
        return self._own_getattr(name)
