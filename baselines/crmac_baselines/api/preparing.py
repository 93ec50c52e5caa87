"""Makes a `Policy` and a `Problem` of what a user passes, through `interop` only if it must."""

import contextlib
import warnings
from collections.abc import Iterator

from crmac_baselines.policies.compatibility import TOLD_TRUE_STATES, misreads, notes_on_declarations
from crmac_baselines.policies.packaged_models import model_policy
from crmac_baselines.policy import PackagedModel, Policy
from crmac_baselines.scoring.policy_on_problem import PolicyOnProblem
from crmac_baselines.support.packages import is_unmodified_packaged
from crmac_baselines.support.problem_like import ProblemLike, is_env, scenario_problem
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem


@contextlib.contextmanager
def policy_on_problem(
    policy: object, problem: ProblemLike, deterministic: bool
) -> Iterator[PolicyOnProblem]:
    """A context in which the two can be scored. A user's own objects are restored at its end."""
    if packaged := _packaged_on_scenario(policy, problem):
        yield packaged
        return

    from crmac_baselines.interop.adapter import adapted
    from crmac_baselines.interop.scoring_method import AdaptedPolicyOnEnv

    with adapted(policy, problem, deterministic) as adapter:
        yield AdaptedPolicyOnEnv(adapter)


def default_problem_for(policy: object) -> Scenario:
    """The default scenario, with a warning if the policy is known to be made for another."""
    made_for = getattr(policy, "problem", None)
    if not isinstance(policy, Policy | PackagedModel):
        from crmac_baselines.interop.training_env import training_env_of

        if trained := training_env_of(policy):
            made_for = trained.problems[0]
    default = Scenario.preset("default")
    if isinstance(made_for, Problem) and made_for.scenario != default:
        warnings.warn(
            'No problem was given, so the score is for "default", and the policy was made for '
            "another scenario. Pass its env or scenario as the second argument.",
            stacklevel=3,
        )
    return default


def _packaged_on_scenario(policy: object, problem: ProblemLike) -> PolicyOnProblem | None:
    """None if either of the two is a user's own object, which cannot be taken at its word."""
    if is_env(problem) or (resolved := scenario_problem(problem)).episodes:
        return None
    if not isinstance(policy, Policy):
        adapted = model_policy(policy, resolved, keep_spaces=isinstance(problem, Problem))
        if adapted is None:
            return None
        caveats = notes_on_declarations(getattr(policy, "problem", None), resolved)
        return PolicyOnProblem(adapted, adapted.problem, caveats)
    if not all(map(is_unmodified_packaged, [policy, *(part for _, part in policy.components())])):
        return None
    policy.check_fits(resolved)
    caveats = [TOLD_TRUE_STATES] if misreads(policy, resolved) else []
    return PolicyOnProblem(policy, resolved, caveats)
