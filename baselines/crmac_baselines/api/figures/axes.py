"""What the figures share: their Matplotlib axes, and the units on them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from crmac_gym import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # which is slow to import

    return pyplot.subplots(layout="constrained")[1]


def throughput_label(scenario: Scenario) -> str:
    if scenario.own_rules(["throughput_formula"]):
        return "throughput (units of throughput_formula)"
    if not scenario.queue_size:
        return "throughput (bit/s/Hz)"
    return f"throughput ({'slots of age' if scenario.queue_is_age else 'packets'})"


def interference_label(scenario: Scenario) -> str:
    own = scenario.own_rules(["cost_formula"])
    return f"interference ({'units of cost_formula' if own else 'interference-to-noise ratio'})"
