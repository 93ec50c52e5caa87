"""Many episodes played in step: the core of both vector envs and of simulation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.episode import Episode
from crmac_gym.kernels import kernel
from crmac_gym.problem import Problem
from crmac_gym.rules import Menu, Rules, play_slot, reward, verdict
from crmac_gym.sampling import Chain, split_draws
from crmac_gym.spaces.states import States, stages
from crmac_gym.support.arrays import Array, Bools, Floats, Ints, aligned_empty
from crmac_gym.support.inputs import check_count

MAX_BATCH_BYTES = 4e9
_MOST_UNROLLED_LEVELS = 16
_SLOTS_SIDE_BY_SIDE = 32
INFO_KEYS = ("throughput", "cost", "episode_throughput", "episode_cost")


class Batch:
    """`size` episodes of one problem. They share a horizon, so they all end together."""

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

    def draw(self, rng: np.random.Generator) -> Floats:
        """New episodes: the same as the problem's own, several times faster."""
        problem, sampler = self.problem, self.problem.sampler
        if problem.episodes or not problem.quantised or len(sampler.edges) > _MOST_UNROLLED_LEVELS:
            return problem.draw(rng, self.size)
        edges, values = (_side_by_side(table) for table in (sampler.edges, sampler.values))
        draws = rng.random(out=aligned_empty(self.size, *sampler.shape))
        _pick_levels(draws.ravel(), edges, values, (0,) * len(edges))
        for chain in sampler.chains:
            _walk(chain, draws)
        return sampler.finished(draws)

    def draws_to_replay(self, episodes: Episode | Sequence[Episode]) -> Floats:
        """The draws of one episode for all envs, or of one for each."""
        listed = episodes if isinstance(episodes, Sequence) else [episodes] * self.size
        if len(listed) != self.size:
            raise ValueError(f"Got {len(listed)} episodes for {self.size} envs; give one for each.")
        return np.stack([self.problem.draws_to_replay(episode) for episode in listed])

    def start(self, draws: Floats) -> None:
        scenario, first = self.problem.scenario, split_draws(draws[:, 0])
        self._draws, self.slots_played, self.resets = draws, 0, self.resets + 1
        self._memory = self.problem.memory_shown(draws)
        self.states = States.of(
            stages(scenario), first.g, first.h, scenario.initial_quanta, self._memory[:, 0]
        )
        self._tallies = np.zeros((len(INFO_KEYS), self.size))

    def step(self, actions: Any) -> Floats:
        """Play actions in the problem's form, and return the rewards."""
        codec = self.problem.action_codec
        if self.problem.quantised:
            return self._advance(self.problem.menu, codec.decode(actions, (self.size,)))
        return self._advance(*codec.decode_unquantised(actions, (self.size,)))

    def play(self, choices: Ints) -> Floats:
        """`step` for choices [τ index, u_1 … u_N], whatever the problem's form."""
        checked = self.problem.action_codec.choices.unpack(choices, (self.size,))
        return self._advance(self.problem.menu, checked)

    def _advance(self, menu: Menu, choices: Ints) -> Floats:
        if self.ended:
            raise gym.error.ResetNeeded("The episodes have ended; call reset() first.")
        rules, users = self.problem.rules, self.problem.scenario.n_users
        scratch = np.empty(users, dtype=np.bool_), np.empty(users)
        draws = self.draws  # before any reset, this raises
        _play(
            rules,
            menu,
            choices,
            draws,
            self.slots_played,
            float(not self.problem.scenario.continuing),
            self.states.rows,
            self._tallies,
            *scratch,
            (0,) * users,
        )
        self.slots_played += 1
        if drawn := self._memory.shape[-1] - rules.shows_verdict:
            self.states.memory[:, :drawn] = self._memory[:, self.slots_played, :drawn]
        rewards: Floats = reward(rules.price, self._tallies[0], self._tallies[1])
        return rewards

    def observations(self) -> Array:
        return self.problem.observation_codec.encode(self.states.rows)

    def info(self) -> dict[str, Floats]:
        return dict(zip(INFO_KEYS, self._tallies.copy(), strict=True))


def _side_by_side(table: Floats) -> Floats:
    """A table's columns repeated for several slots, which makes loops long enough to vectorise."""
    wide = aligned_empty(len(table), _SLOTS_SIDE_BY_SIDE, table.shape[1])
    wide[:] = table[:, None]
    return wide.reshape(len(table), -1)


# A tuple's length is part of its type, so kernels that are given `one_per_...` are compiled with
# that loop unrolled.


@kernel
def _pick_levels(
    numbers: Floats, edges: Floats, values: Floats, one_per_level: tuple[int, ...]
) -> None:
    """Each number becomes the value of the last edge that it reaches, if there is one."""
    for start in range(0, len(numbers), edges.shape[1]):
        stretch = numbers[start : start + edges.shape[1]]
        for i in range(len(stretch)):
            uniform = picked = stretch[i]
            for level in range(len(one_per_level)):
                value = values[level, i]
                picked = value if uniform >= edges[level, i] else picked
            stretch[i] = picked


@kernel
def _walk(chain: Chain, draws: Floats) -> None:
    for episode in range(len(draws)):
        last = len(chain.values)
        for row in range(chain.first_row, draws.shape[1] + chain.first_row):
            uniform, level = draws[episode, row, chain.column], -1
            for edge in chain.edges[last]:
                level += uniform >= edge
            draws[episode, row, chain.column], last = chain.values[level], level


@kernel
def _play(
    rules: Rules,
    menu: Menu,
    choices: Ints,
    draws: Floats,
    slot: int,
    countdown: float,
    states: Floats,
    tallies: Floats,
    part: Bools,
    sent: Floats,
    one_per_user: tuple[int, ...],
) -> None:
    users, shown = len(one_per_user), min(slot + 1, draws.shape[1] - 1)
    for env in range(len(states)):
        state = states[env]
        before, now, battery = draws[env, slot - 1], draws[env, slot], state[1 + 2 * users :]
        throughput, cost, busy = play_slot(
            rules, menu, users, choices[env], before, now, battery, part, sent
        )
        tallies[0, env], tallies[1, env] = throughput, cost
        tallies[2, env] += throughput
        tallies[3, env] += cost
        state[0] -= countdown
        if rules.shows_verdict:
            state[-1] = verdict(part, busy)
        for gain in range(2 * users):
            state[1 + gain] = draws[env, shown, gain]
