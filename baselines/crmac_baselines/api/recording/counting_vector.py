"""Defines `VectorCountSteps`, for our Gymnasium vector env. It needs Gymnasium 1.1."""

from typing import Any

from crmac_baselines.api.recording.counting import Counting
from crmac_gym.vector import CrmacVectorEnv, VectorWrapper  # type: ignore[attr-defined]


class VectorCountSteps(Counting, VectorWrapper):
    """Counts each slot that each env plays, in either autoreset mode."""

    def __init__(self, env: CrmacVectorEnv) -> None:
        VectorWrapper.__init__(self, env)
        self._join(env.problem)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._before_reset([{k: x for k, x in (options or {}).items() if k != "reset_mask"}])
        observations, info = self.env.reset(seed=seed, options=options)
        self._saw(observations)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        ledger = self._before_step()
        result = self.env.step(actions)
        if ledger:
            self._record(ledger, actions)
        self._saw(result[0])
        return result
