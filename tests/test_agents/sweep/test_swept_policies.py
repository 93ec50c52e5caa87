"""A user's own scheme in a sweep, and names in the legend."""

import csv
import json
import sys
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cases import TINY
from crmac_agents.sweep import backends, plan_grid, summary
from crmac_agents.sweep.grid_points import run_point
from crmac_agents.sweep.swept_policies import read_policies, split_policies
from crmac_baselines import evaluate, make_policy

SCHEMES = """
import os
from pathlib import Path
from crmac_baselines import make_policy

print("imported")
NUMBER = 3

def make(env):
    print("made")
    return make_policy(Path("which.txt").read_text(), env)

def fragile(env):
    assert env.unwrapped.scenario.horizon != 1, "too short"
    return make(env)

def fatal(env):
    return os._exit(3) if env.unwrapped.scenario.horizon == 1 else make(env)

def optional(env, threshold="own"): return threshold
def named(env, threshold="own", *, seed=None): return f"{threshold} {seed}"
def second(env, number): return number
def budgeted(env, seed, budget): pass
"""
LINE = "sweep --scenario tiny.json --vary horizon=1,2 --out s --jobs 1"


@pytest.fixture
def schemes(crmac):
    Path("schemes.py").write_text(SCHEMES)
    Path("which.txt").write_text("full-power")
    yield
    sys.modules.pop("schemes", None)


@pytest.fixture
def figures(monkeypatch):
    """Runs sweeps in this process, and keeps their figures."""
    drawn = []
    monkeypatch.setattr(backends, "make_backend", lambda *_: lambda x: map(run_point, x))
    monkeypatch.setattr(summary, "write_png", lambda _, figure: drawn.append(figure))
    monkeypatch.setattr(summary, "write_pdf", lambda *_: None)
    return drawn


def returns_of(name):
    scenarios = [TINY.replace(horizon=horizon) for horizon in (1, 2)]
    return pytest.approx([evaluate(make_policy(name, x), x).episode_return for x in scenarios])


def test_a_scheme_is_scored_anew_whatever_was_edited(crmac, schemes, figures):
    assert returns_of("myopic") != returns_of("full-power").expected
    stored = []
    for name in ("full-power", "myopic"):
        Path("which.txt").write_text(name)
        rows = crmac(f"{LINE} --policy dp,schemes:make --json").json
        assert [row["episode_return"] for row in rows[1::2]] == returns_of(name)
        stored.append({x: x.stat().st_mtime_ns for x in Path("s").glob("*/*")})
    assert stored[0] == stored[1]
    assert len(stored[0]) == 2


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("backend", ["joblib", "ray"])
def test_workers_find_a_scheme_and_one_that_kills_them_fails_alone(crmac, schemes, backend):
    finished = crmac(f"{LINE} --policy schemes:make,schemes:fatal --backend {backend} --json")
    rows = json.loads(finished.out)
    assert [row["episode_return"] for row in rows[::2]] == returns_of("full-power")
    assert [bool(row["error"]) for row in rows] == [False, True, False, False]


def test_a_failure_loses_one_point_and_names_stay_text(crmac, schemes, figures):
    names = ["_$x^$ (K=1, N=2)", "=1+1"]
    finished = crmac(LINE, "--policy", f"{names[0]}=schemes:fragile,{names[1]}=dp")
    assert finished.status == 1
    assert f"policy={names[0]}, seed=0): AssertionError: too short" in finished.err
    assert "Every run" not in finished.err
    rows = list(csv.DictReader(Path("s/sweep.csv").read_text().splitlines()))
    assert [bool(row["episode_return"]) for row in rows] == [False, True, True, True]
    assert [(row["policy"], row["policy_label"]) for row in rows[:2]] == [
        ("schemes:fragile", names[0]),
        ("dp", "'=1+1"),
    ]
    FigureCanvasAgg(figures[0]).draw()  # as mathematics, the first name would raise
    legend = [text.get_text() for text in figures[0].legends[0].get_texts()]
    assert legend == [r" _\$x^\$ (K=1, N=2)", "=1+1"]


def test_a_scheme_that_always_fails_is_told_how_it_is_called(crmac, schemes, figures):
    finished = crmac(f"{LINE} --policy schemes:optional")
    assert "Every run of schemes:optional failed. A sweep calls it as make(env)" in finished.err


@pytest.mark.parametrize(("name", "got"), [("optional", "own"), ("named", "own 7"), ("second", 7)])
def test_the_seed_goes_only_where_it_is_asked_for(schemes, name, got):
    (scheme,) = read_policies([f"schemes:{name}"])
    assert scheme.trainer.train(TINY, 7).policy == got


def test_a_name_changes_no_stored_run():
    plain, named = plan_grid(TINY, {}, ["ppo", "Ours = PPO"], [0], {"steps": 80}, None)
    assert (named.key, named.label) == (plain.key, "Ours")


def test_only_parentheses_keep_a_comma():
    assert split_policies(["a)=dp,b)=myopic", "(c, d)=dp"]) == ["a)=dp", "b)=myopic", "(c, d)=dp"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--policy schemes:NUMBER", "is not a function"),
        ("--policy schemes:budgeted", "takes (env, seed, budget)"),
        ("--policy schemes:missing", "Cannot import"),
        ("--policy broken:make", "broken.py, line 1"),
        ("--policy schemes:make --steps 9", "set yours in your function"),
        ("--policy a=dp,a=myopic", "Two policies are named 'a'"),
        ("--policy =dp", "put a name before"),
        ("--policy dp=Optimum", "'Name=policy'"),
        ("--vary arrivals.mean=1,2", "the scenario has no arrivals"),
        ("--set queue_size=1 --set service_formula=p>0 --vary arrivals.mean=1,2", "arrivals.mean"),
        ("--vary price.mean=1,2", "set price whole"),
        ("--vary h.maen=1,2", "Did you mean 'mean'"),
    ],
)
def test_a_mistake_is_refused_before_any_run(crmac, schemes, options, message):
    Path("broken.py").write_text("1 / 0")
    assert message in crmac(f"{LINE} {options}").status
    assert not Path("s").exists()
