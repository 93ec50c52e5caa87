"""Computes the numbers behind the paper's figures, all on the `paper` preset."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np

from crmac_agents.workers import in_workers
from crmac_baselines import noncausal_bound, solve
from crmac_baselines.offline import KnownPath, alternate, exhaustive_search
from crmac_baselines.solver.optima.unconstrained import solve_all_sensing
from crmac_baselines.support.episodes import standard_error
from crmac_baselines.support.progress import ProgressBar, no_progress
from crmac_gym import Levels, Scenario
from crmac_gym.envs.problem import Problem

SHORT_HORIZONS, LONG_HORIZONS = (2, 3, 4), (10, 15, 20)
HARVEST_MEANS_UJ = (0.25, 0.5, 1.0, 1.5, 2.0)
GAIN_RATIOS = (0.25, 0.5, 1.0, 2.0, 4.0)
BATTERIES_UJ = (0.4, 0.7, 1.0, 1.5, 2.0)
NONCAUSAL, CAUSAL, HEURISTIC = "non-causal", "causal", "heuristic"
REPORTED_LOSSES = {CAUSAL: 0.057, HEURISTIC: 0.147}  # the paper's, at M = 3 and B_max = 1 µJ
_EPISODES_PER_PATH = 40  # a quantised episode is this much cheaper than an exhaustive search
_LOSS_EPISODES_PER_PATH = 1000


class Point(NamedTuple):
    figure: str
    method: str
    horizon: int
    x: float
    mean: float
    stderr: float  # 0 where the value is exact


def figure_points(paths: int, seed: int) -> list[Point]:
    paper = Scenario.preset("paper")
    tasks: list[Callable[[], list[Point]]] = []
    for horizon in SHORT_HORIZONS:
        short = paper.replace(horizon=horizon)
        for mean in HARVEST_MEANS_UJ:
            scenario = short.replace(harvest_uj=Levels.exponential(mean, 5))
            tasks.append(partial(_sensing_times, "fig1", mean, scenario, paths, seed))
        for ratio in GAIN_RATIOS:
            scenario = short.replace(h=Levels.exponential(ratio, 5))
            tasks.append(partial(_sensing_times, "fig2", ratio, scenario, paths, seed))
        for battery in BATTERIES_UJ:
            scenario = short.replace(battery_uj=battery)
            tasks.append(partial(_throughputs, scenario, _EPISODES_PER_PATH * paths, seed))
    for horizon in LONG_HORIZONS:
        for battery in BATTERIES_UJ:
            tasks.append(
                partial(_long_heuristic, paper.replace(horizon=horizon, battery_uj=battery))
            )
    found: dict[int, list[Point]] = {}
    with ProgressBar("Reproducing the paper", len(tasks)) as progress:
        for number, finished in in_workers(tasks, joblib.cpu_count()):
            found[number] = finished.result()
            progress.advance()
    return [point for number in sorted(found) for point in found[number]]


def losses(paths: int, seed: int) -> Iterator[dict[str, Any]]:
    """Throughput and its loss against the non-causal optimum, beside the paper's."""
    best, *others = _throughputs(Scenario.preset("paper"), _LOSS_EPISODES_PER_PATH * paths, seed)
    for point in (best, *others):
        compared = point is not best
        yield {
            "method": point.method,
            "throughput": point.mean,
            "stderr": point.stderr,
            "loss": 1 - point.mean / best.mean if compared else None,
            "loss_stderr": point.mean * best.stderr / best.mean**2 if compared else None,
            "loss_in_paper": REPORTED_LOSSES.get(point.method),
        }


def _sensing_times(figure: str, x: float, scenario: Scenario, paths: int, seed: int) -> list[Point]:
    """Mean τ / T on unquantised paths with an infinite battery, for the best a and θ."""
    shares = []
    for draws in Problem(scenario, quantised=False).sampler.draw(
        np.random.default_rng(seed), paths
    ):
        path = KnownPath(scenario, Problem(scenario).episode_of(draws), finite_battery=False)
        best = exhaustive_search(path)
        plans = alternate(path, best.schedule), best
        shares.append([plan.sensing_times_ms.mean() / scenario.slot_ms for plan in plans])
    return [
        Point(
            figure,
            method,
            scenario.horizon,
            x,
            float(column.mean()),
            round(standard_error(column), 12),
        )
        for method, column in zip(
            ("alternation", "global optimum"), np.array(shares).T, strict=True
        )
    ]


def _throughputs(scenario: Scenario, episodes: int, seed: int) -> list[Point]:
    chosen, horizon, x = scenario.replace(access="chosen"), scenario.horizon, scenario.battery_uj
    with no_progress():
        bound = noncausal_bound(chosen, episodes=episodes, seed=seed)
    return [
        Point(
            "fig3", NONCAUSAL, horizon, x, bound.episode_return / horizon, bound.stderr / horizon
        ),
        Point("fig3", CAUSAL, horizon, x, solve(chosen).throughput, 0.0),
        Point("fig3", HEURISTIC, horizon, x, _heuristic(scenario), 0.0),
    ]


def _long_heuristic(scenario: Scenario) -> list[Point]:
    return [
        Point("fig4", HEURISTIC, scenario.horizon, scenario.battery_uj, _heuristic(scenario), 0.0)
    ]


def _heuristic(scenario: Scenario) -> float:
    return solve_all_sensing(Problem(scenario)).throughput
