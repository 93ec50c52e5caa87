"""The reference policies that ignore the channel: full power, random and fixed fraction."""

import numpy as np

from crmac_baselines.policy import Policy
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints


class FullPowerPolicy(Policy):
    """Everyone senses for the shortest time and asks for P_max."""

    ignores_channel = True

    def act(self, states: States) -> Ints:
        choices = [0] + [len(self.problem.scenario.powers_mw)] * states.n_users
        return _with_first_choices(self.problem, np.tile(choices, (len(states), 1)))


class RandomPolicy(Policy):
    """Every action is equally likely."""

    ignores_channel = True
    randomised = True

    def act(self, states: States) -> Ints:
        sizes = self.problem.action_codec.grid.sizes
        return self._rng.integers(sizes, size=(len(states), len(sizes)))

    def action_chances(self, states: States) -> Floats:
        count = self.problem.action_codec.grid.count
        return np.full((len(states), count), 1 / count)


class FixedFractionPolicy(Policy):
    """Each user spends a fixed share of its battery, after Shaviv and Özgür's online policy.

    The share is E[min(harvest, B_max)] / B_max. A user senses for the shortest time, and takes the
    power, or the sitting out, whose total energy is nearest to that share. If no user would then
    send even on a full battery, each saves up, and sends at the lowest power when it can pay.
    """

    ignores_channel = True
    _saves_up = False  # an older pickle lacks it, and plays as it did

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        full, distributions = problem.scenario.battery_uj, problem.scenario.per_user("harvest_uj")
        self.fractions = np.array(
            [
                distribution.probabilities @ distribution.values.clip(0, full) / full
                for distribution in distributions
            ]
        )
        request = problem.action_table.request[0]
        self._spend = np.where(request > 0, problem.action_table.sensing[0] + request, np.inf)
        self._spend[0] = 0
        self._saves_up = request.any() and not self._by_share(problem.scenario.capacity).any()

    def act(self, states: States) -> Ints:
        battery = np.rint(states.battery)
        choices = self._by_saving(battery) if self._saves_up else self._by_share(battery)
        shortest = np.zeros(len(states), dtype=np.int64)
        return _with_first_choices(self.problem, np.column_stack([shortest, choices]))

    def _by_share(self, battery: Floats | int) -> Ints:
        budget = self.fractions * battery
        return np.asarray(np.abs(self._spend - budget[..., None]).argmin(axis=-1))

    def _by_saving(self, battery: Floats) -> Ints:
        """A battery that can never pay in full sends what it holds when it is full."""
        lowest = 1 + self._spend[1:].argmin()
        return np.where(
            battery >= min(self._spend[lowest], self.problem.scenario.capacity), lowest, 0
        )


def _with_first_choices(problem: Problem, actions: Ints) -> Ints:
    """Any declared choice takes its first value."""
    further = len(problem.action_codec.grid.sizes) - actions.shape[1]
    return np.pad(actions, ((0, 0), (0, further))) if further else actions
