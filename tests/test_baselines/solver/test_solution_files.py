import json

import gymnasium as gym
import numpy as np
import pytest

from cases import OPTIMAL_RETURNS, TINY, UNEQUAL
from crmac_baselines import Solution, evaluate, solve
from helpers import DATA


def test_a_solution_comes_back_in_any_envs_spaces(tmp_path):
    solve(UNEQUAL).save(tmp_path / "best.npz")
    env = gym.make("CRMAC-Discrete-v0", scenario=UNEQUAL)
    loaded = Solution.load(tmp_path / "best.npz", env)
    assert loaded == solve(UNEQUAL)
    assert evaluate(lambda seen: loaded.policy.predict(seen)[0], env).regret == pytest.approx(
        0, abs=1e-12
    )


def test_format_1_still_opens():
    loaded = Solution.load(DATA / "solution-v1.npz")
    assert loaded.scenario == UNEQUAL
    expected = pytest.approx(OPTIMAL_RETURNS["tiny, unequal users"], rel=1e-9)
    assert loaded.episode_return == expected
    assert evaluate(loaded.policy, UNEQUAL).episode_return == expected


def test_another_scenario_is_refused():
    with pytest.raises(ValueError, match=r"solution-v1\.npz.*differs in price"):
        Solution.load(DATA / "solution-v1.npz", UNEQUAL.replace(price=1))


def with_header(path, **changes):
    with np.load(path) as archive:
        header, values = json.loads(str(archive["header"])), archive["values"]
    np.savez(path, header=json.dumps(header | changes), values=values)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "not a complete"),
        (lambda path: path.write_bytes(b""), "not a complete"),
        (lambda path: np.savez(path, x=1), "another kind"),
        (lambda path: np.savez(path, header=np.array([{}])), "pickle"),
        (lambda path: with_header(path, format_version=3), "version is 3.*upgrade"),
        (lambda path: with_header(path, scenario={"horizon": 1}), "do not fit"),
    ],
)
def test_damaged_files_are_refused_by_name(tmp_path, damage, cause):
    solve(TINY).save(tmp_path / "mine.npz")
    damage(tmp_path / "mine.npz")
    with pytest.raises(ValueError, match=rf"mine\.npz.*{cause}"):
        Solution.load(tmp_path / "mine.npz")
