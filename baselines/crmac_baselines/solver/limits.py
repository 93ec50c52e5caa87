"""Estimating the memory and work of exact methods before any is spent."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from crmac_baselines.support.threads import thread_count
from crmac_gym import Scenario
from crmac_gym.rules import Menu
from crmac_gym.support.inputs import check_number

CHANNEL_BLOCK = 64  # channel states that the Bellman step takes at a time
_POLICY_CALL_WORK = 1000  # asking a policy about a state costs about this many operations
_SCALAR_WORK = 20  # and an operation that is not vectorised, this many


class TooLargeError(ValueError):
    """An exact method would need more memory or work than its `Limits` allow."""


class Estimate(NamedTuple):
    memory_bytes: int
    work: int


@dataclass(frozen=True)
class Limits:
    """Where exact methods refuse. One unit of `work` is one vectorised add-and-compare."""

    memory_gb: float = 4.0
    work: float = 2e12

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value != math.inf:
                check_number(name, value)

    def allow(self, estimate: Estimate) -> bool:
        return estimate.memory_bytes <= self.memory_gb * 1e9 and estimate.work <= self.work

    def require(self, task: str, estimate: Estimate) -> None:
        if not self.allow(estimate):
            # Decimal, because these counts can be beyond the range of a float.
            raise TooLargeError(
                f"{task} would take about {Decimal(estimate.memory_bytes) / 10**9:.3g} GB and "
                f"{Decimal(estimate.work):.1e} operations; the limits are {self.memory_gb:g} GB "
                f"and {self.work:.0e}. Use fewer levels or users, the 'decomposed' policy, or "
                "simulation (episodes=..., --episodes); or raise the limits "
                "(limits=Limits(...), --max-memory-gb, --max-work)."
            )


DEFAULT_LIMITS = Limits()


def interchangeable_users(scenario: Scenario) -> bool:
    """Whether swapping two users' batteries leaves every value as it is."""
    fields = ("g", "h", "harvest_uj", "sensing_snr_db")
    return all(len(set(scenario.per_user(name))) == 1 for name in fields)


class Size:
    """The counts that decide what exact methods cost. `pairs` and `moves` are upper bounds."""

    def __init__(self, scenario: Scenario) -> None:
        users, levels, times = scenario.n_users, scenario.capacity + 1, scenario.sensing_times_ms
        self._scenario, menu = scenario, Menu.of(scenario)
        self._g, self._h = (math.prod(map(len, scenario.per_user(name))) for name in "gh")
        self.batteries: int = levels**users
        self.channels: int = self._g * self._h
        self.states: int = scenario.horizon * self.batteries * self.channels
        self.actions: int = len(times) * (1 + len(scenario.powers_mw)) ** users
        self.moves = self.pairs = 0
        for sensing, requests in zip(menu.sensing.tolist(), menu.request.tolist(), strict=True):
            room = max(0, levels - int(sensing))  # battery levels that can pay for sensing
            energies = sorted({min(int(request), room) for request in requests[1:]})
            self.moves += (1 + min(room, energies[-1] + 1)) ** users
            # The least energy is always on offer; each further one once the last fits in full.
            unclipped = sum(max(0, room - 1 - energy) for energy in energies[:-1])
            self.pairs += (levels + room + unclipped) ** users

    def tables(self) -> Estimate:
        users, gains = self._scenario.n_users, self._g + self._h
        cells = self.batteries * self.actions + self.moves * gains
        memory = 12 * cells + 32 * self.pairs + 24 * users * (self.batteries + self.moves + gains)
        return Estimate(memory, _SCALAR_WORK * cells)

    def solving(self) -> Estimate:
        scenario, tables = self._scenario, self.tables()
        pairs = self.pairs
        if interchangeable_users(scenario):
            distinct = math.comb(scenario.capacity + scenario.n_users, scenario.n_users)
            pairs = pairs * distinct // self.batteries
        scratch = CHANNEL_BLOCK * (self.moves * thread_count() + 2 * self.batteries)
        return Estimate(
            tables.memory_bytes + 8 * (scenario.horizon * self.batteries + scratch),
            tables.work + scenario.horizon * (pairs + self.moves) * (self.channels + CHANNEL_BLOCK),
        )

    def evaluating(self, ignores_channel: bool = False, randomised: bool = False) -> Estimate:
        solving = self.solving()
        states = self.states // self.channels if ignores_channel else self.states
        each = _POLICY_CALL_WORK + _SCALAR_WORK * self.actions * randomised
        return Estimate(solving.memory_bytes, solving.work + states * each)

    def foreseeing(self, episodes: int) -> Estimate:
        tables, horizon = self.tables(), self._scenario.horizon
        return Estimate(
            tables.memory_bytes + 8 * horizon * self.batteries * thread_count(),
            tables.work + _SCALAR_WORK * episodes * horizon * self.pairs,
        )
