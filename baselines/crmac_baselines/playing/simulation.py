"""Playing episodes on common random numbers: one seed, the same episodes for every policy."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.metrics import Metrics
from crmac_baselines.playing.episodes import Window
from crmac_baselines.policy import Policy
from crmac_baselines.support.episodes import (
    MOST_EPISODES,
    Episodes,
    count_of,
    episode_batches,
    standard_error,
)
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Floats, Ints

_GROUPS = 50  # independent ones, for an error bar that is itself good to 10%
_ROWS_AT_ONCE = 100  # side by side, which is enough to hide the cost of asking
_MOST_HORIZONS = 100  # that a wrapper may string into one episode


class Series(NamedTuple):
    """The episodes to play, and what to measure in them."""

    episodes: Episodes
    seed: int
    metrics: Metrics | None = None
    yardstick: Policy | None = None  # it plays the same episodes
    shared_coins: bool = False  # one toss may decide for all the rows that are asked together


class Sample(NamedTuple):
    """Sums over each played episode. Episodes of different `groups` are independent."""

    throughput: Floats
    cost: Floats
    returns: Floats
    slots: Floats
    groups: Ints
    measured: Floats  # [column of the metrics, episode]
    yardstick: Floats | None = None  # another policy's returns on the same episodes
    unsettled: bool = False  # a long run's warm-up was too short

    def stderr_of(self, values: Floats) -> float:
        """The standard error of their mean, from the spread between groups."""
        count = int(self.groups.max()) + 1
        if count == len(values):
            return standard_error(values)
        deviations = np.bincount(self.groups, values - values.mean())
        return standard_error(np.asarray(deviations, dtype=np.float64)) * count / len(values)


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """[throughput, cost] summed over each episode of `play_batches`."""
    sample = play_batches(policy, problem, Series(episodes, seed))
    return np.array([sample.throughput, sample.cost])


def play_batches(policy: Policy, problem: Problem, series: Series) -> Sample:
    """Play our own process: given episodes, or those of `env.reset(seed=seed)` and later resets.

    A continuing task's drawn episodes are long runs, whose sums are scaled to `horizon` slots.
    With `shared_coins`, only batches are independent.
    """
    episodes, seed, metrics, yardstick, shared_coins = series
    count = count_of(episodes)
    most = min(max(count // _GROUPS, 1), MOST_EPISODES) if shared_coins else MOST_EPISODES
    if not isinstance(episodes, int) and not all(episode.pu_drawn for episode in episodes):
        problem = dataclasses.replace(problem, rewards="sampled")  # or their PU would not count
    window = Window(problem, episodes, seed)
    policy = policy.seeded(np.random.default_rng([seed, 1]))
    totals, others = [], []
    with ProgressBar("Simulating", count) as progress:
        for batch in episode_batches(window.problem, episodes, seed, policy.bytes_per_slot, most):
            totals.append(window.play(policy, batch, metrics))
            if yardstick is not None:
                others.append(_returns_on(yardstick, problem, batch.draws))
            progress.advance(batch.size)
    sums = np.hstack(totals)
    throughput, cost = sums[:2]
    sizes = [len(part[0]) for part in totals]
    groups = np.repeat(np.arange(len(sizes)), sizes) if shared_coins else np.arange(count)
    returns, slots = reward(problem.scenario.price, throughput, cost), problem.scenario.horizon
    beside = np.concatenate(others) if others else None
    lengths = np.full(count, float(slots))
    return Sample(throughput, cost, returns, lengths, groups, sums[2:], beside, window.unsettled)


def play_env(connection: Connection, series: Series, side_by_side: bool) -> Sample:
    """Play copies of the user's env, whatever it does. Every sub-env plays equally often."""
    episodes, seed, metrics, yardstick, shared_coins = series
    problem, width = connection.problem, connection.wrapping.width
    rounds = -(-count_of(episodes) // width)
    if shared_coins and width > 1 and isinstance(episodes, int):
        rounds = max(rounds, _GROUPS)
    most = min(-(-_ROWS_AT_ONCE // width), connection.copier.most_at_once) if side_by_side else 1
    turns = -(-rounds // most)
    with connection.rehearsal(connection.policy, seed, -(-rounds // turns)) as rollout:
        rollout.measure(metrics)
        if not isinstance(episodes, int):
            rollout.deal(episodes)
        noted = yardstick is not None or not isinstance(episodes, int)
        sums, draws = _play_rounds(rollout, turns, seed, problem.scenario.horizon, noted)
    count = rounds * width if isinstance(episodes, int) else len(episodes)
    sums, draws = sums[:count], draws[:count]
    given = () if isinstance(episodes, int) else map(problem.draws_to_replay, episodes)
    if not all(map(np.array_equal, draws, given)):
        raise ValueError("Cannot play these episodes: the env's wrappers pick or skip their own.")
    (throughput, cost, own, slots), measured, outer = sums.T[:4], sums.T[4:-1], sums.T[-1]
    if not slots.any():
        raise ValueError("Cannot play the env: its wrappers never step the CRMAC env inside them.")
    returns = own if connection.wrapping.shapes_rewards else outer
    # A round has one episode of each sub-env, which may differ or share coins.
    groups = np.arange(len(returns)) // (width if rounds >= _GROUPS else 1)
    beside = None if yardstick is None else _returns_on(yardstick, problem, np.array(draws))
    return Sample(throughput, cost, returns, slots, groups, measured, beside)


def _play_rounds(
    rollout: Rollout, rounds: int, seed: int, horizon: int, note_draws: bool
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
            rewards, ended = rollout.step(rollout.ask())
            paid, waited = paid + rewards, waited + 1
            if ended.any():
                tallies = rollout.take_tallies(ended)
                for row, sums in zip(np.flatnonzero(ended), tallies, strict=True):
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
