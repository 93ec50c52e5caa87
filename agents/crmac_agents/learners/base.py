"""The interface that a training run needs from every learner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from crmac_agents.learners.memory_checks import require_memory
from crmac_agents.learners.origin import Origin
from crmac_agents.learners.policy_file import TrainedPolicy
from crmac_agents.learners.scales import Scales
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem

Settings: TypeAlias = dict[str, Any]  # hyperparameters by name, as TOML and JSON hold them

RECORD_FILE, POLICY_FILE, MODEL_FILE = "run.json", "policy.npz", "model.zip"
CHECKPOINTS = 20  # of a run, after the one at its start
UNUSED_BY_CREDIT = ("clip_range_vf", "normalize_advantage", "target_kl")  # of PPO's settings


class Learner(ABC):
    """Learns one policy. The same scenario, settings and seed give the same policy."""

    multiplier: float | None = None  # the price on interference, if it learns one
    scales: Scales | None = None  # None if it works in the user's units

    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        self.scenario, self.settings, self.seed = scenario, settings, seed
        self.steps = 0
        if "n_envs" in settings:
            slots = {"n_envs": settings["n_envs"], "horizon": scenario.horizon}
            draws = Problem(scenario).sampler.shape[1]
            require_memory("the episodes in play", 8 * draws, slots)

    @abstractmethod
    def learn(self, report: Callable[[], None]) -> None:
        """Go on until `steps` reaches `settings["steps"]`, calling `report` between updates."""

    @abstractmethod
    def policy(self) -> TrainedPolicy:
        """A copy of the policy as it is now."""

    def save(self, folder: Path, origin: Origin | None = None) -> None:
        """Write whatever `restore` needs beyond the policy."""
        (folder / MODEL_FILE).unlink(missing_ok=True)  # left by a run that this one overwrites

    @abstractmethod
    def restore(self, folder: Path, policy: TrainedPolicy, recorded: Origin | None = None) -> None:
        """Take up a stopped run, whose `steps`, `multiplier` and `scales` have been set.

        Given what its record says, raise a `ValueError` if what `save` wrote is another run's.
        """

    @classmethod
    def further_settings(cls) -> Settings:
        """Hyperparameters that a user may set beyond the packaged ones, with their defaults."""
        return {}
