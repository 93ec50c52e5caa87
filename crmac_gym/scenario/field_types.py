"""The types of a scenario's fields: what each accepts, and how its errors are worded."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainValidator, ValidationError

from crmac_gym.levels import MAX_LEVELS, Levels
from crmac_gym.support.inputs import (
    COMMA_ADVICE,
    as_number,
    brief,
    check_correlation,
    check_count,
    check_number,
    choose,
    plain,
)

MAX_USERS = 256
MAX_PACKETS = 1_000_000
FUSIONS = ("or", "and", "majority")
MAX_MAGNITUDE = 1e30  # far from where products of fields would overflow


def one_or_list(given: object) -> Any:
    """A set has no order, and an iterator is used up by the first env that is made from it."""
    items = plain(given)
    if isinstance(items, Iterable) and not isinstance(items, list | tuple | str | bytes | Mapping):
        raise ValueError(f"give one value, or a list of at most {MAX_LEVELS:,}")
    return items


def _grid(given: object) -> tuple[float, ...]:
    items = one_or_list(given)
    items = items if isinstance(items, list | tuple) else [items]
    if not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError(f"give a list of 1 to {MAX_LEVELS:,} numbers")
    grid = tuple(check_number(f"entry {i}", x, high=MAX_MAGNITUDE) for i, x in enumerate(items))
    if any(low >= high for low, high in pairwise(grid)):
        commas = f"; if a comma marks decimals, {COMMA_ADVICE}" if grid.count(0) > 1 else ""
        raise ValueError(f"list the choices in ascending order, each once{commas}")
    return grid


def as_distribution(given: object) -> Levels:
    distribution = Levels.from_dict(given) if isinstance(given, Mapping) else given
    if not isinstance(distribution, Levels):
        raise ValueError(
            'give a distribution: {"mean": 1, "levels": 5}, '
            '{"values": [...], "probabilities": [...]} '
            "or a Levels, such as Levels.from_samples(measurements, 5)"
        )
    check_number("its top level", distribution.values[-1], high=MAX_MAGNITUDE)
    return distribution


def _arrivals(given: object) -> object:
    """One distribution or a list of them. A whole number alone arrives in every slot."""
    count = plain(given)
    if type(count) in (int, float) and count >= 0 and float(count).is_integer():
        given = Levels([count], [1])
    return one_or_each(_packets, given)


def _packets(given: object) -> Levels:
    example = '{"values": [0, 1], "probabilities": [0.6, 0.4]}'
    tail = (
        "for a distribution with no top, such as Poisson's, list the values up to queue_size and "
        "give the last the whole tail"
    )
    if not isinstance(given, Mapping | Levels):
        raise ValueError(f"give the distribution of the packets in a slot, as in {example}; {tail}")
    distribution = as_distribution(given)
    if distribution.transitions is not None:
        raise ValueError(f"arrivals are independent between slots, as in {example}")
    check_number("its top level", distribution.values[-1], high=MAX_PACKETS)
    if (distribution.values % 1).any():
        raise ValueError(f"packets come in whole numbers, as in {example}; {tail}")
    return distribution


def _shared_or_each(read: Callable[[object], object]) -> PlainValidator:
    return PlainValidator(partial(one_or_each, read))


def one_or_each(read: Callable[[object], object], given: object) -> object:
    items = one_or_list(given)
    if not isinstance(items, list | tuple):
        return read(items)
    # A list that is too long is refused for its length, without reading it all.
    return (*map(read, items[:MAX_USERS]), *items[MAX_USERS:])


def _fusion(given: object) -> str | int:
    if means_none(given):
        return "or"
    if isinstance(given, str) and not given.strip().isdecimal():
        try:
            return choose("rule", given, FUSIONS)
        except ValueError as error:
            raise ValueError(f"{error} Or give the number of detectors that must fire.") from None
    return check_count("the number of detectors that must fire", given)


def _probabilities(given: object, depth: int = 0) -> object:
    """One probability, a list of them, or a list of those."""
    items = one_or_list(given)
    if not isinstance(items, list | tuple):
        return check_number("a probability", items, high=1)
    if depth == 2 or not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError("give a probability, one for each user, or a row for each sensing time")
    return tuple(_probabilities(item, depth + 1) for item in items)


def as_formula_text(given: object) -> str:
    """Its words are checked with the scenario, which knows the names."""
    text = plain(given)
    if type(text) not in (str, int, float):
        raise ValueError('give a formula as text, such as "sum(p)"')
    return str(text)


def means_none(given: object) -> bool:
    """TOML has no null, so the word "none" also turns a field off."""
    return given is None or (isinstance(given, str) and given.strip().lower() == "none")


def _or_none(read: Callable[[object], object]) -> PlainValidator:
    return PlainValidator(lambda given: None if means_none(given) else read(given))


def _moderate(number: float) -> float:
    if number and not 1 / MAX_MAGNITUDE <= abs(number) <= MAX_MAGNITUDE:
        raise ValueError("unless it is 0, its size must lie between 1e-30 and 1e30")
    return number


Count = Annotated[int, BeforeValidator(as_number)]
Number = Annotated[float, BeforeValidator(as_number), AfterValidator(_moderate)]
Correlation = Annotated[float, PlainValidator(partial(check_correlation, "the correlation"))]
Grid = Annotated[tuple[float, ...], PlainValidator(_grid)]
NumberPerUser = Annotated[float | tuple[float, ...], _shared_or_each(as_number)]
LevelsPerUser = Annotated[Levels | tuple[Levels, ...], _shared_or_each(as_distribution)]
Arrivals = Annotated[Levels | tuple[Levels, ...], PlainValidator(_arrivals)]
PacketsPerUser = Annotated[
    int | tuple[int, ...], _shared_or_each(partial(check_count, "a number of packets", low=0))
]
Fusion = Annotated[str | int, PlainValidator(_fusion)]
Probabilities = Annotated[float | tuple[Any, ...] | None, _or_none(_probabilities)]
FormulaText = Annotated[str | None, _or_none(as_formula_text)]
AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


def explain(error: ValidationError, given: Mapping[str, object]) -> ValueError:
    """Pydantic's findings as one line each: the field, the value given and the fix."""
    lines = []
    for finding in error.errors():
        fix = finding["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        name = str(finding["loc"][0]) if finding["loc"] else None
        is_named = name is None or fix.startswith(f"{name}.")  # as in "events.ok.probability"
        lines.append(fix if is_named else f"{name} = {brief(given.get(str(name)))}: {fix}")
    return ValueError("\n".join(lines))
