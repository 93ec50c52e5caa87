"""Checks that a replayed episode is one that the model could have drawn."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crmac_gym import Episode
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.resets import reset_options
from crmac_gym.model.sampling import Chain, Sampler
from crmac_gym.support.arrays import Floats


def episodes_in(options: Iterable[Mapping[str, Any] | None]) -> list[Episode]:
    """Those that these `reset` options replay. The env itself rejects whatever is no episode."""
    given = [reset_options(one)[0] for one in options]
    listed = [x for one in given for x in (one if isinstance(one, Sequence) else [one])]
    return [one for one in listed if isinstance(one, Episode)]


def why_not_drawn(problem: Problem, episodes: Sequence[Episode]) -> str | None:
    """What in these episodes the problem's own sampler cannot give, if anything."""
    if not episodes:
        return None
    scenario, layout = problem.scenario, problem.draw_layout
    for episode in episodes:
        episode.check_fits(scenario)
        if not episode.pu_drawn:
            return "its pu_active was given, and not drawn"
    draws = np.stack([episode.to_draws(scenario) for episode in episodes])
    columns = np.arange(layout.width, dtype=np.float64)
    fields = layout.split(columns)._asdict()
    fields |= {f"inputs[{name!r}]": columns[own] for name, own in layout.further.items()}
    for chain in _as_chains(problem.sampler):
        field = next(name for name, own in fields.items() if chain.column in own)
        rows = scenario.horizon if field == "arrivals" else None  # the edge has no arrivals
        if step := _impossible_step(chain, draws[:, :rows, chain.column]):
            return f"its {field} {step}, which has probability 0 in the scenario"
    return None


def _as_chains(sampler: Sampler) -> Iterator[Chain]:
    """Every column that is drawn on levels. An independent one is a chain with equal rows."""
    for column in np.flatnonzero(np.isfinite(sampler.edges[0])).tolist():
        edges = np.tile(sampler.edges[:, column], (len(sampler.edges) + 1, 1))
        yield Chain(column, 0, sampler.values[:, column], edges)
    yield from sampler.chains


def _impossible_step(chain: Chain, values: Floats) -> str | None:
    """`values` is by [episode, row]."""
    values = np.roll(values, -chain.first_row, axis=1)  # in the order in which they are drawn
    possible = np.diff(np.minimum(chain.edges, 1), append=1) > 0  # [last level, level]
    levels = np.abs(values[..., None] - chain.values).argmin(axis=-1)
    known = np.isclose(values, chain.values[levels], rtol=1e-9, atol=0) & possible[-1, levels]
    if not known.all():
        return f"has the value {values[~known][0]:g}"
    if (jumps := ~possible[levels[:, :-1], levels[:, 1:]]).any():
        return f"goes from {values[:, :-1][jumps][0]:g} to {values[:, 1:][jumps][0]:g}"
    return None
