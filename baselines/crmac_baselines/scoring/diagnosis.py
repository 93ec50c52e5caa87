"""Splits a policy's exact regret by the slots, battery levels and decisions that cause it.

Regret is exactly the sum over states of the probability of being there, times V* − Q* of the
policy's action.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import Policy
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.forward.state_batches import StateBatch, action_in
from crmac_baselines.solver.forward.totals import carry_forward
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.unconstrained import optimum
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.allowed import NOT_OFFERED
from crmac_baselines.solver.tables.distinct_actions import choice_axes
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import (
    action_for,
    continuation,
    locate,
    move_made,
    move_value,
)
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Options
from crmac_baselines.support.threads import in_threads
from crmac_gym import Scenario
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import reward
from crmac_gym.spaces.layout import Layout
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats

DECISIONS = ("sensing_time", "participation", "power", "choices")


@dataclass(frozen=True)
class CostlyState:
    """One state's part of a policy's regret.

    Attributes:
        slot: The slot, counted from 0.
        g: Each user's gain to the PU's receiver.
        h: Each user's gain to the base station.
        battery_uj: Each user's battery.
        probability: How likely the policy is to be in this state. In a continuing task it is the
            long-run probability.
        loss: What the policy's action loses there: V* − Q*.
        regret: `probability` × `loss`, and in a continuing task that times `horizon`.
        action: The policy's action as `"multidiscrete"` entries, or its likeliest if it is random.
        optimal_action: The best action, written in the same way.
        last_harvest_uj: The last harvests, if they have memory.
        pu_was_active: Whether the PU was on air in the last slot, if it has memory.
        queue: Each user's queue, if there are queues.
        declared: Each declared input and variable by its name, if there are any: a value for each
            user, or one if it is shared.
    """

    slot: int
    g: list[float]
    h: list[float]
    battery_uj: list[float]
    probability: float
    loss: float
    regret: float
    action: list[int]
    optimal_action: list[int]
    last_harvest_uj: list[float] | None = None
    pu_was_active: bool | None = None
    queue: list[int] | None = None
    declared: dict[str, list[float]] | None = None


@dataclass(frozen=True)
class Diagnosis:
    """Where a policy's regret comes from. Each split adds up to the regret.

    Attributes:
        regret: The optimal return less the policy's.
        by_slot: The regret in each slot, counted from 0.
        by_battery: The regret by [user, battery in quanta]. Each user's row adds up to it.
        by_decision: What each decision loses, given the ones before it: `"sensing_time"`, then
            `"participation"`, which is who senses, then `"power"`, and then `"choices"` if any are
            declared. When nobody senses, the sensing time means nothing and participation is
            charged.
        costliest: The states with the largest part of the regret, the largest first.
    """

    regret: float
    by_slot: Floats
    by_battery: Floats
    by_decision: dict[str, float]
    costliest: list[CostlyState]


def split_regret(policy: Policy, scenario: Scenario, top: int, limits: Limits) -> Diagnosis:
    """Follow a Markov policy through every state that it reaches, and add up what it loses."""
    limits.require("A diagnosis", Size(scenario).evaluating(randomised=True))
    best = optimum(scenario, limits)
    assert isinstance(best.policy, LookaheadPolicy)
    sums = _RegretSums(best.policy, top)
    totals = carry_forward(policy, best.policy.tables, sums.add, with_gains=True)
    by_decision = dict(zip(DECISIONS, sums.by_decision.tolist(), strict=True))
    if not scenario.choices:
        del by_decision["choices"]
    return Diagnosis(
        regret=best.episode_return - reward(scenario.price, *totals),
        by_slot=sums.by_slot,
        by_battery=sums.by_battery,
        by_decision=by_decision,
        costliest=sums.costliest,
    )


class _MoveGroups(NamedTuple):
    """For each move, a number that it shares with those that make the same first decisions."""

    tau: Array
    active_set: Array
    powers: Array
    nobody: Array


class _Scratch(NamedTuple):
    """What one thread works out about the state at hand."""

    worth: Floats  # by move
    later: Floats  # by option: the value of what it leaves
    best_by_tau: Floats
    best_by_active_set: Floats
    best_by_powers: Floats


class _RegretSums:
    """Adds up the loss of each state that a policy reaches, by slot, battery and decision."""

    def __init__(self, optimal: LookaheadPolicy, top: int) -> None:
        tables, scenario = optimal.tables, optimal.problem.scenario
        self._optimal, self._top = optimal, top
        self.by_slot, self.by_decision = np.zeros(scenario.horizon), np.zeros(len(DECISIONS))
        self.by_battery = np.zeros((scenario.n_users, scenario.capacity + 1))
        self.costliest: list[CostlyState] = []
        tau, active = tables.move_list.tau, tables.move_list.active
        active_set = np.unique(np.column_stack([tau, active]), axis=0, return_inverse=True)[1]
        powers = np.arange(len(tau)) // choice_axes(scenario).count
        groups: tuple[Array, ...] = tau, active_set.ravel(), powers, active.sum(axis=1) == 0
        *numbers, nobody = (column[tables.listed_move] for column in groups)
        # Unsigned indices spare the kernel its check for negative ones.
        self._groups = _MoveGroups._make([*(x.astype(np.uint64) for x in numbers), nobody])
        counts = (int(column.max()) + 1 for column in numbers)
        self._scratch_sizes = len(nobody), len(tables.actions), *counts
        self._repeats = scenario.horizon if scenario.continuing else 1  # slots in a visit

    def add(self, batch: StateBatch) -> None:
        optimal, tables, groups = self._optimal, self._optimal.tables, self._groups
        losses = np.zeros((len(batch.mass), len(DECISIONS)))
        model = *tables.for_kernels, tables.options, groups, optimal.price

        def job(thread: int, share: slice) -> None:
            # The spare entries keep two threads' maxima off each other's cache lines.
            scratch = _Scratch._make(np.empty(size + 16)[:size] for size in self._scratch_sizes)
            states = batch, share.start, share.stop
            _losses(*model, optimal.values[batch.slot], *states, scratch, losses)

        in_threads(job, len(losses), least_each=2048)
        mass, loss = self._repeats * batch.mass, losses.sum(axis=1)
        regrets = mass * loss
        self.by_decision += mass @ losses
        self.by_slot[batch.slot : batch.slot + self._repeats] += regrets.sum() / self._repeats
        for by_level, levels in zip(
            self.by_battery, tables.batteries[tables.index.battery_of[batch.core]].T, strict=True
        ):
            by_level += np.bincount(levels, regrets, len(by_level))
        floor = self.costliest[-1].regret if 0 < self._top == len(self.costliest) else 0.0
        costly = np.flatnonzero(regrets > floor)
        for row in costly[np.argsort(-regrets[costly])[: self._top]]:
            self.costliest.append(self._describe(batch, row, loss[row]))
        self.costliest = sorted(self.costliest, key=lambda state: -state.regret)[: self._top]

    def _describe(self, batch: StateBatch, row: int, loss: float) -> CostlyState:
        tables, probability = self._optimal.tables, batch.mass[row]
        scenario = tables.scenario
        state = States(batch.states[row : row + 1], Layout.of(scenario))
        action = batch.actions[min(row, len(batch.actions) - 1), batch.probabilities[row].argmax()]
        return CostlyState(
            slot=batch.slot,
            g=state.g[0].tolist(),
            h=state.h[0].tolist(),
            battery_uj=(state.battery[0] * scenario.quantum_uj).round(12).tolist(),
            probability=float(probability),
            loss=float(loss),
            regret=float(self._repeats * probability * loss),
            action=tables.actions[action].tolist(),
            optimal_action=self._optimal.act(state)[0].tolist(),
            last_harvest_uj=state.harvest[0].tolist() or None,
            pu_was_active=bool(state.pu[0]) if scenario.pu_correlation else None,
            queue=state.queue[0].astype(np.int64).tolist() or None,
            declared={
                x.name: state.part(x.name)[0].tolist() for x in state.layout.parts if not x.is_basic
            }
            or None,
        )


@kernel
def _losses(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    options: Options,
    groups: _MoveGroups,
    price: float,
    values: Floats,
    batch: StateBatch,
    start: int,
    stop: int,
    scratch: _Scratch,
    losses: Floats,
) -> None:
    worth, later, best_by_tau, best_by_active_set, best_by_powers = scratch
    cell = -1, -1
    for state in range(start, stop):
        core, g, h = batch.core[state], batch.g[state], batch.h[state]
        at, ahead = locate(general, core, g, h), values[:, batch.context[state]]
        first = options.starts[core]
        offered = options.move[first : options.starts[core + 1]]
        if general is None and cell != (core, batch.context[state]):
            cell = core, batch.context[state]  # its states come together, and share what lies ahead
            for option in range(len(offered)):
                later[option] = continuation(moves, offered[option], core, ahead)
        best_by_tau[:], best_by_active_set[:], best = -np.inf, -np.inf, -np.inf
        for option in range(len(offered)):
            best_by_powers[groups.powers[np.uint64(offered[option])]] = -np.inf
        for option in range(len(offered)):
            made = np.uint64(offered[option])
            if general is None:
                score = (
                    reward(price, moves.throughput[h, made], moves.cost[g, made]) + later[option]
                )
            elif action_for(general, options, at, first + option) == NOT_OFFERED:
                continue
            else:
                score = move_value(moves, general, price, ahead, at, offered[option])
            worth[made] = score
            tau, active_set, powers = groups.tau[made], groups.active_set[made], groups.powers[made]
            best, best_by_tau[tau] = max(best, score), max(best_by_tau[tau], score)
            best_by_active_set[active_set] = max(best_by_active_set[active_set], score)
            best_by_powers[powers] = max(best_by_powers[powers], score)
        for k in range(batch.actions.shape[1]):
            action = action_in(batch, state, k)
            move, probability = (
                move_made(general, index, at, action),
                batch.probabilities[state, k],
            )
            given_tau = best if groups.nobody[move] else best_by_tau[groups.tau[move]]
            given_active_set = best_by_active_set[groups.active_set[move]]
            losses[state, 0] += probability * (best - given_tau)
            losses[state, 1] += probability * (given_tau - given_active_set)
            given_powers = best_by_powers[groups.powers[move]]
            losses[state, 2] += probability * (given_active_set - given_powers)
            losses[state, 3] += probability * (given_powers - worth[move])
