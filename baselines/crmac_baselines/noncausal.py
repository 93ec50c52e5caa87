"""The best controller that knows an episode's gains and harvests, but not the PU or detectors."""

from typing import Any

import numpy as np

from crmac_baselines.lookahead import best_choices
from crmac_baselines.policy import Policy
from crmac_baselines.problems import layers_of
from crmac_baselines.tables import Moves, Options, Tables, continuation
from crmac_baselines.threads import in_threads
from crmac_gym.arrays import Array, Floats, Ints
from crmac_gym.kernels import kernel
from crmac_gym.problem import Problem
from crmac_gym.rules import Rules, recharge, reward
from crmac_gym.sampling import split_draws
from crmac_gym.states import States, nearest_levels


def foresee(tables: Tables, draws: Floats) -> tuple[Floats, Floats]:
    """Each episode's optimal expected return, and post-decision values [episode, slot, battery].

    This is the solver's backward induction with each law replaced by what the episode draws.
    """
    scenario, known = tables.scenario, split_draws(draws)
    g, h = (
        np.ravel_multi_index(
            tuple(np.moveaxis(nearest_levels(laws, gains), -1, 0)), tuple(map(len, laws))
        )
        for laws, gains in ((scenario.per_user("g"), known.g), (scenario.per_user("h"), known.h))
    )
    g, h, harvests = np.asarray(g), np.asarray(h), np.ascontiguousarray(known.harvest_uj)
    returns = np.empty(len(draws))
    values = np.empty((len(draws), scenario.horizon, len(tables.batteries)))

    def job(thread: int, share: slice) -> None:
        now, rewards = np.empty(len(tables.batteries)), np.empty(len(tables.moves.free))
        for episode in range(share.start, share.stop):
            path = g[episode], h[episode], harvests[episode]
            model = tables.rules, tables.moves, tables.options, tables.batteries, tables.start
            returns[episode] = _induct_path(*model, *path, now, rewards, values[episode])

    in_threads(job, len(draws))
    return returns, values


class NoncausalPolicy(Policy):
    """Plays the non-causal optimum. `predict` reads the episode from `env`."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        super().__init__(problem)
        self._tables, self._draws = tables, np.empty(0)
        self.env: Any = None
        self.bytes_per_episode = 8 * problem.scenario.horizon * len(tables.batteries)

    def obstacle(self) -> str:
        return "the policy reads the episode's future"

    def begin(self, draws: Floats) -> None:
        if not np.array_equal(draws, self._draws):
            self._draws, self._values = draws, foresee(self._tables, draws)[1]

    def act(self, states: States) -> Ints:
        episodes, horizon, batteries = self._values.shape
        if len(states) != episodes:
            raise ValueError(f"Got {len(states)} observations, and the env plays {episodes}.")
        points = self.problem.observation_codec.grid_points(states.rows)
        rows = np.arange(episodes) * horizon + np.minimum(points[:, 0], horizon - 1)
        values, price = self._values.reshape(-1, batteries), self.problem.scenario.price
        return best_choices(self._tables, price, values, rows, points, by_charge=False)

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[Array, None]:
        self.begin(np.stack([episode.to_draws() for episode in self._episodes_in_play()]))
        return super().predict(observation)

    def _episodes_in_play(self) -> list[Any]:
        if self.env is None:
            raise ValueError(
                "This policy reads its env's episode: use make_policy('noncausal', env)."
            )
        for layer in layers_of(self.env):
            if "envs" in vars(layer):
                return [env.unwrapped.episode for env in layer.envs]
        if hasattr(layer, "episodes"):
            return list(layer.episodes)
        return [layer.episode] if hasattr(layer, "episode") else list(layer.get_attr("episode"))


@kernel
def _induct_path(
    rules: Rules,
    moves: Moves,
    options: Options,
    batteries: Ints,
    start: int,
    g: Ints,
    h: Ints,
    harvests_uj: Floats,
    now: Floats,
    rewards: Floats,
    values: Floats,
) -> float:
    now[:] = 0.0
    for slot in range(len(values) - 1, -1, -1):
        for left in range(len(batteries)):
            reached = 0.0
            for user in range(batteries.shape[1]):
                charge = recharge(rules, batteries[left, user], harvests_uj[slot, user])
                reached = reached * (rules.capacity + 1) + charge
            values[slot, left] = now[int(reached)]
        for move in range(len(rewards)):
            gained, charged = moves.throughput[h[slot], move], moves.cost[g[slot], move]
            rewards[move] = reward(rules.price, gained, charged)
        for battery in range(len(batteries)) if slot else range(start, start + 1):
            best = -np.inf
            for move in options.move[options.starts[battery] : options.starts[battery + 1]]:
                best = max(best, rewards[move] + continuation(moves, move, battery, values[slot]))
            now[battery] = best
    return float(now[start])
