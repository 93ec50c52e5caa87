"""What a rendered frame shows, and its text form."""

from dataclasses import dataclass

import numpy as np

from crmac_gym.model.slot import Slot
from crmac_gym.scenario import Scenario
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Bools, Floats

_BAR_WIDTH = 20
_SENSING_DECISIONS = ("not sensed", "found free", "found busy")


@dataclass(frozen=True)
class Snapshot:
    """The slot just played, with the batteries and queues that it left. Before any, the first."""

    scenario: Scenario
    slots_played: int
    g: Floats
    h: Floats
    battery_uj: Floats
    sensing_time_ms: float
    active: Bools
    asked_mw: Floats
    power_mw: Floats  # what was sent, after the sensing decision and the battery
    pu_active: bool
    following: States  # the one state that the slot led to
    found_busy: bool
    episode_throughput: float
    episode_cost: float
    played: Slot | None  # None until a slot has been played
    first_slot: int  # where the episode began, which is 0 unless it went on from an observation

    @property
    def interference(self) -> float:
        """The mean per slot so far, to compare with the scenario's limit."""
        return self.episode_cost / max(self.slots_played - self.first_slot, 1)

    @property
    def queue(self) -> Floats:
        return np.asarray(self.following.queue[0])

    @property
    def queue_name(self) -> str:
        return "age" if self.scenario.queue_is_age else "queue"

    @property
    def headline(self) -> str:
        slot = f"slot {self.slots_played}/{self.scenario.horizon}"
        if self.played is None:
            return f"{slot} | no slot played yet"
        pu = "PU on air" if self.pu_active else "PU silent"
        if not self.active.any():
            return f"{slot} | nobody sensed | {pu}"
        decision = "found busy" if self.found_busy else "found free"
        return f"{slot} | sensed {self.sensing_time_ms:.3g} ms | {pu} | {decision}"

    @property
    def totals(self) -> str:
        limit = self.scenario.interference_limit
        digits = ".3g" if self.scenario.throughput_formula else ".2f"  # its units may be any
        side = "over" if self.interference > limit else "within"
        return (
            f"throughput so far {self.episode_throughput:{digits}} | "
            f"mean interference {self.interference:.3g}, {side} the limit {limit:g}"
        )

    @property
    def remembered(self) -> str:
        """What the next observation shows of the past, if anything."""
        scenario, parts = self.scenario, []
        if harvests := self.following.harvest[0].tolist():
            parts.append(f"last harvest {', '.join(f'{uj:.2f}' for uj in harvests[:8])} uJ")
        if scenario.pu_correlation:
            states = _SENSING_DECISIONS if scenario.pu_hidden else ("PU silent", "PU on air")
            parts.append(states[int(self.following.pu[0])])
        return f"remembered: {' | '.join(parts)}" if parts else ""

    @property
    def declared(self) -> list[str]:
        """A line for the declared names of the slot just played, and one for the next state's."""
        scenario, following = self.scenario, self.following
        values = {} if self.played is None else self.played.by_name()
        played = [
            f"{name} {_listed(values[name])}"
            for name in (*scenario.choices, *scenario.inputs, *scenario.events)
            if name in values
        ]
        ahead = [
            f"{part.name} {_listed(following.part(part.name))}"
            for part in following.layout.parts
            if not part.is_basic
        ]
        lines = {"this slot": played, "next slot": ahead}
        return [f"{when}: {' | '.join(shown)}" for when, shown in lines.items() if shown]

    def as_text(self) -> str:
        lines = [self.headline]
        for user, charge in enumerate(self.battery_uj):
            bar = "#" * round(_BAR_WIDTH * charge / self.scenario.battery_uj)
            sent = f"sent {self.power_mw[user]:.2f} of {self.asked_mw[user]:.2f} mW"
            role = sent if self.active[user] else "sat out"
            queue = ""
            if self.scenario.queue_size:
                queue = f"{self.queue_name} {self.queue[user]:.0f}/{self.scenario.queue_size}  "
            lines.append(
                f"user {user + 1}  battery [{bar:.<{_BAR_WIDTH}}] {charge:.2f} uJ  {queue}"
                f"g {self.g[user]:.2f}  h {self.h[user]:.2f}  {role if self.played else ''}"
            )
        lines += [*self.declared, self.remembered, self.totals]
        return "\n".join(filter(None, lines)) + "\n"


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:g}" for value in np.ravel(values))
