"""Playing episodes on common random numbers: one seed, the same episodes for every policy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.policy import Policy
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.torch_state import torch_seeded
from crmac_gym import Episode
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Floats

_MOST_EPISODES = 1024  # in one batch
_BATCH_BYTES = 200_000_000


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """[throughput, cost] summed over each episode.

    The episodes are those of `env.reset(seed=seed)` and the plain resets after it.
    """
    policy, totals = policy.seeded(np.random.default_rng([seed, 1])), []
    by_hand = isinstance(policy, ForeignPolicy) and policy.wrapping.history_dependence(problem)
    with torch_seeded(seed), ProgressBar("Simulating", episodes) as progress:
        for batch in episode_batches(problem, episodes, seed, policy.bytes_per_episode):
            if isinstance(policy, ForeignPolicy) and by_hand:
                totals.append(_through_wrappers(policy, batch))
            else:
                policy.begin(batch.draws)
                while not batch.ended:
                    policy.play_slot(batch)
                totals.append(
                    np.array([batch.info()[f"episode_{key}"] for key in ("throughput", "cost")])
                )
            progress.advance(batch.size)
    return np.hstack(totals)


def episode_batches(
    problem: Problem, episodes: int, seed: int, extra_bytes: int
) -> Iterator[Batch]:
    """Started batches of bounded memory, counting `extra_bytes` for each episode."""
    rng, (slots, columns) = np.random.default_rng(seed), problem.sampler.shape
    size = int(np.clip(_BATCH_BYTES // (8 * slots * columns + extra_bytes), 1, _MOST_EPISODES))
    for first in range(0, episodes, size):
        batch = Batch(problem, min(size, episodes - first))
        batch.start(batch.draw(rng))
        yield batch


def standard_error(samples: Floats) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan


def _through_wrappers(agent: ForeignPolicy, batch: Batch) -> Floats:
    """One episode at a time through copies of the real wrappers, whatever they do."""
    env, totals = agent.wrapping.rebuilt(batch.problem), []
    for draws in batch.draws:
        agent.begin(draws[None])
        observation, ended = env.reset(options={"episode": Episode.from_draws(draws)})[0], False
        while not ended:
            one: Any = (
                {key: np.asarray(part)[None] for key, part in observation.items()}
                if isinstance(observation, dict)
                else np.asarray(observation)[None]
            )
            action = agent.ask(agent.wrapping.normalise(one))[0]
            observation, _, ended, truncated, info = env.step(action)
            if truncated and not ended:
                raise ValueError(
                    "A wrapper cuts episodes short; set the scenario's horizon instead."
                )
        totals.append((info["episode_throughput"], info["episode_cost"]))
    return np.array(list(zip(*totals, strict=True)))
