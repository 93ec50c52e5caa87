"""Writes the suite's results as JSON, CSV, a LaTeX table and a picture."""

from pathlib import Path

from matplotlib.figure import Figure

from crmac_agents.outputs import as_label, colour, new_figure, write_csv, write_png
from crmac_agents.suite.latex import latex_table
from crmac_agents.suite.record import Suite
from crmac_agents.suite.table import by_policy
from crmac_agents.suite.tasks import ALL_TASKS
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


def picture(suite: Suite) -> Figure:
    """A panel for each task, with a bar for the median and a dot for each seed."""
    rows = by_policy(suite)
    figure = new_figure(
        0.6 + 0.1 * max(map(len, rows)) + 1.4 * len(suite.yardsticks), 1.2 + 0.28 * len(rows)
    )
    panels = figure.subplots(1, len(suite.yardsticks), sharey=True, squeeze=False)[0]
    for axes, task in zip(panels, suite.yardsticks, strict=True):
        for place, trials in enumerate(own.get(task, []) for own in rows.values()):
            if (median := suite.median(trials)) is None:
                continue
            shade = {"reference": "#bbbbbb", "shipped": colour(5), "trained": colour(4)}[
                median.kind
            ]
            over = ALL_TASKS[task].constrained and (suite.of_limit(median) or 0) > _FAIR_EXCESS
            axes.barh(
                place, 100 * (suite.share(median) or 0), color=shade, hatch="///" if over else None
            )
            shares = [100 * x for x in map(suite.share, trials) if x is not None]
            axes.plot(shares, [place] * len(shares), ".", color="black", markersize=3)
        axes.axvline(100, color="black", linewidth=0.8, linestyle="--")
        low, high = axes.dataLim.intervalx
        axes.set(xlim=(1.1 * min(low, 0), 1.1 * high), title=task)
        axes.locator_params(axis="x", nbins=4, steps=[1, 5, 10])
    panels[0].set_yticks(range(len(rows)), [as_label(title) for title in rows])
    panels[0].invert_yaxis()
    figure.supxlabel("percent of the task's optimum or bound; hatched: over the limit", fontsize=10)
    return figure
