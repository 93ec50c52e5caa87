"""Playing episodes on common random numbers: one seed, the same episodes for every policy."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from crmac_baselines.adapters.asking import Asker
from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.playing.episodes import (
    MOST_EPISODES,
    Episodes,
    Window,
    count_of,
    episode_batches,
)
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.rules import reward
from crmac_gym.support.arrays import Floats, Ints

_GROUPS = 50  # independent ones, for an error bar that is itself good to 10%
_TRIAL_STEPS = 200
_MOST_HORIZONS = 100  # that a wrapper may string into one episode


class Sample(NamedTuple):
    """Sums over each played episode. Episodes of different `groups` are independent."""

    throughput: Floats
    cost: Floats
    returns: Floats
    slots: Floats
    groups: Ints
    yardstick: Floats | None = None  # another policy's returns on the same episodes
    unsettled: bool = False  # a long run's warm-up was too short

    @property
    def stderr(self) -> float:
        return self.stderr_of(self.returns)

    def stderr_of(self, values: Floats) -> float:
        """The standard error of their mean, from the spread between groups."""
        count = int(self.groups.max()) + 1
        if count == len(values):
            return standard_error(values)
        deviations = np.bincount(self.groups, values - values.mean())
        return standard_error(np.asarray(deviations, dtype=np.float64)) * count / len(values)


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """[throughput, cost] summed over each episode of `play_batches`."""
    sample = play_batches(policy, problem, episodes, seed)
    return np.array([sample.throughput, sample.cost])


def play_batches(
    policy: Policy, problem: Problem, episodes: Episodes, seed: int, yardstick: Policy | None = None
) -> Sample:
    """Play our own process: given episodes, or those of `env.reset(seed=seed)` and later resets.

    A continuing task's drawn episodes are long runs, whose sums are scaled to `horizon` slots.
    """
    owner, count = (
        policy.asker.model if isinstance(policy, ForeignPolicy) else policy,
        count_of(episodes),
    )
    # If one coin may decide for a whole batch, only batches are independent.
    grouped = (
        isinstance(policy, ForeignPolicy) and not policy.samples_by_row and policy.conduct().random
    )
    most = min(max(count // _GROUPS, 1), MOST_EPISODES) if grouped else MOST_EPISODES
    if not isinstance(episodes, int) and not all(episode.pu_drawn for episode in episodes):
        problem = dataclasses.replace(problem, rewards="sampled")  # or their PU would not count
    window, policy = (
        Window(problem, episodes, seed),
        policy.seeded(np.random.default_rng([seed, 1])),
    )
    totals, others = [], []
    with borrowed(owner, seed=seed), ProgressBar("Simulating", count) as progress:
        for batch in episode_batches(window.problem, episodes, seed, policy.bytes_per_slot, most):
            totals.append(window.play(policy, batch))
            if yardstick is not None:
                others.append(_returns_on(yardstick, problem, batch.draws))
            progress.advance(batch.size)
    throughput, cost = np.hstack(totals)
    sizes = [len(part[0]) for part in totals]
    groups = np.repeat(np.arange(len(sizes)), sizes) if grouped else np.arange(count)
    returns, slots = reward(problem.scenario.price, throughput, cost), problem.scenario.horizon
    beside = np.concatenate(others) if others else None
    return Sample(
        throughput, cost, returns, np.full(count, float(slots)), groups, beside, window.unsettled
    )


def play_env(
    connection: Connection, episodes: Episodes, seed: int, yardstick: Policy | None = None
) -> Sample:
    """Play a copy of the user's env, whatever it does. Every sub-env plays equally often."""
    asker, rollout = connection.rehearsal(connection.policy)
    problem, width = connection.problem, rollout.width
    rounds = -(-count_of(episodes) // width)
    if not isinstance(episodes, int):
        rollout.deal(episodes)
    elif width > 1 and rounds < _GROUPS and _may_share_coins(connection):
        rounds = _GROUPS
    with borrowed(asker.model, rollout.env, seed=seed):
        noted = yardstick is not None or not isinstance(episodes, int)
        sums, draws = _play_rounds(asker, rollout, rounds, seed, problem.scenario.horizon, noted)
    if not isinstance(episodes, int):
        sums, draws = sums[: len(episodes)], draws[: len(episodes)]
        if not all(map(np.array_equal, draws, map(problem.draws_to_replay, episodes))):
            raise ValueError(
                "Cannot play these episodes: the env's wrappers pick or skip their own."
            )
    throughput, cost, own, slots, outer = sums.T
    if not slots.any():
        raise ValueError("Cannot play the env: its wrappers never step the CRMAC env inside them.")
    returns = own if connection.wrapping.shapes_rewards else outer
    # A round has one episode of each sub-env, which may differ or share coins.
    groups = np.arange(len(returns)) // (width if rounds >= _GROUPS else 1)
    beside = None if yardstick is None else _returns_on(yardstick, problem, np.array(draws))
    return Sample(throughput, cost, returns, slots, groups, beside)


def _play_rounds(
    asker: Asker, rollout: Rollout, rounds: int, seed: int, horizon: int, note_draws: bool
) -> tuple[Floats, list[Floats]]:
    """Each episode's tallies and outermost return, round by round, and if asked its draws."""
    width, patience = rollout.width, _MOST_HORIZONS * horizon
    played: list[list[Floats]] = [[] for _ in range(width)]
    met: list[list[Floats]] = [[] for _ in range(width)]
    counts, paid, waited = np.zeros(width, dtype=np.int64), np.zeros(width), np.zeros(width)
    with ProgressBar("Simulating", rounds * width) as progress:
        rollout.reset(seed)
        while counts.min() < rounds:
            if note_draws and rollout.starts.any():
                draws = rollout.draws()
                for row in np.flatnonzero(rollout.starts):
                    met[row].append(draws[row])
            rewards, ended = rollout.step(rollout.ask(asker))
            paid, waited = paid + rewards, waited + 1
            if ended.any():
                for row, sums in zip(
                    np.flatnonzero(ended), rollout.take_tallies(ended), strict=True
                ):
                    played[row].append(np.append(sums, paid[row]))
                progress.advance(int((counts[ended] < rounds).sum()))
                counts, paid[ended], waited[ended] = counts + ended, 0, 0
            if waited.max() > patience:
                raise ValueError(
                    f"Cannot play the env: an episode has not ended in {patience} steps."
                )
    by_round = [[row[k] for k in range(rounds) for row in rows if row] for rows in (played, met)]
    return np.array(by_round[0]), by_round[1]


def _returns_on(policy: Policy, problem: Problem, draws: Floats) -> Floats:
    batch = Batch(problem, len(draws))
    batch.start(draws)
    totals = Window(problem, len(draws), 0).play(copy.copy(policy), batch)
    return np.asarray(reward(problem.scenario.price, *totals))


def _may_share_coins(connection: Connection) -> bool:
    """Whether the policy draws random numbers in an episode, and is not known to do so by row."""
    policy = connection.policy
    if not isinstance(policy, ForeignPolicy) or policy.samples_by_row:
        return False
    asker, rollout = connection.rehearsal(policy)
    with borrowed(asker.model) as has_drawn:
        rollout.reset(0)
        for _ in range(min(connection.problem.scenario.horizon, _TRIAL_STEPS)):
            rollout.step(rollout.ask(asker))
        return has_drawn()


def standard_error(samples: Floats) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan
