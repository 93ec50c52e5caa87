import csv
import dataclasses
import enum
import logging
import queue
import sqlite3
import tempfile
import typing
from pathlib import Path
from threading import Lock

import gymnasium as gym
import numpy as np
import pytest

from cases import TINY
from crmac_baselines import evaluate, make_policy
from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.objects.restoring import restored_afterwards
from crmac_gym import CrmacEnv
from helpers import run_python
from stateful import COUNTS

DP = make_policy("dp", TINY)
PLAIN = evaluate(DP, TINY, episodes=5).episode_return


class Calling(gym.Wrapper):
    def __init__(self, call, **attributes):
        super().__init__(CrmacEnv(TINY))
        vars(self).update(attributes, call=call)

    def step(self, action):
        self.call(self)
        return self.env.step(action)


def earned(env):
    return evaluate(DP, env, episodes=5).episode_return


@pytest.mark.parametrize("name", COUNTS)
def test_a_copy_counts_on_its_own_and_its_user_reads_that_count(name):
    tick, read = COUNTS[name]()
    env = Calling(lambda _: tick())
    copier = EnvCopier(env, lambda: (env, read()))
    copy, user = copier()
    with restored_afterwards(*copier.aliased):
        copy.reset(seed=0), copy.step([0, 0, 0])
        assert user() == (copy, 1)
    assert read() == 0


def test_only_what_leads_to_the_env_is_copied():
    class Agent:
        __slots__ = ("envs", "network", "replay", "session", "step")

        def __getstate__(self):
            raise AssertionError

    env, agent = CrmacEnv(TINY), Agent()
    agent.envs, agent.step = {"train": [env]}, env.step
    agent.network, agent.replay, agent.session = {"w": [1]}, np.zeros(9), queue.Queue()
    copy, twin = EnvCopier(env, agent)()
    assert twin.envs["train"][0] is twin.step.__self__ is copy is not env
    for name in ("network", "replay", "session"):
        assert getattr(twin, name) is getattr(agent, name)
    spaces_alone = {"space": env.action_space, "problem": env.problem}
    assert EnvCopier(env, spaces_alone)()[1] is spaces_alone


def test_a_class_that_reads_a_global_env_reads_the_copy():
    names = {"__name__": "script", "env": CrmacEnv(TINY)}
    exec("class Base:\n def look(self): return env", names)
    exec("class Agent(Base):\n def look(self): return super().look()", names)
    agent = names["Agent"]()
    copy, twin = EnvCopier(names["env"], agent)()
    assert twin.look() is copy
    assert agent.look() is names["env"]


def test_a_copy_does_not_clean_up_after_the_original():
    closed = queue.SimpleQueue()

    class Agent:
        def __del__(self):
            self.closed.put(True)

    agent = Agent()
    agent.env, agent.closed = CrmacEnv(TINY), closed
    EnvCopier(agent.env, agent)()
    assert closed.empty()


def test_the_users_kinds_of_classes_work_in_a_copy():
    class Mode(enum.Enum):
        ON = 1

    class Pair(typing.NamedTuple):
        first: int

    @dataclasses.dataclass(frozen=True)
    class Settings(typing.Generic[typing.AnyStr]):
        mode: Mode

    def check(env):
        assert dataclasses.replace(env.settings) == Settings(Mode.ON)
        assert env.pair._replace(first=env._window) == Pair(4)

    assert earned(Calling(check, settings=Settings(Mode.ON), pair=Pair(1), _window=4)) == PLAIN


def test_no_log_is_written(tmp_path, caplog):
    path = tmp_path / "log.txt"
    with path.open("w") as held, path.open("a") as enclosed:

        def log(env):
            env.file.write("held")
            print("enclosed", file=enclosed, flush=True)
            with open(str(path), "a") as by_name:  # noqa: PTH123
                by_name.write("by name")
            with env.folder.joinpath("more.txt").open("a") as by_path:
                by_path.write("by path")
            logging.getLogger("radio").warning("logged")

        assert earned(Calling(log, file=held, folder=tmp_path)) == PLAIN
    assert (path.read_text(), list(tmp_path.iterdir()), caplog.messages) == ("", [path], [])


def test_a_wrapper_that_rotates_its_files_is_refused_before_it_deletes_one(tmp_path):
    def rotate(env):
        (env.folder / "new.json").write_text("{}")
        (env.folder / "old.json").unlink()

    (tmp_path / "old.json").write_text("{}")
    with pytest.raises(ValueError, match=r"would write to .*new\.json"):
        earned(Calling(rotate, folder=tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["old.json"]


def test_a_worker_may_hold_files_and_locks(tmp_path):
    def make():
        file = (tmp_path / "log.csv").open("w")
        return Calling(lambda env: env.log.writerow([1]), log=csv.writer(file), lock=Lock())

    envs = gym.vector.AsyncVectorEnv([make], context="fork")
    assert earned(envs) == pytest.approx(PLAIN)
    envs.close()
    assert not (tmp_path / "log.csv").read_text()


def test_a_policy_still_knows_its_envs_layers_and_may_have_get_env():
    class Marker(gym.Wrapper):
        pass

    class Agent:
        def get_env(self):
            return self.env

        def predict(self):
            return self.get_env(), isinstance(self.env, Marker)

    agent = Agent()
    agent.env = Marker(CrmacEnv(TINY))
    copy, twin = EnvCopier(agent.env, agent)()
    assert twin.predict() == (copy, True)


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (queue.Queue, lambda held: held.put(1)),
        (lambda: sqlite3.connect(":memory:"), lambda held: held.execute("select 1")),
        (lambda: {"seeds": (x for x in range(99))}, lambda held: next(held["seeds"])),
    ],
)
def test_what_cannot_be_copied_is_named_if_it_is_used(make, use):
    assert earned(Calling(lambda _: None, writer=make())) == PLAIN
    with pytest.raises(ValueError, match=r"Calling\.writer holds a .* Pass the env without"):
        earned(Calling(lambda env: use(env.writer), writer=make()))


def test_a_temporary_folder_outlives_the_copy():
    with (folder := tempfile.TemporaryDirectory()):
        assert earned(Calling(lambda _: None, folder=folder)) == PLAIN
        assert Path(folder.name).exists()


SPAWNED = """
import gymnasium as gym, numpy as np
from crmac_baselines import evaluate
SEEN = []

class Logging(gym.Wrapper):
    def step(self, action):
        SEEN.append(action)
        return super().step(action)

def make():
    return Logging(gym.make("crmac_gym:CRMAC-Small-v0"))

if __name__ == "__main__":
    envs, step = gym.vector.AsyncVectorEnv([make], context="spawn"), Logging.step
    scores = [evaluate(lambda x: np.ones((len(x), 3), int), e, episodes=2) for e in (envs, make())]
    envs.close()
    print(scores[0] == scores[1], Logging.step is step, SEEN)
"""


@pytest.mark.slow
def test_a_scripts_class_comes_back_from_a_worker_and_stays_as_it_was(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNED)
    assert run_python(tmp_path / "script.py").strip() == "True True []"
