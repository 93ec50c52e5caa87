"""Refusing to set a scenario's fields on a live env, where that would change nothing."""

from typing import Any, NoReturn, TypeVar

from crmac_gym.scenario import Scenario

_Env = TypeVar("_Env", bound=type)


def with_frozen_fields(env_class: _Env) -> _Env:
    """Give an env class each field of its scenario as a property that cannot be set.

    A `__setattr__` would slow every step. Being readable, the properties are also what
    `set_wrapper_attr` finds.
    """
    for name in Scenario.model_fields:
        setattr(env_class, name, _frozen(name))
    scenario: property = vars(env_class)["scenario"]
    env_class.scenario = scenario.setter(_frozen("scenario").__set__)  # type: ignore[attr-defined]
    return env_class


def _frozen(name: str) -> property:
    def refuse(env: Any, value: Any) -> NoReturn:
        raise AttributeError(
            f"Cannot set {name} on a live env: scenarios are frozen, so make a new env with "
            f"{name}=..."
        )

    return property(lambda env: getattr(env.scenario, name), refuse)
