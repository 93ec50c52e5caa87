"""The ε-greedy form of each kind of reference policy: with probability ε, any action at random."""

import copy
from typing import Any

import numpy as np

from crmac_baselines.policies.noncausal import NoncausalPolicy
from crmac_baselines.policies.team_tables import LocalTable
from crmac_baselines.policy import Policy
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.optima.mixtures import MixturePolicy
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints


def epsilon_greedy(policy: Policy, epsilon: float) -> Policy:
    """A mixture explores within each of its policies, and a belief follows the action taken."""
    if isinstance(policy, MixturePolicy):
        first, second = (EpsilonGreedy(part, epsilon) for part in (policy.first, policy.second))
        return MixturePolicy(first, second, policy.weight)
    if isinstance(policy, BeliefController):
        exploring = copy.copy(policy)
        exploring.at_belief, exploring.totals = EpsilonGreedy(policy.at_belief, epsilon), None
        return exploring
    if isinstance(policy, NoncausalPolicy):
        return EpsilonGreedyNoncausal(policy.problem, epsilon)
    return EpsilonGreedy(policy, epsilon)


class EpsilonGreedy(Policy):
    """For a Markov policy."""

    randomised = True

    def __init__(self, greedy: Policy, epsilon: float) -> None:
        super().__init__(greedy.problem)
        self.greedy, self.epsilon, self.ignores_channel = greedy, epsilon, greedy.ignores_channel

    def act(self, states: States) -> Ints:
        sizes = self.problem.action_codec.grid.sizes
        return _explored(self.greedy.act(states), sizes, self.epsilon, self._rng)

    def action_chances(self, states: States) -> Floats:
        return _with_uniform(self.greedy.probabilities_in(states), self.epsilon)

    def seeded(self, rng: np.random.Generator) -> Policy:
        twin = copy.copy(self)
        twin._rng, twin.greedy = rng, self.greedy.seeded(rng)
        return twin


class EpsilonGreedyNoncausal(NoncausalPolicy):
    randomised = True

    def __init__(self, problem: Problem, epsilon: float) -> None:
        super().__init__(problem)
        self.epsilon = epsilon

    def act(self, states: States) -> Ints:
        sizes = self.problem.action_codec.grid.sizes
        return _explored(super().act(states), sizes, self.epsilon, self._rng)

    def action_chances(self, states: States) -> Floats:
        return _with_uniform(self._certain_of(super().act(states)), self.epsilon)


class EpsilonGreedyTeammate:
    """One user of a team, which explores independently of the others."""

    def __init__(self, greedy: LocalTable, epsilon: float, rng: np.random.Generator) -> None:
        self.greedy, self.epsilon, self._rng = greedy, epsilon, rng
        self.observation_space, self.action_space = greedy.observation_space, greedy.action_space

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Actions for one observation or a batch. They are random whatever `deterministic` says."""
        actions = self.greedy.predict(observation)[0]
        column, sizes = actions.reshape(-1, 1), (self.greedy.action_count,)
        return _explored(column, sizes, self.epsilon, self._rng).reshape(actions.shape), None

    def action_probabilities(self, observation: Any) -> Floats:
        """The probability of each local action, for one observation or a batch."""
        return _with_uniform(self.greedy.action_probabilities(observation), self.epsilon)


def _explored(
    choices: Ints, sizes: tuple[int, ...], epsilon: float, rng: np.random.Generator
) -> Ints:
    explores = rng.random(len(choices)) < epsilon
    return np.where(explores[:, None], rng.integers(sizes, size=choices.shape), choices)


def _with_uniform(probabilities: Floats, epsilon: float) -> Floats:
    return np.asarray((1 - epsilon) * probabilities + epsilon / probabilities.shape[-1])
