"""Writes and reads `model.zip`, a Stable-Baselines3 file that also holds the reward model."""

import io
import pickle
import zipfile
from pathlib import Path

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from crmac_agents.learners.reward_model import RewardModel, RewardModelState
from crmac_baselines.support.storage import atomic_write

_REWARD_MODEL_MEMBER = "reward_model.pt"  # Stable-Baselines3 would take a .pth for one of its own


def save_model(path: Path, model: BaseAlgorithm, reward_model: RewardModel | None) -> None:
    archive = io.BytesIO()
    model.save(archive)
    if reward_model is not None:
        with (
            zipfile.ZipFile(archive, "a") as zipped,
            zipped.open(_REWARD_MODEL_MEMBER, "w") as member,
        ):
            torch.save(reward_model.state(), member)
    with atomic_write(path) as file:
        file.write(archive.getvalue())


def restore_model(path: Path, model: BaseAlgorithm, reward_model: RewardModel | None) -> None:
    """Load weights and optimisers into models that were built with the run's settings.

    Only tensors are read. The archive's pickles are never opened.
    """
    if not zipfile.is_zipfile(path):
        raise ValueError(f"Cannot resume: {path} is missing, cut short or not a saved model.")
    _, parameters, variables = load_from_zip_file(path, load_data=False, device="cpu")
    model.set_parameters(parameters, device="cpu")
    for name, tensor in (variables or {}).items():
        getattr(model, name).data = tensor.data
    if reward_model is not None:
        reward_model.restore(_read_reward_model(path))


def _read_reward_model(path: Path) -> RewardModelState:
    try:
        with zipfile.ZipFile(path) as archive:
            saved = io.BytesIO(archive.read(_REWARD_MODEL_MEMBER))
        state: RewardModelState = torch.load(saved, weights_only=True)
    except (KeyError, RuntimeError, zipfile.BadZipFile, pickle.UnpicklingError):
        raise ValueError(f"Cannot resume: {path} holds no readable reward model.") from None
    return state
