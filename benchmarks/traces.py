"""What a fitted model forecasts, and what its policy earns on a real year of sun, as Markdown.

    python benchmarks/traces.py

The year is the typical one for Greensboro, North Carolina, that pvlib ships.
"""

from pathlib import Path

import pvlib

from crmac_baselines import evaluate, make_policy, noncausal_bound, solve
from crmac_gym import Episode, Scenario
from measuring import header, row

HEADER = "model", "forecast", "earned", "forecast / earned", "earned / foresight"


def compare(fitted_on, scored_on, runs=20):
    """Rows for the chain and for its distribution without memory, each played as one long run."""
    plain = Scenario.preset("small").replace(continuing=True, horizon=len(scored_on))
    scenario = plain.fit(harvest_uj=fitted_on, levels=6)
    episodes = [Episode.windows(scenario, harvest_uj=scored_on, seed=k)[0] for k in range(runs)]
    foresight = noncausal_bound(scenario, episodes=episodes).episode_return / scenario.horizon
    for name, policy, model in (
        ("with memory", "dp", scenario),
        ("without", "memoryless-dp", scenario.without_memory()),
    ):
        forecast = solve(model).episode_return / scenario.horizon
        score = evaluate(make_policy(policy, scenario), scenario, episodes=episodes)
        earned, error = score.episode_return / scenario.horizon, score.stderr / scenario.horizon
        ratios = f"{forecast / earned:.2f}", f"{earned / foresight:.0%}"
        yield name, f"{forecast:.4f}", f"{earned:.4f} ± {error:.4f}", *ratios


if __name__ == "__main__":
    weather = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")[0]
    sun = 0.4 * weather["ghi"] / weather["ghi"].mean()
    half = len(sun) // 2
    header(*HEADER)
    for cells in compare(sun[:half], sun[half:]):
        row(*cells)
