"""Rendering for the vector envs."""

from typing import Any

from crmac_gym.batch import Batch
from crmac_gym.env import CrmacEnv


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
        if self._envs:
            for env, episode in zip(self._envs, self._batch.episodes, strict=True):
                env.reset(options={"episode": episode})

    def follow_step(self, actions: Any) -> None:
        for index, env in enumerate(self._envs):
            env.step(actions[index])

    def render(self) -> tuple[Any, ...]:
        return tuple(env.render() for env in self._envs)

    def close(self) -> None:
        for env in self._envs:
            env.close()
