"""Scores a policy by playing episodes of the model. One seed gives every policy the same ones."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.policy import Policy
from crmac_baselines.scoring.evaluation import Evaluation, compare, with_notes
from crmac_baselines.scoring.reference import reference_for
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.scoring.warm_up import CountedSlots
from crmac_baselines.solver.limits import Limits
from crmac_baselines.support.episodes import MOST_EPISODES, Episodes, count_of, episode_batches
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Floats

INDEPENDENT_GROUPS = 50  # of episodes, for an error bar that is itself good to 10%
_UNBROKEN_RUNS = "The runs were unbroken: the policy's state was not reset every `horizon` slots."


class Simulation(NamedTuple):
    """The episodes to play, and what to measure in them."""

    episodes: Episodes
    seed: int
    metrics: Metrics | None = None
    reference_policy: Policy | None = None  # it plays the same episodes
    shared_randomness: bool = False  # one draw of the policy's may decide for a whole batch


def score_by_simulation(
    policy: Policy,
    problem: Problem,
    episodes: Episodes,
    seed: int,
    limits: Limits,
    metrics: Metrics | None,
) -> Evaluation:
    """The mean sums of the episodes, compared with the optimum."""
    reference = reference_for(problem, episodes, limits)
    sample = play_episodes(policy, problem, Simulation(episodes, seed, metrics, reference.policy))
    evaluation = compare(sample, reference, problem, metrics, exact=False)
    return with_note_on_memory(evaluation) if policy.recurrent else evaluation


def with_note_on_memory(evaluation: Evaluation) -> Evaluation:
    """For a recurrent policy: on a continuing task, say that its memory was never reset."""
    if evaluation.problem.scenario.continuing and evaluation.our_dynamics:
        return with_notes(evaluation, method=[_UNBROKEN_RUNS])
    return evaluation


def simulate(policy: Policy, problem: Problem, episodes: int, seed: int) -> Floats:
    """Each episode's sums, by [throughput or cost, episode]."""
    sample = play_episodes(policy, problem, Simulation(episodes, seed))
    return np.array([sample.throughput, sample.cost])


def play_episodes(policy: Policy, problem: Problem, simulation: Simulation) -> Sample:
    """Play the given episodes, or those of `env.reset(seed=seed)` and later resets, in batches.

    A continuing task's drawn episodes are long runs, whose sums are scaled to `horizon` slots.
    """
    episodes, seed, count = simulation.episodes, simulation.seed, count_of(simulation.episodes)
    if isinstance(episodes, tuple) and not all(episode.pu_drawn for episode in episodes):
        problem = dataclasses.replace(problem, rewards="sampled")  # or their PU would not count
    batch_size = MOST_EPISODES
    if simulation.shared_randomness:  # then only whole batches are independent
        batch_size = min(max(count // INDEPENDENT_GROUPS, 1), MOST_EPISODES)

    counted = CountedSlots(problem, episodes, seed)
    policy = policy.seeded(np.random.default_rng([seed, 1]))
    batches = episode_batches(counted.problem, episodes, seed, policy.bytes_per_slot, batch_size)
    sums, reference_returns = [], []
    with ProgressBar("Simulating", count) as progress:
        for batch in batches:
            sums.append(counted.play(policy, batch, simulation.metrics))
            if simulation.reference_policy is not None:
                reference_returns.append(
                    returns_on(simulation.reference_policy, problem, batch.draws)
                )
            progress.advance(batch.size)

    groups = np.arange(count)
    if simulation.shared_randomness:
        groups = np.repeat(np.arange(len(sums)), [part.shape[1] for part in sums])
    by_episode = np.hstack(sums)
    throughput, cost = by_episode[:2]
    return Sample(
        throughput=throughput,
        cost=cost,
        returns=reward(problem.scenario.price, throughput, cost),
        slots=np.full(count, float(problem.scenario.horizon)),
        groups=groups,
        measured=by_episode[2:],
        reference_returns=np.concatenate(reference_returns) if reference_returns else None,
        unsettled=counted.unsettled,
        cut_short=counted.cut_short,
    )


def returns_on(policy: Policy, problem: Problem, draws: Floats) -> Floats:
    """A policy's return in each of the episodes that these draws make."""
    batch = Batch(problem, len(draws))
    batch.start(draws)
    throughput, cost = CountedSlots(problem, len(draws), 0).play(copy.copy(policy), batch)
    return np.asarray(reward(problem.scenario.price, throughput, cost))
