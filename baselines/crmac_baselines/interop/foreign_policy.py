"""Anyone's model or function, as a `Policy`."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from crmac_baselines.interop.model_calls import ModelCaller, blaming_policy, is_from_sb3
from crmac_baselines.interop.wrapped_env import WrappedEnv, preprocess
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.policy import Policy
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_UNDECLARED_CHANCE = "the policy is random, and has no action_probabilities() to give its chances"


class ForeignPolicy(Policy):
    """Acts on states by showing a model the observations that its wrapped env would give."""

    def __init__(self, caller: ModelCaller, wrapped: WrappedEnv) -> None:
        super().__init__(wrapped.problems[0])
        self.caller, self._wrapped, self.randomised = caller, wrapped, caller.samples
        self._starting = False
        self.greedy_actions: Callable[[Any, Array], Ints] | None = None
        if is_from_sb3(caller.model) and not self.randomised:
            from crmac_baselines.interop.sb3_greedy import greedy_actions, has_greedy_actions

            if has_greedy_actions(
                caller.model
            ):  # it cuts batches down to the cache's size by itself
                self.greedy_actions, self.states_at_a_time = greedy_actions, 65_536
                space = caller.model.observation_space  # a diverged network is refused here
                greedy_actions(caller.model, np.zeros((1, *space.shape), space.dtype))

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
        wrapped = self._wrapped.has(Role.OBSERVATION, Role.ACTION) or any(
            hasattr(type(layer), "observation") for layer in self.caller.preprocessing
        )
        return (
            one_torch_thread() if self.greedy_actions and not wrapped else super().asked_at_once()
        )

    def action_chances(self, states: States) -> Floats:
        return self.caller.chances(self._observe(states), self.problem.action_codec)

    def obstacle(self) -> str | None:
        if self.randomised and self._wrapped.has(Role.ACTION):
            return "a wrapper changes the actions that the policy samples"
        model = self.caller.model
        tosses = self.randomised or (isinstance(model, Policy) and len(model.components()) > 1)
        return _UNDECLARED_CHANCE if tosses and not self.caller.has_chances else None

    def _env_actions(self, states: States) -> Any:
        observations, caller = self._observe(states), self.caller
        if self.greedy_actions is not None:
            actions = self.greedy_actions(
                caller.model, preprocess(caller.preprocessing, observations)
            )
        else:
            starts, self._starting = np.full(len(states), self._starting), False
            actions = caller(observations, starts)
        return self._wrapped.unwrap_actions(actions)

    def _observe(self, states: States) -> Array:
        return self._wrapped.observe(self.problem.observation_codec.encode(states.rows))
