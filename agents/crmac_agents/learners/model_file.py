"""Writes and reads `model.zip`, a Stable-Baselines3 file that also holds the reward model."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import torch
from pydantic import BaseModel, Field
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from crmac_agents.learners.origin import Origin
from crmac_agents.learners.reward_model import RewardModel
from crmac_baselines.support.storage import atomic_write, is_intact_zip

_REWARD_MODEL_MEMBER = "reward_model.pt"  # Stable-Baselines3 would take a .pth for one of its own
_ORIGIN_MEMBER = "origin.json"


class ModelHeader(BaseModel):
    """What a saved model says of itself in plain JSON. Its steps are the algorithm's own."""

    seed: int | None
    num_timesteps: int
    total_timesteps: int = Field(alias="_total_timesteps")
    origin: Origin | None


def save_model(
    path: Path, model: BaseAlgorithm, reward_model: RewardModel | None, origin: Origin | None
) -> None:
    archive = io.BytesIO()
    model.save(archive)
    with zipfile.ZipFile(archive, "a") as zipped:
        if origin is not None:
            zipped.writestr(_ORIGIN_MEMBER, origin.model_dump_json())
        if reward_model is not None:
            with zipped.open(_REWARD_MODEL_MEMBER, "w") as member:
                torch.save(reward_model.state(), member)
    with atomic_write(path) as file:
        file.write(archive.getvalue())


def read_header(path: Path) -> ModelHeader:
    """Also checks that the whole file is intact. The archive's pickles are never opened."""
    try:
        with path.open("rb") as file:
            if is_intact_zip(file):
                archive = zipfile.ZipFile(file)
                has_origin = _ORIGIN_MEMBER in archive.namelist()
                origin = json.loads(archive.read(_ORIGIN_MEMBER)) if has_origin else None
                return ModelHeader(**json.loads(archive.read("data")), origin=origin)
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        pass  # a file that is cut short may end in one of torch's, which are archives too
    raise ValueError(
        f"Cannot resume: {path} is missing, cut short or not a saved model, or it is damaged."
    )


def restore_model(path: Path, model: BaseAlgorithm, reward_model: RewardModel | None) -> None:
    """Load weights and optimisers into models that were built with the run's settings.

    Only tensors are read. The archive's pickles are never opened.
    """
    try:
        _, parameters, variables = load_from_zip_file(path, load_data=False, device="cpu")
        model.set_parameters(parameters, device="cpu")
        for name, tensor in (variables or {}).items():
            getattr(model, name).data = tensor.data
    except (AttributeError, KeyError, RuntimeError, ValueError, pickle.UnpicklingError):
        raise ValueError(
            f"Cannot resume: {path} does not hold the networks that run.json describes."
        ) from None
    if reward_model is not None:
        _restore_reward_model(path, reward_model)


def _restore_reward_model(path: Path, reward_model: RewardModel) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            saved = io.BytesIO(archive.read(_REWARD_MODEL_MEMBER))
        reward_model.restore(torch.load(saved, weights_only=True))
    except (KeyError, RuntimeError, ValueError, pickle.UnpicklingError):
        raise ValueError(
            f"Cannot resume: {path} holds no readable reward model for this run."
        ) from None
