"""Plays episodes in copies of a user's env, for set-ups that the model's own loop cannot play."""

import numpy as np

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.recorder import SUMS
from crmac_baselines.interop.rollout import Rollout
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.scoring.simulation import INDEPENDENT_GROUPS, Simulation, returns_on
from crmac_baselines.support.episodes import count_of
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.support.arrays import Floats

_ROWS_AT_ONCE = 100  # side by side, which is enough to hide the cost of calling the model
_MOST_HORIZONS = 100  # that a wrapper may string into one episode


def play_in_env(adapter: Adapter, simulation: Simulation, side_by_side: bool) -> Sample:
    """Play copies of the env, whatever it does. A *round* is one episode in each sub-env."""
    problem, width, episodes = adapter.problem, adapter.wrapped.width, simulation.episodes
    given = episodes if isinstance(episodes, tuple) else ()
    rounds = -(-count_of(episodes) // width)
    if simulation.shared_randomness and width > 1 and not given:
        rounds = max(rounds, INDEPENDENT_GROUPS)
    most_copies = 1
    if side_by_side:
        most_copies = min(-(-_ROWS_AT_ONCE // width), adapter.copier.most_at_once)
    rounds_per_copy = -(-rounds // most_copies)
    copies = -(-rounds // rounds_per_copy)

    with adapter.rollout_on_copy(adapter.policy, simulation.seed, copies) as rollout:
        rollout.measure(simulation.metrics)
        if given:
            rollout.replay_in_turns(given)
        keep_draws = simulation.reference_policy is not None or bool(given)
        sums, draws = _play_rounds(
            rollout, rounds_per_copy, simulation.seed, problem.scenario.horizon, keep_draws
        )

    count = len(given) or rounds * width
    columns, draws = sums[:count].T, draws[:count]
    if not all(map(np.array_equal, draws, map(problem.draws_to_replay, given))):
        raise ValueError("Cannot play these episodes: the env's wrappers pick or skip their own.")
    throughput, cost, inner_returns, slots = columns[: len(SUMS)]
    if not slots.any():
        raise ValueError("Cannot play the env: its wrappers never step the CRMAC env inside them.")

    reference_returns = None
    if simulation.reference_policy is not None:
        reference_returns = returns_on(simulation.reference_policy, problem, np.array(draws))
    return Sample(
        throughput=throughput,
        cost=cost,
        returns=inner_returns if adapter.wrapped.shapes_rewards else columns[-1],
        slots=slots,
        # The episodes of a round may share the policy's randomness, and their sub-envs may differ.
        groups=np.arange(count) // (width if rounds >= INDEPENDENT_GROUPS else 1),
        measured=columns[len(SUMS) : -1],
        reference_returns=reference_returns,
    )


def _play_rounds(
    rollout: Rollout, rounds: int, seed: int, horizon: int, keep_draws: bool
) -> tuple[Floats, list[Floats]]:
    """Each episode's sums and outermost return, round by round, and if asked its draws."""
    width, patience = rollout.width, _MOST_HORIZONS * horizon
    played: list[list[Floats]] = [[] for _ in range(width)]
    met: list[list[Floats]] = [[] for _ in range(width)]
    counts, paid, waited = np.zeros(width, dtype=np.int64), np.zeros(width), np.zeros(width)
    with ProgressBar("Simulating", rounds * width) as progress:
        rollout.reset(seed)
        while counts.min() < rounds:
            if keep_draws and rollout.starts.any():
                draws = rollout.draws()
                for row in np.flatnonzero(rollout.starts):
                    met[row].append(draws[row])
            rewards, ended = rollout.step(rollout.ask())
            paid, waited = paid + rewards, waited + 1
            if ended.any():
                sums = rollout.take_sums(ended)
                for row, own in zip(np.flatnonzero(ended), sums, strict=True):
                    played[row].append(np.append(own, paid[row]))
                progress.advance(int((counts[ended] < rounds).sum()))
                counts, paid[ended], waited[ended] = counts + ended, 0, 0
            if waited.max() > patience:
                raise ValueError(
                    f"Cannot play the env: an episode has not ended in {patience} steps."
                )
    by_round = [[row[k] for k in range(rounds) for row in rows if row] for rows in (played, met)]
    return np.array(by_round[0]), by_round[1]
