"""Works out V*(s) − Q*(s, a) from an env's own observations and actions."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.protocols import EnvLayer
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.optima.constrained import constrained_optimum
from crmac_baselines.solver.optima.unconstrained import has_optimum, optimum
from crmac_baselines.solver.refusals import require_markov_grid
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats

_RECODING = Role.OBSERVATION, Role.OBSERVATION_STREAM, Role.ACTION, Role.ACTION_STREAM
_RECORDERS = {"RecordRegret", "VectorRecordRegret", "VecRecordRegret"}


class ActionLosses:
    """For the env beneath a wrapper with this `name`. It solves that env's problem."""

    def __init__(self, name: str, env: EnvLayer, limits: Limits) -> None:
        beneath = WrappedEnv(EnvCopier(env))
        if recoding := beneath.layers(*_RECODING) or beneath.normalisers:
            raise ValueError(
                f"{name} reads the env's own observations and actions, and "
                f"{type(recoding[0]).__name__} changes them. Put {name} beneath that wrapper."
            )
        if "DictInfoToList" in (type(layer).__name__ for layer in beneath.layers(Role.NEUTRAL)):
            raise ValueError(f"{name} adds to a dict of infos. Put it beneath DictInfoToList.")
        if monitor := _monitor_without_regret(beneath):
            raise ValueError(
                f"{monitor} is to log regret, but lies beneath {name} and so never sees it. Put "
                f"{monitor} above {name}. With make_vec_env, give this in place of monitor_kwargs: "
                "wrapper_class=lambda env: "
                'Monitor(RecordRegret(env), info_keywords=("episode_regret",))'
            )
        if reason := beneath.why_dynamics_may_differ() or beneath.why_observations_are_unknown():
            raise ValueError(f"{name} needs the process that the solver solves, and {reason}.")
        problem, scenario = beneath.problems[0], beneath.problems[0].scenario
        require_markov_grid(name, problem)
        best = optimum(scenario, limits).policy
        self._optimal = LookaheadPolicy(problem, best.tables, scenario.price, best.values)

    @property
    def problem(self) -> Problem:
        return self._optimal.problem

    def __call__(self, observations: ArrayLike, actions: ArrayLike) -> Floats:
        """For a batch."""
        return _gaps(self._optimal, observations, actions)


class TaskLosses:
    """Each step's regret and violation on one task, whatever the spaces and price of its env.

    On a constrained task they are the constrained optimum's throughput per slot less the step's
    expected one, and its expected cost less the limit. On any other the violation is 0.
    """

    def __init__(self, scenario: Scenario, constrained: bool) -> None:
        self._scenario, self._best = scenario, optimum(scenario, DEFAULT_LIMITS).policy
        self._throughput: float | None = None
        if constrained:
            self._throughput = constrained_optimum(Problem(scenario), DEFAULT_LIMITS).throughput
            self._costs, self._no_future = self._best.tables.costs_only(), 0 * self._best.values

    @classmethod
    def of(cls, scenario: Scenario, constrained: bool) -> TaskLosses | None:
        """None if the task has no Q*."""
        known = not scenario.pu_hidden and has_optimum(Problem(scenario), DEFAULT_LIMITS)
        return cls(scenario, constrained) if known else None

    def __call__(
        self, problem: Problem, observations: ArrayLike, actions: ArrayLike
    ) -> tuple[Floats, Floats]:
        """For a batch in this problem's spaces."""
        tables, scenario = self._best.tables, self._scenario
        if self._throughput is None:
            optimal = LookaheadPolicy(problem, tables, scenario.price, self._best.values)
            regrets = _gaps(optimal, observations, actions)
            return regrets, np.zeros(len(regrets))
        # With nothing ahead, an action is worth its expected throughput − price × cost.
        throughput, cost = (
            _taken(problem, policy.action_values(observations, trusted=True), actions)
            for policy in (
                LookaheadPolicy(problem, tables, 0.0, self._no_future),
                LookaheadPolicy(problem, self._costs, -1.0, self._no_future),
            )
        )
        return self._throughput - throughput, cost - scenario.interference_limit


def _gaps(optimal: LookaheadPolicy, observations: ArrayLike, actions: ArrayLike) -> Floats:
    values = optimal.action_values(observations, trusted=True)
    return np.asarray(values.max(axis=1) - _taken(optimal.problem, values, actions))


def _taken(problem: Problem, values: Floats, actions: ArrayLike) -> Floats:
    """From values by [row, flat action], that of each row's own action."""
    codec = problem.action_codec
    choices = codec.decode(actions, (len(values),))
    flat = np.ravel_multi_index(tuple(choices.T), codec.grid.sizes)
    return np.asarray(values[np.arange(len(values)), flat])


def _monitor_without_regret(env: WrappedEnv) -> str | None:
    """The name of a layer that logs regret from `info`, if nothing beneath it records any."""
    for layer in reversed(env.layers(Role.NEUTRAL)):
        if _RECORDERS & {kind.__name__ for kind in type(layer).__mro__}:
            break
        if {"regret", "episode_regret"} & set(vars(layer).get("info_keywords", ())):
            return type(layer).__name__
    return None
