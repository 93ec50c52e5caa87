"""Defines an episode that is known in advance, and the plans that are feasible in it.

Arrays are indexed by [slot] or [slot, user].
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.solver.refusals import refuse_own_rules
from crmac_gym import Episode, Scenario
from crmac_gym.scenario.fields import DECLARED_FIELDS, FORMULA_FIELDS
from crmac_gym.scenario.quanta import EPSILON
from crmac_gym.support.arrays import Bools, Floats, read_only
from crmac_gym.support.inputs import brief
from crmac_gym.traces.readings import measurements


@dataclass(frozen=True, eq=False)
class Schedule:
    """The paper's integer variables.

    Attributes:
        senses: Whether a user senses, by [slot, user]. The paper calls it a.
        busy: Whether the channel is found busy, by [slot]. The paper calls it θ.
    """

    senses: Bools
    busy: Bools

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, np.asarray(value, dtype=np.bool_))

    @property
    def sends(self) -> Bools:
        """Whether a user senses and finds the channel free, by [slot, user]."""
        return self.senses & ~self.busy[..., None]


@dataclass(frozen=True, eq=False)
class Allocation:
    """A feasible plan for one known path.

    Attributes:
        schedule: Who senses, and which slots are found busy.
        sensing_times_ms: The sensing time of each slot.
        powers_mw: The powers, by [slot, user].
        throughput: The mean throughput per slot.
        interference: The mean interference per slot.
    """

    schedule: Schedule
    sensing_times_ms: Floats
    powers_mw: Floats
    throughput: float
    interference: float


@dataclass(frozen=True)
class KnownPath:
    """An episode whose gains and harvests are all known in advance.

    The paper's τ_l is the scenario's first sensing time, and P_max its last power.

    Attributes:
        scenario: The constants.
        episode: The gains and harvests.
        finite_battery: If False, a battery has no capacity, and never overflows.

    Raises:
        ValueError: If the scenario has a formula or declares more than constants, or the episode
            does not fit it.
    """

    scenario: Scenario
    episode: Episode
    finite_battery: bool = True

    def __post_init__(self) -> None:
        refuse_own_rules("The paper's solver", self.scenario, [*FORMULA_FIELDS, *DECLARED_FIELDS])
        self.episode.check_fits(self.scenario)

    @property
    def shortest_times(self) -> Floats:
        """τ_l, once for each slot."""
        return np.full(self.scenario.horizon, self.scenario.sensing_times_ms[0])

    @property
    def initial_uj(self) -> Floats:
        """Each user's first charge."""
        return np.array(self.scenario.per_user("initial_battery_uj"))

    @cached_property
    def fullest(self) -> Floats:
        """The charge at the start of each slot if nothing were ever spent."""
        return read_only(self.batteries(np.zeros_like(self.episode.g)))

    def recharged(self, left: Floats, slot: int) -> Floats:
        """Add one slot's harvest to the batteries.

        Args:
            left: What each user has left at the slot's end, in µJ.
            slot: The slot.

        Returns:
            Each user's charge at the next slot's start.
        """
        capacity = self.scenario.battery_uj if self.finite_battery else np.inf
        return np.asarray(np.minimum(left + self.episode.harvest_uj[slot], capacity))

    def batteries(self, spent: Floats) -> Floats:
        """Follow the batteries through the episode.

        Args:
            spent: The energy spent in µJ, by [slot, user]. It may have further leading axes.

        Returns:
            The charge at the start of each slot, in the same shape.
        """
        charges = np.empty(spent.shape)
        charges[..., 0, :] = self.initial_uj
        for slot in range(self.scenario.horizon - 1):
            left = charges[..., slot, :] - spent[..., slot, :]
            charges[..., slot + 1, :] = self.recharged(left, slot)
        return charges

    def sensing_uj(self, senses: Bools, times: Floats) -> Floats:
        """Find the energy that sensing takes.

        Args:
            senses: Who senses, by [slot, user].
            times: The sensing time of each slot, in ms.

        Returns:
            The energy, by [slot, user].
        """
        return np.asarray(self.scenario.sensing_power_mw * times[:, None] * senses)

    def affords(self, senses: Bools, times: Floats) -> Any:
        """Say whether the batteries can pay for all the sensing, if nothing is sent.

        Args:
            senses: Who senses, by [slot, user]. It may have further leading axes.
            times: The sensing time of each slot, in ms.

        Returns:
            True or False, for each entry of the leading axes.
        """
        spent = self.sensing_uj(senses, times)
        return (spent <= self.batteries(spent) + EPSILON).all(axis=(-2, -1))

    def weights(self, times: Floats) -> Floats:
        """Find each slot's part in the means.

        Args:
            times: The sensing time of each slot, in ms.

        Returns:
            (T − τ) / (M T), for each slot.
        """
        return (1 - times / self.scenario.slot_ms) / self.scenario.horizon

    def bits(self, powers: Floats) -> Floats:
        """Find the sum rate while sending.

        Args:
            powers: The powers in mW, by [slot, user].

        Returns:
            log₂(1 + Σ p h), for each slot.
        """
        return np.asarray(np.log2(1 + (powers * self.episode.h).sum(axis=-1)))

    def leaks(self, powers: Floats) -> Floats:
        """Find the interference while sending.

        Args:
            powers: The powers in mW, by [slot, user].

        Returns:
            Σ p g, for each slot.
        """
        return np.asarray((powers * self.episode.g).sum(axis=-1))

    def checked_times(self, schedule: Schedule, sensing_times_ms: ArrayLike) -> Floats:
        """Check that a schedule can be paid for with some sensing times.

        Args:
            schedule: Who senses, and which slots are found busy.
            sensing_times_ms: One sensing time, or one for each slot.

        Returns:
            The sensing time of each slot.

        Raises:
            ValueError: If a shape is wrong, a time is out of range, or a battery cannot pay.
        """
        shape, scenario = self.episode.g.shape, self.scenario
        if schedule.senses.shape != shape or schedule.busy.shape != shape[:1]:
            raise ValueError(f"The schedule needs senses of shape {shape} and busy of {shape[:1]}.")
        times = np.broadcast_to(measurements("sensing_times_ms", sensing_times_ms), shape[:1])
        if times.min() < scenario.sensing_times_ms[0] or times.max() >= scenario.slot_ms:
            raise ValueError(f"sensing_times_ms = {brief(times)}: keep each from τ_l to below T")
        if not self.affords(schedule.senses, times):
            raise ValueError("A battery cannot pay for the schedule's sensing; let fewer sense.")
        return times.copy()

    def allocation(self, schedule: Schedule, times: Floats, powers: Floats) -> Allocation:
        """Score a plan, first trimming what a numerical solver let slip past a constraint.

        Args:
            schedule: Who senses, and which slots are found busy.
            times: The sensing time of each slot, in ms.
            powers: The powers in mW, by [slot, user].

        Returns:
            The feasible plan, with its throughput and interference.
        """
        scenario, airtime = self.scenario, self.scenario.slot_ms - times[:, None]
        sensing, weights = self.sensing_uj(schedule.senses, times), self.weights(times)
        reserve = sensing.copy()  # what must be in the battery for this and all later sensing
        for slot in reversed(range(scenario.horizon - 1)):
            reserve[slot] += np.maximum(0, reserve[slot + 1] - self.episode.harvest_uj[slot])
        sent = np.clip(powers, 0, scenario.powers_mw[-1]) * schedule.sends * airtime
        charge = self.initial_uj
        for slot in range(scenario.horizon):
            sent[slot] = np.minimum(sent[slot], np.maximum(0, charge - reserve[slot]))
            charge = self.recharged(charge - sensing[slot] - sent[slot], slot)
        powers = sent / airtime
        if (interference := weights @ self.leaks(powers)) > scenario.interference_limit:
            powers *= np.where(self.episode.g > 0, scenario.interference_limit / interference, 1)
        totals = float(weights @ self.bits(powers)), float(weights @ self.leaks(powers))
        return Allocation(schedule, times, powers, *totals)
