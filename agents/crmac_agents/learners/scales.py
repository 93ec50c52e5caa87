"""Measures the typical throughput and cost, so that a deep learner can work in any units."""

from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from crmac_baselines.support.episodes import with_horizon
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats

_SLOTS_PER_ROUND, _MOST_ROUNDS = 20_000, 10
_LONGEST_EPISODE = 200  # slots
_ENOUGH_NONZERO = 10  # of each quantity, after which no further round is played
_RANDOM_PLAY_STREAM = 5  # keeps these episodes apart from the training's own
_HIGH_SCALED_PRICE = 10  # beyond it, the priced cost sets the size of rewards


class _Sizes(NamedTuple):
    throughput: float  # its mean under random play
    cost: float  # likewise
    nonzero_cost: float  # its mean in the few slots that have any
    price: float
    limit: float


# The hyperparameters were tuned on the `default` scenario, so its scales are made to be about 1.
_TUNED_FOR = _Sizes(throughput=0.135, cost=0.0242, nonzero_cost=0.757, price=4.4, limit=0.01)


class Scales(BaseModel):
    """How much throughput and how much cost, in the user's units, a learner counts as 1."""

    model_config = ConfigDict(frozen=True)

    throughput: float = Field(gt=0, allow_inf_nan=False)
    cost: float = Field(gt=0, allow_inf_nan=False)  # of a mean over slots, which prices weigh
    nonzero_cost: float = Field(gt=0, allow_inf_nan=False)  # of one slot, for the reward model

    @property
    def price(self) -> float:
        """The price, in the user's units, that the learner counts as 1."""
        return self.throughput / self.cost

    def reward(self, price: float) -> float:
        """The reward, in the user's units, that the learner counts as 1 at this price."""
        return max(self.throughput, price * self.cost / _HIGH_SCALED_PRICE)


class RandomPlay(NamedTuple):
    """The sampled outcomes of slots in which every action was drawn uniformly."""

    throughputs: Floats
    costs: Floats


def scales_of(play: RandomPlay, scenario: Scenario, constrained: bool) -> Scales:
    """The scales that random play shows.

    A constrained learner heeds the scenario's limit and any other its price, so only that one is
    sure to be in the user's units. It gives the scale of a quantity that is never seen. If it is 0
    too, then nothing tells the units, and the scale is 1.
    """
    throughputs, costs = np.abs(play.throughputs), np.abs(play.costs)
    throughput = float(throughputs.mean()) / _TUNED_FOR.throughput
    cost = float(costs.mean()) / _TUNED_FOR.cost
    if constrained:
        # Among many users, random play seldom gets to send, and stays far below the limit.
        cost = max(cost, scenario.interference_limit / _TUNED_FOR.limit)
    elif (price := scenario.price / _TUNED_FOR.price) > 0:
        throughput, cost = throughput or price * cost, cost or throughput / price
    throughput, cost = throughput or 1.0, cost or 1.0
    nonzero = float(costs[costs > 0].mean()) / _TUNED_FOR.nonzero_cost if costs.any() else cost
    return Scales(throughput=throughput, cost=cost, nonzero_cost=nonzero)


def play_at_random(scenario: Scenario, seed: int) -> RandomPlay:
    """Play rounds of random actions until both throughput and cost have been seen often enough."""
    horizon = min(scenario.horizon, _LONGEST_EPISODE)
    problem = with_horizon(Problem(scenario), horizon)
    envs, choices = Batch(problem, _SLOTS_PER_ROUND // horizon), problem.action_codec.choices.sizes
    rng = np.random.default_rng([seed, _RANDOM_PLAY_STREAM])
    slots = []
    for _ in range(_MOST_ROUNDS):
        envs.start(envs.draw(rng))
        while not envs.ended:
            envs.step(rng.integers(choices, size=(envs.size, len(choices))))
            info = envs.info()
            slots.append(np.array([info["throughput"], info["cost"]], dtype=np.float64))
        played = np.concatenate(slots, axis=1)
        if np.count_nonzero(played, axis=1).min() >= _ENOUGH_NONZERO:
            break
    return RandomPlay(*played)
