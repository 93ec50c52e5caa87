"""Writes CSV files and figures, and escapes users' text so that it stays plain text there."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from crmac_baselines.support.storage import as_utf8, atomic_write, write_text

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, dict.fromkeys(key for row in rows for key in row), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def new_figure(width: float, height: float, dpi: int = 110) -> Figure:
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def write_png(path: Path, figure: Figure) -> None:
    with atomic_write(path) as file:
        file.write(as_png(figure))


def write_pdf(path: Path, figure: Figure) -> None:
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def as_label(text: str) -> str:
    """Text that Matplotlib neither reads as mathematics nor hides from a legend."""
    text = as_utf8(text).decode()
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _inert(value: object) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
