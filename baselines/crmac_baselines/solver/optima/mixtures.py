"""Mixes two policies, so that the throughput and the cost lie between theirs.

In an episode, one coin toss at the start does that. In a continuing task that would leave each run
with one policy's cost for ever, so there the coin is tossed in every slot, with a bias that depends
on the state.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from crmac_baselines.policy import Policy, starting
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.forward.totals import NEVER
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_SAME_FIGURE = 1e-8  # of the larger of the two policies' figures
_SAME_MEAN = 1e-6  # of the mean cost
_MANY_SLOTS = 300
_RUNS_DIFFER = (
    "Some states are kept apart for good, as by periodic chains, so the limit holds only on "
    "average over runs."
)
_SLOW = (
    "The policy is slow to leave some states, so one run's mean cost nears the limit only after "
    "far more than {} slots."
)


class MixturePolicy(Policy):
    """Tosses one coin at the start of each episode, and plays `first` with probability `weight`.

    Each row of a batch is one env: its coin is tossed when it shows an episode's first slot. A
    continuing task shows none, so there `predict` goes by `episode_start`.
    """

    def __init__(self, first: Policy, second: Policy, weight: float) -> None:
        super().__init__(first.problem)
        self.first, self.second, self.weight = first, second, weight
        self._heads = np.zeros(0, dtype=np.bool_)

    def components(self) -> list[tuple[float, Policy]]:
        pairs = (self.weight, self.first), (1 - self.weight, self.second)
        return [(weight, policy) for weight, policy in pairs if weight > 0]

    def act(self, states: States) -> Ints:
        return self._act(states, None)

    def begin(self, draws: Floats) -> None:
        self._heads = self._heads[:0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        states, single = self._read(observation)
        return self._write(self._act(states, episode_start), single), None

    def action_probabilities(
        self, observation: Any, state: Any = None, episode_start: Any = None
    ) -> Floats:
        """Those of the policy that each row's coin has picked, so call this after `predict`."""
        states, single = self._read(observation)
        if len(self._heads) != len(states):
            raise ValueError(
                "This policy tosses a coin in predict, and its probabilities are given that coin: "
                "call predict on the same batch first."
            )
        first, second = (part.probabilities_in(states) for part in (self.first, self.second))
        probabilities = np.where(self._heads[:, None], first, second)
        return probabilities[0] if single else probabilities

    def seeded(self, rng: np.random.Generator) -> MixturePolicy:
        twin = copy.copy(self)
        twin._rng, twin.first, twin.second = rng, self.first.seeded(rng), self.second.seeded(rng)
        return twin

    def _act(self, states: States, episode_start: object) -> Ints:
        heads = self._rng.random(len(states)) < self.weight
        if len(self._heads) == len(states):
            scenario = self.problem.scenario
            told = episode_start if scenario.continuing else None
            heads = np.where(starting(states, scenario, told), heads, self._heads)
        self._heads = heads
        return np.where(heads[:, None], self.first.act(states), self.second.act(states))


class StationaryMixture(Policy):
    """Plays `first` with a probability that depends on the cell, and otherwise `second`.

    In the long run it plays `first` in a share `weight` of the slots.
    """

    randomised = True

    def __init__(
        self, first: LookaheadPolicy, second: Policy, weight: float, by_cell: Floats
    ) -> None:
        super().__init__(first.problem)
        self.first, self.second, self.weight, self._by_cell = first, second, weight, by_cell

    def act(self, states: States) -> Ints:
        heads = self._rng.random(len(states)) < self._of_first(states)
        return np.where(heads[:, None], self.first.act(states), self.second.act(states))

    def action_chances(self, states: States) -> Floats:
        share = self._of_first(states)[:, None]
        first, second = (part.probabilities_in(states) for part in (self.first, self.second))
        return share * first + (1 - share) * second

    def weighted_actions(self, states: States) -> tuple[Ints, Floats]:
        share = self._of_first(states)
        actions = [part.weighted_actions(states)[0] for part in (self.first, self.second)]
        return np.hstack(actions), np.column_stack([share, 1 - share])

    def _of_first(self, states: States) -> Floats:
        return np.asarray(self._by_cell[self.first.cells_of(states)])


def stationary_mixture(
    first: LookaheadPolicy, second: Policy, weight: float, figures: Floats, tables: Tables
) -> StationaryMixture | None:
    """The mixture for a continuing task, or None unless it has this [throughput, cost].

    The mixture of two long-run distributions over states and actions is one itself. Its policy
    takes each action in proportion to that distribution. That fails if the two share no state.
    """
    from crmac_baselines.solver.forward.long_run import (
        long_run,  # SciPy's solvers are slow to import
    )

    # `first` may keep a battery wherever it finds it, so it starts where `second` leaves it.
    low, within = long_run(second, tables)
    high, over = long_run(first, tables, start=low)
    high, low = weight * high * (high > NEVER), (1 - weight) * low * (low > NEVER)
    # From any other cell, `second` leads to one of those.
    by_cell = np.divide(high, high + low, out=np.zeros(tables.cells), where=high > 0)
    policy = StationaryMixture(first, second, weight, by_cell)
    misses = np.abs(long_run(policy, tables)[1] - figures)
    return policy if all(misses <= _SAME_FIGURE * np.maximum(abs(over), abs(within))) else None


def note_on_runs(policy: Policy, tables: Tables) -> str:
    """Says so unless each run of a stationary policy soon has the policy's mean cost."""
    from crmac_baselines.solver.forward.chain import Chain

    chain = Chain(policy, tables, tables.start > 0)
    mass, costs = np.maximum(chain.limit_of_mass(tables.start.ravel()), 0), chain.figures[:, 1]
    costs = costs / (mass @ np.abs(costs) or 1.0)
    if mass @ np.abs(chain.limit_of_values(costs) - mass @ costs) > _SAME_MEAN:
        return _RUNS_DIFFER
    # A cell's relative value is what a run from there costs beyond its mean, in slots' worth.
    beyond = np.abs(chain.relative_values(costs, _SAME_MEAN))
    slots = float(np.maximum(mass @ beyond, tables.start.ravel() @ beyond))
    if slots < _MANY_SLOTS:
        return ""
    return _SLOW.format(f"{round(slots, -int(np.log10(slots))):,.0f}" if slots < np.inf else "many")
