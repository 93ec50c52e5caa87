"""Holding what the scorer believes against a few episodes of the user's own env and policy."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from crmac_baselines.adapters.asking import Asker, blaming_policy
from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.adapters.wrappers import Obstacle
from crmac_baselines.playing.probing import really_differ
from crmac_baselines.policy import Policy
from crmac_gym.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Ints

_EPISODES, _MOST_STEPS, _MOST_CHANCE_ROWS = 3, 1000, 32


def audit(connection: Connection, with_actions: bool) -> Obstacle | None:
    """The first difference between the two, if any.

    `with_actions` also compares the policy's answers, which needs a Markov policy.
    """
    whole = connection.policy
    for policy in [one for _, one in whole.components()] if with_actions else [whole]:
        with connection.rehearsal(policy) as (asker, rollout):
            for seed in range(-(-_EPISODES // rollout.width)):
                episode = _Comparison(connection, policy if with_actions else None, asker, rollout)
                if found := next(episode.differences(seed), None):
                    where = f"step {episode.step} of an episode with seed {seed}"
                    return found._replace(reason=f"{found.reason}, first at {where}")
    return None


class _Comparison:
    """One episode in each row of the env, with a `Batch` that replays them."""

    def __init__(
        self, connection: Connection, policy: Policy | None, asker: Asker, rollout: Rollout
    ) -> None:
        self._wrapping, self._policy, self._asker = connection.wrapping, policy, asker
        # A new problem, since the env's own keeps tables that someone may have changed.
        self._problem, self._rollout = dataclasses.replace(connection.problem), rollout
        self.step = 1

    def differences(self, seed: int) -> Iterator[Obstacle]:
        rollout, batch = self._rollout, Batch(self._problem, self._rollout.width)
        rollout.reset(seed)
        batch.start(rollout.draws())
        drawn = self._problem.sampler.draw(np.random.default_rng(seed), 1)[0]
        if not _close(batch.draws[0], drawn):
            yield Obstacle("the env draws other episodes than its scenario does")
        while not batch.ended and self.step <= _MOST_STEPS:
            if not _close(rollout.observations, self._wrapping.observe(batch.observations())):
                yield Obstacle("the env's observations differ from the scorer's")
            actions = rollout.ask(self._asker)
            inner_actions = self._wrapping.unwrap_actions(actions)
            if self._policy is not None and not self._explains(batch.states, inner_actions):
                yield Obstacle("the policy acts otherwise in the env than the scorer finds", False)
            with blaming_policy():
                rewards = batch.step(inner_actions)
            ended = rollout.step(actions)[1]
            info = batch.info()
            earned = info["throughput"], info["cost"], rewards, np.ones(batch.size)
            if not _close(rollout.take_tallies(np.ones_like(ended)).T, earned):
                yield Obstacle("the env's rewards differ from the scorer's")
            if not _close(rollout.inner_observations(), batch.observations()):
                yield Obstacle("the env's batteries or gains differ from the scorer's")
            if np.any(ended != batch.ended):
                yield Obstacle("the env's episodes do not end when the scorer's do")
            self.step += 1

    def _explains(self, states: States, actions: Any) -> bool:
        """Whether the scorer's policy can have taken these actions."""
        policy, codec = self._policy, self._problem.action_codec
        assert policy is not None
        with blaming_policy():
            taken = codec.decode(actions, (len(states),))
        if policy.randomised:
            return _has_chances_for(policy, states[:_MOST_CHANCE_ROWS], taken)
        observed = self._problem.observation_codec

        def ask(seen: Array) -> Ints:
            return policy.act(observed.decode(seen, len(seen)))

        seen = observed.encode(states.rows)
        return not really_differ(ask, seen, policy.act(states), taken, seen)


def _has_chances_for(policy: Policy, states: States, taken: Ints) -> bool:
    """The choices taken are possible, and their chances do not depend on the batch."""
    sizes, count = policy.problem.action_codec.grid.sizes, len(states)
    chances = policy.action_chances(states)
    flat = np.ravel_multi_index(tuple(taken[:count].T), sizes)
    other = states[np.zeros(2, dtype=np.int64)]
    other.battery[1] = policy.problem.scenario.capacity - other.battery[1]
    steady = np.allclose(policy.action_chances(other)[0], chances[0], atol=1e-4)
    return bool(steady and chances[np.arange(count), flat].all())


def _close(found: Any, believed: Any) -> bool:
    found, believed = np.asarray(found), np.asarray(believed)
    if found.shape != believed.shape:
        return False
    if believed.dtype.kind != "f":
        return np.array_equal(found, believed)
    return np.allclose(found, believed, rtol=1e-6, atol=1e-9)
