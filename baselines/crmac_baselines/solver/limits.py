"""The most memory and work that an exact method may take."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from crmac_gym.support.inputs import check_number


class TooLargeError(ValueError):
    """An exact method would need more memory or work than its `Limits` allow."""


class Estimate(NamedTuple):
    memory_bytes: int
    work: int
    advice: str = "Use fewer levels or users"


@dataclass(frozen=True)
class Limits:
    """The most that an exact method may take. Beyond it, the method raises `TooLargeError`.

    Attributes:
        memory_gb: The most memory, in GB. Working buffers of up to 20 MB come on top.
        work: The most operations, counted as vectorised additions and comparisons.

    Raises:
        ValueError: If a limit is negative or no number. It may be `math.inf`.

    Example:
        >>> from crmac_baselines import Limits, solve
        >>> solve("default", limits=Limits(work=1e6))
        Traceback (most recent call last):
        crmac_baselines.solver.limits.TooLargeError: ... would take about ...
    """

    memory_gb: float = 4.0
    work: float = 2e12

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value != math.inf:
                check_number(name, value)

    def allow(self, estimate: Estimate) -> bool:
        """Say whether a task fits.

        Args:
            estimate: The task's memory in bytes, and its work.

        Returns:
            True if both are within the limits.
        """
        return estimate.memory_bytes <= self.memory_gb * 1e9 and estimate.work <= self.work

    def require(self, task: str, estimate: Estimate, instead: str = "") -> None:
        """Check that a task fits.

        Args:
            task: What to call it in the error.
            estimate: Its memory in bytes, and its work.
            instead: A sentence that names another way, for the end of the error.

        Raises:
            TooLargeError: If either is beyond its limit.
        """
        if not self.allow(estimate):
            # Decimal, because these counts can be beyond the range of a float.
            raise TooLargeError(
                f"{task} would take about {Decimal(estimate.memory_bytes) / 10**9:.3g} GB and "
                f"{Decimal(estimate.work):.1e} operations; the limits are {self.memory_gb:g} GB "
                f"and {self.work:.0e}. {estimate.advice}; or raise the limits "
                f"(limits=Limits(...), --max-memory-gb, --max-work). {instead}".rstrip()
            )


DEFAULT_LIMITS = Limits()
