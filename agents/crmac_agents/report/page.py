"""Writes the report as one self-contained HTML page, in which `_tag` escapes all text."""

import base64
import html
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from crmac_agents import descriptions
from crmac_agents.bench.leaderboard import (
    costliest_states,
    footnotes,
    leaderboard,
    ranked_entries,
    title_of,
    unit_sources_of,
)
from crmac_agents.labels import METRIC_UNITS, field_table, label_of, return_label, significant
from crmac_agents.outputs import as_png
from crmac_agents.report import plots
from crmac_agents.results import Entry, Results
from crmac_agents.stored_score import Score
from crmac_gym import Scenario

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>crmac benchmark</title>
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 11rem }
div { overflow-x: auto }
.figures td + td { white-space: nowrap }
.words th, .words td { text-align: left }
ul { color: #555; font-size: .9rem; padding-left: 1.2rem }
img { max-width: 100% }
</style>
"""
_FRONTIER = (
    "The frontier joins exact optima, each for one price on interference. No causal policy can "
    "pass those optima. Between two of them, the true frontier bulges slightly above the line."
)
_NO_FIGURE = ("", "n/a", "undefined")
_NO_FRONTIER = "The best trade-off between the two is not known exactly for this scenario."


def render_page(results: Results) -> str:
    parts = [
        _tag("h1", "crmac benchmark"),
        _tag("h2", "Leaderboard"),
        *_leaderboard(results),
        *_policies(results),
        *_episode(results),
        *_metrics(results),
        *_section(
            "Learning curves",
            "Each line is one seed, scored on the same simulated episodes throughout.",
            plots.learning_curves(results),
        ),
        *_section(
            "The multiplier and the shadow price",
            "PPO-Lagrangian learns its price on interference from the costs that it meets.",
            plots.multipliers(results),
        ),
        *_section(
            "Throughput against interference",
            _FRONTIER if results.frontier else _NO_FRONTIER,
            plots.frontier(results),
        ),
    ]
    for entry in sorted(results.entries, key=lambda entry: entry.kind == "shipped"):
        if entry.kind != "reference":
            parts += _agent(results, entry)
    parts += [_tag("h2", "Scenario"), _table(*field_table(results.scenario), "words")]
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def _leaderboard(results: Results) -> list[str]:
    sources = unit_sources_of(results)
    header, rows = leaderboard(results, intervals=True)
    header = [label_of(x, sources) if x in ("throughput", "interference") else x for x in header]
    horizon, price = results.scenario["horizon"], results.scenario["price"]
    notes = [
        f"The {return_label('return', sources)} is {horizon} × (throughput − {price:g} × "
        "interference). A regret is the optimal return less a policy's own.",
        *footnotes(results),
    ]
    if any(entry.return_interval for entry in results.entries):
        notes.append("Intervals are bootstraps of the median over seeds.")
    return [_table(header, rows), _list(notes)]


def _policies(results: Results) -> list[str]:
    known = descriptions.REFERENCE_POLICIES | descriptions.LEARNERS
    rows = [
        [title_of(entry), known.get(entry.learner or entry.name, "A policy of yours.")]
        for entry in ranked_entries(results)
    ]
    return [_tag("h2", "The policies"), _table(["policy", "what it is"], rows, "words")]


def _episode(results: Results) -> list[str]:
    if results.episode is None:
        return []
    caption = (
        f"{results.episode.policy} plays the episode of seed 0. Batteries and queues are shown at "
        "each slot's start. In the grey slots the PU is on air."
    )
    if results.episode.declared:
        caption += " Variables too are as at the start. A black line is shared by all users."
    return _section("One episode", caption, plots.episode(results, results.episode))


def _metrics(results: Results) -> list[str]:
    if not (entries := [entry for entry in results.entries if entry.score.metrics]):
        return []
    parts = [_tag("h2", "Radio metrics")]
    present = [name for name in METRIC_UNITS if name in entries[0].score.metrics]
    for each_user in (False, True):
        names = [x for x in present if isinstance(entries[0].score.metrics[x], list) == each_user]
        header = ["policy", *(label_of(name, unit_sources_of(results)) for name in names)]
        rows = [[title_of(x), *(x.score.metric_text(name, 3) for name in names)] for x in entries]
        if each_user:
            parts.append(_tag("p", "For each user:"))
        parts.append(_table(header, rows))
    caption = (
        "The mean of a user in a slot. What a policy spends on sensing, or loses to a full "
        "battery, it cannot send. A bar differs from the harvest by what the battery gained, gave "
        "up or leaked."
    )
    caption += _against_myopic({entry.name: entry.score for entry in entries})
    return parts + _section("Where the energy went", caption, plots.energy(results, entries))


def _against_myopic(scores: dict[str, Score]) -> str:
    if not {"myopic", "dp"} <= scores.keys():
        return ""
    spent, sending, battery, outage = (
        np.array([scores[policy].metrics[name] for policy in ("myopic", "dp")]).mean(axis=1)
        for name in ("spent_uj", "sending_uj", "battery_uj", "outage")
    )
    sensing = spent - sending
    return (
        f" To myopic, energy costs nothing. It senses with {sensing[0]:.2g} µJ a slot (dp: "
        f"{sensing[1]:.2g}), keeps {battery[0]:.3g} µJ for a good channel (dp: {battery[1]:.3g}), "
        f"and cannot send in {outage[0]:.0%} of slots (dp: {outage[1]:.0%})."
    )


def _agent(results: Results, entry: Entry) -> list[str]:
    caption = (
        f"{results.policy_map_state} The power is what it really sends on a free channel. Grey: "
        "it sits out (top), or nobody senses (bottom)."
    )
    parts = _section("Policy map", caption, plots.policy_maps(results, entry), "h3")
    if (splits := entry.splits) is not None:
        caption = f"Each split adds up to the regret, {significant(splits.regret)}."
        parts += _section("Regret", caption, plots.regret_splits(results, entry), "h3")
        caption = (
            "The costliest states. An action is the sensing time, and the power that each user "
            "asks for, which a short battery may not pay in full. Slots count from 0."
        )
        if results.scenario.get("choices"):
            caption += " The declared choices follow the powers."
        parts += [
            _tag("p", caption),
            _table(*costliest_states(splits, Scenario.from_dict(results.scenario))),
        ]
    none = _tag("p", "Its actions are not a function of the state, so it has no map or splits.")
    title = f"{title_of(entry)}, a team" if entry.is_team else title_of(entry)
    return [_tag("h2", title), *(parts or [none])]


def _section(title: str, caption: str, figure: Figure | None, heading: str = "h2") -> list[str]:
    if figure is None:
        return []
    source = f"data:image/png;base64,{base64.b64encode(as_png(figure)).decode()}"
    return [
        _tag(heading, title),
        _tag("p", caption),
        f'<img alt="{html.escape(title)}" src="{source}">',
    ]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "figures") -> str:
    """A column that has no figure in any row is left out."""
    kept = [i for i in range(len(header)) if any(row[i] not in _NO_FIGURE for row in rows)]
    lines = ["".join(_tag("th", header[i]) for i in kept)]
    lines += ["".join(_tag("td", row[i]) for i in kept) for row in rows]
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="{kind}"><table>\n{body}</table></div>'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
