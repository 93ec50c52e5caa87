"""A packaged policy on a scenario goes straight to the core, and gets the same score there."""

import pytest

from cases import HIDDEN, TINY
from crmac_baselines import NotExactError, evaluate, make_policy
from crmac_baselines.policies.heuristics import FullPowerPolicy
from crmac_baselines.policies.registry import POLICIES
from crmac_baselines.problems import as_problem
from crmac_gym import CrmacEnv
from helpers import run_python

PROGRAM = """
import sys
from crmac_baselines import *
from crmac_gym import Scenario
scenario = Scenario.preset("small").replace(horizon=2)
for name in ("myopic", "constrained-dp", "best-response"):
    policy = make_policy(name, scenario)
    evaluate(policy, scenario), evaluate(policy, scenario, episodes=5), diagnose(policy, scenario)
solve(scenario), noncausal_bound(scenario, episodes=2)
print([name for name in sys.modules if "interop" in name or name == "pettingzoo"])
"""


@pytest.mark.slow
def test_it_never_imports_interop():
    assert run_python("-c", PROGRAM).strip() == "[]"


@pytest.mark.parametrize("name", sorted({*POLICIES} - {"noncausal"}))
@pytest.mark.parametrize("episodes", [None, 20])
def test_the_tested_path_through_an_env_gives_the_same(name, episodes):
    policy = make_policy(name, TINY)
    direct, tested = (evaluate(policy, x, episodes=episodes) for x in (TINY, CrmacEnv(TINY)))
    assert (direct, direct.note) == (tested, tested.note)


@pytest.mark.parametrize("episodes", [None, 20])
def test_so_it_does_for_a_team(episodes):
    env = pytest.importorskip("crmac_gym.team_v0").parallel_env(HIDDEN)
    team = make_policy("best-response", HIDDEN)
    assert evaluate(team, HIDDEN, episodes=episodes) == evaluate(team, env, episodes=episodes)


def test_a_subclass_or_a_replaced_method_is_not_taken_at_its_word():
    class Counting(FullPowerPolicy):
        calls = 0

        def act(self, states):
            self.calls += 1
            return super().act(states)

    counting = Counting(as_problem(TINY))
    evaluate(counting, TINY)
    assert counting.calls == 0

    patched = make_policy("full-power", TINY)
    patched.predict = make_policy("myopic", TINY).predict
    with pytest.raises(NotExactError, match="acts otherwise"):
        evaluate(patched, TINY)
