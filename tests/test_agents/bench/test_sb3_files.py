import sys

import pytest
import sb3_contrib

from cases import TINY
from crmac_agents.bench.sb3_files import load_model
from crmac_baselines import evaluate
from crmac_gym.envs.problem import Problem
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
