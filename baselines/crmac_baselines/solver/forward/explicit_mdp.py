"""Writes the decision process out in full, as the matrices that any MDP solver takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from crmac_baselines.solver.limits import Estimate, Limits
from crmac_baselines.solver.size import SCALAR_WORK, Size, largest_factor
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
from crmac_gym.model.parts import drawn_parts
from crmac_gym.model.rules import reward
from crmac_gym.spaces.layout import Layout, decision_epochs
from crmac_gym.support.arrays import Array, Floats, Ints
from crmac_gym.support.inputs import check_count

_BYTES_PER_ENTRY = 24  # its value and column, twice over while a matrix is built
_BYTES_PER_STEP = 64  # of an entry in the factor for one harvest, arrival or chain


@dataclass(frozen=True, eq=False)
class Mdp:
    """A problem as an explicit Markov decision process, with S states and A actions.

    A state leaves out the slot's number. States are numbered in C order over the other entries of a
    `"multidiscrete"` observation, so a `"discrete"` observation is slot × S + state. Actions are
    those of `actions="discrete"`.

    Attributes:
        transitions: A SciPy CSR matrix with a row s × A + a, and a column for each next state. It
            is `decision @ draw`. With `factored=True` it is a `LinearOperator` for that product.
        rewards: The expected reward, by [s, a].
        throughput: The expected throughput, by [s, a].
        cost: The expected cost, by [s, a].
        initial: The probability of each state in the first slot.
        horizon: The slots in an episode. A continuing task has no last slot, and its return is
            `horizon` times the mean reward.
        problem: The scenario and the spaces that it was made from.
        decision: A CSR matrix with a row s × A + a, and a column for each post-decision state:
            what the slot leaves, before the harvests, the arrivals and the next gains.
        draw: A CSR matrix with a row for each post-decision state, and a column for each next
            state.
    """

    transitions: sparse.csr_matrix | LinearOperator = field(repr=False)
    rewards: Floats = field(repr=False)
    throughput: Floats = field(repr=False)
    cost: Floats = field(repr=False)
    initial: Floats = field(repr=False)
    horizon: int
    problem: Problem
    decision: sparse.csr_matrix = field(repr=False)
    draw: sparse.csr_matrix = field(repr=False)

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


def explicit_mdp(problem: Problem, limits: Limits, factored: bool) -> Mdp:
    scenario = problem.scenario
    could_factor = not factored and limits.allow(_estimate(scenario, factored=True))
    instead = "Its two factors fit: pass factored=True." if could_factor else ""
    limits.require("The explicit MDP", _estimate(scenario, factored), instead)
    tables = Tables(scenario)
    places = np.ascontiguousarray(
        _points_of_states(scenario) @ tables.numbering(scenario).strides.T
    )
    (throughput, cost), decision = _decisions(tables, places)
    gains = _gains_in_cells(tables, places)
    draw = tables.transitions.matrix_after(sparse.identity(gains.shape[0], format="csr")) @ gains
    draw.sort_indices()
    if factored:
        transitions = aslinearoperator(decision) @ aslinearoperator(draw)
    else:
        transitions = decision @ draw
        transitions.sort_indices()
    rewards, initial = reward(scenario.price, throughput, cost), tables.start.ravel() @ gains
    return Mdp(
        transitions, rewards, throughput, cost, initial, scenario.horizon, problem, decision, draw
    )


def _decisions(tables: Tables, places: Ints) -> tuple[Floats, sparse.csr_matrix]:
    """The throughput and cost by [state, action], and the matrix to the post-decision cells."""
    shape = len(places), len(tables.actions), outcome_count(tables.moves, tables.general)
    figures = np.empty((2, *shape[:2]))
    cells, probabilities = np.empty(shape, np.int64), np.empty(shape)
    _list_outcomes(*tables.for_kernels, tables.cells[1], places, figures, cells, probabilities)
    starts = np.arange(0, cells.size + 1, shape[2])
    size = math.prod(shape[:2]), math.prod(tables.cells)
    decision = sparse.csr_matrix((probabilities.ravel(), cells.ravel(), starts), size)
    decision.sum_duplicates()
    decision.eliminate_zeros()
    return figures, decision


def _gains_in_cells(tables: Tables, places: Ints) -> sparse.csr_matrix:
    """From each cell to its states, which differ in the gains and inputs that have no memory."""
    g, h, core, context = places.T
    within_cell = tables.g.probabilities[g] * tables.h.probabilities[h]
    entries = core * tables.cells[1] + context, np.arange(len(places))
    return sparse.csr_matrix((within_cell, entries), (math.prod(tables.cells), len(places)))


def _points_of_states(scenario: Scenario) -> Ints:
    """Every `"multidiscrete"` observation of the first slot, in C order."""
    layout = Layout.of(scenario)
    sizes = [entry.size for entry in layout.entries]
    sizes[layout.slots_left] = 1
    return all_points(tuple(sizes))


def _estimate(scenario: Scenario, factored: bool) -> Estimate:
    size, sources = Size(scenario), (*scenario.harvest_sources, *scenario.arrival_sources)
    states, incomes = size.cores * size.channels, math.prod(map(len, sources))
    cells, pairs = size.cores * size.contexts, states * size.actions
    transitions = pairs * min(size.cores, size.outcomes * incomes) * size.channels
    entries = pairs * size.outcomes + cells * min(size.cores, incomes) * size.channels
    entries += 0 if factored else transitions
    chains = [x for part in drawn_parts(scenario) for x in part.distributions]
    steps = cells * max(map(len, [*sources, *(chains if size.contexts > 1 else ())]))
    advice = (
        f"It has {Decimal(states):.3g} states, {Decimal(size.actions):.3g} actions and up to "
        f"{Decimal(transitions):.1e} transitions. Its largest factor is "
        f"{largest_factor(scenario)}. Use fewer levels or users, as in the preset 'small'"
    )
    tables = size.tables()
    memory = tables.memory_bytes + _BYTES_PER_ENTRY * entries + _BYTES_PER_STEP * steps
    memory += 48 * pairs + 16 * (Layout.of(scenario).width + 8) * states
    return Estimate(memory, tables.work + SCALAR_WORK * entries, advice)


@kernel
def _list_outcomes(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    contexts: int,
    places: Ints,
    figures: Floats,
    cells: Ints,
    probabilities: Floats,
) -> None:
    for state, action in np.ndindex(figures.shape[1:]):
        g, h, core, context = places[state]
        at = locate(general, core, g, h)
        move = move_made(general, index, at, action)
        figures[0, state, action], figures[1, state, action] = figures_of(moves, general, at, move)
        outcomes = outcomes_of(general, at, move)
        for outcome in range(cells.shape[2]):
            probability, shift = outcome_at(moves, general, outcomes, outcome)
            probabilities[state, action, outcome] = probability
            cells[state, action, outcome] = (core + shift) * contexts + context
