"""Random, stateful and batch-dependent policies: true error bars, and no trace left."""

import random
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO

from cases import TINY
from crmac_baselines import NotExactError, evaluate, make_policy
from setups import POLICY, Quitting, opinionated, rolled_out, tiny_env, vectorised

DP = make_policy("dp", TINY)
MODULE_RNG = np.random.default_rng()


def best(seen):
    return DP.predict(seen)[0]


class Hesitant:
    """Sits out with chance one half, and tosses one coin for a whole batch."""

    def __init__(self):
        self.rng = np.random.default_rng()

    def __call__(self, seen):
        return best(seen) * self.rng.integers(2)


class DeclaredHesitant(Hesitant):
    def action_probabilities(self, seen):
        chances = np.eye(32)[np.ravel_multi_index(best(seen).T, (2, 4, 4))] / 2
        chances[:, 0] += 0.5
        return chances


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, pytest.param(8, marks=pytest.mark.exhaustive)])
def test_error_bars_hold_the_exact_score(width):
    exact = evaluate(DeclaredHesitant(), TINY).episode_return

    class Unknown(gym.vector.VectorWrapper):
        def step(self, actions):
            return self.env.step(actions)

    env = Unknown(gym.make_vec("CRMAC-v0", width, scenario=TINY)) if width else TINY
    runs = [evaluate(Hesitant(), env, episodes=400, seed=seed) for seed in range(100)]
    held = [abs(run.episode_return - exact) < 1.96 * run.stderr for run in runs]
    spread = np.std([run.episode_return for run in runs], ddof=1)
    assert sum(held) >= 89  # at 95%, fewer has a chance of 0.4%
    assert np.mean([run.stderr for run in runs]) == pytest.approx(spread, rel=0.2)


def test_a_shared_coin_widens_the_error_bar():
    shared, steady = (evaluate(one, TINY, episodes=20_000) for one in (Hesitant(), best))
    exact = evaluate(DeclaredHesitant(), TINY).episode_return
    assert shared.stderr > 2 * steady.stderr
    assert abs(shared.episode_return - exact) < 4 * shared.stderr


def exploring_dqn():
    model = opinionated(DQN, tiny_env(actions="discrete"))
    model.exploration_rate = 0.5
    return model


def sampling_its_space():
    space = gym.spaces.MultiDiscrete([2, 4, 4])
    return lambda seen: np.array([space.sample() for _ in seen])


RANDOM = {
    "own generator": Hesitant,
    "module's generator": lambda: lambda seen: POLICY(seen) * MODULE_RNG.integers(2),
    "python": lambda: lambda seen: POLICY(seen) * random.randrange(2),
    "torch": lambda: lambda seen: POLICY(seen) * int(torch.randint(2, ())),
    "space": sampling_its_space,
    "dqn": exploring_dqn,
    "ppo": lambda: opinionated(PPO, tiny_env()),
}


@pytest.mark.parametrize("make", RANDOM.values(), ids=RANDOM)
def test_seeds_repeat_on_two_threads_and_generators_are_put_back(make):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        own = MODULE_RNG.bit_generator.state
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist(), own

    def score(seed):
        return evaluate(policy, TINY, episodes=20, seed=seed, deterministic=False)

    policy = make()
    before = states()
    with ThreadPoolExecutor(2) as pool:
        first, second, *again = pool.map(score, [0, 1, 0, 1])
    assert [first, second] == again
    assert first != second
    assert states() == before


def test_rare_exploration_is_found_and_none_is_exact():
    def greedy(epsilon):
        return lambda seen: POLICY(seen) * (MODULE_RNG.random() >= epsilon)

    assert evaluate(greedy(0), TINY) == evaluate(POLICY, TINY)
    with pytest.raises(NotExactError, match="two ways"):
        evaluate(greedy(0.005), TINY)


@pytest.mark.parametrize("observations", ["box", "multidiscrete"])
def test_a_network_in_training_mode_is_refused_played_and_left_as_it_was(observations):
    torch.manual_seed(1)
    norm = torch.nn.BatchNorm1d(16)
    network = torch.nn.Sequential(torch.nn.Linear(7, 16), norm, torch.nn.Linear(16, 32))
    envs = gym.make_vec(
        "CRMAC-v0", 50, scenario=TINY, actions="discrete", observations=observations
    )

    def policy(seen):
        return network(torch.as_tensor(seen).float()).argmax(1).numpy()

    with pytest.raises(NotExactError, match="rest of its batch"):
        evaluate(policy, envs)
    score = evaluate(policy, envs, episodes=50)
    assert not norm.running_mean.any()
    seen, earned = envs.reset(seed=0)[0], 0
    for _ in range(TINY.horizon):
        seen, rewards, *_ = envs.step(policy(seen))
        earned += rewards.mean()
    assert score.episode_return == pytest.approx(earned)
    network.eval()
    assert evaluate(policy, envs).stderr == 0


def test_a_comparison_with_the_batchs_mean_is_no_near_tie():
    with pytest.raises(NotExactError, match="rest of its batch"):
        evaluate(lambda seen: np.outer(seen[:, 3] > seen[:, 3].mean(), [0, 3, 3]), TINY)


def test_a_random_policy_that_depends_on_its_batch_is_played_in_the_envs_rows():
    def relative(seen):  # alone, no row is fuller than the mean
        fuller = seen.sum(axis=1) > seen.sum(axis=1).mean()
        return np.outer(fuller, [0, 3, 3]) * MODULE_RNG.integers(2)

    assert evaluate(relative, tiny_env(), episodes=500).throughput == 0
    assert evaluate(relative, gym.make_vec("CRMAC-v0", 4, scenario=TINY), episodes=8).throughput > 0


def test_a_near_tie_is_no_difference():
    def tipping(seen):  # as if rounding depended on the size of the batch
        margin = seen[:, 3].astype(float) - 1 + (1e-7 if len(seen) == 1 else -1e-7)
        return np.outer(margin > 0, [0, 3, 3])

    assert evaluate(tipping, TINY).stderr == 0


class Counting:
    """Recurrent: sends in an episode's first slot alone."""

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        count = np.where(episode_start, 0, 0 if state is None else state)
        return np.outer(count == 0, [0, 3, 3]), count + 1


@pytest.mark.parametrize("form", ["single", "sb3", *gym.vector.AutoresetMode])
def test_memory_starts_anew_with_each_sub_envs_episode(form):
    envs = vectorised(form, [lambda: Quitting(tiny_env())] * 3)
    by_clock = evaluate(lambda seen: np.outer(seen[:, 0] == 1, [0, 3, 3]), envs, episodes=60)
    assert evaluate(Counting(), envs, episodes=60) == by_clock


def test_a_policy_with_a_hidden_memory_is_played_from_where_it_stands():
    class Tiring:
        def __init__(self):
            self.calls, self.shown = 0, []

        def __call__(self, seen):
            self.calls += 1
            self.shown.append(seen)
            return best(seen) * (self.calls <= 25)

    policy = Tiring()
    with pytest.raises(NotExactError):
        evaluate(policy, TINY)
    score = evaluate(policy, tiny_env(), episodes=20, seed=123)
    assert vars(policy) == {"calls": 0, "shown": []}
    assert score.episode_return == pytest.approx(rolled_out(policy, tiny_env(), 20).mean())
    assert score.throughput > 0


def test_another_librarys_predict_gets_advice():
    class Offline:
        def predict(self, x):
            return POLICY(x)

    with pytest.raises(ValueError, match="pass the function itself"):
        evaluate(Offline(), TINY)
    assert evaluate(Offline().predict, TINY) == evaluate(POLICY, TINY)
