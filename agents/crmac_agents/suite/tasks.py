"""The tasks, and who plays each. A change to a task is a new task."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from crmac_agents.learners.base import UNUSED_BY_CREDIT
from crmac_baselines import noncausal_bound, solve, solve_constrained
from crmac_baselines.support.episodes import HELD_OUT_SEED
from crmac_gym import Scenario

_BLIND = ("fixed-fraction", "full-power", "random")
_ANY_SIZE = ("decomposed", "myopic", *_BLIND)
_PLANNED = ("dp", "paper-heuristic", *_ANY_SIZE)
_CENTRAL = ("ppo", "dqn", "sac", "post-decision")
_BEARING_ON_CREDIT = {"rewards", "reward_model", "shared_weights", *UNUSED_BY_CREDIT}


class Task(NamedTuple):
    preset: str
    env_id: str
    against: str
    references: tuple[str, ...]
    learners: tuple[str, ...] = _CENTRAL
    constrained: bool = False  # the score is throughput, and the env has no price
    team: bool = False
    episodes: int | None = None  # where no score is exact, and the reference score is sampled too
    settings: Mapping[str, Mapping[str, Any]] = {}  # by learner: changes to its usual ones

    @property
    def scenario(self) -> Scenario:
        return Scenario.preset(self.preset)

    def settings_of(self, learner: str, changes: Mapping[str, object]) -> dict[str, Any]:
        own = {str(name).strip().lower(): value for name, value in changes.items()}
        packaged = dict(self.settings.get(learner, {}))
        if own.keys() & _BEARING_ON_CREDIT:  # the user's choice wins over ours
            packaged.pop("user_credit", None)
        return packaged | own

    def yardstick(self) -> float:
        """What a score is a share of."""
        if self.constrained:
            return solve_constrained(self.scenario).throughput
        if self.against == "bound":
            bound = noncausal_bound(self.scenario, episodes=self.episodes, seed=HELD_OUT_SEED)
            return bound.episode_return
        return solve(self.scenario).episode_return


_REMEMBERING = ("memoryless-dp", *_PLANNED)
_FADING = {"steps": 14_000_000, "net_arch": [48, 48], "gae_lambda": 0.3, "reward_model_wait": 1024}
# A full battery hints that the PU has been on air, which misleads a critic that bootstraps soon.
_HIDDEN = {"steps": 7_000_000, "net_arch": [48, 48], "gae_lambda": 0.7, "history": 4}
_DENSE = {
    "steps": 3_800_000,
    "net_arch": [40, 40, 40],
    "user_credit": True,
    "reward_model_wait": 768,
    "n_envs": 256,
    "batch_size": 1024,
    "gae_lambda": 0.5,
    "learning_rate": 4e-3,
    "ent_coef": 0.012,
}
TASKS = {
    "default": Task("default", "CRMAC-v0", "optimum", _PLANNED),
    "constrained": Task(
        "default",
        "CRMAC-Constrained-v0",
        "constrained optimum",
        ("constrained-dp", *_BLIND),
        ("ppo-lagrangian",),
        constrained=True,
    ),
    "fading": Task("fading", "CRMAC-Fading-v0", "optimum", _REMEMBERING, settings={"ppo": _FADING}),
    "solar": Task("solar", "CRMAC-Solar-v0", "optimum", _REMEMBERING),
    "hidden": Task(
        "hidden", "CRMAC-Hidden-v0", "belief controller", _REMEMBERING, settings={"ppo": _HIDDEN}
    ),
    "dense": Task(
        "dense",
        "CRMAC-Dense-v0",
        "bound",
        _ANY_SIZE,
        ("ppo", "sac", "post-decision"),
        episodes=2000,
        settings={"ppo": _DENSE},
    ),
    "team": Task(
        "default", "CRMAC-v0", "central optimum", ("best-response",), ("ippo",), team=True
    ),
}
