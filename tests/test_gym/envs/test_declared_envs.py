"""The envs of declared models. Their agreement with the oracle is tested beside the solver."""

import json
import pickle

import numpy as np
import pytest

from crmac_gym import CrmacEnv, Episode, Scenario
from helpers import DATA, needs_native_vector, play, random_actions

DECLARED = Scenario.from_file(DATA / "scenario-declared.toml")
BOTH_SEND = [0, 1, 1, 0, 0]


def first_slot(action, **changes):
    """On an idle channel that no detector takes for busy."""
    episode = Episode.sample(DECLARED, 0)
    quiet = {"pu_active": np.zeros(3), "detector_draws": np.full((3, 2), 0.999)}
    env = CrmacEnv(DECLARED)
    env.reset(options={"episode": episode.replace(**quiet, **changes)})
    env.step(action)
    return env.last_slot


def test_the_entries_follow_the_declarations():
    env = CrmacEnv(DECLARED, observations="multidiscrete")
    assert env.action_space.nvec.tolist() == [1, 2, 2, 2, 2]
    assert env.observation_space.nvec.tolist() == [4, 1, 1, 2, 2, 7, 7, 2, 3, 3]
    assert env.reset(seed=0)[0][-2:].tolist() == [0, 1]


def test_an_episode_replays_its_inputs_and_events_after_a_trip_through_json():
    env = CrmacEnv(DECLARED)
    env.reset(seed=5)
    actions, stored = random_actions(env), json.dumps(env.episode.to_dict())
    steps = play(env, actions)
    assert env.episode == Episode.sample(DECLARED, 5) != Episode.sample(DECLARED, 6)
    env.reset(seed=6, options={"episode": Episode(**json.loads(stored))})
    assert play(env, actions) == steps


@pytest.mark.parametrize(("draws", "happened"), [([0.89, 0.3], [1, 0]), ([0.9, 0.29], [0, 1])])
def test_an_event_happens_when_its_draw_is_below_its_probability(draws, happened):
    slot = first_slot(BOTH_SEND, event_draws={"ok": np.tile(draws, (3, 1))})
    assert slot.ok.tolist() == happened  # the probabilities are 0.9 and 0.6 / 2


@pytest.mark.parametrize(("sun", "boost", "active"), [(1, [1, 0], [1, 1]), (0, [0, 0], [0, 1])])
def test_a_user_that_is_not_allowed_sits_out_with_its_first_choice(sun, boost, active):
    slot = first_slot([0, 1, 1, 1, 0], inputs={"sun": np.full(3, sun)})
    assert (slot.sun, slot.boost.tolist(), slot.a.tolist()) == (sun, boost, active)
    assert slot.asked_mw.tolist() == [0.25 * x for x in active]
    assert slot.heat.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"inputs": None}, r"episode needs inputs\['sun'\] with 1 column"),
        ({"event_draws": {"ok": np.zeros(3)}}, r"episode needs event_draws\['ok'\] with 2 column"),
        ({"event_draws": {"ok": np.ones((3, 2))}}, r"event_draws\['ok'\] reaches 1"),
        ({"inputs": {"sun": np.zeros(4)}}, r"inputs\['sun'\] has shape \(4,\)"),
        ({"inputs": [1, 2, 3]}, "give a mapping from each name"),
    ],
)
def test_an_episode_that_does_not_fit_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        first_slot(BOTH_SEND, **changes)


UNLIKELY = {"events": {"ok": {"probability": "0.5 + 0.6 * heat"}}}
OUT_OF_RANGE = r"events\.ok\.probability.*heat"


def test_a_probability_out_of_range_names_the_event_and_the_outcome():
    env = CrmacEnv(DECLARED, **UNLIKELY)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=OUT_OF_RANGE):
        env.step(BOTH_SEND)


@needs_native_vector
def test_so_does_the_vector_env():
    from crmac_gym.vector import CrmacVectorEnv

    envs = CrmacVectorEnv(2, DECLARED, **UNLIKELY)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=OUT_OF_RANGE):
        envs.step([BOTH_SEND] * 2)


def test_an_env_in_mid_episode_survives_a_pickle():
    env = CrmacEnv(DECLARED)
    env.reset(seed=1)
    first, *rest = random_actions(env)
    env.step(first)
    assert play(pickle.loads(pickle.dumps(env)), rest) == play(env, rest)


def test_the_unquantised_env_refuses_by_the_fields_name():
    with pytest.raises(ValueError, match="choices"):
        CrmacEnv("sharing", quantised=False)
