"""Anyone's model or function, as a `Policy`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from crmac_baselines.adapters.asking import Asker, blaming_policy
from crmac_baselines.adapters.chances import chances_of, from_sb3, has_chances
from crmac_baselines.adapters.layers import Role
from crmac_baselines.adapters.probing import Conduct, probe
from crmac_baselines.adapters.wrappers import Wrapping, preprocess
from crmac_baselines.policy import Policy
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_UNDECLARED_CHANCE = "the policy is random, and has no action_probabilities() to give its chances"


class ForeignPolicy(Policy):
    """A model on states, for an env whose `wrapping` has no obstacle."""

    def __init__(self, asker: Asker, problem: Problem, wrapping: Wrapping) -> None:
        super().__init__(problem)
        self.asker, self._wrapping, self.randomised = asker, wrapping, asker.samples
        self._starting = False
        self._conduct: Conduct | None = None
        self._from_sb3 = from_sb3(asker.model)
        self._short_cut: Callable[[Any, Array], Ints] | None = None
        if self._from_sb3 and not self.randomised:
            from crmac_baselines.adapters.sb3_greedy import greedy_actions, has_short_cut

            if has_short_cut(asker.model):  # it cuts batches down to the cache's size by itself
                self._short_cut, self.states_at_a_time = greedy_actions, 65_536

    def act(self, states: States) -> Ints:
        actions = self._env_actions(states)
        with blaming_policy():
            return self.problem.action_codec.decode(actions, (len(states),))

    def play_slot(self, batch: Batch) -> Any:
        if batch.problem.quantised:
            return super().play_slot(batch)
        actions = self._env_actions(batch.states)
        batch.step(actions)
        return actions

    def begin(self, draws: Floats) -> None:
        self._starting = True

    def asked_at_once(self) -> contextlib.AbstractContextManager[int]:
        """A batch to each core is faster than torch's sharing out of every small operation."""
        wrapped = self._wrapping.has(Role.OBSERVATION, Role.ACTION) or any(
            hasattr(type(layer), "observation") for layer in self.asker.preprocessing
        )
        return one_torch_thread() if self._short_cut and not wrapped else super().asked_at_once()

    def action_chances(self, states: States) -> Floats:
        observations = preprocess(self.asker.preprocessing, self._observe(states))
        return chances_of(self.asker.model, observations, self.problem.action_codec)

    def conduct(self) -> Conduct:
        if self._conduct is None:
            model = self.asker.model
            known = model.obstacle() if isinstance(model, Policy) else None
            self._conduct = (
                Conduct(False, False, known, False) if known else probe(self, self.asker)
            )
        return self._conduct

    @property
    def samples_by_row(self) -> bool:
        """Whether it is known to draw afresh for each row of a batch."""
        if not (self._from_sb3 and self.randomised):
            return False
        from crmac_baselines.adapters.sb3_sampling import samples_row_by_row

        return samples_row_by_row(self.asker.model)

    def obstacle(self) -> str | None:
        conduct = self.conduct()
        if conduct.recurrent:
            return "the policy is recurrent"
        if not self.randomised:
            return conduct.inconsistency
        if self._wrapping.has(Role.ACTION):
            return "a wrapper changes the actions that the policy samples"
        return None if self._has_chances() else _UNDECLARED_CHANCE

    def _has_chances(self) -> bool:
        return has_chances(self.asker.model)

    def _env_actions(self, states: States) -> Any:
        observations, asker = self._observe(states), self.asker
        if self._short_cut is not None:
            actions = self._short_cut(asker.model, preprocess(asker.preprocessing, observations))
        else:
            starts, self._starting = np.full(len(states), self._starting), False
            actions = asker(observations, starts)
        return self._wrapping.unwrap_actions(actions)

    def _observe(self, states: States) -> Array:
        return self._wrapping.observe(self.problem.observation_codec.encode(states.rows))
