"""Working out the spaces and wrappers through which a policy meets a problem."""

import dataclasses
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.unwrapping import ProblemLike, as_problem, is_env
from crmac_gym.problem import Problem
from crmac_gym.support.inputs import brief

_FORM_OF_SPACE = {
    spaces.Box: "box",
    spaces.Discrete: "discrete",
    spaces.MultiDiscrete: "multidiscrete",
}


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
        wrapping = wrapping.filled_from(Wrapping.of(trained_on))
    wrapping.check_visible()
    if not is_env(problem) and not isinstance(problem, Problem):
        forms = forms_spoken(policy) if trained_on is None else as_problem(trained_on).forms
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    agent = ForeignPolicy(policy, resolved, wrapping, deterministic)
    if trained_on is None:
        _check_saved_observations(policy, resolved, wrapping)
    return agent, resolved


def forms_spoken(policy: Any) -> dict[str, Any]:
    kinds = {
        f"{kind}s": type(getattr(policy, f"{kind}_space", None))
        for kind in ("observation", "action")
    }
    return {name: _FORM_OF_SPACE[kind] for name, kind in kinds.items() if kind in _FORM_OF_SPACE}


def _check_saved_observations(policy: Any, problem: Problem, wrapping: Wrapping) -> None:
    """A saved Stable-Baselines3 model keeps its last observations, which betray any wrapper."""
    last = getattr(policy, "_last_obs", None)
    if last is None or wrapping.layers or problem.observations != "box" or not problem.quantised:
        return
    codec = problem.observation_codec
    nearest = codec.states_at(codec.grid_points(codec.decode(last, len(last)).rows))
    unwrapped = np.allclose(codec.encode(nearest.rows), last, atol=1e-5)
    if unwrapped and wrapping.normalisers:
        raise ValueError("The model was trained without VecNormalize; score it without, too.")
    if not unwrapped and not wrapping.normalisers:
        raise ValueError(
            "The model was trained on observations that this problem never gives: behind "
            "VecNormalize or an observation wrapper, or on another scenario. Pass the env with the "
            "same wrappers and statistics (--vec-normalize on the command line). To score it on "
            "these observations anyway, pass lambda obs: model.predict(obs, deterministic=True)[0]."
        )
