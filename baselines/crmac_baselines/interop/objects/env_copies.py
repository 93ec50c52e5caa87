"""Copying an env, and whatever leads to it, so that playing leaves the caller's own as it was."""

import types
from collections import Counter, deque
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.interop.objects import graph
from crmac_baselines.interop.objects.graph import ObjectGraph, leading_to, reachable
from crmac_baselines.interop.objects.pickling import Pickler, Unpickler, is_constant

_MOST_BYTES = 200_000_000  # in the copies that play at once


class EnvCopier:
    """Makes copies of `env` as it is now, each with a `user` that sees the copy in its place.

    Of the user, only what leads to the env is copied. The rest is shared. `theirs` is what the
    user holds, if that is known already.
    """

    def __init__(self, env: Any, user: Any = None, theirs: ObjectGraph | None = None) -> None:
        own, theirs = reachable(env), theirs or reachable(user)
        everything = own | theirs
        # A space or a function is the same wherever it is read, so holding one leads nowhere.
        spaces = reachable(*(one for one in own.values() if issubclass(type(one), gym.Space)))
        state = {key for key, one in own.items() if _is_state(one)} - spaces.keys()
        copied = {key for key, one in own.items() if not is_constant(one)}
        # Copies of arrays that share memory would come apart, so those stay as they are.
        self.aliased = [one for one in _aliased(everything) if id(one) in copied]
        kept = set(map(id, self.aliased))
        copied |= leading_to((state - kept) & theirs.keys(), theirs)
        copied |= leading_to(_sharing_variables(copied, everything), theirs)
        self.copies_user = id(user) in copied
        self._shared = {key: everything[key] for key in (everything.keys() - copied) | kept}
        self._pickle = Pickler(own, self._shared).dumps((env, user))

    @property
    def most_at_once(self) -> int:
        return 1 if self.aliased else max(1, _MOST_BYTES // len(self._pickle))

    def __call__(self) -> tuple[Any, Any]:
        env, user = Unpickler(self._pickle, self._shared).load()
        return env, user


def _is_state(thing: Any) -> bool:
    mutable = dict, list, set, deque, types.CellType, np.random.Generator
    if issubclass(type(thing), type):  # a policy may look for a layer by its class
        return not is_constant(thing)
    has_attributes = graph.is_open(thing) and type(thing) is not types.FunctionType
    return issubclass(type(thing), mutable) or has_attributes or bool(graph.bytes_in(thing))


def _aliased(everything: ObjectGraph) -> list[Any]:
    def address(array: Any) -> int:
        while isinstance(getattr(array, "base", None), np.ndarray):
            array = array.base
        is_array = isinstance(array, np.ndarray)
        return int(array.ctypes.data if is_array else array.untyped_storage().data_ptr())

    arrays = [one for one in everything.values() if graph.bytes_in(one)]
    counts = Counter(addresses := list(map(address, arrays)))
    return [array for array, at in zip(arrays, addresses, strict=True) if counts[at] > 1]


def _sharing_variables(copied: set[int], everything: ObjectGraph) -> set[int]:
    """Functions that use a `global` variable which a copied one uses, and so must go with it."""

    def variables(function: Any, *operations: str) -> set[tuple[int, str]]:
        names = graph.global_names(function.__code__, "STORE_GLOBAL", *operations)
        return {(id(function.__globals__), name) for name in names}

    functions = [x for x in everything.values() if type(x) is types.FunctionType]
    functions = list(filter(graph.is_users, functions))
    used = {id(function): variables(function, "LOAD_GLOBAL") for function in functions}
    rebound = set().union(*map(variables, functions))
    taken = rebound & set().union(*(used[key] for key in copied & used.keys()))
    return {key for key, names in used.items() if names & taken}
