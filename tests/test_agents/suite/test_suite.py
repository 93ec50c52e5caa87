import csv
import json
from pathlib import Path

import numpy as np
import pytest

from crmac_agents import pretrained
from crmac_agents.learners import hyperparameters
from crmac_agents.learners.policy_file import load_policy
from crmac_agents.suite import load_suite, run_suite
from crmac_agents.suite.latex import latex_table
from crmac_agents.suite.record import SHIPPED_FOLDER
from crmac_agents.suite.table import table
from crmac_agents.suite.tasks import TASKS
from crmac_agents.sweep.task_scores import score_on_task
from crmac_baselines import evaluate, make_policy
from crmac_baselines.policy import Policy
from helpers import DATA, ROOT

SHIPPED = load_suite()
MINE = """
import numpy as np

def train(env, seed):
    if hasattr(env, "possible_agents"):
        return lambda seen: np.full(len(seen), 6)
    assert env.unwrapped.scenario.price == 0
    if seed == 1:
        raise RuntimeError("diverged")
    return lambda seen: np.tile([0, 6, 6], (len(seen), 1))
"""


COSTLY = {
    *(f"{task}-post-decision-0" for task in ("default", "fading")),
    "team-best-response-0",
    "dense-decomposed-0",
}


def quick_or_slow(trial):
    quick = (trial.task == "team" and trial.kind == "shipped") or (
        trial.policy == "random" and trial.task != "hidden"
    )
    name = f"{trial.task}-{trial.policy}-{trial.seed}"
    marks = [] if quick else [pytest.mark.slow]
    if not quick and (name in COSTLY or trial.task == "hidden" or trial.seed > 0):
        marks.append(pytest.mark.exhaustive)
    return pytest.param(trial, id=name, marks=marks)


def policy_of(trial):
    if trial.kind == "shipped":
        return load_policy(SHIPPED_FOLDER / f"{trial.task}-{trial.policy}-{trial.seed}.npz")
    return make_policy(trial.policy, TASKS[trial.task].scenario)


# Further seeds went through the same code, so a simulation is check enough of their files.
RESCORED = [trial for trial in SHIPPED.trials if trial.seed == 0 or trial.task == "team"]
SIMULATED = [trial for trial in SHIPPED.trials if trial not in RESCORED]


@pytest.mark.parametrize("trial", [quick_or_slow(trial) for trial in SIMULATED])
def test_further_seeds_earn_about_their_shipped_scores(trial):
    scenario = TASKS[trial.task].scenario
    played = evaluate(policy_of(trial), scenario, episodes=40 if scenario.continuing else 2000)
    error = np.hypot(played.stderr, trial.score.stderr)
    assert abs(played.episode_return - trial.score.episode_return) < 4 * error


class Remembering(Policy):
    """Asks a slow policy that ignores the last verdict only once about states that are alike."""

    def __init__(self, policy):
        super().__init__(policy.problem)
        self._policy, self._codec = policy, policy.problem.observation_codec
        self._sizes, width = self._codec.grid.sizes[:-1], 1 + policy.problem.scenario.n_users
        self._choices = np.full((np.prod(self._sizes), width), -1, dtype=np.int8)

    def act(self, states):
        places = np.ravel_multi_index(self._codec.grid_points(states.rows).T[:-1], self._sizes)
        new = self._choices[places, 0] < 0
        self._choices[places[new]] = self._policy.act(states[new])
        return self._choices[places].astype(np.int64)


@pytest.mark.parametrize("trial", [quick_or_slow(trial) for trial in RESCORED])
def test_the_shipped_scores_are_the_policies_own(trial):
    policy, scenario = policy_of(trial), TASKS[trial.task].scenario
    if (trial.task, trial.policy) == ("hidden", "post-decision"):
        played, policy = evaluate(policy, scenario, episodes=2000), Remembering(policy)
        assert evaluate(policy, scenario, episodes=2000) == played
    score, shipped = (
        score_on_task(policy, scenario, episodes=TASKS[trial.task].episodes).score,
        trial.score,
    )
    # float32 networks may break a few near-ties differently on another processor, and one such
    # break changes the rest of a simulated episode.
    close = {"abs": 0.1 * shipped.stderr} if score.episodes else {"rel": 1e-6}
    assert score.episode_return == pytest.approx(shipped.episode_return, **close)
    if trial.kind == "reference":
        assert score.interference == pytest.approx(shipped.interference, rel=1e-3)
    if shipped.share_of_optimum and not score.episodes:
        assert score.share_of_optimum == pytest.approx(shipped.share_of_optimum, **close)


def test_what_the_shipped_reference_policies_reach():
    """The test above holds these scores against the code."""
    scores = {(x.task, x.policy): x.score for x in SHIPPED.trials if x.kind == "reference"}
    assert scores["default", "myopic"].share_of_optimum == pytest.approx(0.77, abs=0.005)
    assert 0.99 < scores["default", "decomposed"].share_of_optimum <= 1
    assert scores["team", "best-response"].share_of_optimum > 0.874
    best = scores["dense", "decomposed"]
    for other in ("myopic", "fixed-fraction", "full-power", "random"):
        assert best.episode_return > scores["dense", other].episode_return + 0.1
    assert best.interference == pytest.approx(0.01, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("task", [name for name in TASKS if name != "dense"])
def test_the_shipped_yardsticks(task):
    assert TASKS[task].yardstick() == pytest.approx(SHIPPED.yardsticks[task], rel=1e-9)


def test_every_task_ships_three_seeds_of_a_ppo():
    for task in TASKS:
        runs = [x for x in SHIPPED.trials if x.task == task and "ppo" in x.policy]
        assert [run.seed for run in runs] == [0, 1, 2]
        settings = hyperparameters(runs[0].policy, TASKS[task].settings_of(runs[0].policy, {}))
        assert all(run.steps >= settings["steps"] and run.seconds < 600 for run in runs)
    team = SHIPPED.median([x for x in SHIPPED.trials if x.policy == "ippo"])
    assert evaluate(pretrained.load_pretrained("ippo")).regret == pytest.approx(
        team.score.regret, rel=1e-5
    )


def test_ppo_is_steady_on_dense():
    runs = [x for x in SHIPPED.trials if (x.task, x.policy) == ("dense", "ppo")]
    (myopic,) = [x for x in SHIPPED.trials if (x.task, x.policy) == ("dense", "myopic")]
    assert SHIPPED.share(SHIPPED.median(runs)) > SHIPPED.share(myopic)
    assert min(map(SHIPPED.share, runs)) >= 0.86


def test_a_users_settings_win_over_a_tasks_own():
    assert TASKS["hidden"].settings_of("ppo", {"History": 0})["history"] == 0
    assert "user_credit" not in TASKS["dense"].settings_of("ppo", {"rewards": "expected"})
    assert TASKS["dense"].settings_of("ppo", {"steps": 9})["user_credit"]


def test_the_manual_shows_the_shipped_table():
    page, (header, rows) = (
        (ROOT / "docs" / "suite.md").read_text(encoding="utf-8"),
        table(SHIPPED),
    )
    shown = [[cell.strip(" `*") for cell in line.split("|")[1:-1]] for line in page.splitlines()]
    assert all(row in shown for row in (header, *rows))


def test_dense_shows_where_its_optimum_can_lie_at_most():
    (_, *tasks), ((title, *cells), *_) = table(SHIPPED)
    shown = {task: cell for task, cell in zip(tasks, cells, strict=True) if cell}
    assert (title, list(shown)) == ("penalised bound", ["dense"])
    best = max(SHIPPED.share(trial) for trial in SHIPPED.trials if trial.task == "dense")
    assert 100 * best < float(shown["dense"].split()[0]) < 100


def test_with_no_arguments_it_shows_the_shipped_results(crmac):
    out = crmac("suite --out table").out
    assert all(word in out for word in (*TASKS, "best-response", "ppo-lagrangian"))
    assert load_suite("table/suite.json") == SHIPPED
    assert len(list(csv.DictReader(Path("table/suite.csv").read_text().splitlines()))) == len(
        SHIPPED.trials
    )
    assert Path("table/suite.png").stat().st_size > 10_000
    assert list(crmac("suite --tasks solar,team --json").json["yardsticks"]) == ["solar", "team"]


@pytest.mark.slow
def test_a_users_function_is_trained_scored_and_resumed(crmac):
    Path("mine.py").write_text(MINE)
    line = "suite mine:train --tasks constrained,team --seeds 2 --jobs 1 --out s --json"
    finished = crmac(line)
    assert finished.status == 1
    assert (
        "Failed (task=constrained, policy=mine:train, seed=1): RuntimeError: diverged"
        in finished.err
    )
    trained = [x["score"] for x in json.loads(finished.out)["trials"] if x["kind"] == "trained"]
    loud = evaluate(make_policy("full-power")).throughput
    assert [x and x["throughput"] for x in trained] == [
        pytest.approx(loud),
        None,
        *[pytest.approx(loud)] * 2,
    ]
    assert "1 failed" in Path("s/suite.tex").read_text()

    kept = {path: path.stat().st_mtime_ns for path in Path("s/cells").iterdir()}
    team = "suite mine:train --tasks team --seeds 1 --jobs 1 --out s"
    crmac(team)
    assert kept == {path: path.stat().st_mtime_ns for path in Path("s/cells").iterdir()}
    Path("mine.py").write_text(MINE + "# edited")
    crmac(team)
    assert len(list(Path("s/cells").iterdir())) == len(kept) + 1


@pytest.mark.slow
def test_from_python_with_a_learner_or_a_closure_on_either_back_end(tmp_path):
    action = 15

    def constant(env, seed):
        return lambda seen: np.full(len(seen), action)

    local, on_ray = (
        run_suite(constant, tasks=["team"], seeds=[0], out=tmp_path / name, backend=name).trials[-1]
        for name in ("joblib", "ray")
    )
    assert local.score == on_ray.score
    assert (local.policy, local.score.throughput) == ("constant", 0)
    quick = {"steps": 640, "n_envs": 8, "batch_size": 64}
    trained = run_suite("ippo", seeds=[5], hyperparameters=quick, out=tmp_path).trials[-1]
    assert (trained.task, trained.kind, trained.seed, trained.steps) == ("team", "trained", 5, 640)


def test_names_stay_text_in_latex():
    trial = SHIPPED.trials[0].model_copy(update={"policy": r"[a]_b & \input{x} 5%"})
    text = latex_table(SHIPPED.model_copy(update={"trials": [trial]}))
    assert r"{[}a{]}\_b \& \textbackslash{}input\{x\} 5\% &" in text


def test_any_name_becomes_ascii_that_latex_can_break_into_lines():
    trial = SHIPPED.trials[0].model_copy(update={"policy": "λΩµ-é 强" + "x" * 40})
    text = latex_table(SHIPPED.model_copy(update={"trials": [trial]}))
    assert text.isascii()
    assert r"$\lambda$$\Omega$$\mu$-\'{e} U+5F3A" + "x" * 10 + r"\allowbreak{}x" in text


def test_format_1_still_opens():
    assert table(load_suite(DATA / "suite-v1.json"))[0] == ["policy", "constrained", "team"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("suite --tasks soler", "Did you mean 'solar'"),
        ("suite pp0", "Did you mean 'ppo'"),
        ("suite dqn --tasks dense", "dqn cannot play dense"),
        ("suite nowhere:train", "Cannot import"),
        ("suite json:__name__", "not a function"),
        ("suite json:dumps --steps 5", "packaged learners"),
        ("suite --steps 5", "need a learner"),
    ],
)
def test_mistakes_end_in_one_message(crmac, line, cause):
    assert cause in crmac(line).status
