"""An exact score is that of what a policy draws, and not of what it says that it would."""

import sysconfig

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import (
    DiagGaussianDistribution,
    SquashedDiagGaussianDistribution,
)
from stable_baselines3.common.policies import ActorCriticPolicy

from cases import TINY
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy, policy_values
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.interop import probability_check
from crmac_baselines.policies.heuristics import RandomPolicy
from crmac_baselines.problems import as_problem
from crmac_gym import CrmacEnv, team_v0
from helpers import run_python

ENV = CrmacEnv(TINY, actions="discrete")
BEST = make_policy("dp", ENV)
DISAGREE = "does not draw its actions with the probabilities"


class Exploring:
    """It explores at one rate, and states another."""

    def __init__(self, true, stated, one_coin=False, greedy=BEST, actions=32):
        self.true, self.stated, self.one_coin = true, stated, one_coin
        self.greedy, self.actions, self.rng = greedy, actions, np.random.default_rng(0)

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        explores = self.rng.random(1 if self.one_coin else len(seen)) < self.true
        anything = self.rng.integers(self.actions, size=len(seen))
        return np.where(explores, anything, self.greedy.predict(seen)[0]), None

    def action_probabilities(self, seen):
        return (1 - self.stated) * self.greedy.action_probabilities(
            seen
        ) + self.stated / self.actions


class Obedient(Exploring):
    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        return self.greedy.predict(seen) if deterministic else super().predict(seen)


@pytest.mark.parametrize(
    ("true", "stated", "one_coin"),
    [
        (1, 0.05, False),
        (0, 0.05, False),
        (0.14, 0.1, False),
        (0.01, 0.001, False),
        (0.8, 0.2, True),
    ],
)
def test_wrong_probabilities_are_refused_and_the_generator_is_left_alone(true, stated, one_coin):
    policy = Exploring(true, stated, one_coin)
    state = policy.rng.bit_generator.state
    with pytest.raises(NotExactError, match=DISAGREE):
        evaluate(policy, ENV)
    assert policy.rng.bit_generator.state == state


def test_every_exact_method_refuses_and_a_command_simulates():
    policy = Exploring(1, 0.05)
    for method in (diagnose, policy_values):
        with pytest.raises(NotExactError, match=DISAGREE):
            method(policy, ENV)
    score, true = Scorer()(policy, ENV), evaluate(make_policy("random", ENV), ENV)
    assert abs(score.episode_return - true.episode_return) < 4 * score.stderr


@pytest.mark.parametrize("horizon", [33, 300])
def test_a_policy_that_differs_only_in_the_last_slot_is_refused(horizon):
    class LastFling(Exploring):
        def predict(self, seen, state=None, episode_start=None, deterministic=True):
            return np.where(seen[:, 0] * horizon < 1.5, 15, super().predict(seen)[0]), None

    env = CrmacEnv(TINY, actions="discrete", horizon=horizon)
    with pytest.raises(NotExactError, match=DISAGREE):
        evaluate(LastFling(1, 1, greedy=make_policy("full-power", env)), env)


def test_a_subclass_of_policy_is_checked_too():
    class Timid(RandomPolicy):
        def act(self, states):
            return super().act(states) // 2

    with pytest.raises(NotExactError, match=DISAGREE):
        evaluate(Timid(as_problem(TINY)), TINY)


def test_a_teammate_is_checked_too():
    env = team_v0.parallel_env(scenario=TINY)
    tables = make_policy("best-response", env)
    team = {agent: Exploring(0.3, 0.3, greedy=x, actions=8) for agent, x in tables.items()}
    expected = evaluate(make_policy("best-response", env, epsilon=0.3), env).episode_return
    assert evaluate(team, env).episode_return == pytest.approx(expected)
    team["user_1"].true = 0.6
    with pytest.raises(NotExactError, match=DISAGREE):
        evaluate(team, env)


class Beta(DiagGaussianDistribution):
    def proba_distribution(self, mean_actions, log_std):
        self.distribution = torch.distributions.Beta(1 + mean_actions.exp(), 1 + log_std.exp())
        return self


@pytest.mark.parametrize(
    ("kind", "cause"), [(SquashedDiagGaussianDistribution, DISAGREE), (Beta, "a Beta distribution")]
)
@pytest.mark.parametrize("scenario", [TINY, "default"], ids=["32 actions", "196 actions"])
def test_another_distribution_is_refused_with_its_cause(kind, cause, scenario):
    class Own(ActorCriticPolicy):
        def _build(self, lr_schedule):
            self.action_dist = kind(self.action_space.shape[0])
            super()._build(lr_schedule)

    env = gym.make("CRMAC-v0", scenario=scenario, actions="box")
    model, state = PPO(Own, env, seed=0), torch.get_rng_state()
    with pytest.raises(NotExactError, match=cause):
        evaluate(model, env, deterministic=False)
    assert torch.get_rng_state().equal(state)


@pytest.mark.slow
@pytest.mark.parametrize("one_coin", [False, True])
def test_false_alarms_are_as_rare_as_villes_inequality_says(one_coin, monkeypatch):
    """At a threshold of 10 they are frequent enough to count."""
    monkeypatch.setattr(probability_check, "_PROOF", 10)
    monkeypatch.setattr(probability_check, "_COPIES", 1)
    rng, problem = np.random.default_rng(0), as_problem(TINY)

    class Honest(RandomPolicy):
        def act(self, states):
            choices = rng.integers((2, 4, 4), size=(1 if one_coin else len(states), 3))
            return np.broadcast_to(choices, (len(states), 3))

    alarms = [probability_check._disagreement(Honest(problem), Honest(problem)) for _ in range(300)]
    assert sum(map(bool, alarms)) <= 30


@pytest.mark.parametrize("epsilon", [0.5, 0.001])
@pytest.mark.parametrize("episodes", [None, 10])
def test_a_note_says_when_the_flag_for_determinism_is_overruled(epsilon, episodes):
    def note(policy, deterministic):
        return evaluate(policy, ENV, episodes=episodes, deterministic=deterministic).note

    obedient = Obedient(epsilon, epsilon)
    assert "scored as it samples" in note(obedient, True)
    assert note(obedient, False) == note(Exploring(epsilon, epsilon), True) == ""
    greedy = evaluate(lambda x: obedient.predict(x, deterministic=True)[0], ENV)
    assert greedy.share_of_optimum == pytest.approx(1)


@pytest.mark.slow
def test_the_standard_library_is_known_however_sysconfig_spells_its_folder(tmp_path):
    (tmp_path / "link").symlink_to(sysconfig.get_path("stdlib"))
    code = f"""
import sysconfig
paths = sysconfig.get_paths
sysconfig.get_paths = lambda *x, **y: paths(*x, **y) | {{"stdlib": {str(tmp_path / "link")!r}}}
import collections
from crmac_baselines.interop.objects.graph import is_user_code
print(is_user_code(collections.deque))
"""
    assert run_python("-c", code).strip() == "False"


class OnlyProbabilities:
    """It takes any action with the same probability, and has no `predict`."""

    def __init__(self, actions):
        self.actions = actions

    def action_probabilities(self, observations):
        return np.full((len(observations), self.actions), 1 / self.actions)


@pytest.mark.parametrize("actions", ["multidiscrete", "discrete"])
def test_probabilities_alone_are_a_policy(actions):
    env, policy = CrmacEnv(TINY, actions=actions), OnlyProbabilities(32)
    expected = evaluate(make_policy("random", env), env).episode_return
    assert evaluate(policy, env).episode_return == pytest.approx(expected, abs=1e-12)
    first, again = (evaluate(policy, env, episodes=2000, seed=1) for _ in range(2))
    assert first.episode_return == again.episode_return
    assert abs(first.episode_return - expected) < 4 * first.stderr


def test_probabilities_alone_cannot_act_in_a_box():
    with pytest.raises(ValueError, match="Give it a predict"):
        evaluate(OnlyProbabilities(32), CrmacEnv(TINY, actions="box"))
