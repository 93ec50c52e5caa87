"""Estimates the memory and work of the exact methods, before any is taken."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from decimal import Decimal

from crmac_baselines.solver.limits import Estimate
from crmac_baselines.solver.tables.allowed import ACTION, axes_of_allowed, cases_of_offers
from crmac_baselines.solver.tables.axes import Axes, StateAxes
from crmac_baselines.solver.tables.cases import Cases
from crmac_baselines.solver.tables.distinct_actions import count_moves
from crmac_baselines.solver.tables.general_tables import GeneralTables, table_shapes
from crmac_baselines.solver.tables.separability import (
    events_of_the_core,
    general_fields,
    reads_asked,
    rules_of_the_core,
)
from crmac_baselines.solver.tables.symmetry import interchangeable_users
from crmac_baselines.support.threads import thread_count
from crmac_gym import Scenario
from crmac_gym.model.parts import (
    CLOCK,
    LAST_HARVEST,
    LAST_PU,
    action_parts,
    event_parts,
    state_parts,
)
from crmac_gym.model.payoff import FIGURES, OUTCOMES, has_formulas
from crmac_gym.model.slot import events_behind
from crmac_gym.scenario.fields import DECLARED_FIELDS
from crmac_gym.spaces.layout import Layout, decision_epochs

CHANNEL_BLOCK = 64  # channel states that the Bellman step takes at a time
DEFAULT_BELIEFS = 33  # the grid for a hidden PU
NOISE = 1e-12  # a long-run mean below this share of the largest value is rounding error
EXTRAPOLATED = 8  # sweeps' values that a long-run solve keeps
_NUMBERS_PER_CHANNEL = 12  # that the general case's step keeps for each value of all g and h
_USUAL_SWEEPS = 300  # of a long-run solve
_POLICY_CALL_WORK = 1000  # asking a policy about a state costs about this many operations
SCALAR_WORK = 20  # and an operation that is not vectorised, this many
_FORMULA_WORK = 20  # of those, for one user in a formula's four outcomes
OUTCOME_WORK = 10_000_000  # of going through the formulas for one more outcome of the events
_BYTES_PER_OUTCOME = 50_000  # of the steps that it adds to a program, for each user


def solver_numbers(cells: int) -> int:
    """How many numbers a long run's linear solver may keep in vectors, and again in factors."""
    return min(300 * cells, 20_000_000)


def largest_factor(scenario: Scenario) -> str:
    """The field with the most values, in words. Declarations of one kind count together."""
    by_field = defaultdict(list)
    for part in (*state_parts(scenario), *action_parts(scenario), *event_parts(scenario)):
        if part.name != CLOCK:
            by_field[part.field.partition(".")[0]].append(part)
    parts = max(by_field.values(), key=lambda own: Axes(own).count)
    count, (first, *others) = Axes(parts).count, sorted(parts, key=lambda part: -part.count)
    text = f"{' × '.join(x.field for x in (first, *others))}, with "
    text += f"{count:,} values" if count < 10**9 else f"{Decimal(count):.1e} values"
    if not others and first.width > 1 and len(set(first.sizes)) == 1:
        text += f", {first.sizes[0]:,} for each user"
    return text


class Size:
    """The counts that decide what exact methods cost, from the very axes that the tables have.

    `pairs` and `moves` are upper bounds.
    """

    def __init__(
        self, scenario: Scenario, beliefs: int = DEFAULT_BELIEFS, measured: Collection[str] = ()
    ) -> None:
        self._scenario = scenario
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
        self.moves, self.pairs = count_moves(scenario, reads_asked(scenario, *measured))
        self.outcomes = len(OUTCOMES) if self.general or scenario.pu_correlation else 2
        if scenario.events:
            self.outcomes *= Axes(events_of_the_core(scenario)).count

    def tables(self, pu_states: int | None = None) -> Estimate:
        users, gains, pu = self._scenario.n_users, self._gains, pu_states or self._pu
        copies, moves = pu * self._copies, pu * self.moves
        cells = self.batteries * self.actions + moves * gains
        listed = copies * self.batteries * (1 + self.contexts // users) + moves + gains
        memory = 12 * cells + 32 * copies * self.pairs + 24 * users * listed + 64 * moves
        by_formula = self.moves * gains * users if has_formulas(self._scenario) else 0
        if self.general:
            further, by_formula = self._general_tables(pu)
            memory += further
        return self._estimate(memory, SCALAR_WORK * (cells + _FORMULA_WORK * by_formula))

    def _general_tables(self, pu: int) -> tuple[int, int]:
        """Their bytes, and how often a formula is worked out for one user to fill them."""
        scenario, axes, counts = self._scenario, self._axes, (self.moves, self.pairs)
        shapes, cores = table_shapes(scenario, axes, *counts), pu * self._copies * self.batteries
        entries = Layout.of(scenario).width + len(Axes(action_parts(scenario)).sizes)
        events = Axes(events_behind(scenario, *FIGURES, *rules_of_the_core(scenario))).count
        arrays = [
            *(pu * table.bytes for table in shapes.values()),
            8 * len(GeneralTables._fields) * (cores + self.pairs + self._gains),  # their indices
            8 * self.batteries * self.actions,  # the pairs
            24 * entries * (cores + self._gains + self.moves + self.actions),  # their points
            # The inputs and results of one row, and the steps of a program.
            24 * (entries + self.outcomes) * max(table.cases.columns for table in shapes.values()),
            _BYTES_PER_OUTCOME * scenario.n_users * (events - 1),
        ]
        cases = events * sum(table.cases.count for table in shapes.values())
        if scenario.allowed_formula is not None:
            taken = math.prod(x.count for x in axes_of_allowed(scenario, axes))
            offers = cases_of_offers(scenario, axes, *counts)
            arrays.append(ACTION().nbytes * (taken + 2 * offers.count))
            arrays.append(32 * max(offers.rows, *(x.cases.rows for x in shapes.values())))
            cases += taken + offers.count
        return sum(arrays), cases * scenario.n_users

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
            step = (
                SCALAR_WORK
                * pairs
                * self.channels
                * (3 if by_lane else 1)
                * self.outcomes
                // len(OUTCOMES)
            )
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
        scenario = self._scenario
        queues = "queue_size, " if scenario.queue_size else ""
        declared = "fewer or smaller declarations, " if scenario.own_rules(DECLARED_FIELDS) else ""
        advice = (
            f"It has {Decimal(self.states):.1e} states and {Decimal(self.actions):.3g} actions. "
            f"Its largest factor is {largest_factor(scenario)}. Use {declared}a lower {queues}"
            "battery_uj or n_users, a larger quantum_uj, or fewer gain levels"
        )
        return Estimate(memory_bytes, work, advice)

    def _long_run_bytes(self, randomised: bool) -> int:
        """A stationary policy's decisions, as a sparse matrix, and what its linear solver keeps."""
        if not self._scenario.continuing:
            return 0
        choices = self.actions if randomised else self.channels // self.contexts
        outcomes = min(self._pu, 2) * min(
            (self.outcomes if self.general else 2) * choices,
            self._axes.core.without(LAST_PU, LAST_HARVEST).count,
        )
        cells = self.cores * self.contexts
        return 48 * cells * outcomes + 8 * max(2 * solver_numbers(cells), 5 * EXTRAPOLATED * cells)
