"""A Stable-Baselines3 callback that logs regret during anyone's training."""

import copy
import warnings
from collections.abc import Iterable

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from crmac_agents.stored_score import CONSTRAINED_FIGURES
from crmac_baselines import Evaluation
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.problems import ProblemLike, first_problem
from crmac_baselines.support.progress import no_progress
from crmac_gym.support.inputs import check_count

__all__ = ["RegretCallback"]

_LOGGED = ("regret", "share_of_optimum", "episode_return", "throughput", "interference")
_USUAL_INTERVAL = 100_000


class RegretCallback(BaseCallback):
    """Scores the model during training and at its end, and logs `crmac/regret` and the like.

    Scores are exact where that is possible. Otherwise they are simulated on episodes that no
    training seed gives, which a warning says as training starts. Each note of a score is also a
    warning, once. If no score can be had at all, that is an error at the start; later failures are
    only logged.

    Args:
        problem: The scenario or env to score on. If None, it is the training env.
        every: The least number of steps between two scores. If None, it is 100,000, but as the
            child of another callback, such as `EvalCallback`, it scores whenever it is called.
        episodes: If given, every score is simulated on this many episodes.

    Attributes:
        history: Each score so far, as a pair of the number of steps and the `Evaluation`.

    Raises:
        ValueError: If `every` or `episodes` is not a whole number above 0.

    Example:
        >>> from stable_baselines3 import A2C
        >>> from crmac_agents.callbacks import RegretCallback
        >>> progress = RegretCallback(every=60)
        >>> model = A2C("MlpPolicy", "crmac_gym:CRMAC-Small-v0", seed=0).learn(100, progress)
        >>> [(steps, score.regret > 0) for steps, score in progress.history]
        [(60, True), (100, True)]
    """

    def __init__(
        self,
        problem: ProblemLike | None = None,
        every: int | None = None,
        episodes: int | None = None,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.every = _USUAL_INTERVAL if every is None else check_count("every", every)
        self.episodes = None if episodes is None else check_count("episodes", episodes)
        self.history: list[tuple[int, Evaluation]] = []
        self._interval_given = every is not None
        self._warned_of: set[str] = set()

    def _init_callback(self) -> None:
        """Unlike `_on_training_start`, this runs at each `learn` for any callback's child too."""
        self._last_scored = self.model.num_timesteps
        self._scorer, problem = Scorer(self.episodes), self._synced_problem()
        notes = []
        with no_progress():
            if self.episodes is None and (why := self._scorer.why_not_exact(self.model, problem)):
                count = self._scorer.episodes_to_simulate(first_problem(problem).scenario)
                self._scorer = Scorer(count)
                notes.append(f"It will simulate {count:,} episodes for each score. {why}")
            if self._scorer.episodes is not None:
                trial = Scorer(episodes=1)(self.model, problem)
                notes += [*trial.notes.caveats, *trial.notes.method]
        self._warn_once(notes)

    def _on_step(self) -> bool:
        called_on_events = self.parent is not None and not self._interval_given
        if called_on_events or self.num_timesteps >= self._last_scored + self.every:
            self._last_scored = self.num_timesteps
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
        steps = self.model.num_timesteps
        try:
            with no_progress():
                evaluation = self._scorer(self.model, self._synced_problem())
        except Exception as error:  # no score is worth a training run
            self.logger.warn(f"RegretCallback has no score at step {steps}: {error}")
            return
        self.history.append((steps, evaluation))
        for name in (*_LOGGED, *(CONSTRAINED_FIGURES if evaluation.constrained else ())):
            if (value := getattr(evaluation, name)) is not None:
                self.logger.record(f"crmac/{name}", value)
        self.logger.dump(steps)
        self._warn_once([*evaluation.notes.caveats, *evaluation.notes.method])

    def _warn_once(self, notes: Iterable[str]) -> None:
        if new := [note for note in notes if note not in self._warned_of]:
            self._warned_of.update(new)
            warnings.warn(f"RegretCallback: {' '.join(new)}", stacklevel=2)
