"""PPO-Lagrangian: PPO on throughput less a learned price on `info["cost"]`."""

import numpy as np

from crmac_agents.learners.base import Settings
from crmac_agents.learners.ppo import PpoLearner
from crmac_gym import Scenario

# These are multipliers in the learner's scale.
_RELATIVE_STEPS_FROM = 4  # steps are even below it, so that the multiplier can leave and reach 0
_HIGHEST_START = 20
_HIGHEST = 1e6  # a limit may be out of reach, and by here float32 rewards hold only the cost


class LagrangianLearner(PpoLearner):
    """Ignores the scenario's price, as on `CRMAC-Constrained-v0`."""

    multiplier: float = 0.0

    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        super().__init__(scenario, settings, seed)
        self.multiplier = self._first_multiplier()

    def _first_multiplier(self) -> float:
        """A guess at the shadow price, which grows with how far random play is over the limit.

        A policy that first meets too low a price stops trying slots in which nobody senses. It
        cannot find them again, because one user who drops out alone makes detection worse.
        """
        assert self.scales is not None
        throughput = float(np.abs(self.random_play.throughputs).mean())
        cost, limit = float(self.random_play.costs.mean()), self.scenario.interference_limit
        if cost <= limit:
            return 0.0
        highest = _HIGHEST_START * self.scales.price
        if limit == 0:
            return highest
        # With diminishing returns, the shadow price is below throughput / limit.
        return min(throughput / 2 * (1 / limit - 1 / cost), highest)

    def before_rollout(self) -> None:
        """One step of dual ascent on the last rollout's relative excess over the limit."""
        super().before_rollout()
        env, limit = self.priced_env, self.scenario.interference_limit
        # Where there is a last slot, early and late ones differ, so wait for all.
        if env.slots_played >= (1 if self.scenario.continuing else self.scenario.horizon):
            measured = env.total_cost / env.slots_played
            excess = (measured - limit) / (max(abs(measured), limit) or 1)
            self.multiplier = self._moved_by(self.settings["multiplier_rate"] * excess)
            env.slots_played, env.total_cost = 0, 0.0

    def _moved_by(self, step: float) -> float:
        if self.scales is None:  # the rate of an unscaled run was chosen as an absolute step
            return max(0.0, self.multiplier + step)
        unit = max(self.scales.price, self.multiplier / _RELATIVE_STEPS_FROM)
        return min(max(0.0, self.multiplier + step * unit), _HIGHEST * self.scales.price)
