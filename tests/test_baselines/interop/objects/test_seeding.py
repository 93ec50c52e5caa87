"""A seed fixes a policy's generators, whatever their kind and wherever they are kept."""

import dataclasses
import importlib

import numpy as np
import pytest

from cases import TINY
from crmac_baselines import evaluate

RANDOM_POLICY = """
import numpy as np
rng, calls = np.random.default_rng(), 0
def policy(observations):
    global calls
    calls += 1
    return rng.integers([2, 4, 4], size=(len(observations), 3))
"""


@dataclasses.dataclass(slots=True)
class Noisy:
    rng: object

    def __call__(self, seen):
        return (self.rng.random((len(seen), 3)) * [2, 4, 4]).astype(int)


@pytest.mark.parametrize("kind", [np.random.Generator, np.random.RandomState])
@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_any_numpy_generator_is_seeded_and_restored(kind, bits):
    first, second = Noisy(kind(bits(1))), Noisy(kind(bits(2)))
    score = evaluate(first, TINY, episodes=50, seed=1)
    assert score == evaluate(second, TINY, episodes=50, seed=1)
    assert first.rng.random() == kind(bits(1)).random()


@pytest.mark.parametrize("name", ["crmac_experiment", "crmac_gym_study", "stable_baselines3_mine"])
def test_a_users_module_may_be_named_like_a_library(name, tmp_path, monkeypatch):
    (tmp_path / f"{name}.py").write_text(RANDOM_POLICY)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module(name)
    scores = [evaluate(module.policy, TINY, episodes=50) for _ in range(2)]
    assert (scores[0], module.calls) == (scores[1], 0)
