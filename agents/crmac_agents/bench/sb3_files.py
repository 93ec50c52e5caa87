"""Opening plain Stable-Baselines3 `.zip` files. They hold pickles, so open only trusted ones."""

import dataclasses
import importlib
import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.vec_env import VecNormalize

from crmac_baselines.adapters.connecting import forms_spoken
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv

# A file names no algorithm, but each saves an attribute that those further down do not.
_ALGORITHMS = (
    ("_last_lstm_states", "sb3_contrib", "RecurrentPPO"),
    ("cg_max_steps", "sb3_contrib", "TRPO"),
    ("top_quantiles_to_drop_per_net", "sb3_contrib", "TQC"),
    ("n_quantiles", "sb3_contrib", "QRDQN"),
    ("clip_range", "stable_baselines3", "PPO"),
    ("gae_lambda", "stable_baselines3", "A2C"),
    ("exploration_fraction", "stable_baselines3", "DQN"),
    ("target_entropy", "stable_baselines3", "SAC"),
    ("target_policy_noise", "stable_baselines3", "TD3"),
)


def load_model(path: Path, problem: Problem, vec_normalize: Path | None) -> tuple[Any, ProblemLike]:
    """The model, and the problem in its spaces, behind `VecNormalize` if statistics are given."""
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        package, name = next(row[1:] for row in _ALGORITHMS if row[0] in saved)
    except (zipfile.BadZipFile, KeyError, ValueError, StopIteration):
        raise ValueError(f"{path} is cut short or is not a Stable-Baselines3 model.") from None
    try:
        model = getattr(importlib.import_module(package), name).load(path, device="cpu")
    except (ImportError, RuntimeError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot load {path} as {package}.{name}: {error}") from None
    spoken = dataclasses.replace(problem, **forms_spoken(model))
    if vec_normalize is None:
        return model, spoken
    try:
        return model, VecNormalize.load(
            str(vec_normalize), CrmacVecEnv(1, spoken.scenario, **spoken.forms)
        )
    except (pickle.UnpicklingError, EOFError, AttributeError, AssertionError) as error:
        raise ValueError(f"{vec_normalize} holds no VecNormalize for this env: {error}") from None
