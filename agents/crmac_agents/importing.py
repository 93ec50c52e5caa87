"""Imports what a user names as `module:attribute`, also from the current folder."""

import functools
import importlib
import re
import sys
from pathlib import Path
from typing import Any


def names_an_import(source: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:[\w.]+", source))


def import_from_current_folder() -> None:
    """Let imports find a user's modules there. An installed command does not look by itself."""
    if (folder := str(Path.cwd())) not in sys.path[:1]:
        sys.path.insert(0, folder)


def import_named(source: str) -> Any:
    module, attribute = source.split(":")
    import_from_current_folder()
    try:
        found: Any = functools.reduce(
            getattr, attribute.split("."), importlib.import_module(module)
        )
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"Cannot import {source}: {error}") from None
    return found
