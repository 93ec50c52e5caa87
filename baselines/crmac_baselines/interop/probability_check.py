"""Tests whether a policy draws its actions with the probabilities that an exact score would use.

The policy is asked again and again about one batch of states that it visits. The first calls show
which actions it takes more often than stated. The later calls then bet on those actions, at the
stated odds. If the probabilities are right, the winnings are a martingale, and by Ville's
inequality they ever reach a factor of `_PROOF` with probability at most 1 / `_PROOF`. That holds
however the rows of one call depend on each other, as when one coin decides for a whole batch.
"""

import numpy as np

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.policy import Policy
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints

_STATES, _COPIES = 32, 16  # in the batch
_MOST_SLOTS = 200  # of a continuing task, that are played to find them
_FIRST_CALLS = 32
_PROOF = 1e7
_STAKE = 0.5  # the share of the winnings that is bet on each call
_LEAST_GROWTH = 0.005  # of the winnings in a call; a bet that gains less is given up
_ROUNDING = 1e-4  # of a probability; it admits float32


def why_draws_differ(adapter: Adapter) -> str | None:
    """How a randomised policy's draws plainly disagree with its probabilities, if they do."""
    for _, policy in adapter.policy.components():
        if not policy.randomised:
            continue
        with adapter.rollout_on_copy(policy) as rollout:  # which restores and seeds the policy
            # A `Policy` of the user's own is asked through its `predict`, too.
            drawing = policy
            if not isinstance(policy, ForeignPolicy):
                drawing = ForeignPolicy(rollout.caller, adapter.wrapped)
            if found := _disagreement(policy, drawing):
                return found
    return None


def _disagreement(stating: Policy, drawing: Policy) -> str | None:
    state_of_row = np.arange(_STATES).repeat(_COPIES)
    states, grid = _visited(drawing)[state_of_row], stating.problem.action_codec.grid
    stated: Floats = stating.action_chances(states)[::_COPIES]

    def draw() -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(drawing.act(states).T), grid.sizes))

    counts = np.zeros(stated.shape)
    for _ in range(_FIRST_CALLS):
        np.add.at(counts, (state_of_row, draw()), 1)
    too_often = counts > _FIRST_CALLS * _COPIES * stated
    expected = float((too_often * stated).sum()) / _STATES

    log_winnings, shares = 0.0, list[float]()
    while log_winnings < np.log(_PROOF):
        if len(shares) >= _FIRST_CALLS and log_winnings < _LEAST_GROWTH * len(shares):
            return None
        shares.append(too_often[state_of_row, draw()].mean())
        log_winnings += np.log1p(_STAKE * (shares[-1] / (expected + _ROUNDING) - 1))
    return (
        "the policy does not draw its actions with the probabilities that its distribution or its "
        f"action_probabilities() gives: some that should make up {expected:.1%} of its draws made "
        f"up {np.mean(shares):.1%}"
    )


def _visited(policy: Policy) -> States:
    """One state from each of some episodes, at slots spread evenly from the first to the last."""
    batch = Batch(policy.problem, _STATES)
    batch.start(batch.draw(np.random.default_rng(0)))
    scenario = policy.problem.scenario
    length = min(scenario.horizon, _MOST_SLOTS) if scenario.continuing else scenario.horizon
    slots = np.linspace(0, length - 1, _STATES).round().astype(np.int64)
    visited = batch.states.copy()
    for slot, (states, _) in zip(range(slots[-1] + 1), policy.play(batch), strict=False):
        visited.rows[slots == slot] = states.rows[slots == slot]
    return visited
