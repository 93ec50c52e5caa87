"""Loads Stable-Baselines3 `.zip` files. They hold pickles, so load only trusted ones."""

import dataclasses
import json
import pkgutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from crmac_agents.importing import import_from_current_folder
from crmac_baselines.interop.training_env import declared_forms
from crmac_baselines.support.problem_like import ProblemLike
from crmac_baselines.support.storage import is_intact_zip
from crmac_gym.envs.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv

# A file names no algorithm. It does name its policy's module, which tells these apart.
_BY_POLICY_MODULE = {
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.crossq.policies": "sb3_contrib.CrossQ",
}
# Of the rest, each saves an attribute that those further down do not.
_BY_ATTRIBUTE = {
    "n_delta": "sb3_contrib.ARS",
    "cg_max_steps": "sb3_contrib.TRPO",
    "top_quantiles_to_drop_per_net": "sb3_contrib.TQC",
    "n_quantiles": "sb3_contrib.QRDQN",
    "clip_range": "stable_baselines3.PPO",
    "gae_lambda": "stable_baselines3.A2C",
    "exploration_fraction": "stable_baselines3.DQN",
    "target_entropy": "stable_baselines3.SAC",
    "target_policy_noise": "stable_baselines3.TD3",
}


def load_model(path: Path, problem: Problem, vec_normalize: Path | None) -> tuple[Any, ProblemLike]:
    """The model, and the problem in its spaces, behind `VecNormalize` if statistics are given."""
    algorithm = _algorithm_of(path)
    import_from_current_folder()  # the files may name classes of the user's own
    try:
        kind = pkgutil.resolve_name(algorithm)
    except (ImportError, AttributeError):
        raise ValueError(
            f"{path} holds a model of {algorithm}, which is not installed. Run: pip install "
            "--upgrade sb3-contrib"
        ) from None
    try:
        model = kind.load(path, device="cpu")
    except ModuleNotFoundError as error:
        raise ValueError(
            f"Cannot load {path}: it needs the module {error.name}. Run the command in the folder "
            "that holds it, or add that folder to PYTHONPATH."
        ) from None
    except Exception as error:  # unpickling and rebuilding a network can raise anything
        raise ValueError(f"Cannot load {path} as {algorithm}: {error}") from None
    own_problem = dataclasses.replace(problem, **declared_forms(model))
    if vec_normalize is None:
        return model, own_problem
    return model, _load_statistics(vec_normalize, model, own_problem)


def _load_statistics(path: Path, model: Any, problem: Problem) -> VecNormalize:
    """A pickle has no checksum, so the statistics are tried out."""
    envs = CrmacVecEnv(1, problem.scenario, **problem.forms)
    try:
        normaliser = VecNormalize.load(str(path), envs)
        if normaliser.action_space != model.action_space:
            raise ValueError("its action space is not the model's")
        with np.errstate(all="raise"):
            normaliser.normalize_obs(np.zeros((1, *problem.observation_codec.grid.shape)))
            normaliser.normalize_reward(np.zeros(1))
    except OSError:
        raise  # which names the file already
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} is damaged, or holds no VecNormalize for this env: {error}"
        ) from None
    return normaliser


def _algorithm_of(path: Path) -> str:
    with path.open("rb") as file:
        if not is_intact_zip(file):
            raise ValueError(f"{path} is cut short, damaged or not a Stable-Baselines3 model.")
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        module = saved["policy_class"].get("__module__")
    except (KeyError, ValueError, TypeError, AttributeError):
        raise ValueError(f"{path} is cut short or is not a Stable-Baselines3 model.") from None
    marked = (algorithm for name, algorithm in _BY_ATTRIBUTE.items() if name in saved)
    if (found := _BY_POLICY_MODULE.get(module) or next(marked, None)) is None:
        raise ValueError(
            f"{path} holds an unknown algorithm, with a policy from {module}. Load it in a module "
            "of your own, and give module:model."
        )
    return found
