"""Lists the grid points of a sweep: every combination of scenario values, policies and seeds."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from crmac_agents import learners
from crmac_agents.overrides import apply_settings, field_of, means_shadow, refuse_overridden
from crmac_agents.sweep.grid_points import GridPoint
from crmac_agents.sweep.swept_policies import read_policies
from crmac_gym import Scenario
from crmac_gym.scenario import as_stored
from crmac_gym.support.inputs import check_count

MAX_GRID_POINTS = 100_000
NOT_FOR_OWN_FUNCTIONS = "Hyperparameters are for the packaged learners; set yours in your function."


def plan_grid(
    scenario: Scenario,
    varied: Mapping[str, Sequence[Any]],
    policies: Sequence[str],
    seeds: Sequence[int],
    hyperparameters: Mapping[str, object],
    episodes: int | None,
    shadow_price: bool = False,
) -> list[GridPoint]:
    """Every combination. A mistake that would fail all points is refused here instead."""
    for key, values in varied.items():
        field_of(key)  # refuses a misspelt field
        if not values:
            raise ValueError(f"{key} has no values to take; write {key}=1,2,3.")
    for order in (list(varied), list(varied)[::-1]):  # each labels a column, so each must hold
        refuse_overridden([*order, "price"] if shadow_price else order)
    swept = read_policies(policies)
    trained = [policy.source for policy in swept if policy.source in learners.LEARNERS]
    settings = {name: learners.hyperparameters(name, hyperparameters) for name in trained}
    if hyperparameters and not trained and any(policy.trainer for policy in swept):
        raise ValueError(NOT_FOR_OWN_FUNCTIONS)
    episodes = None if episodes is None else check_count("episodes", episodes)
    count = math.prod(map(len, [*varied.values(), swept, seeds]))
    if not 1 <= count <= MAX_GRID_POINTS:
        raise ValueError(
            f"These values, policies and seeds make {count:,} runs; a sweep has 1 to "
            f"{MAX_GRID_POINTS:,}."
        )
    _require_a_scenario(scenario, varied)
    grid = itertools.product(itertools.product(*varied.values()), swept, seeds)
    return [
        GridPoint(
            scenario=as_stored(scenario.to_dict()),
            values=dict(zip(varied, values, strict=True)),
            shadow_price=shadow_price,
            policy=policy.source,
            seed=seed,
            hyperparameters=settings.get(policy.source, {}),
            episodes=episodes,
            trainer=policy.trainer,
            label=policy.label,
            stored=policy.trainer is None,  # nothing shows an edit to all that a scheme may read
        )
        for values, policy, seed in grid
    ]


def _require_a_scenario(scenario: Scenario, varied: Mapping[str, Sequence[Any]]) -> None:
    """If no values make a scenario, as with a mistyped name, raise the error of the first."""
    first_error = None
    for values in itertools.product(*varied.values()):
        settings = dict(zip(varied, values, strict=True))
        if means_shadow(settings.get("price")):  # finding it would take a solve
            del settings["price"]
        try:
            with warnings.catch_warnings():  # each point gives its own
                warnings.simplefilter("ignore")
                apply_settings(scenario, settings)
            return
        except ValueError as error:
            first_error = first_error or error
    assert first_error is not None
    raise first_error
