"""How close the heuristics and bounds are, and what quantisation costs, as Markdown tables.

    python benchmarks/references.py

Compared figures come from the same episodes, and ± is the standard error of their difference.
"""

import numpy as np

from crmac_baselines import evaluate, make_policy, noncausal_bound, solve
from crmac_baselines.scoring.simulation import simulate
from crmac_baselines.support.episodes import standard_error
from crmac_baselines.support.progress import no_progress
from crmac_gym import Levels, Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from measuring import header, row

HEURISTICS = ("decomposed", "myopic", "fixed-fraction", "full-power", "random")


def returns(name, scenario, episodes, quantised=True):
    problem = Problem(scenario, rewards="expected", quantised=quantised)
    return reward(scenario.price, *simulate(make_policy(name, problem), problem, episodes, seed=0))


def heuristics():
    large, dense = Scenario.preset("large"), Scenario.preset("dense")
    optimum, best = solve(large).episode_return, returns("dp", large, 100_000)
    header("policy", "`default` (exact)", "`large`", "return on `dense`")
    for name in HEURISTICS:
        shortfall = (best - returns(name, large, 100_000)) / optimum
        played = returns(name, dense, 20_000)
        row(
            f"`{name}`",
            f"{evaluate(make_policy(name)).share_of_optimum:.2%}",
            f"{1 - shortfall.mean():.2%} ± {standard_error(shortfall):.2%}",
            f"{played.mean():.2f} ± {standard_error(played):.2f}",
        )


def bounds():
    header("problem", "optimum", "exact bound", "relaxation", "penalised bound")
    for name in ("default", "large"):
        optimum = solve(name).episode_return
        found = [noncausal_bound(name, episodes=4000, method=m) for m in ("exact", "relaxed")]
        found.append(noncausal_bound(name, method="penalised"))
        shares = (f"{b.episode_return / optimum:.1%} ± {b.stderr / optimum:.1%}" for b in found)
        row(f"`{name}`", f"{optimum:.4f}", *shares)
    for name, problem, penalised in (
        ("`dense`", "dense", "[below](#the-penalised-bound)"),
        ("continuous", Problem(Scenario(), quantised=False), "none"),
    ):
        bound = noncausal_bound(problem, episodes=500)
        row(name, "none", "none", f"{bound.episode_return:.2f} ± {bound.stderr:.2f}", penalised)


def with_levels(levels, **changes):
    gain, harvest = Levels.exponential(1, levels), Levels.exponential(0.4, levels)
    return Scenario(g=gain, h=gain, harvest_uj=harvest, **changes)


def quantisation():
    finer = {
        "quantum_uj": 0.025,
        "powers_mw": np.linspace(0, 1, 21),
        "sensing_times_ms": np.linspace(0.2, 0.8, 7),
    }
    grids = [(f"{levels}", with_levels(levels)) for levels in (1, 2, 3, 5, 8, 12, 20)]
    grids.append(("12, finer energy and actions", with_levels(12, **finer)))
    played = [returns("dp", scenario, 100_000, quantised=False) for _, scenario in grids]
    best = max(played, key=np.mean)
    header("levels", "the DP expects", "it earns unquantised", "loss against the best row")
    for (name, scenario), own in zip(grids, played, strict=True):
        loss = (best - own) / best.mean()
        expects = f"{solve(scenario).episode_return:.3f}"
        row(name, expects, f"{own.mean():.3f}", f"{loss.mean():.1%} ± {standard_error(loss):.1%}")


if __name__ == "__main__":
    with no_progress():
        heuristics()
        bounds()
        quantisation()
