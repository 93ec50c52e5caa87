"""The `decomposed` policy: one value function per battery, planned without the exact solution."""

import math
from functools import lru_cache

import numpy as np

from crmac_baselines.playing.episodes import with_horizon
from crmac_baselines.policies.additive import AdditivePolicy, value_shape
from crmac_baselines.solver.limits import Estimate, Limits, interchangeable_users
from crmac_baselines.solver.sources import levels_reached, transitions_of
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Floats, read_only

_ROUNDS = 3
_EFFORT = 2048  # states sampled per slot, times users, times distinct value functions
_FEWEST_SAMPLES = 16
_LONG_RUN_SLOTS = 40  # in a round for a continuing task; values are backed up over the last half


def decomposed_policy(problem: Problem, limits: Limits) -> AdditivePolicy:
    scenario = problem.scenario
    memory = 16 * math.prod(value_shape(scenario))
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
    played = with_horizon(problem, _LONG_RUN_SLOTS) if scenario.continuing else problem
    slots = range(_LONG_RUN_SLOTS // 2 if scenario.continuing else 1, played.scenario.horizon)
    batch = Batch(played, max(_FEWEST_SAMPLES, _EFFORT // (users * len(groups))))
    laws = [scenario.per_user("harvest_uj")[group[0]] for group in groups]
    reached = [levels_reached(problem.rules, law.values) for law in laws]
    with ProgressBar("Planning battery values", _ROUNDS * len(slots)) as progress:
        for _ in range(_ROUNDS):
            batch.start(batch.draw(rng))
            visited = [states for states, _ in policy.play(batch)]
            for slot in reversed(slots):
                for group, law, level in zip(groups, laws, reached, strict=True):
                    worth = policy.worth_of_charge(visited[slot], np.resize(group, batch.size))
                    chances = transitions_of(law)[: len(worth)]
                    after = worth[np.arange(len(law)) % len(worth), level]
                    stage = 0 if scenario.continuing else slot - 1
                    policy.by_harvest[stage, group, : len(chances)] = chances @ after.T
                progress.advance()
    return read_only(policy.values)
