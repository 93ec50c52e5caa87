"""Whether an env is our process, and what its wrappers do to observations and actions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from crmac_baselines.adapters.layers import Role, has_masks, role_of, shapes_rewards
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.support.env_copies import copy_of, pickled
from crmac_baselines.unwrapping import difference, problems_in, stacks_of
from crmac_gym import CrmacEnv
from crmac_gym.batch import Batch
from crmac_gym.support.arrays import Array

_TRIAL_EPISODES, _TRIAL_SLOTS, _TRIAL_ACTIONS = 32, 32, 640


class Obstacle(NamedTuple):
    """Why the scorer cannot stand in for an env."""

    reason: str
    changes_dynamics: bool = True


class Wrapping:
    """The layers of an env, read from a copy that is never played."""

    def __init__(self, env: Any) -> None:
        self.env = copy_of(env)
        self.problems = problems_in(self.env)
        self._stacks = [[(one, role_of(one)) for one in stack] for stack in stacks_of(self.env)]
        for stack in self._stacks:
            _blank(*stack[-1])
        self._observers = self.layers(Role.OBSERVATION)[::-1] + self.normalisers
        self._actors = self.layers(Role.ACTION)

    def layers(self, *roles: Role) -> list[Any]:
        """The first sub-env's layers in these roles, outermost first."""
        return [layer for layer, role in self._stacks[0] if role in roles]

    def has(self, *roles: Role) -> bool:
        return any(role in roles for stack in self._stacks for _, role in stack)

    @property
    def normalisers(self) -> list[Any]:
        return [layer for layer in self.layers(Role.NORMALISER)[::-1] if layer.norm_obs]

    @property
    def changes_observations(self) -> bool:
        return bool(self.normalisers) or self.has(Role.OBSERVATION, Role.VIEW)

    @property
    def offers_masks(self) -> bool:
        return any(has_masks(one) for stack in self._stacks for one, _ in stack)

    @property
    def shapes_rewards(self) -> bool:
        return any(shapes_rewards(one) for stack in self._stacks for one, _ in stack)

    def space(self, kind: str) -> Any:
        """The observation or action space of one sub-env, seen from outside."""
        scalar = isinstance(self.env, gym.Wrapper)  # an old Gymnasium's would warn if asked
        single = None if scalar else getattr(self.env, f"single_{kind}_space", None)
        return getattr(self.env, f"{kind}_space") if single is None else single

    def observe(self, observations: Array) -> Array:
        return preprocess(self._observers, observations)

    def unwrap_actions(self, actions: Any) -> Any:
        for layer in self._actors:
            actions = _each(layer.action, actions)
        return actions

    @cached_property
    def obstacle(self) -> Obstacle | None:
        """None if `observe` and `unwrap_actions` are all that lies between policy and process."""
        first, *others = self.problems
        if others:
            return Obstacle(f"the sub-envs differ in {difference(first, others[0])}")
        if first.episodes:
            return Obstacle("the env replays given episodes, which need not follow its scenario")
        for layer, role in (pair for stack in self._stacks for pair in stack):
            name, limit = type(layer).__name__, vars(layer).get("_max_episode_steps")
            if role is Role.UNKNOWN:
                return Obstacle(f"{name} may change what step or reset does")
            if limit is not None and limit < first.scenario.horizon:
                return Obstacle(f"{name} cuts episodes short")
        if reason := self.unsteadiness(Role.ACTION):
            return Obstacle(reason)
        if self.has(Role.VIEW):
            view = next(one for stack in self._stacks for one, role in stack if role is Role.VIEW)
            return Obstacle(f"{type(view).__name__} is not a function of one observation", False)
        reason = self.unsteadiness(Role.OBSERVATION)
        return Obstacle(reason, False) if reason else None

    def unsteadiness(self, role: Role) -> str | None:
        """Why the layers in this role are not one fixed function in all sub-envs, if so."""
        if not self.has(role):
            return None
        kind, results = role.name.lower(), []
        for stack in self._stacks:
            layers = [layer for layer, own in stack if own is role]
            if role is Role.ACTION:
                values: Any = _some_actions(self.space(kind))
            else:
                values, layers = self._some_observations, layers[::-1]
            for layer in layers:
                if (values := _fixed_answers(getattr(layer, kind), values)) is None:
                    name = type(layer).__name__
                    return f"the wrapper {name} is not a fixed function of one {kind}"
            results.append(values)
        alike = all(np.array_equal(results[0], result) for result in results)
        return None if alike else f"the sub-envs wrap their {kind}s differently"

    @cached_property
    def _some_observations(self) -> Array:
        problem, rng = self.problems[0], np.random.default_rng(0)
        seen: list[Array] = []
        batch, sizes = Batch(problem, _TRIAL_EPISODES), problem.action_codec.grid.sizes
        batch.start(batch.draw(rng))
        while not batch.ended and len(seen) < _TRIAL_SLOTS:
            seen.append(batch.observations())
            batch.play(rng.integers(sizes, size=(batch.size, len(sizes))))
        return np.concatenate(seen)


def preprocess(layers: Sequence[Any], observations: Array) -> Array:
    """A batch through observation wrappers and `VecNormalize`, innermost first."""
    for layer in layers:
        batched = getattr(type(layer), "normalize_obs", None)
        observations = (
            batched(layer, observations) if batched else _each(layer.observation, observations)
        )
    return observations


def _each(function: Callable[[Any], Any], values: Any) -> Array:
    """Copies on both sides, since a wrapper may write to its argument or reuse its answer."""
    return np.array([np.array(function(value)) for value in np.array(values)])


def _blank(env: Any, role: Role) -> None:
    """Take the episode out of an env, so that a wrapper which reads it fails its trial."""
    if isinstance(env, CrmacEnv) and role is Role.NEUTRAL:
        played = CrmacEnv(env.scenario, **env.problem.forms)
        unplayed = dict(vars(played))
        played.reset(seed=0)
        for name in vars(played).keys() - unplayed.keys():
            vars(env).pop(name, None)
        vars(env).update(unplayed, problem=env.problem)


def _some_actions(space: Any) -> list[Any]:
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(_TRIAL_ACTIONS)]


def _fixed_answers(method: Any, values: Any) -> Array | None:
    """A wrapper's answers, unless it draws random numbers, keeps anything, or reads the env."""
    with borrowed(None, method) as has_drawn:
        try:
            _each(method, values[:1])  # it may set itself up on first use
            before = pickled(method)
            answers, again = _each(method, values), _each(method, values[::-1])[::-1]
        except Exception:  # playing the env will show whether the fault is real
            return None
        fixed = not has_drawn() and pickled(method) == before and answers.dtype != object
    return answers if fixed and np.array_equal(answers, again) else None
