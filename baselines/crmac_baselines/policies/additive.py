"""Looking ahead on a value that is a sum of one function per battery, for any number of users."""

from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import Policy
from crmac_baselines.support.threads import in_threads
from crmac_gym import Scenario
from crmac_gym.kernels import helper, kernel
from crmac_gym.problem import Problem
from crmac_gym.rules import (
    Menu,
    Rules,
    activity_after,
    cost,
    free_chances,
    reward,
    sendable,
    takes_part,
    throughput,
)
from crmac_gym.spaces.states import States, nearest_levels, stages
from crmac_gym.support.arrays import Bools, Floats, Ints

_MOST_SWEEPS = 8
_MOST_KNOTS = 33


class AdditivePolicy(Policy):
    """Seeks the best expected reward plus Σ_i `values[slot, i, battery i has left]`.

    It lists no actions. For each sensing time it improves one user's choice at a time, starting
    once from nobody taking part and once from everybody, and keeps the best that it reaches. It
    knows the slot's rules, and none of the laws of gains or harvests.

    Where harvests have memory, `values[slot, i]` has a row for each level of i's last harvest. It
    heeds the PU's last state if it sees that, and makes nothing of a verdict.
    """

    def __init__(self, problem: Problem, values: Floats | None = None) -> None:
        super().__init__(problem)
        scenario = problem.scenario
        shape = value_shape(scenario)
        self.values = np.zeros(shape) if values is None else values
        if self.values.shape != shape:
            raise ValueError(f"The battery values have shape {self.values.shape}, not {shape}.")
        self._rules, self._menu = Rules.of(scenario), Menu.of(scenario)

    @property
    def by_harvest(self) -> Floats:
        """A view of the values by [slot, user, last harvest, battery], with or without memory."""
        return self.values.reshape(*self.values.shape[:2], -1, self.values.shape[-1])

    def last_harvests(self, states: States) -> Ints:
        """By [state, user], the row of `by_harvest` that applies."""
        laws, levels = self.problem.scenario.shown_harvests, np.zeros(states.g.shape, np.int64)
        return levels + nearest_levels(laws, states.memory) if laws else levels

    def act(self, states: States) -> Ints:
        return self.search(states)[0]

    def search(self, states: States) -> tuple[Ints, Floats]:
        """The best choices found in each state, and their scores."""
        users, rows = states.n_users, np.ascontiguousarray(states.rows)
        choices, scores = np.zeros((len(rows), 1 + users), dtype=np.int64), np.empty(len(rows))
        scenario, values = self.problem.scenario, self.values.reshape(*self.values.shape[:2], -1)
        offsets = self.last_harvests(states) * self.values.shape[-1]
        activity = np.full(len(rows), scenario.pu_activity)
        if scenario.pu_correlation and scenario.pu_feedback:
            activity = activity_after(self._rules, states.memory[:, -1].clip(0, 1))

        def job(thread: int, share: slice) -> None:
            # The spare columns keep two threads' plans off each other's cache lines.
            choice, battery, offset = np.empty((3, users + 16), dtype=np.int64)[:, :users]
            plan = _Plan(choice, battery, offset, np.empty(users + 128, dtype=np.bool_)[:users])
            _search(
                self._rules,
                self._menu,
                values,
                rows[share],
                offsets[share],
                activity[share],
                plan,
                choices[share],
                scores[share],
            )

        in_threads(job, len(rows), least_each=256)
        return choices, scores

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


def value_shape(scenario: Scenario) -> tuple[int, ...]:
    harvests = [max(map(len, scenario.shown_harvests))] if scenario.shown_harvests else []
    return (stages(scenario), scenario.n_users, *harvests, scenario.capacity + 1)


class _Plan(NamedTuple):
    choice: Ints
    battery: Ints
    offset: Ints  # where each user's row of values starts
    part: Bools


_Terms = tuple[float, float, float, float]  # signal, leak, value if free, value if busy


@helper
def _terms(
    menu: Menu, tau: int, state: Floats, values: Floats, plan: _Plan, user: int, choice: int
) -> _Terms:
    """What one user's choice adds to each sum."""
    left, energy = plan.battery[user], 0.0
    if choice:
        energy = sendable(menu.request[tau, choice], left, menu.sensing[tau])
        left -= int(menu.sensing[tau])
    g, h = state[1 + user], state[1 + len(plan.part) + user]
    left += plan.offset[user]
    return energy * h, energy * g, values[user, left - int(energy)], values[user, left]


@helper
def _add(a: _Terms, b: _Terms, sign: float) -> _Terms:
    return a[0] + sign * b[0], a[1] + sign * b[1], a[2] + sign * b[2], a[3] + sign * b[3]


@helper
def _score(rules: Rules, airtime: float, sums: _Terms, chances: tuple[float, float]) -> float:
    (signal, leak, if_free, if_busy), (idle, active) = sums, chances
    gained = throughput(rules, airtime, signal, idle, active) if signal > 0 else 0.0
    now: float = reward(rules.price, gained, cost(rules, leak, idle, active))
    return now + (idle + active) * if_free + (1 - idle - active) * if_busy


@helper
def _climb(
    rules: Rules,
    menu: Menu,
    activity: float,
    tau: int,
    state: Floats,
    values: Floats,
    plan: _Plan,
    start: int,
) -> float:
    """Give every user the choice `start`, then change one at a time while that helps."""
    users, airtime, sums = len(plan.part), menu.airtime_ms[tau], (0.0, 0.0, 0.0, 0.0)
    for user in range(users):
        plan.part[user] = takes_part(start, plan.battery[user], menu.sensing[tau])
        plan.choice[user] = start * plan.part[user]
        sums = _add(sums, _terms(menu, tau, state, values, plan, user, plan.choice[user]), 1.0)
    best, settled = _score(rules, airtime, sums, free_chances(activity, menu, tau, plan.part)), 0
    for turn in range(_MOST_SWEEPS * users):
        user = turn % users
        # Nobody leaves in the first sweep: a listener's worth shows only once someone sends.
        least = start if turn < users else 0
        settled += least == 0
        if takes_part(1, plan.battery[user], menu.sensing[tau]):
            own = _terms(menu, tau, state, values, plan, user, plan.choice[user])
            others, chances = _add(sums, own, -1.0), (0.0, 0.0)
            for choice in range(least, menu.request.shape[1]):
                if choice <= 1:
                    plan.part[user] = choice == 1
                    chances = free_chances(activity, menu, tau, plan.part)
                trial = _add(others, _terms(menu, tau, state, values, plan, user, choice), 1.0)
                score = _score(rules, airtime, trial, chances)
                if score > best + 1e-12:
                    best, sums, plan.choice[user], settled = score, trial, choice, int(least == 0)
            plan.part[user] = plan.choice[user] > 0
        if settled >= users:
            break
    return best


@kernel
def _search(
    rules: Rules,
    menu: Menu,
    values: Floats,
    states: Floats,
    offsets: Ints,
    activity: Floats,
    plan: _Plan,
    choices: Ints,
    scores: Floats,
) -> None:
    users, horizon = len(plan.part), len(values)
    for row in range(len(states)):
        state, scores[row] = states[row], -np.inf
        slot = int(min(max(horizon - state[0], 0), horizon - 1))
        for user in range(users):
            plan.battery[user] = np.rint(min(max(state[1 + 2 * users + user], 0), rules.capacity))
            plan.offset[user] = offsets[row, user]
        for tau in range(len(menu.sensing)):
            for start in range(2):
                score = _climb(rules, menu, activity[row], tau, state, values[slot], plan, start)
                if score > scores[row]:
                    scores[row], choices[row, 0] = score, tau
                    for user in range(users):
                        choices[row, 1 + user] = plan.choice[user]
