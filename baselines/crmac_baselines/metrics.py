"""The metrics that radio papers report, such as collisions, rates and energy.

Each metric but `fairness` is a ratio of two formulas' sums over the slots.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from crmac_baselines.user_rates import user_rates
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.formulas import Formula
from crmac_gym.formulas.symbols import as_written
from crmac_gym.model.slot import Slot
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.formula_fields import FLAGS, PER_SLOT, PER_USER, constants_of, slot_formula
from crmac_gym.support.arrays import Bools, Floats
from crmac_gym.support.inputs import brief

MetricsLike: TypeAlias = bool | Mapping[str, str] | None
StandardError: TypeAlias = Callable[[Floats], float]  # of the mean of episodes' values
Figures: TypeAlias = dict[str, Any]  # floats, or arrays with one entry for each user


class Metric(NamedTuple):
    formula: str
    among: str = "1"  # it is 1 in the slots that count
    is_probability: bool = False
    over: str | None = None  # a formula to divide by, in place of the number of those slots
    needs: str | None = None  # the field without which a scenario lacks this metric


BUILT_IN = {
    "collision": Metric("sum(p) > 0", among="pu", is_probability=True),
    "spectrum_used": Metric("sum(p) > 0", among="1 - pu", is_probability=True),
    "detection": Metric("busy", among="pu * max(a)", is_probability=True),
    "false_alarm": Metric("busy", among="(1 - pu) * max(a)", is_probability=True),
    "sensing_time_ms": Metric("tau", among="max(a)"),
    "rate": Metric(""),  # its formula follows from the scenario's throughput
    "participation": Metric("a", is_probability=True),
    "battery_uj": Metric("b"),
    "outage": Metric("b <= least_sensing_uj", is_probability=True),
    "spent_uj": Metric("spent"),
    "overflow_uj": Metric("overflow"),
    "collected_uj": Metric("collected", needs="slot_harvest_formula"),
    "queue": Metric("q", needs="queue_size"),
    "served": Metric("served", needs="queue_size"),
    "dropped": Metric("dropped", needs="queue_size"),
    "delay_slots": Metric("q", over="served", needs="queue_size"),  # Little's law
}
_WHY_NAN = {
    "rate": (
        "rate and fairness are NaN, as throughput_formula is neither a sum of the users' own terms "
        "nor a rate that sum(p * h) alone earns. Give each user's rate as a metric of your own."
    ),
    "overflow_uj": (
        "overflow_uj is NaN, as the cap inside battery_formula cannot be told from its other "
        "losses. Write the cap outermost, as in minimum(0.9 * left + harvest, 1)."
    ),
}
_MIXED_SIGNS = "fairness is NaN, as Jain's index means nothing for rates of both signs."


class Metrics:
    """The built-in metrics and the user's `own`, by way of the sums of `formulas`.

    The sums are laid side by side, each in the `columns` of its formula.
    """

    def __init__(self, scenario: Scenario, own: Mapping[str, str]) -> None:
        self._users = scenario.n_users
        self._constants = constants_of(scenario)  # a long run is played with another horizon
        self.formulas: list[Formula] = []
        self.columns: list[slice] = []
        self.width = 0
        self._notes: list[str] = []  # why a metric is NaN for this scenario
        # The places of each metric's numerator and denominator among the formulas.
        self._ratios: dict[str, tuple[int, int] | None] = {}
        self._built_in = built_in_metrics(scenario)
        for name, metric in self._built_in.items():
            if numerator := _numerator(name, scenario):
                denominator = _built_in(name, metric.over or metric.among, scenario)
                self._ratios[name] = self._enter(numerator), self._enter(denominator)
            else:
                self._ratios[name] = None
                self._notes.append(_WHY_NAN[name])
        for name, text in own.items():
            if not isinstance(name, str) or name in (*self._built_in, "fairness"):
                raise ValueError(
                    f"Name your metric {brief(name)} anew, with text that is not taken."
                )
            formula = slot_formula(scenario, f"The metric {name}", text)
            self._ratios[name] = self._enter(formula), self._enter(_built_in(name, "1", scenario))

    @property
    def names(self) -> set[str]:
        """Those of the slot that its formulas read."""
        return {name for formula in self.formulas for name in formula.names}

    @classmethod
    def asked(cls, metrics: MetricsLike, scenario: Scenario) -> "Metrics | None":
        if isinstance(metrics, Mapping):
            return cls(scenario, metrics)
        if not isinstance(metrics, bool | np.bool_ | None):
            raise ValueError(f'metrics = {brief(metrics)}: give True, or {{"name": "formula"}}')
        return cls(scenario, {}) if metrics else None

    def measure(self, slots: Slot, problem: Problem) -> Floats:
        """By [column, slot]."""
        values = {name: x.T for name, x in slots.by_name().items()}
        return self.measure_values(values, len(slots.tau), problem, range(len(self.formulas)))

    def measure_values(
        self,
        values: Mapping[str, Any],
        count: int,
        problem: Problem,
        which: Iterable[int],
        possible: Bools | bool = True,
    ) -> Floats:
        """Likewise from each name's values in `count` slots, for the formulas in `which` alone."""
        sensing_uj = as_written(problem.action_table.sensing[0] * problem.scenario.quantum_uj)
        known = self._constants | {"least_sensing_uj": sensing_uj}
        measured = np.zeros((self.width, count))
        for index in which:
            formula = self.formulas[index]
            read = {name: known[name] if name in known else values[name] for name in formula.names}
            measured[self.columns[index]] = formula(read, count, possible)
        return measured

    def figures(self, sums: Floats, stderr_of: StandardError | None) -> tuple[Figures, Figures]:
        """The metrics and their standard errors, from sums by [column, episode], or exact ones.

        A ratio's error is that of its linear part: each episode's residual, over the mean below.
        """
        means: Figures = {}
        errors: Figures = {}
        simulated, stderr_of = stderr_of is not None, stderr_of or (lambda _: 0.0)
        for name, places in self._ratios.items():
            if places is None:
                means[name], errors[name] = np.full((2, self._users), np.nan)
                if name == "rate":
                    means["fairness"] = errors["fairness"] = np.nan
                continue
            above, below = places
            top, bottom = sums[self.columns[above]], sums[self.columns[below]]
            scale = bottom.mean(axis=1)
            scale[scale == 0] = np.nan
            ratios = top.mean(axis=1) / scale
            residuals = (top - ratios[:, None] * bottom) / scale[:, None]
            spread = np.array([stderr_of(row) for row in residuals])
            is_probability = name in self._built_in and BUILT_IN[name].is_probability
            if simulated and (is_probability or self.formulas[above].is_condition):
                unseen = 1 / (scale * bottom.shape[1])  # what was never met may yet happen
                spread = np.maximum(spread, unseen)
            figures = ratios, spread
            each = self.formulas[above].per_user
            means[name], errors[name] = (one if each else float(one[0]) for one in figures)
            if name == "rate":
                means["fairness"], errors["fairness"] = _fairness(ratios, residuals, stderr_of)
        return means, errors

    def notes_on(self, means: Figures) -> tuple[str, ...]:
        """Why any of these figures is NaN."""
        return (*self._notes, _MIXED_SIGNS) if _has_both_signs(means["rate"]) else (*self._notes,)

    def _enter(self, formula: Formula) -> int:
        """Its place, which it shares with any that reads the same."""
        programs = [one.program for one in self.formulas]
        if formula.program in programs:
            return programs.index(formula.program)
        self.formulas.append(formula)
        self.columns.append(
            slice(self.width, self.width + (self._users if formula.per_user else 1))
        )
        self.width = self.columns[-1].stop
        return len(programs)


def built_in_metrics(scenario: Scenario) -> dict[str, Metric]:
    """Those of `BUILT_IN` that this scenario has."""
    return {name: x for name, x in BUILT_IN.items() if not x.needs or scenario.own_rules([x.needs])}


def _numerator(name: str, scenario: Scenario) -> Formula | None:
    """What a built-in metric sums. It is None where the scenario leaves that undefined."""
    if name == "rate":
        return user_rates(scenario)
    if name == "overflow_uj" and not BatteryRule(scenario).knows_overflow:
        return None
    return _built_in(name, f"({BUILT_IN[name].formula}) * ({BUILT_IN[name].among})", scenario)


def _built_in(name: str, text: str, scenario: Scenario) -> Formula:
    names = [*PER_USER, "overflow", "dropped"], [*PER_SLOT, "least_sensing_uj"]
    return Formula(name, text, scenario.n_users, *names, flags=FLAGS)


def _has_both_signs(rates: Floats) -> bool:
    return bool(rates.min() < 0 < rates.max())


def _fairness(rates: Floats, residuals: Floats, stderr_of: StandardError) -> tuple[float, float]:
    """Jain's index and its error. Near 1 it is flat, and noise only lowers it: that counts too."""
    if _has_both_signs(rates):
        return np.nan, np.nan
    total, squares = rates.sum(), rates @ rates or np.nan
    index = total**2 / (len(rates) * squares)
    slopes = 2 * (total / len(rates) - index * rates) / squares
    lowering = index * sum(stderr_of(row) ** 2 for row in residuals - residuals.mean(axis=0))
    return float(index), float(np.hypot(stderr_of(slopes @ residuals), lowering / squares))
