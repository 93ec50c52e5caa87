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
from crmac_baselines.scoring.under_limit import is_over
from crmac_gym import Scenario
from crmac_gym.model.parts import action_parts, slices_of, state_parts

_BOUNDS = {
    "exact": "non-causal optimum",
    "relaxed": "convex relaxation",
    "penalised": "penalised foresight",
}
_KINDS = {
    "trained": '"trained" is an agent that this benchmark trained.',
    "shipped": '"shipped" is an agent that comes with the package, with its stored score.',
}


def title_of(entry: Entry) -> str:
    return entry.name if entry.kind in ("reference", "yours") else f"{entry.name} ({entry.kind})"


def ranked_entries(results: Results) -> list[Entry]:
    """In older results, `noncausal` is a second estimate of the bound, and is left out."""
    repeat = ("noncausal", "reference") if results.bound else None
    return [entry for entry in results.entries if (entry.name, entry.kind) != repeat]


def leaderboard(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    columns = score_columns(results)
    rows = [
        [title_of(entry), *(text_of(entry.score) for text_of in columns.values())]
        for entry in ranked_entries(results)
    ]
    return ["policy", *columns], rows


def score_columns(results: Results) -> dict[str, Callable[[Score], str]]:
    """Where the best return is negative, shares of it mean nothing, and the regret leads.

    In the constrained problem, that problem's own figures come before all others.
    """
    scenario, best = Scenario.from_dict(results.scenario), best_return(results)
    regret_title, share_title = _comparison_titles(results)

    def regret_of(score: Score) -> str:
        if results.optimal_return is None and results.bound:
            error = math.hypot(score.stderr or 0, results.bound.stderr)
            return with_error(best - score.episode_return, error)
        return _regret_text(score, best)

    def share_of(score: Score) -> str:
        of_bound = results.optimal_return is None
        fraction = share(score.episode_return, best) if of_bound else score.share_of_optimum
        return percent(fraction, decimals=1 if score.episodes else 2)

    cells: dict[str | None, Callable[[Score], str]] = {
        "return": return_text,
        regret_title: regret_of,
        share_title: share_of,
        (queue := queue_title(unit_sources(scenario))): _queue_text,
        "throughput": lambda x: _per_slot_text(x.throughput, x.throughput_stderr),
        "interference": lambda x: _per_slot_text(x.interference, x.interference_stderr),
        "of limit": lambda x: of_limit(x.interference, scenario.interference_limit),
        "constrained share": lambda x: percent(x.constrained_share, 1 if x.episodes else 2),
        "constrained regret": constrained_regret_text,
    }
    cells["cost over limit"] = cells["of limit"]
    leading = [regret_title, queue, "return"]
    if not best < 0:
        leading = ["return", regret_title, share_title, queue]
    titles = [*leading, "throughput", "interference", "of limit"]
    if _is_constrained(results):
        titles = [_constrained_title(results), "cost over limit", *titles[:-1]]
    return {title: cells[title] for title in titles if title}


def best_return(results: Results) -> float:
    """What returns are set against: the optimum, or else the upper bound, or else NaN."""
    if results.optimal_return is not None:
        return results.optimal_return
    return results.bound.episode_return if results.bound else math.nan


def _comparison_titles(results: Results) -> tuple[str, str]:
    """Those of the columns for the regret and for the share."""
    if results.optimal_return is None:
        return "gap to bound", "of bound"
    hidden = Scenario.from_dict(results.scenario).pu_hidden
    return "regret", "of controller" if hidden else "of optimum"


def _constrained_title(results: Results) -> str | None:
    if not (results.constrained and _is_constrained(results)):
        return None
    return "constrained regret" if results.constrained.throughput < 0 else "constrained share"


def seed_ranges(results: Results) -> tuple[list[str], list[list[str]]]:
    """For each entry with several seeds, the range of the leading figure and of the interference.

    There are no rows if there is no such entry.
    """
    columns, limit = score_columns(results), results.scenario["interference_limit"]
    regret_title, share_title = _comparison_titles(results)
    best = best_return(results)
    title = share_title if best > 0 else "return" if math.isnan(best) else regret_title
    title, rows = _constrained_title(results) or title, []
    for entry in (x for x in ranked_entries(results) if len(x.seeds) > 1):
        scores = [run.score for run in entry.seeds]
        if title.startswith("constrained"):
            scores.sort(key=lambda score: score.merit)
        else:
            scores.sort(key=lambda score: score.episode_return)
        ends = [columns[title](score) for score in (scores[0], scores[-1])]
        costs = sorted(score.interference for score in scores)
        rows.append(
            [
                title_of(entry),
                " to ".join(ends[::-1] if title in (regret_title, "constrained regret") else ends),
                " to ".join(of_limit(x, limit) or "within" for x in (costs[0], costs[-1])),
                f"{seeds_within_limit(results, entry)} of {len(scores)}",
            ]
        )
    return ["range over seeds", title, "of limit", "keep the limit"], rows


def seeds_within_limit(results: Results, entry: Entry) -> int:
    return sum(not is_over_limit(results, run.score) for run in entry.seeds)


def is_over_limit(results: Results, score: Score) -> bool:
    least_cost = min(entry.score.interference for entry in results.entries)
    return is_over(score.interference, results.scenario["interference_limit"], least_cost)


def _is_constrained(results: Results) -> bool:
    return any(entry.score.constrained for entry in results.entries)


def constrained_regret_text(score: Score) -> str:
    regret = score.constrained_regret
    return "n/a" if regret is None else significant(without_rounding(regret, score.throughput), 3)


def _queue_text(score: Score) -> str:
    return "" if score.mean_queue is None else significant(score.mean_queue)


def _per_slot_text(mean: float, error: float | None) -> str:
    return with_error(mean, error) if error else significant(mean)


def _regret_text(score: Score, best: float) -> str:
    if (regret := score.regret) is None or math.isnan(regret):
        return "n/a"
    if score.episodes and (error := score.regret_stderr or score.stderr):
        return with_error(regret, error)
    return significant(without_rounding(regret, best), 3)


def of_limit(interference: float, limit: float) -> str:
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
            f"± is a standard error, on {episodes} simulated episodes. A row without is exact. "
            "Rows within a few errors of each other may truly rank the other way round."
        )
    if bound := results.bound:
        figure = with_error(bound.episode_return, bound.stderr)
        per_slot_error = bound.stderr / results.scenario["horizon"]
        lines.append(f"Upper bound ({_BOUNDS.get(bound.method, bound.method)}): {figure}.")
        if results.optimal_return is None:
            lines[-1] += (
                " A policy is at most its gap to bound below the optimum, give or take the gap's "
                "error, which can also take a gap below 0. Within the limit, no policy has a "
                f"throughput above {with_error(bound.throughput, per_slot_error)}. That figure is "
                "tightest at a price where the best policy just keeps the limit."
            )
    kinds = {entry.kind for entry in results.entries}
    if meanings := [words for kind, words in _KINDS.items() if kind in kinds]:
        lines.append(" ".join(meanings))
    if any(len(entry.seeds) > 1 for entry in results.entries):
        ranking = "rank" if _is_constrained(results) else "return"
        lines.append(
            f"A row with several seeds shows one run, the one with the median {ranking}. Its "
            "interference is that run's, and need not be the median one."
        )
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
    for state in (x for x in splits.costliest if without_rounding(x.regret, splits.regret)):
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
                significant(state.regret, 3),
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
