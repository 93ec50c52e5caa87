"""Finds every object that another one reaches, and tells a user's code from a library's."""

import contextlib
import dis
import gc
import sys
import types
import weakref
from collections import defaultdict, deque
from enum import Enum
from functools import lru_cache, partial
from itertools import repeat
from pathlib import Path
from typing import Any, Generic, TypeAlias

import numpy as np

from crmac_baselines.support.packages import OUR_PACKAGES, package_of

ObjectGraph: TypeAlias = dict[int, Any]  # by id

ABSENT = object()
CONTAINERS = dict, list, tuple, deque, set, frozenset
_MOST_ITEMS = 20_000  # a longer sequence is taken for a replay buffer, and not searched
ATOMS = str, bytes, int, float, complex, np.generic, types.NoneType
LINKS = types.BuiltinMethodType, types.CellType, partial, property, staticmethod, classmethod
_WEAK: tuple[type, ...] = weakref.ref, *weakref.ProxyTypes
_KNOWN_PACKAGES = ("gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo", *OUR_PACKAGES)
_IMMUTABLE_TYPE = 1 << 8  # among a class's `__flags__`
_READ_ONLY = ("Problem", "Scenario", "Episode", "Tables", "Window")
_PLAIN_DATA = {"argparse", "collections", "csv", "functools", "types"}  # of the standard library
_STANDARD = sys.stdlib_module_names
_STANDARD_FOLDER = Path(
    contextlib.__file__
).parent  # as imports spell it, which `sysconfig` may not


def reachable(*owners: object) -> ObjectGraph:
    """The owners and all that they reach, nearest first."""
    found = {id(owner): owner for owner in owners}
    waiting = deque(found.values())
    while waiting:
        for _, part in parts_of(waiting.popleft()):
            if id(part) not in found and not issubclass(type(part), ATOMS):
                found[id(part)] = part
                waiting.append(part)
    return found


def ids_that_reach(targets: set[int], objects: ObjectGraph) -> set[int]:
    """The ids of the targets, and of those among `objects` that reach one."""
    found, waiting, holders = set(targets), list(targets), defaultdict(list)
    for key, thing in objects.items() if targets else ():
        for _, part in parts_of(thing):
            holders[id(part)].append(key)
    while waiting:
        waiting += (new := set(holders[waiting.pop()]) - found)
        found |= new
    return found


def attribute_paths(objects: ObjectGraph) -> dict[int, str]:
    """The last attribute of an env or of the user's on the way to each, as "Class.name"."""
    found: dict[int, str] = {}
    for key, thing in objects.items():
        owner = thing if issubclass(type(thing), type | types.FunctionType) else type(thing)
        own_names, place = is_user_code(owner) or is_layer(thing), found.get(key, "it")
        for name, part in parts_of(thing):
            found.setdefault(id(part), f"{owner.__name__}.{name}" if name and own_names else place)
    return found


def parts_of(thing: Any) -> list[tuple[str, Any]]:
    """What it holds directly, each with its name if it has one."""
    if (kind := type(thing)) is np.ndarray:  # the commonest, in a replay buffer
        return list(zip(repeat(""), thing.flat[:_MOST_ITEMS])) if thing.dtype == object else []
    named = {} if kind in CONTAINERS else attributes_of(thing)
    unnamed: list[Any] = []
    if issubclass(kind, (dict, weakref.WeakValueDictionary)):
        unnamed = list(thing.values())
    elif issubclass(kind, (*CONTAINERS, weakref.WeakSet)) and len(thing) <= _MOST_ITEMS:
        unnamed = list(thing)
    elif kind is types.MethodType:
        unnamed = [thing.__self__, thing.__func__]
    elif issubclass(kind, LINKS):
        unnamed = gc.get_referents(thing)
    elif issubclass(kind, _WEAK):
        unnamed = [referent(thing)]
    elif kind is types.FunctionType and has_plain_state(thing):
        unnamed = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        named |= globals_used(thing) if is_user_code(thing) else {}
    elif issubclass(kind, type) and has_plain_state(thing):
        unnamed = list(thing.__bases__)
    elif is_plain_sb3_model(thing):
        unnamed = [thing.observation_space, thing.action_space]
    elif hasattr(kind, "get_env") and not is_user_code(getattr(kind, "predict", kind)):
        # A library's `predict` acts without the env that the model was trained on.
        named.pop("env", None), named.pop("_vec_normalize_env", None)
    return [*zip(repeat(""), unnamed), *named.items(), ("", kind)]


def referent(weak: Any) -> Any:
    """What a weak reference or proxy leads to, or None if that is gone."""
    if issubclass(type(weak), weakref.ref):
        return weakref.ref.__call__(weak)  # a `WeakMethod`'s own call would make a new method
    try:
        return weak.__sizeof__.__self__  # a proxy queues out its target's bound methods
    except (ReferenceError, AttributeError):
        return None


def attributes_of(thing: object) -> dict[str, Any]:
    """Those in its `__dict__` and its `__slots__`, if it is open."""
    if not has_plain_state(thing):
        return {}
    attributes: dict[str, Any] = {}
    kind: Any = type(thing)
    with contextlib.suppress(AttributeError):
        attributes = dict(object.__getattribute__(thing, "__dict__"))
    for name, slot in _slots_of(kind).items():
        with contextlib.suppress(AttributeError):  # an empty one
            attributes[name] = slot.__get__(thing)
    return attributes


def assign(thing: object, name: str, value: object) -> None:
    """Set or delete one of its `attributes_of`, past any `__setattr__` of its own."""
    kind: Any = type(thing)
    if issubclass(kind, type):
        type.__delattr__(thing, name) if value is ABSENT else type.__setattr__(thing, name, value)
    elif slot := _slots_of(kind).get(name):
        slot.__delete__(thing) if value is ABSENT else slot.__set__(thing, value)
    else:
        bind(object.__getattribute__(thing, "__dict__"), name, value)


def bind(namespace: dict[str, Any], name: str, value: object) -> None:
    namespace[name] = value
    if value is ABSENT:
        del namespace[name]


@lru_cache(maxsize=1024)
def _slots_of(kind: Any) -> dict[str, Any]:
    members = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    pairs = (pair for own in members for pair in own.items())
    return {name: slot for name, slot in pairs if isinstance(slot, types.MemberDescriptorType)}


def has_plain_state(thing: Any) -> bool:
    """Whether its attributes are its state. Those of threads, files and compiled code are not."""
    kind: Any = type(thing)
    if kind is types.FunctionType:  # a library's may wrap one of the user's
        return (
            is_user_code(thing)
            or "<locals>" in thing.__qualname__
            or _is_user_module(thing.__module__)
        )
    if issubclass(kind, type):
        return is_user_code(thing)
    return _instances_have_plain_state(kind) and not is_plain_sb3_model(thing)


@lru_cache(maxsize=1024)
def _instances_have_plain_state(kind: Any) -> bool:
    package = package_of(kind.__module__)
    if (package in _STANDARD and not is_user_code(kind)) or library_name(kind) in _READ_ONLY:
        return package in _PLAIN_DATA and kind.__name__ != "_lru_cache_wrapper"
    return issubclass(kind, CONTAINERS) or (is_pure_python(kind) and not issubclass(kind, Enum))


def is_pure_python(kind: Any) -> bool:
    """Whether it and its bases are written in Python, whose classes can be altered."""
    bases = set(kind.__mro__) - {object, Generic}
    compiled = (isinstance(vars(base).get("__new__"), types.BuiltinMethodType) for base in bases)
    return not any(compiled) and not any(base.__flags__ & _IMMUTABLE_TYPE for base in bases)


def is_plain_sb3_model(thing: Any) -> bool:
    """Whether it is a Stable-Baselines3 model with none of the user's code in its `predict`."""
    if not (library_name(type(thing)) and hasattr(type(thing), "get_env")):
        return False
    parts = [thing, *thing.policy.modules()]
    return not any(is_user_code(type(part)) or "predict" in vars(part) for part in parts)


def is_layer(thing: object) -> bool:
    """Whether it is an env or a wrapper, of any library."""
    kind = type(thing)
    return hasattr(kind, "step") and hasattr(kind, "reset") and hasattr(kind, "close")


def library_name(kind: type) -> str | None:
    """The name of a class of ours or of a library that we know, without importing that."""
    return kind.__name__ if is_known_library(kind.__module__) else None


def is_known_library(module: str | None) -> bool:
    return package_of(module) in _KNOWN_PACKAGES


def is_user_code(code: Any) -> bool:
    """Whether a class or function is from a script or project, rather than an installed library."""
    is_function = isinstance(code, types.FunctionType)
    return _is_user_module(code.__globals__.get("__name__") if is_function else code.__module__)


@lru_cache(maxsize=4096)
def _is_user_module(module: str | None) -> bool:
    if module in (None, "__main__") or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file or is_known_library(module)
    standard = (
        Path(file).is_relative_to(_STANDARD_FOLDER) if file else package_of(module) in _STANDARD
    )
    return not (installed or standard or file.endswith((".so", ".pyd")))


def globals_used(function: types.FunctionType) -> dict[str, Any]:
    names = global_names(function.__code__, "LOAD_GLOBAL", "STORE_GLOBAL", "LOAD_NAME")
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


@lru_cache(maxsize=4096)
def global_names(code: types.CodeType, *operations: str) -> list[str]:
    """The names on which the code, with any that is nested in it, does these operations."""
    nested = (part for part in code.co_consts if isinstance(part, types.CodeType))
    own = [one.argval for one in dis.get_instructions(code) if one.opname in operations]
    return own + [name for part in nested for name in global_names(part, *operations)]


def bytes_in(thing: Any) -> int:
    """The size of an array or a dense tensor, and 0 for anything else."""
    kind = type(thing)
    if kind.__name__ in ("Tensor", "Parameter") and package_of(kind.__module__) == "torch":
        odd = thing.is_meta or thing.is_quantized or thing.is_nested
        return 0 if odd or str(thing.layout) != "torch.strided" else int(thing.nbytes)
    return int(thing.nbytes) if issubclass(kind, np.ndarray) else 0
