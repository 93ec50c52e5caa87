"""Writes the decision process out in full, as the matrices that any MDP solver takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from scipy import sparse

from crmac_baselines.solver.limits import Estimate, Limits
from crmac_baselines.solver.size import SCALAR_WORK, Size
from crmac_baselines.solver.tables.axes import all_points
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import (
    figures_of,
    locate,
    move_made,
    outcome_at,
    outcome_count,
    outcomes_of,
)
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Tables
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import reward
from crmac_gym.spaces.layout import Layout, decision_epochs
from crmac_gym.support.arrays import Array, Floats, Ints
from crmac_gym.support.inputs import check_count

_BYTES_PER_ENTRY = 24  # its value and column, twice over while the matrix is built


@dataclass(frozen=True, eq=False)
class Mdp:
    """A problem as an explicit Markov decision process, with S states and A actions.

    A state leaves out the slot's number. States are numbered in C order over the other entries of a
    `"multidiscrete"` observation, so a `"discrete"` observation is slot × S + state. Actions are
    those of `actions="discrete"`.

    Attributes:
        transitions: A SciPy CSR matrix with a row s × A + a, and a column for each next state.
        rewards: The expected reward, by [s, a].
        throughput: The expected throughput, by [s, a].
        cost: The expected cost, by [s, a].
        initial: The probability of each state in the first slot.
        horizon: The slots in an episode. A continuing task has no last slot, and its return is
            `horizon` times the mean reward.
        problem: The scenario and the spaces that it was made from.
    """

    transitions: sparse.csr_matrix = field(repr=False)
    rewards: Floats = field(repr=False)
    throughput: Floats = field(repr=False)
    cost: Floats = field(repr=False)
    initial: Floats = field(repr=False)
    horizon: int
    problem: Problem

    def observations(self, slot: int = 0) -> Array:
        """The observation of each state, in the problem's own space.

        Args:
            slot: The number of slots played so far. A continuing task does not show it.

        Returns:
            The observations, by [s].
        """
        scenario, codec = self.problem.scenario, self.problem.observation_codec
        last = math.inf if scenario.continuing else scenario.horizon - 1
        points = _points_of_states(scenario)
        played = min(check_count("slot", slot, low=0, high=last), decision_epochs(scenario) - 1)
        points[:, codec.layout.slots_left] = played
        return codec.encode(codec.states_at(points).rows)


def explicit_mdp(problem: Problem, limits: Limits) -> Mdp:
    scenario = problem.scenario
    limits.require("The explicit MDP", _estimate(scenario))
    tables = Tables(scenario)
    places = np.ascontiguousarray(
        _points_of_states(scenario) @ tables.numbering(scenario).strides.T
    )
    (g, h, core, context), contexts = places.T, tables.cells[1]

    shape = len(places), len(tables.actions), outcome_count(tables.moves, tables.general)
    figures = np.empty((2, *shape[:2]))
    following, probabilities = np.empty(shape, np.int64), np.empty(shape)
    _list_outcomes(*tables.for_kernels, places, figures, following, probabilities)

    # A transition is the decision, then the harvests and arrivals, then the next gains.
    rows = np.arange(math.prod(shape[:2])).repeat(shape[2])
    columns = (following * contexts + context[:, None, None]).ravel()
    size = math.prod(shape[:2]), math.prod(tables.cells)
    decided = sparse.csr_matrix((probabilities.ravel(), (rows, columns)), size)
    decided.eliminate_zeros()
    within_cell = tables.g.probabilities[g] * tables.h.probabilities[h]
    cell, states = core * contexts + context, np.arange(len(places))
    drawn = sparse.csr_matrix((within_cell, (cell, states)), (size[1], len(places)))
    transitions = tables.transitions.matrix_after(decided) @ drawn
    transitions.sort_indices()

    throughput, cost = figures
    rewards, initial = reward(scenario.price, throughput, cost), tables.start.ravel() @ drawn
    return Mdp(transitions, rewards, throughput, cost, initial, scenario.horizon, problem)


def _points_of_states(scenario: Scenario) -> Ints:
    """Every `"multidiscrete"` observation of the first slot, in C order."""
    layout = Layout.of(scenario)
    sizes = [entry.size for entry in layout.entries]
    sizes[layout.slots_left] = 1
    return all_points(tuple(sizes))


def _estimate(scenario: Scenario) -> Estimate:
    size, sources = Size(scenario), (*scenario.harvest_sources, *scenario.arrival_sources)
    states = size.cores * size.channels
    following = min(size.cores, size.outcomes * math.prod(map(len, sources))) * size.channels
    entries, tables = states * size.actions * following, size.tables()
    advice = (
        f"It has {Decimal(states):.3g} states, {Decimal(size.actions):.3g} actions and up to "
        f"{Decimal(entries):.1e} transitions. Use fewer levels or users, as in the preset 'small'"
    )
    memory = (
        tables.memory_bytes
        + _BYTES_PER_ENTRY * entries
        + 50 * max(size.outcomes, 4) * states * size.actions
    )
    return Estimate(memory, tables.work + SCALAR_WORK * entries, advice)


@kernel
def _list_outcomes(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    places: Ints,
    figures: Floats,
    following: Ints,
    probabilities: Floats,
) -> None:
    for state, action in np.ndindex(figures.shape[1:]):
        g, h, core, _ = places[state]
        at = locate(general, core, g, h)
        move = move_made(general, index, at, action)
        figures[0, state, action], figures[1, state, action] = figures_of(moves, general, at, move)
        outcomes = outcomes_of(general, at, move)
        for outcome in range(following.shape[2]):
            probability, shift = outcome_at(moves, general, outcomes, outcome)
            probabilities[state, action, outcome] = probability
            following[state, action, outcome] = core + shift
