import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, EVERYTHING, HIDDEN, SMALL, TINY, UNEQUAL
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy, solve
from crmac_gym import Episode
from helpers import Log
from oracle import Oracle

team_v0 = pytest.importorskip("crmac_gym.team_v0")
AGENTS = "user_0", "user_1"


def scrambled(seed):
    return lambda seen: (
        (seen @ np.random.default_rng(seed).normal(0, 9, seen.shape[1])).astype(int) % 8
    )


class Softmax:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.weights = self.rng.normal(0, 2, (4, 8))

    def action_probabilities(self, seen):
        odds = np.exp(seen @ self.weights)
        return odds / odds.sum(axis=1, keepdims=True)

    def __call__(self, seen):
        return (
            self.action_probabilities(seen).cumsum(axis=1)[:, :-1] < self.rng.random((len(seen), 1))
        ).sum(axis=1)


def plain_returns(policies, env, episodes):
    returns = np.zeros(episodes)
    for episode in range(episodes):
        seen = env.reset(seed=None if episode else 0)[0]
        while env.agents:
            seen, rewards, *_ = env.step(
                {agent: policies[agent](seen[agent][None])[0] for agent in AGENTS}
            )
            returns[episode] += rewards["user_0"]
    return returns


@pytest.mark.parametrize("second", [scrambled(1), Softmax(1)], ids=["fixed", "sampling"])
@pytest.mark.parametrize("first", [scrambled(0), Softmax(0)], ids=["fixed", "sampling"])
def test_scores_and_splits_match_an_explicit_chain(first, second):
    mdp, policies = Oracle(UNEQUAL).tabulate(), dict(zip(AGENTS, (first, second), strict=True))

    def chances(seen):
        own = [
            getattr(one, "action_probabilities", lambda x, one=one: np.eye(8)[one(x)])(
                seen[:, [0, 1 + i, 3 + i, 5 + i]]
            )
            for i, one in enumerate(policies.values())
        ]
        joint = np.zeros((len(seen), 2, 4, 4))
        for a, b in np.ndindex(8, 8):
            tau = max([x // 4 for x in (a, b) if x % 4], default=0)
            joint[:, tau, a % 4, b % 4] += own[0][:, a] * own[1][:, b]
        return joint.reshape(len(seen), -1)

    env, earned = team_v0.parallel_env(UNEQUAL), (mdp.occupancy(chances) * mdp.reward).sum()
    score, played = evaluate(policies, env), evaluate(policies, UNEQUAL, episodes=20_000)
    assert score.episode_return == pytest.approx(earned, abs=1e-12)
    assert diagnose(policies, env).by_slot.sum() == pytest.approx(
        solve(env).episode_return - earned
    )
    assert abs(played.episode_return - earned) < 4 * played.stderr


@pytest.mark.parametrize("scenario", [EVERYTHING, HIDDEN, ENDLESS])
def test_one_policy_for_all_with_memory(scenario):
    env, policy = team_v0.parallel_env(scenario), scrambled(2)
    played = evaluate(policy, env, episodes=300 if scenario.continuing else 20_000)
    assert abs(played.episode_return - evaluate(policy, env).episode_return) < 4 * played.stderr
    if not scenario.continuing:
        plain = plain_returns(dict.fromkeys(AGENTS, policy), env, 20)
        assert evaluate(policy, env, episodes=20).episode_return == pytest.approx(plain.mean())


def test_each_is_asked_about_its_own_few_states():
    asked = Log()

    def policy(seen):
        asked.put(len(seen))
        return np.full(len(seen), 9)

    evaluate({"user_0": policy, "user_1": scrambled(0)}, {"horizon": 5})
    assert 5 * 25 * 21 < sum(asked.read()) < 2 * 5 * 25 * 21


def test_a_wrapper_or_subclass_is_played_and_never_exact():
    from pettingzoo.utils import BaseParallelWrapper

    class Muted(BaseParallelWrapper):
        def step(self, actions):
            return super().step(actions | {"user_1": 0})

    class MutedInside(team_v0.parallel_env):
        def step(self, actions):
            return super().step(actions | {"user_1": 0})

    policies = {"user_0": scrambled(0), "user_1": scrambled(1)}
    for env in (Muted(team_v0.parallel_env(TINY)), MutedInside(TINY)):
        with pytest.raises(NotExactError, match="Muted"):
            evaluate(policies, env)
        score = evaluate(policies, env, episodes=50)
        assert (score.episode_return, score.regret) == (
            pytest.approx(plain_returns(policies, env, 50).mean()),
            None,
        )


def test_given_episodes_reach_a_team_that_plays_in_its_env():
    given = [Episode.sample(TINY, seed) for seed in range(20)]
    in_turns = evaluate(scrambled(0), team_v0.env(TINY), episodes=given)
    in_batches = evaluate(scrambled(0), team_v0.parallel_env(TINY), episodes=given)
    assert in_turns.episode_return == pytest.approx(in_batches.episode_return)


def test_teammates_that_are_not_local_tables_are_refused():
    rng, env, told = np.random.default_rng(0), team_v0.parallel_env(TINY), []

    def talks(seen):
        told.append(seen)
        return np.full(len(seen), 3)

    def listens(seen):
        return 3 * (told[-1][:, 1] > 0.5)

    for pair in (
        (talks, listens),
        (talks, lambda seen: rng.integers(8, size=len(seen))),
        (Softmax(0), lambda seen: rng.integers(8, size=len(seen))),
    ):
        with pytest.raises(NotExactError):
            evaluate(dict(zip(AGENTS, pair, strict=True)), env)


@pytest.mark.parametrize(
    ("policies", "problem", "cause"),
    [
        ({"user_0": scrambled(0)}, TINY, "one for each"),
        (make_policy("random", TINY), team_v0.parallel_env(TINY), "central"),
        (lambda seen: np.full(len(seen), 8), team_v0.parallel_env(TINY), "0 to 7"),
        (lambda seen: 1, team_v0.parallel_env(TINY), "one action for each"),
        (scrambled(0), team_v0.env(TINY), "parallel_env"),
        (dict.fromkeys(AGENTS, scrambled(0)), gym.make("CRMAC-v0"), "parallel_env"),
    ],
)
def test_mistakes_name_their_cause(policies, problem, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(policies, problem)


def test_an_env_in_rllibs_multi_agent_api_is_refused_by_name():
    class MultiAgentEnv(gym.Env):
        possible_agents = AGENTS
        observation_space = action_space = gym.spaces.Dict(
            {agent: gym.spaces.Discrete(8) for agent in AGENTS}
        )

    with pytest.raises(ValueError, match=r"parallel_env.*another library's wrapper"):
        evaluate(scrambled(0), MultiAgentEnv())


def test_best_response_on_small():
    env = team_v0.parallel_env(SMALL)
    team = make_policy("best-response", env)
    assert 0.939 < evaluate(team, env).share_of_optimum < 1
    assert team["user_0"].predict(env.reset(seed=0)[0]["user_0"])[0] in env.action_space("user_0")


@pytest.mark.parametrize("scenario", [EVERYTHING, HIDDEN])
def test_best_response_is_optimal_for_a_team_of_one_that_needs_no_memory(scenario):
    alone = scenario.replace(n_users=1)
    regret = evaluate(make_policy("best-response", alone), alone).regret
    assert -1e-4 < regret < (0.02 if scenario.pu_hidden else 1e-9)


def test_no_single_change_improves_on_best_response():
    from crmac_baselines.policies.team_tables import TeamTables
    from crmac_baselines.solver.forward.totals import exact_totals
    from crmac_gym.envs.problem import Problem

    scenario, rng = UNEQUAL.replace(horizon=2), np.random.default_rng(0)
    tables = [one.table for one in make_policy("best-response", scenario).values()]

    def earned(plan):
        return np.dot(
            exact_totals(TeamTables(Problem(scenario), plan), scenario), [1, -scenario.price]
        )

    best = earned(tables)
    for _ in range(300):
        plan, user = [table.copy() for table in tables], rng.integers(2)
        plan[user][rng.integers(len(plan[user]))] = rng.integers(8)
        assert earned(plan) <= best + 1e-8


def test_best_response_refuses_a_continuing_task_by_name():
    with pytest.raises(ValueError, match="continuing"):
        make_policy("best-response", ENDLESS)


def test_best_response_refuses_a_scenario_where_its_actions_mean_something_else():
    with pytest.raises(ValueError, match="made for powers_mw"):
        evaluate(make_policy("best-response", TINY), TINY.replace(powers_mw=[0, 0.5, 1]))


def test_a_teammate_keeps_its_normalisation_or_is_refused(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from crmac_gym.sb3 import CrmacVecEnv

    trained_on = sb3.common.vec_env.VecNormalize(
        CrmacVecEnv(4, TINY, n_users=1, actions="discrete")
    )
    model = sb3.A2C("MlpPolicy", trained_on, seed=0, policy_kwargs={"net_arch": [8]}).learn(100)
    env = team_v0.parallel_env(TINY)

    def by_hand(prepare):
        return evaluate(lambda seen: model.predict(prepare(seen), deterministic=True)[0], env)

    score = evaluate(model, env)
    assert score == by_hand(trained_on.normalize_obs) != by_hand(np.asarray)
    assert "VecNormalize" in score.note
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="behind VecNormalize"):
        evaluate(sb3.A2C.load(tmp_path / "model.zip"), env)
