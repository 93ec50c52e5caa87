"""Says which trials keep to their budget, and fits a packaged learner's settings to one."""

import inspect
from collections.abc import Mapping
from typing import Any

from crmac_agents import learners
from crmac_agents.suite.tasks import Task

LEAST_PERCENT, MOST_PERCENT = 90, 110  # of the budget, for a trial to be ranked
_WHAT_COUNTS = (
    "Only the given env counts, with its copies and the envs from counted_env, counted_vector_env "
    "and counted_vec_env."
)


def keeps_to(budget: int, steps: int) -> bool:
    return LEAST_PERCENT * budget <= 100 * steps <= MOST_PERCENT * budget


def why_not_ranked(budget: int, steps: int) -> str:
    reason = (
        f"It is not ranked: it took {steps:,} steps, and must take {LEAST_PERCENT}% to "
        f"{MOST_PERCENT}% of the budget of {budget:,}."
    )
    return reason if steps else f"{reason} {_WHAT_COUNTS}"


def settings_for(
    budget: int, learner: str, task: Task, own: Mapping[str, object]
) -> dict[str, Any]:
    """A learner stops only between updates, so its envs are halved until one ends near the budget.

    The user's `own` settings stay as they are.
    """
    named, changes = {str(name).strip().lower() for name in own}, task.settings_of(learner, own)
    if "steps" in named:
        raise ValueError("A learner takes the budget as its steps; leave out one of the two.")
    changes["steps"] = budget
    if "n_envs" in named:
        return changes
    settings = learners.hyperparameters(learner, changes)
    deep = learners.LEARNERS[learner].needs_train_extra
    slots = settings.get("n_steps", 1) if deep else task.scenario.horizon  # in an update
    count = settings["n_envs"]
    while count > 1 and not keeps_to(budget, budget + -budget % (count * slots)):
        count //= 2
    if "n_epochs" in settings and "batch_size" not in named:  # as many batches in an update
        changes["batch_size"] = max(2, settings["batch_size"] * count // settings["n_envs"])
    return changes | {"n_envs": count}


def check_takes_budget(function: Any, budget: int | None) -> None:
    """Refuse now what would fail in every run."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # it has none to read
        return
    try:
        signature.bind(*range(2 if budget is None else 3))
    except TypeError:
        if budget is not None:
            raise ValueError(
                f"With a budget the function is called as train(env, seed, budget), and this one "
                f"takes {signature}."
            ) from None
        if "budget" in signature.parameters:
            raise ValueError(
                "This function takes a budget; give one, as in budget=100_000 or --budget 100000."
            ) from None
