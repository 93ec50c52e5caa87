import numpy as np
import pytest

from cases import HIDDEN, TINY
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.learners.policy_file import load_policy, save_policy
from crmac_baselines import NotExactError, evaluate
from crmac_gym import CrmacEnv, SlotHistory
from helpers import DATA

QUICK = {"n_envs": 8, "net_arch": [8], "batch_size": 32, "steps": 160, "history": 2}


def learner(name, scenario=HIDDEN):
    return learner_class(name)(scenario, hyperparameters(name, QUICK), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "sac"])
def test_the_policy_on_the_plain_env_is_the_model_behind_the_wrapper(name, tmp_path):
    trained = learner(name)
    trained.learn(lambda: None)
    save_policy(trained.policy(), tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    env = SlotHistory(CrmacEnv(HIDDEN, actions=trained.actions), 2)
    own, model = evaluate(policy, HIDDEN, episodes=300), evaluate(trained.model, env, episodes=300)
    assert (own.episode_return, own.regret) == pytest.approx((model.episode_return, model.regret))


def test_format_3_opens_and_its_policy_needs_its_state():
    policy = load_policy(DATA / "policy-v3.npz")
    env = CrmacEnv(policy.problem.scenario)
    action, state = policy.predict(env.reset(seed=0)[0])
    seen = env.step(action)[0]
    assert env.action_space.contains(policy.predict(seen, state)[0])
    assert np.shape(state) == (1, 2, 10)
    with pytest.raises(ValueError, match="needs its last state"):
        policy.predict(seen)
    with pytest.raises(NotExactError):
        evaluate(policy, env)


@pytest.mark.parametrize(
    ("name", "scenario", "cause"), [("ppo", TINY, "for a hidden PU"), ("ippo", HIDDEN, "a team's")]
)
def test_it_is_refused_where_it_cannot_be_had(name, scenario, cause):
    with pytest.raises(ValueError, match=f"history .*{cause}"):
        learner(name, scenario)
