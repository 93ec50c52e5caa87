"""Copying an env with its wrappers, so that playing it leaves the caller's own as it was.

Pickling with cloudpickle also copies what a closure holds, which `copy.deepcopy` would share.
"""

import copy
import csv
import inspect
import io
import pickle
import sys
import threading
import types
from typing import Any, NoReturn

import cloudpickle
import gymnasium as gym

# Windows and videos in the making stay with the original.
_BLANKS: dict[str, Any] = {
    "_window": None,
    "recorded_frames": [],
    "video_recorder": None,
    "recording": False,
}
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "crmac_gym.", "crmac_baselines.")
_WORKER_HOLDERS = ("SubprocVecEnv", "AsyncVectorEnv")
_COURIER = "_crmac_courier"
_PIPES = threading.RLock()  # two threads must not talk to one worker at once


def library_name(kind: type) -> str | None:
    """The name of a class of Gymnasium's, Stable-Baselines3's or ours, without importing them."""
    return kind.__name__ if kind.__module__.startswith(_LIBRARIES) else None


def has_workers(env: Any) -> bool:
    return any(library_name(kind) in _WORKER_HOLDERS for kind in type(env).__mro__)


def copy_of(env: Any) -> Any:
    """A copy in this process, whose open files lead nowhere."""
    return _Unpickler(io.BytesIO(pickled(env))).load()


def copy_with(env: Any, policy: Any) -> tuple[Any, Any]:
    """Copies of both, so that a policy which looks into the env looks into its copy."""
    if isinstance(policy, types.FunctionType):  # one that can be imported would be shared
        parts = policy.__code__, policy.__globals__, None, policy.__defaults__, policy.__closure__
        policy, original = types.FunctionType(*parts), policy
        policy.__kwdefaults__ = original.__kwdefaults__
    env, policy = copy_of((env, policy))
    return env, policy


def pickled(env: Any) -> bytes:
    stream = io.BytesIO()
    try:
        _Pickler(stream).dump(env)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise ValueError(f"Cannot copy the env, and scoring plays only a copy: {error}") from error
    return stream.getvalue()


def worker_copies(holder: Any) -> list[Any]:
    """Copies of the sub-envs that a vector env keeps in other processes, with their wrappers."""
    with _PIPES:
        holder.set_attr(_COURIER, _send_env)
        parcels = (holder.call if hasattr(holder, "call") else holder.env_method)(_COURIER)
    for parcel in parcels:
        if isinstance(parcel, str):
            raise ValueError(f"Cannot see the envs in other processes. {parcel}")
    return [_Unpickler(io.BytesIO(parcel)).load() for parcel in parcels]


def _send_env() -> bytes | str:
    """Runs in a worker, which an exception would kill.

    Workers offer no way to ask for their outermost wrapper. It is the one on which this function
    was set, and the loop that calls this holds it.
    """
    try:
        held = sys._getframe(1).f_locals.values()
        env = next(one for one in held if isinstance(one, gym.Env) and _COURIER in vars(one))
        delattr(env, _COURIER)
        return pickled(env)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if isinstance(thing, io.IOBase) and not thing.closed and thing.writable():
            return (io.StringIO if isinstance(thing, io.TextIOBase) else io.BytesIO), ()
        if isinstance(thing, type | types.FunctionType) or kind in self.dispatch_table:
            return super().reducer_override(thing)
        if has_workers(thing):
            return _in_one_process, _without_workers(thing)
        if isinstance(thing, gym.Env | gym.vector.VectorEnv) or hasattr(kind, "step_wait"):
            # Not their own pickling: some forget their state, or the env that they wrap.
            return object.__new__, (kind,), _attributes(thing), None, None, _set_attributes
        if kind in _MADE_ANEW:
            return _MADE_ANEW[kind], ()
        # The copy of something that cleans up after itself would clean up after the original.
        if hasattr(kind, "__del__") and not isinstance(thing, io.StringIO | io.BytesIO):
            return _Uncopied, (kind.__name__,)
        try:
            return thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL - 1)  # the last without buffers
        except (TypeError, RuntimeError, pickle.PicklingError):
            return _Uncopied, (kind.__name__,)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name == "_make_skeleton_class":
            # Given its tracking id, cloudpickle would overwrite the methods of the caller's class.
            return lambda *parts: found(*parts[:4], None, *parts[5:])
        return found


class _Uncopied:
    """Stands in for something that cannot be copied, which matters only if it is used."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            f"Cannot play the env: it uses a {self._kind}, which cannot be copied, and scoring "
            "plays only a copy. Pass an env without it."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    __call__ = __iter__ = __next__ = __getitem__ = __enter__ = __exit__ = _refuse


def _attributes(layer: Any) -> dict[str, Any]:
    attributes = dict(vars(layer))
    if "_window" in attributes or "video_folder" in attributes:
        attributes |= {name: copy.copy(_BLANKS[name]) for name in _BLANKS.keys() & attributes}
    if "class_attributes" in attributes:
        attributes["class_attributes"] = None
    return attributes


def _set_attributes(layer: Any, attributes: dict[str, Any]) -> None:
    if "class_attributes" in attributes:  # a VecEnvWrapper's list of its class's members
        attributes["class_attributes"] = dict(inspect.getmembers(type(layer)))
    object.__getattribute__(layer, "__dict__").update(attributes)


def _without_workers(holder: Any) -> tuple[list[Any], dict[str, Any] | None]:
    patched = any(callable(part) and hasattr(type(holder), n) for n, part in vars(holder).items())
    if patched or library_name(type(holder)) is None:
        raise ValueError(
            f"Cannot play {type(holder).__name__}: it has methods of its own and envs in other "
            "processes, so it cannot be copied. Pass a vector env that runs in this process."
        )
    if not isinstance(holder, gym.vector.VectorEnv):
        return worker_copies(holder), None
    names = {"autoreset_mode", "observation_mode"} & set(vars(holder))
    return worker_copies(holder), {name: getattr(holder, name) for name in names}


def _in_one_process(envs: list[Any], gymnasium_options: dict[str, Any] | None) -> Any:
    makers: list[Any] = [lambda env=env: env for env in envs]
    if gymnasium_options is not None:
        return gym.vector.SyncVectorEnv(makers, **gymnasium_options)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(makers)


def _csv_sink() -> Any:
    return csv.writer(io.StringIO())


def _lock() -> Any:
    return threading.RLock()


_MADE_ANEW = {
    type(_csv_sink()): _csv_sink,
    type(threading.Lock()): _lock,
    type(threading.RLock()): _lock,
}
