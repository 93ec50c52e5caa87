"""Writes the report as one self-contained page. `page.html` has its prose, and escapes all text."""

import base64
import re
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from crmac_agents import descriptions
from crmac_agents.bench.leaderboard import (
    costliest_states,
    footnotes,
    is_over_limit,
    leaderboard,
    ranked_entries,
    seed_ranges,
    title_of,
    unit_sources_of,
)
from crmac_agents.labels import METRIC_UNITS, field_table, label_of, return_label, significant
from crmac_agents.outputs import as_png
from crmac_agents.report import plots
from crmac_agents.report.opening import opening
from crmac_agents.results import Entry, Results
from crmac_gym import Scenario

_NO_FIGURE = ("", "n/a", "undefined")


class _Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def render_page(results: Results) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("crmac_agents.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "png": _data_url,
        "title_of": title_of,
        "significant": significant,
        "with_whole_numbers": _with_whole_numbers,
        "without_empty_columns": _without_empty_columns,
    }
    scenario, sources = Scenario.from_dict(results.scenario), unit_sources_of(results)
    ranked, (header, rows) = ranked_entries(results), leaderboard(results)
    header = [label_of(x, sources) if x in ("throughput", "interference") else x for x in header]
    measured = [entry for entry in results.entries if entry.score.metrics]
    agents = [entry for entry in results.entries if entry.kind != "reference"]
    return templates.get_template("page.html").render(
        results=results,
        scenario=scenario,
        plots=plots,
        opening=opening(results),
        leaderboard=_Table(header, rows),
        marks=[_marks(results, entry) for entry in ranked],
        seed_ranges=_Table(*seed_ranges(results)),
        return_label=return_label("return", sources),
        footnotes=footnotes(results),
        policies=_policies(ranked, scenario),
        measured=measured,
        metrics=[_metrics(measured, sources, each_user) for each_user in (False, True)],
        against_myopic=_against_myopic(measured),
        agents=sorted(agents, key=lambda entry: entry.kind == "shipped"),
        costliest_states=lambda splits: _Table(*costliest_states(splits, scenario)),
        fields=_Table(*field_table(results.scenario)),
    )


def _marks(results: Results, entry: Entry) -> list[str]:
    applies = {
        "yours": entry.is_users,
        "learned": entry.is_learned,
        "over limit": is_over_limit(results, entry.score),
    }
    return [mark for mark in applies if applies[mark]]


def _policies(entries: list[Entry], scenario: Scenario) -> _Table:
    known = descriptions.REFERENCE_POLICIES | descriptions.LEARNERS
    if scenario.pu_hidden:
        known["dp"] = "The belief controller, which is near the optimum. The notes say how near."
    rows = [[title_of(x), known.get(x.learner or x.name, "A policy of yours.")] for x in entries]
    return _Table(["policy", "what it is"], rows)


def _metrics(entries: list[Entry], sources: tuple[str, ...], each_user: bool) -> _Table:
    first = entries[0].score.metrics if entries else {}
    names = [x for x in METRIC_UNITS if x in first and isinstance(first[x], list) == each_user]
    rows = [[title_of(x), *(x.score.metric_text(name, 3) for name in names)] for x in entries]
    return _Table(["policy", *(label_of(name, sources) for name in names)], rows)


def _against_myopic(entries: list[Entry]) -> str:
    scores = {entry.name: entry.score for entry in entries}
    if not {"myopic", "dp"} <= scores.keys():
        return ""
    spent, sending, battery, outage = (
        np.array([scores[policy].metrics[name] for policy in ("myopic", "dp")]).mean(axis=1)
        for name in ("spent_uj", "sending_uj", "battery_uj", "outage")
    )
    sensing = spent - sending
    return (
        f"For example, myopic senses with {sensing[0]:.2g} µJ a slot (dp: {sensing[1]:.2g}), "
        f"holds {battery[0]:.3g} µJ in its battery (dp: {battery[1]:.3g}), "
        f"and cannot send in {outage[0]:.0%} of slots (dp: {outage[1]:.0%})."
    )


def _without_empty_columns(table: _Table) -> _Table:
    header, rows = table
    kept = [i for i in range(len(header)) if any(row[i] not in _NO_FIGURE for row in rows)]
    return _Table([header[i] for i in kept], [[row[i] for i in kept] for row in rows])


def _with_whole_numbers(text: str) -> Markup:
    """A browser would otherwise break a line after the minus sign of 5e-06."""
    escaped = str(escape(text))
    return Markup(re.sub(r"-?[\d.]+e-\d+", r'<span class="number">\g<0></span>', escaped))


def _data_url(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(as_png(figure)).decode()}"
