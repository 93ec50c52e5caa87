"""Action probabilities, and the ε-greedy form of every reference policy."""

import numpy as np
import pytest

from cases import HIDDEN, QUEUED, TINY
from crmac_baselines import evaluate, make_policy
from crmac_baselines.policies.registry import POLICIES
from crmac_gym import CrmacEnv
from oracle import Oracle

CASES = [(name, TINY) for name in POLICIES] + [("dp", HIDDEN), ("dp", QUEUED)]


@pytest.mark.parametrize("epsilon", [0, 0.4])
@pytest.mark.parametrize(("name", "scenario"), CASES, ids=[name for name, _ in CASES])
def test_the_probabilities_are_those_of_the_actions_taken(name, scenario, epsilon):
    env = CrmacEnv(scenario, actions="discrete")
    policy = make_policy(name, env, seed=0, epsilon=epsilon)
    likeliest, expected = [], []
    for seed in range(60):
        observation, state = env.reset(seed=seed)[0], None
        for _ in range(scenario.horizon):
            action, following = policy.predict(observation, state)
            probabilities = policy.action_probabilities(observation, state)
            assert probabilities.sum() == pytest.approx(1)
            assert probabilities[action] > 0
            assert probabilities.min() >= epsilon / len(probabilities) - 1e-15
            likeliest.append(action == probabilities.argmax())
            expected.append(probabilities.max())
            observation, state = env.step(action)[0], following
    assert np.mean(likeliest) == pytest.approx(
        np.mean(expected), abs=4 * 0.5 / len(expected) ** 0.5
    )
    assert name == "random" or np.allclose(expected, 1 - epsilon + epsilon / env.action_space.n)


def test_the_exact_score_is_that_of_the_probabilities():
    scenario = TINY.replace(n_users=1)
    mdp, policy = Oracle(scenario).tabulate(), make_policy("myopic", scenario, epsilon=0.3)
    expected = (mdp.occupancy(policy.action_probabilities) * mdp.reward).sum()
    for problem in (scenario, CrmacEnv(scenario)):
        assert evaluate(policy, problem).episode_return == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "scenario"), [("dp", HIDDEN), ("constrained-dp", TINY), ("best-response", TINY)]
)
def test_policies_that_remember_or_are_teams_explore_as_their_exact_scores_say(name, scenario):
    episodes = 200 if name == "best-response" else 3000  # a team plays one episode at a time
    if name == "best-response":
        problem = pytest.importorskip("crmac_gym.team_v0").parallel_env(
            scenario, rewards="expected"
        )
    else:
        problem = scenario
    policy = make_policy(name, scenario, epsilon=0.5)
    exact, greedy = (evaluate(x, problem) for x in (policy, make_policy(name, scenario)))
    played, again = (evaluate(policy, problem, episodes=episodes) for _ in range(2))
    assert played == again
    assert abs(played.episode_return - exact.episode_return) < 4 * played.stderr
    assert exact.episode_return < greedy.episode_return - 0.03


def test_with_an_epsilon_of_one_any_policy_is_random():
    env = CrmacEnv(HIDDEN)
    scores = [evaluate(make_policy(x, env, epsilon=1), env) for x in ("dp", "random")]
    assert scores[0].episode_return == pytest.approx(scores[1].episode_return, abs=1e-12)


def test_an_env_with_the_same_seed_does_not_decide_when_it_explores():
    env, explored, strong = CrmacEnv(TINY), [], []
    for seed in range(300):
        observation = env.reset(seed=seed)[0]
        action = make_policy("full-power", TINY, seed=seed, epsilon=0.5).predict(observation)[0]
        explored.append(action.tolist() != [0, 3, 3])
        strong.append(observation[1] == 1)
    assert abs(np.corrcoef(explored, strong)[0, 1]) < 0.2


def test_what_has_no_answer_is_refused():
    seen = CrmacEnv(TINY).reset(seed=0)[0]
    with pytest.raises(ValueError, match="epsilon"):
        make_policy("dp", TINY, epsilon=1.5)
    with pytest.raises(ValueError, match="call predict"):
        make_policy("constrained-dp", TINY).action_probabilities(seen)
    with pytest.raises(ValueError, match="23,059,204 actions"):
        make_policy("random", "dense").action_probabilities(CrmacEnv("dense").reset(seed=0)[0])
