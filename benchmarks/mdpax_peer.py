"""Relative value iteration in mdpax, on the arrays of `peers.event_form`. Prints gain and seconds.

`speed.py` runs this in another interpreter, since mdpax brings JAX and gigabytes of CUDA libraries.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from mdpax.core.problem import Problem
from mdpax.solvers.relative_value_iteration import RelativeValueIteration


class Radio(Problem):
    """A state is [battery, channel], and a random event [decision, harvest, next channel]."""

    name = "radio"

    def __init__(self, arrays):
        vars(self).update({name: jnp.asarray(array) for name, array in arrays.items()})
        super().__init__()

    def _construct_state_space(self):
        return points(len(self.move), len(self.channel_probabilities))

    def _construct_action_space(self):
        return points(self.move.shape[1])

    def _construct_random_event_space(self):
        return points(2, len(self.harvest_probabilities), len(self.channel_probabilities))

    def state_to_index(self, state):
        return state[0] * len(self.channel_probabilities) + state[1]

    def random_event_probability(self, state, action, random_event):
        decision, harvest, channel = random_event
        probability = self.probability[self.move[state[0], action[0]], decision]
        return (
            probability * self.harvest_probabilities[harvest] * self.channel_probabilities[channel]
        )

    def transition(self, state, action, random_event):
        (decision, harvest, channel), move = random_event, self.move[state[0], action[0]]
        battery = self.reached[state[0] + self.shift[move, decision], harvest]
        return jnp.array([battery, channel]), self.rewards[move, state[1]]


def points(*sizes):
    return jnp.indices(sizes).reshape(len(sizes), -1).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solver = RelativeValueIteration(Radio(np.load(sys.argv[1])), epsilon=1e-10, verbose=0)
    solver.solve(max_iterations=1)  # compiles, and is not timed
    started = time.perf_counter()
    gain = float(solver.solve().info.gain)
    print(gain, time.perf_counter() - started)
