"""Stable-Baselines3's PPO, DQN and SAC on the batched env."""

import inspect
import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from crmac_agents.learners.base import MODEL_FILE, Learner
from crmac_agents.learners.network import NetworkPolicy, spread
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_baselines.support.storage import atomic_write
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym import Scenario
from crmac_gym.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv
from crmac_gym.support.inputs import check_count, choose

_MOST_FLAT_ACTIONS = 100_000
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
# Arguments that are set here, or that take objects and so cannot be stored with a run.
_NOT_SETTINGS = re.compile(
    r"policy|env|seed|device|use_sde|action_noise|tensorboard_log|_.*|.*_kwargs|.*_class"
)


class SpreadFeatures(BaseFeaturesExtractor):
    """Saved models name this class, so it stays in this module."""

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, 2 * observation_space.shape[0])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        features: torch.Tensor = spread(observations, torch)
        return features


class DeepLearner(Learner):
    """Settings that name an argument of the algorithm are passed on to it."""

    algorithm: ClassVar[Any]
    actions: ClassVar[str]
    actor: ClassVar[tuple[str, ...]]  # the policy's modules from features to outputs

    def __init__(self, scenario: Scenario, settings: dict[str, Any], seed: int) -> None:
        super().__init__(scenario, settings, seed)
        arguments = {key: settings[key] for key in self.further_settings() if key in settings}
        self._activation = choose("activation", settings["activation"], _ACTIVATIONS)
        annealable = ("learning_rate", "ent_coef") if self.algorithm is PPO else ("learning_rate",)
        self._annealed = [
            choose("setting to anneal", key, annealable) for key in settings["anneal"]
        ]
        if "learning_rate" in self._annealed:
            arguments["learning_rate"] = LinearSchedule(settings["learning_rate"], 0, 1)
        network = {
            "net_arch": [check_count("net_arch", width) for width in settings["net_arch"]],
            "activation_fn": _ACTIVATIONS[self._activation],
            "features_extractor_class": SpreadFeatures,
        }
        env = self.make_env()
        if getattr(env.action_space, "n", 0) > _MOST_FLAT_ACTIONS:
            raise ValueError(f"{env.action_space} needs too many outputs; train ppo or sac here.")
        try:
            with one_torch_thread():
                self.model = self.algorithm(
                    "MlpPolicy", env, seed=seed, device="cpu", policy_kwargs=network, **arguments
                )
        except (AssertionError, TypeError) as error:
            raise ValueError(f"{self.algorithm.__name__} refused the settings: {error}") from None
        self.model.set_logger(Logger(None, []))

    @classmethod
    def further_settings(cls) -> dict[str, Any]:
        arguments = inspect.signature(cls.algorithm).parameters
        return {
            key: own.default for key, own in arguments.items() if not _NOT_SETTINGS.fullmatch(key)
        }

    def make_env(self) -> VecEnv:
        count, rewards = self.settings["n_envs"], self.settings["rewards"]
        return CrmacVecEnv(count, self.scenario, actions=self.actions, rewards=rewards)

    def before_rollout(self) -> None:
        self.steps = self.model.num_timesteps
        if "ent_coef" in self._annealed:
            self.model.ent_coef = self.settings["ent_coef"] * (
                1 - self.steps / self.settings["steps"]
            )

    def learn(self, report: Callable[[], None]) -> None:
        callback = _BeforeRollout(self.before_rollout, report)
        with one_torch_thread():  # so that a seed repeats whatever the number of cores
            self.model.learn(
                self.settings["steps"] - self.steps, callback, reset_num_timesteps=False
            )
        self.steps = self.model.num_timesteps

    def policy(self) -> NetworkPolicy:
        layers = [
            (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
            for name in self.actor
            for layer in self.model.policy.get_submodule(name).modules()
            if isinstance(layer, torch.nn.Linear)
        ]
        return NetworkPolicy(Problem(self.scenario, self.actions), layers, self._activation)

    def save(self, folder: Path) -> None:
        archive = io.BytesIO()
        self.model.save(archive)
        with atomic_write(folder / MODEL_FILE) as file:
            file.write(archive.getvalue())

    def restore(self, folder: Path, policy: TrainedPolicy) -> None:
        path = folder / MODEL_FILE
        if not zipfile.is_zipfile(path):
            raise ValueError(f"Cannot resume: {path} is missing, cut short or not a saved model.")
        # Tensors only: the archive's pickles are never opened.
        _, parameters, variables = load_from_zip_file(path, load_data=False, device="cpu")
        self.model.set_parameters(parameters, device="cpu")
        for name, tensor in (variables or {}).items():
            getattr(self.model, name).data = tensor.data
        self.model.num_timesteps = self.steps
        self.model.set_random_seed((self.seed + self.steps) % 2**32)
        if hasattr(self.model, "learning_starts"):  # the replay buffer is not kept, so refill it
            self.model.learning_starts += self.steps


class PpoLearner(DeepLearner):
    algorithm, actions = PPO, "multidiscrete"
    actor = ("mlp_extractor.policy_net", "action_net")


class DqnLearner(DeepLearner):
    algorithm, actions = DQN, "discrete"
    actor = ("q_net.q_net",)


class SacLearner(DeepLearner):
    algorithm, actions = SAC, "box"
    actor = ("actor.latent_pi", "actor.mu")


class _BeforeRollout(BaseCallback):
    def __init__(self, *hooks: Callable[[], None]) -> None:
        super().__init__()
        self._hooks = hooks

    def _on_rollout_start(self) -> None:
        for hook in self._hooks:
            hook()

    def _on_step(self) -> bool:
        return True
