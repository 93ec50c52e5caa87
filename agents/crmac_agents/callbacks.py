"""A Stable-Baselines3 callback that logs regret during anyone's training."""

import copy
import warnings

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from crmac_baselines import Evaluation, NotExactError, TooLargeError, evaluate
from crmac_baselines.adapters.connecting import connected
from crmac_baselines.evaluation.fallback import FALLBACK_EPISODES, Scorer
from crmac_baselines.evaluation.plan import make_plan
from crmac_baselines.solver.limits import DEFAULT_LIMITS
from crmac_baselines.support.progress import no_progress
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym.support.inputs import check_count

__all__ = ["RegretCallback"]
_LOGGED = ("regret", "share_of_optimum", "episode_return", "throughput", "interference")


class RegretCallback(BaseCallback):
    """Scores the model every `every` steps and at the end, and logs `crmac/regret` and the like.

    Scores are on the training env unless `problem` is given. They are exact unless `episodes` is
    given, or no exact score exists, which a warning says as training starts. If no score can be
    had at all, that is an error then; later failures are only logged.
    `history` keeps each (steps, evaluation).
    """

    def __init__(
        self, problem: ProblemLike | None = None, every: int = 100_000, episodes: int | None = None
    ) -> None:
        super().__init__()
        self.problem, self.every = problem, check_count("every", every)
        self.episodes = None if episodes is None else check_count("episodes", episodes)
        self.history: list[tuple[int, Evaluation]] = []

    def _on_training_start(self) -> None:
        self._due, self._scorer = self.num_timesteps + self.every, Scorer(self.episodes)
        problem = self._synced_problem()
        with no_progress():
            try:
                if self.episodes is None:
                    with connected(self.model, problem, deterministic=True) as connection:
                        make_plan(connection, None, DEFAULT_LIMITS)
            except (NotExactError, TooLargeError) as refusal:
                self._scorer = Scorer(FALLBACK_EPISODES)
                notice = f"RegretCallback will simulate {FALLBACK_EPISODES} episodes. {refusal}"
                warnings.warn(notice, stacklevel=2)
            if self._scorer.episodes is not None:
                evaluate(self.model, problem, episodes=1)

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due = self.num_timesteps + self.every
            self._log()
        return True

    def _on_training_end(self) -> None:
        self._log()

    def _synced_problem(self) -> ProblemLike:
        """The problem, with the training env's statistics if both are normalised."""
        if self.problem is None:
            return self.training_env
        trained = self.model.get_vec_normalize_env()
        scored = unwrap_vec_normalize(self.problem) if isinstance(self.problem, VecEnv) else None
        if trained is not None and scored is not None and scored is not trained:
            for name in {"obs_rms", "ret_rms"} & vars(trained).keys():
                setattr(scored, name, copy.deepcopy(getattr(trained, name)))
        return self.problem

    def _log(self) -> None:
        try:
            with no_progress():
                evaluation = self._scorer(self.model, self._synced_problem())
        except Exception as error:  # no score is worth a training run
            self.logger.warn(f"RegretCallback has no score at step {self.num_timesteps}: {error}")
            return
        self.history.append((self.num_timesteps, evaluation))
        for name in _LOGGED:
            if (value := getattr(evaluation, name)) is not None:
                self.logger.record(f"crmac/{name}", value)
        self.logger.dump(self.num_timesteps)
