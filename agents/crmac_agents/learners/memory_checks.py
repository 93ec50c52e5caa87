"""Checks that training settings fit in memory, before any is taken."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from crmac_gym.envs.batch.batch import MAX_BATCH_BYTES
from crmac_gym.support.inputs import brief, check_count

MOST_LAYERS, MOST_WEIGHTS = 100, 20_000_000


class Footprint(NamedTuple):
    """Rough sizes in bytes, from which a learner works out what its buffers would take."""

    stored_step: int  # in a rollout or replay buffer
    sample: int  # the values and gradients of one row of a batch

    @classmethod
    def of_network(cls, inputs: int, hidden: int, outputs: int) -> "Footprint":
        return cls(stored_step=4 * inputs + 64, sample=16 * (inputs + hidden + outputs))


def require_memory(what: str, bytes_each: int, factors: Mapping[str, int]) -> None:
    """Raise `ValueError` if `what` is too large, naming first the largest of its factors."""
    needed = bytes_each * math.prod(factors.values())
    if needed > MAX_BATCH_BYTES:
        blamed, *others = (
            f"{name} = {factors[name]:,}" for name in sorted(factors, key=lambda n: -factors[n])
        )
        given = f"with {' and '.join(others)}, " if others else ""
        raise ValueError(  # Decimal, because these counts can be beyond the range of a float
            f"{blamed}: {given}{what} would take about {Decimal(needed) / 10**9:,.1f} GB, and "
            f"the limit is {MAX_BATCH_BYTES / 1e9:g} GB."
        )


def checked_widths(net_arch: Sequence[int], inputs: int, outputs: int, copies: int) -> list[int]:
    """The hidden layers' widths, for a stored network that holds `copies` of each side by side."""
    if len(net_arch) > MOST_LAYERS:
        raise ValueError(f"net_arch has {len(net_arch):,} layers, and the limit is {MOST_LAYERS}.")
    widths = [check_count("net_arch", width, high=MOST_WEIGHTS) for width in net_arch]
    sizes = [inputs, *(copies * width for width in widths), outputs]
    if (weights := sum(rows * columns for rows, columns in pairwise(sizes))) > MOST_WEIGHTS:
        given = f"with n_users = {copies:,}, " if copies > 1 else ""
        raise ValueError(
            f"net_arch = {brief(widths)}: {given}the policy would have {weights:,} weights, and "
            f"the limit is {MOST_WEIGHTS:,}."
        )
    return widths
