"""Results as rows of text, for the terminal and the page alike."""

import math

from crmac_agents.results import Entry, RegretSplits, Results
from crmac_agents.stored_score import Score
from crmac_baselines.evaluation.scores import share
from crmac_gym import Scenario


def title_of(entry: Entry) -> str:
    return entry.name if entry.kind in ("reference", "yours") else f"{entry.name} ({entry.kind})"


def leaderboard(results: Results, intervals: bool = False) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. `intervals` adds a column for the spread over seeds."""
    optimum, limit = results.optimal_return, results.scenario["interference_limit"]
    bound = results.bound.episode_return if results.bound else math.nan
    best = bound if optimum is None else optimum
    against = "controller" if Scenario.from_dict(results.scenario).pu_hidden else "optimum"
    header = ["policy", "return", "of bound" if optimum is None else f"of {against}"]
    header += ["95% over seeds"] * intervals + ["throughput", "interference", "of limit"]
    rows = []
    for entry in results.entries:
        if entry.name == "noncausal" and entry.kind == "reference" and results.bound:
            continue  # in older results, a second estimate of the bound
        score, ends = entry.score, entry.return_interval or ()
        spread = " to ".join(_percent(share(end, best)) for end in ends)
        rows.append(
            [
                title_of(entry),
                return_text(score),
                _percent(share(score.episode_return, best), exact=score.episodes is None),
                *[spread] * intervals,
                f"{score.throughput:.4f}",
                f"{score.interference:.4f}",
                f"{score.interference / limit:.2f}×"
                if limit
                else "over" * (score.interference > 0),
            ]
        )
    return header, rows


def footnotes(results: Results) -> list[str]:
    limit = results.scenario["interference_limit"]
    lines = [f"Throughput and interference are per slot; the limit is {limit:g}."]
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
        lines.append(f"Upper bound ({kind}): {bound.episode_return:.3f} ± {bound.stderr:.3f}.")
    lines += [
        f"{title_of(entry)}: {entry.training}." for entry in results.entries if entry.training
    ]
    return lines + results.notes


def costliest_states(splits: RegretSplits, scenario: Scenario) -> tuple[list[str], list[list[str]]]:
    """An action is its sensing time, then the power that each user asks for."""
    rows = []
    for state in splits.costliest:
        past = [_numbers(state.last_harvest_uj)] if state.last_harvest_uj else []
        past += (
            [] if state.pu_was_active is None else ["on air" if state.pu_was_active else "silent"]
        )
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
    past = ["last harvest (µJ)"] * bool(scenario.shown_harvests)
    past += ["last PU"] * (scenario.pu_correlation > 0)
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
        return f"{score.episode_return:.4f}"
    return f"{score.episode_return:.2f} ± {score.stderr:.2f}"


def _percent(fraction: float, exact: bool = True) -> str:
    return f"{fraction:.{2 if exact else 1}%}".replace("nan%", "n/a")
