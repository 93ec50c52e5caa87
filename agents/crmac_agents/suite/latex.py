"""Writes the suite's table for pdfLaTeX. It needs no package, and spans two columns."""

import re
import textwrap
import unicodedata

from crmac_agents.suite.record import Suite
from crmac_agents.suite.table import Table, caption, table, upright

# For a name and for a score: the most characters on one line, and the share of the page's width.
NAME_CELL, _SCORE = (20, 0.2), (12, 0.1)
_MARKS = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # which the last row's \\ would take for its own
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "†": r"\dag{}",
    "ß": r"\ss{}",
    "–": "--",
    "—": "---",
    "−": "$-$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # those that have a command


def latex_table(suite: Suite) -> str:
    return as_latex_table(upright(*table(suite)), " ".join(caption(suite)))


def as_latex_table(cells: Table, title: str, score_cell: tuple[int, float] = _SCORE) -> str:
    header, rows = cells
    head, *body = (
        " & ".join([_cell(name, *NAME_CELL), *(_cell(x, *score_cell) for x in scores)]) + r" \\"
        for name, *scores in (header, *rows)
    )
    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_as_latex(title)}}}",
        r"\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{@{{}}l{'r' * (len(header) - 1)}@{{}}}}",
        *(r"\hline", head, r"\hline", *body, r"\hline"),
    ]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table*}", ""])


def _cell(text: str, most: int, width: float) -> str:
    """A long text is broken into lines, within its words if need be."""
    if len(text) <= most:
        return _as_latex(text)
    words = (textwrap.wrap(word, most // 2 + 1) for word in text.split())
    broken = " ".join(r"\allowbreak{}".join(map(_as_latex, pieces)) for pieces in words)
    return rf"\parbox[t]{{{width}\textwidth}}{{\raggedright {broken}\strut}}"


def _as_latex(text: str) -> str:
    marks = map(_as_mark, unicodedata.normalize("NFKC", text))
    return re.sub(r"^-(?=\d)", "$-$", "".join(marks))


def _as_mark(mark: str) -> str:
    """A character that pdfLaTeX has no glyph for is spelt as its code point."""
    parts = unicodedata.normalize("NFD", mark)
    letter, accent = parts[0], parts[1:]
    if mark in _MARKS or mark.isspace():
        return _MARKS.get(mark, " ")
    if mark in _GREEK:
        name = unicodedata.name(mark).split()[-1].replace("LAMDA", "LAMBDA")
        return rf"$\{name.lower() if mark.islower() else name.title()}$"
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return rf"\{_ACCENTS[accent]}{{{letter}}}"
    return mark if mark.isascii() and mark.isprintable() else f"U+{ord(mark):04X}"
