"""The public functions that take a policy: its score, and where its regret comes from."""

from collections.abc import Sequence

from crmac_baselines.api.preparing import default_problem_for, policy_on_problem
from crmac_baselines.metrics import Metrics, MetricsLike
from crmac_baselines.policy import without_advice_to_simulate
from crmac_baselines.scoring.diagnosis import Diagnosis, split_regret
from crmac_baselines.scoring.evaluation import Evaluation, with_notes
from crmac_baselines.scoring.exact import score_exactly
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.refusals import refuse_hidden_pu
from crmac_baselines.support.episodes import read_episodes
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym import Episode
from crmac_gym.support.inputs import check_count


def evaluate(
    policy: object,
    problem: ProblemLike | None = None,
    *,
    episodes: int | Sequence[Episode] | None = None,
    seed: int = 0,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
    metrics: MetricsLike = False,
) -> Evaluation:
    """Score a policy against the optimum: exactly, or by simulation if `episodes` is given.

    Args:
        policy: Anything with Stable-Baselines3's `predict`, or a function from a batch of
            observations to a batch of actions. For a team, a mapping from agent to one of those.
        problem: A scenario, a preset's name, a mapping of fields, a file's path, or an env. An env
            is only ever played as a copy. If None, it is the preset `default`.
        episodes: How many episodes to simulate, or a list of them to replay.
        seed: The seed of the simulated episodes, and of the policy's randomness in them.
        deterministic: If False, a Stable-Baselines3 model is scored as it samples its actions. A
            policy that has `action_probabilities` always is.
        limits: The most memory and work to spend on exact methods.
        metrics: True adds collisions, detection, rates, energy and the like. A mapping from names
            to formulas adds those as well.

    Returns:
        The policy's return, throughput, interference and regret.

    Raises:
        NotExactError: If no `episodes` are given and the policy or env has no exact score.
        TooLargeError: If an exact score would pass `limits`.

    Example:
        >>> from crmac_baselines import evaluate, make_policy
        >>> score = evaluate(make_policy("myopic", "small"), "small")
        >>> round(score.regret, 3), round(score.share_of_optimum, 3)
        (0.364, 0.873)
    """
    if problem is None:
        problem = default_problem_for(policy)
    with policy_on_problem(policy, problem, deterministic) as pair:
        to_play = read_episodes(episodes, pair.problem.scenario)
        to_measure = Metrics.asked(metrics, pair.problem.scenario)
        if to_play is None:
            with pair.checked_for_exact_score(limits, to_measure):
                evaluation = score_exactly(pair.policy, pair.problem, limits, to_measure)
        else:
            seed = check_count("seed", seed, low=0)
            evaluation = pair.simulate(to_play, seed, limits, to_measure)
    return with_notes(evaluation, caveats=pair.caveats)


def diagnose(
    policy: object,
    problem: ProblemLike | None = None,
    *,
    top: int = 10,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> Diagnosis:
    """Split a Markov policy's exact regret by slot, battery level and decision.

    Args:
        policy: A policy, as for `evaluate`.
        problem: A scenario or an env, as for `evaluate`.
        top: How many of the costliest states to list.
        deterministic: If False, a Stable-Baselines3 model is taken as it samples its actions.
        limits: The most memory and work to spend.

    Returns:
        The regret, its splits, and the costliest states with the optimal action in each.

    Raises:
        NotExactError: If the policy or env has no exact score.
        TooLargeError: If the work would pass `limits`.
        ValueError: If the PU is hidden.

    Example:
        >>> from crmac_baselines import diagnose, make_policy
        >>> found = diagnose(make_policy("myopic", "small"), "small")
        >>> {decision: round(regret, 3) for decision, regret in found.by_decision.items()}
        {'sensing_time': 0.01, 'participation': 0.257, 'power': 0.097}
    """
    top = check_count("top", top, low=0)
    if problem is None:
        problem = default_problem_for(policy)
    with without_advice_to_simulate(), policy_on_problem(policy, problem, deterministic) as pair:
        refuse_hidden_pu("A diagnosis", pair.problem.scenario)
        with pair.checked_for_exact_score(limits, None):
            return split_regret(pair.policy, pair.problem.scenario, top, limits)
