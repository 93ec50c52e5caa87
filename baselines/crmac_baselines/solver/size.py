"""Estimates the memory and work of the exact methods, before any is taken."""

from __future__ import annotations

import math
from collections.abc import Collection
from decimal import Decimal

from crmac_baselines.solver.limits import Estimate
from crmac_baselines.solver.tables.axes import Axes, StateAxes
from crmac_baselines.solver.tables.cases import Cases
from crmac_baselines.solver.tables.general_tables import bytes_per_case, cases_of_tables
from crmac_baselines.solver.tables.separability import (
    general_fields,
)
from crmac_baselines.solver.tables.symmetry import interchangeable_users
from crmac_baselines.support.threads import thread_count
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import LAST_HARVEST, LAST_PU, action_parts
from crmac_gym.model.payoff import OUTCOMES, has_formulas
from crmac_gym.spaces.layout import decision_epochs

CHANNEL_BLOCK = 64  # channel states that the Bellman step takes at a time
DEFAULT_BELIEFS = 33  # the grid for a hidden PU
NOISE = 1e-12  # a long-run mean below this share of the largest value is rounding error
EXTRAPOLATED = 8  # sweeps' values that a long-run solve keeps
_NUMBERS_PER_CHANNEL = 10  # that the general case's step keeps for each value of all g and h
_USUAL_SWEEPS = 300  # of a long-run solve
_POLICY_CALL_WORK = 1000  # asking a policy about a state costs about this many operations
SCALAR_WORK = 20  # and an operation that is not vectorised, this many
_FORMULA_WORK = 20  # of those, for one user in a formula's four outcomes


def solver_numbers(cells: int) -> int:
    """How many numbers a long run's linear solver may keep in vectors, and again in factors."""
    return min(300 * cells, 20_000_000)


class Size:
    """The counts that decide what exact methods cost, from the very axes that the tables have.

    `pairs` and `moves` are upper bounds.
    """

    def __init__(self, scenario: Scenario, beliefs: int = DEFAULT_BELIEFS) -> None:
        users, levels = scenario.n_users, scenario.capacity + 1
        self._scenario, action_table = scenario, ActionTable.of(scenario)
        # The PU states that following a policy takes, and that solving takes.
        seen = 2 if scenario.pu_correlation else 1
        self._pu, self._planned_pu = (6, beliefs + 1) if scenario.pu_hidden else (seen, seen)
        self._axes = axes = StateAxes.of(scenario, self._pu)
        self._gains, self._stages = axes.g.count + axes.h.count, decision_epochs(scenario)
        self._copies = axes.core.without(LAST_PU, "b").count  # of the batteries, in a PU state
        self.general = bool(general_fields(scenario))
        self.batteries, self.cores = axes.batteries.count, axes.core.count
        self.channels, self.contexts = axes.channel.count, math.prod(axes.context_sizes)
        self.states = self._stages * self.cores * self.channels
        self.actions = Axes(action_parts(scenario)).count
        self.moves = self.pairs = 0
        for sensing, requests in zip(
            action_table.sensing.tolist(), action_table.request.tolist(), strict=True
        ):
            room = max(0, levels - int(sensing))  # battery levels that can pay for sensing
            energies = sorted({min(int(request), room) for request in requests[1:]})
            self.moves += (1 + min(room, energies[-1] + 1)) ** users
            # The least energy is always on offer; each further one once the last fits in full.
            unclipped = sum(max(0, room - 1 - energy) for energy in energies[:-1])
            self.pairs += (levels + room + unclipped) ** users

    def tables(self, pu_states: int | None = None) -> Estimate:
        users, gains, pu = self._scenario.n_users, self._gains, pu_states or self._pu
        copies, moves = pu * self._copies, pu * self.moves
        cells = self.batteries * self.actions + moves * gains
        listed = copies * self.batteries * (1 + self.contexts // users) + moves + gains
        memory = 12 * cells + 32 * copies * self.pairs + 24 * users * listed + 64 * moves
        by_formula = self.moves * gains * users if has_formulas(self._scenario) else 0
        if self.general:
            cases = cases_of_tables(self._scenario, self._axes, self.moves, self.pairs)
            indices = 8 * (copies * self.batteries + self.pairs + gains)
            for name, table in cases.items():
                memory += pu * table.count * bytes_per_case(name, len(OUTCOMES)) + indices
            memory += 24 * self.batteries * self.actions
            by_formula = sum(table.count for table in cases.values()) * users
        return self._estimate(memory, SCALAR_WORK * (cells + _FORMULA_WORK * by_formula))

    def solving(self, policies: int = 1) -> Estimate:
        """For a method that holds the values of so many `policies` at once."""
        scenario, pu = self._scenario, self._planned_pu
        tables, copies = self.tables(3 * pu if scenario.pu_hidden else pu), pu * self._copies
        pairs, cores = copies * self.pairs, copies * self.batteries
        if interchangeable_users(scenario):
            distinct = math.comb(scenario.capacity + scenario.n_users, scenario.n_users)
            pairs = pairs * distinct // self.batteries
        by_lane, rows = self.contexts > 1, 5 if scenario.pu_hidden else 2
        scratch = CHANNEL_BLOCK * (pu * self.moves + (cores if by_lane else 0)) * thread_count()
        values = (policies * self._stages + 6 * rows) * cores * self.contexts
        step = (pairs * (3 if by_lane else 1) + pu * self.moves) * (self.channels + CHANNEL_BLOCK)
        if self.general:
            step = SCALAR_WORK * pairs * self.channels * (3 if by_lane else 1)
            scratch += _NUMBERS_PER_CHANNEL * self.channels
        else:  # the step has its own copy of the throughput and the cost
            scratch += pu * self.moves * self._gains
        steps = _USUAL_SWEEPS if scenario.continuing else scenario.horizon
        return self._estimate(
            tables.memory_bytes + 8 * (values + scratch) + self._long_run_bytes(False),
            tables.work + steps * step,
        )

    def evaluating(self, ignores_channel: bool = False, randomised: bool = False) -> Estimate:
        solving, ignores_channel = self.solving(), ignores_channel and not self.general
        states = self.states // self.channels if ignores_channel else self.states
        each = _POLICY_CALL_WORK + (SCALAR_WORK * self.actions if randomised else 0)
        further = self._long_run_bytes(True) if randomised and not ignores_channel else 0
        return self._estimate(solving.memory_bytes + further, solving.work + states * each)

    def foreseeing(self, episodes: int) -> Estimate:
        scenario = self._scenario
        pu, plain = min(self._pu, 2), Size(scenario.without_memory())
        tables = plain.tables(pu)
        scratch = CHANNEL_BLOCK * (2 * self.batteries + self.moves)
        each_thread = 8 * pu * (scenario.horizon * self.batteries + scratch)
        return Estimate(
            tables.memory_bytes + each_thread * thread_count(),
            tables.work + SCALAR_WORK * episodes * scenario.horizon * pu * self.pairs,
        )

    def cases(self, reads: Collection[str]) -> Cases:
        """The layout of a table that `reads` these inputs, for one PU state."""
        return Cases(self._axes, reads, self.moves, self.pairs)

    def _estimate(self, memory_bytes: int, work: int) -> Estimate:
        """In the general case the advice names the fields that make it large."""
        if not self.general:
            return Estimate(memory_bytes, work)
        queues = "queue_size, " if self._scenario.queue_size else ""
        advice = (
            f"It has {Decimal(self.states):.1e} states and {Decimal(self.actions):.3g} actions. "
            f"Use a lower {queues}battery_uj or n_users, a larger quantum_uj, or fewer gain levels"
        )
        return Estimate(memory_bytes, work, advice)

    def _long_run_bytes(self, randomised: bool) -> int:
        """A stationary policy's decisions, as a sparse matrix, and what its linear solver keeps."""
        if not self._scenario.continuing:
            return 0
        choices = self.actions if randomised else self.channels // self.contexts
        outcomes = min(self._pu, 2) * min(
            (4 if self.general else 2) * choices,
            self._axes.core.without(LAST_PU, LAST_HARVEST).count,
        )
        cells = self.cores * self.contexts
        return 48 * cells * outcomes + 8 * max(2 * solver_numbers(cells), 5 * EXTRAPOLATED * cells)
