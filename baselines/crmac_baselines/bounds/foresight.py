"""Backward induction for a controller that knows an episode's gains and harvests.

It is also told the PU's last state in each slot, so that it knows all that a causal one can.
"""

import numpy as np

from crmac_baselines.solver.tables import Moves, Options, Tables, continuation
from crmac_baselines.support.threads import in_threads
from crmac_gym import Scenario
from crmac_gym.kernels import kernel
from crmac_gym.rules import Rules, recharge, reward
from crmac_gym.sampling import split_draws
from crmac_gym.scenario.fields import LAW_FIELDS
from crmac_gym.spaces.states import nearest_levels
from crmac_gym.support.arrays import Floats, Ints


def foresight_tables(scenario: Scenario) -> Tables:
    """Once the path is known, the laws' memory is of no use. Cores are [PU state, batteries]."""
    return Tables(scenario.without_memory(*LAW_FIELDS).model_copy(update={"pu_feedback": True}))


def foresee(
    tables: Tables, draws: Floats, slots: int, best_start: bool = False
) -> tuple[Floats, Floats]:
    """Each episode's optimal expected return, and post-decision values [episode, slot, core].

    This is the solver's backward induction with each law replaced by what the episode draws. With
    `best_start`, the batteries begin wherever the return is highest.
    """
    scenario, known, batteries = tables.scenario, split_draws(draws[:, :slots]), tables.batteries
    g, h = (
        np.ravel_multi_index(
            tuple(np.moveaxis(nearest_levels(laws, gains), -1, 0)), tuple(map(len, laws))
        )
        for laws, gains in ((scenario.per_user("g"), known.g), (scenario.per_user("h"), known.h))
    )
    g, h, harvests = np.asarray(g), np.asarray(h), np.ascontiguousarray(known.harvest_uj)
    first_pu = split_draws(draws[:, -1]).pu_active.astype(np.int64) * (len(tables.pu) - 1)
    starts = np.arange(len(batteries)) if best_start else np.flatnonzero(tables.sources.start)
    returns, values = np.empty(len(draws)), np.empty((len(draws), slots, tables.cells[0]))
    model = tables.rules, tables.moves, tables.options, batteries

    def job(thread: int, share: slice) -> None:
        now, rewards = np.empty(tables.cells[0]), np.empty(len(tables.moves.chance))
        for episode in range(share.start, share.stop):
            _induct_path(
                *model, g[episode], h[episode], harvests[episode], now, rewards, values[episode]
            )
            returns[episode] = now[first_pu[episode] * len(batteries) + starts].max()

    in_threads(job, len(draws))
    return returns, values


@kernel
def _induct_path(
    rules: Rules,
    moves: Moves,
    options: Options,
    batteries: Ints,
    g: Ints,
    h: Ints,
    harvests_uj: Floats,
    now: Floats,
    rewards: Floats,
    values: Floats,
) -> None:
    """`now` is left with each core's value in the first slot."""
    now[:] = 0.0
    for slot in range(len(values) - 1, -1, -1):
        for left in range(len(batteries)):
            reached = 0.0
            for user in range(batteries.shape[1]):
                charge = recharge(rules, batteries[left, user], harvests_uj[slot, user])
                reached = reached * (rules.capacity + 1) + charge
            for first in range(0, len(now), len(batteries)):
                values[slot, first + left] = now[first + int(reached)]
        for move in range(len(rewards)):
            gained, charged = moves.throughput[h[slot], move], moves.cost[g[slot], move]
            rewards[move] = reward(rules.price, gained, charged)
        for core in range(len(now)):
            best = -np.inf
            for move in options.move[options.starts[core] : options.starts[core + 1]]:
                best = max(best, rewards[move] + continuation(moves, move, core, values[slot]))
            now[core] = best
