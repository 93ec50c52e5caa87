"""Many episodes played in step: the core of both vector envs and of simulation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.envs.batch.compiled_sampler import draw_quickly
from crmac_gym.envs.batch.played import Played
from crmac_gym.envs.problem import Problem
from crmac_gym.model.episode import Episode
from crmac_gym.model.kernels import kernel
from crmac_gym.model.rules import (
    ActionTable,
    Rules,
    cost,
    on_air,
    play_slot,
    reward,
    throughput,
    verdict,
)
from crmac_gym.model.slot import NoSlotError, Slot
from crmac_gym.spaces.states import States, stages
from crmac_gym.support.arrays import Array, Bools, Floats, Ints
from crmac_gym.support.inputs import check_count

MAX_BATCH_BYTES = 4e9
INFO_KEYS = ("throughput", "cost", "episode_throughput", "episode_cost")


class Batch:
    """`size` episodes of one problem. They share a horizon, so they all end together."""

    states: States
    played: Played | None = None  # the last slot, until the next start

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.size = problem, check_count("num_envs", size)
        slots, columns = problem.sampler.shape
        if (needed := 8 * self.size * slots * columns) > MAX_BATCH_BYTES:
            raise ValueError(
                f"{size:,} envs (num_envs = {size}) with horizon = {problem.scenario.horizon}: "
                f"their episodes would take {needed / 1e9:,.1f} GB and the limit is "
                f"{MAX_BATCH_BYTES / 1e9:g} GB; use fewer envs or a shorter horizon"
            )
        self._draws: Floats | None = None
        self.slots_played = problem.scenario.horizon
        self.resets = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "states" in state:  # an older pickle's states have no layout
            self.states = States(self.states.rows, self.problem.layout)

    @property
    def ended(self) -> bool:
        return self._draws is not None and self.slots_played == self.problem.scenario.horizon

    @property
    def draws(self) -> Floats:
        if self._draws is None:
            raise gym.error.ResetNeeded("There are no episodes yet; call reset() first.")
        return self._draws

    @property
    def episodes(self) -> list[Episode]:
        return [Episode.from_draws(draws, self.problem.scenario.horizon) for draws in self.draws]

    @property
    def last_slot(self) -> Slot:
        if self.played is None:
            raise NoSlotError
        return self.played.slot(self.problem)

    def draw(self, rng: np.random.Generator) -> Floats:
        """New episodes: the same as the problem's own, several times faster."""
        return draw_quickly(self.problem, rng, self.size)

    def redraw(self, rng: np.random.Generator) -> Floats:
        """`draw` over the last episodes, which are still in the cache. `start` must follow."""
        return draw_quickly(self.problem, rng, self.size, self._draws)

    def draws_to_replay(self, episodes: Episode | Sequence[Episode]) -> Floats:
        """The draws of one episode for all envs, or of one for each."""
        listed = episodes if isinstance(episodes, Sequence) else [episodes] * self.size
        if len(listed) != self.size:
            raise ValueError(f"Got {len(listed)} episodes for {self.size} envs; give one for each.")
        return np.stack([self.problem.draws_to_replay(episode) for episode in listed])

    def start(self, draws: Floats) -> None:
        draws = np.ascontiguousarray(draws.swapaxes(0, 1)).swapaxes(0, 1)  # as `draw` lays them out
        problem, scenario = self.problem, self.problem.scenario
        self._draws, self.slots_played, self.resets = draws, 0, self.resets + 1
        self._memory, self.played = problem.memory_shown(draws), None
        first = States.of(
            problem.layout, 1, slots_left=stages(scenario), battery=scenario.initial_quanta
        )
        self.states = States(first.rows.repeat(self.size, axis=0), problem.layout)
        self.states.rows[:, problem.layout.gains] = draws[:, 0, problem.draw_layout.gains]
        self.states.memory[:] = self._memory[:, 0]
        self._tallies = np.zeros((len(INFO_KEYS), self.size))

    def step(self, actions: Any) -> Floats:
        """Play actions in the problem's form, and return the rewards."""
        codec = self.problem.action_codec
        if self.problem.quantised:
            return self._advance(self.problem.action_table, codec.decode(actions, (self.size,)))
        return self._advance(*codec.decode_unquantised(actions, (self.size,)))

    def play(self, choices: Ints) -> Floats:
        """`step` for choices [τ index, u_1 … u_N], whatever the problem's form."""
        checked = self.problem.action_codec.choices.unpack(choices, (self.size,))
        return self._advance(self.problem.action_table, checked)

    def _advance(self, action_table: ActionTable, choices: Ints) -> Floats:
        if self.ended:
            raise gym.error.ResetNeeded("The episodes have ended; call reset() first.")
        rules, scenario = self.problem.rules, self.problem.scenario
        draws, users = self.draws, scenario.n_users  # before any reset, this raises
        senders, transmissions = np.empty(self.size, dtype=np.uint64), np.empty((self.size, 5))
        slot, kept = self.slots_played, self.played.kept if self.played else self._room_to_keep()
        count = _play(
            rules,
            action_table,
            choices.view(np.uint64),  # an unsigned index is not checked for counting from the end
            draws.swapaxes(0, 1),
            slot,
            float(not scenario.continuing),
            self.states.rows,
            kept,
            senders,
            transmissions,
            np.empty(users, dtype=np.bool_),
            np.empty(users),
            np.empty(users),
            (0,) * users,
        )
        self.slots_played += 1
        played = Played(action_table, kept, draws, slot)
        # The next episodes are drawn over these.
        self.played = (
            Played(action_table, kept, draws[:, slot, None].copy(), 0) if self.ended else played
        )
        if drawn := self._memory.shape[-1] - rules.shows_verdict:
            self.states.memory[:, :drawn] = self._memory[:, self.slots_played, :drawn]
        if self.problem.has_formulas:
            record, rest = played.replay(self.problem)
            figures, batteries = record.by_formulas(self.problem, *rest)
            for column, charges in enumerate(() if batteries is None else batteries):
                self.states.battery[:, column] = charges
            if figures is not None:
                self._tallies[:2] = figures
                self._tallies[2:] += figures
                return np.asarray(reward(rules.price, *figures))
        rewards, self._tallies[:2] = np.zeros(self.size), 0.0
        _earn(rules, senders[:count], transmissions, rewards, self._tallies)
        return rewards

    def _room_to_keep(self) -> Array:
        """In single bytes where those are enough, which costs a step least."""
        scenario = self.problem.scenario
        largest = max(scenario.capacity, *self.problem.action_codec.grid.sizes)
        small = self.problem.quantised and largest < 256
        return np.empty((self.size, 1 + 2 * scenario.n_users), np.uint8 if small else np.float64)

    def observations(self) -> Array:
        return self.problem.observation_codec.encode(self.states.rows)

    def info(self) -> dict[str, Floats]:
        return dict(zip(INFO_KEYS, self._tallies.copy(), strict=True))


@kernel
def _play(
    rules: Rules,
    action_table: ActionTable,
    choices: Array,
    by_slot: Floats,
    slot: int,
    countdown: float,
    states: Floats,
    kept: Array,
    senders: Array,
    transmissions: Floats,
    part: Bools,
    planned: Floats,
    tally: Floats,
    one_per_user: tuple[int, ...],
) -> int:
    """Move the states on, fill `Played.kept`, and list and count the envs that went on air.

    Only those need a logarithm, and a list is cheaper than a branch that chance decides. A tuple's
    length is part of its type, so this is compiled with the users' loops unrolled.
    """
    users, shown, count = len(one_per_user), min(slot + 1, len(by_slot) - 1), 0
    before, now, following = by_slot[slot - 1], by_slot[slot], by_slot[shown]
    for env in range(len(states)):
        state, action = states[env], choices[env]
        kept[env, 0] = action[0]
        for user in range(1, 1 + users):
            kept[env, user], kept[env, users + user] = action[user], state[2 * users + user]
        battery = state[1 + 2 * users :]
        signal, leak, idle, active, busy = play_slot(
            rules, action_table, users, action, before[env], now[env], battery, part, planned, tally
        )
        senders[count], entry = env, transmissions[count]
        entry[0], entry[1], entry[2] = action_table.airtime_ms[action[0]], signal, leak
        entry[3], entry[4] = idle, active
        count += on_air(signal, leak, idle, active)
        state[0] -= countdown
        if rules.shows_verdict:
            state[-1] = verdict(part, busy)
        for gain in range(2 * users):
            state[1 + gain] = following[env, gain]
    return count


@kernel
def _earn(
    rules: Rules, senders: Array, transmissions: Floats, rewards: Floats, tallies: Floats
) -> None:
    for i, env in enumerate(senders):
        airtime_ms, signal, leak, idle, active = transmissions[i]
        tallies[0, env] = gained = throughput(rules, airtime_ms, signal, idle, active)
        tallies[1, env] = charged = cost(rules, leak, idle, active)
        tallies[2, env] += gained
        tallies[3, env] += charged
        rewards[env] = reward(rules.price, gained, charged)
