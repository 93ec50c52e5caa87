"""Finding out whether a policy's answer depends on the state alone."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from crmac_baselines.adapters.asking import Asker
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import borrowed
from crmac_gym.batch import Batch
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_EPISODES, _SLOTS, _ASKED_ALONE = 32, 200, 24
_CALLS_TO_CATCH_CHANCE = 2000
_TOSSES = 12  # a coin for the whole batch may hide the policy's usual answer
_NUDGES, _NUDGE = 64, 1e-5  # some hundred times float32's rounding
_MOST_TIES = 0.005  # the share of states in which rounding may tip whole-number observations
_TWO_WAYS = "the policy is random or has a memory: it answered one state in two ways"
_BY_BATCH = (
    "the policy's answer depends on the rest of its batch, as with a network in training mode,"
    " or on a count of its own"
)


class Conduct(NamedTuple):
    recurrent: bool  # it returns a state
    random: bool
    inconsistency: str | None  # why its answers are no function of the state
    suits_batches: bool  # it plays an episode alike, whatever else it is asked


def probe(policy: Policy, asker: Asker) -> Conduct:
    """Play a few episodes, and ask about their states again: out of turn, mixed, and alone."""
    batch = Batch(policy.problem, _EPISODES)
    batch.start(batch.draw(np.random.default_rng(0)))
    opening = batch.states.rows.copy()
    with borrowed(asker.model) as has_drawn:
        before = _first_half(policy, asker, batch, opening)
        policy.begin(batch.draws)
        slots = [(states, np.array(said)) for states, said in islice(policy.play(batch), _SLOTS)]
        recurrent, drew = asker.memory is not None, has_drawn()
        opening[_EPISODES // 2 :] = slots[-1][0].rows[0]
        suits = np.array_equal(before, _first_half(policy, asker, batch, opening))
        if recurrent or policy.randomised:
            return Conduct(recurrent, drew or policy.randomised, None, suits)
        if not policy.problem.quantised:
            decode = policy.problem.action_codec.decode
            slots = [(states, decode(said, (_EPISODES,))) for states, said in slots]
        # Drawing proves nothing, since an ε-greedy policy does so even at ε = 0.
        for _ in range(-(-_CALLS_TO_CATCH_CHANCE // len(slots)) if drew else 1):
            same = [np.array_equal(policy.act(states), said) for states, said in slots[::-1]][::-1]
            if not all(same):
                reason = f"{_TWO_WAYS}, first at step {same.index(False) + 1}"
                return Conduct(False, drew, reason, drew and suits)
        dependence = _batch_dependence(policy, slots)
        return Conduct(False, False, dependence, dependence is None)


def _first_half(policy: Policy, asker: Asker, batch: Batch, rows: Floats) -> Ints:
    """Some opening choices, with the same random numbers at every call."""
    answers = []
    with borrowed(asker.model):
        for _ in range(_TOSSES):
            policy.begin(batch.draws)
            answers.append(policy.act(States(rows, batch.states.n_users))[: _EPISODES // 2].copy())
    asker.memory = None
    return np.array(answers)


def _batch_dependence(policy: Policy, slots: list[tuple[States, Ints]]) -> str | None:
    rows = np.concatenate([states.rows for states, _ in slots])
    met = States(rows, slots[0][0].n_users)
    said = np.concatenate([choices for _, choices in slots])
    order = np.random.default_rng(0).permutation(len(rows))
    for batches in (order[None], order[:_ASKED_ALONE, None]):
        try:
            again = np.concatenate([policy.act(met[batch]) for batch in batches])
        except (ValueError, RuntimeError, IndexError) as error:
            return f"the policy cannot answer a batch of {batches.shape[1]} ({error})"
        asked = batches.ravel()
        if really_differ(policy, met[asked], again, said[asked], company=rows):
            first = asked[(again != said[asked]).any(axis=1)].min()
            return f"{_BY_BATCH}, first at step {first // _EPISODES + 1}"
    return None


def really_differ(policy: Policy, states: States, one: Ints, other: Ints, company: Floats) -> bool:
    """Whether two sets of answers differ by more than near-ties that rounding has tipped.

    At a near-tie, moving the state by a hair gives both answers. The moved states are asked in the
    `company` of others, since a policy that normalises its batch would magnify the hair.
    Whole-number observations cannot be moved, so there differences count unless they are rare.
    """
    differing = np.flatnonzero((one != other).any(axis=1))
    if policy.problem.observations != "box":
        return len(np.unique(states.rows[differing], axis=0)) > _MOST_TIES * len(states)
    rng = np.random.default_rng(0)
    for row in differing:
        factors = 1 + _NUDGE * rng.standard_normal((_NUDGES, states.rows.shape[1]))
        nearby = States(states.rows[row] * factors, states.n_users)
        nearby.slots_left[:] = states.slots_left[row]
        answers = policy.act(States(np.concatenate([nearby.rows, company]), states.n_users))[
            :_NUDGES
        ]
        if not (_occurs(one[row], answers) and _occurs(other[row], answers)):
            return True
    return False


def _occurs(choices: Ints, answers: Array) -> bool:
    return bool((answers == choices).all(axis=1).any())
