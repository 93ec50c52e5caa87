"""The registry of packaged learners: finds each one's class and hyperparameters by its name."""

import importlib
import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from crmac_agents.learners.base import Learner, Settings
from crmac_agents.learners.overrides import checked_value
from crmac_gym.envs.problem import FORMS
from crmac_gym.support.inputs import choose, known_keys, plain
from crmac_gym.support.moved import forward_moved
from crmac_gym.support.settings_file import read_settings

TRAIN_EXTRA_ADVICE = 'Training needs the train extra: run pip install ".[train]" in a clone.'


class LearnerKind(NamedTuple):
    """What is known of a learner without importing it, which may need torch."""

    module: str
    class_name: str
    label: str
    needs_train_extra: bool = True
    team: bool = False  # its policy is a mapping from agent to local policy
    constrained: bool = False  # it aims at the interference limit, and ignores the price
    actions: str = "multidiscrete"  # the encoding of its policy's actions


LEARNERS = {
    "ppo": LearnerKind("ppo", "PpoLearner", "model-free"),
    "dqn": LearnerKind("off_policy", "DqnLearner", "model-free", actions="discrete"),
    "sac": LearnerKind("off_policy", "SacLearner", "model-free", actions="box"),
    "ppo-lagrangian": LearnerKind(
        "lagrangian", "LagrangianLearner", "model-free", constrained=True
    ),
    "ippo": LearnerKind("independent", "IppoLearner", "model-free", team=True),
    "post-decision": LearnerKind(
        "post_decision", "PostDecisionLearner", "model-aided", needs_train_extra=False
    ),
}


def can_train() -> bool:
    """Whether the `train` extra, which the deep learners need, is installed."""
    return importlib.util.find_spec("stable_baselines3") is not None


def learner_class(name: str) -> type[Learner]:
    kind = LEARNERS[choose("learner", name, LEARNERS)]
    try:
        module = importlib.import_module(f"{__name__}.{kind.module}")
    except ModuleNotFoundError as error:
        raise ValueError(f"{error}. {TRAIN_EXTRA_ADVICE}") from None
    found: type[Learner] = getattr(module, kind.class_name)
    return found


def hyperparameters(name: str, overrides: Mapping[str, object] | None = None) -> Settings:
    """The packaged settings of a learner, with some changed."""
    path = Path(__file__).parent / "settings" / f"{choose('learner', name, LEARNERS)}.toml"
    settings = read_settings(path)
    defaults = learner_class(name).further_settings()
    known = defaults | settings
    for key, value in known_keys("hyperparameter", overrides or {}, known).items():
        settings[key] = checked_value(key, plain(value), known[key], defaults.get(key))
    settings["rewards"] = choose("kind of rewards", settings["rewards"], FORMS["rewards"])
    return settings


forward_moved(__name__, {"sizes": "memory_checks"}, {})
