"""Lists states with what a policy does in each, and how likely it is to be there."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crmac_baselines.api.figures.columns import SENSING_TIME, Columns
from crmac_baselines.api.physical_units import physical_actions
from crmac_baselines.api.preparing import policy_on_problem
from crmac_baselines.policy import Policy, without_advice_to_simulate
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.forward.totals import markov_form, masses_by_slot
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.axes import points_in_batches, strides_of
from crmac_baselines.support.problem_like import ProblemLike
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Bools, Floats, Ints
from crmac_gym.support.inputs import brief, check_count

_PAIRS_AT_A_TIME = 1 << 15  # of a state and an action
_LOOKED_UP_AT_A_TIME = 1 << 18


class Rows(NamedTuple):
    """A batch of states. An action column's mean in each is its `sums` over its `shares`."""

    points: Ints  # as `"multidiscrete"` observations
    probability: Floats
    randomised: Bools
    sums: dict[str, Floats]  # over the actions, by their probabilities
    shares: dict[str, Floats]  # the probability of the actions under which the column has a value


@contextlib.contextmanager
def policy_rows(
    policy: object, problem: ProblemLike, deterministic: bool, limits: Limits
) -> Iterator[PolicyRows]:
    """A context in which a user's policy, which must have an exact score, can be listed."""
    with (
        without_advice_to_simulate(),
        policy_on_problem(policy, problem, deterministic) as pair,
        pair.checked_for_exact_score(limits, None),
    ):
        yield PolicyRows(pair.policy, pair.problem, limits)
    for caveat in pair.caveats:
        warnings.warn(caveat, stacklevel=4)


class PolicyRows:
    def __init__(self, policy: Policy, problem: Problem, limits: Limits) -> None:
        self._policy, self._problem, self._limits = policy, problem, limits
        beliefs = policy.beliefs.was_active if isinstance(policy, BeliefController) else None
        self.columns = Columns(problem.scenario, beliefs)

    def checked_slot(self, slot: object) -> int:
        scenario = self._problem.scenario
        if scenario.continuing and slot != 0:
            raise ValueError(
                f"slot = {brief(slot)}: a continuing task counts no slots, and its probabilities "
                "are those of the long run; leave it out"
            )
        return check_count("slot", slot, low=0, high=scenario.horizon - 1)

    def shape(self, fixed: Collection[str]) -> list[int]:
        """How many values each entry of the state takes, if some are fixed."""
        return [1 if name in fixed else len(x.values) for name, x in self.columns.state.items()]

    def require_room(self, task: str, names: Collection[str], further_bytes: int) -> None:
        """Raise `TooLargeError` unless listing these action columns fits beside so many bytes."""
        size = Size(self._problem.scenario)
        needed = size.evaluating(randomised=self._policy.randomised)
        looked_up = 8 * len(names) * size.batteries * size.actions
        memory_bytes = needed.memory_bytes + looked_up + further_bytes
        self._limits.require(task, needed._replace(memory_bytes=memory_bytes))

    def batches(
        self, names: Collection[str], fixed: Mapping[str, int], reached_only: bool = False
    ) -> Iterator[Rows]:
        """These action columns, in the states whose `fixed` entries have the values so numbered.

        The states come in C order.
        """
        problem = self._problem
        markov, tables = markov_form(self._policy, problem.scenario)
        weights, parts = zip(*markov.tabulated().components(), strict=True)
        reader = _ActionReader(problem, self.columns, names, tables.batteries, tables.actions)
        strides = tables.numbering(problem.scenario).strides
        slots, *shape = self.shape(fixed)
        first = np.array([fixed.get(name, 0) for name in self.columns.state])
        choices = len(parts) * (len(tables.actions) if markov.randomised else 1)
        size = max(1, reader.pairs_at_a_time // choices) if markov.randomised else _PAIRS_AT_A_TIME

        def rows_at(points: Ints, masses: Floats) -> Iterator[Rows]:
            g, h, core, context = strides @ points.T
            by_part = masses[:, core, context]
            probability = (
                by_part.sum(axis=0) * tables.g.probabilities[g] * tables.h.probabilities[h]
            )
            if reached_only:
                reached = probability > 0
                points, by_part, probability = (
                    points[reached],
                    by_part[:, reached],
                    probability[reached],
                )
            if not len(points):
                return
            # Being in a state tells which part of a mixture is played, unless none gets there.
            by_part = np.where(by_part.any(axis=0), by_part, np.reshape(weights, (-1, 1)))
            states = problem.observation_codec.states_at(points)
            taken = _actions_of(parts, by_part / by_part.sum(axis=0), states)
            yield Rows(points, probability, *reader.summed(states, *taken))

        with ProgressBar("Listing the policy", first[0] + slots) as progress:
            by_slot = masses_by_slot(parts, weights, tables)
            for slot, masses in zip(range(first[0] + slots), by_slot, strict=False):
                if slot >= first[0]:
                    seen = _without_hidden_pu(masses, tables.pu.shown)
                    for points in points_in_batches([1, *shape], size):
                        points += [slot, *first[1:]]
                        yield from rows_at(points, seen)
                progress.advance()


def _without_hidden_pu(masses: Floats, shown: Ints) -> Floats:
    """Masses by [part, core, context], summed over the PU's states that look the same."""
    parts, _, contexts = masses.shape
    by_pu = masses.reshape(parts, len(shown), -1)
    seen = [by_pu[:, shown == value].sum(axis=1) for value in range(shown.max() + 1)]
    return np.stack(seen, axis=1).reshape(parts, -1, contexts)


def _actions_of(parts: Sequence[Policy], shares: Floats, states: States) -> tuple[Ints, Floats]:
    """`Policy.weighted_actions` of a mixture whose parts have these shares, by [part, state]."""
    taken = [part.weighted_actions(states) for part in parts]
    actions = np.hstack([np.broadcast_to(own, weights.shape) for own, weights in taken])
    return actions, np.hstack([x[:, None] * own for x, (_, own) in zip(shares, taken, strict=True)])


class _ActionReader:
    """Gives some action columns, from the flat actions that are taken in states."""

    def __init__(
        self,
        problem: Problem,
        columns: Columns,
        names: Collection[str],
        batteries: Ints,
        actions: Ints,
    ) -> None:
        self._problem, self._actions = problem, actions
        self._columns = {name: columns.action[name] for name in names}
        self._by_batteries: dict[str, Floats] = {}
        self.pairs_at_a_time = _PAIRS_AT_A_TIME
        if problem.scenario.allowed_formula is None:
            # Then only the batteries decide what an action comes to, and a table is far quicker.
            self._strides = strides_of(batteries[-1] + 1)
            self._by_batteries = self._tabulated(batteries)
            self.pairs_at_a_time = _LOOKED_UP_AT_A_TIME

    def summed(
        self, states: States, actions: Ints, probabilities: Floats
    ) -> tuple[Bools, dict[str, Floats], dict[str, Floats]]:
        """The last three fields of `Rows`, from actions and probabilities by [state, k]."""
        likeliest = probabilities.argmax(axis=1)[:, None]
        others = actions != np.take_along_axis(actions, likeliest, axis=1)
        randomised = (others & (probabilities > 0)).any(axis=1)
        # A certain action gets a probability of just 1, so that its values come out unrounded.
        certain = np.arange(actions.shape[1]) == likeliest
        probabilities = np.where(randomised[:, None], probabilities, certain)
        sums, shares = {}, {}
        for name, values in self._values(states, actions):
            weights = probabilities
            if name == SENSING_TIME:
                weights, values = np.where(np.isnan(values), 0, weights), np.nan_to_num(values)
            sums[name], shares[name] = np.einsum("sk,sk->s", weights, values), weights.sum(axis=1)
        return randomised, sums, shares

    def _values(self, states: States, actions: Ints) -> Iterator[tuple[str, Floats]]:
        if self._by_batteries:
            rows = states.battery.astype(np.int64) @ self._strides
            places = len(self._actions) * rows[:, None] + actions
            yield from ((name, table.take(places)) for name, table in self._by_batteries.items())
            return
        repeated = states[np.arange(len(states)).repeat(actions.shape[1])]
        for name, values in self._worked_out(repeated, actions.ravel()):
            yield name, values.reshape(actions.shape)

    def _tabulated(self, batteries: Ints) -> dict[str, Floats]:
        """Each column by [batteries, flat action]."""
        shape = len(batteries), len(self._actions)
        found = {name: np.empty(shape) for name in self._columns}
        for points in points_in_batches(shape, _PAIRS_AT_A_TIME):
            rows, actions = points.T
            states = States.of(self._problem.layout, len(rows), battery=batteries[rows])
            for name, values in self._worked_out(states, actions):
                found[name][rows, actions] = values
        return found

    def _worked_out(self, states: States, actions: Ints) -> Iterator[tuple[str, Floats]]:
        physical = physical_actions(self._problem, states, self._actions[actions])
        for name, column in self._columns.items():
            values = column.read(physical)
            if name == SENSING_TIME:
                values = np.where(physical.active.any(axis=1), values, np.nan)
            yield name, values


def mean_of(sums: Floats, shares: Floats) -> Floats:
    """NaN where there is nothing to take the mean of."""
    return np.asarray(np.divide(sums, shares, out=np.full(sums.shape, np.nan), where=shares > 0))
