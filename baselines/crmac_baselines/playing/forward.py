"""Carrying a Markov policy's state distribution forward, exactly."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import Policy
from crmac_baselines.solver.tables import Gains, Moves, Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import in_order
from crmac_gym.kernels import kernel
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_MOST_CHANCES = 1 << 20  # in one answer from a randomised policy


class Visits(NamedTuple):
    """A batch of reachable states of one slot, and what the policy does in each."""

    slot: int
    states: Floats  # rows of `States`
    battery: Ints
    g: Ints
    h: Ints
    mass: Floats  # the chance of being there
    actions: Ints  # [state, k], flat; one row may stand for all
    chances: Floats  # [state, k]


def carry_forward(
    policy: Policy, tables: Tables, inspect: Callable[[Visits], None] | None = None
) -> tuple[float, float]:
    """The expected sums of throughput and of cost over an episode. `inspect` sees every batch."""
    parts = [
        _carry(component, weight, tables, inspect) for weight, component in policy.components()
    ]
    throughput, cost = np.sum(parts, axis=0).tolist()
    return throughput, cost


def _carry(
    policy: Policy, weight: float, tables: Tables, inspect: Callable[[Visits], None] | None
) -> Floats:
    """The same for one Markov policy, which plays an episode with chance `weight`."""
    moves, g, h, horizon = tables.moves, tables.g, tables.h, tables.scenario.horizon
    if policy.ignores_channel and inspect is None:
        moves = moves._replace(
            throughput=h.probabilities[None] @ moves.throughput,
            cost=g.probabilities[None] @ moves.cost,
        )
        g, h = Gains(g.values[:1], np.ones(1)), Gains(h.values[:1], np.ones(1))
    mass, totals = np.zeros(len(tables.batteries)), np.zeros(2)
    mass[tables.start] = weight
    with ProgressBar("Evaluating", horizon) as progress:
        for slot in range(horizon):
            left = np.zeros_like(mass)
            states = np.count_nonzero(mass) * len(g.values) * len(h.values)
            for visits in _visits(policy, tables, g, h, slot, mass):
                totals += _account(moves, tables.move_of, visits, left)
                if inspect is not None:
                    inspect(visits)
                progress.advance(len(visits.mass) / states)
            mass = tables.after_harvest(left)
    return totals


def _visits(
    policy: Policy, tables: Tables, g: Gains, h: Gains, slot: int, mass: Floats
) -> Iterator[Visits]:
    reachable = np.flatnonzero(mass)
    total, size = len(reachable) * len(g.values) * len(h.values), policy.states_at_a_time
    if policy.randomised:
        size = int(np.clip(_MOST_CHANCES // len(tables.actions), 1, size))

    def visit(first: int) -> Visits:
        count, slots_left = min(size, total - first), tables.scenario.horizon - slot
        states = States(np.empty((count, 1 + 3 * tables.scenario.n_users)))
        indices, weights = np.empty((3, count), dtype=np.int64), np.empty(count)
        _list_states(
            slots_left,
            tables.batteries,
            reachable,
            mass,
            g,
            h,
            first,
            states.rows,
            indices,
            weights,
        )
        battery, at_g, at_h = indices
        return Visits(
            slot, states.rows, battery, at_g, at_h, weights, *_ask(policy, tables, states)
        )

    with policy.asked_at_once() as threads:
        yield from in_order(visit, range(0, total, size), threads)


def _ask(policy: Policy, tables: Tables, states: States) -> tuple[Ints, Floats]:
    if policy.randomised:
        chances = np.ascontiguousarray(policy.action_chances(states))
        return np.arange(len(tables.actions))[None], chances
    flat = np.ravel_multi_index(tuple(policy.act(states).T), tuple(tables.actions[-1] + 1))
    return np.asarray(flat)[:, None], np.ones((len(states), 1))


@kernel
def _list_states(
    slots_left: int,
    batteries: Ints,
    reachable: Ints,
    mass: Floats,
    g: Gains,
    h: Gains,
    first: int,
    rows: Floats,
    indices: Ints,
    weights: Floats,
) -> None:
    users = batteries.shape[1]
    at_battery, channel = divmod(first, len(g.values) * len(h.values))
    at_g, at_h = divmod(channel, len(h.values))
    for state in range(len(rows)):
        battery = reachable[at_battery]
        indices[0, state], indices[1, state], indices[2, state] = battery, at_g, at_h
        weights[state] = mass[battery] * g.probabilities[at_g] * h.probabilities[at_h]
        rows[state, 0] = slots_left
        for user in range(users):
            rows[state, 1 + user] = g.values[at_g, user]
            rows[state, 1 + users + user] = h.values[at_h, user]
            rows[state, 1 + 2 * users + user] = batteries[battery, user]
        at_h += 1
        if at_h == len(h.values):
            at_h, at_g = 0, at_g + 1
        if at_g == len(g.values):
            at_g, at_battery = 0, at_battery + 1


@kernel
def _account(moves: Moves, move_of: Array, visits: Visits, left: Floats) -> tuple[float, float]:
    """The batch's throughput and cost. Its mass goes into `left`, by post-decision battery."""
    throughput = cost = 0.0
    for state in range(len(visits.mass)):
        battery = visits.battery[state]
        actions = visits.actions[min(state, len(visits.actions) - 1)]
        for k in range(len(actions)):
            move, mass = move_of[battery, actions[k]], visits.mass[state] * visits.chances[state, k]
            throughput += mass * moves.throughput[visits.h[state], move]
            cost += mass * moves.cost[visits.g[state], move]
            left[battery - moves.drop_if_free[move]] += mass * moves.free[move]
            left[battery - moves.drop_if_busy[move]] += mass * (1 - moves.free[move])
    return throughput, cost
