"""Exact optima, exact scores, upper bounds and reference policies for the CRMAC environment."""

import pkgutil
from typing import TYPE_CHECKING

from crmac_baselines.api.evaluating import diagnose, evaluate
from crmac_baselines.api.figures.policy_plot import plot_policy
from crmac_baselines.api.figures.policy_table import policy_table
from crmac_baselines.api.figures.trade_off import TradeOff, trade_off
from crmac_baselines.api.ground_truth import PolicyValues, as_mdp, policy_values
from crmac_baselines.api.physical_units import PhysicalUnits
from crmac_baselines.api.recording.single import RecordRegret
from crmac_baselines.api.solution import Solution
from crmac_baselines.api.solving import (
    make_policy,
    noncausal_bound,
    solve,
    solve_constrained,
    with_shadow_price,
)
from crmac_baselines.bounds.bound import Bound
from crmac_baselines.old_paths import MOVED_MODULES, MOVED_NAMES
from crmac_baselines.policy import NotExactError
from crmac_baselines.scoring.diagnosis import Diagnosis
from crmac_baselines.scoring.evaluation import Evaluation
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.optima.constrained import ConstrainedSolution
from crmac_gym.support.moved import forward_moved

__all__ = [
    "Bound",
    "ConstrainedSolution",
    "Diagnosis",
    "Evaluation",
    "Limits",
    "NotExactError",
    "PhysicalUnits",
    "PolicyValues",
    "RecordRegret",
    "Solution",
    "TooLargeError",
    "TradeOff",
    "as_mdp",
    "diagnose",
    "evaluate",
    "make_policy",
    "noncausal_bound",
    "plot_policy",
    "policy_table",
    "policy_values",
    "solve",
    "solve_constrained",
    "trade_off",
    "with_shadow_price",
]

# These are public too. They load on first use, as they need Gymnasium 1.1 and the `train` extra.
_ON_FIRST_USE = {
    "VectorRecordRegret": "api.recording.vector",
    "VecRecordRegret": "api.recording.sb3",
}

if TYPE_CHECKING:
    from crmac_baselines.api.recording.sb3 import VecRecordRegret as VecRecordRegret
    from crmac_baselines.api.recording.vector import VectorRecordRegret as VectorRecordRegret


def __getattr__(name: str) -> object:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_ON_FIRST_USE[name]}:{name}")


forward_moved(__name__, MOVED_MODULES, MOVED_NAMES)
