"""The public function that draws one entry of a policy's action over two entries of the state."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from crmac_baselines.api.figures.axes import given_or_new
from crmac_baselines.api.figures.columns import Columns, StateColumn
from crmac_baselines.api.figures.policy_rows import PolicyRows, mean_of, policy_rows
from crmac_baselines.api.preparing import default_problem_for
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym.formulas.symbols import as_written
from crmac_gym.support.arrays import Array, Floats
from crmac_gym.support.inputs import check_number, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_SAME_VALUE = 1e-3  # relative; it admits the four digits that an error lists
_MOST_LISTED = 25
_MOST_TICKS = 11
_BYTES_PER_CELL = 200  # with Matplotlib's own
_TITLE_WIDTH = 60


def plot_policy(
    policy: object,
    problem: ProblemLike | None = None,
    x: str = "battery_uj_1",
    y: str = "h_1",
    show: str = "power_mw_1",
    *,
    slot: int | None = None,
    ax: Axes | None = None,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
    **fixed: float,
) -> Axes:
    """Draw a heat map of one action column of `policy_table` over two of its state columns.

    The state's other entries, the slot among them, are fixed by keyword or else averaged by
    `probability`. The title says which, and the colour bar says "mean" if any cell is one. A cell
    is grey if it has no value: the policy never reaches the states to be averaged, or nobody
    senses there to give a sensing time. With nothing to average, unreached states are drawn too.

    Args:
        policy: A policy, as for `evaluate`. It must have an exact score.
        problem: A scenario or an env, as for `evaluate`.
        x: The state column along the horizontal axis.
        y: The state column along the vertical axis.
        show: The action column that gives the colour.
        slot: The slot to fix, counted from 0.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        deterministic: If False, a Stable-Baselines3 model is taken as it samples its actions.
        limits: The most memory and work to spend.
        **fixed: The values of other state columns, such as `battery_uj_2=0.5`. Each must be one
            that the column takes, to four digits.

    Returns:
        The axes. `ax.figure.savefig(...)` writes the figure.

    Raises:
        NotExactError: If the policy or env has no exact score.
        TooLargeError: If the work would pass `limits`.
        ValueError: If a name or a fixed value is unknown, or the policy never reaches the states.

    Example:
        >>> from crmac_baselines import plot_policy, solve
        >>> ax = plot_policy(solve("small").policy, "small", x="battery_uj_1", y="g_1", slot=10)
        >>> ax.get_xlabel()
        'battery of user 1 (µJ)'
    """
    if problem is None:
        problem = default_problem_for(policy)
    with policy_rows(policy, problem, deterministic, limits) as listing:
        columns = listing.columns
        _check_names(columns, x, y, show, fixed)
        numbers = {name: _number_of(name, value, columns) for name, value in fixed.items()}
        if slot is not None:
            numbers["slot"] = listing.checked_slot(slot)
        if twice := numbers.keys() & {x, y}:
            raise ValueError(f"{min(twice)} is both an axis and fixed; leave out its keyword")
        sizes = zip(columns.state, listing.shape([x, y, *numbers]), strict=True)
        averaged = [name for name, size in sizes if size > 1]
        cells, randomised = _cells(listing, x, y, show, numbers, weighted=bool(averaged))

    ax = given_or_new(ax)
    edges = _edges(ax.xaxis, columns.state[x]), _edges(ax.yaxis, columns.state[y])
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(cells))
    ax.set_facecolor("0.85")
    label = columns.action[show].label
    is_mean = (averaged or randomised) and not label.startswith("probability of")
    ax.figure.colorbar(mesh, ax=ax, label=f"mean {label}" if is_mean else label)
    ax.set_title(_title(columns, numbers, averaged, randomised), fontsize="small")
    return ax


def _check_names(columns: Columns, x: str, y: str, show: str, fixed: Collection[str]) -> None:
    for kind, name in [("x", x), ("y", y), *(("keyword", name) for name in fixed)]:
        if name not in columns.shown:
            raise unknown(f"state column for {kind}:", name, columns.shown)
    if show not in list(columns.action):
        raise unknown("action column for show:", show, columns.action)
    if x == y:
        raise ValueError(f"x and y are both {x!r}; choose two of: {', '.join(columns.shown)}")


def _number_of(name: str, given: object, columns: Columns) -> int:
    values = columns.state[name].values
    value = check_number(name, int(given) if isinstance(given, bool) else given, low=-math.inf)
    nearest = int(np.abs(values - value).argmin())
    if not math.isclose(values[nearest], value, rel_tol=_SAME_VALUE):
        texts = [_text(x) for x in values]
        listed = texts if len(texts) <= _MOST_LISTED else [*texts[:3], "…", texts[-1]]
        raise ValueError(
            f"{name} = {value:g} is not among its values, {', '.join(listed)}; the nearest is "
            f"{texts[nearest]}"
        )
    return nearest


def _cells(
    listing: PolicyRows, x: str, y: str, show: str, fixed: Mapping[str, int], weighted: bool
) -> tuple[Floats, bool]:
    """The mean of a column by [y, x], and whether the policy is random in any state behind it."""
    state = listing.columns.state
    shape, entries = [len(state[name].values) for name in (y, x)], [*map(list(state).index, (y, x))]
    count, randomised, reached = math.prod(shape), False, False
    listing.require_room("The policy's plot", [show], _BYTES_PER_CELL * count)
    sums, shares = np.zeros((2, count))
    for rows in listing.batches([show], fixed, reached_only=weighted):
        cell = rows.points[:, entries[0]] * shape[1] + rows.points[:, entries[1]]
        weights = rows.probability if weighted else 1.0
        sums += np.bincount(cell, weights * rows.sums[show], count)
        shares += np.bincount(cell, weights * rows.shares[show], count)
        randomised, reached = randomised or bool(rows.randomised.any()), True
    if not reached:
        raise ValueError(
            f"The policy never reaches a state with {_settings(listing.columns, fixed)}, so there "
            "is nothing to average. Fix other values, or fix every entry but x and y."
        )
    # Or a policy that does the same everywhere would be coloured by its rounding errors.
    return as_written(mean_of(sums, shares)).reshape(shape), randomised


def _edges(axis: Axis, column: StateColumn) -> Array:
    """Label an axis, and give its cells' edges. Uneven levels get cells of one width too."""
    values = column.values
    axis.set_label_text(column.label)
    steps = np.diff(values)
    even = len(steps) > 0 and np.allclose(steps, steps[0], atol=0)
    centres, width = (values, steps[0]) if even else (np.arange(len(values)), 1)
    if even and len(values) > _MOST_TICKS:  # Matplotlib then picks round numbers that fit
        from matplotlib.ticker import AutoLocator

        locator = AutoLocator()
        locator.set_params(integer=values.dtype.kind == "i")
        axis.set_major_locator(locator)
    else:
        ticks = slice(None, None, math.ceil(len(values) / _MOST_TICKS))
        axis.set_ticks(centres[ticks], [_text(x, digits=3) for x in values[ticks]])
    return np.append(centres - width / 2, centres[-1] + width / 2)


def _title(
    columns: Columns, fixed: Mapping[str, int], averaged: Sequence[str], randomised: bool
) -> str:
    averaged = [*averaged, *["the policy's random choice"] * randomised]
    lines = _settings(columns, fixed), f"averaged over {', '.join(averaged)}" * bool(averaged)
    return "\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in lines if line)


def _settings(columns: Columns, fixed: Mapping[str, int]) -> str:
    shown = (name for name in columns.shown if name in fixed)
    return ", ".join(f"{name}={_text(columns.state[name].values[fixed[name]])}" for name in shown)


def _text(value: float, digits: int = 4) -> str:
    return str(value) if isinstance(value, np.integer) else f"{value:.{digits}g}"
