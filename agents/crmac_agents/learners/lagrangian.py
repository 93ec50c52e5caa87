"""PPO-Lagrangian: PPO on throughput less a learned price on `info["cost"]`."""

from crmac_agents.learners.deep import PpoLearner
from crmac_agents.learners.priced_env import PricedEnv


class LagrangianLearner(PpoLearner):
    """Ignores the scenario's price, as on `CRMAC-Constrained-v0`. Its multiplier starts at 0."""

    multiplier: float = 0.0

    def make_env(self) -> PricedEnv:
        self._env = PricedEnv(self.plain_env(), lambda: self.multiplier, self.reward_model)
        return self._env

    def before_rollout(self) -> None:
        """One step of dual ascent on the last rollout's relative excess over the limit."""
        super().before_rollout()
        env, limit = self._env, self.scenario.interference_limit
        # Where there is a last slot, early and late ones differ, so wait for all.
        if env.slots_played >= (1 if self.scenario.continuing else self.scenario.horizon):
            measured = env.total_cost / env.slots_played
            excess = (measured - limit) / (max(abs(measured), limit) or 1)
            self.multiplier = max(0.0, self.multiplier + self.settings["multiplier_rate"] * excess)
            env.slots_played, env.total_cost = 0, 0.0
