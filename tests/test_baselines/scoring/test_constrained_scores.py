"""Scores on the constrained problem, and errors that advise only what works."""

import math
import re

import gymnasium as gym
import pytest

from cases import CONSTRAINED_THROUGHPUTS, HIDDEN, PACKETS, SMALL, TINY
from crmac_baselines import (
    Limits,
    TooLargeError,
    as_mdp,
    diagnose,
    evaluate,
    make_policy,
    noncausal_bound,
    policy_values,
    solve,
    solve_constrained,
)
from crmac_baselines.scoring.under_limit import constrained_reference
from crmac_gym import Scenario
from helpers import scrambled_policy

FREE = TINY.replace(price=0)


def test_the_constrained_optimum_has_the_whole_share_and_the_note_leads_with_it():
    env = gym.make("CRMAC-Constrained-v0", scenario="small")
    score = evaluate(solve_constrained(env).policy, env)
    assert (score.constrained_share, score.cost_over_limit) == pytest.approx((1, 1), abs=1e-12)
    assert score.constrained_regret == pytest.approx(0, abs=1e-14)
    assert score.note.startswith("Read cost_over_limit, which is 1, and constrained_share.")
    assert (score.regret, score.share_of_optimum) == pytest.approx((1.4985, 0.71382), abs=1e-4)


@pytest.mark.parametrize("price", [0, 3])
@pytest.mark.parametrize("name", ["dp", "myopic", "random", "fixed-fraction"])
def test_the_share_is_the_throughput_within_the_limit_over_the_references(name, price):
    scenario = TINY.replace(price=price)
    score = evaluate(make_policy(name, scenario), scenario)
    ratio, best = score.interference / scenario.interference_limit, CONSTRAINED_THROUGHPUTS["tiny"]
    earned = score.throughput / max(1, ratio)
    assert score.cost_over_limit == ratio
    assert score.constrained_share == pytest.approx(earned / best, rel=1e-7)
    assert score.constrained_regret == pytest.approx(best - earned, abs=1e-8)
    assert score.constrained == bool(score.note) == (price == 0)


def test_a_limit_that_is_slack_needs_no_note():
    slack = FREE.replace(interference_limit=10)
    score = evaluate(make_policy("myopic", slack), slack)
    assert (score.constrained, score.note) == (False, "")
    assert score.constrained_share == pytest.approx(score.share_of_optimum)


def test_a_score_does_not_solve_the_constrained_problem_until_it_is_asked_to():
    constrained_reference.cache_clear()
    score = evaluate(make_policy("myopic", FREE), FREE)
    assert constrained_reference.cache_info().currsize == 0
    assert 0 < score.constrained_share < 1


@pytest.mark.parametrize(
    "formulas",
    [
        {"throughput_formula": "w * log2(1 + sum(p * h)) - 2"},
        {"cost_formula": "0.004 + w * sum(p * g) * pu / pu_activity"},
    ],
    ids=["silence loses", "silence costs"],
)
def test_under_formulas_breaking_the_limit_gains_nothing(formulas):
    scenario = FREE.replace(**formulas)
    policies = [make_policy("dp", scenario.replace(price=x)) for x in (0, 0.3, 1, 3)]
    scores = [evaluate(x, scenario) for x in (*policies, scrambled_policy(scenario, 0))]
    assert scores[0].cost_over_limit > 1
    assert min(score.constrained_regret for score in scores) > -1e-14
    best = evaluate(solve_constrained(scenario).policy, scenario)
    assert (best.constrained_share, best.constrained_regret) == pytest.approx((1, 0), abs=1e-12)


def test_a_limit_of_zero():
    scenario = FREE.replace(interference_limit=0)
    over, silent = (evaluate(make_policy(x, scenario), scenario) for x in ("dp", "constrained-dp"))
    assert (over.cost_over_limit, math.isnan(over.constrained_share)) == (math.inf, True)
    assert math.isnan(over.constrained_regret)
    assert (silent.cost_over_limit, silent.constrained_share) == (0, 1)


@pytest.mark.parametrize("offset", [0.03, 0.05, 0.07, 0.11])
@pytest.mark.parametrize("limit", [0, 0.01])
def test_rounding_never_puts_the_constrained_optimum_over_the_limit(limit, offset):
    scenario = FREE.replace(cost_formula=f"sum(p * g) - {offset}", interference_limit=limit)
    score = evaluate(make_policy("constrained-dp", scenario), scenario)
    assert score.cost_over_limit <= 1
    assert score.constrained_share == pytest.approx(1)


def test_a_simulated_note_has_an_error_bar_that_holds_the_exact_ratio():
    policy = make_policy("full-power", FREE)
    note = evaluate(policy, FREE, episodes=2000).note
    ratio, error = map(
        float, re.search(r"which is ([\d.]+) ± ([\d.]+), .* estimates", note).groups()
    )
    assert abs(ratio - evaluate(policy, FREE).cost_over_limit) < 4 * error < ratio


@pytest.mark.parametrize(
    ("scenario", "episodes"),
    [
        (HIDDEN.replace(price=0, horizon=3), None),
        (Scenario(n_users=8, price=0, interference_counts="always"), 4),
    ],
)
def test_without_a_constrained_optimum_there_is_only_the_ratio(scenario, episodes):
    score = evaluate(make_policy("full-power", scenario), scenario, episodes=episodes)
    assert (score.constrained_share, score.constrained_regret) == (None, None)
    assert re.match(r"Read cost_over_limit, which is [\d. ±]+\. ", score.note)


ALONE = SMALL.replace(n_users=1, horizon=3, pu_correlation=0.9)
ADVICE = {
    r"[Uu]se solve": solve,
    "myopic": lambda scenario: make_policy("myopic", scenario),
    "decomposed'": lambda scenario: make_policy("decomposed", scenario),
    "pu_feedback = true": lambda scenario: solve_constrained(scenario.replace(pu_feedback=True)),
}


@pytest.mark.parametrize(
    "scenario",
    [
        ALONE,
        ALONE.replace(continuing=True),
        ALONE.replace(**PACKETS),
        Scenario(n_users=8, **PACKETS),
        Scenario(n_users=8, horizon=2),
    ],
    ids=["hidden", "hidden and continuing", "hidden with queues", "large with queues", "large"],
)
def test_an_error_advises_only_what_works(scenario):
    calls = [solve, solve_constrained, lambda x: diagnose(make_policy("random", x), x)]
    if scenario.queue_size:
        names = "noncausal", "paper-heuristic", "decomposed"
        calls += [noncausal_bound, *(lambda x, name=name: make_policy(name, x) for name in names)]
    said = ""
    for call in calls:
        try:
            call(scenario)
        except ValueError as refusal:
            said += str(refusal)
    followed = [follow(scenario) for words, follow in ADVICE.items() if re.search(words, said)]
    assert followed


@pytest.mark.parametrize("function", [diagnose, policy_values, lambda _, x, **y: as_mdp(x, **y)])
def test_a_function_without_episodes_does_not_advise_them(function):
    with pytest.raises(TooLargeError) as refusal:
        function(make_policy("random", TINY), TINY, limits=Limits(work=1))
    assert "episodes" not in str(refusal.value)
