"""A team's spaces: each user sees its own part of the observation, and takes its own action."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid
from crmac_gym.spaces.observations import ObservationCodec
from crmac_gym.support.arrays import Array, Floats, Ints


class TeamCodec:
    """A local action is τ index × (number of powers + 1) + u."""

    def __init__(self, scenario: Scenario) -> None:
        self.central = ObservationCodec(scenario, "box")
        self.agents = [f"user_{user}" for user in range(scenario.n_users)]
        self.entries = np.array(
            [self.central.layout.seen_by(user) for user in range(len(self.agents))]
        )
        sizes = len(scenario.sensing_times_ms), 1 + len(scenario.powers_mw)
        self.grid = Grid("action", sizes, flat=True)

    def observation_space(self) -> spaces.Box:
        return spaces.Box(0, 1, self.entries.shape[1:], np.float32)

    def split(self, observations: Array) -> Array:
        """Central observations as local ones, by [..., user, entry]."""
        return np.asarray(observations[..., self.entries])

    def join(self, actions: ArrayLike) -> Ints:
        """The choices [τ index, u_1 … u_N] that local actions, by [..., user], come to.

        Nobody can send while another still senses, so τ is the longest that anyone with u ≥ 1
        asks for, or the shortest if all sit out.
        """
        local = self.grid.unpack(actions, (*np.shape(actions)[:-1], len(self.agents)))
        asked, choices = local[..., 0], local[..., 1]
        return np.concatenate([(asked * (choices > 0)).max(-1, keepdims=True), choices], axis=-1)

    def join_probabilities(self, probabilities: Floats) -> Floats:
        """`join` for independent users: from [state, user, action] to [state, flat choices]."""
        by_time = probabilities.reshape(*probabilities.shape[:2], *self.grid.sizes)
        at_most = by_time.cumsum(axis=2)  # the probability of u, with no wish for a longer τ
        at_most[..., 0] = at_most[:, :, -1:, 0]
        joint = at_most[:, 0]
        for own in at_most.swapaxes(0, 1)[1:]:
            joint = (joint[..., None] * own[:, :, None]).reshape(*joint.shape[:2], -1)
        return np.diff(joint, axis=1, prepend=0).reshape(len(probabilities), -1)
