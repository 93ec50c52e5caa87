"""What earlier releases gave to users, and every later one must keep."""

import importlib
import inspect
import json
import lzma
import pickle
import pkgutil
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import typer
from crmac_gym.registration import ENV_IDS

from cases import TINY, UNEQUAL
from crmac_agents.cli import app
from crmac_agents.sweep import plan_grid
from crmac_baselines import evaluate, solve, solve_constrained
from crmac_gym import CrmacEnv, Episode
from helpers import DATA, play, run_python, seeded_play

NAMES = {
    "crmac_gym": "CrmacEnv Episode Levels Scenario ScenarioWarning detection false_alarm "
    "minimum_sensing_time or_fusion threshold_for_false_alarm",
    "crmac_gym.env": "CrmacEnv",
    "crmac_gym.vector": "CrmacVectorEnv",
    "crmac_gym.sb3": "CrmacVecEnv",
    "crmac_gym.team_v0": "CrmacTeamEnv env parallel_env",
    "crmac_gym.inputs": "choose",
    "crmac_baselines": "Bound ConstrainedSolution Diagnosis Evaluation Limits NotExactError "
    "Solution TooLargeError diagnose evaluate make_policy noncausal_bound solve "
    "solve_constrained with_shadow_price",
    "crmac_baselines.offline": "Allocation Alternation CertifiedAllocation KnownPath Schedule "
    "alternate best_powers best_sensing_times closed_form_powers exhaustive_search "
    "global_optimum heuristic_schedule",
    "crmac_baselines.policy": "Policy",
    "crmac_baselines.problems": "ProblemLike as_problem",
    "crmac_baselines.registry": "POLICIES",
    "crmac_baselines.storage": "write_text",
    "crmac_agents.bench": "Benchmark",
    "crmac_agents.callbacks": "RegretCallback",
    "crmac_agents.cli": "main",
    "crmac_agents.learners": "LEARNERS",
    "crmac_agents.learners.base": "Learner",
    "crmac_agents.learners.deep": "DeepLearner",
    "crmac_agents.learners.shared_policy": "SharedPolicy",
    "crmac_agents.outputs": "write_png",
    "crmac_agents.pretrained": "load_pretrained",
    "crmac_agents.ray_session": "ray_session",
    "crmac_agents.report.plots": "learning_curves multipliers",
    "crmac_agents.results": "Results load_results",
    "crmac_agents.runs": "Run load_run resume train",
    "crmac_agents.scoring": "Scorer",
    "crmac_agents.suite": "Suite load_suite run_suite",
}


@pytest.mark.parametrize("module", NAMES)
def test_import_paths(module):
    assert set(NAMES[module].split()) <= set(dir(pkgutil.resolve_name(module)))


def is_kept(line):
    """Whether a line of released-names.txt holds: an env id, a flag, a name or a parameter."""
    if line.startswith("CRMAC"):
        return line in gym.registry
    if line.startswith("crmac "):
        _, command, flag = line.split()
        options = typer.main.get_command(app).commands[command].params
        return any(flag in option.opts + option.secondary_opts for option in options)
    path, _, parameter = line.removesuffix(")").partition("(")
    try:
        found = pkgutil.resolve_name(path)
    except AttributeError:
        return False
    if not parameter:
        return True
    name, _, position = parameter.partition(" at ")
    parameters = inspect.signature(found).parameters
    if not position:
        return name in parameters
    by_position = [x.name for x in parameters.values() if x.kind < x.VAR_POSITIONAL]
    return by_position[int(position) :][:1] == [name]


def test_every_released_name_parameter_and_flag():
    lines = (DATA / "released-names.txt").read_text().splitlines()
    assert [line for line in lines if not is_kept(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "CRMAC-v9",
        "crmac bench --gone",
        "crmac_baselines.gone",
        "crmac_baselines.solve(gone)",
        "crmac_baselines.solve(discount at 1)",
    ],
)
def test_a_lost_name_is_caught(line):
    assert not is_kept(line)


@pytest.mark.parametrize("module", (DATA / "released-modules.txt").read_text().split())
def test_a_released_module_imports_and_is_not_loaded_twice(module):
    found = importlib.import_module(module)
    twins = {
        id(x) for x in sys.modules.copy().values() if vars(x).get("__file__") == found.__file__
    }
    assert len(twins) == 1


def test_a_saved_spec_and_an_attribute_of_the_package_find_the_env():
    program = """
import gymnasium as gym
spec = gym.envs.registration.EnvSpec("Saved-v0", "crmac_gym.env:CrmacEnv")
env = gym.make(spec).unwrapped
import crmac_gym
print(type(env) is crmac_gym.CrmacEnv, isinstance(env.problem, crmac_gym.problem.Problem))
"""
    assert run_python("-c", program).split() == ["True", "True"]


PICKLED = [
    *("formulas", "hidden PU", "unquantised", "queue", "team"),
    *("vector", "vector, formulas", "vector, queue"),
]


@pytest.fixture(scope="module")
def pickles():
    older, newer = (
        pickle.loads(lzma.decompress((DATA / f"pickles-{name}.pkl.xz").read_bytes()))
        for name in ("v2", "queues")
    )
    return older | {kind: older[kind] | newer[kind] for kind in newer}


@pytest.mark.parametrize("name", PICKLED)
def test_pickles_of_envs_in_mid_episode_go_on(pickles, name):
    kept = pickles["envs"][name]
    env = pickle.loads(kept["pickle"])
    for found, released in zip(env.unwrapped.last_slot, kept["last_slot"], strict=True):
        np.testing.assert_allclose(found, released, rtol=1e-12)
    for found, key in zip(env.step(kept["action"]), ("observation", "reward"), strict=False):
        values = list(found.values()) if isinstance(found, dict) else found
        np.testing.assert_allclose(values, kept[key], rtol=1e-12)


def test_pickles_of_policies_keep_their_scores(pickles):
    for name, kept in pickles["policies"].items():
        score = evaluate(*pickle.loads(kept["pickle"]))
        assert score.episode_return == pytest.approx(kept["episode_return"], rel=1e-12), name


def test_pickles_of_results(pickles):
    kept, best = pickle.loads(pickles["results"]), solve(TINY)
    start = CrmacEnv(TINY).reset(seed=0)[0]
    assert kept["solution"].q_values(start) == pytest.approx(best.q_values(start))
    assert kept["constrained"].throughput == pytest.approx(solve_constrained(TINY).throughput)
    again = evaluate(best.policy, TINY, episodes=4)
    assert kept["evaluation"].sample.returns == pytest.approx(again.sample.returns)
    assert kept["evaluation"].share_of_bound == pytest.approx(again.share_of_bound)
    assert (len(kept["diagnosis"].costliest), kept["bound"].episodes) == (1, 3)


def test_a_saved_model_finds_the_class_that_it_names():
    from stable_baselines3 import PPO

    path = DATA / "run-v1-ppo" / "model.zip"
    named = json.loads(zipfile.ZipFile(path).read("data"))["policy_kwargs"]
    assert "crmac_agents.learners.deep.SpreadFeatures" in named["features_extractor_class"]
    assert type(PPO.load(path).policy.features_extractor).__name__ == "SpreadFeatures"


def test_pickles_in_a_checkpoint():
    kept = pickle.loads((DATA / "checkpoint-v1.pkl").read_bytes())
    assert (kept["scenario"], hash(kept["scenario"])) == (UNEQUAL, hash(UNEQUAL))
    assert kept["scenario"].replace(price=1).to_dict() == UNEQUAL.replace(price=1).to_dict()
    assert kept["levels"] == UNEQUAL.h
    assert kept["episode"] == Episode.sample(UNEQUAL, 7)
    env = CrmacEnv(kept["scenario"])
    env.reset(options={"episode": kept["episode"]})
    env.step([1, 3, 2])
    assert play(kept["env"], [[0, 2, 3]] * 2) == play(env, [[0, 2, 3]] * 2)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_seed_gives_the_same_episodes(env_id):
    with np.load(DATA / "episodes-v0.npz") as released:
        assert released.keys() <= ENV_IDS.keys()
        np.testing.assert_allclose(seeded_play(env_id), released[env_id], rtol=1e-12, atol=1e-15)


def test_the_key_of_a_sweep_cell():
    (cell,) = plan_grid(TINY, {"price": [3]}, ["dp"], [0], {}, None)
    assert cell.key == "943dc46cbd6e1389703d"


def test_a_sweep_does_not_reuse_the_score_of_an_older_fixed_fraction():
    (cell,) = plan_grid(TINY, {"price": [3]}, ["fixed-fraction"], [0], {}, None)
    assert cell.key != "d5e5afd4cb624ba2e10f"  # under which it may never have sent
