"""Seeds the random generators that a user's objects hold, and later restores them."""

import contextlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.interop.objects.graph import ABSENT, ObjectGraph, bind

_SELF_SEEDING = gym.Space, gym.Env
_LOCK = threading.RLock()  # global generators and torch's settings serve one thread at a time


class SeededGenerators:
    """Generators of any kind, each with a known seed until `undo` closes."""

    def __init__(self, undo: contextlib.ExitStack) -> None:
        self._undo = undo
        self._starts: list[tuple[Callable[[], Any], Callable[[Any], None], Any]] = []

    def __len__(self) -> int:
        return len(self._starts)

    def add(self, generator: Any, seed: Any) -> None:
        read, write = _accessors(generator)
        self._undo.callback(write, read())
        if isinstance(generator, np.random.Generator):
            write(type(generator.bit_generator)(seed).state)
        elif isinstance(generator, np.random.RandomState) and read()["bit_generator"] != "MT19937":
            bits = type(generator._bit_generator)(seed)  # `seed` works on the Mersenne Twister only
            write({**bits.state, "has_gauss": 0, "gauss": 0.0})
        elif hasattr(generator, "manual_seed"):
            generator.manual_seed(seed % 2**64)
        else:
            generator.seed(seed % 2**32)
        self._starts.append((read, write, read()))

    def any_drawn(self) -> bool:
        return any(_comparable(read()) != _comparable(start) for read, _, start in self._starts)

    def rewind(self) -> None:
        for _, write, start in self._starts:
            write(start)


@contextlib.contextmanager
def seeded(objects: ObjectGraph, seed: int = 0) -> Iterator[SeededGenerators]:
    """Seed the global generators and any among these, and put them back afterwards."""
    torch = sys.modules.get("torch")
    shared = [np.random, random, *([torch.default_generator] if torch else [])]
    kinds = np.random.Generator, np.random.RandomState, random.Random, *map(type, shared[2:])
    with _LOCK, contextlib.ExitStack() as undo:
        seeds = SeededGenerators(undo)
        for generator in shared:
            seeds.add(generator, seed)
        for thing in (x for x in objects.values() if type(x) is not random.SystemRandom):
            stream, kind = [seed, 2, len(seeds)], type(thing)
            if issubclass(kind, _SELF_SEEDING) and vars(thing).get("_np_random") is None:
                own = vars(thing)
                undo.callback(bind, own, "_np_random", own.get("_np_random", ABSENT))
                own["_np_random"] = np.random.default_rng()
                seeds.add(own["_np_random"], stream)
            elif issubclass(kind, kinds) and thing not in shared:
                seeds.add(thing, int(np.random.SeedSequence(stream).generate_state(1)[0]))
        yield seeds


def _accessors(generator: Any) -> tuple[Callable[[], Any], Callable[[Any], None]]:
    """What reads its state, and what writes that."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        return partial(getattr, bits, "state"), partial(setattr, bits, "state")
    if generator is np.random or isinstance(generator, np.random.RandomState):
        return partial(generator.get_state, legacy=False), generator.set_state
    if hasattr(generator, "getstate"):
        return generator.getstate, generator.setstate
    return generator.get_state, generator.set_state


def _comparable(state: object) -> Any:
    if isinstance(state, dict):
        return [_comparable(part) for part in state.values()]
    return np.asarray(state).tobytes() if hasattr(state, "shape") else state
