"""Adds up what the innermost CRMAC env plays, whatever its wrappers then report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.interop.model_calls import BadActionsError
from crmac_baselines.interop.protocols import (
    Batched,
)
from crmac_baselines.metrics import Metrics
from crmac_gym import Episode
from crmac_gym.envs.batch import Batch
from crmac_gym.model.slot import Slot
from crmac_gym.support.arrays import Bools, Floats

SUMS = ("throughput", "cost", "reward", "slots")
_MOST_WAITING = 20_000  # slots that a recorder keeps before it adds them up


def batch_in(core: object) -> Batch | None:
    """The batch inside one of our vector envs, or None for a single env."""
    return next((part for part in vars(core).values() if isinstance(part, Batch)), None)


class Recorder:
    """Takes the place of `step` in an innermost env, which must be a copy of the user's."""

    def __init__(self, core: Any) -> None:
        self._inner_env, self._batch = core, batch_in(core)
        recorded = self._batch or core
        self._step, recorded.step = recorded.step, self.step  # type: ignore[method-assign]
        self.width = self._batch.size if self._batch else 1
        self._steps: list[tuple[ArrayLike, ...]] = []  # adding them up at once is faster
        self._slots: list[Slot] = []
        self.measure(None)

    def measure(self, metrics: Metrics | None) -> None:
        self._metrics = metrics
        self._sums = np.zeros((self.width, len(SUMS) + (metrics.width if metrics else 0)))

    def take(self, rows: Bools) -> Floats:
        self._sums[:, :3] += np.array(self._steps).sum(axis=0).T
        self._sums[:, 3] += len(self._steps)
        if self._metrics and self._slots:
            join: Any = np.concatenate if self._batch else np.array
            played = self._slots
            slots = Slot.of(lambda name: join([getattr(x, name) for x in played]), vars(played[0]))
            measured = self._metrics.measure(slots, self._inner_env.problem)
            self._sums[:, 4:] += measured.T.reshape(len(self._slots), self.width, -1).sum(axis=0)
        taken, self._sums[rows], self._steps, self._slots = self._sums[rows], 0, [], []
        return taken

    def share_generator_of(self, first_copy: "Recorder") -> None:
        """Draw episodes from the generator of another copy of this env."""
        for name, part in list(vars(first_copy._inner_env).items()):
            if isinstance(part, np.random.Generator):
                setattr(self._inner_env, name, part)

    def draws(self) -> Floats:
        core = self._inner_env
        return self._batch.draws if self._batch else core.episode.to_draws(core.scenario)[None]

    def replay_in_turns(self, queues: list[Iterator[Episode]]) -> None:
        """Make each reset replay the next episode of each row's queue."""
        batch, reset = self._batch, self._inner_env.reset

        def replay(*, seed: int | None = None, options: dict[str, object] | None = None) -> object:
            given = {name: value for name, value in (options or {}).items() if value is not None}
            return reset(seed=seed, options={"episode": next(queues[0])} | given)

        if batch:
            vars(batch)["redraw"] = lambda rng: batch.draws_to_replay([*map(next, queues)])
        else:
            self._inner_env.reset = replay

    def step(self, action: Batched) -> Any:
        try:
            result = self._step(action)
        except ValueError as error:
            raise BadActionsError(str(error)) from error
        if self._batch:
            self.observations, reward, info = self._batch.observations(), result, self._batch.info()
        else:
            self.observations, reward, info = np.array([result[0]]), result[1], result[-1]
        self._steps.append((info.get("throughput", np.nan), info.get("cost", np.nan), reward))
        if self._metrics:
            self._slots.append(self._inner_env.last_slot)
            if len(self._slots) * self.width > _MOST_WAITING:
                self.take(np.zeros(self.width, dtype=np.bool_))
        return result
