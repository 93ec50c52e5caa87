"""Stable-Baselines3's PPO, DQN and SAC on the batched env."""

import contextlib
import functools
import inspect
import io
import math
import pickle
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from crmac_agents.learners.base import MODEL_FILE, UNUSED_BY_CREDIT, Learner
from crmac_agents.learners.credit import CreditedPPO
from crmac_agents.learners.network import HistoryNetwork, NetworkPolicy, spread
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_agents.learners.priced_env import PricedEnv
from crmac_agents.learners.reward_model import USUAL_WAIT, RewardModel
from crmac_agents.learners.scales import play_at_random, scales_of
from crmac_agents.learners.shared_network import user_features
from crmac_agents.learners.shared_policy import SharedPolicy
from crmac_agents.learners.sizes import checked_widths, require_memory
from crmac_baselines.support.storage import atomic_write
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym import Scenario
from crmac_gym.envs.history import History
from crmac_gym.envs.problem import Problem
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
        arguments = self._given_arguments()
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
        self.random_play = play_at_random(scenario, seed)
        self.scales = scales_of(self.random_play, scenario, constrained=self.multiplier is not None)
        try:
            with self._running():
                self.reward_model = (
                    RewardModel(self.problem, seed, *modelling) if modelled else None
                )
                self.priced_env = PricedEnv(self._plain_env(), self, self.reward_model)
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

    def _given_arguments(self) -> dict[str, Any]:
        return {key: self.settings[key] for key in self._arguments() if key in self.settings}

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Run torch on one thread, so that a seed repeats whatever the number of cores.

        What the algorithm prints goes to standard error, as standard output is for results.
        """
        with one_torch_thread(), contextlib.ExitStack() as stack:
            if self.settings.get("verbose"):
                stack.enter_context(contextlib.redirect_stdout(sys.stderr))
            yield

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

    @property
    def price(self) -> float:
        """The price of a unit of cost in the rewards that it learns from."""
        return self.scenario.price if self.multiplier is None else self.multiplier

    def make_algorithm(self) -> Any:
        return self.algorithm

    def make_env(self) -> VecEnv:
        return self.priced_env

    def _plain_env(self) -> VecEnv:
        count, rewards = self.settings["n_envs"], self.settings["rewards"]
        envs = CrmacVecEnv(count, self.scenario, actions=self.actions, rewards=rewards)
        return VecSlotHistory(envs, self._history.slots) if self._history.slots else envs

    def before_rollout(self) -> None:
        self.steps = self.model.num_timesteps // self.rows_per_env
        remaining = 1 - self.steps / self.settings["steps"]
        if self.reward_model is not None:
            self.reward_model.anneal(remaining)
        if "learning_rate" in self._annealed:
            # The algorithm reads its schedule after the rollout, which would waste the last one.
            self.model.lr_schedule = ConstantSchedule(self.settings["learning_rate"] * remaining)
        if "ent_coef" in self._annealed:
            self.model.ent_coef = self.settings["ent_coef"] * remaining

    def learn(self, report: Callable[[], None]) -> None:
        def between_updates() -> None:
            self.before_rollout()
            report()

        self._learn_to_the_end(between_updates)

    def _learn_to_the_end(self, before_rollout: Callable[[], None]) -> None:
        remaining = self.settings["steps"] * self.rows_per_env - self.model.num_timesteps
        with self._running():
            self.model.learn(remaining, _BeforeRollout(before_rollout), reset_num_timesteps=False)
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
        if unused := [name for name in UNUSED_BY_CREDIT if self.settings.get(name) is not None]:
            raise ValueError(f"user_credit needs its own update, which has no {unused[0]}.")
        return functools.partial(CreditedPPO, mean_reward=self.priced_env.mean_rewards)

    def _actor_layers(self) -> list[tuple[Array, Array]]:
        policy = self.model.policy
        if isinstance(policy, SharedPolicy):
            return policy.action_net.plain_layers(policy.features_dim)
        return super()._actor_layers()


class OffPolicyLearner(DeepLearner):
    """A learner with a replay buffer, which is not saved with the run."""

    def _given_arguments(self) -> dict[str, Any]:
        arguments = super()._given_arguments()
        if isinstance(frequency := arguments.get("train_freq"), list):
            if frequency[1] == "episode" and self.settings["n_envs"] > 1:
                raise ValueError(f"train_freq = {frequency}: counting episodes needs n_envs = 1.")
            arguments["train_freq"] = tuple(frequency)
        return arguments

    def _learn_to_the_end(self, before_rollout: Callable[[], None]) -> None:
        """On resuming, first play the last steps again without updates, to refill the buffer."""
        model, resumed_at, gradient_steps = self.model, self.steps, self.model.gradient_steps

        def refill_or_learn() -> None:
            refilling = model.num_timesteps < resumed_at
            model.gradient_steps = 0 if refilling else gradient_steps
            if not refilling:
                before_rollout()

        if model.replay_buffer.size() == 0:
            model.num_timesteps -= min(resumed_at, self._refill_steps())
        try:
            super()._learn_to_the_end(refill_or_learn)
        finally:  # Ctrl-C saves the model
            model.num_timesteps = max(model.num_timesteps, resumed_at)
            model.gradient_steps = gradient_steps

    def _refill_steps(self) -> int:
        """As many steps as a new run collects before it learns, in whole rollouts."""
        count, unit = self.model.train_freq
        slots = count * self.scenario.horizon if unit.value == "episode" else count
        rollout: int = slots * self.model.n_envs
        wanted: int = min(self.model.learning_starts, self.model.buffer_size)
        return rollout * math.ceil(wanted / rollout)


class DqnLearner(OffPolicyLearner):
    algorithm, actions = DQN, "discrete"
    actor = ("q_net.q_net",)


class SacLearner(OffPolicyLearner):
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
    def __init__(self, hook: Callable[[], None]) -> None:
        super().__init__()
        self._hook = hook

    def _on_rollout_start(self) -> None:
        self._hook()

    def _on_step(self) -> bool:
        return True
