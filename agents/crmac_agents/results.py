"""Defines a benchmark's results, and reads and writes them as `results.json`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, SerializerFunctionWrapHandler, field_serializer, model_serializer

from crmac_agents.learners import LEARNERS
from crmac_agents.runs import CurvePoint, RunRecord
from crmac_agents.stored_score import Score
from crmac_baselines import Bound, Diagnosis
from crmac_baselines.policies.registry import TEAM_POLICIES
from crmac_baselines.scoring.diagnosis import CostlyState
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym import Scenario
from crmac_gym.scenario import as_stored

__all__ = ["Results", "load_results"]

RESULTS_FORMAT = FileFormat("results", 1)
ENERGY = {"sending_uj": "p * (slot_ms - tau)"}  # what the report needs beside the usual metrics
_RESAMPLES = 10_000
_ADDITIONS = {  # to Stable-Baselines3's algorithms, by their hyperparameters
    "reward_model": "a reward model",
    "shared_weights": "shared weights",
    "user_credit": "credit for each user",
}


class SeedResult(BaseModel):
    seed: int
    steps: int
    seconds: float
    score: Score
    curve: list[CurvePoint]

    @classmethod
    def of(cls, record: RunRecord, score: Score) -> "SeedResult":
        return cls(score=score, **dict(record))


class PolicyMap(BaseModel):
    """User 1's choices by [its h level, its battery], with the rest of the state held fixed."""

    power_mw: list[list[float | None]]  # None: it sits out
    sensing_time_ms: list[list[float | None]]  # None: nobody senses


class RegretSplits(BaseModel):
    regret: float
    by_slot: list[float]
    by_battery: list[list[float]]
    by_decision: dict[str, float]
    costliest: list[CostlyState]

    @field_serializer("costliest")
    def _without_absent_memory(self, states: list[CostlyState]) -> list[dict[str, Any]]:
        return [{key: x for key, x in vars(state).items() if x is not None} for state in states]

    @classmethod
    def of(cls, found: Diagnosis) -> "RegretSplits":
        arrays = {"by_slot": found.by_slot.tolist(), "by_battery": found.by_battery.tolist()}
        return cls(**vars(found) | arrays)


class Entry(BaseModel):
    """One row of the leaderboard.

    Attributes:
        name: The policy's or learner's name, or the source that was given.
        kind: `"reference"`, `"shipped"`, `"trained"` or `"yours"`.
        score: Its score. With several seeds, it is that of the one run whose return is the median,
            or in the constrained problem, whose rank is.
        learner: The packaged learner that trained it, if one did.
        hyperparameters: That learner's settings.
        seeds: Each seed's score and learning curve.
        return_interval: A 95% bootstrap interval of the median return over the seeds.
        team: Whether a policy of yours is a team's. For any other, read `is_team`.
        policy_map: The report's slice through the policy.
        splits: Where its regret comes from, as `diagnose` finds it.
        notes: What to know about its evaluation and its training.
    """

    name: str
    kind: str
    score: Score
    learner: str | None = None
    hyperparameters: dict[str, Any] = {}
    seeds: list[SeedResult] = []
    return_interval: tuple[float, float] | None = None
    team: bool = False
    policy_map: PolicyMap | None = None
    splits: RegretSplits | None = None
    notes: list[str] = []

    @classmethod
    def of_runs(cls, name: str, kind: str, record: RunRecord, seeds: list[SeedResult]) -> "Entry":
        """Make one row of runs that differ only in their seed.

        Args:
            name: The row's name.
            kind: The row's kind.
            record: Any one run's record, for the learner and its settings.
            seeds: Each run's score and learning curve.

        Returns:
            The row, with the median run's score.
        """
        returns = [result.score.episode_return for result in seeds]
        return cls(
            name=name,
            kind=kind,
            score=seeds[median_index([result.score.merit for result in seeds])].score,
            learner=record.learner,
            hyperparameters=record.hyperparameters,
            seeds=seeds,
            return_interval=bootstrap_median(returns) if len(seeds) > 1 else None,
        )

    @model_serializer(mode="wrap")
    def _without_unset_later_fields(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: x for name, x in dump(self).items() if x or name not in ("team", "notes")}

    @property
    def is_team(self) -> bool:
        """Whether each user acts on what it alone sees."""
        kind = LEARNERS.get(self.learner or self.name)
        return self.team or self.name in TEAM_POLICIES or bool(kind and kind.team)

    @property
    def is_users(self) -> bool:
        """Whether the user gave it, or had the benchmark train it."""
        return self.kind in ("yours", "trained")

    @property
    def is_learned(self) -> bool:
        """Whether it is known to be trained: by a packaged learner, or as a `.zip` file."""
        return (self.learner or self.name) in LEARNERS or self.name.lower().endswith(".zip")

    @property
    def training(self) -> str:
        """How it was trained: the label, what it adds, its rewards, steps and time."""
        if self.learner is None:
            return ""
        steps, seconds = np.median(
            [(result.steps, result.seconds) for result in self.seeds], axis=0
        )
        seeds = f", {len(self.seeds)} seeds" if len(self.seeds) > 1 else ""
        added = [words for name, words in _ADDITIONS.items() if self.hyperparameters.get(name)]
        if self.hyperparameters["rewards"] != "sampled":  # then no reward model is made
            added = [words for words in added if words != _ADDITIONS["reward_model"]]
        label = LEARNERS[self.learner].label + (f" with {' and '.join(added)}" if added else "")
        return (
            f"{label}, {self.hyperparameters['rewards']} rewards, "
            f"{steps / 1e6:.2g}M steps, {seconds:.0f} s{seeds}"
        )


class ConstrainedOptimum(BaseModel):
    throughput: float
    interference: float
    price: float


class PlayedEpisode(BaseModel):
    """The first slots of one episode of a reference policy, by [slot] or [slot, user]."""

    policy: str
    pu_active: list[bool]
    power_mw: list[list[float]]
    battery_uj: list[list[float]]  # at the slot's start, as is the queue
    queue: list[list[float]]
    collected_uj: list[list[float]]
    declared: dict[str, list[list[float]]] = {}  # by [slot, entry]; a variable is as at the start

    @model_serializer(mode="wrap")
    def _without_absent_names(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: x for name, x in dump(self).items() if x or name != "declared"}


class Results(BaseModel):
    """What `crmac bench` found, as `results.json` holds it.

    Attributes:
        scenario: The scenario's fields, which `Scenario.from_dict` reads.
        optimal_return: The exact optimum, or None where it is not known.
        constrained: The constrained optimum's `throughput`, `interference` and shadow `price`.
        bound: The non-causal upper bound, or None where none applies.
        entries: The rows of the leaderboard, the best first.
        frontier: The optimal `throughput` and `interference` at each of a range of prices.
        policy_map_state: A caption that says which states the policy maps show.
        notes: What a reader of the leaderboard should know.
        episode: With queues, energy from the slot or declared parts, one episode of a reference
            policy.
    """

    scenario: dict[str, Any]
    optimal_return: float | None = None
    constrained: ConstrainedOptimum | None = None
    bound: Bound | None = None
    entries: list[Entry] = []
    frontier: list[ConstrainedOptimum] = []
    policy_map_state: str = ""
    notes: list[str] = []
    episode: PlayedEpisode | None = None

    @model_serializer(mode="wrap")
    def _without_absent_episode(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: x for name, x in dump(self).items() if x is not None or name != "episode"}

    def save(self, path: PathLike) -> None:
        """Write a file that `load_results` reads.

        Args:
            path: The JSON file to write.
        """
        RESULTS_FORMAT.write_json(path, self.model_dump())


def load_results(path: PathLike) -> Results:
    """Read the results that `crmac bench --out` wrote.

    Args:
        path: A `results.json`.

    Returns:
        The results.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a newer release.
    """
    with RESULTS_FORMAT.read_json(path) as content:
        results = Results(**content)
        results.scenario = as_stored(Scenario.from_dict(results.scenario).to_dict())
        return results


def median_index(merits: Sequence[float] | Sequence[tuple[bool, float]]) -> int:
    """Which run is the median one; of two in the middle, the worse."""
    return sorted(range(len(merits)), key=merits.__getitem__)[(len(merits) - 1) // 2]


def bootstrap_median(returns: Sequence[float]) -> tuple[float, float]:
    resampled = np.random.default_rng(0).choice(returns, (_RESAMPLES, len(returns)))
    medians = np.quantile(resampled, 0.5, axis=1, method="lower")
    low, high = np.quantile(medians, [0.025, 0.975])
    return float(low), float(high)
