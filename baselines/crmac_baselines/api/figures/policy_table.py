"""The public function that writes a policy out, with a row for each state."""

import math

import numpy as np

from crmac_baselines.api.figures.policy_rows import mean_of, policy_rows
from crmac_baselines.api.preparing import default_problem_for
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym.support.arrays import Array


def policy_table(
    policy: object,
    problem: ProblemLike | None = None,
    slot: int = 0,
    *,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> dict[str, Array]:
    """List what a policy does in each state of one slot, and how likely it is to be there.

    A user's own column ends in its number, from 1. The state has `slot`, `g_1`, `h_1` and
    `battery_uj_1`, and any queue, memory, inputs and variables. The action has these columns, and
    any declared choices:

    - `power_mw_1` is the power that is sent if the channel is found free, after the battery has
      clipped it to whole quanta. It is 0 for a user that does not sense.
    - `asked_mw_1` is the power that is asked for. It is 0 for a user that sits out or is barred.
    - `active_1` is 1 if the user senses: it has chosen to, is allowed to, and its battery can pay.
    - `sensing_time_ms` is τ if anybody senses, and otherwise NaN. `tau_ms` is τ in either case.

    Where the column `randomised` is True, the policy picks among several actions. Each action
    column is then the mean over those, which may be a value that no action has.

    Args:
        policy: A policy, as for `evaluate`. It must have an exact score.
        problem: A scenario or an env, as for `evaluate`.
        slot: The slot, counted from 0. A continuing task has none, and gives the long run.
        deterministic: If False, a Stable-Baselines3 model is taken as it samples its actions.
        limits: The most memory and work to spend. Each column takes 8 bytes for each state.

    Returns:
        Equally long arrays by name, ready for `pandas.DataFrame`. The column `probability` adds up
        to 1, and is 0 in states that the policy does not reach in this slot.

    Raises:
        NotExactError: If the policy or env has no exact score.
        TooLargeError: If the table would pass `limits`.
        ValueError: If the scenario has no such slot.

    Example:
        >>> from crmac_baselines import policy_table, solve_constrained
        >>> table = policy_table(solve_constrained("small").policy, "small", slot=10)
        >>> print(f"{table['probability'] @ table['power_mw_1']:.3f} mW")
        0.174 mW
    """
    if problem is None:
        problem = default_problem_for(policy)
    with policy_rows(policy, problem, deterministic, limits) as listing:
        columns, fixed = listing.columns, {"slot": listing.checked_slot(slot)}
        kinds = {name: columns.state[name].values.dtype for name in columns.shown}
        kinds |= dict.fromkeys(columns.action, np.dtype(float))
        kinds |= {"randomised": np.dtype(bool), "probability": np.dtype(float)}
        count = math.prod(listing.shape(fixed))
        listing.require_room("The policy's table", columns.action, 8 * len(kinds) * count)

        table, done = {name: np.empty(count, kind) for name, kind in kinds.items()}, 0
        for rows in listing.batches(columns.action, fixed):
            entries = zip(columns.state.items(), rows.points.T, strict=True)
            found = {name: column.values[numbers] for (name, column), numbers in entries}
            found |= {name: mean_of(rows.sums[name], rows.shares[name]) for name in columns.action}
            found |= {"randomised": rows.randomised, "probability": rows.probability}
            for name, values in table.items():
                values[done : done + len(rows.points)] = found[name]
            done += len(rows.points)
    return table
