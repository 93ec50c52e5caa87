"""Describes a user's env: whether it follows the model, and what its wrappers change."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, Literal, cast

import gymnasium as gym
import numpy as np

from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.objects.pickling import pickled
from crmac_baselines.interop.objects.restoring import restored_afterwards
from crmac_baselines.interop.protocols import (
    Batched,
    EnvLayer,
    Normaliser,
    Space,
)
from crmac_baselines.interop.unwrapping import (
    difference,
    is_single,
    problems_in,
    stacks_of,
)
from crmac_baselines.interop.wrapper_roles import Role, has_masks, role_of, shapes_rewards
from crmac_gym import CrmacEnv
from crmac_gym.envs.batch import Batch
from crmac_gym.support.arrays import Array

_TRIAL_EPISODES, _TRIAL_SLOTS, _TRIAL_SAMPLES = 32, 32, 640


class WrappedEnv:
    """The layers of an env, read from a copy that is never played."""

    def __init__(self, copier: EnvCopier) -> None:
        self.env = copier().env
        self.problems = problems_in(self.env)
        self._stacks = [[(one, role_of(one)) for one in stack] for stack in stacks_of(self.env)]
        for stack in self._stacks:
            _remove_episode(*stack[-1])
        self._layers = list({id(one[0]): one for stack in self._stacks for one in stack}.values())
        self.width: int = 1 if is_single(self.env) else getattr(self.env, "num_envs", 1)
        normalisers = cast(list[Normaliser], self.layers(Role.NORMALISER)[::-1])
        self.normalisers: list[EnvLayer] = [one for one in normalisers if one.norm_obs]
        self.changes_observations = bool(self.normalisers) or self.has(
            Role.OBSERVATION, Role.OBSERVATION_STREAM
        )
        self.offers_masks = any(has_masks(one) for one, _ in self._layers)
        self.shapes_rewards = any(shapes_rewards(one) for one, _ in self._layers)
        self._observation_wrappers = self.layers(Role.OBSERVATION)[::-1] + self.normalisers
        self._action_wrappers = cast(
            "list[gym.ActionWrapper[Any, Any, Any]]", self.layers(Role.ACTION)
        )

    def layers(self, *roles: Role) -> list[EnvLayer]:
        """The first sub-env's layers in these roles, outermost first."""
        return [layer for layer, role in self._stacks[0] if role in roles]

    def has(self, *roles: Role) -> bool:
        return any(role in roles for _, role in self._layers)

    def space(self, kind: Literal["observation", "action"]) -> Space:
        """The observation or action space of one sub-env, seen from outside."""
        single = None if is_single(self.env) else getattr(self.env, f"single_{kind}_space", None)
        space: Space = getattr(self.env, f"{kind}_space") if single is None else single
        return space

    def could_observe(self, observations: Array) -> bool:
        """Whether each is the box observation of a state of the bare env."""
        codec = self.problems[0].observation_codec
        points = codec.grid_points(codec.decode(observations, len(observations)).rows)
        return np.allclose(codec.encode(codec.states_at(points).rows), observations, atol=1e-5)

    def observe(self, observations: Array) -> Array:
        return preprocess(self._observation_wrappers, observations)

    def unwrap_actions(self, actions: Batched) -> Batched:
        for layer in self._action_wrappers:
            actions = _each(layer.action, actions)
        return actions

    def why_dynamics_may_differ(self) -> str | None:
        """Why the env may not follow the model, for which the optimum and the bounds hold."""
        first, *others = self.problems
        if others:
            return f"the sub-envs differ in {difference(first, others[0])}"
        if first.episodes:
            return "the env replays given episodes, which need not follow its scenario"
        return self.why_steps_may_differ()

    def why_observations_are_unknown(self) -> str | None:
        """Why `observe` and `unwrap_actions` may not describe all that its wrappers do."""
        for layer, role in self._layers:
            if role is Role.OBSERVATION_STREAM:
                return f"{type(layer).__name__} is not a function of one observation"
            if role is Role.ACTION_STREAM:
                return f"{type(layer).__name__} wraps the vector env or parallel_env"
        return self.why_not_pure_function(Role.OBSERVATION)

    def forgets_past_episodes(self) -> bool:
        """Whether its observations do not depend on earlier episodes."""
        return not self.why_not_pure_function(Role.OBSERVATION, Role.OBSERVATION_STREAM)

    def why_steps_may_differ(self) -> str | None:
        """Names a layer that may change the dynamics."""
        for layer, role in self._layers:
            name, limit = type(layer).__name__, vars(layer).get("_max_episode_steps")
            if role is Role.UNKNOWN:
                return f"{name} may change what step or reset does"
            if limit is not None and limit < self.problems[0].scenario.horizon:
                return f"{name} cuts episodes short"
        return self.why_not_pure_function(Role.ACTION, Role.ACTION_STREAM)

    def why_not_pure_function(self, *roles: Role) -> str | None:
        """Why the maps of the layers in these roles are not fixed, and alike in all sub-envs."""
        kind, results = "action" if Role.ACTION in roles else "observation", set()
        for stack in self._stacks if self.has(*roles) else ():
            answers: list[Array] = []
            for (layer, role), name in product(stack[::-1], (kind, f"{kind}s")):
                if role not in roles or not hasattr(type(layer), name):
                    continue
                if kind == "action":
                    values: Batched = _samples(layer.action_space)
                elif self.has(Role.OBSERVATION_STREAM):
                    values = _samples(vars(layer)["env"].observation_space)
                else:
                    values = answers[-1] if answers else self._some_observations
                if (answer := _fixed_answers(getattr(layer, name), values)) is None:
                    culprit = type(layer).__name__
                    return f"the wrapper {culprit} is not a fixed function of one {kind}"
                answers.append(answer)
            results.add(tuple(answer.tobytes() for answer in answers))
        return f"the sub-envs wrap their {kind}s differently" if len(results) > 1 else None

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


def changes_to_dynamics(env: EnvLayer) -> str | None:
    """Names a layer of this env that may change the dynamics, if there is one."""
    return WrappedEnv(EnvCopier(env)).why_steps_may_differ()


def preprocess(layers: Sequence[EnvLayer], observations: Array) -> Array:
    """A batch through observation wrappers and `VecNormalize`, innermost first."""
    for layer in layers:
        if hasattr(type(layer), "normalize_obs"):
            observations = cast(Normaliser, layer).normalize_obs(observations)
        else:
            wrapper = cast("gym.ObservationWrapper[Any, Any, Any]", layer)
            observations = _each(wrapper.observation, observations)
    return observations


def _each(function: Callable[[Batched], Batched], values: Batched) -> Array:
    """Copies on both sides, since a wrapper may write to its argument or reuse its answer."""
    return np.array([np.array(function(value)) for value in np.array(values)])


def _remove_episode(env: object, role: Role) -> None:
    """Take the episode out of an env, so that a wrapper which reads it fails its trial."""
    if isinstance(env, CrmacEnv) and role is Role.NEUTRAL:
        played = CrmacEnv(env.scenario, **env.problem.forms)
        unplayed = dict(vars(played))
        played.reset(seed=0)
        for name in vars(played).keys() - unplayed.keys():
            vars(env).pop(name, None)
        vars(env).update(unplayed, problem=env.problem)


def _samples(space: Space) -> list[Batched]:
    space = copy.deepcopy(space)
    space.seed(0)
    size = int(np.prod(space.shape[:-1])) if space.shape else 1
    return [space.sample() for _ in range(2 + _TRIAL_SAMPLES // size)]


def _fixed_answers(method: Callable[[Batched], Batched], values: Batched) -> Array | None:
    """A wrapper's answers, unless it draws random numbers, keeps anything, or reads the env."""
    with restored_afterwards(method) as snapshot:
        try:
            _each(method, values[:1])  # it may set itself up on first use
            before = pickled(method)
            answers, again = _each(method, values), _each(method, values[::-1])[::-1]
        except Exception:  # playing the env will show whether the fault is real
            return None
        fixed = not snapshot.has_drawn() and pickled(method) == before and answers.dtype != object
    return answers if fixed and np.array_equal(answers, again) else None
