"""A run's files must be whole and belong together, though a kill may leave some a save ahead."""

import shutil
import zipfile

import numpy as np
import pytest
from stable_baselines3.common import save_util

from cases import HIDDEN, TINY
from crmac_agents import runs
from crmac_agents.learners import LEARNERS
from crmac_agents.learners.policy_file import load_policy, save_policy
from crmac_agents.runs import load_run, resume, train
from crmac_agents.sweep import plan_grid
from crmac_agents.sweep.grid_points import run_point
from helpers import DATA

pytestmark = pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")

FILES = "model.zip", "policy.npz", "run.json"  # in the order of writing
NETWORK = {"n_envs": 8, "net_arch": [4], "batch_size": 16, "steps": 32}
ON_POLICY = NETWORK | {"n_steps": 2, "n_epochs": 1, "reward_model": False}
OFF_POLICY = NETWORK | {"learning_starts": 8, "train_freq": 2, "buffer_size": 100}
SET_UPS = {
    "ppo": ("ppo", TINY, ON_POLICY),
    "ppo-lagrangian": ("ppo-lagrangian", TINY, ON_POLICY),
    "ippo": ("ippo", TINY, ON_POLICY),
    "dqn": ("dqn", TINY, OFF_POLICY | {"reward_model": False}),
    "sac": ("sac", TINY, OFF_POLICY | {"reward_model": False}),
    "post-decision": ("post-decision", TINY, {"n_envs": 8, "steps": 48}),
    "history": ("ppo", HIDDEN, ON_POLICY | {"history": 2}),
}
QUICK = ("ppo", "post-decision")
EVERY_SET_UP = [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in SET_UPS]
either_age = pytest.mark.parametrize("with_origin", [True, False], ids=["new", "older"])


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr(runs, "_CURVE_USER_SLOTS", 120)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Gives the folder of a run, which is trained once. Tests change only copies."""
    folders = {}

    def folder_of(name, with_origin=True, seed=0, price=None, **changes):
        key = name, with_origin, seed, price, *changes.items()
        if key not in folders:
            folder = tmp_path_factory.mktemp("run")
            if with_origin:
                learner, scenario, settings = SET_UPS[name]
                scenario = scenario.replace(price=price or scenario.price)
                train(learner, scenario, seed=seed, hyperparameters=settings | changes, out=folder)
            else:
                copy(folder_of(name, True, seed, price, **changes), folder)
                drop_origins(folder)
            folders[key] = folder
        return folders[key]

    return folder_of


def copy(source, target):
    return shutil.copytree(source, target, dirs_exist_ok=True)


def drop_origins(folder):
    """Leave the files as an earlier release wrote them."""
    save_policy(load_policy(folder / "policy.npz"), folder / "policy.npz")
    if (model := folder / "model.zip").exists():
        with zipfile.ZipFile(model) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        members.pop("origin.json", None)
        with zipfile.ZipFile(model, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)


def assert_refused(folder, message):
    def contents():
        return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}

    before = contents()
    with pytest.raises(ValueError, match=message):
        resume(folder, 1000)
    assert contents() == before


def assert_foreign(own, other, file, folder, cause=""):
    shutil.copy(other / file, copy(own, folder))
    assert_refused(folder, f"(?=.*{file})(?=.*{cause})")


def resume_until_killed(folder, steps, monkeypatch, before_writing):
    def die(*_):
        raise SystemExit

    with monkeypatch.context() as patch:
        if before_writing == "policy.npz":
            patch.setattr(runs, "save_policy", die)
        else:
            patch.setattr(type(runs.RUN_FORMAT), "write_json", die)
        with pytest.raises(SystemExit):
            resume(folder, steps)


@pytest.mark.parametrize("name", EVERY_SET_UP)
def test_a_file_of_another_seed_is_refused(trained, tmp_path, name):
    for file in FILES[name == "post-decision" :]:
        assert_foreign(trained(name), trained(name, seed=1), file, tmp_path, "differ in seed")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"price": 9}, "price"), ({"gamma": 0.5}, "gamma"), ({"steps": 64}, "steps")],
)
def test_a_file_of_another_set_up_is_refused(trained, tmp_path, changes, cause):
    for file in FILES:
        other = trained("ppo", **changes)
        assert_foreign(trained("ppo"), other, file, tmp_path, f"differ in {cause}")


def test_a_model_of_another_scenario_is_not_taken_for_the_next_checkpoint(trained, tmp_path):
    assert_foreign(
        trained("ppo"), trained("ppo", price=9, steps=48), "model.zip", tmp_path, "price"
    )


@pytest.mark.parametrize(
    ("file", "changes", "cause"),
    [
        ("model.zip", {"seed": 1}, "seed"),
        ("model.zip", {"price": 9}, "weights"),
        ("model.zip", {"steps": 16}, "steps"),
        ("model.zip", {"steps": 64}, "steps"),
        ("policy.npz", {"seed": 1}, "weights"),
        ("policy.npz", {"price": 9}, "price"),
        ("run.json", {"seed": 1}, "seed"),
        ("run.json", {"price": 9}, "price"),
    ],
)
def test_older_files_are_checked_by_their_content(trained, tmp_path, file, changes, cause):
    own, other = trained("ppo", False), trained("ppo", False, **changes)
    assert_foreign(own, other, file, tmp_path, f"differ in {cause}")


@pytest.mark.slow
@either_age
@pytest.mark.parametrize("name", LEARNERS)
def test_a_file_of_another_learner_is_refused(trained, tmp_path, name, with_origin):
    for other in LEARNERS.keys() - {name}:
        for file in FILES["post-decision" in (name, other) : 2]:
            assert_foreign(trained(name, with_origin), trained(other, with_origin), file, tmp_path)


@pytest.mark.slow
def test_an_older_policy_must_remember_as_many_slots_as_its_record_says(trained, tmp_path):
    shutil.copy(
        trained("history", False, history=0) / "policy.npz",
        copy(trained("history", False), tmp_path),
    )
    with pytest.raises(ValueError, match=r"policy\.npz .* differ in learner"):
        load_run(tmp_path)


@either_age
@pytest.mark.parametrize("name", EVERY_SET_UP)
def test_a_run_that_is_killed_between_its_files_resumes(
    trained, tmp_path, monkeypatch, name, with_origin
):
    steps = load_run(copy(trained(name, with_origin), tmp_path)).record.steps
    for unwritten, planned in [("policy.npz", 1000), ("run.json", 100), ("policy.npz", 400)]:
        resume_until_killed(tmp_path, planned, monkeypatch, unwritten)
        if not with_origin:
            drop_origins(tmp_path)
        assert load_run(tmp_path).record.steps == steps
    assert resume(tmp_path, steps + 1).record.steps > steps


def test_a_kill_at_a_later_checkpoint_leaves_a_run_too(trained, tmp_path, monkeypatch):
    def save_and_die_the_second_time(*arguments):
        save_policy(*arguments)
        if arguments[-1].steps == 64:
            raise SystemExit

    monkeypatch.setattr(runs, "save_policy", save_and_die_the_second_time)
    with pytest.raises(SystemExit):
        resume(copy(trained("ppo"), tmp_path), 80)
    monkeypatch.setattr(runs, "save_policy", save_policy)
    assert load_run(tmp_path).record.steps == 48
    assert resume(tmp_path).record.steps == 80


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"horizon": 3', '"horizon": 4', "differ in horizon"),
        ('"horizon"', '"horizoo"', "horizoo"),
        ('"n_envs"', '"n_envt"', "lacks the hyperparameter 'n_envs'"),
        ('\n "steps"', '\n "stept"', "does not end at its steps"),
    ],
)
def test_a_changed_record_is_named(tmp_path, old, new, cause):
    record = copy(DATA / "run-v2-ppo", tmp_path) / "run.json"
    record.write_text(record.read_text().replace(old, new))
    assert_refused(tmp_path, rf"run\.json.*{cause}")


@pytest.mark.parametrize("file", FILES)
def test_a_damaged_file_is_named(tmp_path, file):
    whole = (path := copy(DATA / "run-v2-ppo", tmp_path) / file).read_bytes()
    inverted = bytes(255 - byte for byte in whole)
    places = np.linspace(0.05, 0.95, 5) * len(whole)
    for place in places.astype(int):
        for damaged in (
            whole[:place],
            whole[:place] + inverted[place:][:64] + whole[place + 64 :],
        ):
            path.write_bytes(damaged)
            assert_refused(tmp_path, file)
    path.write_bytes(b"")
    assert_refused(tmp_path, file)
    path.unlink()
    assert_refused(tmp_path, file)


def test_resuming_opens_no_pickle(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(save_util.cloudpickle, "loads", lambda _: pytest.fail("it was opened"))
    assert resume(copy(trained("ppo"), tmp_path), 48).record.steps == 48


def test_a_sweep_names_a_damaged_run_and_keeps_it(tmp_path):
    (point,) = plan_grid(TINY, {}, ["post-decision"], [0], {"steps": 48, "n_envs": 8}, None)
    point.folder = tmp_path / "run"
    assert run_point(point)[1].error is None
    (point.folder / "policy.npz").write_bytes(b"PK")
    assert "policy.npz" in run_point(point)[1].error
    assert (point.folder / "policy.npz").read_bytes() == b"PK"
    shutil.rmtree(point.folder)
    assert run_point(point)[1].error is None


def test_a_stored_run_whose_files_name_their_origin_resumes_and_is_checked(tmp_path):
    own, mixed = (copy(DATA / "run-v2-origin", tmp_path / name) for name in ("own", "mixed"))
    assert resume(own, 144).record.steps == 144
    record = mixed / "run.json"
    record.write_text(record.read_text().replace('"seed": 0', '"seed": 1'))
    assert_refused(mixed, "seed")
