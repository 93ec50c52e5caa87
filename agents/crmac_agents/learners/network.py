"""A trained network as plain weights, which NumPy runs without torch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crmac_gym.problem import Problem
from crmac_gym.spaces.grids import as_batch
from crmac_gym.support.arrays import Array

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0),
}


def spread(observations: Any, library: Any = np) -> Any:
    """The networks' fixed first layer, in NumPy or torch. Stored policies depend on it.

    Most gains lie near 0 on the observation's scale, and a logarithm tells them apart.
    """
    features = [3 * observations - 1.5, library.log(observations + 0.05) + 1.2]
    return library.concatenate(features, axis=-1)


class NetworkPolicy:
    """A multilayer perceptron on box observations that takes its most likely action."""

    def __init__(
        self, problem: Problem, layers: Sequence[tuple[Array, Array]], activation: str
    ) -> None:
        self.problem, self.layers, self.activation = problem, list(layers), activation
        self.observation_space = problem.observation_codec.space()
        self.action_space = problem.action_codec.space()
        self._activate = ACTIVATIONS[activation]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Actions for one observation or a batch, with Stable-Baselines3's signature."""
        batch = np.atleast_2d(np.asarray(observation, dtype=np.float32))
        batch = as_batch(
            "observation", batch, (len(batch), *self.problem.observation_codec.grid.shape)
        )
        values = spread(batch)
        for weights, bias in self.layers[:-1]:
            values = self._activate(values @ weights + bias)
        actions = self._actions(values @ self.layers[-1][0] + self.layers[-1][1])
        return (actions[0, ...] if np.ndim(observation) == 1 else actions), None

    def _actions(self, outputs: Array) -> Array:
        if self.problem.actions == "box":
            return np.asarray(np.tanh(outputs))
        if self.problem.actions == "discrete":
            return np.asarray(outputs.argmax(axis=1))
        axes = np.split(outputs, np.cumsum(self.problem.action_codec.grid.sizes[:-1]), axis=1)
        return np.column_stack([axis.argmax(axis=1) for axis in axes])
