"""The paper's non-causal solver (its sections II and III), for one known path.

τ and p are continuous, a and θ are fixed by a `Schedule`, and the interference limit holds on the
path itself. As in the paper, every transmission counts as interference and the base station
cancels the PU. This is not a bound for the env; `crmac_baselines.noncausal_bound` is.
"""

from crmac_baselines.offline.alternation import Alternation, alternate, best_sensing_times
from crmac_baselines.offline.closed_form import closed_form_powers
from crmac_baselines.offline.convex import CertifiedAllocation, best_powers, global_optimum
from crmac_baselines.offline.path import Allocation, KnownPath, Schedule
from crmac_baselines.offline.schedules import exhaustive_search, heuristic_schedule

__all__ = [
    "Allocation",
    "Alternation",
    "CertifiedAllocation",
    "KnownPath",
    "Schedule",
    "alternate",
    "best_powers",
    "best_sensing_times",
    "closed_form_powers",
    "exhaustive_search",
    "global_optimum",
    "heuristic_schedule",
]
