"""The Gymnasium environment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from crmac_gym.envs.problem import Problem, episode_option
from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.envs.record import Record
from crmac_gym.model.episode import Episode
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
from crmac_gym.model.slot import Attempts, NoSlotError, Slot
from crmac_gym.rendering.snapshot import Snapshot
from crmac_gym.scenario import ScenarioLike
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import choose

if TYPE_CHECKING:
    from crmac_gym.rendering.image import Window

RENDER_MODES = ["human", "ansi", "rgb_array"]


class _Fields:
    """A named tuple's fields as plain attributes."""

    def __init__(self, fields: Rules | ActionTable) -> None:
        for name, value in fields._asdict().items():
            setattr(self, name, value)


class CrmacEnv(ProblemEnv, gym.Env[Any, Any]):
    """Energy-harvesting radios share a fading channel with a licensed primary user (PU).

    Each slot the controller picks a sensing time τ and, for each of the N users, u_i: 0 sits the
    slot out, and u_i ≥ 1 senses and then, if the verdict is free, sends at `powers_mw[u_i − 1]`.
    A battery that cannot pay in full sends with what it has, so every action is legal.

    ## Actions
    - `"multidiscrete"` (default): [τ index, u_1 … u_N]
    - `"discrete"`: the same, flattened in C order
    - `"box"`: [−1, 1]^(1+N), each axis cut into equal bins; values outside are clipped

    ## Observations
    - `"box"` (default): float32 in [0, 1], [slots left / M, g_1 … g_N, h_1 … h_N, b_1 … b_N],
      with gains over their largest level and batteries over their capacity
    - `"multidiscrete"`: [slots played, g levels, h levels, batteries in quanta]
    - `"discrete"`: the same, flattened in C order

    With memory, the last harvests follow, and then the PU's last state or the last verdict.

    ## Reward
    Throughput − price × cost: `"sampled"` (default), or `"expected"` over the PU and detectors.

    ## Episode end
    Terminated after `horizon` slots, with no discount. A `continuing` task never terminates: it is
    truncated there, and its last observation is a true next state.

    ## Info
    The floats `throughput` and `cost` of the last slot, and their running sums
    `episode_throughput` and `episode_cost`. The attribute `last_slot` has the rest of the slot.

    ## Arguments
    `scenario` is a `Scenario`, preset name, mapping or path. The keywords are `actions`,
    `observations`, `rewards`, `quantised`, `render_mode`, and any scenario field as an override.
    `reset(options={"episode": episode})` replays an `Episode`, and with `episodes=[...]` each
    plain reset picks one of those at random.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012 (as in gym.Env)

    # Without memory these never change, and an older pickle lacks them.
    _memory: Sequence[list[float]] = ()
    _continuing = False
    _resets = 0
    _battery_before: Sequence[float] = ()

    def __init__(
        self, scenario: ScenarioLike = "default", render_mode: str | None = None, **keywords: Any
    ) -> None:
        if isinstance(scenario, Mapping):  # RLlib passes every argument in one mapping
            scenario = dict(scenario)
            render_mode = scenario.pop("render_mode", render_mode)
        self.problem = problem = Problem.from_keywords(scenario, keywords)
        self.render_mode = render_mode and choose("render_mode", render_mode, RENDER_MODES)
        self.action_space = problem.action_codec.space()
        self.observation_space = problem.observation_codec.space()
        self._horizon, self._users = problem.scenario.horizon, problem.scenario.n_users
        self._continuing = problem.scenario.continuing
        self._initial_battery = list(map(float, problem.scenario.initial_quanta))
        self._draws: Floats | None = None
        self._slot = self._horizon
        self._window: Window | None = None
        self._keep_at_hand()

    def _keep_at_hand(self) -> None:
        """What each step needs, in the form that Python reads fastest."""
        problem = self.problem
        self._rules: Any = _Fields(problem.rules)
        self._action_table: Any = _Fields(problem.action_table.as_lists())
        self._actions, self._observations = problem.action_codec, problem.observation_codec
        self._has_formulas, self._tally = problem.has_formulas, [0.0] * self._users
        # Once `vars` has been called, Python 3.11 reads attributes quickly only from a new dict.
        self.__dict__ = {**vars(self)}

    @property
    def episode(self) -> Episode:
        """The randomness of the episode in play, its future included."""
        if self._draws is None:
            raise gym.error.ResetNeeded("There is no episode yet; call reset() first.")
        return Episode.from_draws(self._draws, self._horizon)

    @property
    def position(self) -> tuple[int, int]:
        """The number of resets so far, and of slots played since the last."""
        return self._resets, self._slot

    @property
    def last_slot(self) -> Slot:
        """What happened in the last step. It is worked out when read."""
        if not self._battery_before:
            raise NoSlotError
        return self._record().slot(self.problem).row(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        episode = episode_option(options)
        replay = None if episode is None else self.problem.draws_to_replay(episode)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._draws = self.problem.draw(self.np_random, 1)[0] if replay is None else replay
        self._rows: list[list[float]] = self._draws.tolist()
        if len(self._rows) > self._horizon:
            self._memory = self.problem.memory_shown(self._draws).tolist()
        self._resets += 1
        self._battery, self._battery_before = self._initial_battery.copy(), ()
        self._part, self._sent = [False] * self._users, [0.0] * self._users
        self._slot, self._busy, self._last_action = (
            0,
            False,
            (self._action_table, [0] * (1 + self._users)),
        )
        self._episode_throughput = self._episode_cost = 0.0
        return self._report(0.0, 0.0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._slot == self._horizon:
            when = "before the first reset" if self._draws is None else "after the episode's end"
            raise gym.error.ResetNeeded(f"step() was called {when}; call reset() first.")
        rules = self._rules
        if rules.quantised:
            action_table, choices = self._action_table, self._actions.decode_one(action)
        else:
            offer, batch = self._actions.decode_unquantised(action, ())
            action_table, choices = offer.as_lists(), batch[0].tolist()
        before, draws = self._rows[self._slot - 1], self._rows[self._slot]
        self._battery_before = self._battery[:]
        signal, leak, idle, active, self._busy = play_slot(
            rules,
            action_table,
            self._users,
            choices,
            before,
            draws,
            self._battery,
            self._part,
            self._sent,
            self._tally,
        )
        self._last_action = action_table, choices
        self._slot += 1
        gained = charged = 0.0
        if on_air(signal, leak, idle, active):
            gained = throughput(rules, action_table.airtime_ms[choices[0]], signal, idle, active)
            charged = cost(rules, leak, idle, active)
        if self._has_formulas:
            rest = np.array([[before[3 * self._users]], [idle], [active]])
            figures, batteries = self._record().by_formulas(self.problem, *rest)
            gained, charged = (gained, charged) if figures is None else figures[:, 0].tolist()
            self._battery = self._battery if batteries is None else batteries[:, 0].tolist()
        earned = 0.0
        if gained or charged:
            earned = reward(rules.price, gained, charged)
            self._episode_throughput += gained
            self._episode_cost += charged
        observation, info = self._report(gained, charged)
        ended = self._slot == self._horizon
        if self._continuing:
            return observation, earned, False, ended, info
        return observation, earned, ended, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() does nothing unless the env is made with a render_mode.")
            return None
        snapshot = self._snapshot()
        if self.render_mode == "ansi":
            return snapshot.as_text()
        from crmac_gym.rendering.image import Window, as_image

        if self.render_mode == "rgb_array":
            return as_image(snapshot)
        self._window = self._window or Window(1 / self.metadata["render_fps"])
        self._window.show(snapshot)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_window", "_rules", "_action_table", "_actions", "_observations")
        return vars(self) | dict.fromkeys(rebuilt)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._keep_at_hand()

    def _record(self) -> Record:
        (action_table, (tau, *_)), users = self._last_action, self._users
        draws = np.array(self._rows[self._slot - 1])[:, None]
        g, h, harvest_uj = draws[: 3 * users].reshape(3, users, 1)
        battery, part, planned = np.array([self._battery_before, self._part, self._sent])[..., None]
        attempts = Attempts(action_table, np.array([tau]), part, planned, g, h)
        return Record(attempts, battery, harvest_uj, draws[3 * users], np.array([self._busy]))

    def _report(self, gained: float, charged: float) -> tuple[Any, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        slots_left = self._horizon - self._slot
        draws = self._rows[self._slot if slots_left else -1]  # the edge, or the last gains again
        state = [slots_left, *draws[: 2 * self._users], *self._battery]
        if self._memory:
            state += self._memory_now()
            state[0] = 1 if self._continuing else slots_left
        return self._observations.encode_one(state), {
            "throughput": gained,
            "cost": charged,
            "episode_throughput": self._episode_throughput,
            "episode_cost": self._episode_cost,
        }

    def _memory_now(self) -> list[float]:
        memory = self._memory[self._slot] if self._memory else []
        if self._rules.shows_verdict:
            return [*memory[:-1], verdict(self._part, self._busy)]
        return memory

    def _snapshot(self) -> Snapshot:
        episode, scenario = self.episode, self.scenario
        shown, (action_table, (tau, *choices)) = max(self._slot - 1, 0), self._last_action
        mw_per_quantum = scenario.quantum_uj / action_table.airtime_ms[tau]
        unrounded = np.array(action_table.request[tau]) * mw_per_quantum
        offered_mw = np.append(0, scenario.powers_mw) if self.problem.quantised else unrounded
        return Snapshot(
            scenario=scenario,
            slots_played=self._slot,
            g=episode.g[shown],
            h=episode.h[shown],
            battery_uj=np.array(self._battery) * scenario.quantum_uj,
            sensing_time_ms=scenario.slot_ms - action_table.airtime_ms[tau],
            took_part=np.array(self._part),
            asked_mw=offered_mw[choices],
            power_mw=np.array(self._sent) * mw_per_quantum * (not self._busy),
            pu_active=bool(episode.pu_active[shown]),
            memory=self._memory_now(),
            found_busy=self._busy,
            episode_throughput=self._episode_throughput,
            episode_cost=self._episode_cost,
        )
