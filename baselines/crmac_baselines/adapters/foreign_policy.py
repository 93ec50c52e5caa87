"""Anyone's model or function, as a `Policy`."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from crmac_baselines.adapters.asking import Asker, blaming_policy, is_from_sb3
from crmac_baselines.adapters.layers import Role
from crmac_baselines.adapters.wrappers import Wrapping, preprocess
from crmac_baselines.policy import Policy
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_UNDECLARED_CHANCE = "the policy is random, and has no action_probabilities() to give its chances"


class ForeignPolicy(Policy):
    """A model on states, for an env whose `wrapping` has no obstacle."""

    def __init__(self, asker: Asker, wrapping: Wrapping) -> None:
        super().__init__(wrapping.problems[0])
        self.asker, self._wrapping, self.randomised = asker, wrapping, asker.samples
        self._starting = False
        self.short_cut: Callable[[Any, Array], Ints] | None = None
        if is_from_sb3(asker.model) and not self.randomised:
            from crmac_baselines.adapters.sb3_greedy import greedy_actions, has_short_cut

            if has_short_cut(asker.model):  # it cuts batches down to the cache's size by itself
                self.short_cut, self.states_at_a_time = greedy_actions, 65_536
                space = asker.model.observation_space  # a diverged network is refused here
                greedy_actions(asker.model, np.zeros((1, *space.shape), space.dtype))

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
        return one_torch_thread() if self.short_cut and not wrapped else super().asked_at_once()

    def action_chances(self, states: States) -> Floats:
        return self.asker.chances(self._observe(states), self.problem.action_codec)

    def obstacle(self) -> str | None:
        if self.randomised and self._wrapping.has(Role.ACTION):
            return "a wrapper changes the actions that the policy samples"
        model = self.asker.model
        tosses = self.randomised or (isinstance(model, Policy) and len(model.components()) > 1)
        return _UNDECLARED_CHANCE if tosses and not self.asker.has_chances else None

    def _env_actions(self, states: States) -> Any:
        observations, asker = self._observe(states), self.asker
        if self.short_cut is not None:
            actions = self.short_cut(asker.model, preprocess(asker.preprocessing, observations))
        else:
            starts, self._starting = np.full(len(states), self._starting), False
            actions = asker(observations, starts)
        return self._wrapping.unwrap_actions(actions)

    def _observe(self, states: States) -> Array:
        return self._wrapping.observe(self.problem.observation_codec.encode(states.rows))
