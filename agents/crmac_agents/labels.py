"""Decides how each quantity is labelled and printed, for every table and figure."""

import json
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the command's help must not wait for NumPy
    from crmac_gym import Scenario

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
    "collected_uj": "µJ per slot",
    "queue": "packets",
    "served": "packets per slot",
    "dropped": "packets per slot",
    "delay_slots": "slots",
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
_WITH_QUEUES = {"throughput": "packets", "rate": "packets per slot"}
_WITH_AGES = {
    **dict.fromkeys(("throughput", "queue"), "slots of age"),
    **dict.fromkeys(("rate", "served", "dropped"), "slots of age per slot"),
}
_WORDS = {"outage": "energy outage", "battery_uj": "battery charge"}
_PARTS_WITH_THE_FIELDS_UNIT = {"": "{}", "mean": "mean {}", "values": "values of the {}"}
_PRINTED_AFTER_A_NUMBER = ("ms", "mW", "µJ", "µJ per slot", "dB", "Hz", "slots", "packets")
_ERROR_DIGITS = 2
_ROUNDING = 1e-12  # of the optimal return


def unit_sources(scenario: "Scenario") -> tuple[str, ...]:
    """What gives a scenario other units than the built-in ones: formulas, "queue" or "age"."""
    formulas = scenario.own_rules(UNIT_FORMULAS)
    if not scenario.queue_size:
        return formulas
    return (*formulas, "age" if scenario.queue_is_age else "queue")


def unit_of(quantity: str, sources: Collection[str]) -> str:
    """The unit of the throughput, the interference or a metric, given the `unit_sources`."""
    if (field := _SET_BY_FORMULA.get(quantity)) in sources:
        return f"units of {field}"
    own = _WITH_AGES if "age" in sources else _WITH_QUEUES if "queue" in sources else {}
    return own.get(quantity, _UNITS[quantity])


def label_of(quantity: str, sources: Collection[str]) -> str:
    """The same quantity in words, with its unit."""
    if quantity == "queue" and "age" in sources:
        return "age (slots)"
    words = _WORDS.get(quantity, quantity)
    words = words.removesuffix("_uj").removesuffix("_ms").removesuffix("_slots")
    return f"{words.replace('_', ' ')} ({unit_of(quantity, sources)})"


def return_label(words: str, sources: Collection[str]) -> str:
    """For a return or a regret. Each adds up the rewards, which are in the throughput's unit."""
    return f"{words} ({unit_of('throughput', sources)}, summed over slots)"


def queue_title(sources: Collection[str]) -> str | None:
    """What tables call the metric `queue`, averaged over the users. None if there is no queue."""
    return "mean age" if "age" in sources else "mean queue" if "queue" in sources else None


def units_note(sources: Collection[str], with_queue: bool = True) -> str:
    """What stands under every table that has the throughput and the interference."""
    throughput, interference = (label_of(x, sources) for x in ("throughput", "interference"))
    note = f"The {throughput} and {interference} are per slot."
    if with_queue and (title := queue_title(sources)):
        unit = "slots" if "age" in sources else "packets"
        note += f" The {title} is in {unit}, over the users and the slots' starts."
    return note


def field_label(key: str, sources: Collection[str]) -> str:
    """A scenario field, or a key such as `harvest_uj.mean`, in words and with any unit."""
    words, unit = _words_and_unit(key)
    if key == "interference_limit":
        unit = unit_of("interference", sources)
    return f"{words} ({unit})" if unit else words


def field_setting(key: str, value: object) -> str:
    """Such as `battery capacity 2 µJ`, for a legend."""
    words, unit = _words_and_unit(key)
    if type(value) not in (int, float):
        return f"{words}: {value_text(key, value)}"
    return f"{words} {value:.15g} {unit if unit in _PRINTED_AFTER_A_NUMBER else ''}".rstrip()


def value_text(key: str, value: object) -> str:
    """A formula that is turned off leaves the built-in rule."""
    from crmac_gym.scenario.field_types import means_none

    return "built-in" if key.endswith("_formula") and means_none(value) else str(value)


def without_rounding(regret: float, best: float) -> float:
    """A regret as tables show it: 0 if it is only the rounding error of the `best` figure."""
    return 0.0 if abs(regret) <= _ROUNDING * abs(best) else regret


def as_shown(figures: Mapping[str, Any]) -> dict[str, Any]:
    """A score's figures by name, with its regrets `without_rounding`."""
    shown = dict(figures)
    for regret, earned in (("regret", "episode_return"), ("constrained_regret", "throughput")):
        if shown.get(regret) is not None:
            shown[regret] = without_rounding(shown[regret], shown[earned])
    return shown


def field_table(fields: Mapping[str, object]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows for a scenario's fields, given as plain data."""
    from crmac_gym.scenario import FIELD_DESCRIPTIONS

    rows = []
    for name, value in fields.items():
        about = FIELD_DESCRIPTIONS[name]
        rows.append([name, json.dumps(value), about.unit, about.meaning.replace("`", "")])
    return ["field", "value", "unit", "meaning"], rows


def _words_and_unit(key: str) -> tuple[str, str]:
    from crmac_gym.scenario import FIELD_DESCRIPTIONS
    from crmac_gym.scenario.fields import NAMING_FIELDS

    field, _, part = key.partition(".")
    if part and field in NAMING_FIELDS:  # a declared name's unit is known only to its author
        name, *keys = part.split(".")
        return f"{keys[-1]} of {name}" if keys else name, ""
    about = FIELD_DESCRIPTIONS[field.strip()]
    if part in _PARTS_WITH_THE_FIELDS_UNIT:
        unit = "" if field.endswith("_formula") else about.unit  # a formula is text
        return _PARTS_WITH_THE_FIELDS_UNIT[part].format(about.title), unit
    return f"{part} of the {about.title}", ""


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
