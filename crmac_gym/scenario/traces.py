"""Checks measured traces against a scenario, and fits the scenario's distributions to them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.levels import MAX_LEVELS, Levels
from crmac_gym.levels.fitting import fit_chain, ring_transitions
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.harvest_warnings import changed_trace, useful_harvest_uj
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.support.arrays import Array, Floats
from crmac_gym.support.inputs import check_count
from crmac_gym.traces.readings import as_flags, measurements

_FAR_APART = 10
_LEAST_CLOCK_ROWS = 50


def read_traces(scenario: ScenarioFields, **traces: ArrayLike | None) -> dict[str, Array]:
    """The traces that are given, checked: `pu_active` by [slot], the rest by [slot, column]."""
    given = {name: trace for name, trace in traces.items() if trace is not None}
    if not given:
        raise ValueError(f"Give a trace for at least one of {', '.join(traces)}.")
    return {
        name: as_flags(name, trace) if name == "pu_active" else _table(name, trace, scenario)
        for name, trace in given.items()
    }


def fitted_fields(
    scenario: ScenarioFields, traces: dict[str, Array], levels: int, warn: Callable[[str], None]
) -> dict[str, Any]:
    """The scenario fields under which these traces are typical."""
    levels = check_count("levels", levels, high=MAX_LEVELS)
    fields: dict[str, Any] = {}
    for name, trace in traces.items():
        if name == "pu_active":
            fields |= _fit_pu(trace, warn)
            continue
        label = name
        if name == "harvest_uj":
            label, trace = f"{name}, capped and in quanta,", _as_stored(scenario, trace, warn)
            fields["harvest_shared"] = trace.shape[1] == 1
        steady = (np.ptp(trace, axis=0) == 0) & np.ptp(trace, axis=0).any()  # as one dead panel
        distributions = [
            Levels(column[:1], [1])
            if constant
            else Levels.markov(*fit_chain(label, column, levels))
            for column, constant in zip(trace.T, steady, strict=True)
        ]
        fields[name] = distributions if len(distributions) > 1 else distributions[0]
    return fields


def misfits(scenario: ScenarioFields, traces: dict[str, Array]) -> Iterator[str]:
    """Signs that traces to be replayed are in other units than the scenario."""
    for name, trace in traces.items():
        if name == "harvest_uj":
            yield from changed_trace(scenario, trace)
        elif name != "pu_active":
            usual = np.mean([distribution.mean for distribution in scenario.per_user(name)])
            if not usual / _FAR_APART <= trace.mean() <= usual * _FAR_APART:
                yield (
                    f"{name}: its mean is {trace.mean():.3g} and the scenario's is {usual:.3g}, "
                    "and each reading moves to its nearest level; scale it, or use Scenario.fit"
                )


def _table(name: str, trace: ArrayLike, scenario: ScenarioFields) -> Floats:
    readings = measurements(name, trace)
    table = readings[:, None] if readings.ndim == 1 else readings
    if table.ndim != 2 or table.shape[1] not in (1, scenario.n_users) or not len(table):
        raise ValueError(
            f"{name} has shape {readings.shape}; give one row for each slot, with one column "
            f"or one for each of the {scenario.n_users} users"
        )
    rising = (np.diff(table, axis=0) > 0).all(axis=0)
    if rising.any() and not rising.all() and len(table) >= _LEAST_CLOCK_ROWS:
        raise ValueError(
            f"{name}: column {rising.argmax()} rises in every row, as times do and readings do "
            f"not; drop it with np.delete(x, {rising.argmax()}, axis=1)"
        )
    return table


def _as_stored(scenario: ScenarioFields, trace: Floats, warn: Callable[[str], None]) -> Floats:
    """What an empty battery would keep of each harvest, so that no burst inflates a level."""
    capped, quantum = np.minimum(trace, useful_harvest_uj(scenario)), scenario.quantum_uj
    for message in changed_trace(scenario, trace):
        warn(message)
    return quantum * nearest_quanta(capped, quantum)


def _fit_pu(on_air: Array, warn: Callable[[str], None]) -> dict[str, float]:
    if on_air.all() or not on_air.any():
        raise ValueError(
            f"pu_active is {on_air.any()} throughout its {len(on_air)} readings, so there is no "
            f"chain to fit; check its threshold, or set pu_activity = {int(on_air.any())}"
        )
    transitions = ring_transitions(on_air.astype(np.int64), 2)
    correlation = transitions[1, 1] - transitions[0, 1]
    if correlation < -3 / np.sqrt(len(on_air)):  # more than independent slots would show
        warn(
            f"pu_active: its correlation is {correlation:.2g}; the model takes 0 for a negative one"
        )
    return {"pu_activity": float(on_air.mean()), "pu_correlation": max(0.0, float(correlation))}
