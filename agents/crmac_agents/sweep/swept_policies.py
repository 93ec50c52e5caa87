"""Reads a sweep's `--policy` options: reference policies, learners and users' own schemes."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from crmac_agents.importing import import_named, names_an_import
from crmac_agents.learners import LEARNERS
from crmac_agents.sweep.trainer import PickledTrainingFunction, TrainingFunction
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_gym.support.inputs import choose

_ADVICE = "Or give module:function, and for a legend entry of your own, 'Name=policy'."
HOW_IT_IS_CALLED = "A sweep calls it as make(env) or make(env, seed), and it returns a policy."


class SweptPolicy(NamedTuple):
    label: str  # in the figure and the printed table
    source: str  # a packaged name, or module:function
    trainer: PickledTrainingFunction | None


def split_policies(options: Iterable[str]) -> list[str]:
    """At commas, but for those within parentheses, which belong to a label."""
    return [text for option in options for text in re.findall(r"(?:\([^()]*\)|[^,])+", option)]


def read_policies(texts: Iterable[str]) -> list[SweptPolicy]:
    """From `POLICY` or `label=POLICY`. No policy has an equals sign, so a label may."""
    found: dict[str, SweptPolicy] = {}
    for text in texts:
        label, equals, source = (part.strip() for part in text.rpartition("="))
        if equals and not label:
            raise ValueError(f"--policy {text!r}: put a name before the '=', or leave that out.")
        trainer = _trainer_of(source) if names_an_import(source) else None
        source = source if trainer else _packaged(source)
        label = label or source
        if found.setdefault(label, SweptPolicy(label, source, trainer)).source != source:
            raise ValueError(f"Two policies are named {label!r}; give each its own name.")
    return list(found.values())


def _packaged(name: str) -> str:
    try:
        return choose("policy", name, [*POLICY_NAMES, *LEARNERS])
    except ValueError as error:
        raise ValueError(f"{error} {_ADVICE}") from None


def _trainer_of(source: str) -> PickledTrainingFunction:
    trainer = PickledTrainingFunction.of(_taking_a_seed(import_named(source), source))
    return trainer.model_copy(update={"env_id": None})


def _taking_a_seed(make: Any, source: str) -> TrainingFunction:
    """The seed must not land in an optional parameter of another name, such as a threshold."""
    try:
        signature = inspect.signature(make)
    except (TypeError, ValueError):
        raise ValueError(f"{source} is not a function. {HOW_IT_IS_CALLED}") from None
    if "seed" in signature.parameters and _accepts(signature, "env", seed=0):
        return functools.partial(_seed_by_name, make)
    if _accepts(signature, "env"):
        return functools.partial(_no_seed, make)
    if _accepts(signature, "env", 0):
        as_in_the_suite: TrainingFunction = make
        return as_in_the_suite
    raise ValueError(f"{source} takes {signature}. {HOW_IT_IS_CALLED}")


def _accepts(signature: inspect.Signature, *arguments: object, **keywords: object) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _seed_by_name(make: Callable[..., Any], env: object, seed: int) -> Any:
    return make(env, seed=seed)


def _no_seed(make: Callable[..., Any], env: object, seed: int) -> Any:
    return make(env)
