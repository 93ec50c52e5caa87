"""The base class of every env. It exposes the scenario's fields as read-only attributes."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from gymnasium.envs.registration import EnvSpec

from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import LABEL_FIELDS, RULE_FIELDS
from crmac_gym.support.inputs import plain


class ProblemEnv:
    """An env of one `problem`. Its scenario's fields can be read, and refuse to be set."""

    problem: Problem

    @property
    def scenario(self) -> Scenario:
        """The env's scenario. Each of its fields can also be read as an attribute of the env."""
        return self.problem.scenario

    @scenario.setter
    def scenario(self, value: object) -> None:
        _set(self, "scenario", value)

    @property
    def spec(self) -> EnvSpec | None:
        """What Gymnasium needs to make this env again, with arguments that JSON can hold."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = spec and dataclasses.replace(spec, kwargs=_as_data(spec.kwargs))


def _frozen(name: str) -> property:
    def read(env: ProblemEnv) -> object:
        own = vars(env) if _may_shadow(env, name) else {}
        return own[name] if name in own else getattr(env.scenario, name)

    def write(env: ProblemEnv, value: object) -> None:
        if _may_shadow(env, name):
            vars(env)[name] = value
        else:
            _set(env, name, value)

    return property(read, write)


def _may_shadow(env: ProblemEnv, name: str) -> bool:
    """A subclass with a fusion rule, a detector or a queue of its own may well use these names."""
    return name in RULE_FIELDS + LABEL_FIELDS and not type(env).__module__.startswith("crmac_gym.")


def _set(env: ProblemEnv, name: str, value: object) -> None:
    """Setting what is there already is harmless, and a subclass may do it."""
    if _as_data(value) != _as_data(getattr(env, name)):
        raise AttributeError(
            f"Cannot set {name} on a live env: scenarios are frozen, so make a new env with "
            f"{name}=..."
        )


# A `__setattr__` would slow every step. Being readable, these are what `set_wrapper_attr` finds.
for _name in Scenario.model_fields:
    setattr(ProblemEnv, _name, _frozen(_name))


def _as_data(value: object) -> Any:
    if type(value).__module__.startswith("crmac_gym") and hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = plain(value)
    return [_as_data(item) for item in value] if isinstance(value, list | tuple) else value
