"""The tasks, and who plays each. A change to a task is a new task."""

from typing import NamedTuple

from crmac_baselines import noncausal_bound, solve, solve_constrained
from crmac_gym import Scenario

_BLIND = ("fixed-fraction", "full-power", "random")
_ANY_SIZE = ("decomposed", "myopic", *_BLIND)
_PLANNED = ("dp", "paper-heuristic", *_ANY_SIZE)
_CENTRAL = ("ppo", "dqn", "sac", "post-decision")
_BOUND_EPISODES = 500


class Task(NamedTuple):
    preset: str
    against: str
    references: tuple[str, ...]
    learners: tuple[str, ...] = _CENTRAL
    constrained: bool = False  # the score is throughput, and the env has no price
    team: bool = False

    @property
    def scenario(self) -> Scenario:
        return Scenario.preset(self.preset)

    def yardstick(self) -> float:
        """What a score is a share of."""
        if self.constrained:
            return solve_constrained(self.scenario).throughput
        if self.against == "bound":
            return noncausal_bound(self.scenario, episodes=_BOUND_EPISODES).episode_return
        return solve(self.scenario).episode_return


TASKS = {
    "default": Task("default", "optimum", _PLANNED),
    "constrained": Task(
        "default", "constrained optimum", ("constrained-dp", *_BLIND), ("ppo-lagrangian",), True
    ),
    "fading": Task("fading", "optimum", ("memoryless-dp", *_PLANNED)),
    "solar": Task("solar", "optimum", ("memoryless-dp", *_PLANNED)),
    "hidden": Task("hidden", "belief controller", ("memoryless-dp", *_PLANNED)),
    "dense": Task("dense", "bound", _ANY_SIZE, ("ppo", "sac", "post-decision")),
    "team": Task("default", "central optimum", ("best-response",), ("ippo",), team=True),
}
