"""Anyone's policy, connected to a problem through the right spaces and wrappers."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_baselines.policy import Policy
from crmac_baselines.problems import ProblemLike, as_problem, is_env
from crmac_baselines.wrappers import Wrapping
from crmac_gym.arrays import Array, Floats, Ints
from crmac_gym.inputs import brief
from crmac_gym.problem import Problem
from crmac_gym.states import States

_FORM_OF_SPACE = {
    spaces.Box: "box",
    spaces.Discrete: "discrete",
    spaces.MultiDiscrete: "multidiscrete",
}
_PROBE_STATES = 64


def connect(policy: Any, problem: ProblemLike, deterministic: bool) -> tuple[Policy, Problem]:
    """The policy as a `Policy`, and the problem in the forms that it speaks."""
    resolved = as_problem(problem)
    if isinstance(policy, Policy):
        policy.check_fits(resolved)
        return policy, resolved
    if not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(
            f"policy = {brief(policy)}: give an object with predict(), a function from a batch of "
            "observations to a batch of actions, or make_policy(name, problem)"
        )
    wrapping = Wrapping.of(problem) if is_env(problem) else Wrapping()
    trained_on = policy.get_env() if hasattr(policy, "get_env") else None
    if trained_on is not None:
        wrapping = _with_training_wrappers(wrapping, Wrapping.of(trained_on))
    if not is_env(problem) and not isinstance(problem, Problem):
        forms = forms_spoken(policy) if trained_on is None else as_problem(trained_on).forms
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    agent = Agent(policy, resolved, wrapping, deterministic)
    if trained_on is None and not wrapping:
        _check_unwrapped_in_training(policy, resolved)
    return agent, resolved


class Agent(Policy):
    """Something with `predict`, or a function from a batch of observations to one of actions."""

    def __init__(
        self, model: Any, problem: Problem, wrapping: Wrapping, deterministic: bool
    ) -> None:
        super().__init__(problem)
        self.model, self.wrapping, self.deterministic = model, wrapping, deterministic
        self.randomised = not deterministic or hasattr(model, "action_probabilities")
        self._memory: Any = None
        self._check_spaces()

    def act(self, states: States) -> Ints:
        actions = self.env_actions(states)
        with _blaming_policy():
            return self.problem.action_codec.decode(actions, (len(states),))

    def env_actions(self, states: States) -> Any:
        return self.wrapping.unwrap_actions(self.ask(self._observe(states)))

    def ask(self, observations: Array) -> Any:
        """The model's actions, carrying a recurrent model's memory from the last call."""
        if not hasattr(self.model, "predict"):
            return self.model(observations)
        if self.deterministic and "stable_baselines3" in sys.modules:
            from crmac_baselines.sb3_greedy import greedy_actions, has_short_cut

            if has_short_cut(self.model):
                return greedy_actions(self.model, observations)
        memory = {}
        if self._memory is not None:
            memory = {"state": self._memory, "episode_start": np.zeros(len(observations), bool)}
        answer = self.model.predict(observations, deterministic=self.deterministic, **memory)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError("The policy's predict() must return a pair: (actions, state).")
        actions, self._memory = answer
        return actions

    def begin(self, draws: Floats) -> None:
        self._memory = None

    def action_chances(self, states: States) -> Floats:
        observations, codec = self._observe(states), self.problem.action_codec
        if not hasattr(self.model, "action_probabilities"):
            from crmac_baselines.sb3_sampling import action_chances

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
        scenario, codec = self.problem.scenario, self.problem.observation_codec
        points = np.random.default_rng(0).integers(
            codec.grid.sizes, size=(_PROBE_STATES, 1 + 3 * scenario.n_users)
        )
        points[:, 0], points[:, -scenario.n_users :] = 0, scenario.initial_quanta
        probe = codec.states_at(points)  # first slots only: other states may be unreachable
        first = self.act(probe)
        recurrent, self._memory = self._memory is not None, None
        if recurrent:
            return "the policy is recurrent"
        if not self.randomised:
            return None if np.array_equal(first, self.act(probe)) else _UNDECLARED_CHANCE
        if any(layer.action_space != layer.env.action_space for layer in self.wrapping.layers):
            return "a wrapper changes the actions that the policy samples"
        if hasattr(self.model, "action_probabilities"):
            return None
        if "stable_baselines3" not in sys.modules:
            return _UNDECLARED_CHANCE
        from crmac_baselines.sb3_sampling import has_known_chances

        return None if has_known_chances(self.model) else _UNDECLARED_CHANCE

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


_UNDECLARED_CHANCE = "the policy is random, and has no action_probabilities() to give its chances"


@contextlib.contextmanager
def _blaming_policy() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The policy gave a bad batch of actions: {error}") from None


def forms_spoken(policy: Any) -> dict[str, Any]:
    kinds = {
        f"{kind}s": type(getattr(policy, f"{kind}_space", None))
        for kind in ("observation", "action")
    }
    return {name: _FORM_OF_SPACE[kind] for name, kind in kinds.items() if kind in _FORM_OF_SPACE}


def _with_training_wrappers(given: Wrapping, trained: Wrapping) -> Wrapping:
    """A model that still holds its training env is scored through that env's wrappers."""
    return Wrapping(given.layers or trained.layers, given.normalisers or trained.normalisers)


def _check_unwrapped_in_training(policy: Any, problem: Problem) -> None:
    """A saved Stable-Baselines3 model keeps its last observations, which betray any wrapper."""
    last = getattr(policy, "_last_obs", None)
    if last is None or problem.observations != "box" or not problem.quantised:
        return
    codec = problem.observation_codec
    nearest = codec.states_at(codec.grid_points(codec.decode(last, len(last)).rows))
    if not np.allclose(codec.encode(nearest.rows), last, atol=1e-5):
        raise ValueError(
            "The model was trained on observations that this problem never gives: behind "
            "VecNormalize or an observation wrapper, or on another scenario. Pass the env with the "
            "same wrappers and statistics (--vec-normalize on the command line). To score it on "
            "these observations anyway, pass lambda obs: model.predict(obs, deterministic=True)[0]."
        )
