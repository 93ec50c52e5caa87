"""Draws an env's last slot with Matplotlib, into an array or a window."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crmac_gym.rendering.snapshot import Snapshot
from crmac_gym.support.arrays import Array

_SIZE_INCHES, _DPI = (8.0, 3.2), 100
_BLUE, _GREEN, _ORANGE, _RED, _PURPLE = "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
_MOST_LABELLED_USERS = 8
_LINE_HEIGHT, _MOST_LETTERS = 0.055, 120  # of a line of declared names


def as_image(snapshot: Snapshot) -> Array:
    figure = Figure(figsize=_SIZE_INCHES, dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    _draw(figure, snapshot)
    pixels, (width, height) = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
    return np.frombuffer(pixels, np.uint8).reshape(height, width, 4)[..., :3].copy()


class Window:
    """Shows frames on the screen, or prints them where there is none."""

    def __init__(self, seconds_per_frame: float) -> None:
        from matplotlib import pyplot

        self._seconds_per_frame = seconds_per_frame
        self._figure = pyplot.figure(figsize=_SIZE_INCHES, dpi=_DPI)
        self._on_screen = self._figure.canvas.required_interactive_framework is not None
        if self._on_screen:
            self._figure.show()

    def show(self, snapshot: Snapshot) -> None:
        if not self._on_screen:
            print(snapshot.as_text())
            return
        self._figure.clear()
        _draw(self._figure, snapshot)
        self._figure.canvas.draw_idle()
        self._figure.canvas.start_event_loop(self._seconds_per_frame)

    def close(self) -> None:
        from matplotlib import pyplot

        pyplot.close(self._figure)


def _draw(figure: Figure, snapshot: Snapshot) -> None:
    scenario = snapshot.scenario
    users = np.arange(1, scenario.n_users + 1)
    widths = [3.6, 3, 2.5, 2, 2] if scenario.queue_size else [3, 3, 3, 2]
    gains, powers, batteries, *queues, interference = figure.subplots(
        1, len(widths), width_ratios=widths
    )
    bottom = 0.24 + _LINE_HEIGHT * len(declared := snapshot.declared)
    figure.subplots_adjust(left=0.05, right=0.98, top=0.76, bottom=bottom, wspace=0.42)
    collided = snapshot.pu_active and snapshot.power_mw.any()
    figure.suptitle(snapshot.headline, color=_RED if collided else "black")
    figure.text(0.5, 0.03, snapshot.totals, ha="center")
    for row, line in enumerate(reversed(declared), 1):
        text = textwrap.shorten(line, _MOST_LETTERS, placeholder=" ...")
        figure.text(0.5, 0.03 + _LINE_HEIGHT * row, text, ha="center", fontsize=9)
    figure.text(0.5, 0.86, snapshot.remembered, ha="center", fontsize=9)

    top_gain = max(
        distribution.values[-1] for distribution in scenario.per_user("g") + scenario.per_user("h")
    )
    gains.bar(users - 0.2, snapshot.h, 0.4, color=_BLUE, label="h: base")
    gains.bar(users + 0.2, snapshot.g, 0.4, color=_ORANGE, label="g: PU")
    gains.legend(ncols=2, fontsize=7, loc="upper center", frameon=False, columnspacing=0.8)
    _per_user_axes(gains, "Gains", 1.2 * max(top_gain, *snapshot.g, *snapshot.h), len(users))

    powers.bar(users, snapshot.power_mw, color=_RED if collided else _BLUE)
    bars = powers.bar(users, snapshot.asked_mw, fill=False, edgecolor="grey", linestyle=":")
    if snapshot.played and len(users) <= _MOST_LABELLED_USERS:
        roles = np.where(snapshot.power_mw > 0, "sent", "sensed")
        labels = np.where(snapshot.active, roles, "out").tolist()
        powers.bar_label(bars, labels, padding=2, fontsize=8, rotation=90 if len(users) > 3 else 0)
    _per_user_axes(powers, "Power (mW)", 1.3 * scenario.powers_mw[-1], len(users))
    powers.set_xlabel("user (dotted: asked for)")

    batteries.bar(users, snapshot.battery_uj, color=_GREEN)
    _per_user_axes(batteries, "Battery after (µJ)", scenario.battery_uj, len(users))

    for axes in queues:
        axes.bar(users, snapshot.queue, color=_PURPLE)
        title = f"{snapshot.queue_name.capitalize()} after"
        _per_user_axes(axes, title, scenario.queue_size, len(users))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))

    limit, mean = scenario.interference_limit, snapshot.interference
    interference.bar([0], [mean], color=_RED if mean > limit else _GREEN)
    interference.axhline(limit, color="black", linestyle="--")
    span = min(0, 1.1 * mean), max(3 * limit, 1.1 * mean) or 1
    interference.set(xticks=[], xlabel="dashed: limit", ylim=span)
    interference.set_title("Interference", fontsize=10)


def _per_user_axes(axes: Axes, title: str, top: float, users: int) -> None:
    axes.set(xlabel="user", xlim=(0.4, users + 0.6), ylim=(0, top or 1))
    axes.set_title(title, fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_LABELLED_USERS, integer=True, min_n_ticks=1))
