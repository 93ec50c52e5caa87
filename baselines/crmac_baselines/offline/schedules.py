"""Chooses the paper's integer variables: who senses (a), and which slots are busy (θ)."""

import numpy as np

from crmac_baselines.offline.convex import CertifiedAllocation, global_optimum
from crmac_baselines.offline.path import KnownPath, Schedule
from crmac_baselines.solver.limits import TooLargeError
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawLayout
from crmac_gym.model.rules import found_busy

MAX_USER_SLOTS = 16


def exhaustive_search(path: KnownPath) -> CertifiedAllocation:
    """Find the best schedule, each with its globally optimal sensing times and powers.

    θ = 1 is never better than nobody sensing, which leaves 2^(M N) schedules. Each solve's
    multipliers bound all of them at once, so most are ruled out without a solve of their own.

    Args:
        path: The episode to plan for.

    Returns:
        The best plan of all.

    Raises:
        TooLargeError: If the slots times the users are more than 16.
    """
    slots, users = path.episode.g.shape
    if slots * users > MAX_USER_SLOTS:
        raise TooLargeError(
            f"An exhaustive search would have 2^{slots * users} schedules, and the limit is "
            f"2^{MAX_USER_SLOTS}; shorten the horizon or use heuristic_schedule."
        )
    codes = np.arange(2 ** (slots * users))[::-1]
    senses = (codes[:, None] >> np.arange(slots * users) & 1 > 0).reshape(-1, slots, users)
    times, never = path.shortest_times, np.zeros(slots, dtype=np.bool_)
    senses = senses[path.affords(senses, times)]
    ceilings, plans = np.full(len(senses), np.inf), []
    while len(senses):
        pick = ceilings.argmax()
        plans.append(global_optimum(path, Schedule(senses[pick], never)))
        bounds = plans[-1].multipliers.dual_value(path, Schedule(senses, never), times)
        ceilings = np.minimum(ceilings, bounds)
        ceilings[pick] = -np.inf
        open_still = ceilings > max(plan.throughput for plan in plans)
        senses, ceilings = senses[open_still], ceilings[open_still]
    return max(plans, key=lambda plan: plan.throughput)


def heuristic_schedule(path: KnownPath) -> Schedule:
    """Make the paper's heuristic schedule: a user senses if its battery holds more than p_s τ_l.

    The battery in question is what earlier sensing leaves, since powers are planned afterwards. The
    detectors run for τ_l, the optimal sensing time, on the episode's own draws.

    Args:
        path: The episode to plan for.

    Returns:
        Who senses, and which slots the detectors find busy.
    """
    scenario, charge, senses, busy = path.scenario, path.initial_uj, [], []
    action_table = ActionTable.of(scenario.replace(access="sensed"), quantised=False)
    columns, users = DrawLayout.of(scenario).starts, range(scenario.n_users)
    price = scenario.sensing_power_mw * scenario.sensing_times_ms[0]
    for slot, draws in enumerate(path.episode.to_draws()):
        senses.append(charge > price)
        busy.append(found_busy(action_table, columns, users, 0, senses[-1], draws))
        charge = path.recharged(charge - price * senses[-1], slot)
    return Schedule(np.array(senses), np.array(busy))
