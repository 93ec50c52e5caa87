"""What was stored for the `age` preset before it had `queue_is_age` is still the same problem."""

import pickle
import shutil

import pytest

from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.bench.named_policies import NamedPolicy
from crmac_agents.labels import queue_title, unit_sources
from crmac_agents.runs import load_run, resume
from crmac_agents.sweep import plan_grid
from crmac_baselines import Solution, evaluate
from crmac_baselines.api.scorer import Scorer
from crmac_gym import Scenario
from helpers import DATA

STORED, AGE = DATA / "age-unlabelled", Scenario.preset("age")
BRIEF_AGE = AGE.replace(queue_size=2, battery_uj=0.4, horizon=3)


def test_only_the_field_decides_the_label():
    assert queue_title(unit_sources(AGE)) == "mean age"
    assert queue_title(unit_sources(AGE.replace(queue_is_age=False))) == "mean queue"


def test_a_pickle():
    kept = pickle.loads((STORED / "scenario.pkl").read_bytes())
    assert (kept, hash(kept), kept.queue_is_age) == (AGE, hash(AGE), False)


def test_a_solution():
    kept = Solution.load(STORED / "solution.npz", BRIEF_AGE)
    assert kept.scenario.queue_is_age
    assert evaluate(kept.policy, BRIEF_AGE).regret == pytest.approx(0, abs=1e-12)


def test_a_sweep_cell_keeps_its_key():
    (cell,) = plan_grid(AGE, {}, ["myopic"], [0], {}, None)
    assert (cell.key, cell.scenario["queue_is_age"]) == ("864d92ca098bd40d9d07", True)


def test_a_run_shares_a_row_with_a_later_seed():
    older = load_run(STORED / "run")
    newer = older.record.model_copy(update={"seed": 1})
    newer.scenario = older.record.scenario | {"queue_is_age": True}
    benchmark = Benchmark(BRIEF_AGE, Scorer())
    runs = [
        NamedPolicy("run", older.policy, older.policy.problem, x) for x in (older.record, newer)
    ]
    benchmark.add_agents(runs, "trained")
    assert len(benchmark.results.entries) == 1


@pytest.mark.slow
def test_a_run_resumes(tmp_path):
    run = resume(shutil.copytree(STORED / "run", tmp_path / "run"), steps=192)
    assert (run.scenario, run.record.steps) == (BRIEF_AGE, 192)
