"""Translates observations and actions to and from gains, µJ, ms and mW."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.problems import ProblemLike, as_problem
from crmac_baselines.solver.refusals import refuse_unquantised
from crmac_baselines.support.barring import as_allowed
from crmac_gym.envs.problem import Problem
from crmac_gym.formulas.symbols import as_written
from crmac_gym.model.parts import Part, action_parts, indices_of
from crmac_gym.model.rules import is_active
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Bools, Floats, Ints
from crmac_gym.support.inputs import brief

_ON_THE_GRID = 1e-6  # of the choice, or for 0 of the next one; it admits float32


class _StateTuple(NamedTuple):
    slots_left: Floats
    g: Floats
    h: Floats
    battery_uj: Floats
    queue: Floats
    last_harvest_uj: Floats
    pu: Floats | None


class _ActionTuple(NamedTuple):
    sensing_time_ms: Floats
    active: Bools
    asked_mw: Floats
    sent_mw: Floats


class PhysicalState(_StateTuple):
    """What an observation shows. A batch has a leading axis.

    It unpacks as a tuple of all but `declared`.

    Attributes:
        slots_left: The slots still to be played, this one included. In a continuing task it is 1.
        g: Each user's gain to the PU's receiver.
        h: Each user's gain to the base station.
        battery_uj: Each user's battery.
        queue: Each user's queue, in packets. It is empty if there are no queues.
        last_harvest_uj: Each source's last harvest. It is empty unless harvests have memory.
        pu: With a PU that has memory, its last state, or if it is hidden the last sensing decision:
            0 if nobody sensed, 1 for free and 2 for busy. Otherwise None.
        declared: The value of each declared input and variable, by its name. One that is not
            shared has a last axis for the users.
    """

    declared: dict[str, Floats]


class PhysicalAction(_ActionTuple):
    """What an action comes to in one state. A batch has a leading axis.

    It unpacks as a tuple of all but `choices`. A user that `allowed_formula` bars sits out.

    Attributes:
        sensing_time_ms: τ.
        active: For each user, whether it senses: it has chosen to, and its battery can pay.
        asked_mw: The power that each user asks for, which is 0 if it sits out.
        sent_mw: The power that each user sends if the channel is found free. Whole quanta and a
            short battery can make it lower than `asked_mw`.
        choices: The value of each declared choice, by its name, as `allowed_formula` leaves it.
            One that is not shared has a last axis for the users.
    """

    choices: dict[str, Floats]


class PhysicalUnits:
    """Reads one problem's observations and actions in physical units, and writes its actions.

    Each method takes one observation or action, or a batch. They are those of the innermost env,
    before any wrapper. On a quantised env, any other observation raises `ValueError`.

    Args:
        problem: A scenario, a preset's name, a mapping of fields, a file's path, or an env.

    Example:
        >>> from crmac_baselines import PhysicalUnits
        >>> from crmac_gym import CrmacEnv
        >>> env = CrmacEnv("small")
        >>> units, (observation, info) = PhysicalUnits(env), env.reset(seed=0)
        >>> units.state(observation).battery_uj.tolist()
        [0.4, 0.4]
        >>> units.action_for(sensing_time_ms=0.6, power_mw=[0.5, 0]).tolist()
        [1, 3, 0]
    """

    def __init__(self, problem: ProblemLike = "default") -> None:
        self._problem = as_problem(problem)

    def state(self, observations: ArrayLike) -> PhysicalState:
        """The gains, batteries, queues, inputs and variables that observations show.

        Args:
            observations: One observation, or a batch.

        Returns:
            The state. On a quantised env its values are exactly those of the scenario's levels.
        """
        states, single = self._states(observations)
        scenario = self._problem.scenario
        battery_uj = as_written(states.battery * scenario.quantum_uj)
        parts = states.slots_left, states.g, states.h, battery_uj, states.queue, states.harvest
        rows = 0 if single else slice(None)
        pu = states.pu[rows] if scenario.pu_correlation else None
        state = PhysicalState._make([*(part[rows] for part in parts), pu])
        state.declared = {
            name: states.rows[rows, at] for name, at in _declared_entries(states.layout.parts)
        }
        return state

    def action(self, actions: ArrayLike, observations: ArrayLike) -> PhysicalAction:
        """The sensing time of actions, and the powers that they ask for and really send.

        Args:
            actions: One action, or a batch.
            observations: The observation that each action is taken in.

        Returns:
            What each action comes to.

        Raises:
            ValueError: If the env is not quantised. Read its `last_slot` instead.
        """
        problem = self._problem
        refuse_unquantised("PhysicalUnits.action", problem)
        states, single = self._states(observations)
        batch = np.asarray(actions)[None] if single else actions
        found = physical_actions(
            problem, states, problem.action_codec.decode(batch, (len(states),))
        )
        rows = 0 if single else slice(None)
        action = PhysicalAction._make(part[rows] for part in found)
        action.choices = {name: values[rows] for name, values in found.choices.items()}
        return action

    def action_for(
        self,
        sensing_time_ms: ArrayLike,
        power_mw: ArrayLike,
        active: ArrayLike | None = None,
        nearest: bool = False,
        choices: Mapping[str, ArrayLike] | None = None,
    ) -> Array:
        """The actions that ask for these sensing times, powers and declared choices.

        Args:
            sensing_time_ms: One sensing time, or one for each action of a batch.
            power_mw: The power that each user asks for, by [user] or [action, user].
            active: Who senses. By default it is those with a power above 0, and the rest sit out.
            nearest: Whether a value that the scenario does not list becomes the nearest that it
                does.
            choices: The values of declared choices, by name. Each is laid out like `power_mw`, or
                if it is shared like `sensing_time_ms`. One that is left out takes its first value.

        Returns:
            One action or a batch, in the problem's space.

        Raises:
            ValueError: If a value is not listed and `nearest` is False, a shape is wrong, or a
                choice is unknown.
        """
        scenario, powers = self._problem.scenario, np.asarray(power_mw, dtype=np.float64)
        if powers.ndim not in (1, 2) or powers.shape[-1] != scenario.n_users:
            raise ValueError(
                f"power_mw has shape {powers.shape}; give one power for each of the "
                f"{scenario.n_users} users, or a row of those for each action"
            )
        senses = _spread("active", powers != 0 if active is None else active, powers.shape) != 0
        times = _spread("sensing_time_ms", sensing_time_ms, powers.shape[:-1])
        tau = _places("sensing_times_ms", times, scenario.sensing_times_ms, nearest)
        asked = np.where(senses, powers, scenario.powers_mw[0])
        u = senses * (1 + _places("powers_mw", asked, scenario.powers_mw, nearest))
        entries, given = [tau[..., None], u], choices or {}
        if strays := [name for name in given if name not in scenario.choices]:
            raise ValueError(
                f"choices has {brief(strays[0])}, and the scenario declares "
                f"{list(scenario.choices) or 'no choices'}; leave it out"
            )
        for name, choice in scenario.choices.items():
            shape = times.shape if choice.shared else powers.shape
            values = _spread(f"choices[{name!r}]", given.get(name, choice.values[0]), shape)
            places = _places(f"choices.{name}.values", values, choice.values, nearest)
            entries.append(places[..., None] if choice.shared else places)
        return self._problem.action_codec.encode(np.concatenate(entries, axis=-1))

    def _states(self, observations: ArrayLike) -> tuple[States, bool]:
        """On the grid, which takes off float32's rounding."""
        codec = self._problem.observation_codec
        states, single = codec.read(observations, on_grid=self._problem.quantised)
        if self._problem.quantised:
            states = codec.nearest_states(states)
        return states, single


def physical_actions(problem: Problem, states: States, asked: Ints) -> PhysicalAction:
    """What actions, by [state, entry], come to in a batch of states on the grid."""
    scenario, table = problem.scenario, problem.action_table
    entries = as_allowed(scenario, table, states.rows, asked)
    tau, u, _ = np.split(entries, [1, 1 + scenario.n_users], axis=1)
    active = is_active(u, states.battery, table.sensing[tau])
    energy = np.minimum(table.request[tau, u], states.battery - table.sensing[tau])  # `sendable`
    sent_mw = as_written(active * energy * scenario.quantum_uj / table.airtime_ms[tau])
    asked_mw = np.append(0, scenario.powers_mw)[u]
    action = PhysicalAction(table.time_ms[tau[:, 0]], active, asked_mw, sent_mw)
    action.choices = {
        name: np.take(scenario.choices[name].values, entries[:, at])
        for name, at in _declared_entries(action_parts(scenario))
    }
    return action


def _declared_entries(parts: tuple[Part, ...]) -> list[tuple[str, slice | int]]:
    where = indices_of(parts)
    return [(part.name, where[part.name]) for part in parts if not part.is_basic]


def _spread(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; with this power_mw, give one value or shape {shape}"
        ) from None


def _places(field: str, values: Floats, listed: tuple[float, ...], nearest: bool) -> Ints:
    choices = np.array(listed)
    # Seen from far beyond the ends, all choices would be equally near in floating point.
    places = np.abs(values.clip(min(listed), max(listed))[..., None] - choices).argmin(axis=-1)
    sizes = np.maximum(np.abs(choices), min(filter(None, map(abs, listed)), default=0))
    off_grid = np.abs(values - choices[places]) > _ON_THE_GRID * sizes[places]
    if (wrong := ~np.isfinite(values) | (off_grid & (not nearest))).any():
        raise ValueError(
            f"{values[wrong].flat[0]:g} is not among {field} = {list(listed)}; give one of those, "
            "or a finite value with nearest=True"
        )
    return np.asarray(places)
