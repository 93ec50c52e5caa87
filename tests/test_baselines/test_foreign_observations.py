"""Everything public that takes an observation refuses one that is not of its space."""

import numpy as np
import pytest

from cases import HIDDEN, SMALL
from crmac_agents.pretrained import load_pretrained
from crmac_baselines import PhysicalUnits, make_policy, policy_values, solve
from crmac_gym import CrmacEnv

OWN = CrmacEnv(SMALL).reset(seed=0)[0]
OUTSIDE = {
    "standardised": (OWN - OWN.mean()) / OWN.std(),
    "multidiscrete": CrmacEnv(SMALL, observations="multidiscrete").reset(seed=0)[0],
}
OFF_THE_GRID = {
    "scaled": OWN / 100,
    "another scenario's": CrmacEnv("default").reset(seed=0)[0],
    "unquantised": CrmacEnv(SMALL, quantised=False).reset(seed=0)[0],
}


@pytest.fixture(scope="module")
def ground_truth():
    best, units = solve(SMALL), PhysicalUnits(SMALL)
    own = policy_values(make_policy("myopic", SMALL), SMALL)
    values = best.values, best.q_values, best.policy.action_values, own.values, own.q_values
    return [*values, units.state, lambda seen: units.action([0, 1, 1], seen)]


@pytest.mark.parametrize("name", OUTSIDE | OFF_THE_GRID)
def test_the_ground_truth_is_only_for_the_problems_own_states(ground_truth, name):
    for function in ground_truth:
        function(OWN)
        with pytest.raises(ValueError, match="this problem's box never holds it"):
            function((OUTSIDE | OFF_THE_GRID)[name])


def test_an_unquantised_problem_takes_any_gain_and_nothing_outside_its_box():
    best = solve(CrmacEnv(SMALL, quantised=False))
    assert best.q_values(OFF_THE_GRID["unquantised"]).shape == (50,)
    for function in (best.values, best.q_values):
        with pytest.raises(ValueError, match="never holds it"):
            function(OUTSIDE["standardised"])


@pytest.mark.parametrize("name", ["dp", "constrained-dp", "decomposed", "random", "ppo", "sac"])
def test_a_policy_looks_up_any_gain_and_refuses_what_lies_outside_the_box(name):
    policy = load_pretrained(name) if name in ("ppo", "sac") else make_policy(name, SMALL)
    strong = OWN.copy()
    strong[1:5] = 0.2, 0, 7, 1.5
    assert policy.predict(strong)[0].shape == (3,)
    for seen in OUTSIDE.values():
        for ask in filter(None, [policy.predict, getattr(policy, "action_probabilities", None)]):
            with pytest.raises(ValueError, match="never holds it"):
                ask(np.array([OWN, seen]))


def test_a_teammate_and_a_belief_controller_refuse_it_too():
    short = SMALL.replace(horizon=2)
    teams = make_policy("best-response", short), load_pretrained("ippo")
    for team in teams:
        assert team["user_1"].predict([1, 0.5, 3, 0.4])[0].shape == ()
        with pytest.raises(ValueError, match="never holds it"):
            team["user_1"].predict([1, 0.5, 1, 4])
    with pytest.raises(ValueError, match="never holds it"):
        make_policy("dp", HIDDEN.replace(horizon=2)).predict([*OUTSIDE["standardised"], 0])
