"""Reads TOML and JSON settings files, whatever their encoding, and single values as typed."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from crmac_gym.support.inputs import COMMA_ADVICE, COMMA_IN_NUMBER

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_FILE_BYTES = 4_000_000
_STRING_OR_COMMENT = re.compile(r"""("(?:\\.|[^"\\\n])*"?)|(?:#|//).*|/\*[\s\S]*?(?:\*/|\Z)""")


def read_settings(path: Path) -> dict[str, Any]:
    """The table of settings in a file. Its content tells TOML from JSON, not its name."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    try:
        if len(raw) > MAX_FILE_BYTES:
            raise ValueError(f"it is over the size limit of {MAX_FILE_BYTES:,} bytes")
        return _parse(_decode(raw))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"Cannot read {path} as TOML or JSON: {error}") from None


def parse_value(text: str) -> Any:
    """One value as typed on a command line: JSON, TOML, or else a bare word."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError:
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            return text


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Keys and values are ASCII, so which code page a comment used does not matter.
        text = raw.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").lstrip("\ufeff")


def _parse(text: str) -> dict[str, Any]:
    if not text.strip():
        raise ValueError("it is empty")
    try:
        if (bare := _without_comments(text)).lstrip().startswith("{"):
            return dict(json.loads(bare, object_pairs_hook=_without_repeats))
        return tomllib.loads(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        advice = f"; {COMMA_ADVICE}" if COMMA_IN_NUMBER.search(line) else ""
        raise ValueError(f"{error}, in {line[:80]!r}{advice}") from None


def _without_comments(text: str) -> str:
    """JSON has no comments, yet people add them. Blanks keep each error's line and column."""
    return _STRING_OR_COMMENT.sub(lambda found: found[1] or re.sub(".", " ", found[0]), text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"{key!r} is given twice; keep one")
        table[key] = value
    return table
