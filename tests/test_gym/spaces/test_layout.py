"""The layouts say where each part really lies, in both kinds of env."""

import numpy as np
import pytest

from cases import EVERYTHING, HIDDEN, PACKETS, UNEQUAL, WITH_MEMORY
from crmac_gym import CrmacEnv
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.layout import Layout

OWN_WEATHER = WITH_MEMORY["own weather"][0]


@pytest.mark.parametrize(
    ("scenario", "seen", "owned"),
    [
        (UNEQUAL, [0, 2, 4, 6], [2, 4, 6]),
        (HIDDEN, [0, 2, 4, 6, 7], [2, 4, 6]),
        (OWN_WEATHER, [0, 2, 4, 6, 8], [2, 4, 6, 8]),
        (EVERYTHING, [0, 2, 4, 6, 7, 8], [2, 4, 6]),
    ],
)
def test_the_second_users_entries(scenario, seen, owned):
    layout = Layout.of(scenario)
    assert (layout.seen_by(1), layout.owned_by(1)) == (seen, owned)


def test_each_part_holds_what_the_episode_drew():
    env = CrmacEnv(OWN_WEATHER, pu_correlation=0.5, pu_feedback=True, pu_activity=0.9, **PACKETS)
    env.reset(seed=3)
    problem, episode, batch = env.problem, env.episode, Batch(env.problem, 1)
    batch.start(batch.draws_to_replay(episode))
    batch.step([[0, 0, 0]])
    single = problem.observation_codec.decode(env.step([0, 0, 0])[0][None], 1)
    charge = np.minimum(2 + np.rint(episode.harvest_uj[0] / 0.2), 4)
    for states in (single, batch.states):
        found = states.slots_left, states.g, states.h, states.battery, states.harvest, states.pu
        drawn = 2, episode.g[1], episode.h[1], charge, episode.harvest_uj[0], episode.pu_active[0]
        for part, expected in zip(found, drawn, strict=True):
            assert part[0] == pytest.approx(1.0 * expected, rel=1e-6)
    for name, column in problem.draw_layout.split(batch.draws[0, :-1])._asdict().items():
        assert np.array_equal(column, getattr(episode, name))
