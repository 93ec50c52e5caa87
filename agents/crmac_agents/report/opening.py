"""Says in the report's first sentences how the user's own policy did."""

import math

from crmac_agents.bench.leaderboard import (
    best_return,
    constrained_regret_text,
    is_over_limit,
    ranked_entries,
    return_text,
    score_columns,
    seeds_within_limit,
    title_of,
)
from crmac_agents.labels import percent, significant, with_error
from crmac_agents.results import Entry, Results
from crmac_agents.stored_score import Score
from crmac_gym import Scenario

_OPTIMA = "dp", "constrained-dp"


def opening(results: Results) -> str:
    """About the best of the user's policies, or else the best that is not an optimum."""
    ranked = ranked_entries(results)
    if own := [entry for entry in ranked if entry.is_users]:
        entry = own[0]
        subject = "Your policy" if len(own) == 1 else f"The best of your {len(own)} policies"
    elif others := [entry for entry in ranked if entry.name not in _OPTIMA]:
        entry = others[0]
        subject = "No policy of yours was scored. The best one"
        subject += " that is not an optimum" if len(others) < len(ranked) else ""
    else:
        return ""
    tied = [place for place, other in enumerate(ranked, 1) if _tie(other.score, entry.score)]
    rank = f"ranks {'joint ' * (len(tied) > 1)}{tied[0]} of {len(ranked)}"
    shortfall = _shortfall(results, entry.score)
    return f"{subject}, {title_of(entry)}, {rank}, with {shortfall}. {_limit(results, entry)}"


def _tie(one: Score, other: Score) -> bool:
    (tier, merit), (other_tier, other_merit) = one.merit, other.merit
    return one is other or (tier == other_tier and math.isclose(merit, other_merit))


def _shortfall(results: Results, score: Score) -> str:
    if score.constrained and score.constrained_regret is not None:
        words = f"a regret of {constrained_regret_text(score)} per slot in the constrained problem"
        if results.constrained and results.constrained.throughput > 0:
            share = percent(score.constrained_share, 1 if score.episodes else 2)
            words += f": held to the limit, it would have {share} of the best throughput"
        return words

    columns, earned = score_columns(results), f"a return of {return_text(score)}"
    if results.optimal_return is None and (bound := results.bound):
        return (
            f"{earned}. No exact optimum is known, so its regret is at most its gap to the upper "
            f"bound of {with_error(bound.episode_return, bound.stderr)}, which is "
            f"{columns['gap to bound'](score)}"
        )
    if math.isnan(best := best_return(results)) or score.regret is None:
        return f"{earned}. Its regret is not known, and the leaderboard's notes say why"
    hidden = Scenario.from_dict(results.scenario).pu_hidden
    rival = "the belief controller" if hidden else "the optimum"
    words = f"a regret of {columns['regret'](score)}: it has {earned}, and {rival} "
    return words + f"{'that ignores the limit ' * score.constrained}has {significant(best, 5)}"


def _limit(results: Results, entry: Entry) -> str:
    score, limit = entry.score, results.scenario["interference_limit"]
    if not is_over_limit(results, score):
        words = "keeps the interference limit"
    elif limit:
        words = f"exceeds the interference limit by {_excess(score.interference / limit - 1)}"
    else:
        words = "exceeds the interference limit of 0"
    words += ", as estimated by simulation" if score.episodes else ""
    if (seeds := len(entry.seeds)) < 2:
        return f"It {words}."
    kept = f"{seeds_within_limit(results, entry)} of the {seeds}"
    return f"That is the median run of {seeds} seeds, and it {words}; the limit is kept by {kept}."


def _excess(fraction: float) -> str:
    """Never 0%, however small it is."""
    return f"{fraction:.0%}" if fraction >= 0.1 else f"{100 * fraction:.2g}%"
