"""Scores that can be compared: exact, or on episodes that all agents play and none trained on."""

import contextlib
from functools import lru_cache
from typing import Any, NamedTuple

from crmac_agents.stored_score import Score
from crmac_baselines import Evaluation, NotExactError, TooLargeError, evaluate, solve_constrained
from crmac_baselines.evaluation.fallback import usual_episodes
from crmac_baselines.evaluation.scores import share
from crmac_baselines.metrics import MetricsLike
from crmac_baselines.solver.limits import DEFAULT_LIMITS
from crmac_baselines.solver.unconstrained import has_optimum, optimal_bracket, optimum
from crmac_baselines.support.episodes import HELD_OUT_SEED, episode_batches
from crmac_gym import Episode, Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward


class FairScore(NamedTuple):
    score: Score
    yardstick: Score | None = None  # if it was simulated: the optimum's, on the same episodes


def score_fairly(
    policy: Any,
    scenario: Scenario,
    env: Any = None,
    episodes: int | None = None,
    metrics: MetricsLike = None,
    constrained: bool = False,
) -> FairScore:
    """The policy plays `env` if there is one, and is paid at the scenario's price in any case."""
    played, best = scenario if env is None else env, _optimal_return(scenario)
    if episodes is None:
        with contextlib.suppress(NotExactError, TooLargeError):
            return FairScore(_at_price(evaluate(policy, played, metrics=metrics), scenario, best))
    count = episodes or usual_episodes(scenario)
    # Sub-envs would draw other episodes from a seed. Only drawn ones get a long run's warm-up.
    same = count if env is None else _held_out(scenario, count)
    own = evaluate(policy, played, episodes=same, seed=HELD_OUT_SEED, metrics=metrics)
    if (own.sample.slots != scenario.horizon).any():
        raise ValueError(f"The env's wrappers do not play episodes of {scenario.horizon} slots.")
    if env is None and own.regret is None:
        best = None
    score = _at_price(own, scenario, best)
    if best is None:
        return FairScore(score)
    solution = solve_constrained(scenario) if constrained else optimum(scenario, DEFAULT_LIMITS)
    alike = Problem(scenario, rewards=own.problem.rewards)
    beside = evaluate(solution.policy, alike, episodes=same, seed=HELD_OUT_SEED)
    if not constrained:
        losses = beside.sample.returns - _returns(own, scenario)
        level = best - float(losses.mean())
        paired = {"regret": best - level, "share_of_optimum": share(level, best)}
        paired["regret_stderr"] = own.sample.stderr_of(losses)
        score = Score.model_validate(dict(score) | paired)
    return FairScore(score, Score.of(beside))


def _optimal_return(scenario: Scenario) -> float | None:
    solvable = has_optimum(Problem(scenario), DEFAULT_LIMITS)
    bracket = optimal_bracket(scenario, DEFAULT_LIMITS) if solvable else None
    return bracket[0] if isinstance(bracket, tuple) else None


def _returns(found: Evaluation, scenario: Scenario) -> Any:
    return reward(scenario.price, found.sample.throughput, found.sample.cost)


def _at_price(found: Evaluation, scenario: Scenario, best: float | None) -> Score:
    returns = _returns(found, scenario)
    earned = float(returns.mean())
    figures = {
        "episode_return": earned,
        "stderr": found.sample.stderr_of(returns) if found.episodes else 0.0,
        "regret": None if best is None else best - earned,
        "share_of_optimum": None if best is None else share(earned, best),
    }
    return Score.model_validate(dict(Score.of(found)) | figures)


@lru_cache(maxsize=1)
def _held_out(scenario: Scenario, count: int) -> list[Episode]:
    batches = episode_batches(Problem(scenario), count, HELD_OUT_SEED, 0)
    return [episode for batch in batches for episode in batch.episodes]
