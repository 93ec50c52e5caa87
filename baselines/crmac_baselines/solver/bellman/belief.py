"""The policy for a hidden PU, which keeps a belief about it and acts on that belief."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.policy import Policy, starting
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.tables.pu_states import Beliefs
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import BUSY, is_active
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints


class AtBelief(LookaheadPolicy):
    """The controller as a Markov policy: each state's `pu` entry is its belief's number."""

    def _points(self, states: States) -> Ints:
        points = super()._points(states)
        points[:, states.layout.pu.start] = states.pu
        return points


class BeliefController(Policy):
    """Keeps the probability that the PU was on air, rounded to a grid, and looks ahead from there.

    Its memory is two numbers for each env: the next belief if the channel is not found busy, and if
    it is. `totals` are its exact throughput and cost over an episode of its own scenario, if known.
    """

    def __init__(
        self,
        problem: Problem,
        tables: Tables,
        price: float,
        values: Floats,
        totals: tuple[float, float] | None,
    ) -> None:
        super().__init__(problem)
        assert isinstance(tables.pu, Beliefs)
        self.tables, self.values, self.beliefs = tables, values, tables.pu
        self.at_belief: Policy = AtBelief(problem, tables, price, values)
        self.totals = totals
        self._memory: Ints | None = None

    def act(self, states: States) -> Ints:
        """Each row is one env, whose slots must come in order."""
        choices, self._memory = self._decide(states, self._memory, None)
        return choices

    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Ints]:
        """Actions and the next `state`, which the next call needs, as for a recurrent model."""
        states, single = self._read(observation)
        choices, memory = self._decide(states, state, episode_start)
        return self._write(choices, single), memory

    def action_probabilities(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
    ) -> Floats:
        states, single = self._read(observation)
        probabilities = self.at_belief.probabilities_in(
            self._believed(states, state, episode_start)
        )
        return probabilities[0] if single else probabilities

    def seeded(self, rng: np.random.Generator) -> Policy:
        twin = copy.copy(self)
        twin.at_belief = self.at_belief.seeded(rng)
        return twin

    def check_fits(self, problem: Problem) -> None:
        super().check_fits(problem)
        self._require_same(problem, "sensing_power_mw")  # or it could not tell who sensed

    def _decide(
        self, states: States, memory: ArrayLike | None, episode_start: ArrayLike | None
    ) -> tuple[Ints, Ints]:
        believed = self._believed(states, memory, episode_start)
        choices = self.at_belief.act(believed)
        tau, batteries = choices[:, 0].copy(), np.rint(states.battery)
        active = is_active(choices[:, 1:], batteries, self.problem.action_table.sensing[tau, None])
        return choices, self.beliefs.rounded_next(believed.pu.astype(np.int64), tau, active)

    def _believed(
        self, states: States, memory: ArrayLike | None, episode_start: ArrayLike | None
    ) -> States:
        """The states, with the number of each one's belief as its `pu` entry."""
        starts = starting(states, self.problem.scenario, episode_start)
        believed = states.copy()
        believed.pu[:] = self.beliefs.first
        if not np.all(starts):
            memory = self._checked(memory, len(states))
            held = np.where(np.rint(states.pu) == BUSY, memory[:, 1], memory[:, 0])
            believed.pu[:] = np.where(starts, self.beliefs.first, held)
        return believed

    def _checked(self, memory: ArrayLike | None, count: int) -> Ints:
        held = np.asarray(memory)
        if held.shape != (count, 2) or not np.isin(held, range(len(self.beliefs))).all():
            raise ValueError(
                "This controller remembers the hidden PU, so after an episode's first slot it "
                "needs its last state: action, state = policy.predict(observation, state)."
            )
        return held.astype(np.int64)
