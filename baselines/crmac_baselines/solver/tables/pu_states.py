"""The small Markov chains by which the exact methods keep track of the PU.

A slot ends in one of a few *outcomes*: the first half find the channel free, the rest busy.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import BUSY, FREE, UNSENSED, Rules, activity_after, free_probabilities
from crmac_gym.support.arrays import Bools, Floats, Ints


class PuStates(ABC):
    """`was_active[state]` is the probability that the PU was on air in the last slot.

    `shown[state]` is what a policy is told, and `start[state]` the distribution before the first
    slot.
    """

    def __init__(self, scenario: Scenario, was_active: Floats, shown: Ints, start: Floats) -> None:
        self.scenario, self.was_active, self.shown, self.start = scenario, was_active, shown, start
        self.activity: Floats = activity_after(Rules.of(scenario), was_active)

    @cached_property
    def action_table(self) -> ActionTable:
        return ActionTable.of(self.scenario)

    def __len__(self) -> int:
        return len(self.start)

    @abstractmethod
    def outcomes(self, tau: Ints, active: Bools) -> tuple[Floats, Ints]:
        """Each outcome's probability and next state, which broadcast to [state, move, outcome]."""

    def joint(self, activity: Floats, tau: Ints, active: Bools) -> Floats:
        """The probabilities of [θ, PU], on two last axes. `activity` broadcasts with the moves."""
        quiet = np.empty((len(tau), 2))
        _fill_quiet(self.action_table, tau, active, quiet, np.empty(active.shape[1]))
        distribution = np.stack([1 - activity, activity], axis=-1)
        return np.stack([distribution * quiet, distribution * (1 - quiet)], axis=-2)

    def of_four_outcomes(self, tau: Ints, active: Bools) -> Floats:
        """The probabilities of `payoff.OUTCOMES`, by [state, move, outcome]."""
        return self.joint(self.activity[:, None], tau, active).reshape(len(self), len(tau), 4)


def observed_pu(scenario: Scenario) -> PuStates:
    """Enough to follow any policy that looks only at the observation."""
    if not scenario.pu_correlation:
        return NoMemory(scenario)
    return LastState(scenario) if scenario.pu_feedback else LastSensingDecision(scenario)


class NoMemory(PuStates):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, np.array([scenario.pu_activity]), np.arange(1), np.ones(1))

    def outcomes(self, tau: Ints, active: Bools) -> tuple[Floats, Ints]:
        return self.joint(self.activity[:, None], tau, active).sum(axis=-1), np.arange(1)


class LastState(PuStates):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, np.arange(2.0), np.arange(2), _stationary(scenario))

    def outcomes(self, tau: Ints, active: Bools) -> tuple[Floats, Ints]:
        return self.of_four_outcomes(tau, active), np.array([0, 1, 0, 1])


class _Unseen(PuStates):
    """The PU's true last state, on the slower axis, beside what the policy holds instead."""

    def __init__(self, scenario: Scenario, held_at_first: Floats) -> None:
        self._held = count = len(held_at_first)
        start = np.outer(_stationary(scenario), held_at_first).ravel()
        super().__init__(scenario, np.arange(2.0).repeat(count), np.tile(range(count), 2), start)

    @abstractmethod
    def _held_next(self, tau: Ints, active: Bools) -> Ints:
        """By [state, move, θ]."""

    def outcomes(self, tau: Ints, active: Bools) -> tuple[Floats, Ints]:
        following = self._held_next(tau, active).repeat(2, axis=-1) + np.array([0, self._held] * 2)
        return self.of_four_outcomes(tau, active), following


class LastSensingDecision(_Unseen):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, np.eye(3)[UNSENSED])

    def _held_next(self, tau: Ints, active: Bools) -> Ints:
        return np.where(active.any(axis=1, keepdims=True), [FREE, BUSY], UNSENSED)


class Beliefs(PuStates):
    """A grid of beliefs, where one between two points is a lottery over them.

    Values are convex in the belief, so solving this gives an upper bound.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        grid = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        apart = np.abs(grid - scenario.pu_activity) > 1e-9
        grid = np.unique([0, 1, scenario.pu_activity, *grid[apart]])
        self.count, self.first = count, int(grid.searchsorted(scenario.pu_activity))
        numbers = np.arange(len(grid))
        super().__init__(scenario, grid, numbers, 1.0 * (numbers == self.first))

    def outcomes(self, tau: Ints, active: Bools) -> tuple[Floats, Ints]:
        joint = self.joint(self.activity[:, None], tau, active)
        below, share = self._between(joint)
        probabilities = joint.sum(axis=-1, keepdims=True) * np.stack([1 - share, share], axis=-1)
        following = below[..., None] + np.arange(2)
        return probabilities.reshape(len(self), -1, 4), following.reshape(len(self), -1, 4)

    def rounded_next(self, beliefs: Ints, tau: Ints, active: Bools) -> Ints:
        """The nearest point to the next belief, with θ on a last axis."""
        below, share = self._between(self.joint(self.activity[beliefs], tau, active))
        return np.asarray(below + (share > 0.5))

    def _between(self, joint: Floats) -> tuple[Ints, Floats]:
        """Bayes' rule, as the point below the new belief and the share of the way to the next."""
        grid, probability = self.was_active, joint.sum(axis=-1)
        belief = np.divide(
            joint[..., 1], probability, out=np.zeros_like(probability), where=probability > 0
        )
        below = np.minimum(grid.searchsorted(belief, "right") - 1, len(grid) - 2)
        return below, (belief - grid[below]) / (grid[below + 1] - grid[below])


class RoundedBeliefs(_Unseen):
    """What really happens in `scenario` to a controller that rounds its belief to a grid."""

    def __init__(self, scenario: Scenario, beliefs: Beliefs) -> None:
        super().__init__(scenario, beliefs.start)
        self._beliefs = beliefs

    def _held_next(self, tau: Ints, active: Bools) -> Ints:
        return self._beliefs.rounded_next(self.shown[:, None], tau, active)


def _stationary(scenario: Scenario) -> Floats:
    return np.array([1 - scenario.pu_activity, scenario.pu_activity])


@kernel
def _fill_quiet(
    action_table: ActionTable, tau: Ints, active: Bools, quiet: Floats, tally: Floats
) -> None:
    """The probability that θ = 0, by [move, PU]."""
    for move in range(len(tau)):
        for pu in range(2):
            quiet[move, pu] = free_probabilities(
                float(pu), action_table, tau[move], active[move], tally
            )[pu]
