"""Asking a model or function for actions, as its user would."""

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from crmac_baselines.adapters.wrappers import preprocess
from crmac_gym.support.arrays import Array, Bools
from crmac_gym.support.inputs import brief

_KEYWORDS = {"state", "episode_start", "deterministic"}


class Asker:
    """Calls `predict`, or the function itself, and carries a recurrent model's memory.

    `preprocessing` holds layers of the model's training env, which the scored env lacks.
    """

    def __init__(
        self, model: Any, deterministic: bool, action_space: Any, preprocessing: Sequence[Any] = ()
    ) -> None:
        self.model, self.preprocessing = model, preprocessing
        self.samples = not deterministic or hasattr(model, "action_probabilities")
        self.memory: Any = None
        self._action_shape = action_space.shape
        self._keywords = keywords_of(model)

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._keywords

    def __call__(self, observations: Any, starts: Bools, masks: Array | None = None) -> Any:
        """Actions for a batch, in which `starts` marks the first observation of each episode."""
        observations = preprocess(self.preprocessing, observations)
        if hasattr(self.model, "predict"):
            actions = self._predict(observations, starts, masks)
        else:
            actions = self.model(observations)
        if self._action_shape is None:
            return actions
        with contextlib.suppress(TypeError, ValueError):  # the codecs say what is wrong with it
            actions = np.asarray(actions)
        squeezed = len(starts) == 1 and getattr(actions, "shape", None) == self._action_shape
        return actions[None] if squeezed else actions

    def _predict(self, observations: Any, starts: Bools, masks: Array | None) -> Any:
        offered = {
            "state": None if starts.all() else self.memory,
            "episode_start": starts.copy(),
            "deterministic": not self.samples,
            "action_masks": masks,
        }
        keywords = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self.model.predict(observations, **keywords)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise _foreign_predict("does not return a pair (actions, state)")
        actions, self.memory = answer
        return actions


def keywords_of(model: Any) -> set[str]:
    """The keywords that a model's `predict` takes. Anything that is no policy is refused."""
    if not hasattr(model, "predict"):
        if callable(model):
            return set()
        raise ValueError(
            f"policy = {brief(model)}: give an object with predict(), a function from a batch of "
            "observations to a batch of actions, or make_policy(name, problem)"
        )
    try:
        parameters = inspect.signature(model.predict).parameters
    except ValueError:  # compiled code may have no signature
        return _KEYWORDS
    if any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        # A subclass passes them on, so its bases say whether masks are among them.
        inherited = [
            vars(kind)["predict"] for kind in type(model).__mro__ if "predict" in vars(kind)
        ]
        named = [inspect.signature(one).parameters for one in inherited if inspect.isfunction(one)]
        return _KEYWORDS.union(parameters, *named)
    if "deterministic" not in parameters:
        raise _foreign_predict("takes no `deterministic`")
    return set(parameters)


def _foreign_predict(fault: str) -> ValueError:
    return ValueError(
        f"The policy's predict() {fault}, as Stable-Baselines3's would. If it maps a batch of "
        "observations to actions, pass the function itself: evaluate(model.predict, ...)."
    )


@contextlib.contextmanager
def blaming_policy() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The policy gave a bad batch of actions: {error}") from None
