"""Estimates the penalised bound: the mean of the episodes' duals.

A dual is dear, and moves with the penalised return of the policy that looks ahead on the penalties'
own values. That return is cheap. So its mean is taken over many episodes, and only the dual's
excess over it on a few.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crmac_baselines.bounds.penalised.dual import Dual, KnownEpisode
from crmac_baselines.bounds.penalised.modes import Modes, Moves, modes_of, moves_of
from crmac_baselines.bounds.penalised.penalties import (
    MOST_BINS,
    Penalties,
    fit_penalties,
    groups_of,
)
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.policies.decomposed import decomposed_policy
from crmac_baselines.solver.limits import Estimate, Limits
from crmac_baselines.solver.size import SCALAR_WORK
from crmac_baselines.support.episodes import MOST_EPISODES, episode_batches, standard_error
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import in_order, thread_count
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario.fields import DETECTOR_FIELDS, DISTRIBUTION_FIELDS, FORMULA_FIELDS
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats

_SWEEPS = 32
_HOTTEST, _COLDEST = 0.015, 0.0004  # the temperatures, over the look-ahead's mean reward
_CHEAP_PER_DEAR = 50
_FITTED_PER_GROUP = 6000  # episodes times users
_FEWEST_FITTED, _MOST_FITTED = 750, 3000  # episodes
_FITTING, _CHEAP, _DEAR, _UNIFORMS = range(1, 5)  # streams of random numbers
_PLAYED_BYTES = 32  # for each slot
# For the progress bar: the time to fit on an episode and to play one, over that of a dual.
_FITTING_TIME, _PLAYING_TIME = 1 / 40, 1 / 400


class Played(NamedTuple):
    """Episodes of the look-ahead policy."""

    penalised_returns: Floats
    free: Floats  # [episode, slot]: the probability that its action found the channel free
    busy: Floats  # and whether it was found busy


def beyond_penalties(problem: Problem) -> tuple[str, ...]:
    """The scenario's fields that this bound does not cover."""
    scenario, firing = problem.scenario, problem.action_table.firing
    extensions = (f"memory in {x}" if x in DISTRIBUTION_FIELDS else x for x in scenario.extensions)
    fields = *scenario.own_rules(FORMULA_FIELDS), *extensions
    if (firing == firing[..., :1]).all():
        return fields
    given = {name: scenario.chance_table(name) for name in scenario.own_rules(DETECTOR_FIELDS)}
    unlike = [name for name, table in given.items() if (table != table[:, :1]).any()]
    return *fields, f"unlike detectors ({', '.join(unlike or ['sensing_snr_db'])})"


def penalised_bound(
    problem: Problem, episodes: int, seed: int, limits: Limits
) -> tuple[float, float]:
    """The bound and its standard error."""
    scenario, cheap = problem.scenario, _CHEAP_PER_DEAR * episodes
    limits.require("The penalised bound", _size(scenario, episodes))
    modes, fitted = modes_of(problem), _fitted_episodes(scenario)
    moves, visited = moves_of(problem, modes), _visited(problem, fitted, limits)
    per_slot = _FITTING_TIME * fitted / scenario.horizon
    with ProgressBar("Bounding", _FITTING_TIME * fitted + _PLAYING_TIME * cheap + episodes) as bar:
        penalties = fit_penalties(problem, modes, moves, visited, lambda: bar.advance(per_slot))
        returns: list[float] = []
        for batch in episode_batches(problem, cheap, [seed, _CHEAP], _PLAYED_BYTES):
            returns.extend(play(batch, modes, penalties).penalised_returns)
            bar.advance(_PLAYING_TIME * batch.size)

        mean_reward = max(float(np.mean(returns)), 0) / scenario.horizon
        temperatures = mean_reward * np.geomspace(_HOTTEST, _COLDEST, _SWEEPS)
        excesses, rng = [], np.random.default_rng([seed, _UNIFORMS])
        for batch in episode_batches(problem, episodes, [seed, _DEAR], _PLAYED_BYTES):
            for excess in excesses_of(batch, modes, moves, penalties, temperatures, rng):
                excesses.append(excess)
                bar.advance()
    parts = np.array(returns), np.array(excesses)
    return sum(float(part.mean()) for part in parts), math.hypot(*map(standard_error, parts))


def excesses_of(
    batch: Batch,
    modes: Modes,
    moves: Moves,
    penalties: Penalties,
    temperatures: Floats,
    rng: np.random.Generator,
) -> Iterator[float]:
    """How far each episode's dual is above the look-ahead's penalised return."""
    played = play(batch, modes, penalties)
    uniforms = uniforms_behind(played, rng)

    def excess(episode: int) -> float:
        known = known_episode(batch.problem, penalties, batch.draws[episode], uniforms[episode])
        dual = Dual(batch.problem.rules, modes, moves, known)
        dual.descend(temperatures)
        return penalties.start + dual.value() - float(played.penalised_returns[episode])

    return in_order(excess, range(batch.size), thread_count())


def play(batch: Batch, modes: Modes, penalties: Penalties) -> Played:
    """Play a started batch to its end."""
    policy, returns = AdditivePolicy(batch.problem, penalties.values), np.zeros(batch.size)
    by_mode = np.ones((len(batch.problem.action_table.sensing), batch.states.n_users + 1))
    by_mode[modes.tau, modes.active] = modes.free_silent + modes.free_on_air
    free, busy = np.empty((2, batch.size, len(penalties.slots)))
    for slot, penalty in enumerate(penalties.slots):
        states = batch.states
        choices, looked_ahead = policy.search(states)
        battery = states.battery.astype(np.int64)[..., None]
        paid = np.take_along_axis(penalty.at(states.g, states.h), battery, axis=2)
        returns += looked_ahead - paid.sum(axis=(1, 2))
        batch.play(choices)
        assert batch.decisions is not None
        free[:, slot] = by_mode[choices[:, 0], np.count_nonzero(batch.decisions.active, axis=1)]
        busy[:, slot] = batch.decisions.busy
    return Played(penalties.start + returns, free, busy)


def uniforms_behind(played: Played, rng: np.random.Generator) -> Floats:
    """A U for each slot, drawn given the sensing decision, so that the policy's plan is feasible.

    The decision was free with just that probability, so U is uniform, whatever else happened.
    """
    drawn = rng.random(played.free.shape)
    return np.where(played.busy, played.free + (1 - played.free) * drawn, played.free * drawn)


def known_episode(
    problem: Problem, penalties: Penalties, draws: Floats, uniform: Floats
) -> KnownEpisode:
    known, rule = problem.draw_layout.split(draws), problem.battery_rule
    g, h = known.g.copy(), known.h.copy()
    recharged = [rule.levels_reached(*own).T for own in enumerate(known.harvest_uj.T)]
    return KnownEpisode(
        g=g,
        h=h,
        recharged=np.ascontiguousarray(np.stack(recharged, axis=1)),
        uniform=uniform,
        values=penalties.values,
        penalty=penalties.at(g, h),
        initial=np.array(problem.scenario.initial_quanta),
    )


def _visited(problem: Problem, episodes: int, limits: Limits) -> list[States]:
    """The states to fit on. Their seed is fixed, so a scenario always gets the same penalties."""
    policy, batch = decomposed_policy(problem, limits), Batch(problem, episodes)
    batch.start(batch.draw(np.random.default_rng([0, _FITTING])))
    return [states for states, _ in policy.play(batch)]


def _fitted_episodes(scenario: Scenario) -> int:
    smallest_group = np.bincount(groups_of(scenario)).min()
    return int(np.clip(_FITTED_PER_GROUP // smallest_group, _FEWEST_FITTED, _MOST_FITTED))


def _size(scenario: Scenario, episodes: int) -> Estimate:
    slots, users, charges = scenario.horizon, scenario.n_users, scenario.capacity + 1
    g, h = (max(map(len, scenario.per_user(gain))) for gain in "gh")
    fitted, modes = _fitted_episodes(scenario), 1 + len(scenario.sensing_times_ms) * users
    moves = modes * charges * (1 + len(scenario.powers_mw))
    tables = (slots + 3) * len(set(groups_of(scenario))) * h * MOST_BINS * g * charges
    samples = 2 * fitted * users * g * charges
    played = max(fitted, min(_CHEAP_PER_DEAR * episodes, MOST_EPISODES))
    draws = 3 * played * slots * (4 * users + 4)
    duals = thread_count() * (users * (2 * moves + slots * (6 * charges + modes)))
    work = SCALAR_WORK * slots * users * moves * (episodes * _SWEEPS + fitted * g // 5)
    memory = 8 * (tables + samples + draws + duals + 40 * moves)
    return Estimate(memory, work, "Use fewer episodes, users, slots or battery levels")
