"""How tight the penalised bound is with many users, and what it takes, as a Markdown table.

    python benchmarks/penalised_bound.py

Each bound has the default settings, and runs in a fresh process with warm kernels. The one for
`dense` itself is packaged, for the suite's table.
"""

import dataclasses
import json
import math

from crmac_agents.suite.record import BOUNDS_FILE
from crmac_baselines import Bound, evaluate, make_policy, noncausal_bound
from crmac_baselines.support.progress import no_progress
from crmac_gym import CrmacEnv, Scenario
from measuring import REPORT_PEAK, header, python, row

DENSE = Scenario.preset("dense")
TIMED = """
import dataclasses, json, time
from crmac_baselines import noncausal_bound
from crmac_gym import Scenario
started = time.perf_counter()
bound = noncausal_bound(Scenario.preset("dense").replace(n_users={users}), method="penalised")
print(json.dumps([dataclasses.asdict(bound), time.perf_counter() - started]))
"""


def main():
    noncausal_bound("small", method="penalised", episodes=2)  # compiles the kernels
    header("users", "`decomposed`", "penalised bound", "above it by", "time", "peak memory")
    for users in (4, 8, 16):
        scenario = DENSE.replace(n_users=users)
        printed, peak_kib = python("-c", TIMED.format(users=users) + REPORT_PEAK).splitlines()
        fields, seconds = json.loads(printed)
        bound, env = Bound(**fields), CrmacEnv(scenario, rewards="expected")
        played = evaluate(make_policy("decomposed", env), env, episodes=20_000, seed=0)
        earned, error = played.episode_return, math.hypot(bound.stderr, played.stderr)
        row(
            users,
            f"{earned:.3f} ± {played.stderr:.3f}",
            f"{bound.episode_return:.3f} ± {bound.stderr:.3f}",
            f"{bound.episode_return / earned - 1:.2%} ± {error / earned:.2%}",
            f"{seconds:.0f} s",
            f"{int(peak_kib) * 1024 / 1e9:.2f} GB",
        )
        if scenario == DENSE:
            BOUNDS_FILE.write_text(json.dumps({"dense": dataclasses.asdict(bound)}) + "\n")


if __name__ == "__main__":
    with no_progress():
        main()
