import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from cases import UNEQUAL
from crmac_gym import CrmacEnv
from crmac_gym.scenario.formula_fields import formula_of
from helpers import needs_native_vector, random_actions

FORMS = [{}, {"quantised": False, "actions": "box"}]


def slots_of(env, actions):
    return [(env.step(action)[-1], env.last_slot) for action in actions]


@pytest.mark.parametrize("forms", FORMS)
def test_it_explains_the_info_and_the_batteries(forms):
    env = CrmacEnv(UNEQUAL, horizon=200, **forms)
    env.reset(seed=0)
    played, episode = slots_of(env, random_actions(env)), env.episode
    throughput = formula_of(UNEQUAL, "throughput_formula")
    harvests = episode.harvest_uj if forms else np.floor(episode.harvest_uj / 0.2 + 0.5) * 0.2
    battery = np.array([0.2, 0.8])
    for (info, slot), harvest, pu in zip(played, harvests, episode.pu_active, strict=True):
        values = {name: np.asarray(x)[..., None] for name, x in slot._asdict().items()}
        assert throughput(values | {"pu_inr": 3}, 1)[0] == pytest.approx(info["throughput"])
        assert slot.w * slot.p @ slot.g * slot.pu / 0.5 == pytest.approx(info["cost"])
        assert (slot.pu, slot.w) == (pu, pytest.approx(1 - slot.tau / 2))
        assert not (slot.busy and slot.p.any())
        assert slot.b == pytest.approx(battery)
        battery += harvest - slot.spent - slot.overflow
    assert 0 < np.mean([slot.busy for _, slot in played]) < 1


def test_energies_equal_the_decimals_that_users_write():
    env = CrmacEnv(initial_battery_uj=[0.3, 0.7])
    env.reset(seed=0), env.step([0, 1, 0])
    assert (env.last_slot.b.tolist(), env.last_slot.tau) == ([0.3, 0.7], 0.2)


@pytest.mark.parametrize("quantised", [True, False])
@pytest.mark.parametrize("tau", [0.5, 0.001, 1.1])
def test_powers_and_times_do_too(tau, quantised):
    grids = {"sensing_times_ms": [tau], "powers_mw": [0.2, 0.4], "quantum_uj": 0.0001}
    env = CrmacEnv(access="chosen", initial_battery_uj=2, quantised=quantised, **grids)
    env.reset(seed=0), env.step([0, 1, 2])
    assert (env.last_slot.p.tolist(), env.last_slot.tau) == ([0.2, 0.4], tau)


@needs_native_vector
def test_the_step_spent_on_a_reset_is_blank():
    envs = gym.make_vec("CRMAC-v0", 2, horizon=1).unwrapped
    envs.reset(seed=0)
    for taking_part in (1, 0, 1):
        envs.step(np.ones((2, 3), dtype=int))
        assert envs.last_slot.a.tolist() == [[taking_part] * 2] * 2


@needs_native_vector
@pytest.mark.parametrize("forms", FORMS)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "sb3"])
def test_a_vector_envs_rows_are_single_envs_slots_also_at_the_end(mode, forms):
    if mode == "sb3":
        from crmac_gym.sb3 import CrmacVecEnv

        envs = CrmacVecEnv(3, UNEQUAL, **forms)
        envs.seed(0), envs.reset()
    else:
        envs = gym.make_vec("CRMAC-v0", 3, scenario=UNEQUAL, autoreset_mode=mode, **forms).unwrapped
        envs.reset(seed=0)
    env = CrmacEnv(UNEQUAL, **forms)
    env.reset(options={"episode": envs.episodes[1]})
    for action in random_actions(env):
        envs.step(actions := np.array([action] * 3)), env.step(action)
        actions[:] = 0  # as a caller that reuses its array
        for slot in (envs.last_slot.row(1), envs.get_attr("last_slot")[1]):
            np.testing.assert_allclose(np.hstack(slot), np.hstack(env.last_slot), atol=1e-12)
    assert (envs.last_slot.p.shape, envs.last_slot.busy.shape) == ((3, 2), (3,))
    envs.reset()
    with pytest.raises(ResetNeeded, match=r"call step\(\) first"):
        envs.last_slot  # noqa: B018


def test_it_needs_a_step_and_survives_later_ones_and_a_pickle():
    env = CrmacEnv(UNEQUAL)
    for prepare in (list, lambda: env.reset(seed=0)):
        prepare()
        assert not hasattr(env, "last_slot")
        with pytest.raises(ResetNeeded, match=r"call step\(\) first"):
            env.last_slot  # noqa: B018
    env.step([0, 3, 3])
    kept, values = env.last_slot, np.hstack(pickle.loads(pickle.dumps(env)).last_slot)
    env.step([1, 0, 0])
    assert np.array_equal(np.hstack(kept), values)


def test_a_team_has_the_central_envs():
    env = pytest.importorskip("crmac_gym.team_v0").parallel_env(UNEQUAL)
    env.reset(seed=0), env.step({"user_0": 0, "user_1": 5})
    assert (env.last_slot.a.tolist(), env.last_slot.tau) == ([0, 1], 0.6)
