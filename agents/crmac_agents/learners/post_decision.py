"""Post-decision value learning with virtual experience. It is model-aided.

It knows the slot's rules, so it can pick the best action for given battery values. It learns those
values, one function per battery and last harvest, from the gains and harvests that it has met.
It reads neither their distributions nor the exact solution.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from crmac_agents.learners.base import Learner, Settings
from crmac_agents.learners.origin import Origin
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_baselines.api.recording.ledger import open_ledger
from crmac_baselines.policies.additive import AdditivePolicy, require_batteries_alone, value_shape
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats

_LONG_RUN_SLOTS = 20


class PostDecisionLearner(Learner):
    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        super().__init__(scenario, settings, seed)
        require_batteries_alone("The post-decision learner", scenario)
        table_rows = max(math.prod(value_shape(scenario)[:-1]), settings["n_envs"])
        if (gigabytes := 8 * table_rows * (scenario.capacity + 1) / 1e9) > 1:
            raise ValueError(
                f"post-decision would need a table of {gigabytes:,.1f} GB, and the limit is 1 GB; "
                "lower battery_uj, horizon, n_users or n_envs, or raise quantum_uj."
            )
        self._policy = AdditivePolicy(Problem(scenario))
        self._envs = Batch(Problem(scenario, rewards=settings["rewards"]), settings["n_envs"])

    def learn(self, report: Callable[[], None]) -> None:
        steps_per_update = self._envs.size * self.scenario.horizon
        while self.steps < self.settings["steps"]:
            report()
            updates = self.steps // steps_per_update
            self._envs.start(self._envs.draw(np.random.default_rng([self.seed, 2, updates])))
            played = list(self._policy.play(self._envs))
            if ledger := open_ledger():
                ledger.admit(problem := self._envs.problem)
                for states, choices in played:
                    ledger.record(problem, problem.observation_codec.encode(states.rows), choices)
            visited = [states for states, _ in played]
            if self.scenario.continuing:  # the last slot has a successor too
                visited.append(self._envs.states)
            drawn = self._envs.problem.draw_layout.split(self._envs.draws)  # all in the past by now
            step_size = (1 + updates) ** -self.settings["step_size_decay"]
            self._update(visited, drawn.harvest_uj, step_size)
            self.steps += steps_per_update

    def policy(self) -> AdditivePolicy:
        return AdditivePolicy(self._policy.problem, self._policy.values.copy())

    def restore(self, folder: Path, policy: TrainedPolicy, recorded: Origin | None = None) -> None:
        assert isinstance(policy, AdditivePolicy)  # `load_run` has checked
        self._policy = policy

    def _update(self, visited: list[States], harvested: Floats, step_size: float) -> None:
        """Gains and harvests do not depend on the battery, so each one teaches every level."""
        policy, slots = self._policy, range(len(visited) - 1)
        if self.scenario.continuing:  # all slots teach one table, so a few of them are enough
            slots = slots[:: math.ceil(len(slots) / _LONG_RUN_SLOTS)]
        for slot in reversed(slots):
            following = visited[slot + 1]
            before, after = map(policy.last_harvests, (visited[slot], following))
            for user, values in enumerate(
                policy.by_harvest[0 if self.scenario.continuing else slot]
            ):
                worth = policy.worth_of_charge(following, np.full(len(following), user))
                reached = policy.problem.battery_rule.levels_reached(user, harvested[:, slot, user])
                targets = worth[after[:, user], reached]
                for last in np.unique(before[:, user]):
                    target = targets[:, before[:, user] == last].mean(axis=1)
                    values[last] += step_size * (target - values[last])
