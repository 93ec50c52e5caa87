"""Stable-Baselines3's PPO, DQN and SAC on the batched env."""

import functools
import inspect
import io
import math
import pickle
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from crmac_agents.learners.base import MODEL_FILE, UNUSED_BY_CREDIT, Learner
from crmac_agents.learners.credit import CreditedPPO
from crmac_agents.learners.network import HistoryNetwork, NetworkPolicy, spread
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_agents.learners.priced_env import PricedEnv
from crmac_agents.learners.reward_model import USUAL_WAIT, RewardModel
from crmac_agents.learners.shared_network import user_features
from crmac_agents.learners.shared_policy import SharedPolicy
from crmac_agents.learners.sizes import checked_widths, require_memory
from crmac_baselines.support.storage import atomic_write
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym import Scenario
from crmac_gym.envs.history import History
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.sb3 import CrmacVecEnv, VecSlotHistory
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import choose

_MOST_FLAT_ACTIONS = 100_000
_REWARD_MODEL_MEMBER = "reward_model.pt"  # of model.zip, where a .pth would be taken for SB3's own
_ABSENT_FROM_OLDER_RUNS = {"reward_model": False, "shared_weights": False}
_SELDOM_SET = {"history": 0, "reward_model_wait": USUAL_WAIT}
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
        super().__init__(scenario, _ABSENT_FROM_OLDER_RUNS | _SELDOM_SET | settings, seed)
        self.problem, settings = Problem(scenario, self.actions), self.settings
        arguments = {key: settings[key] for key in self._arguments() if key in settings}
        self._history = History(scenario, settings["history"])
        if self._history.slots and not scenario.pu_hidden:
            raise ValueError("history is for a hidden PU; here the observation is the whole state.")
        self._activation = choose("activation", settings["activation"], _ACTIVATIONS)
        annealable = ("learning_rate", "ent_coef") if self.algorithm is PPO else ("learning_rate",)
        self._annealed = [
            choose("setting to anneal", key, annealable) for key in settings["anneal"]
        ]
        if "learning_rate" in self._annealed:
            arguments["learning_rate"] = LinearSchedule(settings["learning_rate"], 0, 1)
        if scenario.continuing:
            arguments["gamma"] = self._continuing_gamma()
        policy: Any = "MlpPolicy"
        network: dict[str, Any] = {
            "net_arch": self._check_sizes(),
            "activation_fn": _ACTIVATIONS[self._activation],
            "features_extractor_class": SpreadFeatures,
        }
        if settings["shared_weights"]:
            policy = SharedPolicy
            network["entries"] = user_features(self.problem, self._history.slots)
        modelling = settings["history"], settings["reward_model_wait"]
        modelled = settings["rewards"] == "sampled" and settings["reward_model"]
        try:
            with one_torch_thread():
                self.reward_model = (
                    RewardModel(self.problem, seed, *modelling) if modelled else None
                )
                self.model = self.make_algorithm()(
                    policy,
                    self.make_env(),
                    seed=seed,
                    device="cpu",
                    policy_kwargs=network,
                    **arguments,
                )
        except (AssertionError, TypeError) as error:
            raise ValueError(f"{self.algorithm.__name__} refused the settings: {error}") from None
        self.model.set_logger(Logger(None, []))

    @classmethod
    def further_settings(cls) -> dict[str, Any]:
        return cls._arguments() | _SELDOM_SET

    @classmethod
    def _arguments(cls) -> dict[str, Any]:
        arguments = inspect.signature(cls.algorithm).parameters
        return {
            key: own.default for key, own in arguments.items() if not _NOT_SETTINGS.fullmatch(key)
        }

    def _continuing_gamma(self) -> float:
        stands_in = self.settings["gamma"] == 1 and "continuing_gamma" in self.settings
        name = "continuing_gamma" if stands_in else "gamma"
        if (gamma := float(self.settings[name])) >= 1:
            raise ValueError(f"{name} = {gamma:g}: a continuing task needs a discount below 1.")
        return gamma

    def _check_sizes(self) -> list[int]:
        """Refuse settings that would not fit, and return the widths of the hidden layers."""
        settings, choices = (
            self.further_settings() | self.settings,
            self.problem.action_codec.choices,
        )
        inputs = 2 * (len(self.problem.observation_codec.grid.sizes) + self._history.size)
        outputs = (math.prod if self.actions == "discrete" else sum)(choices.sizes)
        if self.actions == "discrete" and outputs > _MOST_FLAT_ACTIONS:
            raise ValueError(f"Discrete({outputs}) needs too many outputs; train ppo or sac here.")
        copies = self.scenario.n_users if settings["shared_weights"] else 1
        widths = checked_widths(settings["net_arch"], inputs, outputs, copies)
        # Rough sizes in bytes: of a stored step, and of one sample's values and gradients.
        step, sample = 4 * inputs + 64, 16 * (inputs + copies * sum(widths) + outputs)

        def require(what: str, bytes_each: int, *names: str) -> None:
            require_memory(
                what, bytes_each * self.rows_per_env, {name: settings[name] for name in names}
            )

        require("a step of all envs", sample, "n_envs")
        if self.algorithm is PPO:
            require("a rollout", step, "n_steps", "n_envs")
            whole = settings["batch_size"] > settings["n_steps"] * settings["n_envs"]
            require("a batch", sample, *(("n_steps", "n_envs") if whole else ("batch_size",)))
        else:
            require("the replay buffer", step, "buffer_size")
            require("a batch", sample, "batch_size")
            if "n_steps" in self.settings:
                require("a batch's returns", step, "n_steps", "batch_size")
        return widths

    @property
    def rows_per_env(self) -> int:
        """How many of the algorithm's own steps one slot makes."""
        return 1

    def make_algorithm(self) -> Any:
        return self.algorithm

    def make_env(self) -> VecEnv:
        if self.reward_model is None:
            return self.plain_env()
        return PricedEnv(self.plain_env(), lambda: self.scenario.price, self.reward_model)

    def plain_env(self) -> VecEnv:
        count, rewards = self.settings["n_envs"], self.settings["rewards"]
        envs = CrmacVecEnv(count, self.scenario, actions=self.actions, rewards=rewards)
        return VecSlotHistory(envs, self._history.slots) if self._history.slots else envs

    def before_rollout(self) -> None:
        self.steps = self.model.num_timesteps // self.rows_per_env
        remaining = 1 - self.steps / self.settings["steps"]
        if self.reward_model is not None:
            self.reward_model.anneal(remaining)
        if "ent_coef" in self._annealed:
            self.model.ent_coef = self.settings["ent_coef"] * remaining

    def learn(self, report: Callable[[], None]) -> None:
        callback = _BeforeRollout(self.before_rollout, report)
        with one_torch_thread():  # so that a seed repeats whatever the number of cores
            self.model.learn(
                (self.settings["steps"] - self.steps) * self.rows_per_env,
                callback,
                reset_num_timesteps=False,
            )
        self.steps = self.model.num_timesteps // self.rows_per_env

    def policy(self) -> TrainedPolicy:
        network = self.problem, self._actor_layers(), self._activation
        slots = self._history.slots
        return HistoryNetwork(*network, slots) if slots else NetworkPolicy(*network)

    def _actor_layers(self) -> list[tuple[Array, Array]]:
        return [
            (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
            for name in self.actor
            for layer in self.model.policy.get_submodule(name).modules()
            if isinstance(layer, torch.nn.Linear)
        ]

    def save(self, folder: Path) -> None:
        archive = io.BytesIO()
        self.model.save(archive)
        if self.reward_model is not None:
            with (
                zipfile.ZipFile(archive, "a") as zipped,
                zipped.open(_REWARD_MODEL_MEMBER, "w") as member,
            ):
                torch.save(self.reward_model.state(), member)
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
        if self.reward_model is not None:
            self.reward_model.restore(_saved_reward_model(path))
        self.model.num_timesteps = self.steps * self.rows_per_env
        self.model.set_random_seed((self.seed + self.steps) % 2**32)
        if hasattr(self.model, "learning_starts"):  # the replay buffer is not kept, so refill it
            self.model.learning_starts += self.steps


class PpoLearner(DeepLearner):
    algorithm, actions = PPO, "multidiscrete"
    actor = ("mlp_extractor.policy_net", "action_net")

    @classmethod
    def further_settings(cls) -> dict[str, Any]:
        return super().further_settings() | {"user_credit": False}

    def make_algorithm(self) -> Any:
        if not self.settings.get("user_credit"):
            return PPO
        if self.reward_model is None or not self.settings["shared_weights"]:
            raise ValueError(
                "user_credit needs shared_weights, and reward_model on sampled rewards."
            )
        if unused := [name for name in UNUSED_BY_CREDIT if name in self.settings]:
            raise ValueError(f"user_credit needs its own update, which has no {unused[0]}.")
        return functools.partial(CreditedPPO, mean_reward=self._mean_reward)

    def _mean_reward(self, observations: Array, actions: Array) -> Array:
        assert self.reward_model is not None
        price = self.scenario.price if self.multiplier is None else self.multiplier
        return np.asarray(reward(price, *self.reward_model.predict(observations, actions).T))

    def _actor_layers(self) -> list[tuple[Array, Array]]:
        policy = self.model.policy
        if isinstance(policy, SharedPolicy):
            return policy.action_net.plain_layers(policy.features_dim)
        return super()._actor_layers()


class DqnLearner(DeepLearner):
    algorithm, actions = DQN, "discrete"
    actor = ("q_net.q_net",)


class SacLearner(DeepLearner):
    algorithm, actions = SAC, "box"
    actor = ("actor.latent_pi", "actor.mu")


def _saved_reward_model(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            saved = io.BytesIO(archive.read(_REWARD_MODEL_MEMBER))
        return dict(torch.load(saved, weights_only=True))
    except (KeyError, RuntimeError, zipfile.BadZipFile, pickle.UnpicklingError):
        raise ValueError(f"Cannot resume: {path} holds no readable reward model.") from None


class _BeforeRollout(BaseCallback):
    def __init__(self, *hooks: Callable[[], None]) -> None:
        super().__init__()
        self._hooks = hooks

    def _on_rollout_start(self) -> None:
        for hook in self._hooks:
            hook()

    def _on_step(self) -> bool:
        return True
