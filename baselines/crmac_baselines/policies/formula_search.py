"""The local search of `AdditivePolicy`, for scenarios whose reward comes from formulas.

All climbs go side by side, so that a formula meets many trials at once. A formula may pay only
users who send together, so there is a third start: everybody at full power.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.ties import margin_at, preferred
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.compiling import kernel
from crmac_gym.model.payoff import FIGURES, PROBABILITY_INPUTS, Payoff, outcomes_in_means
from crmac_gym.model.rules import free_probabilities, is_active, reward, sendable
from crmac_gym.model.slot_inputs import ActionReader, SlotInputs
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

MOST_SWEEPS = 8
_NUMBERS_AT_A_TIME = 1 << 18


class SearchStates(NamedTuple):
    """By [state] or [state, user]."""

    activity: Floats
    g: Floats
    h: Floats
    battery: Ints
    queue: Ints  # its last axis is empty if there are no queues
    row: Ints  # where the user's values start, among all the values laid flat

    def cut(self, states: slice) -> SearchStates:
        return SearchStates._make([column[states] for column in self])


class FormulaSearch:
    def __init__(
        self, payoff: Payoff, action_table: ActionTable, price: float, values: Floats
    ) -> None:
        self._payoff, self._run = payoff, ArrayRunner(payoff.means)
        self._actions = ActionReader(payoff.scenario)
        self._action_table, self._price, self._values = action_table, price, values.ravel()

    def __call__(self, searched: SearchStates) -> tuple[Ints, Floats]:
        """The best choices found in each state, and their scores."""
        count, users = searched.g.shape
        choices, scores = np.empty((count, 1 + users), np.int64), np.empty(count)
        size = max(1, _NUMBERS_AT_A_TIME // (3 * users * self._action_table.request.size))
        for first in range(0, count, size):
            own = slice(first, first + size)
            choices[own], scores[own] = self._climb(searched.cut(own))
        return choices, scores

    def _climb(self, searched: SearchStates) -> tuple[Ints, Floats]:
        (count, users), (times, options) = searched.g.shape, self._action_table.request.shape
        state, tau, start = np.indices((count, times, 3)).reshape(3, -1)
        first_choice = np.array([0, 1, options - 1])[start]
        battery, sensing = searched.battery[state], self._action_table.sensing[tau, None]
        able = is_active(1, battery, sensing)
        plans = np.column_stack([tau, first_choice[:, None] * able])
        best, largest = self._scores(searched, state, plans)
        settled, climbs = np.zeros(len(state), np.int64), np.arange(len(state))
        for turn in range(MOST_SWEEPS * users):
            # Nobody leaves in the first sweep.
            user, least = turn % users, (start > 0) * (turn < users)
            worth_trying = (able[:, user] & (settled < users))[:, None] & (
                np.arange(options) >= least[:, None]
            )
            # Once one choice empties the battery, the higher ones do just the same.
            worth_trying[:, 2:] &= (
                self._action_table.request[tau, 1:-1] < battery[:, [user]] - sensing
            )
            worth_trying[climbs, plans[:, 1 + user]] = False
            climb, choice = np.nonzero(worth_trying)
            trials, scores = plans[climb], np.full(worth_trying.shape, -np.inf)
            trials[:, 1 + user] = choice
            scores[climb, choice], throughputs = self._scores(searched, state[climb], trials)
            scores[climbs, plans[:, 1 + user]] = best
            np.maximum.at(largest, climb, throughputs)
            winner = preferred(scores, np.arange(options), margin_at(largest))
            settled[winner != plans[:, 1 + user]] = 0
            best, plans[:, 1 + user] = scores[climbs, winner], winner
            settled += least == 0
            if settled.min() >= users:
                break
        energies = self._energies(plans, battery).reshape(count, -1)
        margin = margin_at(largest.reshape(count, -1).max(axis=1))
        picked = preferred(best.reshape(count, -1), energies, margin) + 3 * times * np.arange(count)
        return plans[picked], best[picked]

    def _energies(self, plans: Ints, battery: Ints) -> Floats:
        """What each plan needs to sense and to send, in quanta. All who choose to sense can."""
        tau, choices = plans[:, :1], plans[:, 1:]
        asked = self._action_table.sensing[tau] + self._action_table.request[tau, choices]
        return np.asarray(((choices > 0) * np.minimum(asked, battery)).sum(axis=1))

    def _scores(self, searched: SearchStates, state: Ints, plans: Ints) -> tuple[Floats, Floats]:
        """Each plan's score, and its expected throughput."""
        users = searched.g.shape[1]
        by_user, by_plan = np.empty((4, users, len(plans))), np.empty((3, len(plans)))
        scratch = np.empty(users, np.bool_), np.empty(users)
        _prepare(
            self._action_table, self._values, searched, state, plans, by_user, by_plan, *scratch
        )
        probabilities = searched.activity[state], by_plan[0], by_plan[1]
        given: dict[str, Array] = dict(zip(("a", "_planned", "g", "h"), by_user, strict=True))
        given |= {"b": searched.battery[state].T, "q": searched.queue[state].T}
        given |= zip(PROBABILITY_INPUTS, probabilities, strict=True)
        inputs = SlotInputs(self._actions, self._action_table, plans.T, given)
        figures = np.empty((2, len(plans)))
        if not self._run(inputs, figures):
            self._payoff.explain_nan(inputs, outcomes_in_means(inputs), FIGURES)
        return np.asarray(reward(self._price, *figures) + by_plan[2]), figures[0]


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
            by_user[2, user, plan] = searched.g[state, user]
            by_user[3, user, plan] = searched.h[state, user]
            left = searched.row[state, user] + battery - int(action_table.sensing[tau]) * joins
            if_free, if_busy = if_free + values[left - int(energy)], if_busy + values[left]
        free_silent, free_on_air = free_probabilities(
            searched.activity[state], action_table, tau, active, tally
        )
        by_plan[0, plan], by_plan[1, plan] = free_silent, free_on_air
        by_plan[2, plan] = (free_silent + free_on_air) * if_free + (
            1 - free_silent - free_on_air
        ) * if_busy
