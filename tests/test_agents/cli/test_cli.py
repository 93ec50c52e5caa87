import csv
import io
import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from cases import OPTIMAL_RETURNS, SHADOW_PRICES, TINY
from crmac_baselines import evaluate
from crmac_gym import Scenario
from crmac_gym.sb3 import CrmacVecEnv
from helpers import DATA, run_python


def test_solve_saves_what_evaluate_opens(crmac):
    solved = crmac("solve --scenario tiny.json --out best.npz --table table.npy --json").json
    assert solved["episode_return"] == pytest.approx(OPTIMAL_RETURNS["tiny"], rel=1e-9)
    assert crmac("evaluate best.npz --json").json["regret"] == pytest.approx(0, abs=1e-12)
    assert np.load("table.npy").shape[0] == 3
    assert "0.259435" in crmac("solve --scenario tiny.json").out
    constrained = crmac("solve --scenario tiny.json --constrained --json").json
    assert constrained["shadow_price"] == pytest.approx(SHADOW_PRICES["tiny"])


def test_scenarios_lists_presets_and_writes_scenario_files(crmac):
    assert "dense" in crmac("scenarios").out
    assert Scenario.from_dict(crmac("scenarios --json").json["small"]) == Scenario.preset("small")
    line = "scenarios --json --scenario tiny.json --set h.mean=2 --set ACCESS=Chosen"
    line += " --set powers_mw=[0,1]"
    expected = TINY.replace(h={"mean": 2, "levels": 2}, access="chosen", powers_mw=[0, 1])
    assert Scenario.from_dict(crmac(line).json) == expected
    shadow = crmac("scenarios --json --scenario tiny.json --set price=shadow").json
    assert shadow["price"] == pytest.approx(SHADOW_PRICES["tiny"])


def test_train_never_reuses_a_folder_and_evaluate_agrees(crmac):
    Path("mine.toml").write_text("n_envs = 10")
    line = "train post-decision --scenario tiny.json --steps 30 --config mine.toml --json"
    first, second = crmac(line).json, crmac(line).json
    assert first["run"] != second["run"]
    assert (first["steps"], first["label"]) == (30, "model-aided")
    assert crmac("evaluate --json", first["run"]).json["regret"] == first["regret"]
    assert crmac("train --json --steps 60 --resume", first["run"]).json["steps"] == 60


@pytest.mark.parametrize(
    ("algorithm", "forms"),
    [
        (PPO, {"observations": "multidiscrete"}),
        (A2C, {}),
        (DQN, {"actions": "discrete"}),
        (SAC, {"actions": "box"}),
        (TD3, {"actions": "box"}),
    ],
)
def test_a_plain_zip_needs_no_explaining(crmac, algorithm, forms):
    env = CrmacVecEnv(1, TINY, **forms)
    model = algorithm("MlpPolicy", env, seed=1)
    model.save("agent.zip")
    assert (
        crmac("evaluate agent.zip --scenario tiny.json --json").json["regret"]
        == evaluate(model, env).regret
    )


def test_a_normalised_zip_needs_its_statistics(crmac):
    env = VecNormalize(CrmacVecEnv(4, TINY))
    model = A2C("MlpPolicy", env, seed=0).learn(100)
    model.save("agent.zip"), env.save("stats.pkl")
    line = "evaluate agent.zip --scenario tiny.json --json"
    assert "--vec-normalize" in crmac(line).status
    assert crmac(line, "--vec-normalize", "stats.pkl").json["regret"] == evaluate(model, env).regret


def test_statistics_are_not_applied_to_a_model_trained_without(crmac):
    A2C("MlpPolicy", CrmacVecEnv(4, TINY), seed=0).learn(20).save("plain.zip")
    VecNormalize(CrmacVecEnv(4, TINY)).save("stats.pkl")
    options = "--scenario tiny.json --vec-normalize stats.pkl"
    assert "trained without VecNormalize" in crmac(f"evaluate plain.zip {options}").status
    assert "for .zip files" in crmac(f"evaluate json:dumps {options}").status


def test_a_callable_and_its_diagnosis(crmac):
    Path("loud_policy.py").write_text("def act(seen):\n    return [15] * len(seen)\n")
    result = crmac(
        "evaluate loud_policy:act --actions discrete --scenario tiny.json --diagnose --json"
    ).json
    assert result["regret"] == pytest.approx(
        crmac("evaluate full-power --scenario tiny.json --json").json["regret"]
    )
    assert sum(result["diagnosis"]["by_slot"]) == pytest.approx(result["regret"])
    assert "costliest" in crmac("evaluate myopic --scenario tiny.json --diagnose").out


def test_evaluate_simulates_where_it_must_and_says_so(crmac):
    assert crmac("evaluate noncausal --scenario tiny.json --json").json["episodes"] == 4000
    dense = crmac("evaluate myopic --scenario dense --set horizon=2 --json").json
    assert dense["regret"] is None
    assert "No exact optimum" in dense["note"]
    assert 0.5 < dense["share_of_bound"] < 1.1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve --set horizn=3", "Did you mean 'horizon'"),
        ("solve --set horizon", "name=value"),
        ("solve --set price=4,4", "comma"),
        ("solve --set price.mean=1", "not one distribution"),
        ("solve --scenario missing.toml", "missing.toml: No such file"),
        ("solve --scenario dense", "decomposed"),
        ("solve --max-work 5", "--max-work"),
        ("solve --scenario small --out tiny.json/x.npz", "tiny.json"),
        ("train pp0", "Did you mean 'ppo'"),
        ("train --steps many", "steps = 'many'"),
        ("train --out .", "not empty"),
        ("train --resume .", "not a run folder"),
        ("train --resume . --set horizon=2", "only --steps"),
        ("train dqn --scenario dense", "too many outputs"),
        ("evaluate nothing", "run folder"),
        ("evaluate no_such_module:act", "Cannot import"),
        ("evaluate json:dumps --scenario tiny.json", "raised TypeError"),
        ("evaluate cut.zip", "cut.zip is cut short"),
        ("evaluate cut.npz", "cut.npz"),
        ("evaluate solution.npz --scenario small", "another scenario"),
        ("evaluate ppo --scenario small", "another scenario, which differs in"),
        ("bench --results tiny.json", "tiny.json.*another kind"),
        ("bench --results newer.json", "newer.json.*upgrade"),
        ("bench --results cut.zip", "cut.zip.*cut short"),
        ("sweep --out s --vary horizn=1,2", "Did you mean"),
        ("sweep --out s --policy best", "Unknown policy"),
        ("sweep --out s --vary price=1,20 --set price=shadow", "price is given two ways"),
        ("sweep --out s --vary h.mean=1,2 --set H.mean=3", "h.mean is given two ways"),
        ("sweep --out s --vary h=1,2 --set h.mean=3", "h is given two ways, as h.mean"),
        ("sweep --out s --vary h=1,2 --vary h.mean=3,4", "h is given two ways"),
        ("solve --set h.mean=3 --set h=1", "h is given two ways"),
        ("sweep --out s --vary price=1,2,3,4,5,6 --seeds 10000", "120,000 runs"),
        ("sweep --out s --jobs 100000", "jobs = 100000"),
        ("train --steps 1e30", "steps = 1e.30"),
        ("train post-decision --set horizon=1000 --set battery_uj=100000", "16.0 GB.*battery_uj"),
    ],
)
def test_mistakes_end_in_one_message(crmac, line, cause):
    Path("cut.zip").write_bytes(b"PK\x03\x04"), Path("cut.npz").write_bytes(b"PK\x03\x04")
    Path("newer.json").write_text(json.dumps({"format": "crmac-results", "format_version": 9}))
    shutil.copy(DATA / "solution-v1.npz", "solution.npz")
    finished = crmac(line)
    assert finished.status.startswith("Error: ")
    assert re.search(cause, finished.status)
    assert not finished.out
    assert not list(Path().glob("runs/*"))


@pytest.mark.parametrize(
    "line",
    [
        "bench --seeds 100000000",
        "sweep --out s --seeds 100000000",
        "evaluate random --episodes 10000000000",
        f"evaluate random --seed {10**30}",
        "paper --out p --paths 100000000",
    ],
)
def test_oversize_counts_are_refused_by_their_flag(crmac, line):
    finished = crmac(line)
    assert finished.status == 2
    assert line.split()[-2] in re.sub("\x1b.*?m", "", finished.err)


@pytest.mark.parametrize("encoding", ["ascii", "cp1251"])
@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("--help", "values x policies"),
        ("sweep --help", "values x policies"),
        (f"bench --results {DATA / 'results-v1.json'}", r"\d\.\d\dx"),
        ("evaluate myopic --scenario tiny.json --diagnose", r"battery \([uµ]J\)"),
    ],
    ids=range(4),
)
def test_any_encoding_of_the_output_will_do(crmac, monkeypatch, encoding, line, shown):
    output = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    assert not crmac(line).status
    assert re.search(shown, output.buffer.getvalue().decode(encoding))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are any bytes")
def test_a_name_in_another_encoding_is_reported_and_saved(crmac):
    name = os.fsdecode(b"caf\xe9")
    shutil.copytree(DATA / "run-v1-post-decision", name)
    assert not crmac("bench --out report", name).status
    assert "caf" in Path("report/report.html").read_text(encoding="utf-8")


def test_help_imports_nothing_heavy():
    code = "import sys, crmac_agents.cli; print({'numpy', 'torch'} & set(sys.modules))"
    assert run_python("-c", code).strip() == "set()"


@pytest.mark.slow
def test_paper_writes_four_figures_and_the_losses(crmac, monkeypatch):
    from crmac_agents.paper import experiments

    monkeypatch.setattr(experiments, "SHORT_HORIZONS", (3,))
    monkeypatch.setattr(experiments, "BATTERIES_UJ", (0.5, 1.0))
    noncausal, causal, heuristic = crmac("paper --out figures --paths 5 --json").json
    assert abs(noncausal["throughput"] - 0.592) < 4 * noncausal["stderr"]
    assert (causal["throughput"], heuristic["throughput"]) == pytest.approx(
        (0.557, 0.510), abs=5e-4
    )
    assert (causal["loss_in_paper"], heuristic["loss_in_paper"]) == (0.057, 0.147)
    assert (
        len(list(Path("figures").glob("fig?.png")))
        == len(list(Path("figures").glob("fig?.csv")))
        == 4
    )
    rows = list(csv.DictReader(Path("figures/fig1.csv").read_text().splitlines()))
    shares = {
        method: [float(r["sensing_share"]) for r in rows if r["method"] == method]
        for method in ("alternation", "global optimum")
    }
    assert shares["global optimum"] == pytest.approx([0.05] * 5)
    assert max(shares["alternation"]) > 0.06
