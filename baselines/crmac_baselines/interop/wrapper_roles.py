"""Lists what each known kind of env wrapper does. A wrapper that is not listed may do anything."""

from enum import Enum, auto
from typing import Any, cast

from crmac_baselines.interop.objects.graph import is_known_library, library_name
from crmac_baselines.interop.protocols import (
    Normaliser,
)


class Role(Enum):
    NEUTRAL = auto()  # our env, a holder of sub-envs, or something that only watches
    REWARDS = auto()  # changes rewards alone
    OBSERVATION = auto()  # changes each observation by its `observation` method
    ACTION = auto()  # changes each action by its `action` method
    NORMALISER = auto()  # VecNormalize
    OBSERVATION_STREAM = auto()  # changes observations alone, but by batch or from earlier ones
    ACTION_STREAM = auto()  # passes actions on, but by batch or by agent
    UNKNOWN = auto()


_CLASSES = {
    Role.NEUTRAL: "CrmacEnv CrmacVectorEnv CrmacVecEnv CrmacTeamEnv TeamAsOne TeamInTurns "
    "SyncVectorEnv DummyVecEnv Wrapper "
    "VectorWrapper OrderEnforcing PassiveEnvChecker TimeLimit Autoreset AutoResetWrapper "
    "RecordEpisodeStatistics RecordVideo RenderCollection HumanRendering DictInfoToList Monitor "
    "VecMonitor VecCheckNan VecVideoRecorder RecordRegret VectorRecordRegret VecRecordRegret "
    "CountSteps VectorCountSteps VecCountSteps",
    Role.REWARDS: "RewardWrapper VectorRewardWrapper NormalizeReward",
    Role.OBSERVATION: "ObservationWrapper",
    Role.ACTION: "ActionWrapper",
    Role.NORMALISER: "VecNormalize",
    Role.OBSERVATION_STREAM: "FrameStackObservation FrameStack TimeAwareObservation "
    "DelayObservation VecFrameStack VectorObservationWrapper VectorizeTransformObservation "
    "SlotHistory VectorSlotHistory VecSlotHistory",
    Role.ACTION_STREAM: "VectorActionWrapper VectorizeTransformAction BaseWrapper "
    "BaseParallelWrapper OrderEnforcingWrapper AssertOutOfBoundsWrapper CaptureStdoutWrapper "
    "aec_to_parallel_wrapper parallel_to_aec_wrapper",
}
_ROLES = {name: role for role, names in _CLASSES.items() for name in names.split()}
# A subclass may override these and keep its base's role.
_HOOKS = ("observation", "action", "reward", "render", "close")  # or their plurals


def role_of(layer: object) -> Role:
    """The role of the nearest listed class, unless the layer has replaced one of its methods."""
    kind = type(layer)
    base = next((one for one in kind.__mro__ if _listed(one)), None)
    if base is None:
        return Role.UNKNOWN
    for name in dir(base):
        method = getattr(base, name, None)
        free = name.startswith("__") or name.removesuffix("s") in _HOOKS
        if free or not hasattr(method, "__globals__"):
            continue
        own = getattr(kind, name)
        replaced = getattr(own, "__code__", None) is not getattr(method, "__code__", None)
        if replaced or name in vars(layer) or _is_patch(name, method):
            return Role.UNKNOWN
    return _listed(base) or Role.UNKNOWN


def _listed(kind: type) -> Role | None:
    name = library_name(kind) or ""
    if name == "NormalizeObservation" and ".vector." in kind.__module__:  # it has its own reset
        return Role.OBSERVATION_STREAM
    return _ROLES.get(name)


def shapes_rewards(layer: object) -> bool:
    """Whether it is one of the libraries' reward wrappers, or derives from one."""
    roles = set(map(_listed, type(layer).__mro__))
    return Role.REWARDS in roles or (
        Role.NORMALISER in roles and cast(Normaliser, layer).norm_reward
    )


def normalises_observations(layer: object) -> bool:
    """Whether it is Gymnasium's `NormalizeObservation`, single or vector, or derives from it."""
    return "NormalizeObservation" in map(library_name, type(layer).__mro__)


def has_masks(layer: object) -> bool:
    return "action_masks" in vars(layer) or hasattr(type(layer), "action_masks")


def _is_patch(name: str, method: Any) -> bool:
    """Whether someone has replaced a method on the listed class itself."""
    foreign = not is_known_library(method.__globals__["__name__"])
    return foreign and name.startswith(("step", "reset"))
