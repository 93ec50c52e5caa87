"""Finding what a user names as `module:attribute`."""

import functools
import importlib
import re
import sys
from pathlib import Path
from typing import Any


def names_an_import(source: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:[\w.]+", source))


def import_named(source: str) -> Any:
    module, attribute = source.split(":")
    sys.path.insert(0, str(Path.cwd()))  # an installed command does not look here by itself
    try:
        found: Any = functools.reduce(
            getattr, attribute.split("."), importlib.import_module(module)
        )
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"Cannot import {source}: {error}") from None
    return found
