"""A scenario: every constant of the decision process."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from pydantic import ValidationError

from crmac_gym.levels import Levels
from crmac_gym.scenario.consistency import check_consistent
from crmac_gym.scenario.field_types import explain
from crmac_gym.scenario.fields import DISTRIBUTION_FIELDS, OFF, QUEUE_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import with_numbers_for
from crmac_gym.scenario.presets import PRESETS
from crmac_gym.scenario.surprises import surprises
from crmac_gym.scenario.traces import fitted_fields, read_traces
from crmac_gym.support.inputs import ScenarioWarning, brief, choose, known_keys, unknown
from crmac_gym.support.settings_file import read_settings


class Scenario(ScenarioFields):
    """The constants of one problem, frozen and hashable. Units are ms, mW and µJ.

    `initial_battery_uj`, `h`, `g`, `harvest_uj`, `sensing_snr_db`, `arrivals` and `initial_queue`
    take one value for all users, or a list with one for each. docs/model.md explains every field.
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
    def from_dict(cls, overrides: Mapping[str, object]) -> Scenario:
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
        """A named scenario, such as `default` or `small`. `crmac scenarios` lists them."""
        return _preset(cls, choose("preset", name, PRESETS))

    def replace(self, **changes: object) -> Scenario:
        """A copy with some fields changed, checked like a new scenario."""
        changes = known_keys("scenario field", changes, Scenario.model_fields)
        return Scenario(**{**dict(self), **changes}) if changes else self

    def fit(
        self,
        *,
        harvest_uj: ArrayLike | None = None,
        pu_active: ArrayLike | None = None,
        g: ArrayLike | None = None,
        h: ArrayLike | None = None,
        levels: int = 6,
    ) -> Scenario:
        """A copy with chains of at most `levels` levels fitted to traces of one reading a slot.

        One column of harvests is shared by all users, and one column of gains gives each that
        distribution.
        """
        traces = read_traces(self, harvest_uj=harvest_uj, pu_active=pu_active, g=g, h=h)
        remarks: list[str] = []
        try:
            return self.replace(**fitted_fields(self, traces, levels, remarks.append))
        finally:  # wrong units also explain a trace that cannot be fitted
            for remark in remarks:
                warnings.warn(remark, ScenarioWarning, stacklevel=2)

    def without_memory(self, *fields: str) -> Scenario:
        """A copy that draws afresh in each slot: all of `memory`, or the fields named."""
        named = [
            choose("field with memory", x, (*DISTRIBUTION_FIELDS, "pu_correlation")) for x in fields
        ]
        changes: dict[str, Any] = {}
        for name in self.memory:
            if named and name not in named:
                continue
            if isinstance(own := getattr(self, name), tuple):
                changes[name] = tuple(distribution.without_memory() for distribution in own)
            else:
                changes[name] = own.without_memory() if isinstance(own, Levels) else 0.0
        return self.with_same_formulas(**changes)

    def with_same_formulas(self, **changes: object) -> Scenario:
        """An unchecked copy with changes, whose formulas go on using the old values."""
        return self.model_copy(update=with_numbers_for(self, changes) | changes)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data for `from_dict`, JSON or TOML.

        It leaves out those that are None, and the queue's if there is no queue.
        """
        unused = () if self.queue_size else QUEUE_FIELDS
        return {name: _as_data(x) for name, x in self if x is not None and name not in unused}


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


def as_stored(fields: Mapping[str, object]) -> dict[str, Any]:
    """`to_dict` without the later fields that are off: what uses none is stored as it ever was."""
    return {
        name: value
        for name, value in fields.items()
        if name not in OFF or value != _as_data(OFF[name])
    }


@cache
def _preset(kind: type[Scenario], name: str) -> Scenario:
    return kind(**PRESETS[name].overrides)


def _as_data(value: object) -> object:
    if isinstance(value, tuple):
        return [_as_data(item) for item in value]
    return value.to_dict() if isinstance(value, Levels) else value
