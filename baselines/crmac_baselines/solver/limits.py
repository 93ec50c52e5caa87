"""Estimates the memory and work of exact methods, and raises an error where they cannot run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from crmac_baselines.solver.general_case import Reads, general_fields, read_by_figure, read_by_shift
from crmac_baselines.support.threads import thread_count
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.scenario.fields import DETECTOR_FIELDS, FORMULA_FIELDS, PAYOFF_FIELDS, REWARD_FIELDS
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.support.inputs import check_number

CHANNEL_BLOCK = 64  # channel states that the Bellman step takes at a time
DEFAULT_BELIEFS = 33  # the grid for a hidden PU
NOISE = 1e-12  # a long-run mean below this share of the largest value is rounding error
EXTRAPOLATED = 8  # sweeps' values that a long-run solve keeps
_NUMBERS_PER_CHANNEL = 10  # that the general case's step keeps for each value of all g and h
_USUAL_SWEEPS = 300  # of a long-run solve
_POLICY_CALL_WORK = 1000  # asking a policy about a state costs about this many operations
SCALAR_WORK = 20  # and an operation that is not vectorised, this many
_FORMULA_WORK = 20  # of those, for one user in a formula's four outcomes


class TooLargeError(ValueError):
    """An exact method would need more memory or work than its `Limits` allow."""


class NotExtendedError(ValueError):
    """A method does not cover something that the scenario uses."""


def refuse_own_rules(
    task: str, scenario: Scenario, fields: Iterable[str], instead: str = ""
) -> None:
    if used := scenario.own_rules(fields):
        raise NotExtendedError(
            f"{task} rests on the built-in model, and does not cover this scenario's "
            f"{', '.join(used)}. {instead or _what_works(scenario)}"
        )


def refuse_general_case(task: str, scenario: Scenario, instead: str = "") -> None:
    if fields := general_fields(scenario):
        raise NotExtendedError(
            f"{task} does not cover this scenario's {', '.join(fields)}. It needs a throughput "
            "that reads neither g nor b, a cost that reads neither h nor b, no queue, and no "
            f"energy from the slot. {instead or _what_works(scenario)}"
        )


def _what_works(scenario: Scenario) -> str:
    if can_solve(scenario, DEFAULT_LIMITS):
        return "Use solve or its policy dp, myopic, or a deep learner."
    return "It has no exact optimum either, so compare with myopic or a deep learner."


def can_solve(scenario: Scenario, limits: Limits) -> bool:
    size = Size(scenario)
    beyond_beliefs = scenario.pu_hidden and (scenario.continuing or size.general)
    return not beyond_beliefs and limits.allow(size.solving())


def beyond_relaxation(quantised: bool) -> tuple[str, ...]:
    """The fields that the convex relaxation does not cover.

    Between the listed sensing times, a given detector may have extremes that it would miss.
    """
    fields = "fusion", *FORMULA_FIELDS
    return fields if quantised else fields + DETECTOR_FIELDS


def refuse_unquantised(task: str, problem: Problem) -> None:
    if not problem.quantised:
        raise NotExtendedError(f"{task} needs a grid of states, so not quantised = False.")


def require_markov_grid(task: str, problem: Problem) -> None:
    """For what needs each observation to be one state of the solver's."""
    refuse_unquantised(task, problem)
    if problem.scenario.pu_hidden:
        raise NotExtendedError(
            f"{task} does not cover a hidden PU, as an observation is then no Markov state. Set "
            "pu_feedback = true, or use evaluate."
        )


def refuse_hidden_pu(task: str, scenario: Scenario) -> None:
    if scenario.pu_hidden:
        instead = "use evaluate, which scores a policy with no regret"
        if can_solve(scenario, DEFAULT_LIMITS):
            instead = "use solve and evaluate at a price of your choice"
        raise NotExtendedError(
            f"{task} does not cover a hidden PU (pu_correlation > 0 with pu_feedback = false). "
            f"Set pu_feedback = true, or {instead}."
        )


class Estimate(NamedTuple):
    memory_bytes: int
    work: int
    advice: str = "Use fewer levels or users"


@dataclass(frozen=True)
class Limits:
    """The most that an exact method may take. Beyond it, the method raises `TooLargeError`.

    Attributes:
        memory_gb: The most memory, in GB. Working buffers of up to 20 MB come on top.
        work: The most operations, counted as vectorised additions and comparisons.

    Raises:
        ValueError: If a limit is negative or no number. It may be `math.inf`.

    Example:
        >>> from crmac_baselines import Limits, solve
        >>> solve("default", limits=Limits(work=1e6))
        Traceback (most recent call last):
        crmac_baselines.solver.limits.TooLargeError: ... would take about ...
    """

    memory_gb: float = 4.0
    work: float = 2e12

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value != math.inf:
                check_number(name, value)

    def allow(self, estimate: Estimate) -> bool:
        """Say whether a task fits.

        Args:
            estimate: The task's memory in bytes, and its work.

        Returns:
            True if both are within the limits.
        """
        return estimate.memory_bytes <= self.memory_gb * 1e9 and estimate.work <= self.work

    def require(self, task: str, estimate: Estimate, instead: str = "") -> None:
        """Check that a task fits.

        Args:
            task: What to call it in the error.
            estimate: Its memory in bytes, and its work.
            instead: A sentence that names another way, for the end of the error.

        Raises:
            TooLargeError: If either is beyond its limit.
        """
        if not self.allow(estimate):
            # Decimal, because these counts can be beyond the range of a float.
            raise TooLargeError(
                f"{task} would take about {Decimal(estimate.memory_bytes) / 10**9:.3g} GB and "
                f"{Decimal(estimate.work):.1e} operations; the limits are {self.memory_gb:g} GB "
                f"and {self.work:.0e}. {estimate.advice}; or raise the limits "
                f"(limits=Limits(...), --max-memory-gb, --max-work). {instead}".rstrip()
            )


DEFAULT_LIMITS = Limits()


def alike_users(scenario: Scenario) -> bool:
    """Whether the model treats every user the same, but for its first charge and queue."""
    fields = ("g", "h", "harvest_uj", "sensing_snr_db", "arrivals")
    detectors = map(scenario.chance_table, scenario.own_rules(DETECTOR_FIELDS))
    formulas = (formula_of(scenario, name) for name in scenario.own_rules(FORMULA_FIELDS))
    return (
        all(len(set(scenario.per_user(name))) == 1 for name in fields)
        and all((table == table[:, :1]).all() for table in detectors)
        and not any(formula.tells_users_apart for formula in formulas)
    )


def interchangeable_users(scenario: Scenario) -> bool:
    """Whether swapping two users' states leaves every value as it is.

    The order of a sum of three can change its last bit, and with it a comparison in a formula.
    """
    return alike_users(scenario) and (scenario.n_users < 3 or not scenario.own_rules(PAYOFF_FIELDS))


def solver_numbers(cells: int) -> int:
    """How many numbers a long run's linear solver may keep in vectors, and again in factors."""
    return min(300 * cells, 20_000_000)


class Size:
    """The counts that decide what exact methods cost. `pairs` and `moves` are upper bounds."""

    def __init__(self, scenario: Scenario, beliefs: int = DEFAULT_BELIEFS) -> None:
        users, levels, times = scenario.n_users, scenario.capacity + 1, scenario.sensing_times_ms
        self._scenario, action_table = scenario, ActionTable.of(scenario)
        self._g, self._h = (math.prod(map(len, scenario.per_user(name))) for name in "gh")
        self.batteries: int = levels**users
        self.channels: int = self._g * self._h
        gains = scenario.per_user("g") + scenario.per_user("h")
        self.contexts: int = math.prod(
            len(distribution) for distribution in gains if distribution.transitions is not None
        )
        self.harvests = math.prod(map(len, scenario.shown_harvests))
        self._queues: int = (scenario.queue_size + 1) ** users
        self.general = bool(general_fields(scenario))
        # The PU states that following a policy takes, and that solving takes.
        seen = 2 if scenario.pu_correlation else 1
        self._pu, self._planned_pu = (6, beliefs + 1) if scenario.pu_hidden else (seen, seen)
        self._stages = decision_epochs(scenario)
        self.cores: int = self._pu * self.harvests * self._queues * self.batteries
        self.states: int = self._stages * self.cores * self.channels
        self.actions: int = len(times) * (1 + len(scenario.powers_mw)) ** users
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
        users, gains, pu = self._scenario.n_users, self._g + self._h, pu_states or self._pu
        copies, moves = pu * self.harvests * self._queues, pu * self.moves
        cells = self.batteries * self.actions + moves * gains
        listed = copies * self.batteries * (1 + self.contexts // users) + moves + gains
        memory = 12 * cells + 32 * copies * self.pairs + 24 * users * listed + 64 * moves
        by_formula = self.moves * gains * users if self._scenario.own_rules(PAYOFF_FIELDS) else 0
        if self.general:
            figures = sum(self.cases(read_by_figure(self._scenario, x)) for x in REWARD_FIELDS)
            shifts = self.cases(read_by_shift(self._scenario))
            memory += pu * (8 * figures + 16 * shifts) + 32 * copies * self.pairs
            memory += 24 * self.batteries * self.actions
            by_formula = (figures + shifts) * users
        return self._estimate(memory, SCALAR_WORK * (cells + _FORMULA_WORK * by_formula))

    def solving(self, policies: int = 1) -> Estimate:
        """For a method that holds the values of so many `policies` at once."""
        scenario, pu = self._scenario, self._planned_pu
        tables, copies = (
            self.tables(3 * pu if scenario.pu_hidden else pu),
            pu * self.harvests * self._queues,
        )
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
            scratch += pu * self.moves * (self._g + self._h)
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

    def cases(self, reads: Reads) -> int:
        """The entries of a table by move and by what it `reads`, for one PU state."""
        sizes = self._queues, self._g, self._h
        read = math.prod(size for size, wanted in zip(sizes, reads[1:], strict=True) if wanted)
        return read * (self.pairs if reads.b else self.moves)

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
            (4 if self.general else 2) * choices, self._queues * self.batteries
        )
        cells = self.cores * self.contexts
        return 48 * cells * outcomes + 8 * max(2 * solver_numbers(cells), 5 * EXTRAPOLATED * cells)
