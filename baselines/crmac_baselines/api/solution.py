"""A solved problem as users meet it: its values, its lookup table and its file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from crmac_baselines.problems import ProblemLike, problem_to_solve
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Estimate, Limits
from crmac_baselines.solver.optima.solution import SolverResult, optimal_policy, planning_tables
from crmac_baselines.solver.refusals import NotExtendedError, refuse_hidden_pu
from crmac_baselines.solver.size import DEFAULT_BELIEFS, Size
from crmac_baselines.solver.tables.axes import points_in_batches
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import carried_parts
from crmac_gym.scenario import as_stored, differing_fields
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.support.arrays import Array, Floats
from crmac_gym.support.inputs import check_count

SOLUTION_FORMAT = FileFormat("solution", 2)
_PLAIN_FORMAT = FileFormat("solution", 1)  # still written where it is enough
_FIGURES = ("episode_return", "throughput", "interference")
_EXPORT_BATCH = 1 << 16


@dataclass(frozen=True)
class Solution(SolverResult):
    """What `solve` finds.

    Attributes:
        episode_return: The policy's exact expected return.
        throughput: Its mean throughput per slot.
        interference: Its mean cost per slot.
        policy: The policy, with Stable-Baselines3's `predict`.
        upper_bound: No policy earns more. It is `episode_return` itself, unless the PU is hidden
            or the policy was solved for a discount.
        discount: The discount that the policy was solved for.
    """

    @property
    def scenario(self) -> Scenario:
        """The scenario that was solved."""
        return self.policy.problem.scenario

    def values(self, observations: Any) -> Floats:
        """The optimal value of each state: the largest of its `q_values`.

        Args:
            observations: One observation, or many with any leading axes.

        Returns:
            A value for each observation, which is 0 after the last slot.

        Raises:
            ValueError: If an observation is not one of the problem's, if the PU is hidden, or if
                periodic chains part a task without end or discount into sets that never meet.
        """
        policy = self._markov("values")
        relative = self.scenario.continuing and self.discount == 1
        if relative and policy.tables.transitions.classes().any():
            raise NotExtendedError(
                "This scenario's periodic chains keep some states apart for good, so their values "
                "cannot be compared. Solve it with a discount below 1."
            )
        values: Floats = policy.action_values(observations).max(axis=-1)
        return values

    def q_values(self, observations: Any) -> Floats:
        """The optimal value of each action: Q*.

        It is the expected sum of the rewards from this slot on, at the solution's discount. In a
        continuing task without a discount, it is relative: only differences mean anything.

        Args:
            observations: One observation, or many with any leading axes.

        Returns:
            For each observation, a value for each action of `actions="discrete"`.

        Raises:
            ValueError: If an observation is not one of the problem's, or if the PU is hidden.
        """
        return self._markov("q_values").action_values(observations)

    def lookup_table(self, limits: Limits = DEFAULT_LIMITS) -> Array:
        """Write out the optimal action in every state, as the paper's lookup table does.

        The table holds the number of the power that each user asks for, and a battery that is short
        sends less. `policy_table` gives one slot's states in the same order, with names, physical
        units and the power that is sent. It also takes any other policy.

        Args:
            limits: The most memory and work to spend.

        Returns:
            An array whose index is a `"multidiscrete"` observation and whose entry is a
            `"multidiscrete"` action: `table[slot, *g levels, *h levels, *batteries, *queues,
            *memory, *inputs, *variables]`.

        Raises:
            TooLargeError: If the table would pass `limits`.
            ValueError: If the PU is hidden.
        """
        policy, scenario = self._markov("A lookup table"), self.scenario
        codec = policy.problem.observation_codec
        shape = codec.layout.table_shape(range(codec.layout.width))
        width = len(policy.problem.action_codec.grid.sizes)
        count, work = math.prod(shape), Size(scenario).evaluating().work
        limits.require("The lookup table", Estimate(2 * width * count, work))
        table, done = np.empty((count, width), dtype=np.int16), 0
        for points in points_in_batches(shape, _EXPORT_BATCH):
            table[done : done + len(points)] = policy.act(codec.states_at(points))
            done += len(points)
        return table.reshape(*shape, width)

    def save(self, path: PathLike) -> None:
        """Write an `.npz` file that holds the scenario and the values, without pickle.

        Args:
            path: The file to write. It is written whole or not at all.
        """
        scenario, values = self.scenario, self.policy.values
        header = {"scenario": as_stored(scenario.to_dict())}
        header |= {name: getattr(self, name) for name in _FIGURES}
        if not (scenario.extensions or carried_parts(scenario) or self.discount < 1):
            _PLAIN_FORMAT.write_arrays(path, header, {"values": values[..., 0]})
            return
        further = {"upper_bound": self.upper_bound, "discount": self.discount}
        if isinstance(self.policy, BeliefController):
            further["beliefs"] = self.policy.beliefs.count
        SOLUTION_FORMAT.write_arrays(path, header | further, {"values": values})

    @classmethod
    def load(
        cls, path: PathLike, problem: ProblemLike | None = None, *, limits: Limits = DEFAULT_LIMITS
    ) -> Solution:
        """Read a solution that `save` wrote.

        Args:
            path: The file.
            problem: The scenario or env that the policy is to play, whose spaces it then uses. If
                None, it is the file's scenario with the default spaces.
            limits: The most memory and work to spend on rebuilding the solver's tables.

        Returns:
            The solution.

        Raises:
            TooLargeError: If the tables would pass `limits`.
            ValueError: If the file is damaged, or was made for another scenario than `problem`'s.
        """
        with SOLUTION_FORMAT.read_arrays(path) as (header, arrays):
            scenario = Scenario.from_dict(header["scenario"])
            beliefs = check_count("beliefs", header.get("beliefs", DEFAULT_BELIEFS), low=2)
            needed = Size(scenario).tables(beliefs if scenario.pu_hidden else None)
            limits.require("Loading it", needed)
            episode_return, throughput, interference = (float(header[f]) for f in _FIGURES)
            further = header.get("upper_bound", episode_return), header.get("discount", 1)
            upper_bound, discount = map(float, further)
            tables = planning_tables(scenario, beliefs)
            values = np.ascontiguousarray(np.atleast_3d(arrays["values"]), dtype=np.float64)
            if (
                values.shape != (decision_epochs(scenario), *tables.cells)
                or not np.isfinite(values).all()
            ):
                raise ValueError("its values do not fit its scenario")
        wanted = Problem(scenario) if problem is None else problem_to_solve(problem)
        if differing := differing_fields(scenario, wanted.scenario):
            raise ValueError(
                f"{path} was made for another scenario, which differs in {', '.join(differing)}; "
                "solve this one instead."
            )
        policy = optimal_policy(wanted, tables, scenario.price, values)
        return cls(episode_return, throughput, interference, policy, upper_bound, discount)

    def _markov(self, task: str) -> LookaheadPolicy:
        refuse_hidden_pu(task, self.scenario)
        assert isinstance(self.policy, LookaheadPolicy)
        return self.policy


def saved_scenario(path: PathLike) -> Scenario:
    """The scenario in a solution file, without building its tables."""
    with SOLUTION_FORMAT.read_arrays(path) as (header, _):
        return Scenario.from_dict(header["scenario"])
