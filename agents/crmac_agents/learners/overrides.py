"""Checks the values that a user gives for a learner's hyperparameters."""

import math
import re
from collections.abc import Callable
from functools import partial

from crmac_gym.support.inputs import brief, check_count, check_number, choose

_FREQUENCY_TEXT = re.compile(r"""[(\[]?\s*(\d+)\s*,\s*["']?(\w+)["']?\s*[)\]]?""")


def checked_value(key: str, value: object, packaged: object, default: object) -> object:
    """`value` as it is stored with a run, or a `ValueError` that names `key`.

    `packaged` is the value that it replaces, and `default` is Stable-Baselines3's own, if any.
    """
    if key == "ent_coef" and default == "auto":
        return _entropy_coefficient(key, value)
    if key in _CHECKS:
        return _CHECKS[key](key, value)
    if isinstance(packaged, list) and not isinstance(value, list | tuple):
        raise ValueError(f"{key} = {brief(value)}: give a list, such as {packaged}")
    if isinstance(packaged, bool):
        return _boolean(key, value)
    if isinstance(packaged, int):
        return check_count(key, value)
    if isinstance(packaged, float):
        return check_number(key, value)
    return value


def _boolean(key: str, value: object) -> bool:
    return choose(f"value of {key}", value, ("true", "false")) == "true"


def _positive(key: str, value: object) -> float:
    if (number := check_number(key, value)) == 0:
        raise ValueError(f"{key} = {brief(value)}: it must be above 0")
    return number


def _positive_or_none(key: str, value: object) -> float | None:
    return None if str(value).lower() in ("none", "null") else _positive(key, value)


def _count_or_minus_one(key: str, value: object) -> int:
    if (count := check_count(key, value, low=-1)) == 0:
        raise ValueError(f"{key} = {brief(value)}: it must be -1, or at least 1")
    return count


def _number_or_auto(key: str, value: object) -> float | str:
    return "auto" if value == "auto" else check_number(key, value, low=-math.inf)


def _entropy_coefficient(key: str, value: object) -> float | str:
    """SAC's is a number, "auto", or "auto_" followed by the value to start from."""
    if isinstance(value, str) and value.startswith("auto_"):
        start = _positive(f"the start of {key}", value.removeprefix("auto_"))
        return f"auto_{start}"
    return "auto" if value == "auto" else check_number(key, value)


def _frequency(key: str, value: object) -> int | list[int | str]:
    """A number of steps, or a count and its unit, as in (5, "step")."""
    if isinstance(value, str) and (pair := _FREQUENCY_TEXT.fullmatch(value)):
        value = pair.groups()
    if not isinstance(value, list | tuple):
        return check_count(key, value)
    if len(value) != 2:
        raise ValueError(f'{key} = {brief(value)}: give a count and a unit, as in [5, "step"]')
    return [check_count(key, value[0]), choose(f"unit of {key}", value[1], ("step", "episode"))]


def _only_false(key: str, value: object) -> bool:
    if _boolean(key, value):
        raise ValueError(
            f"{key} = true is not supported: that replay buffer cannot tell a time limit from an "
            "episode's end. Lower buffer_size to save memory."
        )
    return False


_share = partial(check_number, high=1)
_count_from_zero = partial(check_count, low=0)
# The hyperparameters whose values do not follow from the type of the packaged one.
_CHECKS: dict[str, Callable[[str, object], object]] = {
    "clip_range_vf": _positive_or_none,
    "exploration_final_eps": _share,
    "exploration_initial_eps": _share,
    "gae_lambda": _share,
    "gamma": _share,
    "gradient_steps": _count_or_minus_one,
    "history": _count_from_zero,
    "learning_starts": _count_from_zero,
    "max_grad_norm": _positive,
    "optimize_memory_usage": _only_false,
    "sde_sample_freq": _count_or_minus_one,
    "target_entropy": _number_or_auto,
    "target_kl": _positive_or_none,
    "tau": _share,
    "train_freq": _frequency,
    "verbose": _count_from_zero,
}
