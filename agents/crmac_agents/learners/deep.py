"""What all the Stable-Baselines3 learners share: building the model, training, saving, resuming."""

import contextlib
import inspect
import math
import re
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from crmac_agents.learners.base import (
    CHECKPOINTS,
    MODEL_FILE,
    POLICY_FILE,
    RECORD_FILE,
    Learner,
    Settings,
)
from crmac_agents.learners.memory_checks import Footprint, checked_widths, require_memory
from crmac_agents.learners.model_file import ModelHeader, read_header, restore_model, save_model
from crmac_agents.learners.network import HistoryNetwork, Layer, NetworkPolicy, TeamNetwork, spread
from crmac_agents.learners.origin import Origin, refuse_differences
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_agents.learners.priced_env import PricedEnv
from crmac_agents.learners.reward_model import USUAL_WAIT, RewardModel
from crmac_agents.learners.scales import play_at_random, scales_of
from crmac_agents.learners.shared_network import user_features
from crmac_agents.learners.shared_policy import SharedPolicy
from crmac_baselines.api.recording.counting_sb3 import counted_if_budgeted
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym import Scenario
from crmac_gym.envs.history import History
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import action_parts, owners_of
from crmac_gym.sb3 import CrmacVecEnv, VecSlotHistory
from crmac_gym.support.inputs import choose

AlgorithmT = TypeVar("AlgorithmT", bound=BaseAlgorithm)

_MOST_FLAT_ACTIONS = 100_000
_ABSENT_FROM_OLDER_RUNS = {"reward_model": False, "shared_weights": False}
_SELDOM_SET = {"history": 0, "reward_model_wait": USUAL_WAIT}
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
# Arguments that are set here, or that take objects and so cannot be stored with a run.
_NOT_SETTINGS = re.compile(
    r"policy|env|seed|device|use_sde|action_noise|tensorboard_log|_.*|.*_kwargs|.*_class"
)


class SpreadFeatures(BaseFeaturesExtractor):
    """`spread` as a features extractor. Saved models name this class, so it stays here."""

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, 2 * observation_space.shape[0])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return spread(observations, torch)


class DeepLearner(Learner, Generic[AlgorithmT]):
    """Trains a Stable-Baselines3 algorithm on the vector env.

    Settings that name an argument of the algorithm are passed on to it.
    """

    algorithm: ClassVar[type[BaseAlgorithm]]
    actions: ClassVar[str]  # the encoding that the algorithm needs
    actor: ClassVar[tuple[str, ...]]  # the policy's modules from features to outputs
    annealable: ClassVar[tuple[str, ...]] = ("learning_rate",)

    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        super().__init__(scenario, _ABSENT_FROM_OLDER_RUNS | _SELDOM_SET | settings, seed)
        self.problem = Problem(scenario, self.actions)
        self._history = History(scenario, self.settings["history"])
        if self._history.slots and not scenario.pu_hidden:
            raise ValueError("history is for a hidden PU; here the observation is the whole state.")
        self._activation = choose("activation", self.settings["activation"], _ACTIVATIONS)
        self._annealed = [
            choose("setting to anneal", key, self.annealable) for key in self.settings["anneal"]
        ]
        arguments = self._algorithm_arguments() | self._policy_arguments()

        self.random_play = play_at_random(scenario, seed)
        self.scales = scales_of(self.random_play, scenario, constrained=self.multiplier is not None)
        with self._running():
            self.reward_model = self._make_reward_model()
            self.priced_env = PricedEnv(self._make_plain_env(), self, self.reward_model)
            env = self.make_env()
            try:
                self.model = self.make_model(env=env, seed=seed, device="cpu", **arguments)
            except (AssertionError, TypeError) as error:
                name = self.algorithm.__name__
                raise ValueError(f"{name} does not accept the settings: {error}") from None
        self.model.set_logger(Logger(None, []))

    @classmethod
    def further_settings(cls) -> Settings:
        return cls._algorithm_defaults() | _SELDOM_SET

    @property
    def rows_per_env(self) -> int:
        """How many of the algorithm's own steps one slot makes."""
        return 1

    @property
    @abstractmethod
    def rollout_steps(self) -> int:
        """The steps from one update to the next. Checkpoints fall between rollouts."""

    @property
    def price(self) -> float:
        """The price of a unit of cost in the rewards that it learns from."""
        return self.scenario.price if self.multiplier is None else self.multiplier

    @property
    def remaining(self) -> float:
        """The share of the planned steps that is still to come."""
        return float(1 - self.steps / self.settings["steps"])

    def make_env(self) -> VecEnv:
        """The env that the algorithm steps: `priced_env`, or a wrapper of it."""
        return self.priced_env

    def make_model(self, **arguments: Any) -> AlgorithmT:
        """The algorithm, built with these keyword arguments."""
        return cast(AlgorithmT, self.algorithm(**arguments))

    def before_rollout(self) -> None:
        """Count the steps so far, and move the schedules on."""
        self.steps = self.model.num_timesteps // self.rows_per_env
        if self.reward_model is not None:
            self.reward_model.anneal(self.remaining)
        if "learning_rate" in self._annealed:
            # The algorithm reads its schedule after the rollout, which would waste the last one.
            rate = self.settings["learning_rate"] * self.remaining
            self.model.lr_schedule = ConstantSchedule(rate)

    def learn(self, report: Callable[[], None]) -> None:
        def between_updates() -> None:
            self.before_rollout()
            report()

        self._learn_to_the_end(between_updates)

    def policy(self) -> TrainedPolicy:
        layers, slots = self._actor_layers(), self._history.slots
        if slots:
            return HistoryNetwork(self.problem, layers, self._activation, slots)
        return NetworkPolicy(self.problem, layers, self._activation)

    def save(self, folder: Path, origin: Origin | None = None) -> None:
        save_model(folder / MODEL_FILE, self.model, self.reward_model, origin)

    def restore(self, folder: Path, policy: TrainedPolicy, recorded: Origin | None = None) -> None:
        header = read_header(path := folder / MODEL_FILE)
        if recorded is not None:
            refuse_differences(path, RECORD_FILE, self._differences(header, recorded))
        restore_model(path, self.model, self.reward_model)
        # The model is saved first, so after a kill it may be ahead of the policy.
        ahead = header.num_timesteps > self.steps * self.rows_per_env
        if recorded is not None and not (ahead or self._has_weights_of(policy)):
            refuse_differences(path, POLICY_FILE, ["weights"])
        self.model.num_timesteps = self.steps * self.rows_per_env
        self.model.set_random_seed((self.seed + self.steps) % 2**32)

    def _differences(self, header: ModelHeader, recorded: Origin) -> list[str]:
        """A model without an origin still shows its seed, and how far it was trained."""
        if header.origin is not None:
            return header.origin.differences(recorded)
        if header.seed != recorded.seed:
            return ["seed"]
        lead = header.num_timesteps / self.rows_per_env - recorded.steps
        interval = header.total_timesteps / self.rows_per_env / CHECKPOINTS
        return [] if 0 <= lead <= interval + self.rollout_steps else ["steps"]

    def _has_weights_of(self, policy: TrainedPolicy) -> bool:
        """Up to rounding, since shared weights are multiplied out, perhaps on another machine."""
        assert isinstance(policy, NetworkPolicy | TeamNetwork)  # `load_run` has checked
        own, other = (
            np.concatenate([part.ravel() for layer in layers for part in layer])
            for layers in (self._actor_layers(), policy.layers)
        )
        return own.shape == other.shape and np.allclose(own, other, atol=1e-6, equal_nan=True)

    @classmethod
    def _algorithm_defaults(cls) -> Settings:
        parameters = inspect.signature(cls.algorithm).parameters.values()
        return {
            one.name: one.default for one in parameters if not _NOT_SETTINGS.fullmatch(one.name)
        }

    def _algorithm_arguments(self) -> Settings:
        """The settings that go to the algorithm, in the form that it takes."""
        known = self._algorithm_defaults()
        arguments = {key: value for key, value in self.settings.items() if key in known}
        if "learning_rate" in self._annealed:  # the schedule that a saved model shows
            arguments["learning_rate"] = LinearSchedule(self.settings["learning_rate"], 0, 1)
        if self.scenario.continuing:
            arguments["gamma"] = self._continuing_gamma()
        return arguments

    def _continuing_gamma(self) -> float:
        replaced = self.settings["gamma"] == 1 and "continuing_gamma" in self.settings
        name = "continuing_gamma" if replaced else "gamma"
        if (gamma := float(self.settings[name])) >= 1:
            raise ValueError(f"{name} = {gamma:g}: a continuing task needs a discount below 1.")
        return gamma

    def _policy_arguments(self) -> Settings:
        """The algorithm's `policy` and `policy_kwargs`."""
        network = {
            "net_arch": self._checked_widths(),
            "activation_fn": _ACTIVATIONS[self._activation],
            "features_extractor_class": SpreadFeatures,
        }
        if not self.settings["shared_weights"]:
            return {"policy": "MlpPolicy", "policy_kwargs": network}
        network["entries"] = user_features(self.problem, self._history.slots)
        if self.scenario.choices:  # so that older releases can still load any other model
            network["owners"] = owners_of(action_parts(self.scenario))
        return {"policy": SharedPolicy, "policy_kwargs": network}

    def _checked_widths(self) -> list[int]:
        """The widths of the hidden layers, or a `ValueError` if training would not fit."""
        inputs = 2 * (self.problem.layout.width + self._history.size)
        choices = self.problem.action_codec.choices.sizes
        outputs = math.prod(choices) if self.actions == "discrete" else sum(choices)
        if self.actions == "discrete" and outputs > _MOST_FLAT_ACTIONS:
            raise ValueError(f"Discrete({outputs}) needs too many outputs; train ppo or sac here.")
        copies = self.scenario.n_users if self.settings["shared_weights"] else 1
        widths = checked_widths(self.settings["net_arch"], inputs, outputs, copies)
        footprint = Footprint.of_network(inputs, copies * sum(widths), outputs)
        self._require_memory("a step of all envs", footprint.sample, "n_envs")
        self._check_buffers(footprint)
        return widths

    @abstractmethod
    def _check_buffers(self, footprint: Footprint) -> None:
        """Call `_require_memory` for the algorithm's buffer and for its batches."""

    def _require_memory(self, what: str, bytes_each: int, *counted_by: str) -> None:
        settings = self.further_settings() | self.settings
        counts = {name: settings[name] for name in counted_by}
        require_memory(what, bytes_each * self.rows_per_env, counts)

    def _make_reward_model(self) -> RewardModel | None:
        if self.settings["rewards"] != "sampled" or not self.settings["reward_model"]:
            return None
        wait = self.settings["reward_model_wait"]
        return RewardModel(self.problem, self.seed, self._history.slots, wait)

    def _make_plain_env(self) -> VecEnv:
        count, rewards = self.settings["n_envs"], self.settings["rewards"]
        plain = CrmacVecEnv(count, self.scenario, actions=self.actions, rewards=rewards)
        envs = counted_if_budgeted(plain)
        return VecSlotHistory(envs, self._history.slots) if self._history.slots else envs

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Run torch on one thread, so that a seed repeats whatever the number of cores.

        What the algorithm prints goes to standard error, as standard output is for results.
        """
        with one_torch_thread(), contextlib.ExitStack() as stack:
            if self.settings.get("verbose"):
                stack.enter_context(contextlib.redirect_stdout(sys.stderr))
            yield

    def _learn_to_the_end(self, before_rollout: Callable[[], None]) -> None:
        rows_left = self.settings["steps"] * self.rows_per_env - self.model.num_timesteps
        with self._running():
            self.model.learn(rows_left, _BeforeRollout(before_rollout), reset_num_timesteps=False)
        self.steps = self.model.num_timesteps // self.rows_per_env

    def _actor_layers(self) -> list[Layer]:
        return [
            Layer(layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
            for name in self.actor
            for layer in self.model.policy.get_submodule(name).modules()
            if isinstance(layer, torch.nn.Linear)
        ]


class _BeforeRollout(BaseCallback):
    def __init__(self, hook: Callable[[], None]) -> None:
        super().__init__()
        self._hook = hook

    def _on_rollout_start(self) -> None:
        self._hook()

    def _on_step(self) -> bool:
        return True
