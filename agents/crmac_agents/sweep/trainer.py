"""A user's own training function, packed for a worker."""

import contextlib
import functools
import hashlib
import inspect
import pickle
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym
from pydantic import BaseModel

from crmac_gym import Scenario

TrainingFunction: TypeAlias = Callable[[Any, int], Any]  # from an env and a seed to a policy


class Trainer(BaseModel):
    pickled: bytes
    fingerprint: str  # changes with the function or its file, so that no stale result is reused
    team: bool = False
    env_keywords: dict[str, Any] = {}

    @classmethod
    def of(cls, function: TrainingFunction) -> "Trainer":
        if not callable(function):
            raise ValueError(f"{function!r} is not a function from an env and a seed to a policy.")
        try:
            pickled = cloudpickle.dumps(function)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(f"Cannot send the training function to a worker: {error}") from None
        plain, source = function.func if isinstance(function, functools.partial) else function, ""
        with contextlib.suppress(OSError, TypeError):  # typed at a prompt, it is all in the pickle
            source = inspect.getsource(inspect.getmodule(plain) or plain)
        return cls(
            pickled=pickled, fingerprint=hashlib.sha256(pickled + source.encode()).hexdigest()
        )

    def train(self, scenario: Scenario, seed: int) -> Any:
        """The policy, which for a team is a mapping from agent to policy."""
        function = pickle.loads(self.pickled)
        if not self.team:
            return function(gym.make("CRMAC-v0", scenario=scenario, **self.env_keywords), seed)
        from crmac_gym.team_v0 import parallel_env

        env = parallel_env(scenario, **self.env_keywords)
        policy = function(env, seed)
        return policy if isinstance(policy, Mapping) else dict.fromkeys(env.possible_agents, policy)
