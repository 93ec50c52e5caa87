"""Finding out whether a policy's answer depends on its observation alone."""

import contextlib
import copy
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.adapters.asking import Asker, BadActionsError
from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import fingerprint
from crmac_baselines.support.holdings import Holdings, holdings, is_stock_model
from crmac_baselines.support.seeding import seeded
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


class Conduct(NamedTuple):
    fault: str | None = None  # why its answers are no function of the observation
    in_batches: bool = True  # it plays an episode alike, whatever else it is asked
    draws: bool = False  # random numbers
    fixed: bool = True  # its answers ignore any that it draws
    recurrent: bool = False  # it returns a state
    repeats: bool = True  # once put back, it plays the same again
    copies_well: bool = True  # if it holds its env, a copy of both answers as it does
    change_of_mind: Callable[[], str | None] = lambda: None  # a fault that has come with use


def conduct_of(connection: Connection) -> Conduct:
    """Note what a policy says in its env, and ask it again: out of turn, mixed, and alone.

    A reference policy is taken at its word, and so is a stock actor's likeliest action.
    """
    policy, model = connection.policy, connection.asker.model
    if not isinstance(policy, ForeignPolicy) or (policy.short_cut and is_stock_model(model)):
        return Conduct()
    if isinstance(model, Policy) and (known := model.obstacle()):
        return Conduct(known, in_batches=False)
    record = _Record(connection)
    try:
        conduct = record.conduct()
    except Exception as error:  # it may be built for the rows of the env that was given
        if isinstance(error, BadActionsError) and not connection.env_given:
            raise
        fault = f"the policy cannot answer outside its env's own steps ({error})"
        conduct = record.varying(fault)
    if conduct.fault and not conduct.in_batches:
        conduct = conduct._replace(repeats=record.same_as(_Record(connection)))
    if connection.copier.copies_user and not conduct.in_batches:
        conduct = conduct._replace(copies_well=_copies_well(connection, record.shown))
    connection.put_back()
    return conduct


def _copies_well(connection: Connection, shown: list[tuple[Any, Bools]]) -> bool:
    """Whether the policy and an unplayed copy answer alike, as they must while their envs are."""

    def answers(asker: Asker) -> list[str]:
        connection.put_back()
        said = []
        with contextlib.suppress(Exception):  # an env that is not in play may have nothing to read
            for seen, starts in shown[:_STEPS_AGAIN]:
                said.append(repr(np.asarray(asker(copy.deepcopy(seen), starts)).tolist()))
        return said

    for _ in range(_TOSSES):  # so that a coin which no seed fixes cannot mislead
        own, again = answers(connection.asker), answers(connection.asker)
        if own != again or own == answers(connection.copied(connection.policy)[0]):
            return True
    return False


class _Record:
    def __init__(self, connection: Connection) -> None:
        self._asker, self._sees_env = connection.asker, connection.copier.copies_user
        self._rng, self._seen, self._said = np.random.default_rng(0), [], []
        self.shown: list[tuple[Any, Bools]] = []
        steps = connection.problem.scenario.horizon * -(-_ROWS // connection.wrapping.width)
        with (
            connection.rehearsal(connection.policy) as rollout,
            seeded(holdings(rollout.asker)) as own_seeds,
        ):
            rollout.reset(0)
            for _ in range(min(steps, _MOST_STEPS)):
                self.shown.append((seen := copy.deepcopy(rollout.observations), rollout.starts))
                rollout.step(copy.copy(said := rollout.ask()))
                if isinstance(seen, np.ndarray) and isinstance(said, np.ndarray):  # not nested
                    self._seen.append(seen)
                    self._said.append(said)
            self._drew, self._recurrent = own_seeds.any_drawn(), rollout.asker.memory is not None

    def same_as(self, other: "_Record") -> bool:
        """Whether it answered alike for as long as the env showed it the same."""
        pairs = zip(self._seen, other._seen, self._said, other._said, strict=True)
        shown_alike = takewhile(lambda step: step[0].tobytes() == step[1].tobytes(), pairs)
        return all(np.array_equal(said, again) for _, _, said, again in shown_alike)

    def varying(self, fault: str | None, in_batches: bool = False) -> Conduct:
        draws = self._drew or self._asker.samples
        return Conduct(fault, in_batches, draws=draws, fixed=False, recurrent=self._recurrent)

    def conduct(self) -> Conduct:
        held = holdings(self._asker)
        # After two like passes, a cache or a scratch array is the same, and a count is not.
        (fault, first), (_, second) = self._out_of_turn(held), self._out_of_turn(held)
        learns, seen, said = first != second, np.concatenate(self._seen), np.concatenate(self._said)
        if declared := self._recurrent or self._asker.samples:
            fault = "the policy is recurrent" if self._recurrent else None
        elif not fault and self._drew:  # no proof: ε-greedy draws even at ε = 0
            fault = self._rare_change(seen)
        if declared or fault:
            # Whether it looks into its env cannot be told from answers that vary anyway.
            apart = (declared or self._drew) and not (learns or self._sees_env)
            return self.varying(fault, in_batches=apart and self._rows_are_apart(seen, held))
        mixed = partial(self._batch_dependence, seen, said)
        found = Conduct(fault := mixed(), in_batches=not (fault or learns), draws=self._drew)
        if learns:
            return found._replace(change_of_mind=lambda: self._rare_change(seen) or mixed())
        return found

    def _out_of_turn(self, held: Holdings) -> tuple[str | None, list[Any]]:
        """Where it first answers otherwise than in the env, and its state afterwards."""
        steps = list(zip(self._seen, self._said, strict=True))[:_STEPS_AGAIN]
        with seeded(held, seed=1):
            same = [np.array_equal(self._ask(seen), said) for seen, said in steps[::-1]][::-1]
        fault = _LOOKS if self._sees_env else _TWO_WAYS
        found = None if all(same) else f"{fault}, first at step {same.index(False) + 1}"
        return found, fingerprint(self._asker.model)

    def _ask(self, seen: Array) -> Array:
        return np.asarray(self._asker(seen.copy(), np.full(len(seen), self._recurrent)))

    def _rare_change(self, seen: Array) -> str | None:
        rows = self._rng.permutation(seen)[:_ROWS]
        first = self._ask(rows)
        steady = all(np.array_equal(first, self._ask(rows)) for _ in range(_CALLS_TO_CATCH_CHANCE))
        return None if steady else _TWO_WAYS

    def _rows_are_apart(self, seen: Array, held: Holdings) -> bool:
        """Whether, with the same random numbers, half a batch's answers ignore the other half."""
        mixed, half, answers = seen[self._rng.integers(len(seen), size=_ROWS)], _ROWS // 2, []
        fillers = seen[self._rng.integers(len(seen), size=(_TOSSES, 1)).repeat(half, axis=1)]
        for batches in ([mixed] * _TOSSES, [np.concatenate([mixed[:half], x]) for x in fillers]):
            with seeded(held):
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
