import sys

import pytest
import sb3_contrib
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from cases import TINY
from crmac_agents.bench.sb3_files import load_model
from crmac_baselines import evaluate
from crmac_gym.envs.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv
from setups import tiny_env


@pytest.mark.parametrize("name", sb3_contrib.__all__)
def test_contrib_files_load_or_are_named(name, tmp_path, monkeypatch):
    kind, path = getattr(sb3_contrib, name), tmp_path / "model.zip"
    env = tiny_env(actions="discrete" if name in ("QRDQN", "MaskablePPO") else "box")
    saved = kind("MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy", env, seed=0)
    saved.save(path)
    model, problem = load_model(path, Problem(TINY), None)
    assert type(model) is kind
    assert evaluate(model, problem, episodes=5) == evaluate(saved, env, episodes=5)
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(ValueError, match=f"sb3_contrib.{name}, which is not installed"):
        load_model(path, Problem(TINY), None)


def test_a_changed_weight_is_named(tmp_path):
    model = PPO("MlpPolicy", tiny_env(), seed=0)
    model.save(path := tmp_path / "agent.zip")
    weights = model.policy.action_net.weight.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, weights[::-1]))
    with pytest.raises(ValueError, match=r"agent\.zip is cut short, damaged"):
        load_model(path, Problem(TINY), None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole.replace(b"obs_rms", b"obs_rm\xff"),
        lambda whole: whole.replace(b"obs_rms", b"obs_rmt"),
        lambda whole: whole.replace(b"numpy", b"nump."),
        lambda whole: whole.replace(b"nvec", b"nved"),
    ],
)
def test_damaged_statistics_are_named(tmp_path, damage):
    envs = VecNormalize(CrmacVecEnv(1, TINY))
    PPO("MlpPolicy", envs, seed=0).save(model := tmp_path / "agent.zip")
    envs.save(path := tmp_path / "stats.pkl")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"stats\.pkl is damaged"):
        load_model(model, Problem(TINY), path)
