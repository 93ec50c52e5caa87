"""Computes what the report adds to the leaderboard: the frontier, policy maps, regret splits."""

import numpy as np
from numpy.typing import ArrayLike

from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.bench.named_policies import NamedPolicy
from crmac_agents.labels import queue_title, unit_sources
from crmac_agents.report.frontier import frontier
from crmac_agents.results import PlayedEpisode, PolicyMap, RegretSplits
from crmac_baselines import diagnose, make_policy
from crmac_baselines.api.physical_units import physical_actions
from crmac_baselines.api.preparing import policy_on_problem
from crmac_baselines.policy import Policy
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.unconstrained import optimum
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.model.parts import event_parts, further_parts
from crmac_gym.model.rules import FREE
from crmac_gym.scenario.fields import DECLARED_FIELDS, EFFECT_FIELDS
from crmac_gym.spaces.layout import Layout, decision_epochs
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats

_MOST_MAP_COLUMNS = 101
_MOST_SLOTS_SHOWN = 60


def analyse(benchmark: Benchmark) -> None:
    """Add to the benchmark's results whatever can be worked out for its scenario."""
    results = benchmark.results
    scenario = benchmark.problem.scenario
    limits = benchmark.scorer.limits
    with ProgressBar("Analysing", 1 + len(benchmark.agents)) as progress:
        if scenario.own_rules([*EFFECT_FIELDS, *DECLARED_FIELDS]):
            name = "myopic" if results.optimal_return is None else "dp"
            results.episode = _played_episode(name, scenario, limits)
        states, results.policy_map_state = _map_states(scenario, results.episode)
        if results.constrained is not None:
            optimal = optimum(scenario, limits).policy
            results.frontier = frontier(scenario, results, limits)
            dp = next(entry for entry in results.entries if entry.name == "dp")
            dp.policy_map = _policy_map(optimal, states)
        progress.advance()
        for entry, named in benchmark.agents:
            with policy_on_problem(named.policy, named.problem, deterministic=True) as pair:
                if not pair.why_not_markov():
                    entry.policy_map = _policy_map(pair.policy, states)
            if (
                entry.splits is None  # a shipped policy comes with them
                and entry.score.episodes is None
                and results.optimal_return is not None
                and not scenario.pu_hidden
            ):
                entry.splits = regret_splits(named, limits)
            progress.advance()


def regret_splits(named: NamedPolicy, limits: Limits) -> RegretSplits:
    return RegretSplits.of(diagnose(named.policy, named.problem, top=5, limits=limits))


def _played_episode(name: str, scenario: Scenario, limits: Limits) -> PlayedEpisode:
    policy, env, slots = make_policy(name, scenario, limits=limits), CrmacEnv(scenario), []
    observation, _ = env.reset(seed=0)
    for _ in range(min(scenario.horizon, _MOST_SLOTS_SHOWN)):
        observation, *_ = env.step(policy.predict(observation)[0])
        slots.append(env.last_slot)
    return PlayedEpisode(
        policy=name,
        pu_active=[bool(slot.pu) for slot in slots],
        power_mw=[slot.p.tolist() for slot in slots],
        battery_uj=[slot.b.tolist() for slot in slots],
        queue=[slot.q.tolist() for slot in slots],
        collected_uj=[slot.collected.tolist() for slot in slots],
        declared={
            part.name: [np.atleast_1d(slot.by_name()[part.name]).tolist() for slot in slots]
            for part in (*further_parts(scenario), *event_parts(scenario))
        },
    )


def _map_states(scenario: Scenario, played: PlayedEpisode | None) -> tuple[States, str]:
    """User 1 at every h and battery, on a quiet channel to the PU; the others middling.

    A variable may never take its middle value, or return to its first. So it has the upper median
    of its values in an episode that was played.
    """
    g, h = (
        [distribution.values[len(distribution) // 2] for distribution in scenario.per_user(name)]
        for name in "gh"
    )
    own_g, own_h = scenario.per_user("g")[0], scenario.per_user("h")[0]
    g[0], charge = own_g.values[len(own_g) // 4], scenario.capacity // 2
    charges = np.unique(np.linspace(0, scenario.capacity, _MOST_MAP_COLUMNS).round())
    harvests = [
        distribution.values[len(distribution) // 2] for distribution in scenario.shown_harvests
    ]
    memory = list(harvests)
    if scenario.pu_correlation:
        memory.append(FREE if scenario.pu_hidden else 0)
    slot, count = decision_epochs(scenario) // 2, len(own_h) * len(charges)
    states = States.of(
        Layout.of(scenario),
        count,
        slots_left=decision_epochs(scenario) - slot,
        g=g,
        h=h,
        battery=charge,
        queue=(queue := (scenario.queue_size + 1) // 2),
        memory=memory,
    )
    states.h[:, 0] = own_h.values.repeat(len(charges))
    states.battery[:, 0] = np.resize(charges, count)
    when = "" if scenario.continuing else f"in slot {slot} "
    caption = f"User 1 {when}with g = {g[0]:.2g}."
    if scenario.n_users > 1:
        charge_uj = charge * scenario.quantum_uj
        caption += f" Any other user has the upper median of its gains, and {charge_uj:g} µJ."
    if title := queue_title(unit_sources(scenario)):
        caption += f" Each user's {title.removeprefix('mean ')} is {queue}."
    if harvests:
        caption += " The last harvest was at its middle level."
    if scenario.pu_correlation:
        caption += " The channel was last free."
    for part in (x for x in states.layout.parts if not x.is_basic):
        held = [part.values(entry)[size // 2] for entry, size in enumerate(part.sizes)]
        if played and part.name in scenario.variables:
            held = np.quantile(played.declared[part.name], 0.5, axis=0, method="higher").tolist()
        states.part(part.name)[:] = held
        caption += f" The value of {part.name} is {', '.join(f'{x:g}' for x in held)}."
    return states, caption


def _policy_map(policy: Policy, states: States) -> PolicyMap:
    """What happens, not what is asked for: a request may be barred, or clipped to the battery."""
    done = physical_actions(policy.problem, states, policy.act(states))
    rows = len(policy.problem.scenario.per_user("h")[0])

    def grid(values: Floats, shown: ArrayLike) -> list[list[float | None]]:
        return list(np.where(shown, values, np.array(None)).reshape(rows, -1).tolist())

    return PolicyMap(
        power_mw=grid(done.sent_mw[:, 0], done.active[:, 0]),
        sensing_time_ms=grid(done.sensing_time_ms, done.active.any(axis=1)),
    )
