"""The `dqn` and `sac` learners, which learn from a replay buffer."""

import math
from collections.abc import Callable

from stable_baselines3 import DQN, SAC
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

from crmac_agents.learners.base import Settings
from crmac_agents.learners.deep import DeepLearner
from crmac_agents.learners.memory_checks import Footprint


class OffPolicyLearner(DeepLearner[OffPolicyAlgorithm]):
    """The replay buffer is not saved with a run, so a resumed learner refills it."""

    @property
    def rollout_steps(self) -> int:
        assert isinstance(self.model.train_freq, TrainFreq)
        count, unit = self.model.train_freq
        slots = count * self.scenario.horizon if unit is TrainFrequencyUnit.EPISODE else count
        return slots * self.model.n_envs

    def _algorithm_arguments(self) -> Settings:
        arguments = super()._algorithm_arguments()
        if isinstance(frequency := arguments.get("train_freq"), list):
            _, unit = frequency
            if unit == "episode" and self.settings["n_envs"] > 1:
                raise ValueError(f"train_freq = {frequency}: counting episodes needs n_envs = 1.")
            arguments["train_freq"] = tuple(frequency)
        return arguments

    def _check_buffers(self, footprint: Footprint) -> None:
        self._require_memory("the replay buffer", footprint.stored_step, "buffer_size")
        self._require_memory("a batch", footprint.sample, "batch_size")
        if "n_steps" in self.settings:
            self._require_memory(
                "a batch's returns", footprint.stored_step, "n_steps", "batch_size"
            )

    def _learn_to_the_end(self, before_rollout: Callable[[], None]) -> None:
        """On resuming, set the model's clock back and play up to `steps` without updates.

        That refills the buffer at the exploration rate of the schedule, in steps that do not count.
        """
        model, resumed_at, gradient_steps = self.model, self.steps, self.model.gradient_steps

        def refill_or_learn() -> None:
            if model.num_timesteps < resumed_at:
                model.gradient_steps = 0
            else:
                model.gradient_steps = gradient_steps
                before_rollout()

        assert model.replay_buffer is not None
        if model.replay_buffer.size() == 0:
            model.num_timesteps -= min(resumed_at, self._refill_steps())
        try:
            super()._learn_to_the_end(refill_or_learn)
        finally:  # Ctrl-C saves the model, even during the refill
            model.num_timesteps = max(model.num_timesteps, resumed_at)
            model.gradient_steps = gradient_steps

    def _refill_steps(self) -> int:
        """As many steps as a new run collects before it learns, in whole rollouts."""
        wanted = min(self.model.learning_starts, self.model.buffer_size)
        return self.rollout_steps * math.ceil(wanted / self.rollout_steps)


class DqnLearner(OffPolicyLearner):
    algorithm = DQN
    actions = "discrete"
    actor = ("q_net.q_net",)


class SacLearner(OffPolicyLearner):
    algorithm = SAC
    actions = "box"
    actor = ("actor.latent_pi", "actor.mu")
