"""Anyone's model or function, as a `Policy`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import ActionWrapper, spaces

from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_PROBE_EPISODES, _PROBE_SLOTS = 32, 200
_UNREPEATABLE = "the policy is random or has a memory: it answered one state in two ways"
_UNDECLARED_CHANCE = "the policy is random, and has no action_probabilities() to give its chances"


class ForeignPolicy(Policy):
    """Something with `predict`, or a function from a batch of observations to one of actions."""

    def __init__(
        self, model: Any, problem: Problem, wrapping: Wrapping, deterministic: bool
    ) -> None:
        super().__init__(problem)
        self.model, self.wrapping = model, wrapping
        self.randomised = not deterministic or hasattr(model, "action_probabilities")
        self._memory: Any = None
        self._from_sb3 = any(
            c.__module__.startswith("stable_baselines3") for c in type(model).__mro__
        )
        self._short_cut: Callable[[Any, Array], Ints] | None = None
        if self._from_sb3 and not self.randomised:
            from crmac_baselines.adapters.sb3_greedy import greedy_actions, has_short_cut

            if has_short_cut(model):  # it cuts batches down to the cache's size by itself
                self._short_cut, self.states_at_a_time = greedy_actions, 65_536
        self._check_spaces()

    def act(self, states: States) -> Ints:
        actions = self.env_actions(states)
        with _blaming_policy():
            return self.problem.action_codec.decode(actions, (len(states),))

    def play_slot(self, batch: Batch) -> Any:
        if batch.problem.quantised:
            return super().play_slot(batch)
        actions = self.env_actions(batch.states)
        batch.step(actions)
        return actions

    def env_actions(self, states: States) -> Any:
        return self.wrapping.unwrap_actions(self.ask(self._observe(states)))

    def ask(self, observations: Array) -> Any:
        """The model's actions, carrying a recurrent model's memory from the last call."""
        if not hasattr(self.model, "predict"):
            return self.model(observations)
        if self._short_cut is not None:
            return self._short_cut(self.model, observations)
        memory = {}
        if self._memory is not None:
            memory = {"state": self._memory, "episode_start": np.zeros(len(observations), bool)}
        answer = self.model.predict(observations, deterministic=not self.randomised, **memory)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError("The policy's predict() must return a pair: (actions, state).")
        actions, self._memory = answer
        return actions

    def asked_at_once(self) -> contextlib.AbstractContextManager[int]:
        """A batch to each core is faster than torch's sharing out of every small operation."""
        known_safe = self._short_cut is not None and not self.wrapping.layers
        return one_torch_thread() if known_safe else super().asked_at_once()

    def begin(self, draws: Floats) -> None:
        self._memory = None

    def action_chances(self, states: States) -> Floats:
        observations, codec = self._observe(states), self.problem.action_codec
        if not hasattr(self.model, "action_probabilities"):
            from crmac_baselines.adapters.sb3_sampling import action_chances

            return action_chances(self.model, observations, codec)
        with _blaming_policy():
            chances = np.asarray(self.model.action_probabilities(observations), dtype=np.float64)
            shape = (len(states), codec.grid.count)
            if chances.shape != shape:
                raise ValueError(f"action_probabilities has shape {chances.shape}, not {shape}")
            totals = chances.sum(axis=1, keepdims=True)
            if not (chances.min() >= 0 and np.abs(totals - 1).max() < 1e-4):
                raise ValueError("each row of action_probabilities must be ≥ 0 and sum to 1")
        return np.asarray(chances / totals)

    def obstacle(self) -> str | None:
        if wrapper := self.wrapping.history_dependence(self.problem):
            return f"the wrapper {wrapper} is not a fixed function of one observation or action"
        answers = self._probe()
        recurrent, self._memory = self._memory is not None, None
        if recurrent:
            return "the policy is recurrent"
        if not self.randomised:
            repeats = all(np.array_equal(self.act(asked), said) for asked, said in answers[::-1])
            return None if repeats else _UNREPEATABLE
        if any(isinstance(layer, ActionWrapper) for layer in self.wrapping.layers):
            return "a wrapper changes the actions that the policy samples"
        if hasattr(self.model, "action_probabilities"):
            return None
        if not self._from_sb3:
            return _UNDECLARED_CHANCE
        from crmac_baselines.adapters.sb3_sampling import has_known_chances

        return None if has_known_chances(self.model) else _UNDECLARED_CHANCE

    def _probe(self) -> list[tuple[States, Ints]]:
        """The states of a few episodes, which are reachable, and the policy's choices in them."""
        batch = Batch(self.problem, _PROBE_EPISODES)
        batch.start(batch.draw(np.random.default_rng(0)))
        return [(states, said.copy()) for states, said in islice(self.play(batch), _PROBE_SLOTS)]

    def _observe(self, states: States) -> Array:
        return self.wrapping.observe(self.problem.observation_codec.encode(states.rows))

    def _check_spaces(self) -> None:
        outer = self.wrapping.layers[-1] if self.wrapping.layers else None
        for kind in ("observation", "action"):
            own: Any = getattr(self.model, f"{kind}_space", None)
            codec = getattr(self.problem, f"{kind}_codec")
            offered = getattr(outer, f"{kind}_space") if outer else codec.space()
            boxes = isinstance(own, spaces.Box) and isinstance(offered, spaces.Box)
            alike = boxes and kind == "observation" and own.shape == offered.shape
            if isinstance(own, spaces.Space) and own != offered and not alike:
                raise ValueError(
                    f"The policy's {kind} space is {own} and the problem's is {offered}. Pass the "
                    "env that the policy was trained on, with the same scenario and wrappers."
                )


@contextlib.contextmanager
def _blaming_policy() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The policy gave a bad batch of actions: {error}") from None
