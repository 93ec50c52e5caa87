"""The model with queues and energy from the slot, written out again from its definition."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from oracle import Oracle, by_python, joint


class Outcome(NamedTuple):
    probability: float
    throughput: float
    cost: float
    left: tuple
    served: np.ndarray
    collected_uj: np.ndarray
    cut_off_uj: np.ndarray


class QueueOracle(Oracle):
    """An explicit MDP, whose states are (g, h, batteries, queues)."""

    def __init__(self, scenario):
        formulas = dict.fromkeys(("throughput_formula", "cost_formula"))
        super().__init__(scenario.model_copy(update=formulas))
        self.own = scenario

    def slot(self, g, h, battery, queue, action):
        """The outcomes by [PU, sensing decision]. Those that cannot happen are None."""
        s, step, users = self.own, self.own.quantum_uj, self.own.n_users
        tau = s.sensing_times_ms[action[0]]
        sensing = math.ceil(s.sensing_power_mw * tau / step - 1e-9)
        active = np.array(
            [u > 0 and b >= sensing for u, b in zip(action[1:], battery, strict=True)]
        )
        cases = itertools.product((0, 1), repeat=2)
        built_in = self.outcomes(g, h, battery, action)
        for (pu, busy), (probability, *figures, left) in zip(cases, built_in, strict=True):
            if not probability:
                yield None
                continue
            spent = np.subtract(battery, left)
            names = {"g": np.array(g), "h": np.array(h), "q": np.array(queue), "a": 1.0 * active}
            names |= {"b": step * np.array(battery), "spent": step * spent, "pu": pu, "busy": busy}
            names |= {"p": (spent - sensing * active) * step / (s.slot_ms - tau), "tau": tau}
            names["w"] = 1 - tau / s.slot_ms
            energy, service = (
                np.broadcast_to(by_python(text or "0", s, **names), users)
                for text in (s.slot_harvest_formula, s.service_formula)
            )
            quanta = np.floor(energy / step + 0.5 + 1e-9)
            names["collected"] = step * quanta
            names["served"] = served = np.clip(np.floor(service + 1e-9), 0, queue)
            throughput = s.throughput_formula or (s.queue_size and "sum(served)")
            for figure, text in enumerate((throughput, s.cost_formula)):
                if text:
                    figures[figure] = by_python(text, s, **names)
            kept = tuple(np.clip(left + quanta, 0, self.full).astype(int).tolist())
            cut_off = step * np.maximum(left + quanta - self.full, 0)
            yield Outcome(probability, *figures, kept, served, names["collected"], cut_off)

    def next_queues(self, queue, served, arrivals):
        return tuple(
            np.minimum(queue - served + arrivals, self.own.queue_size).astype(int).tolist()
        )

    def tabulate(self):
        s, users = self.own, self.own.n_users
        channels = list(itertools.product(joint(s.per_user("g")), joint(s.per_user("h"))))
        queues = list(itertools.product(range(s.queue_size + 1), repeat=users))
        stores = {one: i for i, one in enumerate(itertools.product(self.batteries, queues))}
        self.states = [(g[0], h[0], *one) for g, h in channels for one in stores]
        shape = len(self.states), len(self.actions)
        self.throughput, self.cost = np.zeros(shape), np.zeros(shape)
        reached = np.zeros((*shape, len(stores)))
        incomes = list(
            itertools.product(*(joint(s.per_user(x)) for x in ("harvest_uj", "arrivals")))
        )
        for x, a in np.ndindex(shape):
            for outcome in filter(None, self.slot(*self.states[x], self.actions[a])):
                self.throughput[x, a] += outcome.probability * outcome.throughput
                self.cost[x, a] += outcome.probability * outcome.cost
                for (harvest, first), (arrivals, second) in incomes:
                    queue = self.next_queues(self.states[x][-1], outcome.served, arrivals)
                    after = stores[self.recharged(outcome.left, harvest), queue]
                    reached[x, a, after] += outcome.probability * first * second
        probabilities = np.array([g[1] * h[1] for g, h in channels])
        self.reward = self.throughput - s.price * self.cost
        self.transition = np.kron(probabilities, reached)
        first = stores[self.first, s.per_user("initial_queue")]
        self.start = np.kron(probabilities, np.eye(len(stores))[first])
        return self

    def observations(self, slot):
        s = self.own
        top_g, top_h = (max(x.values[-1] for x in s.per_user(name)) or 1 for name in "gh")
        g, h, b, q = (np.array(part) for part in zip(*self.states, strict=True))
        parts = [np.full(len(g), 1 - slot / s.horizon), g / top_g, h / top_h, b / self.full]
        return np.column_stack([*parts, q / s.queue_size] if s.queue_size else parts)
