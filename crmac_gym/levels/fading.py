"""Works out the Markov chain of a Rayleigh-fading power gain on equally likely bins."""

import numpy as np
from scipy.special import ndtr

from crmac_gym.support.arrays import Floats

_NEARLY_NORMAL = 1e4  # past this, Marcum's Q is a normal tail to rounding error
_FAR_TAIL = 12.0  # standard deviations


def fading_transitions(levels: int, correlation: float) -> Floats:
    """For successive unit-mean gains X and Y, bivariate exponential with this correlation ρ.

    With a = √(2x / (1 − ρ)), b likewise for y, and Q Marcum's function,

        P(X > x, Y > y) = e^−x Q(√ρ a, b) + e^−y (1 − Q(a, √ρ b))

    which, unlike the series in powers of ρ, costs no more as ρ nears 1.
    """
    survival = np.arange(levels, 0, -1) / levels
    radius, root = np.sqrt(-2 * np.log(survival[1:]) / (1 - correlation)), np.sqrt(correlation)
    a, b = radius[:, None], radius[None, :]
    above = np.zeros((levels + 1, levels + 1))
    above[0, :-1] = above[:-1, 0] = survival
    above[1:-1, 1:-1] = survival[1:, None] * _marcum_q(root * a, b)
    above[1:-1, 1:-1] += survival[None, 1:] * (1 - _marcum_q(a, root * b))
    joint = np.diff(np.diff(above, axis=0), axis=1)
    transitions = np.maximum(levels * (joint + joint.T) / 2, 0)
    transitions[transitions < 1e-15 * levels] = 0  # the differences' rounding error
    transitions[np.diag_indices(levels)] += 1 - transitions.sum(axis=1)
    return np.asarray(transitions)


def _marcum_q(a: Floats, b: Floats) -> Floats:
    from scipy.stats import ncx2  # slow to import, and only fading needs it

    a, b = np.broadcast_arrays(a, b)
    probabilities: Floats = ndtr(a - b + 0.5 / np.maximum(a, 1))
    exact = (a < _NEARLY_NORMAL) & (np.abs(a - b) < _FAR_TAIL)
    probabilities[exact] = ncx2.sf(b[exact] ** 2, 2, a[exact] ** 2)
    return probabilities
