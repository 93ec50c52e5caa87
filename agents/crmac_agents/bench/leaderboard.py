"""Turns a benchmark's results into rows of text, for the terminal and the HTML report alike."""

import math

from crmac_agents.labels import UNIT_FORMULAS, percent, significant, units_note, with_error
from crmac_agents.results import Entry, RegretSplits, Results
from crmac_agents.stored_score import Score
from crmac_baselines.scoring.evaluation import share
from crmac_gym import Scenario

_ROUNDING = 1e-12  # of the optimal return; a smaller regret is rounding error


def title_of(entry: Entry) -> str:
    return entry.name if entry.kind in ("reference", "yours") else f"{entry.name} ({entry.kind})"


def leaderboard(results: Results, intervals: bool = False) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. `intervals` adds a column for the spread over seeds."""
    if results.optimal_return is None:
        best = results.bound.episode_return if results.bound else math.nan
        header = ["policy", "return", "gap to bound", "of bound"]
    else:
        best, hidden = results.optimal_return, Scenario.from_dict(results.scenario).pu_hidden
        header = ["policy", "return", "regret", "of controller" if hidden else "of optimum"]
    if intervals:
        header.append("95% over seeds")

    rows = []
    for entry in results.entries:
        if entry.name == "noncausal" and entry.kind == "reference" and results.bound:
            continue  # in older results, a second estimate of the bound
        score = entry.score
        regret, fraction = score.regret, score.share_of_optimum
        if results.optimal_return is None:
            regret, fraction = best - score.episode_return, share(score.episode_return, best)
        row = [title_of(entry), return_text(score), _regret_text(regret, score, best)]
        row.append(percent(fraction, decimals=1 if score.episodes else 2))
        if intervals:
            row.append(" to ".join(percent(share(x, best)) for x in entry.return_interval or ()))
        row += [significant(score.throughput), significant(score.interference)]
        rows.append([*row, _of_limit(score.interference, results.scenario["interference_limit"])])
    return [*header, "throughput", "interference", "of limit"], rows


def _regret_text(regret: float | None, score: Score, best: float) -> str:
    if regret is None or math.isnan(regret):
        return "n/a"
    if score.episodes and (error := score.regret_stderr or score.stderr):
        return with_error(regret, error)
    return "0" if abs(regret) <= _ROUNDING * abs(best) else significant(regret, 3)


def _of_limit(interference: float, limit: float) -> str:
    if limit:
        return f"{interference / limit:.2f}×"
    return "over" if interference > 0 else ""


def footnotes(results: Results) -> list[str]:
    limit, formulas = results.scenario["interference_limit"], fields_with_own_units(results)
    lines = [f"{units_note(formulas)} The limit is {limit:g}."]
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


def fields_with_own_units(results: Results) -> tuple[str, ...]:
    """The fields that give these results units of the user's own."""
    return Scenario.from_dict(results.scenario).own_rules(UNIT_FORMULAS)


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
    """An action is its sensing time, then the power that each user asks for."""
    rows = []
    for state in splits.costliest:
        past = []
        if state.last_harvest_uj:
            past.append(_numbers(state.last_harvest_uj))
        if state.pu_was_active is not None:
            past.append("on air" if state.pu_was_active else "silent")
        rows.append(
            [
                "any" if scenario.continuing else str(state.slot + 1),
                *map(_numbers, (state.g, state.h, state.battery_uj)),
                *past,
                _action_text(state.action, scenario),
                _action_text(state.optimal_action, scenario),
                f"{state.regret:.2g}",
            ]
        )
    past = []
    if scenario.shown_harvests:
        past.append("last harvest (µJ)")
    if scenario.pu_correlation > 0:
        past.append("last PU")
    return ["slot", "g", "h", "battery (µJ)", *past, "action", "optimal", "regret"], rows


def _numbers(values: list[float]) -> str:
    return " ".join(f"{value:.2g}" for value in values)


def _action_text(action: list[int], scenario: Scenario) -> str:
    tau, *choices = action
    if not any(choices):
        return "all out"
    powers = (f"{scenario.powers_mw[u - 1]:g} mW" if u else "out" for u in choices)
    return f"{scenario.sensing_times_ms[tau]:g} ms: {', '.join(powers)}"


def return_text(score: Score) -> str:
    if score.episodes is None or score.stderr is None:
        return significant(score.episode_return, 5)
    return with_error(score.episode_return, score.stderr)
