"""Lists the distinct *moves*: what the actions come to once the batteries have clipped them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import Axes, all_points
from crmac_baselines.solver.ties import by_energy
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import kernel
from crmac_gym.model.parts import action_parts
from crmac_gym.model.rules import is_active, sendable
from crmac_gym.support.arrays import Array, Bools, Ints


class MoveList(NamedTuple):
    action: Array  # [move, entry]; each u is 0 unless the moves keep what was asked
    active: Bools  # [move, user]
    energy: Ints  # [move, user]: what it sends if the channel is found free
    move_of: Array  # [batteries, action]
    listed: Ints  # flat places in `move_of`: each distinct move's first action, as ties are broken

    @property
    def tau(self) -> Ints:
        return self.action[:, 0].astype(np.int64)


class Pairs(NamedTuple):
    """Each vector of batteries with each distinct move that it can make, in the order listed."""

    battery: Ints  # [pair]
    move: Ints  # [pair]
    pair_of: Array  # [batteries, action]

    @classmethod
    def of(cls, move_of: Array, listed: Ints) -> Pairs:
        battery, move = listed // move_of.shape[1], move_of.take(listed).astype(np.int64)
        pair_of, room = np.empty_like(move_of), np.empty(move_of.max() + 1, np.int64)
        _number_pairs(move_of, battery, move, room, pair_of)
        return cls(battery, move, pair_of)


def enumerate_moves(
    scenario: Scenario, action_table: ActionTable, all_sense: bool, keeps_asked: bool
) -> MoveList:
    """With `all_sense`, no action that sits out is listed.

    With `keeps_asked`, two powers that a short battery clips to the same energy stay two moves.
    """
    users, levels = scenario.n_users, scenario.capacity + 1
    times, requests = action_table.request.shape
    sent = np.empty((times, levels, requests), dtype=np.int64)
    _clip_requests(action_table, sent)
    # One user's move as one number, from which its energy and any u come back.
    codes = sent + 1 + keeps_asked * (levels + 1) * np.arange(requests)
    taus, joint_codes, moves, firsts, count = [], [], [], [], 0
    for tau, own in enumerate(codes):
        distinct = np.unique(own)
        own_move = np.searchsorted(distinct, own).astype(np.int32)
        # Energies rise with u, so a repeat follows what it repeats.
        own_first = np.diff(own, prepend=-1) != 0
        if all_sense:
            own_first[:, :2] = False, True
        move, first = own_move, own_first
        for _ in range(users - 1):
            shape = (len(move) * levels, -1)
            move = (move[:, None, :, None] * len(distinct) + own_move[:, None]).reshape(shape)
            first = (first[:, None, :, None] & own_first[:, None]).reshape(shape)
        joint_codes.append(distinct[all_points((len(distinct),) * users)])
        taus.append(np.full(len(joint_codes[-1]), tau))
        moves.append(move + count)
        firsts.append(first)
        count += len(joint_codes[-1])
    tau_of, move_of = np.concatenate(taus), np.hstack(moves)
    u, energy = np.divmod(np.concatenate(joint_codes), levels + 1)
    active, energy = energy > 0, np.maximum(energy - 1, 0)
    needed = (energy + active * action_table.sensing[tau_of, None]).sum(axis=1)
    places = np.flatnonzero(np.hstack(firsts))
    # One key sorts them by their batteries, and then by the energy that they need.
    keys = places // move_of.shape[1] * (needed.max() + 1) + needed[move_of.take(places)]
    action = np.column_stack([tau_of, u]).astype(np.int16)
    found = MoveList(action, active, energy, move_of, places[by_energy(keys)])
    return _with_choices(found, choice_axes(scenario)) if scenario.choices else found


def count_moves(scenario: Scenario, keeps_asked: bool) -> tuple[int, int]:
    """At most how many moves `enumerate_moves` finds, and how many `Pairs`, without listing any."""
    users, levels, table = scenario.n_users, scenario.capacity + 1, ActionTable.of(scenario)
    moves = pairs = 0
    for sensing, requests in zip(table.sensing.tolist(), table.request.tolist(), strict=True):
        room = max(0, levels - int(sensing))  # battery levels that can pay for sensing
        if keeps_asked:
            moves += (1 + sum(1 + min(room, int(x) + 1) for x in requests[1:])) ** users
            pairs += (levels * len(requests)) ** users
            continue
        energies = sorted({min(int(request), room) for request in requests[1:]})
        moves += (1 + min(room, energies[-1] + 1)) ** users
        # The least energy is always on offer; each further one once the last fits in full.
        unclipped = sum(max(0, room - 1 - energy) for energy in energies[:-1])
        pairs += (levels + room + unclipped) ** users
    choices = choice_axes(scenario).count
    return moves * choices, pairs * choices


def choice_axes(scenario: Scenario) -> Axes:
    """Those of the action's declared choices, which come after τ and the powers."""
    return Axes([part for part in action_parts(scenario) if not part.is_basic])


def _with_choices(moves: MoveList, choices: Axes) -> MoveList:
    """Each move with each value of the choices, which no battery clips."""
    count, each = choices.count, np.arange(choices.count, dtype=moves.move_of.dtype)
    chosen = np.tile(choices.points().astype(moves.action.dtype), (len(moves.action), 1))
    move_of = (moves.move_of[..., None] * count + each).reshape(len(moves.move_of), -1)
    listed = (moves.listed[:, None] * count + each).ravel()
    action = np.hstack([moves.action.repeat(count, axis=0), chosen])
    active, energy = moves.active.repeat(count, axis=0), moves.energy.repeat(count, axis=0)
    return MoveList(action, active, energy, move_of, listed)


@kernel
def _clip_requests(action_table: ActionTable, sent: Ints) -> None:
    for tau, battery, choice in np.ndindex(sent.shape):
        joins = is_active(choice, battery, action_table.sensing[tau])
        energy = sendable(action_table.request[tau, choice], battery, action_table.sensing[tau])
        sent[tau, battery, choice] = energy if joins else -1


@kernel
def _number_pairs(
    move_of: Array, battery: Ints, move: Ints, pair_of_move: Ints, pair_of: Array
) -> None:
    pair = 0
    for own in range(len(move_of)):
        while pair < len(battery) and battery[pair] == own:
            pair_of_move[move[pair]] = pair
            pair += 1
        for action in range(move_of.shape[1]):
            pair_of[own, action] = pair_of_move[move_of[own, action]]
