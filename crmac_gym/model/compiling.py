"""Compiles functions with Numba and caches them. The single env never imports this module."""

import contextlib
import inspect
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.extending import register_jitable

from crmac_gym.model import rules

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels write into arrays that they are given and allocate nothing. That lets reference
# counting go (`_nrt`), which would otherwise cost more than the slot's arithmetic.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_HELPER_FILES: dict[int, str] = {}


def helper(function: Function) -> Function:
    """Let kernels call this function. It stays plain Python for other callers."""
    _HELPER_FILES[id(function)] = inspect.getfile(function)
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable."""
    # Numba watches only the kernel's own file, so a change to a helper or to an imported
    # constant must rename the cache.
    used = function.__globals__.values()
    files = {_HELPER_FILES.get(id(value), __file__) for value in used}
    files |= {_HELPER_FILES[id(rule)] for rule in rules.COMPILED}
    sources = b"".join(Path(file).read_bytes() for file in sorted(files))
    sources += repr([value for value in used if isinstance(value, int | float)]).encode()
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled._cache = _OptionalCache(function)
    return cast(Function, compiled)


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """What `cache=True` sets up, except that a full disk costs only a later compilation."""

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            # The index is written first, and may now point at an older kernel's file.
            with contextlib.suppress(OSError):
                Path(self._cache_file._index_path).unlink()


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause, once. Numba sends this event only when its cache has no kernel."""

    shown = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("crmac_") and not self.shown:
            self.shown = True
            print("crmac: compiling kernels for first use; a few seconds.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
for _rule in rules.COMPILED:
    helper(_rule)
