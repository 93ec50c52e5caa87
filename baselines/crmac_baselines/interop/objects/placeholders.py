"""Gives a copy of an env placeholders for files, locks and other things that cannot be copied."""

import csv
import io
import threading
import weakref
from functools import partial
from pathlib import Path
from types import MethodType
from typing import Any, NoReturn

import cloudpickle

from crmac_baselines.interop.objects import graph

_CSV_WRITER = type(csv.writer(io.StringIO()))
_STRONG: dict[type, type] = {weakref.WeakValueDictionary: dict, weakref.WeakSet: set}
_LOCKS = type(threading.Lock()), type(threading.RLock())


def placeholder_for(thing: Any, place: str) -> Any:
    """How to make one for this thing, as `__reduce__` would say, or None if it needs none."""
    kind = type(thing)
    if issubclass(kind, io.IOBase) and not thing.closed and thing.writable():
        return open_to_read, ("", "a" if issubclass(kind, io.TextIOBase) else "ab")
    if issubclass(kind, Path):
        return _PathToRead, (str(thing),)
    if kind is _CSV_WRITER:
        return csv.writer, (io.StringIO(),)
    if kind in _LOCKS:
        return threading.RLock, ()
    # Weak links become strong, since nothing else may keep the copy of their target alive.
    if issubclass(kind, weakref.ref):
        return partial, (_same, thing())
    if kind in weakref.ProxyTypes:
        return _same, (graph.referent(thing),)
    if kind in _STRONG:
        return _STRONG[kind], (_STRONG[kind](thing),)
    return None if _can_be_copied(thing) else (_Uncopied, (place, kind.__name__))


def open_to_read(file: Any, mode: str = "r", *arguments: Any, **keywords: Any) -> Any:
    """`open`, except that what is appended goes nowhere.

    Other writing is refused: code that rewrites a file may read it back, or delete the last one.
    """
    if "a" in mode:
        return io.BytesIO() if "b" in mode else io.StringIO()
    if set(mode) & set("wx+"):
        raise ValueError(
            f"Cannot play the env: it would write to {file}, and scoring leaves your files alone. "
            "Pass the env without the wrapper that writes it, or its scenario."
        )
    return open(file, mode, *arguments, **keywords)  # noqa: PTH123


def _same(thing: object) -> Any:
    return thing


def _can_be_copied(thing: object) -> bool:
    """What holds other objects is copied part by part, so only the rest is tried."""
    kind = type(thing)
    if hasattr(kind, "__del__") and kind not in (io.StringIO, io.BytesIO, io.TextIOWrapper):
        return False  # its copy would clean up after the original
    whole = graph.has_plain_state(thing) or issubclass(
        kind, (*graph.CONTAINERS, *graph.LINKS, MethodType)
    )
    try:
        return whole or bool(graph.bytes_in(thing) or cloudpickle.dumps(thing))
    except Exception:  # its own pickling may raise anything
        return False


class _Uncopied:
    """Stands in for something that cannot be copied, which matters only if it is used."""

    def __init__(self, place: str, kind: str) -> None:
        self._place, self._kind = place, kind

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise ValueError(
            f"Cannot play the env: {self._place} holds a {self._kind}, which cannot be copied, and "
            "scoring plays only a copy. Pass the env without the wrapper that uses it, or its "
            "scenario."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    __call__ = __iter__ = __next__ = __len__ = __getitem__ = __setitem__ = _refuse
    __enter__ = __exit__ = _refuse

    def __bool__(self) -> bool:
        return True


class _PathToRead(type(Path())):  # type: ignore[misc]
    open = open_to_read
