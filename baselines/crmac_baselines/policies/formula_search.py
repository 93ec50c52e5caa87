"""The local search of `AdditivePolicy`, for scenarios whose reward comes from formulas.

All climbs go side by side, so that a formula meets many trials at once. A formula may pay only
users who send together, so there is a third start: everybody at full power. Declared choices start
at their first values, and a user tries each of them together with its power.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import all_points
from crmac_baselines.solver.ties import margin_at, preferred
from crmac_baselines.support.barring import as_allowed, state_inputs
from crmac_gym import Scenario
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.compiling import kernel
from crmac_gym.model.parts import action_parts, owners_of, sizes_of
from crmac_gym.model.payoff import FIGURES, PROBABILITY_INPUTS, Payoff, outcomes_in_means
from crmac_gym.model.rules import free_probabilities, is_active, reward, sendable
from crmac_gym.model.slot import events_behind, inputs_behind
from crmac_gym.model.slot_inputs import BY_REQUEST, ActionReader, SlotInputs, draw_of
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

MOST_SWEEPS = 8
_NUMBERS_AT_A_TIME = 1 << 18
_EVENT_SAMPLES = 32


class SearchStates(NamedTuple):
    """By [state] or [state, user]."""

    activity: Floats
    g: Floats
    h: Floats
    battery: Ints
    whole: Floats  # the rows of `States`, which formulas read
    row: Ints  # where the user's values start, among all the values laid flat

    def cut(self, states: slice) -> SearchStates:
        return SearchStates._make([column[states] for column in self])


class _Turn(NamedTuple):
    """Some entries of the action that change together: a user's u, and any one choice."""

    user: int
    entries: list[int]
    sizes: tuple[int, ...]


class FormulaSearch:
    def __init__(
        self, payoff: Payoff, action_table: ActionTable, price: float, values: Floats
    ) -> None:
        self._payoff, self._run = payoff, ArrayRunner(payoff.means)
        self._scenario = scenario = payoff.scenario
        self._actions, self._sizes = ActionReader(scenario), sizes_of(action_parts(scenario))
        self._action_table, self._price, self._values = action_table, price, values.ravel()
        self._starts, self._turns = _starts_of(scenario), _turns_of(scenario)
        self._event_draws = _event_draws(payoff)
        read = inputs_behind(scenario, *FIGURES, *["_allowed"] * bool(scenario.allowed_formula))
        self._reads_asked = not read.isdisjoint(BY_REQUEST)

    def __call__(self, searched: SearchStates) -> tuple[Ints, Floats]:
        """The best actions found in each state, and their scores."""
        count, users = searched.g.shape
        actions, scores = np.empty((count, len(self._sizes)), np.int64), np.empty(count)
        options = max(math.prod(turn.sizes) for turn in self._turns)
        trials = len(self._starts) * self._sizes[0] * options
        size = max(1, _NUMBERS_AT_A_TIME // (users * trials))
        for first in range(0, count, size):
            own = slice(first, first + size)
            actions[own], scores[own] = self._climb(searched.cut(own))
        return actions, scores

    def _climb(self, searched: SearchStates) -> tuple[Ints, Floats]:
        (count, users), times, starts = searched.g.shape, self._sizes[0], len(self._starts)
        state, tau, start = np.indices((count, times, starts)).reshape(3, -1)
        battery, sweep = searched.battery[state], len(self._turns)
        plans = np.zeros((len(state), len(self._sizes)), np.int64)
        plans[:, 0], able = tau, self._distinct_powers(tau[:, None], battery)[..., 1]
        plans[:, 1 : 1 + users] = self._starts[start] * able
        best, largest = self._scores(searched, state, plans)
        settled, climbs = np.zeros(len(state), np.int64), np.arange(len(state))
        for number, (user, entries, sizes) in enumerate(self._turns * MOST_SWEEPS):
            # Nobody leaves in the first sweep.
            least = (self._starts[start, user] > 0) * (number < sweep)
            options = all_points(sizes)
            held = np.ravel_multi_index(tuple(plans[:, entries].T), sizes)
            worth_trying = self._distinct_powers(tau, battery[:, user])[:, options[:, 0]]
            worth_trying &= (settled < sweep)[:, None] & (options[:, 0] >= least[:, None])
            worth_trying[climbs, held] = False
            climb, option = np.nonzero(worth_trying)
            trials, scores = plans[climb], np.full(worth_trying.shape, -np.inf)
            trials[:, entries] = options[option]
            scores[climb, option], throughputs = self._scores(searched, state[climb], trials)
            scores[climbs, held] = best
            np.maximum.at(largest, climb, throughputs)
            winner = preferred(scores, np.arange(len(options)), margin_at(largest))
            settled[winner != held] = 0
            best, plans[:, entries] = scores[climbs, winner], options[winner]
            settled += least == 0
            if settled.min() >= sweep:
                break
        played = as_allowed(self._scenario, self._action_table, searched.whole[state], plans)
        energies = self._energies(played, battery).reshape(count, -1)
        margin = margin_at(largest.reshape(count, -1).max(axis=1))
        picked = preferred(best.reshape(count, -1), energies, margin)
        picked += starts * times * np.arange(count)
        return plans[picked], best[picked]

    def _distinct_powers(self, tau: Ints, battery: Ints) -> Bools:
        """By [..., u], whether that u can come to something that no lower one does."""
        sensing, request = self._action_table.sensing[tau], self._action_table.request[tau]
        distinct = np.ones((*battery.shape, request.shape[-1]), np.bool_)
        if not self._reads_asked:
            # Once one power empties the battery, the higher ones do just the same.
            distinct[..., 1] = is_active(1, battery, sensing)
            distinct[..., 2:] = request[..., 1:-1] < (battery - sensing)[..., None]
        return distinct

    def _energies(self, plans: Ints, battery: Ints) -> Floats:
        """What each plan needs to sense and to send, in quanta."""
        tau, u = plans[:, :1], plans[:, 1 : 1 + battery.shape[1]]
        sensing = self._action_table.sensing[tau]
        asked = sensing + self._action_table.request[tau, u]
        return np.asarray((is_active(u, battery, sensing) * np.minimum(asked, battery)).sum(axis=1))

    def _scores(self, searched: SearchStates, state: Ints, plans: Ints) -> tuple[Floats, Floats]:
        """Each plan's score, and its expected throughput."""
        users, rows = searched.g.shape[1], searched.whole[state]
        plans = as_allowed(self._scenario, self._action_table, rows, plans)
        by_user, by_plan = np.empty((2, users, len(plans))), np.empty((3, len(plans)))
        scratch = np.empty(users, np.bool_), np.empty(users)
        _prepare(
            self._action_table, self._values, searched, state, plans, by_user, by_plan, *scratch
        )
        probabilities = searched.activity[state], by_plan[0], by_plan[1]
        given = state_inputs(self._scenario, rows) | {"a": by_user[0], "_planned": by_user[1]}
        given |= zip(PROBABILITY_INPUTS, probabilities, strict=True)
        figures = self._mean_figures(SlotInputs(self._actions, self._action_table, plans.T, given))
        return np.asarray(reward(self._price, *figures) + by_plan[2]), figures[0]

    def _mean_figures(self, inputs: SlotInputs) -> Floats:
        """By [throughput or cost, plan]."""
        total, figures = np.zeros((2, 2, inputs.count))
        for draws in self._event_draws:
            for name, own in draws.items():
                inputs.given[name] = np.broadcast_to(own[..., None], (*own.shape, inputs.count))
            if not self._run(inputs, figures):
                events = self._payoff.averaged_events
                self._payoff.explain_nan(inputs, outcomes_in_means(inputs), FIGURES, events)
            total += figures
        return np.asarray(total / len(self._event_draws))


def _starts_of(scenario: Scenario) -> Ints:
    """Each user's u, by [start, user]."""
    users = scenario.n_users
    starts = np.repeat([[0], [1], [len(scenario.powers_mw)]], users, axis=1)
    if scenario.allowed_formula and formula_of(scenario, "allowed_formula").reduced_names:
        # Where one user's sending can bar another's, no single change hands the slot over.
        return np.vstack([starts, np.eye(users, dtype=np.int64)])
    return starts


def _turns_of(scenario: Scenario) -> list[_Turn]:
    """One sweep. Every user has its turn at a shared choice."""
    parts, turns = action_parts(scenario), []
    owners, sizes = owners_of(parts), sizes_of(parts)
    for user in range(scenario.n_users):
        _, u, *choices = (entry for entry, owner in enumerate(owners) if owner in (None, user))
        for entries in [[u, choice] for choice in choices] or [[u]]:
            turns.append(_Turn(user, entries, tuple(sizes[entry] for entry in entries)))
    return turns


def _event_draws(payoff: Payoff) -> list[dict[str, Array]]:
    """The draws to take a mean over, of any events that are too many for `Payoff.means`.

    They are a fixed Latin hypercube, so a state always gets the same action, and each event happens
    in a share of them that is within half a sample of its probability.
    """
    events = () if payoff.averaged_events else events_behind(payoff.scenario, *FIGURES)
    rng, evenly = np.random.default_rng(0), (np.arange(_EVENT_SAMPLES) + 0.5) / _EVENT_SAMPLES
    draws = {}
    for event in events:
        by_entry = rng.permuted(np.tile(evenly, (event.width, 1)), axis=1)
        draws[draw_of(event.name)] = by_entry[0] if event.shared else by_entry
    samples = range(_EVENT_SAMPLES if events else 1)
    return [{name: own[..., sample] for name, own in draws.items()} for sample in samples]


@kernel
def _prepare(
    action_table: ActionTable,
    values: Floats,
    searched: SearchStates,
    states: Ints,
    plans: Ints,
    by_user: Floats,
    by_plan: Floats,
    active: Bools,
    tally: Floats,
) -> None:
    """Each plan's inputs and `free_probabilities`, and the mean value that it leaves."""
    for plan, state in enumerate(states):
        tau, if_free, if_busy = plans[plan, 0], 0.0, 0.0
        for user in range(len(active)):
            choice, battery = plans[plan, 1 + user], searched.battery[state, user]
            active[user] = joins = is_active(choice, battery, action_table.sensing[tau])
            energy = (
                sendable(action_table.request[tau, choice], battery, action_table.sensing[tau])
                * joins
            )
            by_user[0, user, plan], by_user[1, user, plan] = joins, energy
            left = searched.row[state, user] + battery - int(action_table.sensing[tau]) * joins
            if_free, if_busy = if_free + values[left - int(energy)], if_busy + values[left]
        free_silent, free_on_air = free_probabilities(
            searched.activity[state], action_table, tau, active, tally
        )
        by_plan[0, plan], by_plan[1, plan] = free_silent, free_on_air
        by_plan[2, plan] = (free_silent + free_on_air) * if_free + (
            1 - free_silent - free_on_air
        ) * if_busy
