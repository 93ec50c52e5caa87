"""Defines what a policy is to the solver and the scorer: a map from states to actions."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import Kind, Part, further_parts
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

# States and choices mean the same in two scenarios that agree on these.
_SHARED_FIELDS = (
    "n_users",
    "sensing_times_ms",
    "powers_mw",
    "quantum_uj",
    "battery_uj",
    "queue_size",
)
_MOST_LISTED_ACTIONS = 1_000_000
SIMULATE_INSTEAD = "Pass episodes=... to simulate."


class NotExactError(ValueError):
    """This policy or env can be scored only by simulation."""


@contextmanager
def without_advice_to_simulate() -> Iterator[None]:
    """For a function that has no `episodes`."""
    try:
        yield
    except ValueError as refusal:
        if str(refusal).endswith(SIMULATE_INSTEAD):
            refusal.args = (str(refusal).removesuffix(SIMULATE_INSTEAD).strip(),)
        raise


class Policy(ABC):
    """Maps states to choices, and uses its problem's spaces through `predict`."""

    ignores_channel = False  # lets exact evaluation average the gains out
    randomised = False  # such a policy gives `action_chances`
    recurrent = False  # it acts on a memory of earlier slots
    states_at_a_time = 16_384  # the most that exact evaluation asks about
    bytes_per_slot = 0  # what `begin` keeps for each slot of each episode

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._rng = np.random.default_rng()

    @abstractmethod
    def act(self, states: States) -> Ints:
        """For each state, the action's entries: [τ index, u_1 … u_N], then any declared choices."""

    def action_chances(self, states: States) -> Floats:
        """The probability of each flat action in each state."""
        raise NotImplementedError("Only a randomised policy has action probabilities.")

    def weighted_actions(self, states: States) -> tuple[Ints, Floats]:
        """The flat actions that it may take and their probabilities, both by [state, k].

        One row of actions may stand for all.
        """
        grid = self.problem.action_codec.grid
        if self.randomised:
            return np.arange(grid.count)[None], np.ascontiguousarray(self.action_chances(states))
        flat = np.ravel_multi_index(tuple(self.act(states).T), grid.sizes)
        return np.asarray(flat)[:, None], np.ones((len(states), 1))

    def play(self, batch: Batch) -> Iterator[tuple[States, Array]]:
        """Play a started batch to its end, giving each slot's states and what was done in them."""
        while not batch.ended:
            states = batch.states.copy()
            yield states, self.play_slot(batch)

    def play_slot(self, batch: Batch) -> Array:
        """Act in each episode of the batch, step it, and return the actions."""
        choices = self.act(batch.states)
        batch.play(choices)
        return choices

    def obstacle(self) -> str | None:
        """Why this policy has no exact score, if it has none."""
        return "the policy is recurrent" if self.recurrent else None

    def begin(self, draws: Floats) -> None:  # noqa: B027 (optional hook)
        """Told that episodes start. Only a non-causal policy looks at their draws."""

    def calling_threads(self) -> AbstractContextManager[int]:
        """A context that gives the number of threads that may call `act` together."""
        return nullcontext(1)

    def tabulated(self) -> Policy:
        """The same Markov policy, in the form that is cheapest to ask about every state."""
        return self

    def components(self) -> list[tuple[float, Policy]]:
        """The Markov policies that it picks among as an episode starts, with their weights."""
        return [(1.0, self)]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Choose actions, with Stable-Baselines3's signature.

        Args:
            observation: One observation, or a batch.
            state: For a policy that remembers, the state that the last call returned.
            episode_start: Likewise, which rows start an episode.
            deterministic: It has no effect: a randomised policy stays random.

        Returns:
            One action or a batch, and the state for the next call, which is None unless the policy
            remembers.
        """
        states, single = self._read(observation)
        return self._write(self.act(states), single), None

    def action_probabilities(
        self, observation: Any, state: Any = None, episode_start: Any = None
    ) -> Floats:
        """The probability that `predict` gives each flat action.

        Args:
            observation: One observation, or a batch.
            state: For a policy that remembers, the state that `predict` is given.
            episode_start: Likewise, which rows start an episode.

        Returns:
            For each observation, a probability for each action of `actions="discrete"`.
        """
        states, single = self._read(observation)
        probabilities = self.probabilities_in(states)
        return probabilities[0] if single else probabilities

    def probabilities_in(self, states: States) -> Floats:
        """`action_chances`, for a deterministic policy too."""
        grid = self.problem.action_codec.grid
        if grid.count > _MOST_LISTED_ACTIONS:
            raise ValueError(
                f"There are {grid.count:,} actions, and at most {_MOST_LISTED_ACTIONS:,} can each "
                "be given a probability. Use fewer users, powers or sensing times."
            )
        return (
            self.action_chances(states) if self.randomised else self._certain_of(self.act(states))
        )

    def seeded(self, rng: np.random.Generator) -> Policy:
        """A copy that takes its random numbers from `rng`."""
        twin = copy.copy(self)
        twin._rng = rng
        return twin

    def check_fits(self, problem: Problem) -> None:
        """Raise `ValueError` unless states and actions mean the same in this problem."""
        self._require_same(problem, "continuing")
        if not problem.scenario.continuing:
            self._require_same(problem, "horizon")
        self._require_same(problem, *_SHARED_FIELDS)
        if difference := differing_declaration(self.problem.scenario, problem.scenario):
            raise ValueError(f"The policy was made for {difference}; make it for this problem.")
        own, other = _shown(self.problem.scenario), _shown(problem.scenario)
        if own != other:
            raise ValueError(
                f"The policy was made to see {own}, and this problem shows {other}; make the "
                "policy for this problem. 'memoryless-dp' is the optimum that ignores memory."
            )

    def _certain_of(self, choices: Ints) -> Floats:
        grid = self.problem.action_codec.grid
        return one_hot(np.ravel_multi_index(tuple(choices.T), grid.sizes), grid.count)

    def _require_same(self, problem: Problem, *fields: str) -> None:
        for name in fields:
            own, other = getattr(self.problem.scenario, name), getattr(problem.scenario, name)
            if own != other:
                raise ValueError(
                    f"The policy was made for {name} = {own}, and this problem has {other}; "
                    "make the policy for this problem."
                )

    def _read(self, observation: ArrayLike) -> tuple[States, bool]:
        """The states, and whether it was one observation rather than a batch."""
        return self.problem.observation_codec.read(observation)

    def _write(self, choices: Ints, single: bool) -> Array:
        actions = self.problem.action_codec.encode(choices)
        return actions[0, ...] if single else actions


class PackagedModel(ABC):
    """One of the package's trained networks or tables, which acts on box observations.

    It draws no random numbers, and keeps nothing between calls but the state that `predict`
    returns. Scoring relies on that, and so does not test it as it tests a user's model.
    """

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    local = False  # it plays one user of a team
    recurrent = False  # `predict` returns a state

    @abstractmethod
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Actions for one observation or a batch, with Stable-Baselines3's signature."""


def one_hot(flat_actions: ArrayLike, count: int) -> Floats:
    """The probabilities of a deterministic policy, on a last axis of `count` actions."""
    return np.asarray(np.asarray(flat_actions)[..., None] == np.arange(count), dtype=np.float64)


def starting(states: States, scenario: Scenario, episode_start: object = None) -> Bools:
    """The rows at an episode's first slot. A continuing task shows none, so the caller must say."""
    shown = (states.slots_left >= scenario.horizon) & (not scenario.continuing)
    return shown if episode_start is None else shown | np.asarray(episode_start, dtype=np.bool_)


def differing_declaration(made_for: Scenario, scored: Scenario) -> str | None:
    """Words for the first declared part of the state or the action that means something else.

    As with gains and built-in rules, an input's distribution and any formula may differ.
    """
    own, other = ({x.field: _meaning(x) for x in further_parts(one)} for one in (made_for, scored))
    for field in own | other:
        if own.get(field) != other.get(field):
            first, second = (one.get(field, f"no {field}") for one in (own, other))
            return f"{first}, and this problem has {second}"
    return None


def _meaning(part: Part) -> str:
    words = f"{'shared' if part.shared else 'per-user'} {part.field}"
    if part.kind is Kind.CARRIED:
        return f"{words} with max = {part.sizes[0] - 1}"
    return f"{words} with values = {list(part.listed)}" if part.listed else words


def _shown(scenario: Scenario) -> str:
    """What an observation holds of the past."""
    parts = []
    if scenario.shown_harvests:
        parts.append(f"{len(scenario.shown_harvests)} last harvest(s)")
    if scenario.pu_correlation > 0:
        parts.append("the last sensing decision" if scenario.pu_hidden else "the PU's last state")
    return " and ".join(parts) or "no past harvest or PU"
