"""Copies an env, and whatever in a policy leads to it, so that playing changes neither."""

import types
from collections import Counter, deque
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from crmac_baselines.interop.objects import graph
from crmac_baselines.interop.objects.graph import ObjectGraph, ids_that_reach, reachable
from crmac_baselines.interop.objects.pickling import Pickler, Unpickler, is_constant
from crmac_baselines.interop.protocols import (
    EnvLayer,
)

_MOST_BYTES = 200_000_000  # in the copies that play at once


class EnvCopy(NamedTuple):
    env: EnvLayer
    policy: object  # the original, unless it holds the env


class EnvCopier:
    """Makes copies of `env` as it is now, each with a `policy` that sees the copy in its place.

    Of the policy, only what leads to the env is copied. The rest is shared. `of_policy` is what
    the policy reaches, if that is known already.
    """

    def __init__(
        self, env: object, policy: object = None, of_policy: ObjectGraph | None = None
    ) -> None:
        of_env, of_policy = reachable(env), of_policy or reachable(policy)
        everything = of_env | of_policy
        # A space or a function is the same wherever it is read, so holding one leads nowhere.
        spaces = reachable(*(one for one in of_env.values() if issubclass(type(one), gym.Space)))
        state = {key for key, one in of_env.items() if _is_state(one)} - spaces.keys()
        copied = {key for key, one in of_env.items() if not is_constant(one)}
        # Copies of arrays that share memory would come apart, so those stay as they are.
        self.aliased = [one for one in _aliased(everything) if id(one) in copied]
        kept = set(map(id, self.aliased))
        copied |= ids_that_reach((state - kept) & of_policy.keys(), of_policy)
        copied |= ids_that_reach(_sharing_variables(copied, everything), of_policy)
        self.copies_policy = id(policy) in copied
        self._shared = {key: everything[key] for key in (everything.keys() - copied) | kept}
        self._pickle = Pickler(of_env, self._shared).dumps((env, policy))

    @property
    def most_at_once(self) -> int:
        return 1 if self.aliased else max(1, _MOST_BYTES // len(self._pickle))

    def __call__(self) -> EnvCopy:
        return EnvCopy(*Unpickler(self._pickle, self._shared).load())


def _is_state(thing: object) -> bool:
    mutable = dict, list, set, deque, types.CellType, np.random.Generator
    if issubclass(type(thing), type):  # a policy may look for a layer by its class
        return not is_constant(thing)
    has_attributes = graph.has_plain_state(thing) and type(thing) is not types.FunctionType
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
    functions = list(filter(graph.is_user_code, functions))
    used = {id(function): variables(function, "LOAD_GLOBAL") for function in functions}
    rebound = set().union(*map(variables, functions))
    taken = rebound & set().union(*(used[key] for key in copied & used.keys()))
    return {key for key, names in used.items() if names & taken}
