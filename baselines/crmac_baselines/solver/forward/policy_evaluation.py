"""Finds a Markov policy's own values, by the Bellman step without its maximum."""

from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import NotExactError, Policy
from crmac_baselines.solver.forward.state_batches import StateEnumerator
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.model.rules import reward
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.support.arrays import Floats

_RESIDUAL = 1e-11  # of the rewards' norm
_SAME_GAIN = 1e-8  # likewise


class ValueTables(NamedTuple):
    post_decision: Floats  # W[slot, core, context], with the discount already applied
    by_state: Floats  # V[slot, core, g, h]
    price: float  # of the reward that they sum


def value_tables(policy: Policy, tables: Tables, price: float, discount: float) -> ValueTables:
    """The values of every state, also of those that the policy never reaches."""
    scenario, policy = tables.scenario, policy.tabulated()
    enumerator = StateEnumerator(policy, tables)
    slots, (cores, contexts) = decision_epochs(scenario), tables.cells
    post_decision = np.zeros((slots, cores, contexts))
    by_state = np.empty((slots, cores, len(tables.g.values), len(tables.h.values)))
    if scenario.continuing:
        post_decision[0] = _long_run_values(policy, tables, price, discount)
    cells = np.arange(cores * contexts)
    with ProgressBar("Finding the policy's values", slots) as progress:
        for slot in reversed(range(slots)):
            by_cell = np.zeros(len(cells))
            for batch in enumerator.batches(slot, cells, np.ones(len(cells))):
                values = enumerator.state_values(batch, price, post_decision[slot])
                by_state[slot, batch.core, batch.g, batch.h] = values
                cell = batch.core * contexts + batch.context
                by_cell += np.bincount(cell, batch.mass * values, len(cells))
            if slot:
                ahead = tables.transitions.values_before(by_cell.reshape(tables.cells))
                post_decision[slot - 1] = discount * ahead
            progress.advance()
    return ValueTables(post_decision, by_state, price)


def _long_run_values(policy: Policy, tables: Tables, price: float, discount: float) -> Floats:
    """W[core, context], from the linear system v = r + discount · P v on the cells.

    Without a discount, r is taken less its long-run mean, which leaves relative values.
    """
    from crmac_baselines.solver.forward.chain import Chain  # SciPy's solvers are slow to import

    chain = Chain(policy, tables)
    rewards = reward(price, *chain.figures.T)
    size = float(np.linalg.norm(rewards)) or 1.0
    rewards = rewards / size
    if discount < 1:
        values = chain.summed(rewards, discount, _RESIDUAL)
    elif np.ptp(chain.limit_of_values(rewards)) > _SAME_GAIN:
        raise NotExactError(
            "The policy's long-run mean reward depends on its first state, so it has no "
            "relative values. Pass a discount below 1."
        )
    else:
        values = chain.relative_values(rewards, _RESIDUAL)
    if np.isnan(values).any():
        raise NotExactError(
            "The policy's long-run values did not converge: it leaves some states too seldom, or "
            "the chains change too slowly. Pass a lower discount."
        )
    return size * discount * tables.transitions.values_before(values.reshape(tables.cells))
