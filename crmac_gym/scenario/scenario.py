"""A scenario: every constant of the decision process."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from pydantic import ValidationError, field_serializer

from crmac_gym.levels import Levels
from crmac_gym.scenario.consistency import check_consistent
from crmac_gym.scenario.declarations import Declarations, as_data
from crmac_gym.scenario.descriptions import descriptions_of, list_fields_in_docstring
from crmac_gym.scenario.field_types import explain
from crmac_gym.scenario.fields import (
    DISTRIBUTION_FIELDS,
    LABEL_FIELDS,
    NAMING_FIELDS,
    OFF,
    PROBLEM_FIELDS,
    QUEUE_FIELDS,
    ScenarioFields,
)
from crmac_gym.scenario.formula_fields import with_numbers_for
from crmac_gym.scenario.presets import PRESETS
from crmac_gym.scenario.surprises import surprises
from crmac_gym.scenario.traces import fitted_fields, read_traces
from crmac_gym.support.inputs import ScenarioWarning, brief, choose, known_keys, unknown
from crmac_gym.support.settings_file import read_settings


class Scenario(ScenarioFields):
    """The constants of one problem: its users, channels, batteries, detector and objective.

    Every field has a default, so give only those that differ. Times are in ms, powers in mW and
    energies in µJ. Gains are divided by the noise power, so a power times a gain is an SNR. PU
    means the primary user, who holds the channel's licence. A scenario is frozen and hashable.

    A distribution is a `Levels`, or a mapping such as `{"mean": 1, "levels": 5}` for an exponential
    one, or `{"values": [0, 1], "probabilities": [0.6, 0.4]}`.

    Args:
        {fields}

    Raises:
        ValueError: If a field is unknown or has a bad value, or if fields contradict each other.

    Example:
        >>> from crmac_gym import Scenario
        >>> scenario = Scenario(n_users=3, battery_uj=1.0, h={"mean": 2, "levels": 4})
        >>> scenario.replace(horizon=50).episode_cost_limit
        0.5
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
        """Make a scenario from a mapping.

        Args:
            overrides: The fields that differ from the default scenario's.

        Returns:
            The scenario.

        Raises:
            ValueError: If a field is unknown or has a bad value.
        """
        return cls().replace(**known_keys("scenario field", overrides, cls.model_fields))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Scenario:
        """Read a scenario file.

        Args:
            path: A TOML or JSON file with the fields that differ from the default scenario's.

        Returns:
            The scenario.

        Raises:
            ValueError: If the file cannot be understood, or a field is unknown or has a bad value.
        """
        settings = read_settings(Path(path))
        try:
            return cls.from_dict(settings)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def preset(cls, name: str) -> Scenario:
        """Get a named scenario.

        Args:
            name: Such as `"default"`, `"small"` or `"queue"`. `crmac scenarios` lists them all.

        Returns:
            The scenario.

        Raises:
            ValueError: If there is no such preset.

        Example:
            >>> from crmac_gym import Scenario
            >>> Scenario.preset("small").powers_mw
            (0.0, 0.25, 0.5, 1.0)
        """
        return _preset(cls, choose("preset", name, PRESETS))

    def replace(self, **changes: object) -> Scenario:
        """Change some fields.

        Args:
            **changes: The new value of each field to change.

        Returns:
            A changed copy, which is checked like a new scenario.

        Raises:
            ValueError: If a field is unknown or has a bad value.
        """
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
        """Fit Markov chains to measured traces.

        A trace has one row for each slot, and one column or one for each user.

        Args:
            harvest_uj: The harvests. One column is shared by all users.
            pu_active: Whether the PU is on air. The fitted PU is hidden unless `pu_feedback` is
                set.
            g: The gains to the PU's receiver. One column gives each user that distribution.
            h: The gains to the base station, read in the same way.
            levels: The most levels that a chain may have.

        Returns:
            A copy with the fitted fields.

        Raises:
            ValueError: If no trace is given, or one has bad readings or the wrong shape.
        """
        traces = read_traces(self, harvest_uj=harvest_uj, pu_active=pu_active, g=g, h=h)
        remarks: list[str] = []
        try:
            return self.replace(**fitted_fields(self, traces, levels, remarks.append))
        finally:  # wrong units also explain a trace that cannot be fitted
            for remark in remarks:
                warnings.warn(remark, ScenarioWarning, stacklevel=2)

    def without_memory(self, *fields: str) -> Scenario:
        """Drop the dependence of one slot on the last.

        Args:
            *fields: Any of `"g"`, `"h"`, `"harvest_uj"`, `"inputs"` and `"pu_correlation"`. With
                none, all lose their memory.

        Returns:
            A copy that draws those afresh in each slot, from the same distributions.

        Raises:
            ValueError: If a field cannot have memory.
        """
        known = (*DISTRIBUTION_FIELDS, "inputs", "pu_correlation")
        named = [choose("field with memory", x, known) for x in fields] or known
        changes = {x: _without_memory(getattr(self, x)) for x in self.memory if x in named}
        return self.with_same_formulas(**changes)

    def with_same_formulas(self, **changes: object) -> Scenario:
        """Change some fields without any check, and keep their old values in the formulas.

        The solver uses this. To change a scenario yourself, use `replace`.

        Args:
            **changes: The new value of each field to change, in the type that the field holds.

        Returns:
            A changed copy.
        """
        return self.model_copy(update=with_numbers_for(self, changes) | changes)

    def to_dict(self) -> dict[str, Any]:
        """Write the fields as plain data, which JSON or TOML can hold.

        Returns:
            A mapping that `from_dict` reads back. It leaves out the fields that are None, declare
            nothing or label nothing, and the queue's if there is no queue.
        """
        unused = [name for name in (*NAMING_FIELDS, *LABEL_FIELDS) if not getattr(self, name)]
        unused += () if self.queue_size else QUEUE_FIELDS
        return {name: as_data(x) for name, x in self if x is not None and name not in unused}

    @field_serializer("*")
    def _as_data(self, value: object) -> Any:
        """For pydantic's `model_dump` and `model_dump_json`."""
        return as_data(value)


FIELD_DESCRIPTIONS = descriptions_of(Scenario)
list_fields_in_docstring(Scenario, FIELD_DESCRIPTIONS)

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
        if name not in OFF or value != as_data(OFF[name])
    }


def without_labels(fields: Mapping[str, object]) -> dict[str, Any]:
    """What of a stored scenario says which problem it is."""
    return {name: value for name, value in fields.items() if name not in LABEL_FIELDS}


def differing_fields(one: Scenario, other: Scenario) -> list[str]:
    """The names of the fields that make two scenarios different problems."""
    return [name for name in PROBLEM_FIELDS if getattr(one, name) != getattr(other, name)]


@cache
def _preset(kind: type[Scenario], name: str) -> Scenario:
    return kind(**PRESETS[name].overrides)


def _without_memory(value: object) -> Any:
    """For the value of a field in `Scenario.memory`."""
    match value:
        case Levels():
            return value.without_memory()
        case tuple():
            return tuple(map(_without_memory, value))
        case Declarations():
            return Declarations(
                {
                    name: dataclasses.replace(x, distribution=_without_memory(x.distribution))
                    for name, x in value.items()
                }
            )
    return 0.0  # a correlation
