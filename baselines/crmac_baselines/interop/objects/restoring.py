"""Takes a snapshot of a user's object, and later restores it in place."""

import array
import contextlib
import logging
import operator
import sys
import threading
import types
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.interop.objects import graph
from crmac_baselines.interop.objects.graph import ABSENT, ObjectGraph, reachable
from crmac_baselines.interop.objects.seeding import seeded

_MOST_BYTES = 64_000_000  # of arrays and tensors, smallest first
_MUTABLE = dict, list, deque, set, bytearray, array.array


class Snapshot(NamedTuple):
    objects: ObjectGraph
    restore: Callable[[], None]
    has_drawn: Callable[[], bool]  # any random number


@contextlib.contextmanager
def restored_afterwards(*owners: object) -> Iterator[Snapshot]:
    """Note the state of all that these hold, and put it back in place afterwards.

    Meanwhile, random generators have known seeds and this thread's `logging` is dropped.
    """
    objects = reachable(*owners)
    with _unlogged(), seeded(objects) as seeds:
        steps = [step for thing in _within_size(objects) for step in _restoring_steps(thing)]

        def restore() -> None:
            seeds.rewind()
            for step in steps:
                step()

        try:
            yield Snapshot(objects, restore, seeds.any_drawn)
        finally:
            restore()


def fingerprint(owner: object) -> list[Any]:
    """Its state by value, to compare with that at another time."""
    values: list[Any] = []
    for thing in _within_size(reachable(owner)):
        values += [part for _, part in graph.parts_of(thing) if issubclass(type(part), graph.ATOMS)]
        if issubclass(type(thing), np.ndarray | bytearray | array.array):
            values.append(zlib.crc32(np.asarray(thing).tobytes()))
        elif graph.bytes_in(thing):
            values.append(zlib.crc32(thing.detach().cpu().cdouble().numpy().tobytes()))
        elif issubclass(type(thing), graph.CONTAINERS):
            values.append(len(thing))
    return values


def _within_size(objects: ObjectGraph) -> list[Any]:
    ordered = sorted(objects.values(), key=graph.bytes_in)
    totals = accumulate(map(graph.bytes_in, ordered))
    return [thing for thing, total in zip(ordered, totals, strict=True) if total <= _MOST_BYTES]


def _restoring_steps(thing: Any) -> Iterator[Callable[[], Any]]:
    """Steps that put back its own state, but not that of its parts."""
    kind = type(thing)
    if issubclass(kind, _MUTABLE):
        yield partial(_refill, thing, _contents(thing))
    elif issubclass(kind, np.ndarray) and thing.flags.writeable:
        yield partial(_rewrite_array, thing, thing.copy())
    elif graph.bytes_in(thing) and not issubclass(kind, np.ndarray):
        yield partial(_rewrite_tensor, thing, thing.data, thing.detach().clone())
        if thing.is_leaf and thing.requires_grad:
            yield partial(
                setattr, thing, "grad", None if thing.grad is None else thing.grad.clone()
            )
    elif kind is types.CellType:
        with contextlib.suppress(ValueError):  # an empty one
            yield partial(setattr, thing, "cell_contents", thing.cell_contents)
    elif kind is types.FunctionType and graph.is_user_code(thing):
        for name in graph.global_names(thing.__code__, "STORE_GLOBAL"):
            yield partial(graph.bind, thing.__globals__, name, thing.__globals__.get(name, ABSENT))
    elif graph.is_plain_sb3_model(
        thing
    ):  # it changes only its mode, and may train on another thread
        yield from (partial(setattr, x, "training", x.training) for x in thing.policy.modules())
    if graph.has_plain_state(thing):
        yield partial(_reassign, thing, kind, graph.attributes_of(thing))


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, saved: list[Any]) -> None:
    now = _contents(container)
    same = operator.eq if isinstance(container, bytearray | array.array) else operator.is_
    if len(now) == len(saved) and all(map(same, now, saved)):
        return
    if isinstance(container, dict):
        container.clear()
        container.update(dict(zip(saved, saved[len(saved) // 2 :], strict=False)))
    elif isinstance(container, set | deque):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)
    else:
        is_array = isinstance(container, array.array)
        container[:] = array.array(container.typecode, saved) if is_array else saved


def _rewrite_array(target: Any, saved: Any) -> None:
    if target.tobytes() != saved.tobytes():
        target[...] = saved


def _rewrite_tensor(target: Any, data: Any, saved: Any) -> None:
    if target.data_ptr() != data.data_ptr():
        target.data = data
    if not data.equal(saved):
        with sys.modules["torch"].inference_mode():  # in which a tensor of any mode may be written
            data.copy_(saved)


def _reassign(thing: object, kind: type, saved: dict[str, Any]) -> None:
    if type(thing) is not kind:  # as a lazy layer does to itself
        object.__setattr__(thing, "__class__", kind)
    now = graph.attributes_of(thing)
    for name in now | saved:
        if now.get(name, ABSENT) is not saved.get(name, ABSENT):
            graph.assign(thing, name, saved.get(name, ABSENT))


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    this_thread = threading.get_ident()

    def from_others(transcript: logging.LogRecord) -> bool:
        return transcript.thread != this_thread

    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    with contextlib.ExitStack() as undo:
        for handler in {one for logger in loggers for one in getattr(logger, "handlers", ())}:
            handler.addFilter(from_others)
            undo.callback(handler.removeFilter, from_others)
        yield
