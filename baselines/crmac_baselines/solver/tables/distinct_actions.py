"""Lists the distinct *moves*: what the actions come to once the batteries have clipped them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import all_points
from crmac_baselines.solver.ties import by_energy
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import is_active, sendable
from crmac_gym.model.slot_inputs import SlotInputs
from crmac_gym.support.arrays import Array, Bools, Ints


class MoveList(NamedTuple):
    tau: Ints  # [move]
    active: Bools  # [move, user]
    energy: Ints  # [move, user]: what it sends if the channel is found free
    move_of: Array  # [batteries, action]
    listed: Ints  # flat places in `move_of`: each distinct move's first action, as ties are broken

    def inputs(self, action_table: ActionTable, moves: Ints) -> SlotInputs:
        """What formulas read of these moves."""
        by_user = {"a": self.active, "_planned": self.energy}
        given = {name: values.take(moves, axis=0).T for name, values in by_user.items()}
        return SlotInputs(action_table, self.tau.take(moves), given)


class Pairs(NamedTuple):
    """Each vector of batteries with each distinct move that it can make, in the order listed."""

    battery: Ints  # [pair]
    move: Ints  # [pair]
    pair_of: Array  # [batteries, action]

    @classmethod
    def of(cls, move_of: Array, listed: Ints) -> Pairs:
        keys = np.arange(len(move_of))[:, None] * (int(move_of.max()) + 1) + move_of
        distinct = keys.take(listed)
        order = distinct.argsort()
        pair_of = order[distinct.searchsorted(keys, sorter=order)].astype(move_of.dtype)
        return cls(listed // move_of.shape[1], move_of.take(listed).astype(np.int64), pair_of)


def enumerate_moves(scenario: Scenario, action_table: ActionTable, all_sense: bool) -> MoveList:
    """With `all_sense`, no action that sits out is listed."""
    users, levels = scenario.n_users, scenario.capacity + 1
    sent = np.empty(
        (len(action_table.sensing), levels, action_table.request.shape[1]), dtype=np.int64
    )
    _clip_requests(action_table, sent)
    taus, energies, moves, firsts, count = [], [], [], [], 0
    for tau, own in enumerate(sent):
        distinct = np.unique(own)
        own_move = np.searchsorted(distinct, own).astype(np.int32)
        # Energies rise with u, so a repeat follows what it repeats.
        own_first = np.diff(own, prepend=-2) != 0
        if all_sense:
            own_first[:, :2] = False, True
        move, first = own_move, own_first
        for _ in range(users - 1):
            shape = (len(move) * levels, -1)
            move = (move[:, None, :, None] * len(distinct) + own_move[:, None]).reshape(shape)
            first = (first[:, None, :, None] & own_first[:, None]).reshape(shape)
        energies.append(distinct[all_points((len(distinct),) * users)])
        taus.append(np.full(len(energies[-1]), tau))
        moves.append(move + count)
        firsts.append(first)
        count += len(energies[-1])
    tau_of, energy, move_of = np.concatenate(taus), np.concatenate(energies), np.hstack(moves)
    needed = np.where(energy >= 0, energy + action_table.sensing[tau_of, None], 0).sum(axis=1)
    places = np.flatnonzero(np.hstack(firsts))
    # One key sorts them by their batteries, and then by the energy that they need.
    keys = places // move_of.shape[1] * (needed.max() + 1) + needed[move_of.take(places)]
    return MoveList(tau_of, energy >= 0, np.maximum(energy, 0), move_of, places[by_energy(keys)])


@kernel
def _clip_requests(action_table: ActionTable, sent: Ints) -> None:
    for tau, battery, choice in np.ndindex(sent.shape):
        joins = is_active(choice, battery, action_table.sensing[tau])
        energy = sendable(action_table.request[tau, choice], battery, action_table.sensing[tau])
        sent[tau, battery, choice] = energy if joins else -1
