"""Plans the `decomposed` policy, with one value function per battery, by simulation."""

import math
from functools import lru_cache

import numpy as np

from crmac_baselines.policies.additive import AdditivePolicy, require_batteries_alone, value_shape
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import Estimate, Limits
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.symmetry import alike_users
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.solver.tables.transitions import transitions_of
from crmac_baselines.solver.ties import Margin
from crmac_baselines.support.episodes import with_horizon
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.layout import Layout, decision_epochs
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints, read_only

_ROUNDS = 3
_EFFORT = 2048  # states sampled per slot, times users, times distinct value functions
_SLOW_EFFORT = 256  # the same where actions are searched by formulas
_FEWEST_SAMPLES = 16
_LONG_RUN_SLOTS = 40  # in a round for a continuing task; values are backed up over the last half
_MOST_LISTED_BYTES = 20_000_000  # no user's limit, so that a scenario always gets the same policy


class ListedAdditivePolicy(AdditivePolicy):
    """Tries every action in the solver's tables, which is exact and quicker where they are small.

    Like the solver, it takes a gain off the grid for the nearest level.
    """

    def __init__(self, problem: Problem, values: Floats | None = None) -> None:
        super().__init__(problem, values)
        scenario, tables = problem.scenario, Tables(_without_ignored_memory(problem.scenario))
        self._lookahead = LookaheadPolicy(problem, tables, scenario.price, np.empty((0, 0, 1)))
        if not problem.payoff:  # the scores that have been published rest on exact comparisons
            self._lookahead.margin = Margin(0.0, 0.0)
        layout, points = Layout.of(tables.scenario), tables.points_of_cores()
        harvests = points[:, layout.harvest] if scenario.shown_harvests else 0
        self._terms = np.arange(scenario.n_users), harvests, points[:, layout.battery]

    def search(self, states: States) -> tuple[Ints, Floats]:
        points = self.problem.observation_codec.grid_points(states.rows)
        slots = np.minimum(points[:, self.problem.layout.slots_left], len(self.values) - 1)
        first, last = slots.min(initial=len(self.values)), slots.max(initial=0)
        by_core = self.by_harvest[(slice(first, last + 1), *self._terms)].sum(axis=-1)
        ahead = np.ascontiguousarray(by_core[..., None])
        return self._lookahead.look_ahead(ahead, slots - first, points, by_charge=False)


def decomposed_policy(problem: Problem, limits: Limits) -> AdditivePolicy:
    scenario = problem.scenario
    require_batteries_alone("The decomposed policy", scenario)
    memory = 16 * math.prod(value_shape(scenario))
    limits.require("One value function per battery", Estimate(memory, 0))
    return _additive_policy(problem, _plan_values(scenario).copy())


def _additive_policy(problem: Problem, values: Floats | None = None) -> AdditivePolicy:
    size = Size(_without_ignored_memory(problem.scenario))
    needed = size.tables().memory_bytes + 8 * decision_epochs(problem.scenario) * size.cores
    listed = problem.quantised and needed <= _MOST_LISTED_BYTES
    return (ListedAdditivePolicy if listed else AdditivePolicy)(problem, values)


def _without_ignored_memory(scenario: Scenario) -> Scenario:
    """Without the memory that an additive policy ignores."""
    ignored = ("g", "h", "pu_correlation") if scenario.pu_hidden else ("g", "h")
    return scenario.without_memory(*ignored)


@lru_cache(maxsize=4)
def _plan_values(scenario: Scenario) -> Floats:
    """Backward induction for one user at a time, with the others as the policy leaves them.

    Each round simulates the current policy to see what batteries the others tend to have. The
    seed is fixed, so a scenario always gets the same policy.
    """
    problem, users, rng = Problem(scenario), scenario.n_users, np.random.default_rng(0)
    groups = [np.arange(users)] if alike_users(scenario) else list(np.arange(users)[:, None])
    policy = _additive_policy(problem)
    played = with_horizon(problem, _LONG_RUN_SLOTS) if scenario.continuing else problem
    slots = range(_LONG_RUN_SLOTS // 2 if scenario.continuing else 1, played.scenario.horizon)
    slow = problem.payoff and not isinstance(policy, ListedAdditivePolicy)
    effort = _SLOW_EFFORT if slow else _EFFORT
    batch = Batch(played, max(_FEWEST_SAMPLES, effort // (users * len(groups))))
    distributions = [scenario.per_user("harvest_uj")[group[0]] for group in groups]
    reached = [
        problem.battery_rule.levels_reached(own[0], distribution.values)
        for own, distribution in zip(groups, distributions, strict=True)
    ]
    with ProgressBar("Planning battery values", _ROUNDS * len(slots)) as progress:
        for _ in range(_ROUNDS):
            batch.start(batch.draw(rng))
            visited = [states for states, _ in policy.play(batch)]
            for slot in reversed(slots):
                for group, distribution, level in zip(groups, distributions, reached, strict=True):
                    worth = policy.worth_of_charge(visited[slot], np.resize(group, batch.size))
                    probabilities = transitions_of(distribution)[: len(worth)]
                    after = worth[np.arange(len(distribution)) % len(worth), level]
                    stage = 0 if scenario.continuing else slot - 1
                    policy.by_harvest[stage, group, : len(probabilities)] = probabilities @ after.T
                progress.advance()
    return read_only(policy.values)
