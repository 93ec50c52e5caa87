"""The scoring core takes a packaged network at its word. That must change no score."""

import pytest

from crmac_agents.learners.policy_file import load_policy
from crmac_baselines import NotExactError, evaluate
from crmac_baselines.api.preparing import policy_on_problem
from crmac_baselines.scoring.policy_on_problem import PolicyOnProblem
from crmac_gym import CrmacEnv
from crmac_gym.team_v0 import parallel_env
from helpers import DATA


@pytest.mark.parametrize(
    ("file", "make_env"),
    [
        ("run-v1-ppo/policy.npz", CrmacEnv),
        ("policy-v2.npz", parallel_env),
        ("policy-v3.npz", CrmacEnv),
    ],
)
def test_a_scenario_and_its_env_give_one_score(file, make_env):
    policy = load_policy(DATA / file)
    scenario = policy.problem.scenario
    with policy_on_problem(policy, scenario, deterministic=True) as pair:
        assert type(pair) is PolicyOnProblem

    direct, tested = (evaluate(policy, x, episodes=40) for x in (scenario, make_env(scenario)))
    assert (direct, direct.note) == (tested, tested.note)
    if pair.policy.recurrent:
        with pytest.raises(NotExactError, match="recurrent"):
            evaluate(policy, scenario)
    else:
        assert evaluate(policy, scenario) == evaluate(policy, make_env(scenario))
