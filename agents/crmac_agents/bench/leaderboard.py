"""Turns a benchmark's results into rows of text, for the terminal and the HTML report alike."""

import math
from collections.abc import Callable

from crmac_agents.labels import (
    label_of,
    percent,
    queue_title,
    significant,
    unit_sources,
    units_note,
    with_error,
    without_rounding,
)
from crmac_agents.results import Entry, RegretSplits, Results
from crmac_agents.stored_score import Score
from crmac_baselines.scoring.evaluation import CONSTRAINED, SIMULATED_UNDER_LIMIT, share
from crmac_gym import Scenario
from crmac_gym.model.parts import action_parts, slices_of, state_parts


def title_of(entry: Entry) -> str:
    return entry.name if entry.kind in ("reference", "yours") else f"{entry.name} ({entry.kind})"


def ranked_entries(results: Results) -> list[Entry]:
    """In older results, `noncausal` is a second estimate of the bound, and is left out."""
    repeat = ("noncausal", "reference") if results.bound else None
    return [entry for entry in results.entries if (entry.name, entry.kind) != repeat]


def leaderboard(results: Results, intervals: bool = False) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. `intervals` adds a column for the spread over seeds."""
    columns = _columns(results, intervals)
    entries = ranked_entries(results)
    return list(columns), [[cell_of(entry) for cell_of in columns.values()] for entry in entries]


def _columns(results: Results, intervals: bool) -> dict[str, Callable[[Entry], str]]:
    """Where the best return is negative, shares of it mean nothing, and the regret leads.

    In the constrained problem, that problem's own figures come before all others.
    """
    scenario = Scenario.from_dict(results.scenario)
    if results.optimal_return is None:
        best = results.bound.episode_return if results.bound else math.nan
        regret_title, share_title = "gap to bound", "of bound"
    else:
        best, regret_title = results.optimal_return, "regret"
        share_title = "of controller" if scenario.pu_hidden else "of optimum"

    spread_title = (
        f"{share_title}, 95% over seeds" if _is_constrained(results) else "95% over seeds"
    )

    def regret_of(score: Score) -> float | None:
        return best - score.episode_return if results.optimal_return is None else score.regret

    def share_of(score: Score) -> str:
        of_bound = results.optimal_return is None
        fraction = share(score.episode_return, best) if of_bound else score.share_of_optimum
        return percent(fraction, decimals=1 if score.episodes else 2)

    def interval_of(entry: Entry) -> str:
        ends = entry.return_interval or ()
        return " to ".join(percent(share(x, best)) if best > 0 else significant(x, 5) for x in ends)

    cells: dict[str | None, Callable[[Entry], str]] = {
        "policy": title_of,
        "return": lambda x: return_text(x.score),
        regret_title: lambda x: _regret_text(regret_of(x.score), x.score, best),
        share_title: lambda x: share_of(x.score),
        (queue := queue_title(unit_sources(scenario))): lambda x: _queue_text(x.score),
        (spread := spread_title if intervals else None): interval_of,
        "throughput": lambda x: significant(x.score.throughput),
        "interference": lambda x: significant(x.score.interference),
        "of limit": lambda x: _of_limit(x.score.interference, scenario.interference_limit),
        "constrained share": lambda x: percent(
            x.score.constrained_share, 1 if x.score.episodes else 2
        ),
        "constrained regret": lambda x: _constrained_regret_text(x.score),
    }
    cells["cost over limit"] = cells["of limit"]
    if best < 0:
        leading = [regret_title, queue, "return", spread]
    else:
        leading = ["return", regret_title, share_title, spread, queue]
    titles = ["policy", *leading, "throughput", "interference", "of limit"]
    if _is_constrained(results):
        negative = results.constrained is not None and results.constrained.throughput < 0
        shortfall = "constrained regret" if negative else "constrained share"
        titles = [
            "policy",
            shortfall if results.constrained else None,
            "cost over limit",
            *titles[1:-1],
        ]
    return {title: cells[title] for title in titles if title}


def _is_constrained(results: Results) -> bool:
    return any(entry.score.constrained for entry in results.entries)


def _constrained_regret_text(score: Score) -> str:
    regret = score.constrained_regret
    return "n/a" if regret is None else significant(without_rounding(regret, score.throughput), 3)


def _queue_text(score: Score) -> str:
    return "" if score.mean_queue is None else significant(score.mean_queue)


def _regret_text(regret: float | None, score: Score, best: float) -> str:
    if regret is None or math.isnan(regret):
        return "n/a"
    if score.episodes and (error := score.regret_stderr or score.stderr):
        return with_error(regret, error)
    return significant(without_rounding(regret, best), 3)


def _of_limit(interference: float, limit: float) -> str:
    if limit:
        return f"{interference / limit:.2f}×"
    return "over" if interference > 0 else ""


def footnotes(results: Results) -> list[str]:
    limit, sources = results.scenario["interference_limit"], unit_sources_of(results)
    lines = [f"{units_note(sources)} The limit is {limit:g}."]
    if _is_constrained(results):
        simulated = any(entry.score.episodes for entry in results.entries)
        lines[:0] = [CONSTRAINED, SIMULATED_UNDER_LIMIT] if simulated else [CONSTRAINED]
    if results.scenario.get("continuing"):
        lines.append(
            "This is a continuing task: all figures are long-run means, and a return is that of "
            f"{results.scenario['horizon']} slots."
        )
    if teams := [title_of(entry) for entry in results.entries if entry.is_team]:
        lines.append(
            f"A team, whose users each act on what they alone see: {', '.join(teams)}. A team "
            "cannot in general reach the central optimum; compare it with best-response."
        )
    if counts := sorted({entry.score.episodes or 0 for entry in results.entries} - {0}):
        episodes = " or ".join(f"{count:,}" for count in counts)
        lines.append(
            f"± is a standard error, on {episodes} simulated episodes. A row without is exact."
        )
    if bound := results.bound:
        kind = "non-causal optimum" if bound.method == "exact" else "convex relaxation"
        lines.append(f"Upper bound ({kind}): {with_error(bound.episode_return, bound.stderr)}.")
    lines += [
        f"{title_of(entry)}: {entry.training}." for entry in results.entries if entry.training
    ]
    return [*lines, *results.notes, *_notes_on_entries(results)]


def unit_sources_of(results: Results) -> tuple[str, ...]:
    return unit_sources(Scenario.from_dict(results.scenario))


def _notes_on_entries(results: Results) -> list[str]:
    """Each distinct note once, after the policies that it is about unless it is about all."""
    titles_by_note: dict[str, list[str]] = {}
    for entry in results.entries:
        for note in entry.notes:
            titles_by_note.setdefault(note, []).append(title_of(entry))
    return [
        note if len(titles) == len(results.entries) else f"{', '.join(titles)}: {note}"
        for note, titles in titles_by_note.items()
        if note not in results.notes
    ]


def costliest_states(splits: RegretSplits, scenario: Scenario) -> tuple[list[str], list[list[str]]]:
    """An action is its sensing time, then the power that each user asks for, then any choices."""
    rows, declared = [], [part.name for part in state_parts(scenario) if not part.is_basic]
    for state in splits.costliest:
        further = [_numbers(state.queue)] if state.queue else []
        if state.last_harvest_uj:
            further.append(_numbers(state.last_harvest_uj))
        if state.pu_was_active is not None:
            further.append("on air" if state.pu_was_active else "silent")
        further += [_in_full(state.declared[name]) for name in declared if state.declared]
        rows.append(
            [
                "any" if scenario.continuing else str(state.slot),
                *map(_numbers, (state.g, state.h, state.battery_uj)),
                *further,
                _action_text(state.action, scenario),
                _action_text(state.optimal_action, scenario),
                f"{state.regret:.2g}",
            ]
        )
    further = [label_of("queue", unit_sources(scenario))] if scenario.queue_size else []
    if scenario.shown_harvests:
        further.append("last harvest (µJ)")
    if scenario.pu_correlation > 0:
        further.append("last PU")
    further += declared
    return ["slot", "g", "h", "battery (µJ)", *further, "action", "optimal", "regret"], rows


def _numbers(values: list[float] | list[int]) -> str:
    return " ".join(str(x) if isinstance(x, int) else f"{x:.2g}" for x in values)


def _in_full(values: list[float]) -> str:
    return " ".join(f"{x:g}" for x in values)


def _action_text(action: list[int], scenario: Scenario) -> str:
    parts = action_parts(scenario)
    where = slices_of(parts)
    values = {x.name: [x.listed[index] for index in action[where[x.name]]] for x in parts}
    asked = action[where["asked_mw"]]  # a user can sense at a power of 0, so go by the index
    powers = ", ".join(f"{scenario.powers_mw[u - 1]:g} mW" if u else "out" for u in asked)
    radio = f"{values['tau'][0]:g} ms: {powers}" if any(asked) else "nobody senses"
    return "; ".join([radio, *(f"{name} {_in_full(values[name])}" for name in scenario.choices)])


def return_text(score: Score) -> str:
    if score.episodes is None or score.stderr is None:
        return significant(score.episode_return, 5)
    return with_error(score.episode_return, score.stderr)
