"""The yardstick: exact optima, exact evaluation, upper bounds and reference policies."""

from crmac_baselines.bounds.bound import Bound, noncausal_bound
from crmac_baselines.evaluation.diagnosis import Diagnosis, diagnose
from crmac_baselines.evaluation.scores import Evaluation, evaluate
from crmac_baselines.old_paths import MOVED_MODULES, MOVED_NAMES
from crmac_baselines.policies.registry import make_policy
from crmac_baselines.policy import NotExactError
from crmac_baselines.solver.constrained import (
    ConstrainedSolution,
    solve_constrained,
    with_shadow_price,
)
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.solution import Solution
from crmac_baselines.solver.unconstrained import solve
from crmac_gym.support.moved import forward_moved

__all__ = [
    "Bound",
    "ConstrainedSolution",
    "Diagnosis",
    "Evaluation",
    "Limits",
    "NotExactError",
    "Solution",
    "TooLargeError",
    "diagnose",
    "evaluate",
    "make_policy",
    "noncausal_bound",
    "solve",
    "solve_constrained",
    "with_shadow_price",
]

forward_moved(__name__, MOVED_MODULES, MOVED_NAMES)
