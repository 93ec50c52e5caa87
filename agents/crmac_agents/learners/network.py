"""Trained policy networks as plain weights, which NumPy runs without torch."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.policy import PackagedModel, starting
from crmac_baselines.support.barring import as_allowed
from crmac_gym.envs.history import History, with_history
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import action_parts, slices_of
from crmac_gym.model.rules import BUSY, is_active
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array

if TYPE_CHECKING:
    from torch import Tensor

ValuesT = TypeVar("ValuesT", Array, "Tensor")

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0),
}


class Layer(NamedTuple):
    """One layer of a perceptron, which computes `inputs @ weights + bias`."""

    weights: Array
    bias: Array


def spread(observations: ValuesT, library: ModuleType = np) -> ValuesT:
    """The networks' fixed first layer, in NumPy or torch. Stored policies depend on it.

    Most gains lie near 0 on the observation's scale, and a logarithm tells them apart.
    """
    features = [3 * observations - 1.5, library.log(observations + 0.05) + 1.2]
    joined: ValuesT = library.concatenate(features, axis=-1)
    return joined


def with_identity(local: Array, users: Array, count: int) -> Array:
    """Local observations followed by whose they are, so that one network can play several roles."""
    return np.concatenate([local, np.eye(count, dtype=np.float32)[users]], axis=-1)


def _outputs(layers: Sequence[Layer], activate: Callable[[Array], Array], inputs: Array) -> Array:
    values = spread(inputs)
    for weights, bias in layers[:-1]:
        values = activate(values @ weights + bias)
    return np.asarray(values @ layers[-1][0] + layers[-1][1])


class NetworkPolicy(PackagedModel):
    """A multilayer perceptron on box observations that takes its most likely action."""

    def __init__(self, problem: Problem, layers: Sequence[Layer], activation: str) -> None:
        self.problem, self.layers, self.activation = problem, list(layers), activation
        self.observation_space = problem.observation_codec.space()
        self.action_space = problem.action_codec.space()
        self._activate = ACTIVATIONS[activation]

    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Array | None]:
        """Actions for one observation or a batch, with Stable-Baselines3's signature."""
        actions = self._actions(self._batch(observation))
        return (actions[0, ...] if np.ndim(observation) == 1 else actions), None

    def _batch(self, observation: ArrayLike) -> Array:
        return np.asarray(self.problem.observation_codec.checked(observation)[0], dtype=np.float32)

    def _actions(self, inputs: Array) -> Array:
        outputs = _outputs(self.layers, self._activate, inputs)
        if self.problem.actions == "box":
            return np.asarray(np.tanh(outputs))
        if self.problem.actions == "discrete":
            return np.asarray(outputs.argmax(axis=1))
        return _most_likely(outputs, self.problem.action_codec.grid.sizes)


class HistoryNetwork(NetworkPolicy):
    """A network that was trained behind `SlotHistory`, and plays the plain env with a hidden PU.

    Its `state` is two histories for each env: if the next sensing decision is idle, and if busy.
    """

    recurrent = True

    def __init__(
        self, problem: Problem, layers: Sequence[Layer], activation: str, slots: int
    ) -> None:
        super().__init__(problem, layers, activation)
        self.history = History(problem.scenario, slots)

    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Array | None]:
        """Actions and the next `state`, which the next call needs, as for a recurrent model."""
        problem, batch = self.problem, self._batch(observation)
        states, count = problem.observation_codec.decode(batch, len(batch)), len(batch)
        starts = starting(states, problem.scenario, episode_start)
        if state is None and (states.slots_left < decision_epochs(problem.scenario)).any():
            raise ValueError(
                "This policy remembers past slots, so after an episode's first it needs its last "
                "state: action, state = policy.predict(observation, state)."
            )
        rows = self.history.blank(count)
        if state is not None:
            busy = np.rint(states.rows[:, problem.layout.pu.start]) == BUSY
            rows[~starts] = np.asarray(state)[np.arange(count), busy.astype(int)][~starts]
        actions = self._actions(with_history(batch, rows))
        choices = problem.action_codec.decode(actions, (count,))
        tau = choices[:, 0]
        codec, action_table = problem.observation_codec, problem.action_table
        exact = codec.nearest_states(states)
        played = as_allowed(problem.scenario, action_table, exact.rows, choices)
        powers = played[:, slices_of(action_parts(problem.scenario))["asked_mw"]]
        active = is_active(powers, np.rint(states.battery), action_table.sensing[tau, None])
        tau_ms = np.array(problem.scenario.sensing_times_ms)[tau]
        ahead = [self.history.after(rows, tau_ms, active, np.full(count, x)) for x in range(2)]
        return (actions[0, ...] if np.ndim(observation) == 1 else actions), np.stack(ahead, axis=1)


class TeamNetwork(dict[str, "_Teammate"]):
    """One perceptron that all users share, as a mapping from agent to local policy."""

    def __init__(self, problem: Problem, layers: Sequence[Layer], activation: str) -> None:
        self.problem, self.layers, self.activation = problem, list(layers), activation
        codec = TeamCodec(problem.scenario)
        super().__init__(
            (agent, _Teammate(codec, user, self.layers, ACTIVATIONS[activation]))
            for user, agent in enumerate(codec.agents)
        )


class _Teammate(PackagedModel):
    """The shared perceptron, as the local policy of one user."""

    local = True

    def __init__(
        self,
        codec: TeamCodec,
        user: int,
        layers: Sequence[Layer],
        activate: Callable[[Array], Array],
    ) -> None:
        self.observation_space, self.action_space = codec.observation_space(), codec.grid.space()
        self._codec, self._user, self._layers, self._activate = codec, user, layers, activate

    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The most likely τ and the most likely u, for one observation or a batch."""
        codec, grid = self._codec, self._codec.grid
        batch = codec.central.checked(observation, entries=codec.entries[self._user])[0]
        whose = np.full(len(batch), self._user)
        inputs = with_identity(batch.astype(np.float32), whose, len(codec.agents))
        actions = grid.pack(
            _most_likely(_outputs(self._layers, self._activate, inputs), grid.sizes)
        )
        return (actions[0, ...] if np.ndim(observation) == 1 else actions), None


def _most_likely(logits: Array, sizes: Sequence[int]) -> Array:
    axes = np.split(logits, np.cumsum(sizes[:-1]), axis=1)
    return np.column_stack([axis.argmax(axis=1) for axis in axes])
