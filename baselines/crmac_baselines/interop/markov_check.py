"""Tests whether a user's policy is Markov: whether its action depends on its observation alone.

The policy plays a few episodes in a copy of its env. It is then asked about the same observations
again: in reverse order, in shuffled batches, and one at a time.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import BadActionsError, ModelCaller
from crmac_baselines.interop.near_ties import really_differ, same_actions
from crmac_baselines.interop.objects.graph import ObjectGraph, is_plain_sb3_model, reachable
from crmac_baselines.interop.objects.restoring import fingerprint
from crmac_baselines.interop.objects.seeding import seeded
from crmac_baselines.interop.protocols import Batched
from crmac_baselines.interop.teams import Teammates
from crmac_baselines.policy import Policy
from crmac_gym.support.arrays import Array, Bools

_ROWS, _MOST_ROWS = 32, 640  # in one call
_MOST_STEPS, _STEPS_AGAIN, _ASKED_ALONE = 320, 48, 24
_CALLS_TO_CATCH_RANDOMNESS = 2000
_REPEATS = 12  # one random draw for a whole batch may hide the policy's usual action
_TWO_WAYS = "the policy is random or has a memory: it answered one state in two ways"
_READS_ENV = f"the policy acts otherwise in the env than away from it, or {_TWO_WAYS}"
_BY_BATCH = (
    "the policy's answer depends on the rest of its batch, as with a network in training mode,"
    " or on a count of its own"
)


class PolicyTraits(NamedTuple):
    """What the tests found. The defaults describe a deterministic Markov policy."""

    why_not_markov: str | None = None
    works_in_batches: bool = True  # it plays an episode alike, whatever else is in the batch
    draws_random_numbers: bool = False
    deterministic: bool = True  # its actions ignore any random numbers that it draws
    recurrent: bool = False  # it returns a state
    restorable: bool = True  # once restored, it plays the same again
    copyable: bool = True  # if it holds its env, a copy of the two acts as it does
    # For a policy that changes with use: why it is no longer Markov after that use, if it is not.
    recheck: Callable[[], str | None] = lambda: None


class _Step(NamedTuple):
    observations: Batched
    episode_starts: Bools


def traits_of(adapter: Adapter) -> PolicyTraits:
    """Find out whether a policy is Markov, random or recurrent, by trying it on a few episodes.

    Reference policies and plain Stable-Baselines3 actors are known, and are not tried.
    """
    policy, model = adapter.policy, adapter.caller.model
    if not isinstance(policy, ForeignPolicy) or (policy.reads_logits and is_plain_sb3_model(model)):
        return PolicyTraits()
    if isinstance(model, Policy) and (reason := model.obstacle()):
        return PolicyTraits(reason, works_in_batches=False)

    trial = _TrialRun(adapter)
    try:
        traits = trial.traits()
    except Exception as error:  # it may be built for the number of sub-envs that it was given
        if isinstance(error, BadActionsError) and not adapter.env_given:
            raise
        reason = f"the policy cannot answer outside its env's own steps ({error})"
        traits = trial.traits_if_actions_vary(reason, works_in_batches=False)
    if not traits.works_in_batches:
        if traits.why_not_markov:
            traits = traits._replace(restorable=trial.same_as(_TrialRun(adapter)))
        if adapter.copier.copies_policy:
            traits = traits._replace(copyable=_copy_acts_alike(adapter, trial.steps))
    adapter.restore()
    return traits


def heeds_overruled_flag(adapter: Adapter) -> bool:
    """Whether a policy that is scored as it samples would act otherwise if `deterministic`."""

    def overruled(caller: ModelCaller) -> list[ModelCaller]:
        members = caller.model.callers if isinstance(caller.model, Teammates) else [caller]
        return [member for member in members if member.overruled]

    def play(samples: bool) -> tuple[list[str], bool]:
        with (
            adapter.rollout_on_copy(adapter.policy) as rollout,
            seeded(reachable(rollout.caller)) as generators,
        ):
            for caller in overruled(rollout.caller):
                caller.samples = samples
            rollout.reset(0)
            actions = []
            for _ in range(_STEPS_AGAIN):
                actions.append(repr(action := rollout.ask()))
                rollout.step(action)
            return actions, generators.any_drawn()

    # The last play leaves the callers as they were.
    return bool(overruled(adapter.caller)) and play(samples=False) != play(samples=True)


def _copy_acts_alike(adapter: Adapter, steps: list[_Step]) -> bool:
    """Whether the policy and a new copy of it agree, as they must while their envs are alike."""

    def actions_of(caller: ModelCaller) -> list[str]:
        adapter.restore()
        actions = []
        with contextlib.suppress(Exception):  # an env that is not in play may have nothing to read
            for observations, starts in steps[:_STEPS_AGAIN]:
                action = caller(copy.deepcopy(observations), starts)
                actions.append(repr(np.asarray(action).tolist()))
        return actions

    for _ in range(_REPEATS):  # so that randomness which no seed fixes cannot mislead
        own, again = actions_of(adapter.caller), actions_of(adapter.caller)
        if own != again or own == actions_of(adapter.copy_for(adapter.policy)[0]):
            return True
    return False


class _TrialRun:
    """What a policy was shown and what it did in a few episodes, and the tests that use that."""

    def __init__(self, adapter: Adapter) -> None:
        self._caller, self._holds_env = adapter.caller, adapter.copier.copies_policy
        self._rng = np.random.default_rng(0)
        self.steps: list[_Step] = []
        self._observations: list[Array] = []  # by step, unless they are nested
        self._actions: list[Array] = []
        length = adapter.problem.scenario.horizon * -(-_ROWS // adapter.wrapped.width)
        with (
            adapter.rollout_on_copy(adapter.policy) as rollout,
            seeded(reachable(rollout.caller)) as generators,
        ):
            rollout.reset(0)
            for _ in range(min(length, _MOST_STEPS)):
                observations = copy.deepcopy(rollout.observations)
                self.steps.append(_Step(observations, rollout.starts))
                actions = rollout.ask()
                rollout.step(copy.copy(actions))
                if isinstance(observations, np.ndarray) and isinstance(actions, np.ndarray):
                    self._observations.append(observations)
                    self._actions.append(actions)
            self._drew = generators.any_drawn()
            self._recurrent = rollout.caller.memory is not None

    def same_as(self, other: _TrialRun) -> bool:
        """Whether two runs took the same actions for as long as they were shown the same."""
        for step, observations in enumerate(self._observations):
            if observations.tobytes() != other._observations[step].tobytes():
                break
            if not np.array_equal(self._actions[step], other._actions[step]):
                return False
        return True

    def traits(self) -> PolicyTraits:
        objects = reachable(self._caller)
        # After two like passes, a cache or a scratch array is the same, and a counter is not.
        reason, state_after_one = self._ask_in_reverse(objects), fingerprint(self._caller.model)
        self._ask_in_reverse(objects)
        changes_with_use = fingerprint(self._caller.model) != state_after_one
        observations, actions = np.concatenate(self._observations), np.concatenate(self._actions)

        known_to_vary = self._recurrent or self._caller.samples
        if known_to_vary:
            reason = "the policy is recurrent" if self._recurrent else None
        elif self._drew and not reason:  # drawing is no proof: ε-greedy draws even at ε = 0
            reason = self._find_rare_change(observations)
        if known_to_vary or reason:
            # If its actions vary anyway, they cannot show whether it reads the env that it holds.
            may_batch = (known_to_vary or self._drew) and not (changes_with_use or self._holds_env)
            in_batches = may_batch and self._rows_are_independent(observations, objects)
            return self.traits_if_actions_vary(reason, in_batches)

        find_batch_dependence = partial(self._find_batch_dependence, observations, actions)
        reason = find_batch_dependence()
        traits = PolicyTraits(reason, not (reason or changes_with_use), self._drew)
        if not changes_with_use:
            return traits
        return traits._replace(
            recheck=lambda: self._find_rare_change(observations) or find_batch_dependence()
        )

    def traits_if_actions_vary(self, reason: str | None, works_in_batches: bool) -> PolicyTraits:
        return PolicyTraits(
            why_not_markov=reason,
            works_in_batches=works_in_batches,
            draws_random_numbers=self._drew or self._caller.samples,
            deterministic=False,
            recurrent=self._recurrent,
        )

    def _ask(self, observations: Array) -> Array:
        starts = np.full(len(observations), self._recurrent)
        return np.asarray(self._caller(observations.copy(), starts))

    def _ask_in_reverse(self, objects: ObjectGraph) -> str | None:
        """Says at which step it first acts otherwise than it did in the env, if it does."""
        differing = []
        with seeded(objects, seed=1):
            for step in reversed(range(min(len(self._actions), _STEPS_AGAIN))):
                if not np.array_equal(self._ask(self._observations[step]), self._actions[step]):
                    differing.append(step)
        if not differing:
            return None
        return f"{_READS_ENV if self._holds_env else _TWO_WAYS}, first at step {min(differing) + 1}"

    def _find_rare_change(self, observations: Array) -> str | None:
        batch = self._rng.permutation(observations)[:_ROWS]
        first = self._ask(batch)
        for _ in range(_CALLS_TO_CATCH_RANDOMNESS):
            if not np.array_equal(first, self._ask(batch)):
                return _TWO_WAYS
        return None

    def _rows_are_independent(self, observations: Array, objects: ObjectGraph) -> bool:
        """Whether, with the same random numbers, half a batch's actions ignore the other half."""
        count, half = len(observations), _ROWS // 2
        batch = observations[self._rng.integers(count, size=_ROWS)]
        others = observations[self._rng.integers(count, size=(_REPEATS, 1)).repeat(half, axis=1)]
        actions = []
        for batches in ([batch] * _REPEATS, [np.concatenate([batch[:half], x]) for x in others]):
            with seeded(objects):
                actions.append(np.array([self._ask(rows)[:half] for rows in batches]))
        return bool(same_actions(*actions).all())

    def _find_batch_dependence(self, observations: Array, actions: Array) -> str | None:
        """Ask about the observations as one shuffled batch, and then about some of them alone."""
        order = self._rng.permutation(len(observations))[:_MOST_ROWS]
        for batches in (order[None], order[:_ASKED_ALONE, None]):
            rows = batches.ravel()
            again = np.concatenate([self._ask(observations[batch]) for batch in batches])
            before, shuffled = actions[rows], observations[order]
            if really_differ(self._ask, observations[rows], again, before, shuffled):
                first = rows[~same_actions(again, before)].min()
                return f"{_BY_BATCH}, first at step {first // len(self._observations[0]) + 1}"
        return None
