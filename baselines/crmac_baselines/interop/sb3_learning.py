"""Finds the Stable-Baselines3 models that learn while a user's training function runs.

This is the only place that patches a library. A suite function may return `model.policy` alone, and
is then scored behind the wrappers that the model trained with. If it returns a plain function, it
gets a note that those wrappers were left out. Both need the model, and Stable-Baselines3 offers no
way to it: a policy has no link to its model, and callbacks are passed by the user. Every
algorithm's `learn` begins with `_setup_learn`, so that method is wrapped for the while.
"""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_MOST_KEPT = 4  # a search over hyperparameters may train more models than memory holds


@contextlib.contextmanager
def models_that_learn() -> Iterator[list[BaseAlgorithm]]:
    """A list that fills with the latest models to call `learn`, the newest last."""
    models: list[BaseAlgorithm] = []
    if importlib.util.find_spec("stable_baselines3") is None:
        yield models
        return
    from unittest import mock

    from stable_baselines3.common.base_class import BaseAlgorithm

    set_up = BaseAlgorithm._setup_learn

    def set_up_and_keep(model: BaseAlgorithm, *arguments: object, **keywords: object) -> object:
        others = [other for other in models if other is not model]
        models[:] = [*others, model][-_MOST_KEPT:]
        return set_up(model, *arguments, **keywords)  # type: ignore[arg-type]

    with mock.patch.object(BaseAlgorithm, "_setup_learn", set_up_and_keep):
        yield models
