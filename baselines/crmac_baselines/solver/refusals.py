"""Raises an error that names the field, where a method does not cover a scenario."""

from __future__ import annotations

from collections.abc import Iterable

from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.separability import (
    general_fields,
)
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario.fields import DETECTOR_FIELDS, FORMULA_FIELDS


class NotExtendedError(ValueError):
    """A method does not cover something that the scenario uses."""


def refuse_own_rules(task: str, scenario: Scenario, fields: Iterable[str]) -> None:
    if used := scenario.own_rules(fields):
        raise NotExtendedError(
            f"{task} rests on the built-in model, and does not cover this scenario's "
            f"{', '.join(used)}. {_what_works(scenario)}"
        )


def refuse_general_case(task: str, scenario: Scenario, instead: str = "") -> None:
    if fields := general_fields(scenario):
        raise NotExtendedError(
            f"{task} does not cover this scenario's {', '.join(fields)}. It needs a throughput "
            "that reads neither g nor b, a cost that reads neither h nor b, no asked_mw or "
            "asked_uj, no queue, no energy from the slot, and nothing declared but constants. "
            f"{instead or _what_works(scenario)}"
        )


def _what_works(scenario: Scenario) -> str:
    if can_solve(scenario, DEFAULT_LIMITS):
        return "Use solve or its policy dp, myopic, or a deep learner."
    return "It has no exact optimum either, so compare with myopic or a deep learner."


def can_solve(scenario: Scenario, limits: Limits) -> bool:
    size = Size(scenario)
    beyond_beliefs = scenario.pu_hidden and (scenario.continuing or size.general)
    return not beyond_beliefs and limits.allow(size.solving())


def beyond_relaxation(problem: Problem) -> tuple[str, ...]:
    """The problem's fields that the convex relaxation does not cover.

    Between the listed sensing times, a given detector may have extremes that it would miss.
    """
    scenario, detectors = problem.scenario, () if problem.quantised else DETECTOR_FIELDS
    rules = scenario.own_rules(["fusion", *FORMULA_FIELDS, *detectors])
    return (*rules, "pu_correlation") if scenario.pu_correlation else rules


def refuse_unquantised(task: str, problem: Problem) -> None:
    if not problem.quantised:
        raise NotExtendedError(f"{task} needs a grid of states, so not quantised = False.")


def require_markov_grid(task: str, problem: Problem) -> None:
    """For what needs each observation to be one state of the solver's."""
    refuse_unquantised(task, problem)
    if problem.scenario.pu_hidden:
        raise NotExtendedError(
            f"{task} does not cover a hidden PU, as an observation is then no Markov state. Set "
            "pu_feedback = true, or use evaluate."
        )


def refuse_hidden_pu(task: str, scenario: Scenario) -> None:
    if scenario.pu_hidden:
        instead = "use evaluate, which scores a policy with no regret"
        if can_solve(scenario, DEFAULT_LIMITS):
            instead = "use solve and evaluate at a price of your choice"
        raise NotExtendedError(
            f"{task} does not cover a hidden PU (pu_correlation > 0 with pu_feedback = false). "
            f"Set pu_feedback = true, or {instead}."
        )
