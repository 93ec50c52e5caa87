"""A policy for any number of users, which looks ahead on one value function per battery."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from crmac_baselines.policies.formula_search import (
    MOST_SWEEPS,
    FormulaSearch,
    SearchStates,
)
from crmac_baselines.policy import Policy
from crmac_baselines.solver.refusals import refuse_own_rules
from crmac_baselines.solver.ties import beats, margin_at
from crmac_baselines.support.threads import in_threads
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.rules import (
    Rules,
    activity_after,
    cost,
    free_probabilities,
    is_active,
    reward,
    sendable,
    throughput,
)
from crmac_gym.scenario.fields import DECLARED_FIELDS, EFFECT_FIELDS
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.spaces.states import States, nearest_levels
from crmac_gym.support.arrays import Bools, Floats, Ints

_MOST_KNOTS = 33


class AdditivePolicy(Policy):
    """Seeks the best expected reward plus Σ_i `values[slot, i, battery i has left]`.

    It lists no actions. For each sensing time it improves one user's choice at a time, starting
    once with nobody active and once with everybody, and keeps the best that it reaches. It
    knows the slot's rules, and none of the distributions of gains or harvests.

    Where harvests have memory, `values[slot, i]` has a row for each level of i's last harvest. It
    heeds the PU's last state if it sees that, and makes nothing of a sensing decision.
    """

    def __init__(self, problem: Problem, values: Floats | None = None) -> None:
        super().__init__(problem)
        scenario = problem.scenario
        shape = value_shape(scenario)
        self.values = np.zeros(shape) if values is None else values
        if self.values.shape != shape:
            raise ValueError(f"The battery values have shape {self.values.shape}, not {shape}.")
        self._rules = Rules.of(scenario)

    @cached_property
    def _quantised_table(self) -> ActionTable:
        return ActionTable.of(self.problem.scenario)

    @property
    def by_harvest(self) -> Floats:
        """A view of the values by [slot, user, last harvest, battery], with or without memory."""
        return self.values.reshape(*self.values.shape[:2], -1, self.values.shape[-1])

    def last_harvests(self, states: States) -> Ints:
        """By [state, user], the row of `by_harvest` that applies."""
        distributions, levels = (
            self.problem.scenario.shown_harvests,
            np.zeros(states.g.shape, np.int64),
        )
        return levels + nearest_levels(distributions, states.harvest) if distributions else levels

    def act(self, states: States) -> Ints:
        return self.search(states)[0]

    def search(self, states: States) -> tuple[Ints, Floats]:
        """The best choices found in each state, and their scores."""
        scenario, users = self.problem.scenario, states.n_users
        searched = self._search_states(states)
        if payoff := self.problem.payoff:
            return FormulaSearch(payoff, self._quantised_table, scenario.price, self.values)(
                searched
            )
        choices, scores = np.zeros((len(states), 1 + users), np.int64), np.empty(len(states))

        def job(thread: int, share: slice) -> None:
            # The spare entries keep two threads' plans off each other's cache lines.
            plan = _Plan(*(np.empty(users + 128, kind)[:users] for kind in (int, bool, float)))
            model = self._rules, self._quantised_table, self.values.ravel()
            _search(*model, searched.cut(share), plan, choices[share], scores[share])

        in_threads(job, len(states), least_each=256)
        return choices, scores

    def _search_states(self, states: States) -> SearchStates:
        scenario, (slots, users, *_) = self.problem.scenario, self.values.shape
        if scenario.own_rules(DECLARED_FIELDS):  # such formulas must not see float32's rounding
            states = self.problem.observation_codec.nearest_states(states)
        activity = np.full(len(states), scenario.pu_activity)
        if scenario.pu_correlation and scenario.pu_feedback:
            activity = activity_after(self._rules, states.pu.clip(0, 1))
        slot = (slots - states.slots_left).clip(0, slots - 1).astype(np.int64)
        first = slot[:, None], np.arange(users), self.last_harvests(states), 0
        whole = states.copy()
        whole.battery[:] = battery = np.rint(states.battery.clip(0, scenario.capacity)).astype(int)
        whole.queue[:] = np.rint(states.queue.clip(0, scenario.queue_size))
        row = np.asarray(np.ravel_multi_index(first, self.by_harvest.shape))
        return SearchStates(activity, states.g.copy(), states.h.copy(), battery, whole.rows, row)

    def worth_of_charge(self, states: States, varied_users: Ints) -> Floats:
        """The mean score over `states` when one user in each is given every level of charge.

        It has a row for each last harvest of that user; one that never occurs takes the mean.
        All levels meet the same gains and other batteries, so their differences have little noise.
        """
        levels = np.arange(self.values.shape[-1])
        knots = np.unique(np.linspace(0, levels[-1], _MOST_KNOTS).round())
        trials = states[np.tile(np.arange(len(states)), len(knots))]
        varied = np.arange(len(trials)), np.tile(varied_users, len(knots))
        trials.battery[varied] = np.repeat(knots, len(states))
        scores = self.search(trials)[1].reshape(len(knots), -1)
        last = self.last_harvests(states)[np.arange(len(states)), varied_users]
        groups = [last == level for level in range(self.by_harvest.shape[2])]
        means = [(scores[:, group] if group.any() else scores).mean(axis=1) for group in groups]
        return np.array([np.interp(levels, knots, mean - mean[0]) for mean in means])


def require_batteries_alone(task: str, scenario: Scenario) -> None:
    """Values by battery say nothing of other parts, nor does the search follow collected energy."""
    refuse_own_rules(task, scenario, ["queue_size", *EFFECT_FIELDS, *DECLARED_FIELDS])


def value_shape(scenario: Scenario) -> tuple[int, ...]:
    harvests = [max(map(len, scenario.shown_harvests))] if scenario.shown_harvests else []
    return (decision_epochs(scenario), scenario.n_users, *harvests, scenario.capacity + 1)


class _Plan(NamedTuple):
    choice: Ints
    active: Bools
    tally: Floats  # for `free_probabilities`


_Terms = tuple[float, float, float, float]  # signal, leak, value if free, value if busy


@helper
def _terms(
    action_table: ActionTable,
    tau: int,
    values: Floats,
    searched: SearchStates,
    state: int,
    user: int,
    choice: int,
) -> _Terms:
    """What one user's choice adds to each sum."""
    left, energy = searched.battery[state, user], 0.0
    if choice:
        energy = sendable(action_table.request[tau, choice], left, action_table.sensing[tau])
        left -= int(action_table.sensing[tau])
    g, h = searched.g[state, user], searched.h[state, user]
    left += searched.row[state, user]
    return energy * h, energy * g, values[left - int(energy)], values[left]


@helper
def _add(a: _Terms, b: _Terms, sign: float) -> _Terms:
    return a[0] + sign * b[0], a[1] + sign * b[1], a[2] + sign * b[2], a[3] + sign * b[3]


@helper
def _score(rules: Rules, airtime: float, sums: _Terms, probabilities: tuple[float, float]) -> float:
    (signal, leak, if_free, if_busy), (free_silent, free_on_air) = sums, probabilities
    gained = throughput(rules, airtime, signal, free_silent, free_on_air) if signal > 0 else 0.0
    now: float = reward(rules.price, gained, cost(rules, leak, free_silent, free_on_air))
    return now + (free_silent + free_on_air) * if_free + (1 - free_silent - free_on_air) * if_busy


@helper
def _climb(
    rules: Rules,
    action_table: ActionTable,
    tau: int,
    values: Floats,
    searched: SearchStates,
    state: int,
    plan: _Plan,
    start: int,
) -> float:
    """Give every user the choice `start`, then change one at a time while that helps."""
    users, airtime, sums = len(plan.active), action_table.airtime_ms[tau], (0.0, 0.0, 0.0, 0.0)
    activity, battery = searched.activity[state], searched.battery[state]
    for user in range(users):
        plan.active[user] = is_active(start, battery[user], action_table.sensing[tau])
        plan.choice[user] = start * plan.active[user]
        own = _terms(action_table, tau, values, searched, state, user, plan.choice[user])
        sums = _add(sums, own, 1.0)
    probabilities = free_probabilities(activity, action_table, tau, plan.active, plan.tally)
    best, settled = _score(rules, airtime, sums, probabilities), 0
    largest = abs(best)  # the sums keep the rounding error of all that has passed through them
    for turn in range(MOST_SWEEPS * users):
        user = turn % users
        # Nobody leaves in the first sweep: a listener's worth shows only once someone sends.
        least = start if turn < users else 0
        settled += least == 0
        if is_active(1, battery[user], action_table.sensing[tau]):
            own = _terms(action_table, tau, values, searched, state, user, plan.choice[user])
            others = _add(sums, own, -1.0)
            for choice in range(least, action_table.request.shape[1]):
                if choice <= 1:
                    plan.active[user] = choice == 1
                    probabilities = free_probabilities(
                        activity, action_table, tau, plan.active, plan.tally
                    )
                new = _terms(action_table, tau, values, searched, state, user, choice)
                trial = _add(others, new, 1.0)
                score = _score(rules, airtime, trial, probabilities)
                largest = max(largest, abs(score))
                if beats(score, best, margin_at(largest)):
                    best, sums, plan.choice[user], settled = score, trial, choice, int(least == 0)
            plan.active[user] = plan.choice[user] > 0
        if settled >= users:
            break
    return best


@helper
def _energy(action_table: ActionTable, tau: int, battery: Ints, plan: _Plan) -> float:
    """What a plan needs to sense and to send, in quanta."""
    sensing, total = action_table.sensing[tau], 0.0
    for user, choice in enumerate(plan.choice):
        if choice:
            total += sensing + sendable(action_table.request[tau, choice], battery[user], sensing)
    return total


@kernel
def _search(
    rules: Rules,
    action_table: ActionTable,
    values: Floats,
    searched: SearchStates,
    plan: _Plan,
    choices: Ints,
    scores: Floats,
) -> None:
    for state in range(len(scores)):
        best, least, margin = -np.inf, np.inf, margin_at(0.0)
        for tau in range(len(action_table.sensing)):
            for start in range(2):
                score = _climb(rules, action_table, tau, values, searched, state, plan, start)
                energy = _energy(action_table, tau, searched.battery[state], plan)
                if energy < least:
                    wins = not beats(best, score, margin)
                else:  # climbs have no usual order, so of two with equal energy the higher wins
                    wins = beats(score, best, margin) if energy > least else score > best
                if wins:
                    best, least, choices[state, 0] = score, energy, tau
                    for user in range(len(plan.active)):
                        choices[state, 1 + user] = plan.choice[user]
        scores[state] = best
