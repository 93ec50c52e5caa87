"""What `--out` writes: JSON, CSV, a LaTeX table and a picture."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from crmac_agents.outputs import as_label, colour, new_figure, write_csv, write_png
from crmac_agents.suite.record import Suite
from crmac_agents.suite.table import by_policy, footnotes, table
from crmac_agents.suite.tasks import TASKS
from crmac_baselines.support.storage import write_text

_FAIR_EXCESS = 1.05  # of the limit
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # which the last row's \\ would take for its own
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "\n": " ",
}


def write_files(suite: Suite, out: Path) -> None:
    suite.save(out / "suite.json")
    write_csv(out / "suite.csv", suite.rows())
    write_text(out / "suite.tex", latex_table(suite))
    write_png(out / "suite.png", picture(suite))


def latex_table(suite: Suite) -> str:
    header, rows = table(suite)
    head, *body = (" & ".join(map(_as_latex, row)) + r" \\" for row in (header, *rows))
    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_as_latex(' '.join(footnotes(suite)))}}}",
    ]
    lines += [
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
    ]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table*}", ""])


def picture(suite: Suite) -> Figure:
    """A panel for each task, with a bar for the median and a dot for each seed."""
    rows = by_policy(suite)
    figure = new_figure(1.8 + 1.3 * len(suite.yardsticks), 1.2 + 0.28 * len(rows))
    panels = figure.subplots(1, len(suite.yardsticks), sharey=True, squeeze=False)[0]
    for axes, task in zip(panels, suite.yardsticks, strict=True):
        for place, trials in enumerate(own.get(task, []) for own in rows.values()):
            if (median := suite.median(trials)) is None:
                continue
            shade = {"reference": "#bbbbbb", "shipped": colour(5), "trained": colour(4)}[
                median.kind
            ]
            over = TASKS[task].constrained and (suite.of_limit(median) or 0) > _FAIR_EXCESS
            axes.barh(place, 100 * (suite.share(median) or 0), color=shade, hatch="///" * over)
            shares = [100 * x for x in map(suite.share, trials) if x is not None]
            axes.plot(shares, [place] * len(shares), ".", color="black", markersize=3)
        axes.axvline(100, color="black", linewidth=0.8, linestyle="--")
        axes.set(xlim=(0, 110), xticks=[0, 50, 100], title=task)
    panels[0].set_yticks(range(len(rows)), [as_label(title) for title in rows])
    panels[0].invert_yaxis()
    figure.supxlabel("percent of the task's yardstick; hatched: over the limit", fontsize=10)
    return figure


def _as_latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(mark, mark) for mark in text))
