"""The options of `reset`: an episode to replay, or an observation to go on from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import drawn_parts
from crmac_gym.model.sampling import Known
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief, known_keys

RESET_OPTIONS = ("episode", "observation")


def reset_options(options: Mapping[str, object] | None) -> tuple[Any, Any]:
    """The episode and the observation, of which at least one is None."""
    if not options:
        return None, None
    episode, observation = map(
        known_keys("reset option", options, RESET_OPTIONS).get, RESET_OPTIONS
    )
    if episode is not None and observation is not None:
        raise ValueError(
            "Give reset an episode or an observation, not both: the future of an observation is "
            "drawn afresh, so that it follows from that state."
        )
    return episode, observation


def states_to_start_from(problem: Problem, observations: ArrayLike, count: int) -> States:
    """The state of each of `count` envs, from one observation for all or from one for each."""
    scenario, codec = problem.scenario, problem.observation_codec
    if scenario.pu_hidden:
        raise ValueError(
            "An observation does not fix the state of a hidden PU (pu_correlation > 0 with "
            "pu_feedback = false), so no episode can go on from one. Set pu_feedback = true."
        )
    if problem.episodes:
        raise ValueError(
            "An env made with episodes=... draws no future, so it cannot go on from an "
            "observation. Make it without them."
        )
    if isinstance(observations, Mapping):
        raise ValueError("A team goes on from its state(), and not from its agents' observations.")
    if codec.grid.shape and np.shape(observations)[-1:] != codec.grid.shape:
        raise ValueError(
            f"The observation has shape {np.shape(observations)}, and this env's have "
            f"{codec.grid.shape}. Give the innermost env's own, without what wrappers add."
        )
    states, single = codec.read(observations, on_grid=problem.quantised)
    if not single and len(states) != count:
        raise ValueError(
            f"Got {len(states)} observations for {count} env(s); give one for all, or one for "
            "each. Gymnasium's sync and async vector envs pass all rows to every env, so they "
            "take only one."
        )
    if problem.quantised:  # a box holds the levels only to the precision of float32
        states = codec.nearest_states(states)
    else:
        states.battery[:] = states.battery.clip(0, scenario.capacity)
        states.rows[:] = states.rows.clip(0, None)
    if (states.slots_left < 1).any():
        raise ValueError(f"observation = {brief(observations)}: it has no slot left to go on with.")
    if np.ptp(states.slots_left):
        raise ValueError(
            "These envs start and end together, so their observations must be of one slot. Reset "
            "them once for each slot, or use separate envs."
        )
    return states[np.arange(count) % len(states)]


def slots_played(problem: Problem, states: States) -> int:
    """Before these states, which are of one slot. In a continuing task it is 0."""
    return decision_epochs(problem.scenario) - int(states.slots_left[0])


def draw_future(problem: Problem, rng: np.random.Generator, states: States) -> Floats:
    """Episodes that pass through these states. Their rows for earlier slots are never played."""
    layout, columns, slot = problem.layout, problem.draw_layout, slots_played(problem, states)
    parts = drawn_parts(problem.scenario)
    now = zip(columns.columns_of(parts), states.rows.T[layout.places_of(parts)], strict=True)
    before = list(enumerate(states.harvest.T, columns.harvest_uj.start))
    if problem.scenario.pu_correlation:
        before.append((columns.pu_active, states.pu))
    known = {column: Known(slot, values) for column, values in now}
    known |= {column: Known(slot - 1, values) for column, values in before}
    return problem.sampler.draw(rng, len(states), known)
