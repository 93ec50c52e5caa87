"""Draws the report's figures. A function returns None if the results hold nothing for it."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from crmac_agents.bench.leaderboard import title_of, unit_sources_of
from crmac_agents.labels import label_of
from crmac_agents.outputs import as_label, colour, new_figure
from crmac_agents.results import Entry, PlayedEpisode, Results
from crmac_gym import Scenario
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.support.arrays import Floats

_REFERENCE_MARKERS = "*sD^v<>pX"
_MOST_USERS_SHOWN = 4
_MOST_NAMES_SHOWN = 8
_MOST_PANELS_ACROSS = 5


def learning_curves(results: Results) -> Figure | None:
    """A panel for each learner, with each seed's simulated curve and its exact final score."""
    if not (learners := [agent for agent in _agents(results) if agent[2].seeds]):
        return None
    across = min(len(learners), _MOST_PANELS_ACROSS)
    down = -(-len(learners) // across)
    figure = new_figure(max(6, 1 + 1.8 * across), 0.9 + 2.3 * down)
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    levels = _reference_levels(results)
    for axes, (shade, label, entry) in zip(panels, learners, strict=False):
        for run in entry.seeds:
            shown = run.curve[1:] if len(run.curve) > 2 else run.curve  # the first is untrained
            points = np.array([(x.steps / 1e6, x.episode_return) for x in shown])
            axes.plot(*points.reshape(-1, 2).T, ".-", color=shade, lw=0.8, ms=2, alpha=0.8)
        finals = [
            (run.steps / 1e6, run.score.episode_return)
            for run in entry.seeds
            if run.score.episodes is None
        ]
        if finals:
            exact: dict[str, Any] = {"mec": "black", "mfc": "white", "ms": 4, "zorder": 3}
            axes.plot(*np.transpose(finals), "D", label="exact final score", **exact)
        for name, (level, style) in levels.items():
            axes.axhline(level, color="black", lw=0.9, ls=style, label=name)
        axes.set_title(textwrap.fill(label, 20), fontsize=10)
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=3)
    for unused in panels[len(learners) :]:
        unused.remove()
    ends = [run.curve[-1].episode_return for *_, entry in learners for run in entry.seeds]
    if lowest := min(ends):  # early returns can be far below, and would flatten the rest
        panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], lowest - 0.3 * abs(lowest)))
    figure.supxlabel("training steps (millions)", fontsize=10)
    figure.supylabel("return (simulated)", fontsize=10)
    keys = {
        name: handle
        for axes in figure.axes
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if keys:
        where: dict[str, Any] = {"loc": "outside upper center", "ncols": len(keys), "fontsize": 9}
        figure.legend(keys.values(), keys, frameon=False, **where)
    return figure


def _reference_levels(results: Results) -> dict[str, tuple[float, str]]:
    """The returns that a learner is set against, each with its line's style."""
    levels = {}
    if results.bound is not None:
        levels["upper bound"] = results.bound.episode_return, ":"
    if results.optimal_return is not None:
        hidden = Scenario.from_dict(results.scenario).pu_hidden
        levels["belief controller" if hidden else "exact optimum"] = results.optimal_return, "--"
    for entry in results.entries:
        if entry.name == "myopic":
            levels["myopic"] = entry.score.episode_return, "-."
    return levels


def multipliers(results: Results) -> Figure | None:
    learners = [
        (shade, label, entry.seeds)
        for shade, label, entry in _agents(results)
        if any(run.curve[-1].multiplier is not None for run in entry.seeds)
    ]
    if not learners:
        return None
    figure = new_figure(9, 3.2)
    axes = figure.subplots()
    for shade, label, runs in learners:
        for order, run in enumerate(runs):
            points = np.array([(point.steps / 1e6, point.multiplier) for point in run.curve])
            axes.plot(*points.T, color=shade, lw=1, label=None if order else label)
    if results.constrained is not None:
        axes.axhline(results.constrained.price, color="black", ls="--", label="exact shadow price")
    axes.set(xlabel="training steps (millions)", ylabel="price on interference")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def frontier(results: Results) -> Figure:
    figure, limit = new_figure(10, 4.4), results.scenario["interference_limit"]
    # Without a frontier, a closer view would show the leader alone.
    whole, *closer = figure.subplots(1, 1 + bool(results.frontier), squeeze=False)[0]
    curve = np.array(
        [(point.interference, point.throughput) for point in results.frontier]
    ).reshape(-1, 2)
    shades = {id(entry): shade for shade, _, entry in _agents(results)}
    for axes in (whole, *closer):
        label = "optimal frontier" if len(curve) else None
        axes.plot(*curve.T, ".-", color="black", lw=1, ms=3, label=label)
        axes.axvline(limit, color="grey", ls="--", lw=1, label="limit")
        markers = itertools.cycle(_REFERENCE_MARKERS)
        for entry in results.entries:
            shade = shades.get(id(entry))
            style: dict[str, Any] = {"mfc": shade or "none", "mec": shade or "#444444", "ms": 7}
            point = entry.score.interference, entry.score.throughput
            marker = "o" if shade else next(markers)
            axes.plot(*point, marker, label=as_label(title_of(entry)), **style)
        axes.set(xlabel=label_of("interference", unit_sources_of(results)))
        axes.locator_params(axis="x", nbins=5)
    whole.set(ylabel=label_of("throughput", unit_sources_of(results)), title="All policies")
    leader = next(entry.score for entry in results.entries if entry.name != "noncausal")
    for near in closer:
        if leader.interference > 0 and (size := abs(leader.throughput)):
            near.set_xlim(0.7 * leader.interference, 1.3 * leader.interference)
            near.set_ylim(leader.throughput - 0.24 * size, leader.throughput + 0.12 * size)
        near.set_title("Close to the best")
    figure.legend(
        *whole.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9
    )
    return figure


def episode(results: Results, played: PlayedEpisode) -> Figure:
    """A panel for each quantity, with a line for each of the first users."""
    scenario = Scenario.from_dict(results.scenario)
    panels = {"power (mW)": played.power_mw, "battery (µJ)": played.battery_uj}
    if scenario.slot_harvest_formula is not None:
        panels["collected (µJ)"] = played.collected_uj
    if scenario.queue_size:
        panels[label_of("queue", unit_sources_of(results))] = played.queue
    panels |= dict(itertools.islice(played.declared.items(), _MOST_NAMES_SHOWN))
    figure = new_figure(9, 0.8 + 1.4 * len(panels))
    edges = np.arange(len(played.pu_active) + 1) - 0.5
    for axes, (label, values) in zip(
        figure.subplots(len(panels), sharex=True), panels.items(), strict=True
    ):
        for slot in np.flatnonzero(played.pu_active):
            axes.axvspan(*edges[slot : slot + 2], color="#e8e8e8", lw=0)
        for user, own in enumerate(np.transpose(values)[:_MOST_USERS_SHOWN]):
            style: dict[str, Any] = {"color": colour(user), "ls": ("-", "--")[user % 2], "lw": 1.6}
            if len(values[0]) < scenario.n_users:  # it is shared
                style["color"] = "black"
            axes.stairs(own, edges, baseline=None, label=f"user {user + 1}", **style)
        axes.set_ylabel(as_label(label))
    axes.set(xlabel="slot", xlim=(edges[0], edges[-1]))
    axes.locator_params(axis="x", integer=True)
    users = figure.axes[0].get_legend_handles_labels()
    figure.legend(*users, loc="outside right center", frameon=False)
    return figure


def energy(results: Results, entries: list[Entry]) -> Figure:
    """Beside each policy's energy, its return and the battery that it keeps."""
    figure, scenario = (
        new_figure(10, 1.6 + 0.3 * len(entries)),
        Scenario.from_dict(results.scenario),
    )
    bars, earned, kept = figure.subplots(1, 3, sharey=True, width_ratios=[3, 1, 1])

    def mean_over_users(name: str) -> Floats:
        by_user = np.array([entry.score.metrics[name] for entry in entries], dtype=float)
        return np.asarray(by_user.mean(axis=1))

    names = "spent_uj", "sending_uj", "overflow_uj", "battery_uj"
    spent, sending, overflowed, battery = map(mean_over_users, names)
    rows, start = np.arange(len(entries)), np.zeros(len(entries))
    uses = {"sending": sending, "sensing": spent - sending, "overflowed": overflowed}
    for shade, (label, amounts) in zip((0, 4, 1), uses.items(), strict=True):
        bars.barh(rows, amounts, left=start, color=colour(shade), label=label)
        start += amounts
    quantum = scenario.quantum_uj
    harvests = [
        distribution.probabilities @ nearest_quanta(distribution.values, quantum) * quantum
        for distribution in scenario.per_user("harvest_uj")
    ]
    if scenario.slot_harvest_formula is None:
        bars.axvline(np.mean(harvests), color="black", ls="--", label="harvested")
    else:
        collected = mean_over_users("collected_uj")
        label = "harvested and collected"
        bars.plot(np.mean(harvests) + collected, rows, "k|", ms=14, mew=2, label=label)
    bars.set_yticks(rows, [as_label(title_of(entry)) for entry in entries])
    bars.set(xlabel="energy (µJ per slot)", ylim=(len(entries) - 0.4, -0.6))
    earned.barh(rows, [entry.score.episode_return for entry in entries], color="#777777")
    earned.set(xlabel="episode return")
    kept.barh(rows, battery, color=colour(2))
    kept.set(xlabel="mean battery (µJ)", xlim=(0, scenario.battery_uj))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def policy_maps(results: Results, entry: Entry) -> Figure:
    shown = [row for row in results.entries if row.policy_map and row.kind == "reference"] + [entry]
    scenario, figure = Scenario.from_dict(results.scenario), new_figure(9, 4.4)
    grid = figure.subplots(2, len(shown), sharex=True, sharey=True, squeeze=False)
    gains, half = scenario.per_user("h")[0].values, scenario.quantum_uj / 2
    ticks = range(0, len(gains), -(-len(gains) // 8))
    layers = (
        ("power_mw", "power (mW)", "viridis", scenario.powers_mw[-1]),
        ("sensing_time_ms", "sensing time (ms)", "plasma", scenario.sensing_times_ms[-1] or 1),
    )
    for row, (field, label, palette, top) in zip(grid, layers, strict=True):
        for axes, one in zip(row, shown, strict=True):
            extent = (-half, scenario.battery_uj + half, -0.5, len(gains) - 0.5)
            cells = np.array(getattr(one.policy_map, field), dtype=np.float64)
            image = axes.imshow(
                cells, palette, origin="lower", aspect="auto", extent=extent, vmin=0, vmax=top
            )
            axes.set_facecolor("#dddddd")
        row[0].set_yticks(ticks, [f"{gains[tick]:.2g}" for tick in ticks])
        row[0].set_ylabel("gain h (SNR per mW)")
        figure.colorbar(image, ax=row, label=label)
    for upper, lower, one in zip(*grid, shown, strict=True):
        upper.set_title(as_label(title_of(one)))
        lower.set_xlabel("battery (µJ)")
    return figure


def regret_splits(results: Results, entry: Entry) -> Figure | None:
    if (splits := entry.splits) is None:
        return None
    figure, quantum = new_figure(9, 2.6), results.scenario["quantum_uj"]
    by_slot, by_battery, by_decision = figure.subplots(1, 3)
    by_slot.bar(np.arange(len(splits.by_slot)), splits.by_slot, color=colour(0))
    by_slot.set(xlabel="slot", ylabel="regret")
    by_slot.locator_params(axis="x", integer=True)
    levels = np.mean(splits.by_battery, axis=0)
    by_battery.bar(np.arange(len(levels)) * quantum, levels, 0.8 * quantum, color=colour(2))
    by_battery.set(xlabel="battery (µJ), mean over users")
    names = [name.replace("_", " ") for name in splits.by_decision]
    by_decision.barh(names, list(splits.by_decision.values()), color=colour(1))
    by_decision.set(xlabel="regret")
    by_decision.invert_yaxis()
    return figure


def _agents(results: Results) -> list[tuple[str, str, Entry]]:
    """Each agent with the colour and label that it has in every figure."""
    agents = [entry for entry in results.entries if entry.kind != "reference"]
    return [(colour(i), as_label(title_of(entry)), entry) for i, entry in enumerate(agents)]
