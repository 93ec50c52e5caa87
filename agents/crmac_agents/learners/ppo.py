"""The `ppo` learner, on which PPO-Lagrangian and IPPO are built."""

from typing import Any

from stable_baselines3 import PPO

from crmac_agents.learners.base import UNUSED_BY_CREDIT, Settings
from crmac_agents.learners.credit import CreditedPPO
from crmac_agents.learners.deep import DeepLearner
from crmac_agents.learners.memory_checks import Footprint
from crmac_agents.learners.network import Layer
from crmac_agents.learners.shared_policy import SharedPolicy


class PpoLearner(DeepLearner[PPO]):
    """Stable-Baselines3's PPO, or `CreditedPPO` if `user_credit` is set."""

    algorithm = PPO
    actions = "multidiscrete"
    actor = ("mlp_extractor.policy_net", "action_net")
    annealable = ("learning_rate", "ent_coef")

    @classmethod
    def further_settings(cls) -> Settings:
        return super().further_settings() | {"user_credit": False}

    @property
    def rollout_steps(self) -> int:
        return int(self.model.n_steps * self.settings["n_envs"])

    def make_model(self, **arguments: Any) -> PPO:
        if not self.settings.get("user_credit"):
            return PPO(**arguments)
        if self.reward_model is None or not self.settings["shared_weights"]:
            raise ValueError(
                "user_credit needs shared_weights, and reward_model on sampled rewards."
            )
        if unused := [name for name in UNUSED_BY_CREDIT if self.settings.get(name) is not None]:
            raise ValueError(f"user_credit needs its own update, which has no {unused[0]}.")
        return CreditedPPO(self.priced_env.mean_rewards, self.scenario, **arguments)

    def before_rollout(self) -> None:
        super().before_rollout()
        if "ent_coef" in self._annealed:
            self.model.ent_coef = self.settings["ent_coef"] * self.remaining

    def _check_buffers(self, footprint: Footprint) -> None:
        self._require_memory("a rollout", footprint.stored_step, "n_steps", "n_envs")
        if self.settings["batch_size"] > self.settings["n_steps"] * self.settings["n_envs"]:
            self._require_memory("a batch", footprint.sample, "n_steps", "n_envs")
        else:
            self._require_memory("a batch", footprint.sample, "batch_size")

    def _actor_layers(self) -> list[Layer]:
        policy = self.model.policy
        if isinstance(policy, SharedPolicy):
            return policy.action_net.plain_layers(policy.features_dim)
        return super()._actor_layers()
