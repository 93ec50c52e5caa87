"""Many episodes played in step: the core of both vector envs and of simulation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.envs.batch.compiled_sampler import draw_quickly
from crmac_gym.envs.batch.stages import Stages
from crmac_gym.envs.older_pickles import Played, with_choices, with_newer_columns
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.resets import slots_played
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import kernel
from crmac_gym.model.decisions import Decisions
from crmac_gym.model.episode import Episode
from crmac_gym.model.rules import reward
from crmac_gym.model.slot import NoSlotError, Slot
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints
from crmac_gym.support.inputs import check_count

MAX_BATCH_BYTES = 4e9
INFO_KEYS = ("throughput", "cost", "episode_throughput", "episode_cost")


class Batch:
    """`size` episodes of one problem. They share a horizon, so they all end together."""

    states: States
    decisions: Decisions | None = None  # those of the last slot, until the next start
    last_step_was_reset = False  # so no slot was played in it, and `last_slot` is all zeros
    _pu_drawn = True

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
        self._stages = Stages(problem, self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stages"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        played = state.pop("played", None)
        vars(self).update(state)
        self._stages = Stages(self.problem, self.size)
        if self._draws is not None:
            self._draws = _slot_by_slot(self._draws)
            self.states = States(self.states.rows, self.problem.layout)  # an older one has none
        if played is not None:
            self._decide_again(played)
        elif self.decisions is not None:
            self.decisions = with_choices(self.decisions, self.problem)

    def _decide_again(self, played: Played) -> None:
        """An older pickle holds the last slot's choices and batteries in place of its decisions."""
        choices, battery = np.split(played.kept, [1 + self.problem.scenario.n_users], axis=1)
        self.last_step_was_reset = played.blank
        self.decisions = self._stages.deciding.decide(
            with_newer_columns(played.action_table, self.problem),
            choices.astype(np.int64, order="C"),
            played.draws[:, played.row].copy(),
            played.draws[:, played.row - 1].copy(),
            States.of(self.problem.layout, self.size, battery=battery),
        )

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
        return [self.problem.episode_of(draws, self._pu_drawn) for draws in self.draws]

    @property
    def last_slot(self) -> Slot:
        if self.decisions is None:
            raise NoSlotError
        slot = self.problem.decision_reader.slots(self.decisions)
        if self.last_step_was_reset:
            return Slot.of(lambda name: np.zeros_like(getattr(slot, name)), vars(slot))
        return slot

    def draw(self, rng: np.random.Generator) -> Floats:
        """New episodes: the same as the problem's own, several times faster."""
        return draw_quickly(self.problem, rng, self.size)

    def redraw(self, rng: np.random.Generator) -> Floats:
        """`draw`, writing over the last episodes' memory to save time. `start` must follow."""
        return draw_quickly(self.problem, rng, self.size, self._draws)

    def draws_to_replay(self, episodes: Episode | Sequence[Episode]) -> Floats:
        """The draws of one episode for all envs, or of one for each."""
        listed = episodes if isinstance(episodes, Sequence) else [episodes] * self.size
        if len(listed) != self.size:
            raise ValueError(f"Got {len(listed)} episodes for {self.size} envs; give one for each.")
        return np.stack([self.problem.draws_to_replay(episode) for episode in listed])

    def start(
        self,
        draws: Floats,
        replayed: Episode | Sequence[Episode] | None = None,
        states: States | None = None,
    ) -> None:
        """`replayed` is what the draws were made from, if they were given.

        With `states`, which the draws must pass through, the episodes go on from there.
        """
        draws, self._pu_drawn = _slot_by_slot(draws), self.problem.pu_drawn(replayed)
        problem = self.problem
        self._draws, self.slots_played, self.resets = draws, 0, self.resets + 1
        self._memory, self.decisions = problem.memory_shown(draws), None
        self._tallies = np.zeros((len(INFO_KEYS), self.size))
        if states is not None:
            self.states, self.slots_played = states.copy(), slots_played(problem, states)
            return
        self.states = States(np.tile(problem.layout.first_row(), (self.size, 1)), problem.layout)
        self.states.rows[:, problem.layout.gains] = draws[:, 0, problem.draw_layout.gains]
        self._show_further_parts(draws[:, 0])
        self.states.memory[:] = self._memory[:, 0]

    def step(self, actions: ArrayLike) -> Floats:
        """Play actions in the problem's encoding, and return the rewards."""
        codec = self.problem.action_codec
        if self.problem.quantised:
            return self._advance(self.problem.action_table, codec.decode(actions, (self.size,)))
        return self._advance(*codec.decode_unquantised(actions, (self.size,)))

    def play(self, choices: Ints) -> Floats:
        """`step` for `"multidiscrete"` actions, whatever the problem's encoding."""
        checked = self.problem.action_codec.choices.unpack(choices, (self.size,))
        return self._advance(self.problem.action_table, checked)

    def _advance(self, action_table: ActionTable, choices: Ints) -> Floats:
        if self.ended:
            raise gym.error.ResetNeeded("The episodes have ended; call reset() first.")
        draws, slot = self.draws, self.slots_played  # before any reset, this raises
        stages, states, figures = self._stages, self.states, self._tallies[:2]
        decisions = stages.deciding.decide(
            action_table, choices, draws[:, slot], draws[:, slot - 1], states
        )
        stages.paying.pay(decisions, states, figures)
        stages.recharging.recharge(decisions, states)
        self.slots_played += 1
        if self.ended:  # the next episodes may be drawn over these
            decisions = decisions._replace(draws=decisions.draws.copy())
        self.decisions, self.last_step_was_reset = decisions, False
        return self._end_slot()

    def _end_slot(self) -> Floats:
        """Show the next slot's state, add up the totals, and give the rewards.

        After the last slot come the edge's gains, or if there is none the last ones again.
        """
        problem, states, rewards = self.problem, self.states, np.empty(self.size)
        rules, layout, draws = problem.rules, problem.layout, self.draws
        following = draws[:, min(self.slots_played, draws.shape[1] - 1)]
        self._show_further_parts(following)
        _move_on(
            0.0 if problem.scenario.continuing else 1.0,
            layout.slots_left,
            layout.gains.start,
            problem.draw_layout.gains.start,
            following,
            states.rows,
            rules.price,
            self._tallies,
            rewards,
            (0,) * (layout.gains.stop - layout.gains.start),
        )
        if self._memory.size:
            found = states.pu.copy() if rules.pu_hidden else None  # the decide stage put it there
            states.memory[:] = self._memory[:, self.slots_played]
            if found is not None:
                states.pu[:] = found
        return rewards

    def _show_further_parts(self, draws: Floats) -> None:
        for name, columns in self.problem.draw_layout.further.items():
            self.states.part(name)[:] = draws[:, columns]

    def observations(self) -> Array:
        return self.problem.observation_codec.encode(self.states.rows)

    def info(self) -> dict[str, Floats]:
        return dict(zip(INFO_KEYS, self._tallies.copy(), strict=True))


def _slot_by_slot(draws: Floats) -> Floats:
    """The same draws with each slot's rows together in memory, as `Batch.draw` lays them out."""
    return np.ascontiguousarray(draws.swapaxes(0, 1)).swapaxes(0, 1)


@kernel
def _move_on(
    countdown: float,
    slots_left: int,
    first_entry: int,
    first_column: int,
    draws: Floats,
    states: Floats,
    price: float,
    tallies: Floats,
    rewards: Floats,
    one_per_gain: tuple[int, ...],
) -> None:
    """`tallies` has a row for each of `INFO_KEYS`. The tuple's length unrolls the gains' loop."""
    for env in range(len(states)):
        states[env, slots_left] -= countdown
        gains, drawn = states[env, first_entry:], draws[env, first_column:]
        for gain in range(len(one_per_gain)):
            gains[gain] = drawn[gain]
    for env in range(len(rewards)):
        tallies[2, env] += tallies[0, env]
        tallies[3, env] += tallies[1, env]
        rewards[env] = reward(price, tallies[0, env], tallies[1, env])
