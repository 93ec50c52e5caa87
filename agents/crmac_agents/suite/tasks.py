"""The tasks, and who plays each. A change to a task is a new task."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from crmac_agents.learners.base import UNUSED_BY_CREDIT
from crmac_baselines import noncausal_bound, solve, solve_constrained
from crmac_baselines.support.episodes import HELD_OUT_SEED
from crmac_gym import Scenario
from crmac_gym.support.inputs import choose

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
    episodes: int | None = None  # if set, every agent is simulated, and so is a bound
    settings: Mapping[str, Mapping[str, Any]] = {}  # by learner: changes to its usual ones
    changes: Mapping[str, Any] = {}  # to the preset's fields
    family: str | None = None
    dial: int | None = None

    @property
    def scenario(self) -> Scenario:
        return Scenario.preset(self.preset).replace(**self.changes)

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
TASKS = {  # those that run if none is named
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


_ANY_MODEL = ("dp", "myopic", "random")
_DEEP = ("ppo", "dqn", "sac")
_SMALL_MEAN_REWARD = 0.14293122156375232  # the optimum's. Written out so that no release moves it.


def _save_up(slots: int) -> Task:
    """Only a user who waits until the last slot has a full battery."""
    changes = {
        "horizon": slots,
        "battery_uj": float(slots),
        "powers_mw": [float(slots)],  # any send empties the battery
        "throughput_formula": "sum((p > 0) * (0.1 / horizon + (b == battery_uj)))",
    }
    return Task("link", "CRMAC-Link-v0", "optimum", _ANY_MODEL, _DEEP, changes=changes)


def _noise(size: int) -> Task:
    built_in = "w * log2(1 + sum(p * h) / (1 + pu * pu_inr))"
    changes = {
        "constants": {"noise": size * _SMALL_MEAN_REWARD},
        "events": {"heads": {"probability": "0.5", "shared": True}},
        "throughput_formula": f"{built_in} + noise * (2 * heads - 1)",
    }
    return Task("small", "CRMAC-Small-v0", "optimum", _ANY_MODEL, _DEEP, changes=changes)


def _users(count: int) -> Task:
    task = Task("small", "CRMAC-Small-v0", "optimum", _ANY_MODEL, changes={"n_users": count})
    # An exact score would ask a network about 75 million states.
    return task._replace(episodes=4000) if count == 4 else task


class Family(NamedTuple):
    """Tasks that differ in one dial."""

    dial: str
    values: tuple[int, ...]
    task_at: Callable[[int], Task]


FAMILIES = {
    "save-up": Family("slots to save up for, K", (4, 8, 16, 32), _save_up),
    "noise": Family("noise over the mean reward, σ", (0, 1, 3, 10), _noise),
    "users": Family("users, N", (1, 2, 3, 4), _users),
}
FURTHER_TASKS = {
    "queue": Task("queue", "CRMAC-Queue-v0", "optimum", _ANY_MODEL, _DEEP),
    "age": Task("age", "CRMAC-Age-v0", "optimum", _ANY_MODEL, _DEEP),
    "sharing": Task("sharing", "CRMAC-Sharing-v0", "optimum", _ANY_MODEL, _DEEP),
    **{
        f"{name}-{value}": family.task_at(value)._replace(family=name, dial=value)
        for name, family in FAMILIES.items()
        for value in family.values
    },
}
ALL_TASKS = TASKS | FURTHER_TASKS


def task_names(tasks: Sequence[str] | None) -> list[str]:
    """A family's name stands for all its tasks."""
    listed = [tasks] if isinstance(tasks, str) else tasks
    chosen = [choose("task", name, [*ALL_TASKS, *FAMILIES]) for name in listed or TASKS]
    names = (name for one in chosen for name, x in ALL_TASKS.items() if one in (name, x.family))
    return list(dict.fromkeys(names))
