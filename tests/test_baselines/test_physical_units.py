import numpy as np
import pytest

from cases import EVERYTHING, PACKETS, TINY, UNEQUAL, quietly
from crmac_baselines import PhysicalUnits, evaluate
from crmac_gym import CrmacEnv
from helpers import random_actions, table_policy


@pytest.mark.parametrize("form", ["multidiscrete", "discrete", "box"])
@pytest.mark.parametrize("scenario", [UNEQUAL, EVERYTHING.replace(**PACKETS)], ids=["plain", "all"])
def test_states_and_actions_are_what_the_env_then_plays(scenario, form):
    env = CrmacEnv(scenario, horizon=60, observations=form, actions=form)
    units, seen, actions = PhysicalUnits(env), [env.reset(seed=0)[0]], random_actions(env)
    slots = []
    for action in actions:
        state, meant = units.state(seen[-1]), units.action(action, seen[-1])
        seen.append(env.step(action)[0])
        slots.append(slot := env.last_slot)
        assert np.array_equal([state.g, state.h, state.battery_uj], [slot.g, slot.h, slot.b])
        assert state.queue.tolist() == (slot.q.tolist() if scenario.queue_size else [])
        assert (meant.sensing_time_ms, meant.active.tolist()) == (slot.tau, slot.a.tolist())
        assert (meant.sent_mw * (1 - slot.busy)).tolist() == slot.p.tolist()
    states, meant = units.state(seen[:-1]), units.action(actions, seen[:-1])
    assert states.slots_left.tolist() == list(range(60, 0, -1))
    assert (meant.sent_mw < meant.asked_mw).any()
    if scenario.pu_correlation:
        assert states.pu[1:].tolist() == [slot.pu for slot in slots[:-1]]

    choices = env.problem.action_codec.decode(actions, (60,))
    again = units.action_for(meant.sensing_time_ms, meant.asked_mw, active=choices[:, 1:] > 0)
    assert np.array_equal(env.problem.action_codec.decode(again, (60,)), choices)


def test_a_power_of_zero_sits_out_unless_the_user_is_said_to_be_active():
    units = PhysicalUnits(TINY.replace(powers_mw=[0.25, 1]))
    assert units.action_for(0.6, [0, 1]).tolist() == [1, 0, 2]
    assert PhysicalUnits(TINY).action_for(0.2, [0, 1], active=True).tolist() == [0, 1, 3]


def test_a_value_that_is_not_listed_is_refused_or_moved_on_request():
    units = PhysicalUnits(TINY)
    assert units.action_for(0.5, [0.3, 7], nearest=True).tolist() == [1, 2, 3]
    for arguments, cause in (
        ((0.5, [1, 1]), r"0\.5 is not among sensing_times_ms.*nearest=True"),
        ((0.2, [0.001, 1]), r"0\.001 is not among powers_mw"),
        ((0.2, [np.nan, 1], None, True), "nan is not among powers_mw"),
        (([0.2, 0.6], [1, 1]), r"sensing_time_ms has shape \(2,\)"),
        ((0.2, [1, 1, 1]), "one power for each of the 2 users"),
    ):
        with pytest.raises(ValueError, match=cause):
            units.action_for(*arguments)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_small_choice_is_matched_as_closely_as_a_large_one(scale):
    powers = scale * np.array([0, 3e-5, 7e-3, 900])
    units = PhysicalUnits(quietly(TINY, powers_mw=powers, sensing_times_ms=[1e-8, 0.6]))
    assert units.action_for(np.float32(1e-8), np.float32(powers[[1, 3]])).tolist() == [0, 2, 4]
    assert units.action_for(0.6, [1e-17 * scale, powers[2]]).tolist() == [1, 1, 3]
    for unlisted in (1e-6, 3.001e-5, 6.9e-3, -1e-6):
        with pytest.raises(ValueError, match="not among powers_mw"):
            units.action_for(0.6, [scale * unlisted, 0])
    with pytest.raises(ValueError, match="not among sensing_times_ms"):
        units.action_for(2e-8, [0, 0])


def test_the_nearest_choice_to_a_huge_request_is_the_largest():
    assert PhysicalUnits(TINY).action_for(1e20, [1e20, 0], nearest=True).tolist() == [1, 3, 0]


def test_a_table_for_other_observations_is_told_what_it_was_given_and_how_to_pass_its_env():
    policy = table_policy(CrmacEnv(TINY, observations="multidiscrete"), 0)
    with pytest.raises(IndexError, match=r"shape \(\d+, 7\) and type float32.*pass its env"):
        evaluate(policy, TINY)
