"""The public functions for what RL algorithms only estimate: values, and the model's matrices."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.api.preparing import default_problem_for, policy_on_problem
from crmac_baselines.policy import NotExactError, without_advice_to_simulate
from crmac_baselines.problems import problem_to_solve
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.forward.policy_evaluation import ValueTables, value_tables
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.refusals import require_markov_grid
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_number, choose

if TYPE_CHECKING:
    from crmac_baselines.solver.forward.explicit_mdp import Mdp

_MIXTURE = (
    "The policy picks one of several at an episode's start, so a state has no single value. Ask "
    "for those of its `first` and `second`."
)


class PolicyValues:
    """One policy's exact values, as `policy_values` gives them.

    Observations are those of the innermost env, before any wrapper, and any other raises
    `ValueError`. The values are kept, so later training of the policy does not change them.

    Args:
        problem: The scenario, and the spaces of the observations.
        tables: The solver's tables of that scenario.
        found: The values in those tables' order.
        discount: The discount of the values.

    Attributes:
        discount: The discount of the values.
    """

    def __init__(
        self, problem: Problem, tables: Tables, found: ValueTables, discount: float
    ) -> None:
        self.discount, self._by_state = discount, found.by_state
        self._ahead = LookaheadPolicy(problem, tables, found.price, found.post_decision)

    def values(self, observations: ArrayLike) -> Floats:
        """V: the expected sum of the rewards from this slot on, under the policy.

        Args:
            observations: One observation, or many with any leading axes.

        Returns:
            A value for each observation, which is 0 after the last slot. In a continuing task
            without a discount, values are relative: only differences mean anything.
        """
        places = self._ahead.places_of(observations)
        g, h, core, _ = places.indices.T
        values = np.where(places.ended, 0, self._by_state[places.slot, core, g, h])
        return values.reshape(places.leading)[()]

    def q_values(self, observations: ArrayLike) -> Floats:
        """Q: the same sum, if each action is taken now and the policy afterwards.

        Args:
            observations: One observation, or many with any leading axes.

        Returns:
            For each observation, a value for each flat action.
        """
        return self._ahead.action_values(observations)


def policy_values(
    policy: object,
    problem: ProblemLike | None = None,
    discount: float = 1.0,
    *,
    of: str = "reward",
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> PolicyValues:
    """Find a Markov policy's exact V and Q, wherever `evaluate` gives it an exact score.

    Args:
        policy: A policy, as for `evaluate`.
        problem: A scenario or an env, as for `evaluate`.
        discount: The factor by which each later slot's reward counts less.
        of: What the values sum: `"reward"`, or its part `"throughput"` or `"cost"`. A constrained
            learner has a critic for each part.
        deterministic: If False, a Stable-Baselines3 model is taken as it samples its actions. That
            is the policy whose values its critic learns.
        limits: The most memory and work to spend. Each state takes 8 bytes.

    Returns:
        An object with `values(observations)` and `q_values(observations)`.

    Raises:
        NotExactError: If the policy or env has no exact score, or the policy is a mixture.
        TooLargeError: If the work would pass `limits`.
        ValueError: If the PU is hidden, or the env is not quantised.

    Example:
        >>> from crmac_baselines import make_policy, policy_values
        >>> from crmac_gym import CrmacEnv
        >>> env = CrmacEnv("small")
        >>> observation, info = env.reset(seed=0)
        >>> myopic = policy_values(make_policy("myopic", env), env)
        >>> print(f"{myopic.values(observation):.3f}", myopic.q_values(observation).shape)
        2.408 (50,)
    """
    discount = check_number("discount", discount, 0, 1)
    of = choose("of", of, ("reward", "throughput", "cost"))
    if problem is None:
        problem = default_problem_for(policy)
    with without_advice_to_simulate(), policy_on_problem(policy, problem, deterministic) as pair:
        scenario, size = pair.problem.scenario, Size(pair.problem.scenario)
        require_markov_grid("policy_values", pair.problem)
        needed = size.evaluating(randomised=pair.policy.randomised)
        memory_bytes = needed.memory_bytes + 8 * size.states
        limits.require("The policy's values", needed._replace(memory_bytes=memory_bytes))
        with pair.checked_for_exact_score(limits, None):
            (_, markov), *others = pair.policy.components()
            if others:
                raise NotExactError(_MIXTURE)
            # Each part is a reward too: at a price of 0, or with no throughput at a price of −1.
            price = {"reward": scenario.price, "throughput": 0.0, "cost": -1.0}[of]
            tables = Tables(scenario).costs_only() if of == "cost" else Tables(scenario)
            found = value_tables(markov, tables, price, discount)
    for caveat in pair.caveats:
        warnings.warn(caveat, stacklevel=2)
    return PolicyValues(pair.problem, tables, found, discount)


def as_mdp(
    problem: ProblemLike = "default", *, factored: bool = False, limits: Limits = DEFAULT_LIMITS
) -> Mdp:
    """Write a problem out as a sparse transition matrix with its rewards and costs.

    Args:
        problem: A scenario or an env, as for `solve`. `default` is too large; `small` fits.
        factored: If True, the two sparse factors `decision` and `draw` are not multiplied out,
            which takes far less memory. `transitions @ values` still works.
        limits: The most memory and work to spend.

    Returns:
        An object with `transitions`, `rewards`, `throughput`, `cost`, `initial`, `horizon`,
        `observations(slot)`, `decision` and `draw`.

    Raises:
        TooLargeError: If the matrix would pass `limits`.
        ValueError: If the PU is hidden, or the env is not quantised.

    Example:
        >>> from crmac_baselines import as_mdp
        >>> mdp = as_mdp({"n_users": 1})
        >>> mdp.rewards.shape, mdp.transitions.shape
        ((525, 28), (14700, 525))
    """
    # SciPy's sparse matrices are slow to import.
    from crmac_baselines.solver.forward.explicit_mdp import explicit_mdp

    resolved = problem_to_solve(problem)
    require_markov_grid("as_mdp", resolved)
    return explicit_mdp(resolved, limits, factored)
