"""What the scalar env and both vector envs say about themselves."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NoReturn

from gymnasium.envs.registration import EnvSpec

from crmac_gym.problem import Problem
from crmac_gym.scenario import Scenario
from crmac_gym.support.inputs import plain


class ProblemEnv:
    """An env of one `problem`. Its scenario's fields can be read, and refuse to be set."""

    problem: Problem

    @property
    def scenario(self) -> Scenario:
        return self.problem.scenario

    @scenario.setter
    def scenario(self, value: Any) -> NoReturn:
        _refuse_to_set("scenario")

    @property
    def spec(self) -> EnvSpec | None:
        """What Gymnasium needs to make this env again, with arguments that JSON can hold."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = spec and dataclasses.replace(spec, kwargs=_as_data(spec.kwargs))


def _frozen(name: str) -> property:
    return property(lambda env: getattr(env.scenario, name), lambda *_: _refuse_to_set(name))


def _refuse_to_set(name: str) -> NoReturn:
    raise AttributeError(
        f"Cannot set {name} on a live env: scenarios are frozen, so make a new env with {name}=..."
    )


# A `__setattr__` would slow every step. Being readable, these are what `set_wrapper_attr` finds.
for _name in Scenario.model_fields:
    setattr(ProblemEnv, _name, _frozen(_name))


def _as_data(value: Any) -> Any:
    if type(value).__module__.startswith("crmac_gym") and hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = plain(value)
    return [_as_data(item) for item in value] if isinstance(value, list | tuple) else value
