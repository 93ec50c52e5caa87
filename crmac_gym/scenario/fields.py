"""A scenario's fields, and what follows from them directly."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from crmac_gym.levels import Levels
from crmac_gym.scenario.field_types import (
    MAX_PACKETS,
    MAX_USERS,
    AnyCase,
    Arrivals,
    Correlation,
    Count,
    FormulaText,
    Fusion,
    Grid,
    LevelsPerUser,
    Number,
    NumberPerUser,
    PacketsPerUser,
    Probabilities,
)
from crmac_gym.scenario.fusion import quorums
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief

MAX_HORIZON = 100_000
DISTRIBUTION_FIELDS = ("g", "h", "harvest_uj")
DETECTOR_FIELDS = ("false_alarm", "detection")  # with the PU silent, and on air
REWARD_FIELDS = ("throughput_formula", "cost_formula")
EFFECT_FIELDS = ("slot_harvest_formula", "service_formula")  # they change batteries and queues
PAYOFF_FIELDS = (*REWARD_FIELDS, *EFFECT_FIELDS)  # the formulas of a slot's pay stage
QUEUE_FIELDS = ("queue_size", "arrivals", "initial_queue")
FORMULA_FIELDS = (*PAYOFF_FIELDS, "battery_formula")
RULE_FIELDS = ("fusion", *DETECTOR_FIELDS, *FORMULA_FIELDS, *QUEUE_FIELDS)
LATER_FIELDS = ("harvest_shared", "pu_correlation", "pu_feedback", "continuing", *RULE_FIELDS)


class ScenarioFields(BaseModel):
    """Each field is checked alone. `Scenario` adds the checks that span several."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    n_users: Count = Field(default=2, ge=1, le=MAX_USERS)
    horizon: Count = Field(default=20, ge=1, le=MAX_HORIZON)
    slot_ms: Number = Field(default=2.0, gt=0)
    sensing_times_ms: Grid = (0.2, 0.4, 0.6, 0.8)
    powers_mw: Grid = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
    sensing_power_mw: Number = Field(default=0.5, ge=0)
    quantum_uj: Number = Field(default=0.1, gt=0)
    battery_uj: Number = Field(default=2.0, gt=0)
    initial_battery_uj: NumberPerUser = 0.4
    h: LevelsPerUser = Levels.exponential(1.0, 5)
    g: LevelsPerUser = Levels.exponential(1.0, 5)
    harvest_uj: LevelsPerUser = Levels.exponential(0.4, 5)
    pu_activity: Number = Field(default=0.5, ge=0, le=1)
    sensing_snr_db: NumberPerUser = -10.0
    sample_rate_hz: Number = Field(default=1e6, gt=0)
    threshold: Number = Field(default=1.05, gt=0)
    access: Annotated[Literal["sensed", "chosen"], AnyCase] = "sensed"
    interference_counts: Annotated[Literal["pu_active", "always"], AnyCase] = "pu_active"
    pu_inr: Number = Field(default=0.0, ge=0)
    interference_limit: Number = Field(default=0.01, ge=0)
    price: Number = Field(default=4.4, ge=0)
    harvest_shared: bool = False
    pu_correlation: Correlation = 0.0
    pu_feedback: bool = False
    continuing: bool = False
    fusion: Fusion = "or"
    detection: Probabilities = None
    false_alarm: Probabilities = None
    throughput_formula: FormulaText = None
    cost_formula: FormulaText = None
    battery_formula: FormulaText = None
    slot_harvest_formula: FormulaText = None
    queue_size: Count = Field(default=0, ge=0, le=MAX_PACKETS)
    arrivals: Arrivals = Levels([1], [1])
    initial_queue: PacketsPerUser = 0
    service_formula: FormulaText = None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """An older pickle lacks the later fields."""
        fields = state["__dict__"]
        missing = {name: value for name, value in OFF.items() if name not in fields}
        super().__setstate__(state | {"__dict__": fields | missing})

    def per_user(self, name: str) -> tuple[Any, ...]:
        """A per-user field with one entry for each user, however it was given."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * self.n_users

    def own_rules(self, among: Iterable[str] = RULE_FIELDS) -> tuple[str, ...]:
        """The fields by which this scenario departs from the built-in model."""
        return tuple(name for name in among if self._departs_by(name))

    def _departs_by(self, name: str) -> bool:
        if name == "fusion":  # 1 of N is the OR rule, as is a majority of two
            return self.access == "sensed" and quorums(self.fusion, self.n_users).max() > 1
        return bool(getattr(self, name) != OFF[name])

    def chance_table(self, name: str) -> Floats:
        """`detection` or `false_alarm` by [sensing time, user], however it was given."""
        given, times, users = getattr(self, name), len(self.sensing_times_ms), self.n_users
        is_table = isinstance(given, tuple) and any(isinstance(row, tuple) for row in given)
        rows = given if is_table else [given] * times
        widths = {1, users} if is_table else {users}
        if len(rows) != times or any(isinstance(x, tuple) and len(x) not in widths for x in rows):
            raise ValueError(
                f"{name} = {brief(given)}: give one probability, one for each of the {users} "
                f"users, or a row of those for each of the {times} sensing times"
            )
        return np.array([np.broadcast_to(row, users) for row in rows])

    @property
    def capacity(self) -> int:
        """B_max in quanta."""
        return round(self.battery_uj / self.quantum_uj)

    @property
    def initial_quanta(self) -> tuple[int, ...]:
        return tuple(round(uj / self.quantum_uj) for uj in self.per_user("initial_battery_uj"))

    @property
    def initial_queues(self) -> tuple[int, ...]:
        """Each queue's first length. It is empty if there are no queues."""
        return self.per_user("initial_queue") if self.queue_size else ()

    @property
    def arrival_sources(self) -> tuple[Levels, ...]:
        """Each queue's distribution of arrivals. It is empty if there are no queues."""
        return self.per_user("arrivals") if self.queue_size else ()

    @property
    def episode_cost_limit(self) -> float:
        """The limit on the expected sum of `info["cost"]` over an episode."""
        return self.interference_limit * self.horizon

    def remembers(self, law_field: str) -> bool:
        """Whether any user's distribution of `g`, `h` or `harvest_uj` has memory."""
        return any(
            distribution.transitions is not None for distribution in self.per_user(law_field)
        )

    @property
    def memory(self) -> tuple[str, ...]:
        """The fields that make one slot depend on the last."""
        chains = tuple(filter(self.remembers, DISTRIBUTION_FIELDS))
        return (*chains, "pu_correlation") if self.pu_correlation else chains

    @property
    def extensions(self) -> tuple[str, ...]:
        """`memory`, and the other fields that go beyond independent draws up to a last slot."""
        return (*self.memory, *(x for x in ("harvest_shared", "continuing") if getattr(self, x)))

    @property
    def pu_hidden(self) -> bool:
        """Whether the PU has a memory that the controller cannot see."""
        return self.pu_correlation > 0 and not self.pu_feedback

    @property
    def harvest_sources(self) -> tuple[Levels, ...]:
        """The distributions that harvests are drawn from: one for each user, or one for all."""
        return self.per_user("harvest_uj")[: 1 if self.harvest_shared else None]

    @property
    def shown_harvests(self) -> tuple[Levels, ...]:
        """The sources whose last level the controller sees."""
        return self.harvest_sources if self.remembers("harvest_uj") else ()


OFF = {name: ScenarioFields.model_fields[name].default for name in LATER_FIELDS}
