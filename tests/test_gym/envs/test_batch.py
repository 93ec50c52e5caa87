import pickle

import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, UNEQUAL
from crmac_gym import Episode, Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937])
@pytest.mark.parametrize("scenario", [Scenario(), UNEQUAL, ENDLESS, HIDDEN])
def test_it_draws_what_numpy_does_and_leaves_the_generator_alike(kind, scenario):
    problem = Problem(scenario)
    ours, numpys = (np.random.Generator(kind(5)) for _ in range(2))
    for size in (1, 31, 32, 33, 1000):
        for rng in (ours, numpys):  # leaves half of a 64-bit number in the buffer, every other time
            rng.integers(10, dtype=np.uint32)
        np.testing.assert_array_equal(Batch(problem, size).draw(ours), problem.draw(numpys, size))
        np.testing.assert_equal(ours.bit_generator.state, numpys.bit_generator.state)


@pytest.mark.parametrize("size", [1, 40])
@pytest.mark.parametrize("scenario", [UNEQUAL, ENDLESS])
def test_redrawing_gives_the_same_episodes_and_spares_those_handed_out(scenario, size):
    problem, rng = Problem(scenario), np.random.default_rng(0)
    batch, kept = Batch(problem, size), []
    for turn in range(4):
        batch = pickle.loads(pickle.dumps(batch)) if turn == 2 else batch
        batch.start(batch.redraw(rng))
        kept += batch.episodes
    expected = problem.draw(np.random.default_rng(0), 4 * size)
    assert kept == [Episode.from_draws(draws, scenario.horizon) for draws in expected]


def test_a_pickled_batch_plays_on_alike():
    batch, actions = Batch(Problem(Scenario()), 40), np.tile([0, 2, 3], (40, 1))
    batch.start(batch.draw(np.random.default_rng(0)))
    batch.step(actions)
    twin = pickle.loads(pickle.dumps(batch))
    while not batch.ended:
        np.testing.assert_array_equal(twin.step(actions), batch.step(actions))
    assert batch.info()["episode_throughput"].any()


@pytest.mark.parametrize("dtype", [np.int64, ">i8", np.int32, np.float32])
@pytest.mark.parametrize("wrong", [-1, -(2**31), 7])
def test_a_choice_out_of_range_is_refused_in_any_type(dtype, wrong):
    batch, actions = Batch(Problem(Scenario()), 3), np.ones((3, 3), dtype)
    batch.start(batch.draw(np.random.default_rng(0)))
    actions[1, 2] = wrong
    with pytest.raises(ValueError, match="out of range"):
        batch.step(actions)
