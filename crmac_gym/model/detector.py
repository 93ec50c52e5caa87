"""The energy detector, with exact chi-square probabilities.

It averages the energy of S complex samples and fires above `threshold` times the noise power.
All functions take numbers or arrays.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincc, gammainccinv, ndtri

from crmac_gym.support.inputs import check_number


def sample_count(sensing_time_ms: ArrayLike, sample_rate_hz: float) -> Any:
    """S: the sensing time in samples, to the nearest whole one and at least 1."""
    samples = np.asarray(sensing_time_ms, dtype=np.float64) * sample_rate_hz / 1000
    return np.maximum(1, np.floor(samples + 0.5 + 1e-9))


def false_alarm(sensing_time_ms: ArrayLike, threshold: ArrayLike, sample_rate_hz: float) -> Any:
    """Find the probability that one energy detector fires while the primary user is silent.

    Args:
        sensing_time_ms: The sensing time, or an array of them.
        threshold: The detector's threshold, as a multiple of the noise power.
        sample_rate_hz: The complex samples taken in a second.

    Returns:
        The exact chi-square probability, for each sensing time.

    Example:
        >>> from crmac_gym import false_alarm
        >>> false_alarm([0.2, 0.8], threshold=1.05, sample_rate_hz=1e6).round(3).tolist()
        [0.236, 0.08]
    """
    samples = sample_count(sensing_time_ms, sample_rate_hz)
    return gammaincc(samples, samples * np.asarray(threshold))


def detection(
    sensing_time_ms: ArrayLike, threshold: float, sample_rate_hz: float, snr_db: ArrayLike
) -> Any:
    """Find the probability that one energy detector fires while the primary user is on air.

    Args:
        sensing_time_ms: The sensing time, or an array of them.
        threshold: The detector's threshold, as a multiple of the noise power.
        sample_rate_hz: The complex samples taken in a second.
        snr_db: The primary user's SNR at the detector, or an array of them.

    Returns:
        The exact chi-square probability, with the arrays broadcast against each other.
    """
    snr = 10 ** (np.asarray(snr_db, dtype=np.float64) / 10)
    return false_alarm(sensing_time_ms, threshold / (1 + snr), sample_rate_hz)


def other_probability(
    target: ArrayLike, sensing_time_ms: ArrayLike, sample_rate_hz: float, snr_db: ArrayLike, pu: int
) -> Any:
    """The probability of firing in the PU's other state, when that in state `pu` is `target`."""
    samples = sample_count(sensing_time_ms, sample_rate_hz)
    power = 1 + 10 ** (np.asarray(snr_db, dtype=np.float64) / 10)
    return gammaincc(samples, gammainccinv(samples, target) * (power if pu else 1 / power))


def or_fusion(chances: ArrayLike) -> Any:
    """Find the probability that at least one of several independent detectors fires.

    Args:
        chances: Each detector's probability of firing, along the last axis.

    Returns:
        The probability that the OR rule finds the channel busy.
    """
    return 1 - np.prod(1 - np.asarray(chances, dtype=np.float64), axis=-1)


def threshold_for_false_alarm(rate: float, sensing_time_ms: float, sample_rate_hz: float) -> float:
    """Find the threshold at which one detector has exactly a given false-alarm probability.

    Args:
        rate: The probability of a false alarm.
        sensing_time_ms: The sensing time.
        sample_rate_hz: The complex samples taken in a second.

    Returns:
        The threshold, as a multiple of the noise power.

    Raises:
        ValueError: If `rate` is not strictly between 0 and 1, or a number is negative.
    """
    if not 0 < check_number("rate", rate) < 1:
        raise ValueError(f"rate = {rate}: it must lie strictly between 0 and 1")
    samples = sample_count(
        check_number("sensing_time_ms", sensing_time_ms),
        check_number("sample_rate_hz", sample_rate_hz),
    )
    return float(gammainccinv(samples, rate) / samples)


def minimum_sensing_time(rate: float, threshold: float, sample_rate_hz: float) -> float:
    """Find the paper's shortest sensing time τ_l, which is a Gaussian approximation.

    Args:
        rate: The highest probability of a false alarm that is allowed.
        threshold: The detector's threshold, as a multiple of the noise power.
        sample_rate_hz: The complex samples taken in a second, f_s.

    Returns:
        (Q⁻¹(rate) / (threshold − 1))² / f_s, in ms.

    Raises:
        ValueError: If `rate` is not strictly between 0 and 0.5, `threshold` is not above 1, or the
            sample rate is not above 0.
    """
    if not 0 < check_number("rate", rate) < 0.5:
        raise ValueError(f"rate = {rate}: the formula needs a rate strictly between 0 and 0.5")
    if check_number("threshold", threshold) <= 1:
        raise ValueError(f"threshold = {threshold}: it must exceed 1, the noise power")
    if check_number("sample_rate_hz", sample_rate_hz) == 0:
        raise ValueError("sample_rate_hz = 0: it must be positive")
    return float(1000 * (ndtri(rate) / (threshold - 1)) ** 2 / sample_rate_hz)
