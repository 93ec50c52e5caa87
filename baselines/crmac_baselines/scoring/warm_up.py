"""Decides which slots of a simulated episode count: a continuing task first needs a warm-up."""

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.policy import Policy
from crmac_baselines.scoring.resetting_queues import delivery_resets_queue
from crmac_baselines.support.episodes import Episodes, with_horizon
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import Kind, carried_parts
from crmac_gym.scenario.effect_trials import typical_slot_harvest_uj
from crmac_gym.support.arrays import Floats

_WARM_UP_SLOTS = 100, 10_000
_FEWEST_FOR_DRIFT = 10  # episodes
_LEAST_INCOME = 1e-9  # in quanta a slot, since a trial that saw none may have missed a rare one
_LEAST_DRIFT, _LARGEST_SIZE = 0.005, 100  # of a carried entry's size, up to this one


class CountedSlots:
    """The slots of each episode that count: all, or for the long run those after a warm-up.

    Every chain starts in its stationary distribution, so only the batteries, queues and variables
    need to warm up. That takes a random walk about the square of their size, in steps of one
    harvest, one arrival or 1. The warm-up's length is random, so that a periodic policy is met in
    every phase. Further slots are drawn after the window, so that a policy that foresees the
    episode's end does not empty its batteries inside it.
    """

    def __init__(self, problem: Problem, episodes: Episodes, seed: int) -> None:
        scenario, self._rng = problem.scenario, np.random.default_rng([seed, 3])
        self.problem, self.slots, self._warm_up = problem, scenario.horizon, 0
        self.cut_short = False  # the warm-up is less than a random walk would need
        if scenario.continuing and isinstance(episodes, int):
            needed = _slots_to_forget_start(scenario)
            self._warm_up = int(np.clip(needed, *_WARM_UP_SLOTS))
            self.cut_short = needed > _WARM_UP_SLOTS[1]
            self.slots = max(scenario.horizon, self._warm_up)
            self.problem = with_horizon(problem, 2 * self._warm_up + self.slots + _WARM_UP_SLOTS[0])
        self._drifts: list[Floats] = []
        layout = problem.layout
        self._carried = layout.places_of(x for x in layout.parts if x.kind is Kind.CARRIED)
        self._scale = scenario.horizon / self.slots

    def play(self, policy: Policy, batch: Batch, metrics: Metrics | None = None) -> Floats:
        """[throughput, cost, the metrics' columns…] of each episode, for `horizon` slots."""
        starts = (self._warm_up * (1 + self._rng.random(batch.size))).astype(np.int64)
        totals = np.zeros((2 + (metrics.width if metrics else 0), batch.size))
        drift = np.zeros((batch.size, len(self._carried)))
        policy.begin(batch.draws)
        for slot in range(starts.max() + self.slots):
            before = batch.states.rows[:, self._carried] if self._warm_up else None
            policy.play_slot(batch)
            info, counted = batch.info(), (starts <= slot) & (slot < starts + self.slots)
            totals[:2] += counted * np.array([info["throughput"], info["cost"]])
            if metrics and counted.any():
                totals[2:] += counted * metrics.measure(batch.last_slot, batch.problem)
            if before is not None:
                drift += counted[:, None] * (batch.states.rows[:, self._carried] - before)
        if self._warm_up:
            self._drifts.append(drift)
        return self._scale * totals

    @property
    def unsettled(self) -> bool:
        """Whether a battery, queue or variable was still falling or rising in the counted slots."""
        if not self._drifts:
            return False
        entries = self.problem.layout.entries
        sizes = [min(entries[place].scale, _LARGEST_SIZE) for place in self._carried]
        drifts = np.concatenate(self._drifts) / sizes
        error = drifts.std(axis=0) / np.sqrt(len(drifts))
        return len(drifts) >= _FEWEST_FOR_DRIFT and bool(
            np.any(np.abs(drifts.mean(axis=0)) > 4 * error + _LEAST_DRIFT)
        )


def _slots_to_forget_start(scenario: Scenario) -> float:
    incomes = [levels.mean / scenario.quantum_uj for levels in scenario.harvest_sources]
    if scenario.slot_harvest_formula is not None:
        collected = typical_slot_harvest_uj(scenario) / scenario.quantum_uj
        incomes = [max(income + collected, _LEAST_INCOME) for income in incomes]
    arrivals = [levels.mean for levels in scenario.arrival_sources]
    size = scenario.queue_size
    queues = size if delivery_resets_queue(scenario) else _walk(size, arrivals)
    others = [_walk(x.sizes[0] - 1, []) for x in carried_parts(scenario) if not x.is_basic]
    return max(_walk(scenario.capacity, incomes), queues, *others)


def _walk(size: int, incomes: list[float]) -> float:
    """About how many slots a store takes to forget its start, given its users' mean incomes."""
    return size**2 / 2 / min([1.0, *filter(None, incomes)])


def episodes_for(slots: int, scenario: Scenario) -> int:
    """How many episodes a simulation can draw if it is to play about so many slots."""
    return max(2, slots // CountedSlots(Problem(scenario), 1, 0).problem.scenario.horizon)
