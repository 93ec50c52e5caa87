"""Other people's agents: what they are scored on and against, and what is kept of them."""

import csv
import pickle
import re
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecNormalize,
)

from cases import HIDDEN, TINY
from crmac_agents.suite import load_suite, run_suite, running
from crmac_agents.suite.files import picture
from crmac_agents.suite.record import Trial
from crmac_agents.suite.table import footnotes, regret_table, table
from crmac_agents.sweep import plan_grid, run_grid
from crmac_agents.sweep.grid_points import run_point
from crmac_agents.sweep.task_scores import score_on_task
from crmac_agents.sweep.trained_policy import read_returned
from crmac_baselines import evaluate, make_policy, solve, solve_constrained
from crmac_baselines.interop.sb3_learning import models_that_learn
from crmac_baselines.support.episodes import HELD_OUT_SEED
from crmac_gym import CrmacEnv
from helpers import Log, run_python, scrambled_policy

SHIPPED = load_suite()


def in_this_process(cells):
    return map(run_point, cells)


@pytest.fixture
def suite_of(tmp_path, monkeypatch):
    """`run_suite` on the team task, which is the quickest to score, and without workers."""
    monkeypatch.setattr(running, "make_backend", lambda *_: in_this_process)
    return lambda agent, **how: run_suite(
        agent, **{"tasks": ["team"], "seeds": [0], "out": tmp_path} | how
    )


def constant(action):
    return lambda env, seed: lambda seen: np.full(len(seen), action)


def test_no_seed_is_scored_on_the_episodes_that_it_draws():
    first_seen = Log()

    def policy(seen):
        first_seen.put(seen[seen[:, 0] == 1].tobytes())
        return np.ones((len(seen), 9), int)

    score_on_task(policy, TINY.replace(n_users=8, h={"mean": 1, "levels": 99}), episodes=50)
    met = b"".join(first_seen.read())
    env = CrmacEnv(TINY.replace(n_users=8, h={"mean": 1, "levels": 99}))
    assert env.reset(seed=HELD_OUT_SEED)[0].tobytes() in met
    assert not any(env.reset(seed=seed)[0].tobytes() in met for seed in (1, 2, 2**63 - 1))


@pytest.mark.parametrize("scenario", [TINY, HIDDEN, TINY.replace(continuing=True)])
def test_in_a_sweep_the_optimum_plays_the_same_episodes_for_every_seed(scenario, tmp_path):
    cells = plan_grid(scenario, {}, ["dp", "full-power"], [0, 1], {}, episodes=60)
    best, _, loud, again = (x.score for x in run_grid(cells, tmp_path, in_this_process))
    assert (best.regret, best.share_of_optimum, best.regret_stderr) == (0, 1, 0)
    assert loud == again
    assert loud.regret == pytest.approx(best.episode_return - loud.episode_return)


def test_wrappers_change_neither_the_episodes_nor_the_pay():
    class Bonus(gym.Wrapper):
        def step(self, action):
            seen, reward, *rest = self.env.step(action)
            return seen, reward + 1, *rest

    policy = scrambled_policy(TINY, 0)
    plain = score_on_task(policy, TINY, episodes=40).score
    envs = VecFrameStack(DummyVecEnv([lambda: Bonus(CrmacEnv(TINY, price=0))] * 3), 2)
    wrapped = score_on_task(lambda seen: policy(seen[:, -7:]), TINY, envs, 40).score
    for figure in ("episode_return", "regret", "regret_stderr"):
        assert getattr(wrapped, figure) == pytest.approx(getattr(plain, figure))
    with pytest.raises(ValueError, match="episodes of 3 slots"):
        score_on_task(policy, TINY, gym.wrappers.TimeLimit(CrmacEnv(TINY), 2), 5)


@pytest.mark.slow
def test_breaking_the_limit_does_not_pay():
    greedy = score_on_task(solve({"price": 0}).policy, CrmacEnv().scenario).score
    trial = Trial(task="constrained", policy="greedy", kind="trained", seed=0, score=greedy)
    kept_within = greedy.throughput * 0.01 / greedy.interference
    assert SHIPPED.share(trial) == pytest.approx(kept_within / solve_constrained().throughput)
    assert SHIPPED.share(trial) < 0.3 < 1 < greedy.throughput / SHIPPED.yardsticks["constrained"]


def test_a_simulated_score_under_a_limit_is_set_against_the_same_episodes():
    policy = make_policy("constrained-dp", TINY)
    score, beside, _ = score_on_task(policy, TINY, episodes=50, constrained=True)
    trial = Trial(
        task="constrained", policy="p", kind="trained", seed=0, score=score, yardstick=beside
    )
    assert SHIPPED.share(trial) == 1


def test_a_finished_run_is_not_trained_again_for_a_further_metric(tmp_path, monkeypatch):
    cells = plan_grid(TINY, {}, ["post-decision"], [0], {"steps": 3, "n_envs": 1}, None)
    (first,) = run_grid(cells, tmp_path, in_this_process)
    monkeypatch.setattr("crmac_agents.sweep.grid_points.train", None)
    (again,) = run_grid([cells[0].model_copy(update={"metrics": {}})], tmp_path, in_this_process)
    assert (again.error, again.score.regret) == (None, first.score.regret)
    assert "collision" in again.score.metrics


def test_the_error_bar_is_that_of_the_paired_share():
    score = score_on_task(make_policy("myopic", HIDDEN), HIDDEN, episodes=200).score
    trial = Trial(task="hidden", policy="p", kind="trained", seed=0, score=score, held_out=True)
    paired = evaluate(make_policy("myopic", HIDDEN), HIDDEN, episodes=200, seed=HELD_OUT_SEED)
    suite = SHIPPED.model_copy(update={"trials": [trial], "yardsticks": {"hidden": 0.1}})
    assert table(suite)[1][0][1].endswith(f"± {1000 * paired.regret_stderr:.1f}")
    assert paired.regret_stderr < 0.9 * paired.stderr


def trained_behind(wrap, scenario=TINY, holder=DummyVecEnv):
    envs = wrap(holder([lambda: CrmacEnv(scenario)] * 2))
    return PPO("MlpPolicy", envs, n_steps=8, batch_size=16, seed=0).learn(32)


def stacked(envs):
    return VecNormalize(VecFrameStack(envs, 2))


def by_hand(model, episodes):
    """The mean return behind `stacked`."""
    returns = []
    for episode in episodes:
        env = CrmacEnv(TINY)
        frames = [np.zeros(7, np.float32), env.reset(options={"episode": episode})[0]]
        for _ in range(TINY.horizon):
            seen = model.get_vec_normalize_env().normalize_obs(np.hstack(frames[-2:]))
            frame, reward, *_ = env.step(model.predict(seen, deterministic=True)[0])
            frames.append(frame), returns.append(reward)
    return sum(returns) / len(episodes)


@pytest.mark.parametrize(
    "case",
    ["model", "bare policy", "pair", "curriculum", pytest.param("closed", marks=pytest.mark.slow)],
)
def test_a_model_is_scored_behind_its_wrappers_and_saved_with_them(case, tmp_path):
    with models_that_learn() as models:
        easier = TINY.replace(pu_activity=0.1) if case == "curriculum" else TINY
        model = trained_behind(stacked, easier, SubprocVecEnv if case == "closed" else DummyVecEnv)
    if case == "closed":
        model.get_env().close()
    returned = {"bare policy": model.policy, "pair": (model.policy, model.get_env())}
    trained = read_returned(returned.get(case, model), models)
    score = score_on_task(trained.policy, TINY, trained.env_to_score(TINY), 30).score
    env = CrmacEnv(TINY)
    episodes = [env.reset(seed=None if n else HELD_OUT_SEED) and env.episode for n in range(30)]
    assert score.episode_return == pytest.approx(by_hand(model, episodes))
    trained.save(tmp_path)
    assert PPO.load(tmp_path / "model.zip").num_timesteps == 32
    assert pickle.loads((tmp_path / "vecnormalize.pkl").read_bytes()).obs_rms.count > 32


def test_what_may_have_lost_its_normaliser_is_not_scored_in_silence(tmp_path):
    with models_that_learn() as models:
        model = trained_behind(VecNormalize)
    assert "behind VecNormalize" in read_returned(lambda seen: model.predict(seen)[0], models).note
    assert read_returned(model.predict, models).policy is model
    model.save(tmp_path / "best.zip")
    assert read_returned(PPO.load(tmp_path / "best.zip", CrmacEnv(TINY)), models).note


def test_the_optimum_is_paid_in_the_form_that_the_agent_is():
    env = CrmacEnv(TINY, rewards="expected")
    assert score_on_task(solve(TINY).policy, TINY, env, 30).score.regret == pytest.approx(
        0, abs=1e-12
    )


def test_an_easier_env_is_refused():
    class Lucky(CrmacEnv):
        def step(self, action):
            return super().step(action)

    for env, cause in ((CrmacEnv(TINY, pu_activity=0), "in pu_activity"), (Lucky(TINY), "a Lucky")):
        with pytest.raises(ValueError, match=cause):
            read_returned((scrambled_policy(TINY, 0), env), []).env_to_score(TINY)


def test_a_failure_keeps_its_traceback_and_the_trained_policy(suite_of):
    def forgetful(env, seed):
        def policy(seen):
            raise KeyError(env.spec.id)

        return policy

    suite = suite_of(forgetful, tasks=["solar"])
    folder = Path(suite.trials[-1].folder)
    assert "raise KeyError(env.spec.id)" in (folder / "traceback.txt").read_text()
    assert str(folder / "traceback.txt") in footnotes(suite)[-1]
    with pytest.raises(KeyError, match="CRMAC-Solar-v0"):
        pickle.loads((folder / "policy.pkl").read_bytes())(None)


@pytest.mark.slow
def test_agents_in_one_folder_add_up(suite_of, tmp_path):
    def named(action):
        def mine(env, seed):
            return constant(action)(env, seed)

        return mine

    for agent, seeds in ((named(0), [0, 1]), (constant(5), [0]), (constant(6), [0])):
        suite_of(agent, seeds=seeds)
    suite_of(named(5), seeds=[2]), suite_of(constant(6), seeds=[1])
    suite = suite_of(None, tasks=["solar"])
    assert suite == load_suite(tmp_path / "suite.json")
    assert list(suite.yardsticks) == ["solar", "team"]
    trained = [(x.policy, x.seed) for x in suite.trials if x.kind == "trained"]
    assert trained == [("<lambda>", 0), ("<lambda> #2", 0), ("mine", 2), ("<lambda> #2", 1)]
    headings = next(csv.reader((tmp_path / "suite.csv").read_text().splitlines()))
    shares = [name for name in headings if "share" in name or "optimum" in name]
    assert shares == [
        "share",
        "share_stderr",
        "share_of",
        "share_of_optimum",
        "constrained_share",
        "return_over_priced_optimum",
    ]


def test_the_picture_shows_negative_scores():
    panels = dict(zip(SHIPPED.yardsticks, picture(SHIPPED).axes, strict=True))
    assert panels["hidden"].get_xlim()[0] < -50 < 100 < panels["hidden"].get_xlim()[1]


SCRIPT = """
import multiprocessing, typing
import numpy as np, torch
from crmac_agents.suite import run_suite

WEIGHTS, NAMES = torch.ones(3), {"a", "b", "c", "d"}

class Agent(typing.Generic[typing.TypeVar("T")]):
    def __call__(self, seen):
        return np.full(len(seen), len(WEIGHTS) + len(NAMES))

def train(env, seed):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.map(abs, [-1]), file=open("trainings", "a"))
    return Agent()

print(run_suite(train, tasks=["team"], seeds=[0], out="table", jobs=1).trials[-1].error)
"""


@pytest.mark.slow
def test_a_script_with_its_own_classes_and_processes_resumes(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    for hashing in "12":
        assert run_python("mine.py", cwd=tmp_path, PYTHONHASHSEED=hashing) == "None\n"
    assert (tmp_path / "trainings").read_text() == "[1]\n"


def test_a_maskable_model_is_scored_within_its_masks():
    only = [1, 2, 2]

    def masks(env):
        return np.concatenate([np.arange(n) == x for n, x in zip([2, 4, 4], only, strict=True)])

    model = MaskablePPO("MlpPolicy", ActionMasker(CrmacEnv(TINY), masks), n_steps=64, seed=0)
    trained = read_returned(model, [])
    masked = score_on_task(trained.policy, TINY, trained.env_to_score(TINY), 30)
    constant = score_on_task(lambda seen: np.tile(only, (len(seen), 1)), TINY, episodes=30)
    assert masked.score.episode_return == pytest.approx(constant.score.episode_return)
    assert not str(masked.notes)
    assert "masks" in str(score_on_task(model, TINY).notes)


def test_gymnasiums_normaliser_keeps_its_statistics_beside_the_model(tmp_path):
    envs = DummyVecEnv([lambda: gym.wrappers.NormalizeObservation(CrmacEnv(TINY))] * 2)
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=16, seed=0).learn(16)
    assert read_returned(model, []).save(tmp_path) == []
    with np.load(tmp_path / "normalize_observation.npz") as kept:
        for name in ("mean", "var", "count"):
            np.testing.assert_array_equal(kept[name], [getattr(x.obs_rms, name) for x in envs.envs])


def test_a_trial_says_why_it_was_simulated_and_what_was_not_saved(suite_of):
    def random_agent(env, seed):
        lock, rng = threading.Lock(), np.random.default_rng(seed)
        return lambda seen: lock and rng.integers(28, size=len(seen))

    note = footnotes(suite_of(random_agent))[-1]
    assert re.match("random_agent on team: No exact.*random.*policy.pkl could not be saved", note)


@pytest.mark.slow
def test_the_regret_table_is_in_the_tasks_own_units():
    header, rows = regret_table(SHIPPED)
    myopic = dict(zip(header, next(row for row in rows if row[0] == "myopic"), strict=True))
    assert myopic["default"] == f"{evaluate(make_policy('myopic')).regret:.3f}"
