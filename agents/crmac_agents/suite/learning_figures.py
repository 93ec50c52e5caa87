"""Draws the regret of training against its steps, and a family's scores against its dial."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from crmac_agents.outputs import as_label, colour, new_figure
from crmac_agents.suite.record import Suite
from crmac_agents.suite.table import by_policy
from crmac_agents.suite.tasks import ALL_TASKS, FAMILIES, task_names
from crmac_gym.support.arrays import Array, Floats

_MOST_COLUMNS = 4  # so that a family fills a row
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))  # for print without colour
_MARKERS = "osD^vPX"


def curves_figure(suite: Suite) -> Figure | None:
    """A panel for each task that has ranked curves, if any has."""
    drawn = {trial.task for trial in suite.trials if trial.ranked and trial.curve}
    if not (tasks := [task for task in ALL_TASKS if task in drawn]):
        return None
    figure, panels = _panels(len(tasks))
    for axes, task in zip(panels, tasks, strict=True):
        for index, (title, trials) in enumerate(by_policy(suite).items()):
            curves = [np.array([(0, 0), *x.curve]) for x in trials[task] if x.ranked and x.curve]
            if curves:
                steps = min(curves, key=lambda curve: curve[-1, 0])[:, 0]
                regrets = [np.interp(steps, *curve.T) for curve in curves]
                _line_and_band(axes, steps, list(np.transpose(regrets)), index, title)
        in_throughput = " (throughput)" if ALL_TASKS[task].constrained else ""
        axes.set(title=task + in_throughput, xlim=(0, suite.budget))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(nbins=4)
    for axes in panels[::_MOST_COLUMNS]:
        axes.set_ylabel("cumulative regret")
    for axes in panels[-_MOST_COLUMNS:]:
        axes.set_xlabel("steps of training")
    _add_legend(figure)
    return figure


def families_in(suite: Suite) -> list[str]:
    ran = {ALL_TASKS[trial.task].family for trial in suite.trials if trial.ranked and trial.score}
    return [name for name in FAMILIES if name in ran]


def dial_figure(suite: Suite, families: Sequence[str]) -> Figure:
    """A panel for each family. The dial's values are evenly spaced."""
    figure, panels = _panels(len(families))
    for axes, name in zip(panels, families, strict=True):
        tasks = task_names(name)
        for index, (title, trials) in enumerate(by_policy(suite).items()):
            if scores := suite.ranked_scores([x for task in tasks for x in trials[task]]):
                by_dial = [np.array(scores.get(task, [np.nan])) for task in tasks]
                marker = _MARKERS[index % len(_MARKERS)]
                _line_and_band(axes, np.arange(len(tasks)), by_dial, index, title, marker=marker)
        for level in (0, 1):
            axes.axhline(level, color="#999999", linewidth=0.6, zorder=0)
        axes.set_xticks(range(len(tasks)), [str(value) for value in FAMILIES[name].values])
        axes.set(title=name, xlabel=FAMILIES[name].dial)
    panels[0].set_ylabel("normalised score")
    _add_legend(figure)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns, rows = min(count, _MOST_COLUMNS), math.ceil(count / _MOST_COLUMNS)
    figure = new_figure(max(4.2, 2.7 * columns), 0.6 + 2.2 * rows)
    return figure, [figure.add_subplot(rows, columns, 1 + place) for place in range(count)]


def _line_and_band(
    axes: Axes, places: Array, seeds: list[Floats], index: int, title: str, **style: Any
) -> None:
    """The median and the range of the seeds' values at each place."""
    low, middle, high = np.transpose([np.percentile(values, [0, 50, 100]) for values in seeds])
    axes.fill_between(places, low, high, color=colour(index), alpha=0.2, linewidth=0)
    style |= {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)], "markersize": 4}
    axes.plot(places, middle, label=as_label(title), gid=str(index), **style)


def _add_legend(figure: Figure) -> None:
    lines = {int(gid): x for axes in figure.axes for x in axes.lines if (gid := x.get_gid())}
    handles = [lines[index] for index in sorted(lines)]
    entry = 0.8 + 0.08 * max(len(str(line.get_label())) for line in handles)  # inches
    width = max(entry, figure.get_figwidth())
    columns = int(width // entry)
    figure.set_size_inches(width, figure.get_figheight() + 0.22 * math.ceil(len(lines) / columns))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
