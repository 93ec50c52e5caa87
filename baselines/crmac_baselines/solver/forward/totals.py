"""Carries a policy's distribution over states forward, and sums its throughput and cost."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.policy import Policy
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.forward.metric_sums import ExactSums
from crmac_baselines.solver.forward.state_batches import StateBatch, StateEnumerator
from crmac_baselines.solver.tables.pu_states import RoundedBeliefs
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.spaces.layout import decision_epochs
from crmac_gym.support.arrays import Floats

NEVER = 1e-13  # a long-run probability below this is rounding error


def exact_totals(policy: Policy, scenario: Scenario) -> tuple[float, float]:
    """`carry_forward` for any policy of finite memory."""
    if (
        isinstance(policy, BeliefController)
        and policy.totals
        and policy.problem.scenario == scenario
    ):
        return policy.totals
    return carry_forward(*markov_form(policy, scenario))


def exact_sums(
    policy: Policy, scenario: Scenario, metrics: Metrics
) -> tuple[tuple[float, float], Floats]:
    """`exact_totals`, and the sums of the metrics' formulas.

    Those are over an episode, or over one slot of a continuing task. Only their ratios are used.
    """
    policy, tables = markov_form(policy, scenario, metrics.names)
    sums = ExactSums(metrics, tables, blind=_averages_gains(policy, tables))
    totals = carry_forward(policy, tables, sums.enter)
    return totals, sums.total()


def markov_form(
    policy: Policy, scenario: Scenario, measured: Collection[str] = ()
) -> tuple[Policy, Tables]:
    """The policy as a function of the state, with tables whose state has any belief it keeps."""
    if isinstance(policy, BeliefController):
        pu = RoundedBeliefs(scenario, policy.beliefs)
        return policy.at_belief, Tables(scenario, pu=pu, measured=measured)
    return policy, Tables(scenario, measured=measured)


def _averages_gains(policy: Policy, tables: Tables) -> bool:
    """In the general case the gains bear on the next core, whether or not the policy reads them."""
    return policy.ignores_channel and tables.general is None


def carry_forward(
    policy: Policy,
    tables: Tables,
    inspect: Callable[[StateBatch], None] | None = None,
    with_gains: bool = False,
) -> tuple[float, float]:
    """The expected sums of throughput and of cost over `horizon` slots.

    `inspect` sees every reachable state once. A continuing task has one slot, in the long-run
    distribution. Gains that nothing depends on are averaged out, unless `with_gains`.
    """
    if _averages_gains(policy, tables) and not with_gains:
        tables = tables.channel_averaged()
    weights, parts = zip(*policy.tabulated().components(), strict=True)
    if not tables.scenario.continuing:
        totals = _carry(parts, np.multiply.outer(weights, tables.start), tables, inspect)
        return float(totals[0]), float(totals[1])
    masses, means = _long_runs(parts, weights, tables)
    if inspect is not None:
        _carry(parts, masses, tables, inspect)
    throughput, cost = (tables.scenario.horizon * means).tolist()
    return throughput, cost


def masses_by_slot(
    parts: Sequence[Policy], weights: Sequence[float], tables: Tables
) -> Iterator[Floats]:
    """For each slot, the probability of playing a part of a mixture and starting in a cell.

    They are by [part, core, context]. A continuing task has one slot, in the long-run distribution.
    """
    if tables.scenario.continuing:
        masses = _long_runs(parts, weights, tables)[0]
        yield masses * (masses > NEVER)
        return
    enumerators = [StateEnumerator(part, tables) for part in parts]
    yield (masses := np.multiply.outer(weights, tables.start))
    for slot in range(tables.scenario.horizon - 1):
        yield (masses := _one_slot(enumerators, slot, masses, tables, np.zeros(2)))


def _long_runs(
    parts: Sequence[Policy], weights: Sequence[float], tables: Tables
) -> tuple[Floats, Floats]:
    """The masses by [part, core, context], and the mixture's mean [throughput, cost] per slot."""
    from crmac_baselines.solver.forward.long_run import (
        long_run,  # SciPy's solvers are slow to import
    )

    masses, means = map(np.array, zip(*(long_run(part, tables) for part in parts), strict=True))
    return masses * np.reshape(weights, (-1, 1, 1)), np.asarray(weights) @ means


def _carry(
    parts: Sequence[Policy],
    masses: Floats,
    tables: Tables,
    inspect: Callable[[StateBatch], None] | None,
) -> Floats:
    """Markov policies side by side, each with its own mass by [core, context]."""
    enumerators = [StateEnumerator(part, tables) for part in parts]
    totals, slots = np.zeros(2), decision_epochs(tables.scenario)
    with ProgressBar("Evaluating", slots) as progress:
        for slot in range(slots):
            masses = _one_slot(enumerators, slot, masses, tables, totals, inspect, progress)
    return totals


def _one_slot(
    enumerators: Sequence[StateEnumerator],
    slot: int,
    masses: Floats,
    tables: Tables,
    totals: Floats,
    inspect: Callable[[StateBatch], None] | None = None,
    progress: ProgressBar | None = None,
) -> Floats:
    """The masses at the next slot's start. It adds this slot's [throughput, cost] to `totals`."""
    cells, (cores, contexts) = np.flatnonzero(masses.any(axis=0)), tables.cells
    left = np.zeros((len(enumerators), contexts, cores))
    pairs = zip(enumerators, masses, strict=True)
    listings = [enumerator.batches(slot, cells, mass.ravel()[cells]) for enumerator, mass in pairs]
    for batches in zip(*listings, strict=True):
        figures = np.zeros((contexts, 2))
        for enumerator, batch, own in zip(enumerators, batches, left, strict=True):
            enumerator.account(batch, batch.context, own, figures)
        totals += figures.sum(axis=0)
        if inspect is not None:
            inspect(_merged(batches))
        if progress is not None:
            progress.advance(len(batch.mass) / len(cells) / enumerator.states_per_cell)
    return tables.transitions.mass_after(np.ascontiguousarray(left.swapaxes(1, 2)))


def _merged(batches: Sequence[StateBatch]) -> StateBatch:
    """The same states under several policies, as one that picks among their actions."""
    if len(batches) == 1:
        return batches[0]
    mass = np.sum([batch.mass for batch in batches], axis=0)
    return batches[0]._replace(
        mass=mass,
        actions=np.hstack([np.broadcast_to(x.actions, x.probabilities.shape) for x in batches]),
        probabilities=np.hstack(
            [x.probabilities * (x.mass / np.maximum(mass, 1e-300))[:, None] for x in batches]
        ),
    )
