"""Pickles a user's training function for a worker, with a fingerprint that shows any edit."""

import contextlib
import functools
import hashlib
import inspect
import io
import pickle
import re
import sys
from collections.abc import Callable, Mapping
from types import CodeType
from typing import Any, TypeAlias, TypeVar

import cloudpickle
import gymnasium as gym
from pydantic import BaseModel, Field

from crmac_agents.sweep.trained_policy import ReturnedPolicy, read_returned
from crmac_baselines.api.recording.counting import CountSteps
from crmac_baselines.interop.objects.pickling import reduce_code
from crmac_baselines.interop.sb3_learning import models_that_learn
from crmac_baselines.interop.teams import is_team_env
from crmac_gym import Scenario

# From an env, a seed and any budget to a policy.
TrainingFunction: TypeAlias = Callable[[Any, int], Any] | Callable[[Any, int, int], Any]


class PickledTrainingFunction(BaseModel):
    pickled: bytes
    fingerprint: str  # changes with the function or its file, so that no stale result is reused
    team: bool = False
    env_keywords: dict[str, Any] = {}
    # None for an env of the point's scenario, which is in its key either way.
    env_id: str | None = Field(default="CRMAC-v0", exclude=True)

    @classmethod
    def of(cls, function: TrainingFunction) -> "PickledTrainingFunction":
        if not callable(function):
            raise ValueError(f"{function!r} is not a function from an env and a seed to a policy.")
        try:
            pickled, steady = _dumps(function, _Pickler), _dumps(function, _SteadyPickler)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(f"Cannot send the training function to a worker: {error}") from None
        plain, source = function.func if isinstance(function, functools.partial) else function, ""
        with contextlib.suppress(OSError, TypeError):  # typed at a prompt, it is all in the pickle
            source = inspect.getsource(inspect.getmodule(plain) or plain)
        return cls(
            pickled=pickled, fingerprint=hashlib.sha256(steady + source.encode()).hexdigest()
        )

    def train(self, scenario: Scenario, seed: int, budget: int | None = None) -> ReturnedPolicy:
        """For a team, the policy is a mapping from agent to policy."""
        function = pickle.loads(self.pickled)
        env: Any
        if self.team:
            from crmac_gym.team_v0 import parallel_env

            env = parallel_env(scenario, **self.env_keywords)
        elif self.env_id is None:
            env = gym.make("CRMAC-v0", scenario=scenario, **self.env_keywords)
        else:
            env = gym.make(self.env_id, **self.env_keywords)
        if budget is not None and self.team:
            env.env = CountSteps(env.env)  # the central env, which plays the team's joint action
        elif budget is not None:
            env = CountSteps(env)
        arguments = (env, seed) if budget is None else (env, seed, budget)
        with models_that_learn() as models:
            trained = read_returned(function(*arguments), models)
        if self.team and trained.env is not None and not is_team_env(trained.env):
            raise ValueError(
                "On a team task each user acts on what it alone sees, and the function returned a "
                "central env. Return a policy for each agent, with the team env or with none."
            )
        if self.team and trained.env is None and not isinstance(trained.policy, Mapping):
            return trained._replace(policy=dict.fromkeys(env.possible_agents, trained.policy))
        return trained


def _dumps(thing: object, kind: type[cloudpickle.Pickler]) -> bytes:
    file = io.BytesIO()
    kind(file).dump(thing)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, CodeType):
            return reduce_code(thing)
        return super().reducer_override(thing)


class _SteadyPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out what differs between two runs of one script. Its pickles are only compared."""

    def persistent_id(self, thing: Any) -> Any:
        torch = sys.modules.get("torch")
        if type(thing) in (set, frozenset):  # their order follows a random hash
            return sorted(_dumps(member, _SteadyPickler) for member in thing)
        if torch and isinstance(thing, torch.Tensor):  # its pickle holds its address
            return str(thing.dtype), thing.tolist()
        return repr(thing) if isinstance(thing, TypeVar) else None

    def reducer_override(self, thing: object) -> Any:
        reduced = super().reducer_override(thing)
        if not (isinstance(thing, type) and isinstance(reduced, tuple)):
            return reduced
        make, arguments, *rest = reduced  # cloudpickle gives a script's class a random id
        steady = (x for x in arguments if not (type(x) is str and re.fullmatch("[0-9a-f]{32}", x)))
        return make, tuple(steady), *rest
