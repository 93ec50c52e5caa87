"""Budgeted runs, from a training function to the folder."""

import copy
import csv
import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

from crmac_agents.learners import LEARNERS, hyperparameters
from crmac_agents.suite import (
    counted_env,
    counted_vec_env,
    counted_vector_env,
    load_suite,
    run_suite,
    running,
)
from crmac_agents.suite.budgets import keeps_to, settings_for
from crmac_agents.suite.learning_tables import cumulative_table, summary_table
from crmac_agents.suite.record import BOARD_BUDGET, BOARD_FILE
from crmac_agents.suite.table import footnotes, table, upright
from crmac_agents.suite.tasks import ALL_TASKS
from crmac_agents.sweep.grid_points import run_point
from crmac_baselines import solve
from helpers import DATA, ROOT

LOST = 1.025 - 0.1  # in an episode of save-up-4, by sending in every slot
MINE = """
import numpy as np

def train(env, seed, budget):
    for _ in range(budget // 4):
        env.reset(seed=seed)
        for _ in range(4):
            env.step([0, 1])
    return lambda seen: np.tile([0, 1], (len(seen), 1))
"""


@pytest.fixture
def ran(monkeypatch, tmp_path):
    """Runs points in this process, which is quicker, and lists them."""
    points = []

    def backend(waiting):
        points.extend(waiting)
        return map(run_point, waiting)

    monkeypatch.setattr(running, "make_backend", lambda *_: backend)
    monkeypatch.chdir(tmp_path)
    return points


def sender(steps_of):
    """A training function. It is a closure, so that it is pickled whole."""

    def train(env, seed, budget):
        for step in range(steps_of(budget, seed)):
            if step % 4 == 0:
                env.reset(seed=seed)
            env.step([0, 1])
        return lambda seen: np.tile([0, 1], (len(seen), 1))

    return train


def test_a_run_is_counted_ranked_and_resumed(ran):
    train = sender(lambda budget, seed: [200, 180, 179, 220, 221, 0][seed])
    suite = run_suite(train, budget=200, tasks=["save-up-4"], seeds=range(6))
    assert [(x.budget, x.steps, x.ranked) for x in suite.trials] == [
        (200, steps, steps in (200, 180, 220)) for steps in (200, 180, 179, 220, 221, 0)
    ]
    assert [x.cumulative_regret / LOST for x in suite.trials] == pytest.approx(
        [50, 45, 45, 50, 50, 0]
    )
    assert suite.trials[0].curve == [(4 * k, pytest.approx(k * LOST)) for k in range(1, 51)]
    assert suite.trials[0].cumulative_violation is None
    assert table(suite)[1] == [["train (trained)", "9.76, 3 unranked"]]
    assert "it took 179 steps" in suite.trials[2].remark
    assert any("it took 0 steps" in line and "counted_env" in line for line in footnotes(suite))
    assert suite.summary("train").trials == 3

    assert run_suite(train, budget=200, tasks=["save-up-4"], seeds=range(6)) == suite
    assert len(ran) == 6
    other = run_suite(train, budget=400, tasks=["save-up-4"], seeds=[0])
    assert len(ran) == 7
    with pytest.raises(ValueError, match=r"train has no ranked trial.*took 200 steps"):
        other.summary("train")


def test_every_documented_env_counts_and_scoring_does_not(ran):
    pytest.importorskip("gymnasium", minversion="1.1")
    pytest.importorskip("stable_baselines3")

    def train(env, seed, budget):
        import gymnasium as gym

        for one in (counted_env(env, actions="discrete"), gym.make(env.spec, actions="discrete")):
            one.reset(seed=seed)
            for _ in range(4):
                one.step(1)
        for envs, calls in (
            (counted_vector_env(env, 3), 9),  # the fifth only resets
            (counted_vector_env(env, 3, autoreset_mode="same-step"), 8),
            (counted_vec_env(env, 3), 8),
            (gym.vector.SyncVectorEnv([lambda: copy.deepcopy(env)] * 3), 9),
        ):
            envs.reset()
            for _ in range(calls):
                envs.step(np.tile([0, 1], (3, 1)))

        class Unknown(gym.Wrapper):  # so that scoring has to play the env
            def step(self, action):
                return self.env.step(action)

        return (lambda seen: np.tile([0, 1], (len(seen), 1))), Unknown(env)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ALL_TASKS, "save-up-4", ALL_TASKS["save-up-4"]._replace(episodes=10))
        (trial,) = run_suite(train, budget=104, tasks=["save-up-4"], seeds=[0]).trials
    assert (trial.error, trial.steps, trial.score.episodes) == (None, 104, 10)
    assert trial.cumulative_regret == pytest.approx(26 * LOST)


def test_reading_the_model_earns_no_rank(ran):
    suite = run_suite(lambda env, *_: solve(env).policy, budget=9, tasks=["users-1"], seeds=[0])
    assert (suite.share(suite.trials[0]), suite.trials[0].ranked) == (pytest.approx(1), False)


def test_the_command_fills_a_folder_that_keeps_to_one_budget(ran, crmac):
    Path("sending.py").write_text(MINE)
    line = "suite sending:train --tasks save-up-4 --seeds 2 --out table --budget"
    shown = crmac(f"{line} 200").out
    assert all(text in shown for text in ("budget of 200 steps", " 46.", "-0.014 to -0.014"))
    names = "suite.json suite.csv suite.tex suite.png summary.csv summary.tex curves.csv curves.png"
    for name in [
        *names.split(),
        "curves.pdf",
        "cumulative-regret.tex",
        "save-up.png",
        "save-up.pdf",
    ]:
        assert Path("table", name).stat().st_size
    assert json.loads(Path("table/suite.json").read_text())["format_version"] == 2
    points = list(csv.DictReader(Path("table/curves.csv").read_text().splitlines()))
    assert len(points) == 100
    assert (points[-1]["seed"], points[-1]["steps"]) == ("1", "200")
    assert float(points[-1]["cumulative_regret"]) == pytest.approx(50 * LOST)
    assert "have a budget of 200" in crmac(f"{line} 400").status
    assert "have a budget of 200" in crmac("suite --out table").status
    assert "takes a budget" in crmac("suite sending:train").status
    assert len(ran) == 2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("suite --budget 0", "budget"),
        ("suite --budget 77", "No agent has run"),
        ("suite post-decision --budget 50 --steps 50", "leave out one"),
        ("suite math:pow --budget 50", "train(env, seed, budget)"),
        ("suite --tasks save-up-5", "Did you mean 'save-up"),
    ],
)
def test_mistakes_end_in_one_message(crmac, line, cause):
    assert cause in crmac(line).status


def test_without_a_budget_files_and_pickles_are_as_released(tmp_path):
    (suite := load_suite(DATA / "suite-v1.json")).save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["format_version"] == 1
    assert not {"budget", "curve", "ranked", "normalised"} & {*again["trials"][0], *suite.rows()[0]}
    older = copy.deepcopy(suite.trials[0])
    for name in ("budget", "cumulative_regret", "curve", "cumulative_violation", "ranked"):
        del vars(older)[name]
    assert pickle.loads(pickle.dumps(older)) == suite.trials[0]


def test_format_2_still_opens():
    suite = load_suite(DATA / "suite-v2.json")
    assert (suite.budget, [trial.ranked for trial in suite.trials]) == (8, [True, False])
    assert suite.trials[0].curve[-1] == (8, pytest.approx(2 * LOST))


@pytest.mark.parametrize("budget", [1000, 12_345, 90_000, 100_000])
@pytest.mark.parametrize("learner", ["ppo", "ppo-lagrangian"])
def test_a_packaged_learners_last_update_ends_near_the_budget(learner, budget):
    pytest.importorskip("stable_baselines3")
    settings = hyperparameters(learner, settings_for(budget, learner, ALL_TASKS["default"], {}))
    rollout = settings["n_envs"] * settings["n_steps"]
    assert keeps_to(budget, int(np.ceil(budget / rollout)) * rollout)
    if budget == BOARD_BUDGET:
        assert settings == hyperparameters(learner) | {"steps": budget}
    assert settings_for(budget, learner, ALL_TASKS["default"], {"N_envs": 7})["n_envs"] == 7


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_packaged_learner_is_counted_afresh_after_a_kill(ran, learner):
    task = {"ppo-lagrangian": "constrained", "ippo": "team"}.get(learner, "users-1")
    changes = {"learning_starts": 100} if learner in ("dqn", "sac") else {}

    def run():
        return run_suite(learner, budget=1000, tasks=[task], seeds=[0], hyperparameters=changes)

    (trial,) = run().trials
    assert trial.steps == json.loads(Path(trial.folder, "run.json").read_text())["steps"]
    assert (trial.ranked, trial.curve[-1]) == (True, (1000, trial.cumulative_regret))
    assert (trial.cumulative_violation is None) == (task != "constrained")
    next(Path("runs/suite/cells").iterdir()).unlink()  # as if killed while it was scored
    assert run().trials[0].curve == trial.curve


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_seven_tasks_all_count(ran):
    def silent(env, seed, budget):
        env.reset(seed=seed)
        team = getattr(env, "possible_agents", None)
        nothing = 0 if team else np.zeros(env.action_space.shape, dtype=int)
        for _ in range(budget):
            env.step(dict.fromkeys(team, 0) if team else nothing)
        assert not env.last_slot.p.any()
        return (lambda seen: np.array([nothing]).repeat(len(seen), axis=0)), env

    trials = {x.task: x for x in run_suite(silent, budget=20, seeds=[0]).trials}
    assert [(x.error, x.steps) for x in trials.values()] == [(None, 20)] * 7
    assert [task for task, x in trials.items() if x.cumulative_regret is None] == [
        "hidden",
        "dense",
    ]
    assert trials["team"].cumulative_regret == trials["default"].cumulative_regret > 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_model_is_scored_behind_its_wrappers_also_while_it_trains(ran):
    def train(env, seed, budget):
        from stable_baselines3 import A2C
        from stable_baselines3.common.vec_env import VecNormalize

        from crmac_baselines import VecRecordRegret, evaluate

        envs = VecNormalize(VecRecordRegret(counted_vec_env(env, 4)))
        model = A2C("MlpPolicy", envs, seed=seed, device="cpu").learn(budget // 2)
        evaluate(model, envs, episodes=20)
        model.learn(budget // 2, reset_num_timesteps=False)
        Path("return.txt").write_text(repr(evaluate(model, envs).episode_return))
        return model

    (trial,) = run_suite(train, budget=200, tasks=["users-1"], seeds=[0]).trials
    assert (trial.error, trial.steps, trial.note) == (None, 200, None)
    assert trial.score.episode_return == pytest.approx(float(Path("return.txt").read_text()))


@pytest.mark.slow
def test_both_back_ends_count_alike(tmp_path):
    scope = {}
    exec(MINE, scope)
    local, on_ray = (
        run_suite(
            scope["train"], budget=40, tasks=["save-up-4"], seeds=[0], out=tmp_path / x, backend=x
        ).trials[0]
        for x in ("joblib", "ray")
    )
    assert local.curve == on_ray.curve
    assert (on_ray.steps, on_ray.cumulative_regret) == (40, pytest.approx(10 * LOST))


def test_the_exploring_example_learns_to_save_up(ran):
    path = ROOT / "examples" / "optimistic_q_learning.py"
    assert len(path.read_text().splitlines()) < 100
    suite = run_suite(
        runpy.run_path(str(path))["train"], budget=2000, tasks=["save-up-8"], seeds=[0]
    )
    assert suite.summary("train").iqm == pytest.approx(1)


def test_the_manual_shows_the_shipped_board():
    board = run_suite(budget=BOARD_BUDGET)
    assert board.trials == load_suite(BOARD_FILE).trials
    assert all(
        x.ranked and x.curve[-1] == (BOARD_BUDGET, x.cumulative_regret) for x in board.trials
    )
    page = (ROOT / "docs" / "suite.md").read_text(encoding="utf-8")
    shown = [[cell.strip() for cell in line.split("|")[1:-1]] for line in page.splitlines()]
    for _, rows in summary_table(board), upright(*table(board)), upright(*cumulative_table(board)):
        assert all(row in shown for row in rows)


def test_an_unranked_agent_does_not_stand_in_the_way_of_anothers_summary(ran, monkeypatch):
    monkeypatch.setattr(running, "write_files", lambda suite, out: suite.save(out / "suite.json"))
    idle, busy = sender(lambda *_: 4), sender(lambda budget, _: budget)
    idle.__name__, busy.__name__ = "idle", "busy"
    for train in (idle, busy):
        suite = run_suite(train, budget=40, tasks=["save-up-4"], seeds=[0], out="both")
    assert ([x.policy for x in suite.trials], suite.summary("busy").trials) == (["idle", "busy"], 1)


@pytest.mark.parametrize("budget", [None, 10])
def test_a_central_policy_is_no_team(ran, budget):
    pytest.importorskip("pettingzoo")

    def central(env, *_):
        return (lambda seen: np.ones((len(seen), 3), int)), counted_env(env)

    (trial,) = (
        x
        for x in run_suite(central, budget=budget, tasks=["team"], seeds=[0]).trials
        if x.kind == "trained"
    )
    assert (trial.score, "returned a central env" in trial.error) == (None, True)


def test_a_function_that_was_trained_in_other_spaces_gets_a_note(ran):
    send = sender(lambda budget, _: budget)

    def train(env, seed, budget):
        return send(counted_env(env, observations="multidiscrete"), seed, budget)

    with pytest.warns(UserWarning, match=r"multidiscrete observations.*return \(policy, env\)"):
        run_suite(train, budget=40, tasks=["save-up-4"], seeds=[0])


def test_a_trial_that_cannot_be_scored_keeps_what_was_counted(ran):
    send = sender(lambda budget, _: budget)
    (trial,) = run_suite(
        lambda *given: send(*given) and "no policy", budget=40, tasks=["save-up-4"], seeds=[0]
    ).trials
    assert (trial.score, trial.ranked, trial.steps) == (None, False, 40)
    assert trial.cumulative_regret == pytest.approx(10 * LOST)
