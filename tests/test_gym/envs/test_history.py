import gymnasium as gym
import numpy as np
import pytest

from cases import HIDDEN
from crmac_gym import CrmacEnv, SlotHistory
from helpers import needs_native_vector, random_actions

ACTIONS = np.array([random_actions(CrmacEnv(HIDDEN), seed) for seed in range(3)]).swapaxes(0, 1)


def singly(episodes):
    """The observations after each step, by [slot, env]."""
    shown = []
    for episode, actions in zip(episodes, ACTIONS.swapaxes(0, 1), strict=True):
        env = SlotHistory(CrmacEnv(HIDDEN), 2)
        env.reset(options={"episode": episode})
        shown.append([env.step(action)[0] for action in actions])
    return np.swapaxes(shown, 0, 1)


def test_it_shows_each_slots_verdict_time_and_participants():
    scenario = HIDDEN.replace(detection=[1, 0], false_alarm=[1, 0], initial_battery_uj=0.8)
    env = SlotHistory(gym.make("CRMAC-v0", scenario=scenario), slots=2)
    first = env.reset(seed=0)[0]
    played = [env.step(action)[0] for action in ([1, 1, 0], [0, 0, 1], [1, 0, 0])]
    busy, free, idle = [0, 1, 1, 1, 0], [1, 0, 1 / 3, 0, 1], [0] * 5
    expected = [idle + idle, busy + idle, free + busy, idle + free]
    assert np.array([first, *played])[:, -10:] == pytest.approx(np.array(expected))
    assert all(map(env.observation_space.contains, played))
    assert env.reset(seed=0)[0].tolist() == first.tolist()


@needs_native_vector
@pytest.mark.parametrize("mode", ["next-step", "same-step"])
def test_the_native_vector_env_shows_the_same(mode):
    from crmac_gym.vector import CrmacVectorEnv, VectorSlotHistory

    envs = VectorSlotHistory(CrmacVectorEnv(3, HIDDEN, mode), 2)
    envs.reset(seed=0)
    expected = singly(envs.unwrapped.episodes)
    steps = [envs.step(actions) for actions in ACTIONS]
    last = np.stack(steps[-1][-1].get("final_obs", steps[-1][0]))
    np.testing.assert_array_equal([*(step[0] for step in steps[:-1]), last], expected)
    fresh = envs.step(ACTIONS[0])[0] if mode == "next-step" else steps[-1][0]
    assert envs.observation_space.contains(fresh)
    assert not fresh[:, -10:].any()
    with pytest.raises(ValueError, match="wrap each of its envs in SlotHistory"):
        VectorSlotHistory(gym.make_vec("CRMAC-v0", 2, "sync"))
    with pytest.raises(ValueError, match="use VectorSlotHistory"):
        SlotHistory(envs)


def test_stable_baselines3s_env_shows_the_same():
    sb3 = pytest.importorskip("crmac_gym.sb3")
    envs = sb3.VecSlotHistory(sb3.CrmacVecEnv(3, HIDDEN), 2)
    envs.seed(0), envs.reset()
    expected = singly(envs.unwrapped.episodes)
    *steps, (fresh, _, _, infos) = (envs.step(actions) for actions in ACTIONS)
    last = [info["terminal_observation"] for info in infos]
    np.testing.assert_array_equal([*(step[0] for step in steps), last], expected)
    assert not fresh[:, -10:].any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SlotHistory(CrmacEnv(observations="multidiscrete")), 'observations="box"'),
        (lambda: SlotHistory(CrmacEnv(), 0), "slots = 0"),
        (lambda: SlotHistory(gym.make("CartPole-v1")), "cannot read a CartPoleEnv"),
    ],
)
def test_mistakes_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
