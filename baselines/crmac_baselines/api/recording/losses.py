"""Works out V*(s) − Q*(s, a) from an env's own observations and actions."""

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.protocols import EnvLayer
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.unconstrained import optimum
from crmac_baselines.solver.refusals import require_markov_grid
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
        values = self._optimal.action_values(observations, trusted=True)
        codec = self.problem.action_codec
        choices = codec.decode(actions, (len(values),))
        taken = np.ravel_multi_index(tuple(choices.T), codec.grid.sizes)
        return np.asarray(values.max(axis=1) - values[np.arange(len(values)), taken])


def _monitor_without_regret(env: WrappedEnv) -> str | None:
    """The name of a layer that logs regret from `info`, if nothing beneath it records any."""
    for layer in reversed(env.layers(Role.NEUTRAL)):
        if _RECORDERS & {kind.__name__ for kind in type(layer).__mro__}:
            break
        if {"regret", "episode_regret"} & set(vars(layer).get("info_keywords", ())):
            return type(layer).__name__
    return None
