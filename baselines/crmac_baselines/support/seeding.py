"""Giving someone's random generators known seeds for a while."""

import contextlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.support.holdings import ABSENT, bind, holdings

_TURN = threading.RLock()  # global generators and torch's settings serve one thread at a time


@contextlib.contextmanager
def seeded(*owners: Any, seed: int = 0) -> Iterator[Callable[[], bool]]:
    """Seed the global generators and all that these hold, and put them back afterwards.

    This gives a function that says whether any random number has been drawn.
    """
    torch = sys.modules.get("torch")
    shared = [np.random, random, *([torch.default_generator] if torch else [])]
    kinds = np.random.Generator, np.random.RandomState, random.Random, *map(type, shared[2:])
    with _TURN, contextlib.ExitStack() as undo:
        readers = [_reseed(generator, seed, undo) for generator in shared]
        for thing in (x for x in holdings(*owners).values() if type(x) is not random.SystemRandom):
            stream, kind = [seed, 2, len(readers)], type(thing)
            if issubclass(kind, gym.Space | gym.Env) and vars(thing).get("_np_random") is None:
                own = vars(thing)  # it would seed itself
                undo.callback(bind, own, "_np_random", own.get("_np_random", ABSENT))
                own["_np_random"] = np.random.default_rng()
                readers.append(_reseed(own["_np_random"], stream, undo))
            elif issubclass(kind, kinds) and thing not in shared:
                number = int(np.random.SeedSequence(stream).generate_state(1)[0])
                readers.append(_reseed(thing, number, undo))
        before = [_comparable(read()) for read in readers]
        yield lambda: before != [_comparable(read()) for read in readers]


def _reseed(generator: Any, seed: Any, undo: contextlib.ExitStack) -> Callable[[], Any]:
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
