"""The tasks beyond the first seven, against their closed forms."""

import gymnasium as gym
import numpy as np
import pytest

from crmac_agents.suite import run_suite
from crmac_agents.suite.record import FURTHER_TASKS_FILE, load_suite
from crmac_agents.suite.tasks import FURTHER_TASKS, TASKS, task_names
from crmac_baselines import evaluate, make_policy, solve
from crmac_gym import CrmacEnv, Scenario

SHIPPED = load_suite(FURTHER_TASKS_FILE)
SMALL = Scenario.preset("small")


def test_a_familys_name_stands_for_its_tasks():
    assert task_names(None) == list(TASKS)
    assert task_names(["users-3", "Users", "age"]) == [
        "users-3",
        "users-1",
        "users-2",
        "users-4",
        "age",
    ]
    assert task_names("save-up") == [f"save-up-{slots}" for slots in (4, 8, 16, 32)]


@pytest.mark.parametrize("name", FURTHER_TASKS)
def test_a_tasks_env_has_its_scenario(name):
    task = FURTHER_TASKS[name]
    assert gym.make(task.env_id, **task.changes).unwrapped.scenario == task.scenario


@pytest.mark.parametrize("slots", [4, 8, 16, 32])
def test_save_up_pays_for_waiting(slots):
    scenario = FURTHER_TASKS[f"save-up-{slots}"].scenario
    assert solve(scenario).episode_return == pytest.approx(1 + 0.1 / slots, rel=1e-12)
    env = CrmacEnv(scenario, actions="discrete")

    def earned(sends):
        env.reset(seed=0)
        return sum(env.step(int(slot in sends))[1] for slot in range(1, slots + 1))

    assert earned(range(1, slots + 1)) == pytest.approx(0.1)
    assert earned([slots]) == pytest.approx(1 + 0.1 / slots)
    assert earned([slots - 1]) == pytest.approx(0.1 / slots)
    assert earned([1, slots]) == pytest.approx(0.2 / slots)


@pytest.mark.parametrize("size", [0, 1, 3, 10])
def test_noise_is_a_fair_coin_that_leaves_the_optimum(size):
    scenario, best = FURTHER_TASKS[f"noise-{size}"].scenario, solve(SMALL).episode_return
    assert solve(scenario).episode_return == pytest.approx(best, rel=1e-12)
    env = CrmacEnv(scenario)
    env.reset(seed=0)
    silent = np.array([env.step([0, 0, 0])[1] for _ in range(SMALL.horizon)])
    assert np.unique(silent) == pytest.approx(np.unique([-size, size]) * best / SMALL.horizon)


def test_users_is_small_with_more_of_them():
    for count in (1, 2, 3, 4):
        assert FURTHER_TASKS[f"users-{count}"].scenario == SMALL.replace(n_users=count)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FURTHER_TASKS)
def test_the_shipped_figures_are_the_tasks_own(name):
    scenario = FURTHER_TASKS[name].scenario
    assert FURTHER_TASKS[name].yardstick() == pytest.approx(SHIPPED.yardsticks[name], rel=1e-9)
    for trial in (x for x in SHIPPED.trials if x.task == name):
        exact = evaluate(make_policy(trial.policy, scenario), scenario).episode_return
        assert trial.score.episode_return == pytest.approx(exact, rel=1e-9, abs=1e-12)


def test_the_normalised_score_runs_from_random_to_the_reference():
    suite = run_suite(tasks=["age", "save-up", "constrained", "dense", "team"])
    of = {(trial.task, trial.policy): trial for trial in suite.trials}
    for (task, policy), trial in of.items():
        if task == "constrained":
            limit = TASKS[task].scenario.interference_limit
            score, blind = (
                x.score.throughput / max(1, x.score.interference / limit)
                for x in (trial, of[task, "random"])
            )
        else:
            other = load_suite().trials if task == "team" else suite.trials
            like = ("default" if task == "team" else task, "random")
            blind = next(x for x in other if (x.task, x.policy) == like).score.episode_return
            score = trial.score.episode_return
        expected = (score - blind) / (suite.yardsticks[task] - blind)
        assert suite.normalised(trial) == pytest.approx(expected, abs=1e-9), (task, policy)


def test_where_returns_are_negative_a_better_policy_still_has_a_higher_share():
    suite = run_suite(tasks=["age"])
    best, myopic, blind = map(suite.share, suite.trials)
    assert best == pytest.approx(1)
    assert best > myopic > blind > 0
    assert blind == pytest.approx(suite.yardsticks["age"] / suite.trials[-1].score.episode_return)
