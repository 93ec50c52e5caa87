"""Fills in the wrappers that a model was trained behind, where the scored env lacks them.

The env that a user passes always wins over the one that the model holds.
"""

import copy
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from crmac_baselines.interop.model_calls import is_from_sb3
from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.protocols import (
    EnvLayer,
    Space,
    TrainedModel,
)
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.policies.compatibility import notes_on_declarations
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import differing_fields

_FORM_OF_SPACE = {
    spaces.Box: "box",
    spaces.Discrete: "discrete",
    spaces.MultiDiscrete: "multidiscrete",
}
_ROLES_THAT_MATTER = Role.OBSERVATION, Role.OBSERVATION_STREAM, Role.ACTION, Role.UNKNOWN
_OTHER_STATISTICS = (
    "This env normalises observations by other statistics than the model's training env. To score "
    "the model as it was trained, copy that wrapper's obs_rms to this one."
)
_UNREAD = "The model's training env is closed or unreadable, so its wrappers were not filled in."


def training_env_of(model: object) -> WrappedEnv | None:
    """The env that a Stable-Baselines3 model holds, if it is ours and can be read."""
    try:
        return WrappedEnv(EnvCopier(cast(TrainedModel, model).get_env()))
    except Exception:  # whatever is wrong with it, the score may not need it
        return None


def own_normaliser(model: object) -> list[EnvLayer]:
    """A model's `VecNormalize`, which outlives the env inside it."""
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    return [normaliser] if normaliser is not None and normaliser.norm_obs else []


def declared_forms(model: object) -> dict[str, Any]:
    kinds = {
        f"{kind}s": type(getattr(model, f"{kind}_space", None))
        for kind in ("observation", "action")
    }
    return {name: _FORM_OF_SPACE[kind] for name, kind in kinds.items() if kind in _FORM_OF_SPACE}


def rewrapped(env: EnvLayer, trained: WrappedEnv) -> EnvLayer:
    """A scenario's new env, in the wrappers that a model needs to see it and to be understood."""
    own, roles = trained.problems[0], [Role.OBSERVATION, Role.OBSERVATION_STREAM]
    if own.observation_codec.space().shape != env.observation_space.shape:
        return env
    if own.action_codec.space() == env.action_space != trained.space("action"):
        roles.append(Role.ACTION)
    for layer in trained.layers(*roles)[::-1]:
        if isinstance(layer, gym.Wrapper):
            wrapper = copy.copy(layer)
            wrapper.env = cast("gym.Env[Any, Any]", env)
            env = wrapper
    return env


def fill_in(
    model: object, scored: WrappedEnv, trained: WrappedEnv | None, env_given: bool
) -> tuple[list[EnvLayer], list[str]]:
    """The layers to fill in from the training env, and notes on what was taken and what was not."""
    layers = _missing_preprocessing(model, scored, trained)
    shown = layers[-1].observation_space if layers else scored.space("observation")
    made_for = getattr(model, "problem", None) if trained is None else trained.problems[0]
    check_spaces(
        model, shown, scored.space("action"), _on_another_scenario(made_for, scored.problems[0])
    )
    present = _names(scored.layers(*_ROLES_THAT_MATTER))
    taken = _names(layers) + ([] if env_given else present)
    notes = [f"Filled in from the model's training env: {', '.join(taken)}."] if taken else []
    if trained is None:
        check_saved_observations(model, scored, bool(layers))
        if is_from_sb3(model) and getattr(model, "env", None) is not None:
            notes.append(_UNREAD)
    elif left := [
        x for x in _names(trained.layers(*_ROLES_THAT_MATTER)) if x not in present + taken
    ]:
        notes.append(f"Left out of this score, from the model's training env: {', '.join(left)}.")
    if trained is not None and not _same_statistics(scored, trained):
        notes.append(_OTHER_STATISTICS)
    return layers, notes + notes_on_declarations(made_for, scored.problems[0])


def _same_statistics(scored: WrappedEnv, trained: WrappedEnv) -> bool:
    """Whether the wrappers that normalise observations in both envs do so alike."""
    ours, theirs = (
        [vars(x)["obs_rms"] for x in env.layers(*Role) if "obs_rms" in vars(x)]
        for env in (scored, trained)
    )
    return all(
        np.array_equal(getattr(one, name, None), getattr(other, name, None))  # type: ignore[arg-type]
        for one, other in zip(ours, theirs, strict=False)
        for name in ("mean", "var")
    )


def _missing_preprocessing(
    model: object, scored: WrappedEnv, trained: WrappedEnv | None
) -> list[EnvLayer]:
    """The training env's fixed maps of observations that the scored env lacks, innermost first."""
    if scored.has(Role.NORMALISER):
        return []
    if trained is None:
        return own_normaliser(model)
    bare = trained.problems[0].observation_codec.space()
    lacking = not scored.changes_observations and _fits(bare, scored.space("observation"))
    if (
        lacking
        and not trained.has(Role.OBSERVATION_STREAM)
        and not trained.why_not_pure_function(Role.OBSERVATION)
    ):
        return trained.layers(Role.OBSERVATION)[::-1] + trained.normalisers
    alike = _fits(trained.space("observation"), scored.space("observation"))
    return trained.normalisers if alike else []


def check_spaces(
    model: object, observation_space: Space, action_space: Space, cause: str = ""
) -> None:
    own = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if misfit := _misfit(own, (observation_space, action_space)):
        raise ValueError(
            f"{cause}{misfit} Pass the env that the policy was trained on, with the same scenario "
            "and wrappers; for a local policy, that is a team env."
        )


def why_not_playable(made_for: Problem, scored: Problem) -> str:
    """Why a policy that was trained on one bare problem cannot play another, or "" if it can."""
    own, offered = (
        (problem.observation_codec.space(), problem.action_codec.space())
        for problem in (made_for, scored)
    )
    misfit = _misfit(own, offered)
    return misfit and _on_another_scenario(made_for, scored) + misfit


def _misfit(own: tuple[object, object], offered: tuple[Space, Space]) -> str:
    """Each pair is an observation space and an action space. One that is not known fits."""
    for kind, mine, space in zip(("observation", "action"), own, offered, strict=True):
        alike = _fits(mine, space) if kind == "observation" else mine == space
        if isinstance(mine, spaces.Space) and not alike:
            return f"The policy's {kind} space is {mine} and the problem's is {space}."
    return ""


def _on_another_scenario(made_for: object, scored: Problem) -> str:
    """`made_for` is the model's own `Problem`, if that is known."""
    if not isinstance(made_for, Problem) or made_for.scenario == scored.scenario:
        return ""
    fields = differing_fields(made_for.scenario, scored.scenario)
    return (
        f"The policy was trained for another scenario, which differs in {', '.join(fields)}, so "
        "train one for this scenario. "
    )


def check_saved_observations(model: object, scored: WrappedEnv, normalised: bool) -> None:
    """A saved Stable-Baselines3 model keeps its last observations, which betray any wrapper.

    If it is `normalised` by its own `VecNormalize`, those from before that are read.
    """
    last = getattr(model, "_last_original_obs" if normalised else "_last_obs", None)
    problem, others = scored.problems[0], (Role.OBSERVATION, Role.OBSERVATION_STREAM, Role.UNKNOWN)
    plain = not scored.has(*others) and len(scored.problems) == 1
    if last is None or not plain or problem.observations != "box" or not problem.quantised:
        return
    unwrapped = scored.could_observe(last)
    if unwrapped and scored.normalisers:
        raise ValueError("The model was trained without VecNormalize; score it without, too.")
    if not unwrapped and not scored.normalisers:
        raise ValueError(
            "The model was trained on observations that this problem never gives: behind "
            "VecNormalize or an observation wrapper, or on another scenario. Pass the env with the "
            "same wrappers and statistics (with crmac evaluate or bench, use --vec-normalize; in "
            "the suite, return (policy, env)), or a function that prepares observations, if need "
            "be, for model.predict(obs, deterministic=True)[0]."
        )


def _fits(own: object, offered: Space) -> bool:
    """Boxes of one shape fit, whatever their bounds."""
    if isinstance(own, spaces.Box) and isinstance(offered, spaces.Box):
        return own.shape == offered.shape
    return own == offered


def _names(layers: Sequence[EnvLayer]) -> list[str]:
    return [type(layer).__name__ for layer in layers]
