"""Using someone's model for a while: with seeded random numbers, and leaving no trace."""

import contextlib
import copy
import functools
import random
import sys
import threading
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.problem import Problem

_MOST_OBJECTS, _MOST_ITEMS = 50_000, 1024  # a replay buffer is not searched to its end
_MOST_BYTES = 1_000_000  # anything larger is taken for a table that is only read
_LEAVES = (str, bytes, int, float, np.ndarray, np.generic, Problem, types.NoneType)
_LIBRARIES = frozenset({"numpy", "scipy", "numba", "torch", "gymnasium", "stable_baselines3"})
_LIBRARIES |= {"sb3_contrib", "crmac_gym", "crmac_baselines"} | sys.stdlib_module_names
_TURN = threading.RLock()  # global generators and torch's settings serve one borrower at a time


@contextlib.contextmanager
def borrowed(model: Any, *others: Any, seed: int = 0) -> Iterator[Callable[[], bool]]:
    """Seed the global generators and all that these hold, and put them back afterwards.

    Torch modules get their mode and running statistics back too, and `model` its attributes.
    This gives a function that says whether any random number has been drawn.
    """
    with _TURN, contextlib.ExitStack() as undo:
        torch = sys.modules.get("torch")
        shared = [np.random, random, *([torch.default_generator] if torch else [])]
        readers = [_reseed(generator, seed, undo) for generator in shared]
        for thing in _held_by([model, *others]):
            if torch and isinstance(thing, torch.nn.Module):
                _keep_module(thing, undo)
            elif isinstance(thing, gym.Space | gym.Env) and vars(thing).get("_np_random") is None:
                own = np.random.default_rng([seed, 2, len(readers)])  # else it would seed itself
                undo.callback(_unseed, vars(thing), "_np_random" in vars(thing))
                vars(thing)["_np_random"] = own
                readers.append(functools.partial(getattr, own.bit_generator, "state"))
            elif _is_generator(thing, torch) and thing not in shared:
                stream = np.random.SeedSequence([seed, 2, len(readers)])
                readers.append(_reseed(thing, int(stream.generate_state(1)[0]), undo))
        _keep_attributes(getattr(model, "__self__", model), undo)
        before = [_comparable(read()) for read in readers]
        yield lambda: before != [_comparable(read()) for read in readers]


def _is_generator(thing: Any, torch: Any) -> bool:
    kinds = np.random.Generator, np.random.RandomState, random.Random
    found = isinstance(thing, (*kinds, torch.Generator) if torch else kinds)
    return found and not isinstance(thing, random.SystemRandom)


def _reseed(generator: Any, seed: int, undo: contextlib.ExitStack) -> Callable[[], Any]:
    """Seed any kind of generator until `undo` closes, and give what reads its state."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        undo.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
        return lambda: bits.state
    python = hasattr(generator, "getstate")
    read: Callable[[], Any] = generator.getstate if python else generator.get_state
    undo.callback(generator.setstate if python else generator.set_state, read())
    if hasattr(generator, "manual_seed"):
        generator.manual_seed(seed % 2**64)
    else:
        generator.seed(seed % 2**32)
    return read


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return [_comparable(part) for part in state.values()]
    if isinstance(state, tuple) and isinstance(state[0], str):
        return [_comparable(part) for part in state]
    return np.asarray(state).tobytes() if hasattr(state, "shape") else state


def _put_back(attributes: dict[str, Any], saved: dict[str, Any]) -> None:
    for name in attributes.keys() - saved.keys():
        del attributes[name]
    attributes.update(saved)


def _unseed(attributes: dict[str, Any], was_there: bool) -> None:
    attributes["_np_random"] = None
    if not was_there:
        del attributes["_np_random"]


def _keep_module(module: Any, undo: contextlib.ExitStack) -> None:
    undo.callback(setattr, module, "training", module.training)
    if module.training:
        for buffer in module.buffers(recurse=False):
            undo.callback(buffer.data.copy_, buffer.detach().clone())


def _keep_attributes(owner: Any, undo: contextlib.ExitStack) -> None:
    """Let a policy that counts, or remembers, work on copies of its attributes."""
    may_be_training = hasattr(type(owner), "get_env")  # on another thread
    if may_be_training or _from_library(type(owner)) or not hasattr(owner, "__dict__"):
        return
    attributes = vars(owner)
    undo.callback(_put_back, attributes, dict(attributes))
    for name, part in attributes.items():
        if (
            isinstance(part, list | dict | set | deque | np.ndarray)
            and sys.getsizeof(part) < _MOST_BYTES
        ):
            attributes[name] = copy.copy(part)


def holds(owner: Any, things: Iterable[Any]) -> bool:
    """Whether `owner` can reach any of `things`."""
    wanted = set(map(id, things))
    return any(id(thing) in wanted for thing in _held_by([owner]))


def _held_by(owners: Iterable[Any]) -> list[Any]:
    """What the owners reach through attributes, containers, closures and globals, nearest first."""
    found: dict[int, Any] = {}
    waiting = deque(owners)
    while waiting and len(found) < _MOST_OBJECTS:
        thing = waiting.popleft()
        if not isinstance(thing, _LEAVES) and id(thing) not in found:
            found[id(thing)] = thing
            waiting.extend(_parts(thing))
    return list(found.values())


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, dict | list | tuple | deque):
        return list(islice(thing.values() if isinstance(thing, dict) else thing, _MOST_ITEMS))
    if isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return thing.__self__, getattr(thing, "__func__", None)
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.CellType):
        with contextlib.suppress(ValueError):  # an empty one
            return [thing.cell_contents]
    if isinstance(thing, types.FunctionType):
        names = [] if _from_library(thing) else _names_used(thing.__code__)
        used = [thing.__globals__.get(name) for name in names]
        return thing.__closure__, thing.__defaults__, thing.__kwdefaults__, *used
    if isinstance(thing, type):
        return [] if _from_library(thing) else [*vars(thing).values(), *thing.__bases__]
    if isinstance(thing, types.ModuleType) or type(thing).__module__ == "logging":
        return []
    attributes = dict(getattr(thing, "__dict__", {}))
    if hasattr(type(thing), "get_env"):  # a model acts without the env that it was trained on
        attributes.pop("env", None), attributes.pop("_vec_normalize_env", None)
    return *attributes.values(), type(thing)


def _from_library(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] in _LIBRARIES


def _names_used(code: types.CodeType) -> list[str]:
    nested = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in nested for name in _names_used(part))]
