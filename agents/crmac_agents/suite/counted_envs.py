"""Makes further envs of a training function's task, whose steps count into the same run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from crmac_baselines.api.recording.counting import CountSteps
from crmac_baselines.interop.unwrapping import problem_in
from crmac_gym import CrmacEnv

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def counted_env(
    env: Any, *, actions: str = "multidiscrete", observations: str = "box"
) -> gym.Env[Any, Any]:
    """Make another env of the task, as for an agent that needs other spaces.

    Args:
        env: The env that the training function was given.
        actions: `"multidiscrete"`, `"discrete"` or `"box"`.
        observations: `"box"`, `"multidiscrete"` or `"discrete"`.

    Returns:
        An env whose steps count against the run's budget, if it has one.
    """
    scenario = problem_in(env).scenario
    return CountSteps(CrmacEnv(scenario, actions=actions, observations=observations))


def counted_vector_env(
    env: Any,
    num_envs: int,
    *,
    actions: str = "multidiscrete",
    observations: str = "box",
    autoreset_mode: Any = "next-step",
) -> gym.vector.VectorEnv[Any, Any, Any]:
    """Make a Gymnasium vector env of the task. This needs Gymnasium 1.1.

    Args:
        env: The env that the training function was given.
        num_envs: The number of copies.
        actions: As for `counted_env`.
        observations: As for `counted_env`.
        autoreset_mode: `"next-step"` or `"same-step"`, as text or as Gymnasium's constant.

    Returns:
        An env in which each step counts as `num_envs`, but for a step that only resets.
    """
    from crmac_baselines.api.recording.counting_vector import VectorCountSteps
    from crmac_gym.vector import CrmacVectorEnv

    scenario = problem_in(env).scenario
    return VectorCountSteps(
        CrmacVectorEnv(
            num_envs, scenario, autoreset_mode, actions=actions, observations=observations
        )
    )


def counted_vec_env(
    env: Any, num_envs: int, *, actions: str = "multidiscrete", observations: str = "box"
) -> VecEnv:
    """Make a Stable-Baselines3 `VecEnv` of the task. This needs the `train` extra.

    Args:
        env: The env that the training function was given.
        num_envs: The number of copies.
        actions: As for `counted_env`.
        observations: As for `counted_env`.

    Returns:
        An env in which each step counts as `num_envs`.
    """
    from crmac_baselines.api.recording.counting_sb3 import VecCountSteps
    from crmac_gym.sb3 import CrmacVecEnv

    scenario = problem_in(env).scenario
    return VecCountSteps(
        CrmacVecEnv(num_envs, scenario, actions=actions, observations=observations)
    )
