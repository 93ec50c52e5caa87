"""A team's spaces: each user sees its own part of the observation, and takes its own action."""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from crmac_gym.model.parts import action_parts
from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid
from crmac_gym.spaces.observations import ObservationCodec
from crmac_gym.support.arrays import Array, Floats, Ints


class TeamCodec:
    """A local action has one entry for each part of the central action, in C order.

    Those are τ, u and any choices. The shared ones are taken from the slot's *leader*. Nobody can
    send while another still senses, so that is the user with u ≥ 1 who asks for the longest τ, and
    the first of several. If all sit out, it is user 0, and τ is the shortest.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.central = ObservationCodec(scenario, "box")
        self.agents = [f"user_{user}" for user in range(scenario.n_users)]
        self.entries = np.array(
            [self.central.layout.seen_by(user) for user in range(len(self.agents))]
        )
        parts = action_parts(scenario)
        self.grid = Grid("action", [part.sizes[0] for part in parts], flat=True)
        self._shared = tuple(part.shared for part in parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_shared": (True, False)} | state)  # an older pickle has only τ and u

    def observation_space(self) -> spaces.Box:
        return spaces.Box(0, 1, self.entries.shape[1:], np.float32)

    def split(self, observations: Array) -> Array:
        """Central observations as local ones, by [..., user, entry]."""
        return np.asarray(observations[..., self.entries])

    def join(self, actions: ArrayLike) -> Ints:
        """The entries of the central action that local actions, by [..., user], come to."""
        local = self.grid.unpack(actions, (*np.shape(actions)[:-1], len(self.agents)))
        sends = local[..., 1] > 0
        asked = local[..., 0] * sends
        columns = [asked.max(axis=-1, keepdims=True), local[..., 1]]
        for part, shared in enumerate(self._shared[2:], start=2):
            column = local[..., part]
            if shared:
                leader = (asked + sends).argmax(axis=-1, keepdims=True)
                column = np.take_along_axis(column, leader, axis=-1)
            columns.append(column)
        return np.concatenate(columns, axis=-1)

    def join_probabilities(self, probabilities: Floats) -> Floats:
        """`join` for independent users: from [state, user, action] to [state, flat action]."""
        first, *others = bids = self._by_bid(probabilities)
        # Of the users so far: `led` is by the leader's bid and shared choices, and `below` is for
        # all of them bidding less. The last axis of both has everyone's own entries.
        led, below = first, _bidding_less(first)
        for user, own in enumerate(others, start=1):
            less = _bidding_less(own)
            led = _side_by_side(led, less + own.sum(axis=2, keepdims=True))
            led += _side_by_side(below, own)
            if user < len(bids) - 1:
                below = _side_by_side(below, less)
        led[:, 1] += led[:, 0]
        return np.take(led[:, 1:].reshape(len(led), -1), self._central_order, axis=1)

    def _by_bid(self, probabilities: Floats) -> Floats:
        """By [user, state, bid, shared choices, own entries]. The highest bid leads.

        A bid is 0 for sitting out, and otherwise 1 + the index of τ.
        """
        count, users, _ = probabilities.shape
        times, powers, *_ = sizes = self.grid.sizes
        shared, own = (np.flatnonzero(np.equal(self._shared, kind)) for kind in (True, False))
        by_part = probabilities.reshape(count, users, *sizes).transpose(1, 0, *2 + shared, *2 + own)
        shape = users, count, times, np.take(sizes, shared[1:]).prod(), powers, -1
        by_time = by_part.reshape(shape)
        by_bid = np.zeros((users, count, 1 + times, *by_time.shape[3:]))
        by_bid[:, :, 0, :, 0] = by_time[:, :, :, :, 0].sum(axis=2)
        by_bid[:, :, 1:, :, 1:] = by_time[:, :, :, :, 1:]
        return by_bid.reshape(*by_bid.shape[:4], -1)

    @cached_property
    def _central_order(self) -> Ints:
        """For each flat central action, its place with the shared entries first, then by user."""
        owners, sizes = list[int](), list[int]()
        for size, shared in zip(self.grid.sizes, self._shared, strict=True):
            owners += [-1] if shared else range(len(self.agents))
            sizes += [size] * (len(owners) - len(sizes))
        by_owner = np.argsort(owners, kind="stable")
        places = np.arange(np.prod(sizes)).reshape(np.take(sizes, by_owner))
        return places.transpose(np.argsort(by_owner)).ravel()


def _bidding_less(by_bid: Floats) -> Floats:
    """For one user, the probability of its own entries and a lower bid, whatever it would share."""
    less = np.zeros_like(by_bid[:, :, :1])
    np.cumsum(by_bid[:, :-1].sum(axis=2, keepdims=True), axis=1, out=less[:, 1:])
    return less


def _side_by_side(first: Floats, second: Floats) -> Floats:
    """The product for each pair of places on the last axes."""
    pairs = first[..., None] * second[..., None, :]
    return pairs.reshape(*pairs.shape[:3], -1)
