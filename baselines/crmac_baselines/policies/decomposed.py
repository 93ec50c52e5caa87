"""The `decomposed` policy: one value function per battery, planned without the exact solution."""

from functools import lru_cache

import numpy as np

from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.solver.limits import Estimate, Limits, interchangeable_users
from crmac_baselines.solver.tables import levels_reached
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Floats, read_only

_ROUNDS = 3
_EFFORT = 2048  # states sampled per slot, times users, times distinct value functions
_FEWEST_SAMPLES = 16


def decomposed_policy(problem: Problem, limits: Limits) -> AdditivePolicy:
    scenario = problem.scenario
    memory = 16 * scenario.horizon * scenario.n_users * (scenario.capacity + 1)
    limits.require("One value function per battery", Estimate(memory, 0))
    return AdditivePolicy(problem, _plan_values(scenario).copy())


@lru_cache(maxsize=4)
def _plan_values(scenario: Scenario) -> Floats:
    """Backward induction for one user at a time, with the others as the policy leaves them.

    Each round simulates the current policy to see what batteries the others tend to have. The
    seed is fixed, so a scenario always gets the same policy.
    """
    problem, users, rng = Problem(scenario), scenario.n_users, np.random.default_rng(0)
    alike = interchangeable_users(scenario)
    groups = [np.arange(users)] if alike else list(np.arange(users)[:, None])
    policy = AdditivePolicy(problem)
    batch = Batch(problem, max(_FEWEST_SAMPLES, _EFFORT // (users * len(groups))))
    laws = [scenario.per_user("harvest_uj")[group[0]] for group in groups]
    reached = [levels_reached(problem.rules, law.values) for law in laws]
    with ProgressBar("Planning battery values", _ROUNDS * (scenario.horizon - 1)) as progress:
        for _ in range(_ROUNDS):
            batch.start(batch.draw(rng))
            visited = [states for states, _ in policy.play(batch)]
            for slot in reversed(range(1, scenario.horizon)):
                for group, law, level in zip(groups, laws, reached, strict=True):
                    worth = policy.worth_of_charge(visited[slot], np.resize(group, batch.size))
                    policy.values[slot - 1, group] = worth[level] @ law.probabilities
                progress.advance()
    return read_only(policy.values)
