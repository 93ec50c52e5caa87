"""The model with memory as one explicit MDP, joint transition matrix and all."""

import functools
import itertools
import math

import numpy as np
from scipy.optimize import linprog

from oracle import Oracle, joint


def following(laws, levels):
    """The chance of every vector of levels after these, or at the start if `levels` is None."""
    rows = [
        law.probabilities
        if levels is None or law.transitions is None
        else law.transitions[levels[i]]
        for i, law in enumerate(laws)
    ]
    return functools.reduce(np.kron, rows)


def levels_of(laws):
    return list(itertools.product(*(range(len(law)) for law in laws)))


class MemoryOracle(Oracle):
    """States are (gain levels, batteries, last harvest levels, last PU, last verdict)."""

    def __init__(self, scenario):
        super().__init__(scenario)
        s, n = scenario, scenario.n_users
        self.gain_laws = s.per_user("g") + s.per_user("h")
        self.sources = s.per_user("harvest_uj")[: 1 if s.harvest_shared else n]
        self.recalls = any(law.transitions is not None for law in self.sources)
        self.hidden = s.pu_correlation > 0 and not s.pu_feedback
        lasts = levels_of(self.sources) if self.recalls else [None]
        pus = [0, 1] if s.pu_correlation else [None]
        rest = list(itertools.product(self.batteries, lasts, pus, range(3 if self.hidden else 1)))
        number = {one: i for i, one in enumerate(rest)}
        self.states = [(gains, *one) for gains in levels_of(self.gain_laws) for one in rest]
        shape = len(self.states), len(self.actions)
        self.throughput, self.cost = np.zeros(shape), np.zeros(shape)
        self.transition = np.zeros((*shape, len(self.states)))
        for x, (gains, battery, last, was_on, _) in enumerate(self.states):
            values = [law.values[level] for law, level in zip(self.gain_laws, gains, strict=True)]
            harvests = list(
                zip(levels_of(self.sources), following(self.sources, last), strict=True)
            )
            reached = np.zeros((len(self.actions), len(rest)))
            for a, action in enumerate(self.actions):
                for chance, pu, said, gain, cost, left in self.slot(
                    values, battery, action, was_on
                ):
                    self.throughput[x, a] += chance * gain
                    self.cost[x, a] += chance * cost
                    for levels, likelihood in harvests:
                        uj = [law.values[i] for law, i in zip(self.sources, levels, strict=True)]
                        after = (
                            self.recharged(left, uj * (n // len(uj))),
                            levels if self.recalls else None,
                            pu if s.pu_correlation else None,
                            said if self.hidden else 0,
                        )
                        reached[a, number[after]] += chance * likelihood
            self.transition[x] = np.kron(following(self.gain_laws, gains), reached)
        self.reward = self.throughput - s.price * self.cost
        before = dict(zip(levels_of(self.sources), following(self.sources, None), strict=True))
        first = [
            (battery == self.first and not said)
            * before.get(last, 1)
            * {0: 1 - s.pu_activity, 1: s.pu_activity, None: 1}[pu]
            for battery, last, pu, said in rest
        ]
        self.start = np.kron(following(self.gain_laws, None), first)

    def slot(self, gains, battery, action, was_on):
        """(chance, PU, verdict, throughput, cost, batteries left). `was_on` may be a chance."""
        s, n = self.scenario, self.scenario.n_users
        kappa, tau = s.pu_activity, s.sensing_times_ms[action[0]]
        on = kappa if was_on is None else kappa * (1 - s.pu_correlation) + s.pu_correlation * was_on
        sensing = math.ceil(s.sensing_power_mw * tau / s.quantum_uj - 1e-9)
        anyone = any(u and b >= sensing for u, b in zip(action[1:], battery, strict=True))
        cases, outcomes = (
            itertools.product((0, 1), repeat=2),
            self.outcomes(gains[:n], gains[n:], battery, action),
        )
        for (pu, busy), (chance, *rest) in zip(cases, outcomes, strict=True):
            yield (
                chance * (on / kappa if pu else (1 - on) / (1 - kappa)),
                pu,
                anyone * (1 + busy),
                *rest,
            )

    def observations(self, slot):
        """In the multidiscrete form."""
        pu = (lambda x: [x[4]]) if self.hidden else (lambda x: [] if x[3] is None else [x[3]])
        return np.array([[slot, *x[0], *x[1], *(x[2] or ()), *pu(x)] for x in self.states])

    def long_run(self, chances):
        """The Cesàro limit by [state, action], from high powers of the lazy chain."""
        picks = chances(self.observations(0))
        lazy = (np.eye(len(picks)) + np.einsum("xa,xay->xy", picks, self.transition)) / 2
        for _ in range(45):
            lazy = lazy @ lazy
            lazy /= lazy.sum(axis=1, keepdims=True)
        return (self.start @ lazy)[:, None] * picks

    def best_mean_reward(self):
        """The average-reward linear program, in its form for several closed classes."""
        states, actions = self.reward.shape
        leaves = np.kron(np.eye(states), np.ones(actions))
        flow = leaves - self.transition.reshape(-1, states).T
        found = linprog(
            np.append(-self.reward, np.zeros(self.reward.size)),
            A_eq=np.block([[flow, np.zeros_like(flow)], [leaves, flow]]),
            b_eq=np.append(np.zeros(states), self.start),
        )
        return -found.fun

    def best_over_histories(self):
        """The optimum with a hidden PU, by search over all histories. Laws have no memory."""
        s = self.scenario

        @functools.cache
        def value(slots, battery, belief):
            if not slots:
                return 0.0
            return sum(
                chance * max(worth(slots, battery, belief, gains, a) for a in self.actions)
                for gains, chance in joint(self.gain_laws)
            )

        def worth(slots, battery, belief, gains, action):
            outcomes = list(self.slot(gains, battery, action, belief))
            total = sum(
                chance * (gain - s.price * cost) for chance, _, _, gain, cost, _ in outcomes
            )
            for silent, on_air in zip(outcomes[:2], outcomes[2:], strict=True):
                if (chance := silent[0] + on_air[0]) > 0:
                    for uj, likelihood in joint(self.sources):
                        after = self.recharged(silent[-1], uj), round(on_air[0] / chance, 14)
                        total += chance * likelihood * value(slots - 1, *after)
            return total

        return value(s.horizon, self.first, s.pu_activity)
