"""Checks the adapted policy and problem against a few episodes of the user's own env and model."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.model_calls import blaming_policy
from crmac_baselines.interop.near_ties import really_differ
from crmac_baselines.interop.protocols import (
    Batched,
)
from crmac_baselines.interop.rollout import Rollout
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.policy import Policy
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_gym.envs.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_EPISODES, _MOST_STEPS, _MOST_RANDOMISED_ROWS = 3, 1000, 32
_TOLERANCE = 1e-6  # relative; it admits float32


def audit(adapter: Adapter, with_actions: bool) -> str | None:
    """Describe the first difference between the user's env and the problem, if there is one.

    `with_actions` also compares the model's actions with the policy's, which must then be Markov.
    """
    # A new problem, since the env's own keeps tables that someone may have changed.
    problem = dataclasses.replace(adapter.problem)
    policies = [adapter.policy]
    if with_actions:
        policies = [component for _, component in adapter.policy.components()]
    for policy in policies:
        compared = policy if with_actions else None
        with adapter.rollout_on_copy(policy) as rollout:
            for seed in range(-(-_EPISODES // rollout.width)):
                batch = Batch(problem, rollout.width)
                for step, found in _differences(rollout, seed, batch, adapter.wrapped, compared):
                    return f"{found}, first at step {step} of an episode with seed {seed}"
    return None


def _differences(
    rollout: Rollout, seed: int, batch: Batch, wrapped: WrappedEnv, policy: Policy | None
) -> Iterator[tuple[int, str]]:
    """Play one episode in each sub-env and in `batch`, and give each difference with its step."""
    rollout.reset(seed)
    batch.start(rollout.draws())
    if not _close(batch.draws[0], batch.problem.sampler.draw(np.random.default_rng(seed), 1)[0]):
        yield 1, "the env draws other episodes than its scenario does"
    while not batch.ended and (step := batch.slots_played + 1) <= _MOST_STEPS:
        if not _close(rollout.observations, wrapped.observe(batch.observations())):
            yield step, "the env's observations differ from the scorer's"
        actions = rollout.ask()
        inner_actions = wrapped.unwrap_actions(actions)
        if policy is not None and not _could_have_acted(policy, batch, inner_actions):
            yield step, "the policy acts otherwise in the env than the scorer finds"
        with blaming_policy():
            rewards = batch.step(inner_actions)
        ended = rollout.step(actions)[1]
        if not _earned_alike(rollout.take_sums(np.ones_like(ended)), batch, rewards):
            yield step, "the env's rewards differ from the scorer's"
        if not _close(rollout.inner_observations(), batch.observations()):
            yield step, "the env's batteries or gains differ from the scorer's"
        if np.any(ended != batch.ended):
            yield step, "the env's episodes do not end when the scorer's do"


def _earned_alike(sums: Floats, batch: Batch, rewards: Floats) -> bool:
    """Each tolerance is relative to the figure's own size, so that it holds in any units."""
    info, (throughput, cost, paid, slots) = batch.info(), sums.T
    size = np.abs(info["throughput"]) + batch.problem.scenario.price * np.abs(info["cost"])
    return bool(
        np.allclose(throughput, info["throughput"], rtol=_TOLERANCE, atol=0)
        and np.allclose(cost, info["cost"], rtol=_TOLERANCE, atol=0)
        and np.all(np.abs(paid - rewards) <= _TOLERANCE * size)
        and np.all(slots == 1)
    )


def _could_have_acted(policy: Policy, batch: Batch, actions: Batched) -> bool:
    """Whether the scorer's policy can have taken these actions."""
    states, codec = batch.states, batch.problem.observation_codec
    with blaming_policy():
        taken = batch.problem.action_codec.decode(actions, (batch.size,))
    if isinstance(policy, BeliefController) and policy.at_belief.randomised:
        return True  # it explores, and so may take any action
    if policy.randomised:
        return _gives_probability_to(policy, states[:_MOST_RANDOMISED_ROWS], taken)

    def ask(observations: Array) -> Ints:
        return policy.act(codec.decode(observations, len(observations)))

    observations = codec.encode(states.rows)
    return not really_differ(ask, observations, policy.act(states), taken, observations)


def _gives_probability_to(policy: Policy, states: States, taken: Ints) -> bool:
    """The choices taken are possible, and their probabilities do not depend on the batch."""
    sizes, count = policy.problem.action_codec.grid.sizes, len(states)
    probabilities = policy.action_chances(states)
    flat = np.ravel_multi_index(tuple(taken[:count].T), sizes)
    other = states[np.zeros(2, dtype=np.int64)]
    other.battery[1] = policy.problem.scenario.capacity - other.battery[1]
    steady = np.allclose(policy.action_chances(other)[0], probabilities[0], atol=1e-4)
    return bool(steady and probabilities[np.arange(count), flat].all())


def _close(found: ArrayLike, expected: ArrayLike) -> bool:
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape:
        return False
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    return np.allclose(found, expected, rtol=_TOLERANCE, atol=1e-9)
