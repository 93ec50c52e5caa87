"""Tells a real difference between a policy's actions from one that float rounding has caused."""

from collections.abc import Callable

import numpy as np

from crmac_gym.support.arrays import Array, Bools

MAX_TIE_SHARE = 0.005  # of states, where observations are whole numbers and cannot be perturbed
_PERTURBATIONS = 64
_PERTURBATION_SIZE = 1e-5  # some hundred times float32's rounding


def really_differ(
    ask: Callable[[Array], Array], observations: Array, one: Array, other: Array, batch: Array
) -> bool:
    """Whether two sets of actions for `observations` differ by more than near-ties.

    At a near-tie, perturbing the observation very slightly gives both actions. The perturbed ones
    are asked about together with `batch`, since a policy that normalises its batch would otherwise
    magnify the perturbation.
    """
    differing, rng = np.flatnonzero(~same_actions(one, other)), np.random.default_rng(0)
    if observations.dtype.kind != "f":
        return len(np.unique(observations[differing], axis=0)) > MAX_TIE_SHARE * len(observations)
    for row in differing:
        noise = rng.standard_normal((_PERTURBATIONS, *observations.shape[1:]))
        factors = 1 + _PERTURBATION_SIZE * noise
        factors[..., 0] = 1  # the slots left stay as they are
        perturbed = np.concatenate([observations[row] * factors, batch], dtype=observations.dtype)
        actions = ask(perturbed)[:_PERTURBATIONS]
        if not (same_actions(actions, one[row]).any() and same_actions(actions, other[row]).any()):
            return True
    return False


def same_actions(actions: Array, others: Array) -> Bools:
    """One flag for each row. Actions in a box may differ by float32's rounding."""
    return np.asarray(np.abs(actions - others).reshape(len(actions), -1).max(axis=1) < 1e-4)
