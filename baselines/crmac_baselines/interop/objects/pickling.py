"""Pickles an env whole: with the user's own code, and with sub-envs in other processes."""

import abc
import builtins
import gc
import io
import marshal
import pickle
import threading
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym

from crmac_baselines.interop.objects import graph
from crmac_baselines.interop.objects.graph import library_name, reachable
from crmac_baselines.interop.objects.placeholders import open_to_read, placeholder_for

_CLASS_HEADER = ("__module__", "__slots__", "__orig_bases__")
_FUNCTION_STATE = ("__module__", "__qualname__", "__defaults__", "__kwdefaults__", "__dict__")
_WORKER_HOLDERS = ("SubprocVecEnv", "AsyncVectorEnv")
_ENV_SENDER = "_crmac_courier"
_PIPES = threading.RLock()  # two threads must not talk to one worker at once


def pickled(thing: object) -> bytes:
    """All of it, for `pickle.loads` in any process."""
    return Pickler(reachable(thing), {}).dumps(thing)


def reduce_code(code: types.CodeType) -> tuple[Callable[[bytes], object], tuple[bytes]]:
    """With the name of its file, which tracebacks need and cloudpickle may drop."""
    return marshal.loads, (marshal.dumps(code),)


def is_constant(thing: Any) -> bool:
    """Whether a copy of an env may share it with the original."""
    kind = type(thing)
    if issubclass(kind, type):
        plain = kind in (type, abc.ABCMeta) and not issubclass(thing, BaseException)
        return not (plain and graph.is_user_code(thing))
    closed = kind is types.FunctionType or library_name(kind) is not None
    return kind in (object, types.ModuleType) or (closed and not graph.has_plain_state(thing))


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Takes the user's code by value, since a name would lead back to the caller's variables."""

    def __init__(self, own: dict[int, Any], shared: dict[int, Any]) -> None:
        super().__init__(stream := io.BytesIO(), protocol=4)  # the last without buffers
        self._stream, self._attribute_paths, self._shared = (
            stream,
            graph.attribute_paths(own),
            shared,
        )
        self._namespaces: dict[int, dict[str, Any]] = {}

    def dumps(self, thing: object) -> bytes:
        try:
            self.dump(thing)
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            raise ValueError(
                f"Cannot copy the env, and scoring plays only a copy: {error}"
            ) from error
        return self._stream.getvalue()

    def persistent_id(self, thing: object) -> int | None:
        return id(thing) if id(thing) in self._shared else None

    def reducer_override(self, thing: object) -> Any:
        kind = type(thing)
        if isinstance(thing, types.CodeType):
            return reduce_code(thing)
        if kind is types.FunctionType and graph.has_plain_state(thing):
            return self._reduce_function(thing)
        if issubclass(kind, type) and not is_constant(thing):
            return _reduce_class(thing)
        if kind is types.CellType:  # cloudpickle's functions do not share theirs
            return kind, (), gc.get_referents(thing), None, None, _fill_cell
        if issubclass(kind, type | types.FunctionType):
            return super().reducer_override(thing)
        if has_workers(thing):
            return _in_one_process, _without_workers(thing)
        whole = graph.is_layer(thing) or graph.is_user_code(kind)
        if whole and graph.has_plain_state(thing) and graph.is_pure_python(kind):
            # Not its own pickling, which may forget its state, or the env that it holds.
            return _blank, (kind,), _attributes(thing), None, None, _assign_all
        return placeholder_for(thing, self._attribute_paths.get(id(thing), "it")) or NotImplemented

    def _reduce_function(self, function: Any) -> Any:
        own = {name: function.__globals__.get(name) for name in ("__name__", "__package__")}
        own |= {"__builtins__": builtins, "open": open_to_read}
        namespace = self._namespaces.setdefault(id(function.__globals__), own)
        arguments = function.__code__, namespace, function.__name__, None, function.__closure__
        state = graph.globals_used(function), {x: getattr(function, x) for x in _FUNCTION_STATE}
        return types.FunctionType, arguments, state, None, None, _fill_function


class Unpickler(pickle.Unpickler):
    def __init__(self, pickle_bytes: bytes, shared: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(pickle_bytes))
        self._shared = shared

    def persistent_load(self, key: int) -> Any:
        return self._shared[key]


def _reduce_class(kind: Any) -> Any:
    header = {name: vars(kind)[name] for name in _CLASS_HEADER if name in vars(kind)}
    made_with_it = types.MemberDescriptorType, types.GetSetDescriptorType
    members = {name: x for name, x in vars(kind).items() if not isinstance(x, made_with_it)}
    members.pop("_abc_impl", None)
    return type(kind), (kind.__name__, kind.__bases__, header), members, None, None, _assign_all


def _blank(kind: type) -> Any:
    if hasattr(kind, "__del__") and graph.is_user_code(
        kind
    ):  # it would clean up after the original
        members = {"__module__": kind.__module__, "__slots__": (), "__del__": lambda self: None}
        kind = type(kind)(kind.__name__, (kind,), members)
    return object.__new__(kind)


def _attributes(thing: object) -> dict[str, Any]:
    """Windows and videos in the making stay with the original."""
    attributes = graph.attributes_of(thing)
    if library_name(type(attributes.get("_window"))):
        attributes["_window"] = None
    if {"video_folder", "recording"} <= attributes.keys():
        attributes |= {"recorded_frames": [], "video_recorder": None, "recording": False}
    if "class_attributes" in attributes:  # a VecEnvWrapper reads only the names in this
        attributes["class_attributes"] = dict.fromkeys(attributes["class_attributes"])
    return attributes


def _assign_all(thing: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        graph.assign(thing, name, value)


def _fill_cell(cell: Any, contents: list[Any]) -> None:
    for value in contents:
        cell.cell_contents = value


def _fill_function(function: Any, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    function.__globals__.update(state[0])
    for name, value in state[1].items():
        setattr(function, name, value)


def has_workers(env: object) -> bool:
    return any(library_name(kind) in _WORKER_HOLDERS for kind in type(env).__mro__)


def worker_copies(holder: Any) -> list[Any]:
    """Copies of the sub-envs that a vector env keeps in other processes, with their wrappers."""
    if holder.closed or not all(process.is_alive() for process in holder.processes):
        raise ValueError(f"The {type(holder).__name__} is closed. Pass its scenario or a new env.")
    with _PIPES:
        holder.set_attr(_ENV_SENDER, _send_env)
        pickles = (holder.call if hasattr(holder, "call") else holder.env_method)(_ENV_SENDER)
    for pickle_bytes in pickles:
        if isinstance(pickle_bytes, str):
            raise ValueError(f"Cannot see the envs in other processes. {pickle_bytes}")
    return [pickle.loads(pickle_bytes) for pickle_bytes in pickles]


def _send_env() -> bytes | str:
    """Runs in a worker, which an exception would kill.

    Workers offer no way to ask for their outermost wrapper. It is the one that holds this function.
    """
    try:
        envs = (one for one in gc.get_objects() if gym.Env in type(one).__mro__)
        env = next(one for one in envs if vars(one).pop(_ENV_SENDER, None))
        return pickled(env)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _without_workers(holder: object) -> tuple[list[Any], dict[str, Any] | None]:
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
