"""A played slot in full: what `last_slot` and a scenario's own formulas are worked out from."""

from typing import NamedTuple

from crmac_gym.envs.problem import Problem
from crmac_gym.model.payoff import outcome_chances
from crmac_gym.model.rules import activity_after
from crmac_gym.model.slot import Attempts, Outcomes, Slot
from crmac_gym.support.arrays import Array, Floats


class Record(NamedTuple):
    """Of one slot in each env, by [env] or [user, env]."""

    attempts: Attempts
    battery: Floats  # at the slot's start, in quanta
    harvest_uj: Floats
    pu: Floats
    busy: Array

    def slot(self, problem: Problem) -> Slot:
        outcomes = Outcomes(problem.scenario, self.attempts, self.pu, self.busy)
        left = outcomes.left(self.battery)
        return outcomes.slot(self.battery, problem.battery_rule.overflow(left, self.harvest_uj))

    def by_formulas(
        self, problem: Problem, pu_before: Floats, idle: Floats, active: Floats
    ) -> tuple[Floats | None, Floats | None]:
        """[throughput, cost] and the next batteries, each None if the stock rule holds for it.

        `idle` and `active` are those of `rules.play_slot`.
        """
        outcomes = Outcomes(problem.scenario, self.attempts, self.pu, self.busy)
        figures = batteries = None
        if problem.payoff and problem.rules.expected:
            chances = outcome_chances(activity_after(problem.rules, pu_before), idle, active)
            figures = problem.payoff.expected(self.attempts, chances)
        elif problem.payoff:
            figures = problem.payoff.realised(outcomes)
        if problem.scenario.battery_formula:
            batteries = problem.battery_rule.next_charge(
                outcomes.left(self.battery), self.harvest_uj
            )
        return figures, batteries
