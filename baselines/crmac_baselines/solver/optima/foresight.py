"""Backward induction for a controller that knows an episode's gains and harvests.

It is also told the PU's last state in each slot, so that it knows all that a causal one can.
"""

import numpy as np

from crmac_baselines.solver.bellman.separable_step import max_plus_by_lane
from crmac_baselines.solver.size import CHANNEL_BLOCK
from crmac_baselines.solver.tables.tables import Moves, Options, Tables
from crmac_baselines.support.threads import in_threads
from crmac_gym import Scenario
from crmac_gym.model.compiling import kernel
from crmac_gym.model.draws import DrawLayout
from crmac_gym.model.rules import reward
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.fields import DISTRIBUTION_FIELDS
from crmac_gym.spaces.states import nearest_levels
from crmac_gym.support.arrays import Floats, Ints, aligned_empty

_FEWEST_SIDE_BY_SIDE = 8  # fewer episodes are quicker one at a time


def foresight_tables(scenario: Scenario) -> Tables:
    """Known gains and harvests need no memory, so the cores are [PU state, batteries]."""
    return Tables(
        scenario.without_memory(*DISTRIBUTION_FIELDS).model_copy(update={"pu_feedback": True})
    )


def foresee(
    tables: Tables, draws: Floats, slots: int, best_start: bool = False
) -> tuple[Floats, Floats]:
    """Each episode's optimal expected return, and post-decision values [episode, slot, core].

    This is the solver's backward induction with each distribution replaced by what the episode
    draws. With `best_start`, the batteries begin wherever the return is highest.
    """
    scenario, batteries, layout = tables.scenario, tables.batteries, DrawLayout.of(tables.scenario)
    known = layout.split(draws[:, :slots])
    g, h = (
        np.ravel_multi_index(
            tuple(np.moveaxis(nearest_levels(distributions, gains), -1, 0)),
            tuple(map(len, distributions)),
        )
        for distributions, gains in (
            (scenario.per_user("g"), known.g),
            (scenario.per_user("h"), known.h),
        )
    )
    g, h = np.ascontiguousarray(g), np.ascontiguousarray(h)
    harvests, reached = _recharging(scenario, known.harvest_uj)
    first_pu = draws[:, -1, layout.pu_active].astype(np.int64) * (len(tables.pu) - 1)
    starts = np.arange(len(batteries)) if best_start else np.flatnonzero(tables.transitions.start)
    returns, values = np.empty(len(draws)), np.empty((len(draws), slots, tables.cells[0]))
    model = float(scenario.price), tables.moves, tables.options, batteries, reached

    def job(thread: int, share: slice) -> None:
        lanes = CHANNEL_BLOCK if share.stop - share.start >= _FEWEST_SIDE_BY_SIDE else 1
        now, near = aligned_empty(2, tables.cells[0], lanes)
        rewards = aligned_empty(len(tables.moves.probability), lanes)
        winner = aligned_empty(lanes).view(np.int64)
        for first in range(share.start, share.stop, lanes):
            own = slice(first, min(first + lanes, share.stop))
            paths = g[own], h[own], harvests[own], values[own]
            _induct_paths(*model, *paths, now, near, rewards, winner, (0,) * lanes)
            cores = first_pu[own] * len(batteries) + starts[:, None]
            returns[own] = now[cores, np.arange(cores.shape[1])].max(axis=0)

    in_threads(job, len(draws))
    return returns, values


def _recharging(scenario: Scenario, harvests_uj: Floats) -> tuple[Ints, Ints]:
    """Each harvest as a row of a table of the next battery, by [row, quanta left]."""
    rows, battery_rule = np.empty(harvests_uj.shape, np.int64), BatteryRule(scenario)
    tables: list[Ints] = []
    for user in range(scenario.n_users):
        distinct, which = np.unique(harvests_uj[..., user], return_inverse=True)
        rows[..., user] = which.reshape(rows.shape[:-1]) + sum(map(len, tables))
        tables.append(battery_rule.levels_reached(user, distinct).T)
    return rows, np.ascontiguousarray(np.concatenate(tables))


@kernel
def _induct_paths(
    price: float,
    moves: Moves,
    options: Options,
    batteries: Ints,
    reached: Ints,
    g: Ints,
    h: Ints,
    harvests: Ints,
    values: Floats,
    now: Floats,
    near: Floats,
    rewards: Floats,
    winner: Ints,
    one_per_lane: tuple[int, ...],
) -> None:
    """One episode to a lane. `now[core, lane]` is left with the values in the first slot."""
    now[:] = near[:] = rewards[:] = 0.0
    for slot in range(values.shape[1] - 1, -1, -1):
        for lane in range(len(values)):
            for left in range(len(batteries)):
                charged = 0
                for user in range(batteries.shape[1]):
                    charge = reached[harvests[lane, slot, user], batteries[left, user]]
                    charged = charged * reached.shape[1] + charge
                for first in range(0, len(now), len(batteries)):
                    ahead = now[first + charged, lane]
                    values[lane, slot, first + left] = near[first + left, lane] = ahead
        for move in range(len(rewards)):
            for lane in range(len(values)):
                gained = moves.throughput[h[lane, slot], move]
                rewards[move, lane] = reward(price, gained, moves.cost[g[lane, slot], move])
        for core in range(len(now)):
            max_plus_by_lane(
                moves, options, core, rewards, near, None, now[core], winner, len(one_per_lane)
            )
