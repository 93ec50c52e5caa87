"""Calls a user's model or function for actions, and checks what it returns."""

import contextlib
import inspect
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from crmac_baselines.interop.protocols import (
    Batched,
    EnvLayer,
    Space,
)
from crmac_baselines.interop.wrapped_env import preprocess
from crmac_baselines.policy import PackagedModel, Policy
from crmac_baselines.support.packages import OUR_PACKAGES, package_of
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.support.arrays import Array, Bools, Floats
from crmac_gym.support.inputs import brief

_KEYWORDS = {"state", "episode_start", "deterministic"}
_FUNCTIONS = """Give a function from a NumPy batch of observations to a batch of actions.
For an env made with actions="discrete", and a network or a table of each action's value:
    lambda seen: network(torch.as_tensor(seen).float()).argmax(dim=1).numpy()
    lambda seen: np.array([np.argmax(table[tuple(row)]) for row in seen])"""


class BadActionsError(ValueError):
    def __str__(self) -> str:
        return f"The policy gave a bad batch of actions: {self.args[0]}"


class WrongObservationsError(IndexError, ValueError):
    """A table was indexed with observations of a space that the user did not choose."""

    def __str__(self) -> str:
        error, observations = self.args
        return (
            f"The policy raised IndexError ({error}). It was given observations of shape "
            f"{observations.shape} and type {observations.dtype}, since a scenario has the default "
            "spaces. If it was made for others, pass its env, as in evaluate(policy, "
            'gym.make("CRMAC-v0", scenario=..., observations="discrete", actions="discrete")).'
        )


class ModelCaller:
    """Calls `predict`, or the function itself, and carries a recurrent model's memory.

    For a model that has only `action_probabilities`, it draws the actions.

    `preprocessing` holds layers of the model's training env, which the scored env lacks.
    """

    def __init__(
        self,
        model: object,
        deterministic: bool,
        action_space: Space,
        preprocessing: Sequence[EnvLayer] = (),
    ) -> None:
        self.model: Any = model  # anything with `predict`, or a function
        self.preprocessing = preprocessing
        self.has_probabilities = _declares_probabilities(model)
        self.samples = self.has_probabilities or not deterministic
        self._only_states_probabilities = not (hasattr(model, "predict") or callable(model))
        # Whether it is known to draw afresh for each row of a batch.
        self.samples_by_row = self._only_states_probabilities
        self.default_spaces = False  # the user named a scenario, and so did not choose the spaces
        self.memory: object = None
        self._action_space = action_space
        self._keywords = _keywords_of(model)
        # It is asked to sample, since its probabilities describe that, though the user said not to.
        self.overruled = deterministic and self.samples and "deterministic" in self._keywords
        self.takes_masks = "action_masks" in self._keywords
        if self.samples and is_from_sb3(model):
            if not self.has_probabilities:
                _sb3_sampling().refuse_state_dependent_noise(model)
            self.has_probabilities |= _sb3_sampling().has_known_probabilities(model)
            self.samples_by_row = _sb3_sampling().samples_row_by_row(model)

    def __call__(self, observations: Batched, starts: Bools, masks: Array | None = None) -> Batched:
        """Actions for a batch, in which `starts` marks the first observation of each episode."""
        observations = preprocess(self.preprocessing, observations)
        try:
            return self._ask(observations, starts, masks)
        except IndexError as error:
            if not self.default_spaces:
                raise
            raise WrongObservationsError(error, np.asarray(observations)) from error

    def _ask(self, observations: Batched, starts: Bools, masks: Array | None) -> Batched:
        if hasattr(self.model, "predict"):
            return self._batched(self._predict(observations, starts, masks), len(starts))
        if self._only_states_probabilities:
            return self._draw(observations, len(starts))
        try:
            return self._batched(self.model(observations), len(starts))
        except Exception as error:
            if not _derives_from(self.model, "torch.nn"):
                raise
            raise ValueError(f"A bare network is no policy ({error}). {_FUNCTIONS}") from error

    def probabilities(self, observations: Array, codec: ActionCodec) -> Floats:
        """The probability of each action, by [observation, flat action]."""
        observations = preprocess(self.preprocessing, observations)
        if not hasattr(self.model, "action_probabilities"):
            return np.asarray(_sb3_sampling().action_probabilities(self.model, observations, codec))
        return self._stated(observations, (len(observations), codec.grid.count))

    def _draw(self, observations: Batched, count: int) -> Array:
        """From NumPy's global generator, which scoring seeds and then puts back."""
        space = self._action_space
        if not isinstance(space, Discrete | MultiDiscrete):
            raise ValueError(
                "The policy has only action_probabilities(), over flat actions, and this env's "
                'actions cannot be counted. Give it a predict(), or use actions="discrete".'
            )
        sizes = np.ravel(space.n if isinstance(space, Discrete) else space.nvec).tolist()
        shares = self._stated(observations, (count, math.prod(sizes))).cumsum(axis=1)
        uniform = np.random.random((count, 1))  # noqa: NPY002
        flat = (shares <= uniform * shares[:, -1:]).sum(axis=1)
        return np.column_stack(np.unravel_index(flat, sizes)).reshape(count, *space.shape or ())

    def _stated(self, observations: Batched, shape: tuple[int, int]) -> Floats:
        probabilities = np.asarray(self.model.action_probabilities(observations), dtype=np.float64)
        if probabilities.shape != shape:
            raise BadActionsError(
                f"action_probabilities has shape {probabilities.shape}, not {shape}"
            )
        totals = probabilities.sum(axis=1, keepdims=True)
        if not (probabilities.min() >= 0 and np.abs(totals - 1).max() < 1e-4):
            raise BadActionsError("each row of action_probabilities must be ≥ 0 and sum to 1")
        return np.asarray(probabilities / totals)

    def _predict(self, observations: Batched, starts: Bools, masks: Array | None) -> Batched:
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

    def _batched(self, answer: Batched, count: int) -> Batched:
        """The answer as an array of its own, which has one action for each observation."""
        if (shape := self._action_space.shape) is None:
            return answer
        with blaming_policy():
            actions = np.asarray(answer).copy()
        if actions.shape == (count, *shape, 1) or (count == 1 and actions.shape == shape):
            return actions.reshape(count, *shape)
        if actions.shape != (count, *shape):
            fault = f"their shape is {actions.shape}, and one action for each observation makes"
            raise BadActionsError(f"{fault} {(count, *shape)}. {_FUNCTIONS}")
        return actions


def _declares_probabilities(model: object) -> bool:
    """A user's `action_probabilities` says that the policy samples. Every one of ours has it."""
    method = getattr(model, "action_probabilities", None)
    ours = (
        isinstance(model, Policy | PackagedModel)
        and package_of(getattr(method, "__module__", None)) in OUR_PACKAGES
    )
    return method is not None and not ours


def _keywords_of(model: object) -> set[str]:
    """The keywords that a model's `predict` takes. Anything that is no policy is refused."""
    if not hasattr(model, "predict"):
        if callable(model) or hasattr(model, "action_probabilities"):
            return set()
        raise ValueError(
            f"policy = {brief(model)}: it cannot be called, has no predict() or "
            f"action_probabilities(), and is not from make_policy(name, problem). {_FUNCTIONS}"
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
    """Report a `ValueError` in this context as a fault of the policy's actions."""
    try:
        yield
    except ValueError as error:
        raise BadActionsError(str(error)) from None


def is_from_sb3(model: object) -> bool:
    return _derives_from(model, "stable_baselines3")


def _sb3_sampling() -> ModuleType:
    from crmac_baselines.interop import sb3_sampling  # which needs torch

    return sb3_sampling


def _derives_from(model: object, package: str) -> bool:
    return any(f"{kind.__module__}.".startswith(f"{package}.") for kind in type(model).__mro__)
