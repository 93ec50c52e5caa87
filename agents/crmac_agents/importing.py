"""Imports what a user names as `module:attribute`, also from the current folder."""

import contextlib
import functools
import importlib
import re
import sys
import traceback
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
        with contextlib.redirect_stdout(sys.stderr):  # what it prints would spoil --json
            found: Any = importlib.import_module(module)
        return functools.reduce(getattr, attribute.split("."), found)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"Cannot import {source}: {error}") from None
    except (Exception, SystemExit) as error:  # the module's own code has failed
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise ValueError(
            f"Cannot import {source}: it raised {type(error).__name__}: {error} ({place.filename}, "
            f"line {place.lineno})."
        ) from error
