"""Every command scores on held-out episodes, and passes on what the score's note says."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from cases import TINY
from crmac_agents.runs import load_run
from crmac_agents.sweep import plan_grid
from crmac_agents.sweep.grid_points import run_point
from crmac_baselines import evaluate, make_policy
from crmac_baselines.support.episodes import HELD_OUT_SEED
from crmac_gym import CrmacEnv
from helpers import DATA

NETWORKS = """
from stable_baselines3.common.torch_layers import FlattenExtractor
class Roots(FlattenExtractor):
    def forward(self, observations):
        return observations.sqrt()
"""


def test_bench_and_evaluate_simulate_held_out_episodes_unless_a_seed_asks_for_others(crmac):
    def expected(seed):
        return evaluate(make_policy("myopic", TINY), TINY, episodes=30, seed=seed).episode_return

    options = "--scenario tiny.json --episodes 30 --json"
    entries = crmac(f"bench myopic {options}").json["entries"]
    benched = next(entry["score"] for entry in entries if entry["name"] == "myopic")
    assert benched["episode_return"] == expected(HELD_OUT_SEED) != expected(0)
    assert crmac(f"evaluate myopic {options}").json["episode_return"] == expected(HELD_OUT_SEED)
    assert crmac(f"evaluate myopic {options} --seed 0").json["episode_return"] == expected(0)


@pytest.mark.slow
def test_train_simulates_held_out_episodes_and_says_why(crmac):
    line = "train post-decision --scenario tiny.json --set n_users=12 --steps 3 --param n_envs=1"
    trained = crmac(line, "--json", "--out", "run").json
    run = load_run("run")
    held_out = evaluate(run.policy, run.scenario, episodes=4000, seed=HELD_OUT_SEED)
    assert trained["episode_return"] == held_out.episode_return
    assert "too much memory or time" in trained["note"]


def test_a_run_on_its_own_seed_gets_a_note(crmac):
    run = DATA / "run-v1-post-decision"
    seed = load_run(run).record.seed
    assert "may have met" in crmac(f"evaluate --episodes 5 --seed {seed}", run).out
    assert "may have met" not in crmac("evaluate --episodes 5", run).out


@pytest.mark.slow
def test_bench_shows_and_stores_a_policys_note(crmac):
    MaskablePPO("MlpPolicy", CrmacEnv(TINY), seed=0).save("agent.zip")
    note = "agent.zip: The policy takes action masks"
    assert note in crmac("bench agent.zip --scenario tiny.json --out report").out
    assert note in Path("report/report.html").read_text(encoding="utf-8")
    assert note in crmac("bench --results report/results.json").out


@pytest.mark.parametrize("line", ["evaluate run", "evaluate myopic", "bench myopic", "bench"])
def test_statistics_without_a_zip_are_refused(crmac, line):
    shutil.copytree(DATA / "run-v1-post-decision", "run")
    assert "--vec-normalize is for .zip" in crmac(f"{line} --vec-normalize missing.pkl").status


@pytest.mark.parametrize(
    "line",
    ["bench --no-train --steps 5", "evaluate myopic --actions box", "solve --beliefs 5"],
)
def test_an_option_that_has_no_effect_is_named(crmac, line):
    finished = crmac(line, "--scenario", "tiny.json")
    assert not finished.status
    assert f"no effect: {line.split()[-2]}." in finished.err


def test_a_zip_finds_the_users_module_in_the_current_folder(crmac, monkeypatch):
    Path("own_networks.py").write_text(NETWORKS)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        own = {"features_extractor_class": __import__("own_networks").Roots}
    model = PPO("MlpPolicy", CrmacEnv(TINY), policy_kwargs=own, seed=0)
    model.save("model.zip")
    del sys.modules["own_networks"]

    scored = crmac("evaluate model.zip --scenario tiny.json --json").json
    assert scored["regret"] == evaluate(model, TINY).regret


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")
def test_every_command_says_that_a_constrained_run_is_over_its_limit(crmac):
    scenario = TINY.replace(cost_formula="1")
    Path("costly.json").write_text(json.dumps(scenario.to_dict()))
    settings = {"steps": 16, "n_envs": 4, "n_steps": 4, "batch_size": 16}
    options = " ".join(f"--param {name}={value}" for name, value in settings.items())
    warning = "100 times its limit"
    assert warning in crmac(f"train ppo-lagrangian --scenario costly.json --out run {options}").out
    assert warning in crmac("evaluate run").out
    assert warning in crmac("bench run").out
    (point,) = plan_grid(scenario, {}, ["ppo-lagrangian"], [0], settings, None)
    assert warning in run_point(point)[1].note
