"""Draws or replays the episodes that a simulation or a bound is estimated on."""

import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from crmac_gym import Episode, Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem, as_episodes
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count

Episodes: TypeAlias = int | tuple[Episode, ...]  # how many to draw, or which to replay

MAX_TRAINING_SEED = 2**63 - 1
HELD_OUT_SEED = 0x9E3779B97F4A7C15F39CC0605CEDC834  # 128 bits, so no training seed equals it
MOST_EPISODES = 1024  # in one batch
_BATCH_BYTES = 200_000_000


def read_episodes(given: object, scenario: Scenario) -> Episodes | None:
    if isinstance(given, np.ndarray) and given.ndim:
        given = given.tolist()
    if not isinstance(given, Episode | list | tuple):
        return None if given is None else check_count("episodes", given)
    if not (episodes := as_episodes(given, scenario)):
        raise ValueError("episodes is an empty list; give at least one Episode")
    return episodes


def count_of(episodes: Episodes) -> int:
    return episodes if isinstance(episodes, int) else len(episodes)


def episode_batches(
    problem: Problem,
    episodes: Episodes,
    seed: int | list[int],
    slot_bytes: int,
    most: int = MOST_EPISODES,
) -> Iterator[Batch]:
    """Started batches of bounded memory, counting a further `slot_bytes` for each slot."""
    rng, (slots, columns) = np.random.default_rng(seed), problem.sampler.shape
    size = int(np.clip(_BATCH_BYTES // (slots * (8 * columns + slot_bytes)), 1, most))
    for first in range(0, count_of(episodes), size):
        batch = Batch(problem, min(size, count_of(episodes) - first))
        if isinstance(episodes, int):
            batch.start(batch.draw(rng))
        else:
            batch.start(batch.draws_to_replay(episodes[first : first + size]))
        yield batch


def with_horizon(problem: Problem, horizon: int) -> Problem:
    """A continuing task in longer or shorter pieces, which no policy can tell apart."""
    scenario = problem.scenario.with_same_formulas(horizon=horizon)
    return dataclasses.replace(problem, scenario=scenario)


def standard_error(samples: Floats) -> float:
    """The standard error of the mean of independent samples, or NaN if there is only one."""
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan
