"""The base class of the Gymnasium and Stable-Baselines3 vector envs, and their rendering."""

from typing import Any

from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.envs.single import CrmacEnv
from crmac_gym.model.episode import Episode
from crmac_gym.model.slot import Slot
from crmac_gym.support.arrays import Array


class BatchEnv(ProblemEnv):
    """Many envs, stepped as one `Batch`."""

    def _build(self, problem: Problem, num_envs: int, render_mode: str | None) -> None:
        self.problem, self._batch = problem, Batch(problem, num_envs)
        self._viewers = Viewers(self._batch, render_mode)

    @property
    def episodes(self) -> list[Episode]:
        """The randomness of each episode in play."""
        return self._batch.episodes

    @property
    def last_slot(self) -> Slot:
        """What happened in each env's last step, also if that step ended in a reset."""
        return self._batch.last_slot

    @property
    def position(self) -> tuple[int, int]:
        """The number of resets so far, and of slots played since the last."""
        return self._batch.resets, self._batch.slots_played


class Viewers:
    """Scalar envs that replay a batch, so that stepping it keeps nothing just for pictures.

    With no `render_mode` there are none, and following costs nothing.
    """

    def __init__(self, batch: Batch, render_mode: str | None) -> None:
        problem, self._batch = batch.problem, batch
        count = 0 if render_mode is None else batch.size
        self._envs = [
            CrmacEnv(problem.scenario, render_mode, **problem.forms) for _ in range(count)
        ]
        self.render_mode = self._envs[0].render_mode if self._envs else None

    def follow_start(self) -> None:
        for index, env in enumerate(self._envs):
            env._start(self._batch.draws[index].copy(), True, self._batch.states[index : index + 1])

    def follow_step(self, actions: Array) -> None:
        for index, env in enumerate(self._envs):
            env.step(actions[index])

    def render(self) -> tuple[Any, ...]:
        return tuple(env.render() for env in self._envs)

    def close(self) -> None:
        for env in self._envs:
            env.close()
