"""Backward induction for a controller that knows an episode's gains and harvests."""

import numpy as np

from crmac_baselines.solver.tables import Moves, Options, Tables, continuation
from crmac_baselines.support.threads import in_threads
from crmac_gym.kernels import kernel
from crmac_gym.rules import Rules, recharge, reward
from crmac_gym.sampling import split_draws
from crmac_gym.spaces.states import nearest_levels
from crmac_gym.support.arrays import Floats, Ints


def foresee(tables: Tables, draws: Floats) -> tuple[Floats, Floats]:
    """Each episode's optimal expected return, and post-decision values [episode, slot, battery].

    This is the solver's backward induction with each law replaced by what the episode draws.
    """
    scenario, known = tables.scenario, split_draws(draws)
    g, h = (
        np.ravel_multi_index(
            tuple(np.moveaxis(nearest_levels(laws, gains), -1, 0)), tuple(map(len, laws))
        )
        for laws, gains in ((scenario.per_user("g"), known.g), (scenario.per_user("h"), known.h))
    )
    g, h, harvests = np.asarray(g), np.asarray(h), np.ascontiguousarray(known.harvest_uj)
    returns = np.empty(len(draws))
    values = np.empty((len(draws), scenario.horizon, len(tables.batteries)))

    def job(thread: int, share: slice) -> None:
        now, rewards = np.empty(len(tables.batteries)), np.empty(len(tables.moves.free))
        for episode in range(share.start, share.stop):
            path = g[episode], h[episode], harvests[episode]
            model = tables.rules, tables.moves, tables.options, tables.batteries, tables.start
            returns[episode] = _induct_path(*model, *path, now, rewards, values[episode])

    in_threads(job, len(draws))
    return returns, values


@kernel
def _induct_path(
    rules: Rules,
    moves: Moves,
    options: Options,
    batteries: Ints,
    start: int,
    g: Ints,
    h: Ints,
    harvests_uj: Floats,
    now: Floats,
    rewards: Floats,
    values: Floats,
) -> float:
    now[:] = 0.0
    for slot in range(len(values) - 1, -1, -1):
        for left in range(len(batteries)):
            reached = 0.0
            for user in range(batteries.shape[1]):
                charge = recharge(rules, batteries[left, user], harvests_uj[slot, user])
                reached = reached * (rules.capacity + 1) + charge
            values[slot, left] = now[int(reached)]
        for move in range(len(rewards)):
            gained, charged = moves.throughput[h[slot], move], moves.cost[g[slot], move]
            rewards[move] = reward(rules.price, gained, charged)
        for battery in range(len(batteries)) if slot else range(start, start + 1):
            best = -np.inf
            for move in options.move[options.starts[battery] : options.starts[battery + 1]]:
                best = max(best, rewards[move] + continuation(moves, move, battery, values[slot]))
            now[battery] = best
    return float(now[start])
