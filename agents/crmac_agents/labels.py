"""Decides how each quantity is labelled and printed, for every table and figure."""

import math
from collections.abc import Collection

METRIC_UNITS = {
    "collision": "probability",
    "spectrum_used": "probability",
    "detection": "probability",
    "false_alarm": "probability",
    "sensing_time_ms": "ms",
    "rate": "bit/s/Hz",
    "participation": "probability",
    "battery_uj": "µJ",
    "outage": "probability",
    "spent_uj": "µJ per slot",
    "overflow_uj": "µJ per slot",
    "fairness": "Jain's index",
}
_UNITS = {
    "throughput": "bit/s/Hz",
    "interference": "interference-to-noise ratio",  # gains are over the noise power
    **METRIC_UNITS,
}
# A formula's units are known only to its author.
_SET_BY_FORMULA = {
    "throughput": "throughput_formula",
    "rate": "throughput_formula",
    "interference": "cost_formula",
}
UNIT_FORMULAS = ("throughput_formula", "cost_formula")
_UNIT_OF_SUFFIX = {"uj": "µJ", "ms": "ms", "mw": "mW", "db": "dB", "hz": "Hz", "horizon": "slots"}
_ERROR_DIGITS = 2


def unit_of(quantity: str, formulas: Collection[str]) -> str:
    """The unit of the throughput, the interference or a metric, where these fields are set."""
    field = _SET_BY_FORMULA.get(quantity)
    return f"units of {field}" if field in formulas else _UNITS[quantity]


def label_of(quantity: str, formulas: Collection[str]) -> str:
    """The same quantity in words, with its unit."""
    words = quantity.removesuffix("_uj").removesuffix("_ms").replace("_", " ")
    return f"{words} ({unit_of(quantity, formulas)})"


def units_note(formulas: Collection[str]) -> str:
    """What stands under every table that has the throughput and the interference."""
    throughput, interference = (label_of(x, formulas) for x in ("throughput", "interference"))
    return f"The {throughput} and {interference} are per slot."


def field_label(key: str) -> str:
    """A scenario field, or a key such as `harvest_uj.mean`, with its unit if it has one."""
    unit = _UNIT_OF_SUFFIX.get(key.removesuffix(".mean").rpartition("_")[2])
    return f"{key} ({unit})" if unit else key


def significant(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, whatever its size."""
    if value == 0:
        return "0"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def with_error(value: float, error: float) -> str:
    """An estimate and its standard error, to the digits that the error leaves meaningful."""
    if not (error > 0 and math.isfinite(error)):
        return f"{significant(value)} ± {error:g}"
    known_digits = _exponent(value) - _exponent(error) if value else 0
    digits = min(max(known_digits + _ERROR_DIGITS, 1), 8)
    return f"{significant(value, digits)} ± {significant(error, _ERROR_DIGITS)}"


def percent(fraction: float | None, decimals: int = 2) -> str:
    return "n/a" if fraction is None or math.isnan(fraction) else f"{fraction:.{decimals}%}"


def _exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)))
