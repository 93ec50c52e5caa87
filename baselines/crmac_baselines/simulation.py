"""Playing episodes on common random numbers: one seed, the same episodes for every policy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crmac_baselines.agent import Agent
from crmac_baselines.policy import Policy
from crmac_baselines.progress import ProgressBar
from crmac_baselines.torch_state import torch_seeded
from crmac_gym import Episode
from crmac_gym.arrays import Floats
from crmac_gym.batch import Batch
from crmac_gym.problem import Problem
from crmac_gym.states import States

_MOST_EPISODES = 1024  # in one batch
_BATCH_BYTES = 200_000_000


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """[throughput, cost] summed over each episode.

    The episodes are those of `env.reset(seed=seed)` and the plain resets after it.
    """
    policy, totals = policy.seeded(np.random.default_rng([seed, 1])), []
    by_hand = isinstance(policy, Agent) and policy.wrapping.history_dependence(problem)
    with torch_seeded(seed), ProgressBar("Simulating", episodes) as progress:
        for batch in episode_batches(problem, episodes, seed, policy.bytes_per_episode):
            if isinstance(policy, Agent) and by_hand:
                totals.append(_through_wrappers(policy, batch))
            else:
                policy.begin(batch.draws)
                while not batch.ended:
                    _play_slot(policy, batch)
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


def visited_states(policy: Policy, batch: Batch) -> list[States]:
    """Play a started batch to its end, and return its states slot by slot."""
    visited = []
    while not batch.ended:
        visited.append(States(batch.states.rows.copy()))
        _play_slot(policy, batch)
    return visited


def standard_error(samples: Floats) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan


def _play_slot(policy: Policy, batch: Batch) -> None:
    if isinstance(policy, Agent) and not batch.problem.quantised:
        batch.step(policy.env_actions(batch.states))
    else:
        batch.play(policy.act(batch.states))


def _through_wrappers(agent: Agent, batch: Batch) -> Floats:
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
