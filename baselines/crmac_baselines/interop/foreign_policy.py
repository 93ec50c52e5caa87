"""Presents a user's agent or function as a `Policy`: it is asked about states, as observations."""

import contextlib

import numpy as np

from crmac_baselines.interop.model_calls import ModelCaller, blaming_policy, is_from_sb3
from crmac_baselines.interop.protocols import Batched
from crmac_baselines.interop.wrapped_env import WrappedEnv, preprocess
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.policy import Policy
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_NO_PROBABILITIES = "the policy is random, and has no action_probabilities() to describe it"
_STATES_FOR_LOGITS = 65_536  # at a time; `greedy_actions` cuts them down to the cache's size


class ForeignPolicy(Policy):
    """Shows a model the observations that its wrapped env would give, and unwraps its actions.

    `reads_logits` says that the model is a plain Stable-Baselines3 actor, whose likeliest action
    is taken from its network directly.
    """

    def __init__(self, caller: ModelCaller, wrapped: WrappedEnv) -> None:
        super().__init__(wrapped.problems[0])
        self.caller, self._wrapped, self.randomised = caller, wrapped, caller.samples
        self._episodes_start = False
        self.reads_logits = False
        if is_from_sb3(caller.model) and not self.randomised:
            from crmac_baselines.interop.sb3_greedy import greedy_actions, has_greedy_actions

            if has_greedy_actions(caller.model):
                self.reads_logits, self.states_at_a_time = True, _STATES_FOR_LOGITS
                space = caller.model.observation_space
                # This refuses a diverged network, before any other work.
                greedy_actions(caller.model, np.zeros((1, *space.shape), space.dtype))

    def act(self, states: States) -> Ints:
        actions = self._env_actions(states)
        with blaming_policy():
            return self.problem.action_codec.decode(actions, (len(states),))

    def play_slot(self, batch: Batch) -> Array:
        if batch.problem.quantised:
            return super().play_slot(batch)
        actions: Array = self._env_actions(batch.states)
        batch.step(actions)
        return actions

    def begin(self, draws: Floats) -> None:
        self._episodes_start = True

    def calling_threads(self) -> contextlib.AbstractContextManager[int]:
        """A batch to each core is faster than torch's sharing out of every small operation."""
        runs_users_code = self._wrapped.has(Role.OBSERVATION, Role.ACTION) or any(
            hasattr(type(layer), "observation") for layer in self.caller.preprocessing
        )
        if self.reads_logits and not runs_users_code:
            return one_torch_thread()
        return super().calling_threads()

    def action_chances(self, states: States) -> Floats:
        return self.caller.probabilities(self._observe(states), self.problem.action_codec)

    def obstacle(self) -> str | None:
        if self.randomised and self._wrapped.has(Role.ACTION):
            return "a wrapper changes the actions that the policy samples"
        model = self.caller.model
        is_mixture = isinstance(model, Policy) and len(model.components()) > 1
        if (self.randomised or is_mixture) and not self.caller.has_probabilities:
            return _NO_PROBABILITIES
        return None

    def _env_actions(self, states: States) -> Batched:
        observations, caller = self._observe(states), self.caller
        if self.reads_logits:
            from crmac_baselines.interop.sb3_greedy import greedy_actions

            actions = greedy_actions(caller.model, preprocess(caller.preprocessing, observations))
        else:
            starts, self._episodes_start = np.full(len(states), self._episodes_start), False
            actions = caller(observations, starts)
        return self._wrapped.unwrap_actions(actions)

    def _observe(self, states: States) -> Array:
        return self._wrapped.observe(self.problem.observation_codec.encode(states.rows))
