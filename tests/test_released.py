"""What earlier releases gave to users, and every later one must keep."""

import json
import pickle
import pkgutil
import zipfile

import numpy as np
import pytest

from cases import TINY, UNEQUAL
from crmac_agents.sweep import plan_cells
from crmac_gym import CrmacEnv, Episode
from crmac_gym.registration import ENV_IDS
from helpers import DATA, play, seeded_play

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
    (cell,) = plan_cells(TINY, {"price": [3]}, ["dp"], [0], {}, None)
    assert cell.key == "943dc46cbd6e1389703d"
