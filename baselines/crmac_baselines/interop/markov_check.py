"""Finding out whether a policy's answer depends on its observation alone."""

import contextlib
import copy
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import BadActionsError, ModelCaller
from crmac_baselines.interop.objects.graph import ObjectGraph, is_plain_sb3_model, reachable
from crmac_baselines.interop.objects.restoring import fingerprint
from crmac_baselines.interop.objects.seeding import seeded
from crmac_baselines.policy import Policy
from crmac_gym.support.arrays import Array, Bools

_ROWS, _MOST_ROWS = 32, 640  # in one call
_MOST_STEPS, _STEPS_AGAIN, _ASKED_ALONE = 320, 48, 24
_CALLS_TO_CATCH_CHANCE = 2000
_TOSSES = 12  # a coin for the whole batch may hide the policy's usual answer
_NUDGES, _NUDGE = 64, 1e-5  # some hundred times float32's rounding
_MOST_TIES = 0.005  # the share of states in which rounding may tip whole-number observations
_TWO_WAYS = "the policy is random or has a memory: it answered one state in two ways"
_LOOKS = f"the policy acts otherwise in the env than away from it, or {_TWO_WAYS}"
_BY_BATCH = (
    "the policy's answer depends on the rest of its batch, as with a network in training mode,"
    " or on a count of its own"
)


class PolicyTraits(NamedTuple):
    fault: str | None = None  # why its answers are no function of the observation
    in_batches: bool = True  # it plays an episode alike, whatever else it is asked
    draws: bool = False  # random numbers
    fixed: bool = True  # its answers ignore any that it draws
    recurrent: bool = False  # it returns a state
    repeats: bool = True  # once put back, it plays the same again
    copies_well: bool = True  # if it holds its env, a copy of both answers as it does
    recheck: Callable[[], str | None] = lambda: None  # a fault that has come with use


def traits_of(adapter: Adapter) -> PolicyTraits:
    """Note what a policy says in its env, and ask it again: out of turn, mixed, and alone.

    A reference policy is taken at its word, and so is a stock actor's likeliest action.
    """
    policy, model = adapter.policy, adapter.caller.model
    if not isinstance(policy, ForeignPolicy) or (
        policy.greedy_actions and is_plain_sb3_model(model)
    ):
        return PolicyTraits()
    if isinstance(model, Policy) and (known := model.obstacle()):
        return PolicyTraits(known, in_batches=False)
    transcript = _Transcript(adapter)
    try:
        traits = transcript.traits()
    except Exception as error:  # it may be built for the rows of the env that was given
        if isinstance(error, BadActionsError) and not adapter.env_given:
            raise
        fault = f"the policy cannot answer outside its env's own steps ({error})"
        traits = transcript.varying(fault)
    if traits.fault and not traits.in_batches:
        traits = traits._replace(repeats=transcript.same_as(_Transcript(adapter)))
    if adapter.copier.copies_user and not traits.in_batches:
        traits = traits._replace(copies_well=_copies_well(adapter, transcript.shown))
    adapter.restore()
    return traits


def _copies_well(adapter: Adapter, shown: list[tuple[Any, Bools]]) -> bool:
    """Whether the policy and an unplayed copy answer alike, as they must while their envs are."""

    def answers(caller: ModelCaller) -> list[str]:
        adapter.restore()
        said = []
        with contextlib.suppress(Exception):  # an env that is not in play may have nothing to read
            for seen, starts in shown[:_STEPS_AGAIN]:
                said.append(repr(np.asarray(caller(copy.deepcopy(seen), starts)).tolist()))
        return said

    for _ in range(_TOSSES):  # so that a coin which no seed fixes cannot mislead
        own, again = answers(adapter.caller), answers(adapter.caller)
        if own != again or own == answers(adapter.copied(adapter.policy)[0]):
            return True
    return False


class _Transcript:
    def __init__(self, adapter: Adapter) -> None:
        self._caller, self._sees_env = adapter.caller, adapter.copier.copies_user
        self._rng, self._seen, self._said = np.random.default_rng(0), [], []
        self.shown: list[tuple[Any, Bools]] = []
        steps = adapter.problem.scenario.horizon * -(-_ROWS // adapter.wrapped.width)
        with (
            adapter.rollout_on_copy(adapter.policy) as rollout,
            seeded(reachable(rollout.caller)) as own_seeds,
        ):
            rollout.reset(0)
            for _ in range(min(steps, _MOST_STEPS)):
                self.shown.append((seen := copy.deepcopy(rollout.observations), rollout.starts))
                rollout.step(copy.copy(said := rollout.ask()))
                if isinstance(seen, np.ndarray) and isinstance(said, np.ndarray):  # not nested
                    self._seen.append(seen)
                    self._said.append(said)
            self._drew, self._recurrent = own_seeds.any_drawn(), rollout.caller.memory is not None

    def same_as(self, other: "_Transcript") -> bool:
        """Whether it answered alike for as long as the env showed it the same."""
        pairs = zip(self._seen, other._seen, self._said, other._said, strict=True)
        shown_alike = takewhile(lambda step: step[0].tobytes() == step[1].tobytes(), pairs)
        return all(np.array_equal(said, again) for _, _, said, again in shown_alike)

    def varying(self, fault: str | None, in_batches: bool = False) -> PolicyTraits:
        draws = self._drew or self._caller.samples
        return PolicyTraits(fault, in_batches, draws=draws, fixed=False, recurrent=self._recurrent)

    def traits(self) -> PolicyTraits:
        objects = reachable(self._caller)
        # After two like passes, a cache or a scratch array is the same, and a count is not.
        (fault, first), (_, second) = self._out_of_turn(objects), self._out_of_turn(objects)
        learns, seen, said = first != second, np.concatenate(self._seen), np.concatenate(self._said)
        if declared := self._recurrent or self._caller.samples:
            fault = "the policy is recurrent" if self._recurrent else None
        elif not fault and self._drew:  # no proof: ε-greedy draws even at ε = 0
            fault = self._rare_change(seen)
        if declared or fault:
            # Whether it looks into its env cannot be told from answers that vary anyway.
            apart = (declared or self._drew) and not (learns or self._sees_env)
            return self.varying(fault, in_batches=apart and self._rows_are_apart(seen, objects))
        mixed = partial(self._batch_dependence, seen, said)
        found = PolicyTraits(fault := mixed(), in_batches=not (fault or learns), draws=self._drew)
        if learns:
            return found._replace(recheck=lambda: self._rare_change(seen) or mixed())
        return found

    def _out_of_turn(self, objects: ObjectGraph) -> tuple[str | None, list[Any]]:
        """Where it first answers otherwise than in the env, and its state afterwards."""
        steps = list(zip(self._seen, self._said, strict=True))[:_STEPS_AGAIN]
        with seeded(objects, seed=1):
            same = [np.array_equal(self._ask(seen), said) for seen, said in steps[::-1]][::-1]
        fault = _LOOKS if self._sees_env else _TWO_WAYS
        found = None if all(same) else f"{fault}, first at step {same.index(False) + 1}"
        return found, fingerprint(self._caller.model)

    def _ask(self, seen: Array) -> Array:
        return np.asarray(self._caller(seen.copy(), np.full(len(seen), self._recurrent)))

    def _rare_change(self, seen: Array) -> str | None:
        rows = self._rng.permutation(seen)[:_ROWS]
        first = self._ask(rows)
        steady = all(np.array_equal(first, self._ask(rows)) for _ in range(_CALLS_TO_CATCH_CHANCE))
        return None if steady else _TWO_WAYS

    def _rows_are_apart(self, seen: Array, objects: ObjectGraph) -> bool:
        """Whether, with the same random numbers, half a batch's answers ignore the other half."""
        mixed, half, answers = seen[self._rng.integers(len(seen), size=_ROWS)], _ROWS // 2, []
        fillers = seen[self._rng.integers(len(seen), size=(_TOSSES, 1)).repeat(half, axis=1)]
        for batches in ([mixed] * _TOSSES, [np.concatenate([mixed[:half], x]) for x in fillers]):
            with seeded(objects):
                answers.append(np.array([self._ask(rows)[:half] for rows in batches]))
        return bool(_alike(*answers).all())

    def _batch_dependence(self, seen: Array, said: Array) -> str | None:
        order = self._rng.permutation(len(seen))[:_MOST_ROWS]
        for batches in (order[None], order[:_ASKED_ALONE, None]):
            again, asked = np.concatenate([self._ask(seen[x]) for x in batches]), batches.ravel()
            if really_differ(self._ask, seen[asked], again, said[asked], seen[order]):
                first = asked[~_alike(again, said[asked])].min()
                return f"{_BY_BATCH}, first at step {first // len(self._seen[0]) + 1}"
        return None


def really_differ(
    ask: Callable[[Array], Array], rows: Array, one: Array, other: Array, company: Array
) -> bool:
    """Whether two sets of answers to `rows` differ by more than near-ties that rounding has tipped.

    At a near-tie, moving the row by a hair gives both answers. The moved rows are asked in the
    `company` of others, since a policy that normalises its batch would magnify the hair.
    Whole numbers cannot be moved, so there differences count unless they are rare.
    """
    differing, rng = np.flatnonzero(~_alike(one, other)), np.random.default_rng(0)
    if rows.dtype.kind != "f":
        return len(np.unique(rows[differing], axis=0)) > _MOST_TIES * len(rows)
    for row in differing:
        factors = 1 + _NUDGE * rng.standard_normal((_NUDGES, *rows.shape[1:]))
        factors[..., 0] = 1  # the clock
        answers = ask(np.concatenate([rows[row] * factors, company], dtype=rows.dtype))[:_NUDGES]
        if not (_alike(answers, one[row]).any() and _alike(answers, other[row]).any()):
            return True
    return False


def _alike(actions: Array, others: Any) -> Bools:
    """By row. Actions in a box may differ by float32's rounding."""
    return np.asarray(np.abs(actions - others).reshape(len(actions), -1).max(axis=1) < 1e-4)
