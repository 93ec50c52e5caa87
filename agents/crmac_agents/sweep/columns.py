"""Reads a sweep's `--metric` options, and gives each metric its columns and its axis label."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from crmac_agents.labels import METRIC_UNITS, label_of, return_label, unit_of
from crmac_agents.stored_score import CONSTRAINED_FIGURES, Score
from crmac_baselines.metrics import BUILT_IN
from crmac_gym.support.inputs import choose

_IN_EVERY_SCORE = (
    "episode_return",
    "regret",
    "share_of_optimum",
    "throughput",
    "interference",
    *CONSTRAINED_FIGURES,
)
_OF_A_POINT = (
    "policy",
    "policy_label",
    "seed",
    "rewards",
    "steps",
    "seconds",
    "error",
    "held_out",
    "folder",
    "notes",
)
# A metric that only some scenarios have leaves its name free in the others.
_IN_EVERY_SCENARIO = [name for name, metric in BUILT_IN.items() if not metric.needs]
_TAKEN = {*Score.model_fields, *_IN_EVERY_SCENARIO, "fairness", *_OF_A_POINT}


class SweptMetric(NamedTuple):
    name: str
    column: str
    formula: str | None = None
    drawn: bool = True  # if not, it is only in the tables

    @property
    def needs_metrics(self) -> bool:
        return self.name not in _IN_EVERY_SCORE

    def label(self, sources: Collection[str]) -> str:
        """For an axis, given the `unit_sources` of the sweep's scenarios."""
        words = self.name.replace("_", " ")
        if self.formula or self.name in (
            "share_of_optimum",
            "constrained_share",
            "cost_over_limit",
        ):
            return words  # a formula's unit is known only to its author
        if self.name == "constrained_regret":
            return f"{words} ({unit_of('throughput', sources)})"
        if self.name in ("episode_return", "regret"):
            return return_label(words.removeprefix("episode "), sources)
        return label_of(self.name, sources)

    def columns(self, score: Score | None) -> dict[str, Any]:
        """One for the figure, and one for its error. With several users, two for each of them."""
        key = stored_name(self.formula) if self.formula else self.name
        if score is None or key not in score.metrics:
            return {}
        value, error = score.metrics[key], score.metric_errors[key]
        if not (isinstance(value, list) and isinstance(error, list)):
            return {self.column: value, f"{self.column}_stderr": error}
        columns: dict[str, Any] = {self.column: None if None in value else sum(value) / len(value)}
        for user, figures in enumerate(zip(value, error, strict=True)):
            own = f"{self.column}_user_{user}"
            columns[own], columns[f"{own}_stderr"] = figures
        return columns


RETURN = SweptMetric("episode_return", "episode_return")


def stored_name(formula: str) -> str:
    """A point knows a formula by its text, since another sweep may use its name for another."""
    return f"={formula}"


def read_metrics(texts: Sequence[str], varied: Collection[str]) -> list[SweptMetric]:
    """From `NAME` or `name=formula`. One named as a varied field has the column `mean_NAME`."""
    found: dict[str, SweptMetric] = {}
    for text in texts:
        name, equals, formula = (part.strip() for part in text.partition("="))
        if not name.isidentifier() or formula.startswith("="):
            raise ValueError(f"--metric {text!r}: give a metric's name, or name=formula.")
        if equals and (name in _TAKEN or not formula or re.search(r"_(stderr|user_\d+)$", name)):
            raise ValueError(f"--metric {text!r}: give a formula, under a name that is not taken.")
        name = name if equals else choose("metric", name, [*_IN_EVERY_SCORE, *METRIC_UNITS])
        metric = SweptMetric(name, f"mean_{name}" if name in varied else name, formula or None)
        if found.setdefault(metric.column, metric) != metric:
            raise ValueError(f"The metric {name} is given twice; keep one.")
    return list(found.values())
