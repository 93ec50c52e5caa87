"""Writes the suite's results as JSON, CSV, LaTeX tables and figures."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from crmac_agents.outputs import as_label, colour, new_figure, write_csv, write_pdf, write_png
from crmac_agents.suite.latex import NAME_CELL, as_latex_table, latex_table
from crmac_agents.suite.learning_figures import curves_figure, dial_figure, families_in
from crmac_agents.suite.learning_tables import (
    CUMULATIVE_CAPTION,
    SUMMARY_CAPTION,
    cumulative_table,
    summary_rows,
    summary_table,
)
from crmac_agents.suite.record import Suite, penalised_bounds
from crmac_agents.suite.table import BOUND_TITLE, by_policy, upright
from crmac_agents.suite.tasks import ALL_TASKS, TASKS
from crmac_baselines.support.storage import write_text

_FAIR_EXCESS = 1.05  # of the limit


def write_files(suite: Suite, out: Path) -> None:
    suite.save(out / "suite.json")
    # The second name tells this column from `share`. Programs that read the first keep working.
    rows = [
        row | {"return_over_priced_optimum": row.get("share_of_optimum")} for row in suite.rows()
    ]
    write_csv(out / "suite.csv", rows)
    write_text(out / "suite.tex", latex_table(suite))
    write_png(out / "suite.png", picture(suite))
    figures = {name: dial_figure(suite, [name]) for name in families_in(suite)}
    if suite.budget:
        _write_learning_tables(suite, out)
        figures |= {"curves": curves} if (curves := curves_figure(suite)) else {}
    for name, figure in figures.items():
        write_png(out / f"{name}.png", figure)
        write_pdf(out / f"{name}.pdf", figure)


def _write_learning_tables(suite: Suite, out: Path) -> None:
    about = {"task", "policy", "kind", "seed", "ranked"}
    points = [
        trial.model_dump(include=about) | {"steps": steps, "cumulative_regret": regret}
        for trial in suite.trials
        for steps, regret in trial.curve
    ]
    write_csv(out / "curves.csv", points)
    write_csv(out / "summary.csv", summary_rows(suite))
    budget = f"Each run had a budget of {suite.budget:,} steps."
    summary = as_latex_table(summary_table(suite), f"{budget} {SUMMARY_CAPTION}", NAME_CELL)
    write_text(out / "summary.tex", summary)
    regrets = as_latex_table(upright(*cumulative_table(suite)), f"{budget} {CUMULATIVE_CAPTION}")
    write_text(out / "cumulative-regret.tex", regrets)


def picture(suite: Suite) -> Figure:
    """A panel for each task, with a bar for the median and a dot for each seed."""
    rows, bounds = by_policy(suite), penalised_bounds(suite)
    count = len(suite.yardsticks)
    lines = math.ceil(count / len(TASKS))
    columns = math.ceil(count / lines)
    figure = new_figure(
        0.6 + 0.1 * max(map(len, rows)) + 1.4 * columns, lines * (1.2 + 0.28 * len(rows))
    )
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    for axes in panels[count:]:
        axes.remove()
    for axes, task in zip(panels[:count], suite.yardsticks, strict=True):
        for place, trials in enumerate(own.get(task, []) for own in rows.values()):
            if (median := suite.median(trials)) is None:
                continue
            shade = {"reference": "#bbbbbb", "shipped": colour(5), "trained": colour(4)}[
                median.kind
            ]
            over = ALL_TASKS[task].constrained and (suite.of_limit(median) or 0) > _FAIR_EXCESS
            axes.barh(
                place,
                100 * (suite.share(median) or 0),
                color=shade,
                hatch="///" if over else None,
                fill=median.ranked,
                edgecolor=None if median.ranked else shade,
            )
            shares = [100 * x for x in map(suite.share, trials) if x is not None]
            axes.plot(shares, [place] * len(shares), ".", color="black", markersize=3)
        axes.axvline(100, color="black", linewidth=0.8, linestyle="--")
        if task in bounds:
            ceiling = 100 * bounds[task].episode_return / suite.yardsticks[task]
            axes.axvline(ceiling, color="black", linewidth=0.8, linestyle=":")
        low, high = axes.dataLim.intervalx
        axes.set(xlim=(1.1 * min(low, 0), 1.1 * high), title=task)
        axes.locator_params(axis="x", nbins=4, steps=[1, 5, 10])
    panels[0].set_yticks(range(len(rows)), [as_label(title) for title in rows])
    panels[0].invert_yaxis()
    key = "hatched: over the limit" + ("; empty: not ranked" if suite.budget else "")
    key += f"; dotted: the {BOUND_TITLE}" if bounds else ""
    figure.supxlabel(f"percent of the task's optimum or bound; {key}", fontsize=10)
    return figure
