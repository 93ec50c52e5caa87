"""The yardstick: exact optima, exact evaluation, upper bounds and reference policies."""

from crmac_baselines.bounds import Bound, noncausal_bound
from crmac_baselines.constrained import ConstrainedSolution, solve_constrained, with_shadow_price
from crmac_baselines.diagnosis import Diagnosis, diagnose
from crmac_baselines.evaluation import Evaluation, NotExactError, evaluate
from crmac_baselines.limits import Limits, TooLargeError
from crmac_baselines.registry import make_policy
from crmac_baselines.solver import Solution, solve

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
