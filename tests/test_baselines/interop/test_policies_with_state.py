"""A score is what an untouched twin earns, and the policy is left as that twin was before."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers.utils import RunningMeanStd
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import TINY
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy
from helpers import Log
from setups import POLICY, Flipped, Quitting, rolled_out, tiny_env
from stateful import COUNTS

USES = {
    "never": lambda count: True,
    "at once": lambda count: count % 2,
    "late": lambda count: count < 150,
}
WRAPPERS = {
    "none": lambda env: env,
    "flipped": Flipped,
    "quitting": Quitting,
    "stacked": lambda env: gym.wrappers.FrameStackObservation(env, 2),
}
SETUPS = given(
    place=st.sampled_from(list(COUNTS)),
    use=st.sampled_from(list(USES)),
    wrapper=st.sampled_from(list(WRAPPERS)),
    holds_env=st.booleans(),
)


class Agent:
    def __init__(self, place, use, env):
        (self.tick, self.read), self.sends, self.env = COUNTS[place](), USES[use], env

    def __call__(self, seen):
        self.tick()
        return POLICY(seen.reshape(len(seen), -1)[:, -7:]) * self.sends(self.read())


@settings(max_examples=12)
@SETUPS
def test_a_score_is_an_untouched_twins(place, use, wrapper, holds_env):
    check_against_a_twin(place, use, wrapper, holds_env)


@pytest.mark.slow
@pytest.mark.exhaustive
@settings(max_examples=120)
@SETUPS
def test_many_more_scores_are_an_untouched_twins(place, use, wrapper, holds_env):
    check_against_a_twin(place, use, wrapper, holds_env)


def check_against_a_twin(place, use, wrapper, holds_env):
    env, other = (WRAPPERS[wrapper](tiny_env()) for _ in range(2))
    policy, twin = Agent(place, use, env if holds_env else None), Agent(place, use, None)
    score = evaluate(policy, env, episodes=80, seed=123)
    if use == "never" and wrapper in ("none", "flipped"):
        assert evaluate(policy, env) == evaluate(POLICY, other)
    else:
        with pytest.raises(NotExactError):
            evaluate(policy, env)
    assert policy.read() == twin.read() == 0
    returns = rolled_out(twin, other, 80)
    assert score.episode_return == pytest.approx(returns.mean(), abs=1e-12)
    assert np.array_equal(rolled_out(policy, env, 80), returns)


def test_the_object_that_answers_is_the_users_own():
    asked = Log()

    class Preallocated:
        def __init__(self):
            self.array = np.zeros((1024, 7), np.float32)
            self.tensor = torch.from_numpy(self.array)

        def __call__(self, seen):
            asked.put((id(self), len(seen)))
            self.array[: len(seen)] = seen
            return POLICY(self.tensor[: len(seen)].numpy())

    policy = Preallocated()
    assert evaluate(policy, TINY) == evaluate(POLICY, TINY)
    assert {who for who, _ in asked.read()} == {id(policy)}
    assert evaluate(policy, TINY, episodes=999) == evaluate(POLICY, TINY, episodes=999)
    assert (id(policy), 999) in asked.read()  # a scratch array is no reason to play one by one
    assert not policy.array.any()


def test_a_normaliser_is_played_as_it_learns_and_left_as_it_was():
    def normalising():
        statistics = RunningMeanStd(shape=(7,))

        def policy(seen):
            statistics.update(seen)
            return POLICY(seen - statistics.mean)

        return policy, statistics

    (policy, statistics), (twin, untouched) = normalising(), normalising()
    with pytest.raises(NotExactError):
        evaluate(policy, TINY)
    score = evaluate(policy, TINY, episodes=50, seed=123)
    assert (statistics.count, statistics.mean.any()) == (untouched.count, False)
    assert score.episode_return == pytest.approx(rolled_out(twin, tiny_env(), 50).mean())


@pytest.mark.parametrize("score", [evaluate, diagnose])
def test_a_policy_that_the_exact_pass_wears_out_is_refused(score):
    rows = [0]

    def tiring(seen):
        rows[0] += len(seen)
        return np.tile([0, 3, 3], (len(seen), 1)) * (rows[0] < 200_000)

    with pytest.raises(NotExactError, match="count of its own"):
        score(tiring, {"horizon": 4})
    assert rows == [0]


@pytest.mark.slow
def test_a_large_table_is_put_back_and_an_iterator_is_owned_up_to():
    visits, turns = {number: np.zeros(1) for number in range(25_000)}, itertools.count()

    def counting(seen):
        visits[24_999] += 1
        return POLICY(seen) * int(visits[24_999][0] % 2)

    assert evaluate(counting, TINY, episodes=3).note == ""
    assert not visits[24_999].any()
    score = evaluate(lambda seen: POLICY(seen) * (next(turns) < 50), TINY, episodes=3)
    assert "cannot be put back" in score.note


def test_each_teammate_is_put_back():
    team_v0 = pytest.importorskip("crmac_gym.team_v0")

    class Decaying:
        epsilon = 0.5

        def __call__(self, seen):
            self.epsilon *= 0.99
            return np.full(len(seen), 3)

    team = {"user_0": Decaying(), "user_1": Decaying()}
    for episodes in (None, 5):
        evaluate(team, team_v0.parallel_env(TINY), episodes=episodes)
        assert [vars(one) for one in team.values()] == [{}, {}]


def test_a_mixture_behind_a_wrapper_is_not_taken_for_one_of_its_parts():
    with pytest.raises(NotExactError, match="random"):
        evaluate(make_policy("constrained-dp", TINY), Flipped(tiny_env()))
