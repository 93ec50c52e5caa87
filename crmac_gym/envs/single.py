"""The Gymnasium environment. It plays one episode at a time in plain Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from crmac_gym.envs.older_pickles import pop_older_decision, with_newer_columns
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.envs.reseeding import warn_of_reseeding
from crmac_gym.envs.resets import draw_future, reset_options, slots_played, states_to_start_from
from crmac_gym.model.episode import Episode
from crmac_gym.model.parts import carried_parts, drawn_parts
from crmac_gym.model.rules import decide, reward, sensing_decision
from crmac_gym.model.slot import NoSlotError, Slot
from crmac_gym.model.stages import (
    Allow,
    BuiltInPay,
    BuiltInRecharge,
    Decision,
    FormulaPay,
    FormulaRecharge,
    Pay,
    Recharge,
    as_plain_attributes,
)
from crmac_gym.rendering.snapshot import Snapshot
from crmac_gym.scenario import ScenarioLike
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import choose

if TYPE_CHECKING:
    from crmac_gym.rendering.image import Window

RENDER_MODES = ["human", "ansi", "rgb_array"]

# What `CrmacEnv._keep_at_hand` sets, and a pickle leaves out.
_AT_HAND = (
    "_rules _action_table _draw_starts _actions _observations _in_order "
    "_allowing _paying _recharging"
)


class CrmacEnv(ProblemEnv, gym.Env[Any, Any]):
    """Energy-harvesting radios share a fading channel with a licensed primary user (PU).

    In each slot the agent picks a sensing time τ and, for each of the N users, a choice u_i. With
    u_i = 0 the user sits the slot out. With u_i ≥ 1 it senses, and if the channel is found free it
    sends at `powers_mw[u_i − 1]`. A battery that cannot pay in full sends with what it has, so
    every action is legal.

    Args:
        scenario: A `Scenario`, a preset's name, a mapping of fields, or a scenario file's path.
        render_mode: `"ansi"` for text, `"rgb_array"` for an image, `"human"` for a window, or None.
        **keywords: Any scenario field, as a change to `scenario`. `actions`, `observations` and
            `rewards` choose among the options below. `quantised=False` makes gains, batteries and
            actions continuous. With `episodes`, a list of `Episode`, each reset picks one of those
            at random.

    Raises:
        ValueError: If an argument is unknown or has a bad value.

    Actions:
        - `"multidiscrete"` (default): [τ index, u_1 … u_N], and then any declared `choices`.
        - `"discrete"`: the same, flattened in C order.
        - `"box"`: a number in [−1, 1] for each of those entries. Each axis is cut into equal bins,
          and values outside are clipped.

    Observations:
        - `"box"` (default): [slots left / horizon, g_1 … g_N, h_1 … h_N, b_1 … b_N], as float32 in
          [0, 1]. The gains g, to the PU, and h, to the base station, are divided by their largest
          level, and the batteries b by their capacity.
        - `"multidiscrete"`: [slots played, g levels, h levels, batteries in quanta].
        - `"discrete"`: the same, flattened in C order.

        With queues, q_1 … q_N follow, as counts or in a box divided by `queue_size`. With memory,
        the last harvests follow, then the PU's last state or the last sensing decision. Any
        declared `inputs` and then `variables` come last, in alphabetical order.

    Rewards:
        The reward is throughput − price × cost, where the cost is the interference to the PU. With
        `"sampled"` (default) it is what happened in the slot. With `"expected"` it is the mean over
        the PU and the detectors, which has the same optimum and less noise.

    Episode end:
        An episode terminates after `horizon` slots, and has no discount. A `continuing` task never
        terminates: it is truncated there, and its last observation is a true next state.

    Info:
        `info` holds the floats `throughput` and `cost` of the last slot, and their running sums
        `episode_throughput` and `episode_cost`. The attribute `last_slot` has the rest of the slot.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("crmac_gym:CRMAC-v0", horizon=10)
        >>> env.action_space
        MultiDiscrete([4 7 7])
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0, 4, 0])
        >>> reward == info["throughput"] - 4.4 * info["cost"]
        True
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012 (as in gym.Env)

    # Defaults for an env that an earlier release pickled.
    _memory: Sequence[list[float]] = ()
    _continuing = False
    _resets = _first_slot = 0
    _pu_drawn = True

    _rng_at_reset: np.random.Generator | None = None

    def __init__(
        self, scenario: ScenarioLike = "default", render_mode: str | None = None, **keywords: object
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
        self._draws: Floats | None = None
        self._slot = self._horizon
        self._window: Window | None = None
        self._decision = Decision(problem.action_table, self._users)
        self._keep_at_hand()

    def _keep_at_hand(self) -> None:
        """What each step needs, in the form that Python reads fastest."""
        problem, rules, draw_layout = self.problem, self.problem.rules, self.problem.draw_layout
        self._rules, self._draw_starts = (
            as_plain_attributes(rules),
            as_plain_attributes(draw_layout.starts),
        )
        self._action_table = as_plain_attributes(problem.action_table.as_lists())
        self._actions, self._observations = problem.action_codec, problem.observation_codec
        self._in_order = itemgetter(*_places_in_pieces(problem))
        self._first_row = problem.layout.first_row()
        self._carried_places = problem.layout.places_of(carried_parts(self.scenario))
        self._everyone = range(self._users)
        self._allowing: Allow | None = None
        self._paying: Pay = BuiltInPay(rules, draw_layout)
        self._recharging: Recharge = BuiltInRecharge(rules, draw_layout)
        if problem.payoff:
            self._paying = FormulaPay(problem.scenario, rules, problem.payoff)
            if problem.scenario.allowed_formula is not None:
                self._allowing = Allow(problem.scenario, problem.payoff)
        if problem.scenario.battery_formula:
            self._recharging = FormulaRecharge(draw_layout, problem.battery_rule)
        # Once `vars` has been called, Python 3.11 reads attributes quickly only from a new dict.
        self.__dict__ = {**vars(self)}

    @property
    def episode(self) -> Episode:
        """The randomness of the episode in play, its future included."""
        if self._draws is None:
            raise gym.error.ResetNeeded("There is no episode yet; call reset() first.")
        return self.problem.episode_of(self._draws, self._pu_drawn)

    @property
    def position(self) -> tuple[int, int]:
        """The number of resets so far, and of slots played since the last."""
        return self._resets, self._slot

    @property
    def last_slot(self) -> Slot:
        """What happened in the last step. It is worked out when read."""
        if not self._decision.battery:
            raise NoSlotError
        return self.problem.decision_reader.slots(self._decision.as_batch()).row(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and draw all of its randomness.

        Args:
            seed: The seed of this episode and the following ones. If None, the sequence goes on.
            options: `{"episode": episode}` replays that `Episode`. `{"observation": o}` starts
                an episode that goes on from that observation, with a future drawn afresh.

        Returns:
            The first observation, and an `info` whose figures are all 0.

        Raises:
            ValueError: If an option is unknown, the episode does not fit the scenario, or the
                observation does not fix a state with a slot left.
        """
        problem, (episode, observation) = self.problem, reset_options(options)
        draws = None if episode is None else problem.draws_to_replay(episode)
        state = None if observation is None else states_to_start_from(problem, observation, 1)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._rng_at_reset = rng = self.np_random
        if draws is None:
            draws = (problem.draw(rng, 1) if state is None else draw_future(problem, rng, state))[0]
        return self._start(draws, problem.pu_drawn(episode), state)

    def _start(
        self, draws: Floats, pu_drawn: bool, state: States | None
    ) -> tuple[Any, dict[str, Any]]:
        """From the first slot, or from a `state` that the draws pass through."""
        self._draws, self._pu_drawn = draws, pu_drawn
        self._rows: list[list[float]] = draws.tolist()
        if len(self._rows) > self._horizon:
            self._memory = self.problem.memory_shown(draws).tolist()
        self._resets += 1
        self._slot = self._first_slot = 0 if state is None else slots_played(self.problem, state)
        first: list[float] = self._first_row if state is None else state.rows[0].tolist()
        self._battery = first[self.problem.layout.battery]
        self._carried_entries = [first[place] for place in self._carried_places]
        self._decision = Decision(self._action_table, self._users)
        self._episode_throughput = self._episode_cost = 0.0
        return self._report(0.0, 0.0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: The sensing time and each user's choice, in the env's action space.

        Returns:
            The next observation, the reward, whether the episode has terminated, whether it has
            been truncated, and `info`.

        Raises:
            ValueError: If the action is not in the action space. The env is left as it was.
            gymnasium.error.ResetNeeded: If no episode is in play.
        """
        if self._slot == self._horizon:
            when = "before the first reset" if self._draws is None else "after the episode's end"
            raise gym.error.ResetNeeded(f"step() was called {when}; call reset() first.")
        if self._np_random is not self._rng_at_reset:
            warn_of_reseeding()
        rules = self._rules
        if rules.quantised:
            action_table, choices = self._action_table, self._actions.decode_one(action)
        else:
            offer, batch = self._actions.decode_unquantised(action, ())
            action_table, choices = offer.as_lists(), batch[0].tolist()
        decision, battery, draws = self._decision, self._battery, self._rows[self._slot]
        carried = self._carried_entries
        decision.action_table, decision.choices = action_table, choices
        decision.draws, decision.draws_before = draws, self._rows[self._slot - 1]
        decision.battery = battery.copy()
        if carried:
            decision.carried = carried.copy()
        if self._allowing:
            self._allowing.bar(decision)
        active, planned = decision.active, decision.planned
        decision.busy = decide(
            action_table,
            self._draw_starts,
            self._everyone,
            choices,
            draws,
            battery,
            active,
            planned,
        )
        gained, charged = self._paying.pay(decision, battery, carried)
        self._recharging.recharge(decision, battery)
        self._slot += 1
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
        """Show the slot that was just played.

        Returns:
            Text for `"ansi"`, an image for `"rgb_array"`, and otherwise None.
        """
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
        """Close the window, if `"human"` rendering has opened one."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(["_window", *_AT_HAND.split()])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_decision" not in state:
            state["_decision"] = pop_older_decision(state)
        if "_carried_entries" not in state:  # only queues used to be carried
            state["_carried_entries"] = state.pop("_packets_held", [])
            state["_decision"].carried = vars(state["_decision"]).pop("queue", [])
        decision = state["_decision"]
        decision.action_table = with_newer_columns(decision.action_table, state["problem"])
        vars(self).update(state)
        if "_rng_at_reset" not in state and self._draws is not None:
            self._rng_at_reset = self.np_random
        self._keep_at_hand()

    def _report(self, gained: float, charged: float) -> tuple[Any, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        return self._observations.encode_one(self._state_row()), {
            "throughput": gained,
            "cost": charged,
            "episode_throughput": self._episode_throughput,
            "episode_cost": self._episode_cost,
        }

    def _state_row(self) -> Sequence[float]:
        """The row of `States` that the next decision is made in."""
        slots_left = self._horizon - self._slot
        draws = self._rows[self._slot if slots_left else -1]  # the last row has the final gains
        clock = 1 if self._continuing else slots_left
        pieces = [clock, *draws, *self._battery, *self._carried_entries]
        if self._memory:
            pieces += self._memory[self._slot]
            if self._rules.pu_hidden:
                pieces[-1] = sensing_decision(self._decision.active, self._decision.busy)
        row: Sequence[float] = self._in_order(pieces)
        return row

    def _snapshot(self) -> Snapshot:
        episode, scenario, decision = self.episode, self.scenario, self._decision
        action_table, (tau, *choices) = decision.action_table, decision.choices[: 1 + self._users]
        played = self.last_slot if decision.battery else None
        shown = self._slot - (played is not None)
        sent = np.zeros(self._users) if decision.busy else np.array(decision.planned)
        mw_per_quantum = scenario.quantum_uj / action_table.airtime_ms[tau]
        return Snapshot(
            scenario=scenario,
            slots_played=self._slot,
            g=episode.g[shown],
            h=episode.h[shown],
            battery_uj=np.array(self._battery) * scenario.quantum_uj,
            sensing_time_ms=scenario.slot_ms - action_table.airtime_ms[tau],
            active=np.array(decision.active),
            asked_mw=np.take(action_table.power_mw[tau], choices),
            power_mw=sent * mw_per_quantum,
            pu_active=bool(episode.pu_active[shown]),
            following=States(np.array([self._state_row()]), self.problem.layout),
            found_busy=decision.busy,
            episode_throughput=self._episode_throughput,
            episode_cost=self._episode_cost,
            played=played,
            first_slot=self._first_slot,
        )


def _places_in_pieces(problem: Problem) -> list[int]:
    """Where each entry of a state lies in the list that `CrmacEnv._state_row` puts together."""
    layout, draws, scenario = problem.layout, problem.draw_layout, problem.scenario
    drawn = drawn_parts(scenario)
    columns = [1 + column for column in draws.columns_of(drawn)]
    places = {layout.slots_left: 0} | dict(zip(layout.places_of(drawn), columns, strict=True))
    entries = range(layout.width)
    rest = (
        *entries[layout.battery],
        *layout.places_of(carried_parts(scenario)),
        *entries[layout.memory],
    )
    places |= {entry: place for place, entry in enumerate(rest, 1 + draws.width)}
    return [places[entry] for entry in entries]
