"""A scenario: every constant of the decision process."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from crmac_gym.consistency import check_consistent, surprises
from crmac_gym.fields import (
    MAX_USERS,
    AnyCase,
    Count,
    Grid,
    LawPerUser,
    Number,
    NumberPerUser,
    explain,
)
from crmac_gym.inputs import brief, choose, known_keys, unknown
from crmac_gym.levels import Levels
from crmac_gym.presets import PRESETS
from crmac_gym.settings_file import read_settings

MAX_HORIZON = 100_000


class ScenarioWarning(UserWarning):
    """The scenario is valid, but probably not what was meant."""


class Scenario(BaseModel):
    """The constants of one problem, frozen and hashable. Units are ms, mW and µJ.

    `initial_battery_uj`, `h`, `g`, `harvest_uj` and `sensing_snr_db` take one value for all users,
    or a list with one for each. docs/model.md explains every field.
    """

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
    h: LawPerUser = Levels.exponential(1.0, 5)
    g: LawPerUser = Levels.exponential(1.0, 5)
    harvest_uj: LawPerUser = Levels.exponential(0.4, 5)
    pu_activity: Number = Field(default=0.5, ge=0, le=1)
    sensing_snr_db: NumberPerUser = -10.0
    sample_rate_hz: Number = Field(default=1e6, gt=0)
    threshold: Number = Field(default=1.05, gt=0)
    access: Annotated[Literal["sensed", "chosen"], AnyCase] = "sensed"
    interference_counts: Annotated[Literal["pu_active", "always"], AnyCase] = "pu_active"
    pu_inr: Number = Field(default=0.0, ge=0)
    interference_limit: Number = Field(default=0.01, ge=0)
    price: Number = Field(default=4.4, ge=0)

    def __init__(self, **fields: Any) -> None:
        fields = known_keys("scenario field", fields, Scenario.model_fields)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise explain(error, fields) from None
        check_consistent(self)
        for message in surprises(self):
            warnings.warn(message, ScenarioWarning, stacklevel=2)

    @classmethod
    def from_dict(cls, overrides: Mapping[str, Any]) -> Scenario:
        """The default scenario with some fields changed."""
        return cls().replace(**known_keys("scenario field", overrides, cls.model_fields))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Scenario:
        """The default scenario with the changes that a TOML or JSON file lists."""
        settings = read_settings(Path(path))
        try:
            return cls.from_dict(settings)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def preset(cls, name: str) -> Scenario:
        """`default`, `small`, `paper`, `large` or `dense`."""
        return cls(**PRESETS[choose("preset", name, PRESETS)].overrides)

    def replace(self, **changes: Any) -> Scenario:
        """A copy with some fields changed, checked like a new scenario."""
        changes = known_keys("scenario field", changes, Scenario.model_fields)
        return Scenario(**{**dict(self), **changes}) if changes else self

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain data, which `from_dict` reads back and JSON can hold."""
        return {name: _as_data(value) for name, value in self}

    def per_user(self, name: str) -> tuple[Any, ...]:
        """A per-user field with one entry for each user, however it was given."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * self.n_users

    @property
    def capacity(self) -> int:
        """B_max in quanta."""
        return round(self.battery_uj / self.quantum_uj)

    @property
    def initial_quanta(self) -> tuple[int, ...]:
        return tuple(round(uj / self.quantum_uj) for uj in self.per_user("initial_battery_uj"))

    @property
    def episode_cost_limit(self) -> float:
        """The limit on the expected sum of `info["cost"]` over an episode."""
        return self.interference_limit * self.horizon


ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def as_scenario(given: ScenarioLike) -> Scenario:
    """A scenario from itself, a mapping of overrides, a preset's name or a file's path."""
    if isinstance(given, Scenario):
        return given
    if isinstance(given, Mapping):
        return Scenario.from_dict(given)
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"scenario = {brief(given)}: give a Scenario, preset, mapping or path")
    if isinstance(given, str) and given.strip().lower() in PRESETS:
        return Scenario.preset(given)
    if isinstance(given, str) and not (Path(given).suffix or Path(given).exists()):
        raise unknown("preset or scenario file", given, PRESETS)
    return Scenario.from_file(given)


def _as_data(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_data(item) for item in value]
    return value.to_dict() if isinstance(value, Levels) else value
