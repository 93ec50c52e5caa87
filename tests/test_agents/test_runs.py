import json
import shutil
import signal
import time
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.logger import configure

from cases import TINY
from crmac_agents import runs
from crmac_agents.callbacks import RegretCallback
from crmac_agents.folders import sole_use
from crmac_agents.learners import LEARNERS, hyperparameters
from crmac_agents.learners.policy_file import save_policy
from crmac_agents.runs import load_run, resume, train
from crmac_baselines import evaluate, make_policy
from helpers import DATA, interruptible

SMALL_NET = {"n_envs": 8, "net_arch": [16], "batch_size": 32, "steps": 640}
QUICK = {
    "ppo": SMALL_NET,
    "ppo-lagrangian": SMALL_NET,
    "ippo": SMALL_NET,
    "dqn": SMALL_NET | {"learning_starts": 100, "buffer_size": 1000},
    "sac": SMALL_NET | {"learning_starts": 400, "buffer_size": 1000, "ent_coef": "auto"},
    "post-decision": {"n_envs": 8, "steps": 648},
}


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr(runs, "_CURVE_USER_SLOTS", 1200)


def weights(run):
    layers = getattr(run.policy, "layers", None) or [[run.policy.values]]
    return np.concatenate([part.ravel() for layer in layers for part in layer])


@pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")
@pytest.mark.parametrize("name", LEARNERS)
def test_a_run_repeats_opens_and_resumes(tmp_path, name):
    first = train(name, TINY, seed=3, hyperparameters=QUICK[name], out=tmp_path)
    again, other = (train(name, TINY, seed=seed, hyperparameters=QUICK[name]) for seed in (3, 4))
    assert first.record.curve == again.record.curve
    assert weights(first).tolist() == weights(again).tolist() != weights(other).tolist()

    loaded = load_run(tmp_path)
    assert (loaded.record, loaded.scenario) == (first.record, TINY)
    assert weights(loaded).tolist() == weights(first).tolist()
    assert {"crmac-gym", "torch"} <= loaded.record.versions.keys()

    if name != "post-decision":  # the learning rate ends near 0, so one more step changes little
        barely_longer = weights(resume(tmp_path, first.record.steps + 1))
        assert 0 < np.abs(barely_longer - weights(first)).max() < 2e-4
    longer = resume(tmp_path, steps=first.record.steps + 960)
    assert longer.record.finished
    assert longer.record.curve[: len(first.record.curve)] == first.record.curve
    assert weights(longer).tolist() != weights(first).tolist()


@pytest.mark.parametrize(("name", "algorithm"), [("ppo", PPO), ("dqn", DQN), ("sac", SAC)])
def test_the_plain_weights_act_like_the_saved_model(tmp_path, name, algorithm):
    run = train(name, TINY, hyperparameters=QUICK[name], out=tmp_path)
    model, seen = algorithm.load(tmp_path / "model.zip"), np.random.default_rng(0).random((200, 7))
    assert run.policy.predict(seen)[0] == pytest.approx(
        model.predict(seen, deterministic=True)[0], abs=1e-5
    )
    assert run.policy.predict(seen[0])[0].shape == model.action_space.shape
    assert evaluate(run.policy, TINY) == evaluate(model, TINY)


@pytest.mark.slow
def test_ppo_learns_to_beat_myopic():
    run = train(
        "ppo",
        "small",
        hyperparameters={"steps": 150_000, "n_envs": 64, "n_steps": 20, "batch_size": 320},
    )
    assert (
        evaluate(run.policy, "small").regret
        < evaluate(make_policy("myopic", "small"), "small").regret
    )


def test_the_post_decision_learner_finds_the_battery_values():
    run = train("post-decision", "small", hyperparameters={"steps": 20_000})
    assert evaluate(run.policy, "small").share_of_optimum > 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")
def test_the_multiplier_follows_the_cost_and_ignores_the_price():
    tight, priced, slack = (
        train(
            "ppo-lagrangian", TINY.replace(**changes), hyperparameters=SMALL_NET | {"steps": 1600}
        )
        for changes in (
            {"interference_limit": 0},
            {"interference_limit": 0, "price": 50},
            {"interference_limit": 1},
        )
    )
    first, *_, last = (point.multiplier for point in tight.record.curve)
    assert last / first == pytest.approx(1.075**9)  # nine updates at the largest step
    assert slack.record.curve[-1].multiplier == 0
    assert weights(tight).tolist() == weights(priced).tolist()


def test_a_constrained_run_over_its_limit_says_so(tmp_path):
    settings = SMALL_NET | {"learning_rate": 0, "rewards": "expected"}
    tight = TINY.replace(interference_limit=1e-4)
    with pytest.warns(UserWarning, match="times its limit of 0.0001") as caught:
        run = train("ppo-lagrangian", tight, hyperparameters=settings, out=tmp_path)
    assert str(caught[0].message) == run.note == load_run(tmp_path).note
    for steps in (None, 800):
        with pytest.warns(UserWarning, match="times its limit"):
            resume(tmp_path, steps)
    assert train("ppo", tight, hyperparameters=SMALL_NET).note is None


@pytest.mark.parametrize(("times_the_limit", "noted"), [(1.04, False), (1.07, True)])
def test_a_close_call_is_judged_by_a_longer_simulation(monkeypatch, times_the_limit, noted):
    monkeypatch.setattr(runs, "_CURVE_USER_SLOTS", 48_000)
    monkeypatch.setattr(runs, "CHECKPOINTS", 1)
    settings = SMALL_NET | {"learning_rate": 0, "rewards": "expected", "steps": 160}
    loose = train("ppo-lagrangian", TINY.replace(interference_limit=9), hyperparameters=settings)
    limit = evaluate(loose.policy, TINY).interference / times_the_limit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        close = train(
            "ppo-lagrangian", TINY.replace(interference_limit=limit), hyperparameters=settings
        )
    assert (close.note is not None) == bool(caught) == noted
    errors = [run.record.curve[-1].interference_stderr for run in (close, loose)]
    assert errors[0] < errors[1] / 2


def test_a_run_that_ends_before_learning_starts_says_so():
    with pytest.warns(UserWarning, match="untrained: .* learning_starts is 100"):
        train("dqn", TINY, hyperparameters=QUICK["dqn"] | {"steps": 96})


def test_the_curve_keeps_its_digits_in_small_units():
    def last_point(unit):
        formulas = {"throughput_formula": f"{unit} * sum(p * h)", "cost_formula": f"{unit} * w"}
        run = train("ppo", TINY.replace(**formulas), hyperparameters=SMALL_NET | {"steps": 160})
        point = run.record.curve[-1]
        return np.array([point.episode_return, point.stderr, point.interference]) / unit

    assert last_point(1e-9) == pytest.approx(last_point(1), rel=1e-5)


def test_a_resumed_run_goes_on_in_its_stored_scales(tmp_path):
    train("ppo", TINY, hyperparameters=SMALL_NET | {"steps": 160}, out=tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    scales = {"throughput": 7.0, "cost": 0.5, "nonzero_cost": 2.0}
    (tmp_path / "run.json").write_text(json.dumps(record | {"scales": scales}))
    assert resume(tmp_path, 320).record.scales.model_dump() == scales


@pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")
def test_a_run_of_format_1_goes_on_unscaled_and_in_absolute_steps(tmp_path):
    folder = shutil.copytree(DATA / "run-v1-ppo-lagrangian", tmp_path / "run")
    assert load_run(folder).record.curve[-1].multiplier == 10  # two steps of its rate, 5
    for steps, multiplier in [(960, 20), (1280, 25)]:
        record = resume(folder, steps).record
        assert (record.scales, record.curve[-1].multiplier) == (None, multiplier)


def test_a_run_is_not_overwritten_unasked(tmp_path):
    options = {"hyperparameters": QUICK["post-decision"], "out": tmp_path}
    train("post-decision", TINY, seed=1, **options)
    with pytest.raises(ValueError, match="--overwrite"):
        train("post-decision", TINY, seed=2, **options)
    assert load_run(tmp_path).record.seed == 1
    train("post-decision", TINY, seed=2, overwrite=True, **options)
    assert load_run(tmp_path).record.seed == 2


def test_a_stopped_overwrite_never_pairs_the_old_record_with_the_new_policy(tmp_path, monkeypatch):
    def save_and_die(*arguments):
        save_policy(*arguments)
        raise SystemExit

    options = {"hyperparameters": QUICK["post-decision"], "out": tmp_path, "overwrite": True}
    train("post-decision", TINY, seed=1, **options)
    with pytest.raises(ValueError, match="GB"):
        train("post-decision", TINY.replace(horizon=1000, battery_uj=50_000), **options)
    assert load_run(tmp_path).record.seed == 1
    monkeypatch.setattr(runs, "save_policy", save_and_die)
    with pytest.raises(SystemExit):
        train("post-decision", TINY, seed=2, **options)
    with pytest.raises(ValueError, match="not a run folder"):
        load_run(tmp_path)


def test_a_folder_in_use_is_refused_even_while_it_is_empty(tmp_path):
    options = {"hyperparameters": QUICK["post-decision"], "out": tmp_path}
    with sole_use(tmp_path), pytest.raises(ValueError, match="in use"):
        train("post-decision", TINY, **options)
    first = train("post-decision", TINY, **options)
    with sole_use(tmp_path):
        with pytest.raises(ValueError, match="in use"):
            train("post-decision", TINY, seed=1, overwrite=True, **options)
        with pytest.raises(ValueError, match="in use"):
            resume(tmp_path, steps=5000)
    assert load_run(tmp_path).record == first.record


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_learned(tmp_path):
    command = "train post-decision --scenario small --steps 1e9 --out"
    with interruptible(*command.split(), tmp_path) as process:
        while not (tmp_path / "run.json").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
        assert "--resume" in process.stderr.read()
    run = load_run(tmp_path)
    assert run.record.steps > 0
    assert not run.record.finished
    assert run.policy.values.any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ({"steps": -5}, "steps = -5"),
        ({"gamma": "high"}, "gamma = 'high'"),
        ({"net_arch": 64}, "give a list"),
        ({"clip_range": "wide"}, "clip_range = 'wide'"),
        ({"target_kl": "low"}, "target_kl = 'low'"),
        ({"ent_coef": "auto"}, "ent_coef = 'auto'"),
        ({"rewards": "mean"}, "kind of rewards"),
    ],
)
def test_bad_hyperparameters_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        hyperparameters("ppo", changes)


@pytest.mark.parametrize(("version", "name"), [(1, "ppo"), (1, "post-decision"), (2, "ppo")])
def test_each_format_still_opens_and_resumes(tmp_path, version, name):
    folder = shutil.copytree(DATA / f"run-v{version}-{name}", tmp_path / "run")
    run = load_run(folder)
    last = run.record.curve[-1]
    assert (run.scenario, run.record.learner) == (TINY, name)
    assert abs(evaluate(run.policy, TINY).episode_return - last.episode_return) < 4 * last.stderr
    assert resume(folder, steps=last.steps + 1).record.steps > last.steps


@pytest.mark.parametrize("file", ["run.json", "policy.npz", "model.zip"])
def test_a_truncated_run_is_refused_by_name(tmp_path, file):
    folder = shutil.copytree(DATA / "run-v1-ppo", tmp_path / "run")
    (folder / file).write_bytes((folder / file).read_bytes()[:200])
    with pytest.raises(ValueError, match=file):
        resume(folder, steps=10**6)


def test_a_newer_run_is_refused_by_name(tmp_path):
    record = json.loads((DATA / "run-v1-ppo" / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(ValueError, match=r"run\.json.*upgrade"):
        load_run(tmp_path)


@pytest.mark.parametrize(
    ("algorithm", "env_id"), [(DQN, "CRMAC-Discrete-v0"), (SAC, "CRMAC-Box-v0")]
)
def test_the_callback_logs_regret_without_changing_the_training(tmp_path, algorithm, env_id):
    callback, scores = RegretCallback(every=60), []
    for listener in (None, callback):
        model = algorithm(
            "MlpPolicy", gym.make(env_id, scenario=TINY), seed=0, buffer_size=200, batch_size=16
        )
        model.set_logger(configure(str(tmp_path), ["csv"]))
        scores.append(evaluate(model.learn(130, listener), TINY))
        model.logger.close()
    assert [steps for steps, _ in callback.history][:2] == [60, 120]
    assert scores[0] == scores[1] == callback.history[-1][1] != callback.history[0][1]
    assert "crmac/regret" in (tmp_path / "progress.csv").read_text()
