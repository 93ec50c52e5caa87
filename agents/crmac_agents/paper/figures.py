"""Draws the paper's figures, and writes each one's data beside it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from crmac_agents.labels import label_of
from crmac_agents.outputs import colour, new_figure, write_csv, write_png
from crmac_agents.paper.experiments import Point


class _Axes(NamedTuple):
    title: str
    x_column: str
    x_label: str
    y_column: str
    y_label: str


_SENSING = "sensing_share", "mean sensing time τ / T"
_THROUGHPUT = "throughput", label_of("throughput", ())
_BATTERY = "battery_uj", "battery capacity (µJ)"
_FIGURES = {
    "fig1": _Axes(
        "Sensing time against harvest", "harvest_mean_uj", "mean harvest (µJ)", *_SENSING
    ),
    "fig2": _Axes("Sensing time against gains", "gain_ratio", "mean h / mean g", *_SENSING),
    "fig3": _Axes("Throughput at short horizons", *_BATTERY, *_THROUGHPUT),
    "fig4": _Axes("The heuristic at long horizons", *_BATTERY, *_THROUGHPUT),
}
_STYLES = ("o-", "s--", "^:")


def write_figures(points: list[Point], out: Path) -> None:
    for name, labels in _FIGURES.items():
        own = [point for point in points if point.figure == name]
        columns = ("method", "horizon", labels.x_column, labels.y_column, "stderr")
        write_csv(
            out / f"{name}.csv", [dict(zip(columns, point[1:], strict=True)) for point in own]
        )

        figure = new_figure(7.5, 4)
        axes = figure.subplots()
        for style, method in zip(
            _STYLES, dict.fromkeys(point.method for point in own), strict=False
        ):
            for shade, horizon in enumerate(dict.fromkeys(point.horizon for point in own)):
                line = [
                    point[3:] for point in own if (point.method, point.horizon) == (method, horizon)
                ]
                x, mean, stderr = np.array(line).T
                label = f"{method}, M = {horizon}"
                axes.errorbar(
                    x, mean, stderr, fmt=style, color=colour(shade), ms=4, capsize=3, label=label
                )
        sampled = any(point.stderr for point in own)
        axes.set(xlabel=labels.x_label, ylabel=labels.y_label)
        axes.set_title(
            f"{labels.title} ({'bars: one standard error' if sampled else 'exact'})", fontsize=10
        )
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
        write_png(out / f"{name}.png", figure)
