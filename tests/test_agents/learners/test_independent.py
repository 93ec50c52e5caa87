import numpy as np
import pytest
from stable_baselines3 import PPO

from cases import ENDLESS, TINY, UNEQUAL
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.learners.network import with_identity
from crmac_agents.learners.policy_file import load_policy
from crmac_agents.runs import train
from crmac_baselines import evaluate
from crmac_gym import team_v0
from helpers import DATA

QUICK = {"n_envs": 8, "net_arch": [16], "batch_size": 80, "steps": 480}


@pytest.mark.parametrize("scenario", [TINY, ENDLESS.replace(n_users=3)])
def test_the_team_acts_like_the_saved_model(tmp_path, scenario):
    run = train("ippo", scenario, hyperparameters=QUICK, out=tmp_path)
    model, last = PPO.load(tmp_path / "model.zip"), scenario.n_users - 1
    teammate = run.policy[f"user_{last}"]
    seen = np.random.default_rng(0).random((100, *teammate.observation_space.shape), np.float32)
    own = model.predict(with_identity(seen, np.full(100, last), last + 1), deterministic=True)[0]
    assert teammate.predict(seen)[0].tolist() == (own @ [4, 1]).tolist()
    assert run.record.steps == 480


def test_policy_format_2_still_opens():
    team = load_policy(DATA / "policy-v2.npz")
    assert evaluate(team, TINY).episode_return == pytest.approx(0.137663627, rel=1e-6)


def test_each_user_gets_its_own_last_observation_to_bootstrap_from():
    endless = UNEQUAL.replace(continuing=True, horizon=2)
    settings = hyperparameters("ippo", {"n_envs": 1, "batch_size": 8})
    rows, team = (
        learner_class("ippo")(endless, settings, 0).model.env,
        team_v0.parallel_env(endless),
    )
    rows.reset(), team.reset(options={"episode": rows.unwrapped.episodes[0]})
    for _ in range(2):
        infos, seen = (
            rows.step(np.array([[0, 2]] * 2))[-1],
            team.step(dict.fromkeys(team.agents, 2))[0],
        )
    last = [info["terminal_observation"].tolist() for info in infos]
    assert last == [[*seen["user_0"], 1, 0], [*seen["user_1"], 0, 1]]
