"""What a scenario declares by name: its constants, choices, inputs, events and variables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from crmac_gym.levels import Levels

Declared_co = TypeVar("Declared_co", covariant=True)


class Declarations(Mapping[str, Declared_co]):
    """A mapping that is frozen and hashable. Its names are in alphabetical order, as in spaces.

    Args:
        declared: What each name stands for.
    """

    def __init__(self, declared: Mapping[str, Declared_co] | None = None) -> None:
        items = (declared or {}).items()
        self._declared = dict(sorted(items, key=lambda item: (item[0].casefold(), item[0])))

    def to_dict(self) -> dict[str, Any]:
        """Write the declarations as plain data.

        Returns:
            A mapping that the scenario's field reads back.
        """
        return {name: as_data(declared) for name, declared in self.items()}

    def __getitem__(self, name: str) -> Declared_co:
        return self._declared[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declared)

    def __len__(self) -> int:
        return len(self._declared)

    # These three spare the slow ones of `Mapping`, as a solve asks for them hundreds of times.

    def __contains__(self, name: object) -> bool:
        return name in self._declared

    def __eq__(self, other: object) -> bool:
        return self._declared == (other._declared if isinstance(other, Declarations) else other)

    def __hash__(self) -> int:
        return hash(tuple(self._declared.items())) if self._declared else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Declarations, (self._declared,)

    def __repr__(self) -> str:
        return repr(self._declared)


class Declaration:
    """Something that exists once for each user, or once in all if it is `shared`."""

    shared: bool

    def to_dict(self) -> dict[str, Any]:
        """Write the declaration as plain data.

        Returns:
            Its keys and values, as a scenario file has them.
        """
        return {key: as_data(value) for key, value in vars(self).items()}


@dataclass(frozen=True)
class Choice(Declaration):
    """A part of the action.

    Attributes:
        values: What the agent picks from. A user that `allowed_formula` bars takes the first.
        shared: Whether there is one for all users.
    """

    values: tuple[float, ...]
    shared: bool = False


@dataclass(frozen=True)
class Input(Declaration):
    """A random part of the state, which the agent sees and cannot affect.

    Attributes:
        distribution: One distribution for all users, or one for each.
        shared: Whether all users get the same draw.
    """

    distribution: Levels | tuple[Levels, ...]
    shared: bool = False


@dataclass(frozen=True)
class Event(Declaration):
    """A 1 or a 0 that is drawn after the sensing decision, and that the agent does not see.

    Attributes:
        probability: The formula for the probability of a 1.
        shared: Whether all users get the same draw.
    """

    probability: str
    shared: bool = False


@dataclass(frozen=True)
class Variable(Declaration):
    """A whole number in the state, which the agent sees.

    Attributes:
        max: Its largest value. Its smallest is 0.
        next: The formula for its value in the next slot.
        initial: Its value at an episode's start, for all users or for each.
        shared: Whether there is one for all users.
    """

    max: int
    next: str
    initial: int | tuple[int, ...] = 0
    shared: bool = False


def as_data(value: object) -> object:
    """A field's value as JSON or TOML can hold it."""
    if isinstance(value, tuple):
        return [as_data(item) for item in value]
    return value.to_dict() if isinstance(value, Levels | Declarations | Declaration) else value
