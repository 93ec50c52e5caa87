"""What one layer of an env is known to do. Whatever is not listed here may do anything."""

from enum import Enum, auto
from typing import Any

from crmac_baselines.support.env_copies import library_name


class Role(Enum):
    NEUTRAL = auto()  # our env, a holder of sub-envs, or something that only watches
    REWARDS = auto()  # changes rewards alone
    OBSERVATION = auto()  # changes each observation by its `observation` method
    ACTION = auto()  # changes each action by its `action` method
    NORMALISER = auto()  # VecNormalize
    VIEW = auto()  # changes observations alone, but not one by one
    UNKNOWN = auto()


_CLASSES = {
    Role.NEUTRAL: "CrmacEnv CrmacVectorEnv CrmacVecEnv CrmacTeamEnv TeamAsOne "
    "SyncVectorEnv DummyVecEnv Wrapper "
    "VectorWrapper OrderEnforcing PassiveEnvChecker TimeLimit Autoreset AutoResetWrapper "
    "RecordEpisodeStatistics RecordVideo RenderCollection HumanRendering DictInfoToList Monitor "
    "VecMonitor VecCheckNan VecVideoRecorder",
    Role.REWARDS: "RewardWrapper VectorRewardWrapper NormalizeReward",
    Role.OBSERVATION: "ObservationWrapper",
    Role.ACTION: "ActionWrapper",
    Role.NORMALISER: "VecNormalize",
    Role.VIEW: "FrameStackObservation FrameStack TimeAwareObservation DelayObservation "
    "VecFrameStack VectorObservationWrapper VectorizeTransformObservation",
}
_ROLES = {name: role for role, names in _CLASSES.items() for name in names.split()}
# A subclass may override these and keep its base's role.
_HOOKS = ("observation", "observations", "action", "reward", "rewards", "render", "close")


def role_of(layer: Any) -> Role:
    """The role of the nearest listed class, unless the layer has replaced one of its methods."""
    kind = type(layer)
    base = next((one for one in kind.__mro__ if library_name(one) in _ROLES), None)
    if base is None:
        return Role.UNKNOWN
    for name in dir(base):
        method = getattr(base, name, None)
        if name.startswith("__") or name in _HOOKS or not hasattr(method, "__globals__"):
            continue
        own = getattr(kind, name)
        replaced = getattr(own, "__code__", None) is not getattr(method, "__code__", None)
        if replaced or name in vars(layer) or _is_patch(name, method):
            return Role.UNKNOWN
    return _ROLES[base.__name__]


def shapes_rewards(layer: Any) -> bool:
    """Whether it is one of the libraries' reward wrappers, or derives from one."""
    roles = {_ROLES.get(library_name(kind) or "") for kind in type(layer).__mro__}
    return Role.REWARDS in roles or (Role.NORMALISER in roles and layer.norm_reward)


def has_masks(layer: Any) -> bool:
    return "action_masks" in vars(layer) or hasattr(type(layer), "action_masks")


def _is_patch(name: str, method: Any) -> bool:
    """Whether someone has replaced a method on the listed class itself."""
    package = method.__globals__["__name__"].partition(".")[0]
    plays = name.startswith(("step", "reset"))
    return plays and package not in (
        "gymnasium",
        "stable_baselines3",
        "crmac_gym",
        "crmac_baselines",
    )
