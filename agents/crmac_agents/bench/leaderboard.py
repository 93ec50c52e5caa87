"""Results as rows of text, for the terminal and the page alike."""

from crmac_agents.results import Entry, RegretSplits, Results
from crmac_agents.stored_score import Score
from crmac_baselines.evaluation.scores import share


def title_of(entry: Entry) -> str:
    return entry.name if entry.kind in ("reference", "yours") else f"{entry.name} ({entry.kind})"


def leaderboard(results: Results, intervals: bool = False) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. `intervals` adds a column for the spread over seeds."""
    optimum, limit = results.optimal_return, results.scenario["interference_limit"]
    best = results.bound.episode_return if optimum is None and results.bound else optimum or 0.0
    header = ["policy", "return", "of bound" if optimum is None else "of optimum"]
    header += ["95% over seeds"] * intervals + ["throughput", "interference", "of limit"]
    rows = []
    for entry in results.entries:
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


def costliest_states(splits: RegretSplits) -> tuple[list[str], list[list[str]]]:
    rows = [
        [
            str(state.slot + 1),
            *(" ".join(f"{x:.2g}" for x in row) for row in (state.g, state.h, state.battery_uj)),
            str(state.action),
            str(state.optimal_action),
            f"{state.regret:.2g}",
        ]
        for state in splits.costliest
    ]
    return ["slot", "g", "h", "battery (µJ)", "action", "optimal", "regret"], rows


def return_text(score: Score) -> str:
    if score.episodes is None or score.stderr is None:
        return f"{score.episode_return:.4f}"
    return f"{score.episode_return:.2f} ± {score.stderr:.2f}"


def _percent(fraction: float, exact: bool = True) -> str:
    return f"{fraction:.{2 if exact else 1}%}".replace("nan%", "n/a")
