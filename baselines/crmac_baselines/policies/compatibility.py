"""Tells whether a policy that was made for one problem can read another's observations."""

import numpy as np

from crmac_baselines.policy import Policy, differing_declaration
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem

TOLD_TRUE_STATES = (
    "The reference policy was made for other levels, and was told the true gains and harvests. "
    "Pass an env to score what its predict() makes of that env's observations."
)
_TRIAL_STATES = 16


def misreads(policy: Policy, problem: Problem) -> bool:
    """Whether `predict` takes this problem's observations, and finds other states in them."""
    if policy.problem == problem or not takes_spaces(policy, problem):
        return False
    batch = Batch(problem, _TRIAL_STATES)
    batch.start(batch.draw(np.random.default_rng(0)))
    read = policy.problem.observation_codec.decode(batch.observations(), batch.size)
    return not np.allclose(read.rows, batch.states.rows, rtol=1e-5)


def notes_on_declarations(made_for: object, problem: Problem) -> list[str]:
    """For a trained model, whose spaces can fit although their entries stand for other things.

    `made_for` is its `Problem`, if that is known.
    """
    if not isinstance(made_for, Problem):
        return []
    difference = differing_declaration(made_for.scenario, problem.scenario)
    return [f"The model was trained with {difference}."] if difference else []


def takes_spaces(policy: Policy, problem: Problem) -> bool:
    own = policy.problem
    if (own.actions, own.observations) != (problem.actions, problem.observations):
        return False
    sizes = own.observation_codec.grid.sizes, problem.observation_codec.grid.sizes
    return len(sizes[0]) == len(sizes[1]) if own.observations == "box" else sizes[0] == sizes[1]
