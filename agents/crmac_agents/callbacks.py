"""A Stable-Baselines3 callback that logs regret during anyone's training."""

from stable_baselines3.common.callbacks import BaseCallback

from crmac_baselines import Evaluation, evaluate
from crmac_baselines.support.progress import no_progress
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym.support.inputs import check_count

__all__ = ["RegretCallback"]
_LOGGED = ("regret", "share_of_optimum", "episode_return", "throughput", "interference")


class RegretCallback(BaseCallback):
    """Scores the model every `every` steps and at the end, and logs `crmac/regret` and the like.

    Scores are exact unless `episodes` is given, and are on the training env unless `problem` is.
    `history` keeps each (steps, evaluation).
    """

    def __init__(
        self, problem: ProblemLike | None = None, every: int = 100_000, episodes: int | None = None
    ) -> None:
        super().__init__()
        self.problem, self.every, self.episodes = problem, check_count("every", every), episodes
        self.history: list[tuple[int, Evaluation]] = []

    def _on_training_start(self) -> None:
        self._due = self.num_timesteps + self.every

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due = self.num_timesteps + self.every
            self._log()
        return True

    def _on_training_end(self) -> None:
        self._log()

    def _log(self) -> None:
        problem = self.training_env if self.problem is None else self.problem
        with no_progress():
            evaluation = evaluate(self.model, problem, episodes=self.episodes)
        self.history.append((self.num_timesteps, evaluation))
        for name in _LOGGED:
            if (value := getattr(evaluation, name)) is not None:
                self.logger.record(f"crmac/{name}", value)
        self.logger.dump(self.num_timesteps)
