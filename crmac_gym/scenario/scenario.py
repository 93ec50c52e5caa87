"""A scenario: every constant of the decision process."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError

from crmac_gym.levels import Levels
from crmac_gym.scenario.consistency import check_consistent, surprises
from crmac_gym.scenario.field_types import explain
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.presets import PRESETS
from crmac_gym.support.inputs import brief, choose, known_keys, unknown
from crmac_gym.support.settings_file import read_settings


class ScenarioWarning(UserWarning):
    """The scenario is valid, but probably not what was meant."""


class Scenario(ScenarioFields):
    """The constants of one problem, frozen and hashable. Units are ms, mW and µJ.

    `initial_battery_uj`, `h`, `g`, `harvest_uj` and `sensing_snr_db` take one value for all users,
    or a list with one for each. docs/model.md explains every field.
    """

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
