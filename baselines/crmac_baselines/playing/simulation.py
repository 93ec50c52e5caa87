"""Playing episodes on common random numbers: one seed, the same episodes for every policy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.rules import reward
from crmac_gym.support.arrays import Floats, Ints

_MOST_EPISODES = 1024  # in one batch
_BATCH_BYTES = 200_000_000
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

    @property
    def stderr(self) -> float:
        """The standard error of the mean return, from the spread between groups."""
        count = int(self.groups.max()) + 1
        if count == len(self.returns):
            return standard_error(self.returns)
        deviations = np.bincount(self.groups, self.returns - self.returns.mean())
        return standard_error(np.asarray(deviations, dtype=np.float64)) * count / len(self.returns)


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """[throughput, cost] summed over each episode of `play_batches`."""
    sample = play_batches(policy, problem, episodes, seed)
    return np.array([sample.throughput, sample.cost])


def play_batches(policy: Policy, problem: Problem, episodes: int, seed: int) -> Sample:
    """Play our own process: the episodes of `env.reset(seed=seed)` and the resets after it."""
    owner = policy.asker.model if isinstance(policy, ForeignPolicy) else policy
    # If one coin may decide for a whole batch, only batches are independent.
    grouped = (
        isinstance(policy, ForeignPolicy) and not policy.samples_by_row and policy.conduct().random
    )
    most = min(max(episodes // _GROUPS, 1), _MOST_EPISODES) if grouped else _MOST_EPISODES
    policy, totals = policy.seeded(np.random.default_rng([seed, 1])), []
    with borrowed(owner, seed=seed), ProgressBar("Simulating", episodes) as progress:
        for batch in episode_batches(problem, episodes, seed, policy.bytes_per_episode, most):
            policy.begin(batch.draws)
            while not batch.ended:
                policy.play_slot(batch)
            totals.append([batch.info()[f"episode_{key}"] for key in ("throughput", "cost")])
            progress.advance(batch.size)
    throughput, cost = np.hstack(totals)
    sizes = [len(part[0]) for part in totals]
    groups = np.repeat(np.arange(len(sizes)), sizes) if grouped else np.arange(episodes)
    returns, slots = reward(problem.scenario.price, throughput, cost), problem.scenario.horizon
    return Sample(throughput, cost, returns, np.full(episodes, float(slots)), groups)


def play_env(connection: Connection, episodes: int, seed: int) -> Sample:
    """Play a copy of the user's env, whatever it does. Every sub-env plays equally often."""
    asker, rollout = connection.rehearsal(connection.policy)
    width, patience = rollout.width, _MOST_HORIZONS * connection.problem.scenario.horizon
    rounds = -(-episodes // width)
    if width > 1 and rounds < _GROUPS and _may_share_coins(connection):
        rounds = _GROUPS
    played: list[list[Floats]] = [[] for _ in range(width)]
    counts, paid, waited = np.zeros(width, dtype=np.int64), np.zeros(width), np.zeros(width)
    with (
        borrowed(asker.model, rollout.env, seed=seed),
        ProgressBar("Simulating", rounds * width) as progress,
    ):
        rollout.reset(seed)
        while counts.min() < rounds:
            rewards, ended = rollout.step(rollout.ask(asker))
            paid, waited = paid + rewards, waited + 1
            if ended.any():
                for row, tallies in zip(
                    np.flatnonzero(ended), rollout.take_tallies(ended), strict=True
                ):
                    played[row].append(np.append(tallies, paid[row]))
                progress.advance(int((counts[ended] < rounds).sum()))
                counts, paid[ended], waited[ended] = counts + ended, 0, 0
            if waited.max() > patience:
                raise ValueError(
                    f"Cannot play the env: an episode has not ended in {patience} steps."
                )
    throughput, cost, own, slots, outer = np.array([row[:rounds] for row in played]).T.reshape(
        5, -1
    )
    if not slots.any():
        raise ValueError("Cannot play the env: its wrappers never step the CRMAC env inside them.")
    returns = own if connection.wrapping.shapes_rewards else outer
    # A round has one episode of each sub-env, which may differ or share coins.
    groups = np.arange(rounds * width) // (width if rounds >= _GROUPS else 1)
    return Sample(throughput, cost, returns, slots, groups)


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


def episode_batches(
    problem: Problem, episodes: int, seed: int, extra_bytes: int, most: int = _MOST_EPISODES
) -> Iterator[Batch]:
    """Started batches of bounded memory, counting `extra_bytes` for each episode."""
    rng, (slots, columns) = np.random.default_rng(seed), problem.sampler.shape
    size = int(np.clip(_BATCH_BYTES // (8 * slots * columns + extra_bytes), 1, most))
    for first in range(0, episodes, size):
        batch = Batch(problem, min(size, episodes - first))
        batch.start(batch.draw(rng))
        yield batch


def standard_error(samples: Floats) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan
