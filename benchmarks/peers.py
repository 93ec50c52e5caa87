"""The generic solvers that `solve` is timed against, on the same decision process."""

import numpy as np
from quantecon.markov import DiscreteDP

from crmac_baselines import Limits, as_mdp
from crmac_baselines.solver.tables.axes import all_points
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.solver.tables.transitions import joint_distribution
from crmac_gym.scenario.battery import BatteryRule


def _parts(scenario):
    """Rewards by [move, channel], the channels' distribution, and the harvest's transitions."""
    tables = Tables(scenario)
    moves = tables.moves
    rewards = moves.throughput.T[:, None, :] - scenario.price * moves.cost.T[:, :, None]
    channel_probabilities = np.outer(tables.g.probabilities, tables.h.probabilities).ravel()
    harvest = tables.transitions.values_before(np.eye(len(tables.batteries))).T
    return tables, rewards.reshape(len(moves.probability), -1), channel_probabilities, harvest


def quantecon_mdp(scenario, discount=1.0):
    """The scenario as QuantEcon's sparse MDP with every action, and where it starts."""
    mdp = as_mdp(scenario, limits=Limits(memory_gb=20))  # the estimate is high where queues fill
    states, actions = np.indices(mdp.rewards.shape).reshape(2, -1)
    return DiscreteDP(mdp.rewards.ravel(), mdp.transitions, discount, states, actions), mdp.initial


def event_form(scenario):
    """The arrays from which `mdpax_peer` follows each decision, harvest and next channel."""
    tables, rewards, channel_probabilities, _ = _parts(scenario)
    harvest_levels = scenario.per_user("harvest_uj")
    harvests = all_points(tuple(map(len, harvest_levels)))
    reached = [
        BatteryRule(scenario).levels_reached(user, levels.values)[np.ix_(left, harvest)]
        for user, (levels, left, harvest) in enumerate(
            zip(harvest_levels, tables.batteries.T, harvests.T, strict=True)
        )
    ]
    return {
        "move": tables.index.move_of,
        "probability": tables.moves.probability,
        "shift": tables.moves.shift,
        "rewards": rewards,
        "channel_probabilities": channel_probabilities,
        "harvest_probabilities": joint_distribution(
            [levels.probabilities for levels in harvest_levels]
        ),
        "reached": np.stack(reached, axis=-1) @ tables.axes.batteries.strides,
    }


def numpy_induction(scenario):
    """Backward induction on post-decision values, vectorised over actions and channels."""
    tables, rewards, channel_probabilities, harvest = _parts(scenario)
    moves, move = tables.moves, tables.index.move_of
    battery, values = np.arange(len(move))[:, None], np.zeros(len(move))
    for _ in range(scenario.horizon):
        ahead = harvest @ values
        later = moves.probability[move, 0] * ahead[battery + moves.shift[move, 0]]
        later += (1 - moves.probability[move, 0]) * ahead[battery + moves.shift[move, 1]]
        for row, (own, then) in enumerate(zip(move, later, strict=True)):
            scores = rewards[own]  # one battery at a time stays in the cache, which is faster
            scores += then[:, None]
            values[row] = scores.max(axis=0) @ channel_probabilities
    return values @ tables.start.ravel()


def _general_parts(scenario):
    """For the general case without memory: rewards by [core, channel, action], the next core and
    its probability by [core, channel, action, outcome], and the channels' probabilities."""
    tables = Tables(scenario)
    general, cores = tables.general, np.arange(tables.cells[0])
    g, h = np.indices((len(tables.g.values), len(tables.h.values))).reshape(2, 1, -1, 1)

    def read(x, pairs):
        return x.table[x.by_core[:, None, None] + x.by_pair[pairs], x.by_g[g] + x.by_h[h]]

    actions = np.arange(len(tables.actions))
    if scenario.allowed_formula is not None:
        actions = read(general.taken, actions)
    pairs = tables.index.move_of[tables.index.battery_of[:, None, None], actions]
    throughput, cost, shift = (
        read(x, pairs) for x in (general.throughput, general.cost, general.shift)
    )
    probabilities = general.probability.table[tables.pairs.move[pairs], 0]
    channels = np.outer(tables.g.probabilities, tables.h.probabilities).ravel()
    following = cores[:, None, None, None] + shift
    return tables, throughput - scenario.price * cost, following, probabilities, channels


def general_numpy_induction(scenario):
    """A job that runs backward induction on ready arrays, vectorised over states and actions."""
    tables, rewards, following, probabilities, channels = _general_parts(scenario)
    incomes = tables.transitions.values_before(np.eye(len(rewards))).T.copy()

    def induction():
        values = np.zeros(len(rewards))
        for _ in range(scenario.horizon):
            later = np.einsum("...k,...k->...", (incomes @ values).take(following), probabilities)
            values = (rewards + later).max(axis=2) @ channels
        return values @ tables.start.ravel()

    return induction
