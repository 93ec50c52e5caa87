"""Prints tables and JSON to standard output, and all other messages to standard error."""

import codecs
import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from crmac_agents.labels import as_shown, queue_title, unit_sources, units_note

if TYPE_CHECKING:
    from crmac_agents.stored_score import Score
    from crmac_gym import Scenario

_UNLIMITED_WIDTH = 1000
_MEAN_QUEUES = "mean_age", "mean_queue"
_IN_ASCII = str.maketrans({"×": "x", "±": "+-", "µ": "u", "−": "-", "–": "-", "…": "..."})


def tolerate_any_encoding() -> None:
    """Spell in ASCII what the standard streams' encoding lacks, instead of failing on it."""
    codecs.register_error("crmac-ascii", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="crmac-ascii")


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end].translate(_IN_ASCII)
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


def print_json(content: object) -> None:
    print(json.dumps(content, indent=1, allow_nan=False, default=str))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()
) -> None:
    """Cells are `Text`, so that brackets in a user's name are not taken for markup."""
    table, rows = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0), list(rows)
    for column, title in enumerate(header):
        wordy = any(row[column][:1].isalpha() for row in rows)
        table.add_column(
            Text(f" {title}" if column else title),
            justify="left" if wordy else "right",
            overflow="fold",
        )
    for first, *rest in rows:
        table.add_row(Text(first), *(Text(f" {cell}") for cell in rest))
    console = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    console.print(table)
    for order, note in enumerate(notes):
        console.print(Text(note if order else f"\n{note}"))


def print_figures(figures: Mapping[str, Any], as_json: bool, scenario: "Scenario") -> None:
    """A scenario's figures, as a JSON object or a table with their units and any `note` below."""
    if as_json:
        print_json(figures)
        return
    left_out = "note", "metrics", "metric_errors", "constrained"
    shown = {
        name: x for name, x in as_shown(figures).items() if x is not None and name not in left_out
    }
    rows = [[name.replace("_", " "), cell_text(value)] for name, value in shown.items()]
    with_queue = not shown.keys().isdisjoint(_MEAN_QUEUES)
    notes = units_note(unit_sources(scenario), with_queue), figures.get("note")
    print_table(["figure", "value"], rows, filter(None, notes))


def figures_of(score: "Score", scenario: "Scenario") -> dict[str, Any]:
    """A score with any mean queue. Where the optimum is negative, that and the regret lead.

    In the constrained problem, that problem's own figures come before all others.
    """
    from crmac_agents.stored_score import CONSTRAINED_FIGURES  # which the help must not wait for

    figures, leading = score.model_dump(), list(CONSTRAINED_FIGURES) if score.constrained else []
    if title := queue_title(unit_sources(scenario)):
        figures[title.replace(" ", "_")] = score.mean_queue
    if score.regret is not None and score.episode_return + score.regret < 0:
        leading += ["regret", *_MEAN_QUEUES]
    return {name: figures[name] for name in leading if name in figures} | figures


def cell_text(value: object) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def warn_of_unused(options: Mapping[str, object], reason: str) -> None:
    """Say that those of these options that were given have no effect."""
    if given := [flag for flag, value in options.items() if value]:
        tell(f"Warning: {reason}, so this has no effect: {', '.join(given)}.")
