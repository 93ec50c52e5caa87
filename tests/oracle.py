"""The model written out again, slowly and from its definition, sharing no rule with the package."""

import itertools
import math
import re

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import chi2


def joint(laws):
    """Every vector of levels, with its chance."""
    for levels in itertools.product(*(zip(x.values, x.probabilities, strict=True) for x in laws)):
        yield tuple(value for value, _ in levels), math.prod(chance for _, chance in levels)


def by_python(text, scenario, **names):
    """One of the tests' own formulas, in one outcome, as Python and NumPy read it."""
    functions = "log log2 log10 exp sqrt abs floor minimum maximum where sum max min prod array"
    known = {name: getattr(np, name) for name in functions.split()} | dict(scenario)
    with np.errstate(all="ignore"):
        return 1.0 * eval(re.sub(r"\[.*?\]", r"array(\g<0>)", text), known | names)


def given_chance(given, row, user):
    table = np.array(given)
    return table[row, user] if table.ndim == 2 else table[user] if table.ndim else given


class Oracle:
    """An explicit MDP. States are (g, h, batteries) and actions (τ, u…), both in C order."""

    def __init__(self, scenario):
        self.scenario = s = scenario
        self.full = round(s.battery_uj / s.quantum_uj)
        self.batteries = list(itertools.product(range(self.full + 1), repeat=s.n_users))
        self.first = tuple(round(x / s.quantum_uj) for x in s.per_user("initial_battery_uj"))
        choices = [range(len(s.powers_mw) + 1)] * s.n_users
        self.actions = list(itertools.product(range(len(s.sensing_times_ms)), *choices))
        self.fires, self.recharges = {}, {}
        for row, tau in enumerate(s.sensing_times_ms):
            degrees = 2 * max(1, math.floor(tau * 1e-3 * s.sample_rate_hz + 0.5))
            for user, snr_db in enumerate(s.per_user("sensing_snr_db")):
                level, powers, given = degrees * s.threshold, (1, 1 + 10 ** (snr_db / 10)), {}
                for pu, target in enumerate((s.false_alarm, s.detection)):
                    if target is not None:
                        given[pu] = given_chance(target, row, user)
                        level = chi2.isf(given[pu], degrees) * powers[pu]
                for pu in (0, 1):
                    chance = given.get(pu, chi2.sf(level / powers[pu], degrees))
                    self.fires[tau, pu, user] = chance * (s.access == "sensed")

    def quiet(self, tau, pu, team):
        """The chance of θ = 0, over every pattern of alarms."""
        rule, count = self.scenario.fusion, len(team)
        named = {"or": 1, "and": count, "majority": math.ceil(count / 2)}
        needed = named[rule] if rule in named else min(rule, count)
        chances = [self.fires[tau, pu, i] for i in team]
        return sum(
            math.prod(x if fired else 1 - x for x, fired in zip(chances, pattern, strict=True))
            for pattern in itertools.product((0, 1), repeat=count)
            if sum(pattern) < needed or not team
        )

    def outcomes(self, g, h, battery, action):
        """(chance, throughput, cost, batteries left) for each state of the PU and each verdict."""
        s = self.scenario
        tau, kappa = s.sensing_times_ms[action[0]], s.pu_activity
        airtime = s.slot_ms - tau
        sensing = math.ceil(s.sensing_power_mw * tau / s.quantum_uj - 1e-9)
        team = [i for i, u in enumerate(action[1:]) if u and battery[i] >= sensing]
        for pu, busy in itertools.product((0, 1), repeat=2):
            quiet = self.quiet(tau, pu, team)
            left, signal, leak, p = list(battery), 0, 0, np.zeros(s.n_users)
            for i in team:
                asked = math.floor(s.powers_mw[action[1 + i] - 1] * airtime / s.quantum_uj + 1e-9)
                energy = 0 if busy else min(asked, battery[i] - sensing)
                left[i] -= sensing + energy
                p[i] = energy * s.quantum_uj / airtime
                signal += p[i] * h[i]
                leak += p[i] * g[i]
            if s.interference_counts == "pu_active":
                leak *= pu / kappa if kappa else 0
            share = airtime / s.slot_ms
            chance = (kappa if pu else 1 - kappa) * (1 - quiet if busy else quiet)
            figures = [share * math.log2(1 + signal / (1 + pu * s.pu_inr)), share * leak]
            for figure, text in enumerate((s.throughput_formula, s.cost_formula)):
                if text:
                    names = {"p": p, "g": np.array(g), "h": np.array(h), "pu": pu, "busy": busy}
                    names["spent"] = np.subtract(battery, left) * s.quantum_uj
                    names["a"] = 1.0 * np.isin(range(s.n_users), team)
                    figures[figure] = by_python(text, s, tau=tau, w=share, **names) if chance else 0
            yield chance, *figures, left

    def recharged(self, left, harvest):
        key = tuple(left), tuple(harvest)
        if key not in self.recharges:
            self.recharges[key] = self.recharge(left, harvest)
        return self.recharges[key]

    def recharge(self, left, harvest):
        s, step = self.scenario, self.scenario.quantum_uj
        quanta = [math.floor(uj / step + 0.5 + 1e-9) for uj in harvest]
        energies = {"left": step * np.array(left), "harvest": step * np.array(quanta)}
        charges = by_python(s.battery_formula or "left + harvest", s, **energies)
        return tuple(max(0, min(self.full, math.floor(x / step + 0.5 + 1e-9))) for x in charges)

    def tabulate(self):
        s = self.scenario
        pairs = list(itertools.product(joint(s.per_user("g")), joint(s.per_user("h"))))
        channel_law = np.array([g[1] * h[1] for g, h in pairs])
        self.states = [(g[0], h[0], b) for g, h in pairs for b in self.batteries]
        shape = (len(self.states), len(self.actions))
        number = {b: i for i, b in enumerate(self.batteries)}
        self.throughput, self.cost = np.zeros(shape), np.zeros(shape)
        reached, harvests = np.zeros((*shape, len(number))), list(joint(s.per_user("harvest_uj")))
        for x, a in np.ndindex(shape):
            for chance, throughput, cost, left in self.outcomes(*self.states[x], self.actions[a]):
                self.throughput[x, a] += chance * throughput
                self.cost[x, a] += chance * cost
                for harvest, likelihood in harvests:
                    reached[x, a, number[self.recharged(left, harvest)]] += chance * likelihood
        self.reward = self.throughput - s.price * self.cost
        self.transition = np.kron(channel_law, reached)
        self.start = np.kron(channel_law, np.eye(len(number))[number[self.first]])
        return self

    def action_values(self):
        """Q* by [slot, state, action]."""
        values = [self.reward]
        for _ in range(self.scenario.horizon - 1):
            values.insert(0, self.reward + self.transition @ values[0].max(axis=1))
        return np.array(values)

    def observations(self, slot):
        s = self.scenario
        top_g, top_h = (max(law.values[-1] for law in s.per_user(name)) or 1 for name in "gh")
        g, h, b = (np.array(part) for part in zip(*self.states, strict=True))
        left = np.full(len(g), 1 - slot / s.horizon)
        return np.column_stack([left, g / top_g, h / top_h, b / self.full]).astype(np.float32)

    def occupancy(self, chances):
        """By [slot, state, action], when `chances(observations)` gives each action's chance."""
        mass, visits = self.start, []
        for slot in range(self.scenario.horizon):
            visits.append(mass[:, None] * chances(self.observations(slot)))
            mass = np.einsum("xa,xay->y", visits[-1], self.transition)
        return np.array(visits)

    def one_hot(self, policy):
        sizes = np.array(self.actions[-1]) + 1
        return lambda seen: np.eye(len(self.actions))[np.ravel_multi_index(policy(seen).T, sizes)]

    def foreseen_return(self, episode):
        values = dict.fromkeys(self.batteries, 0.0)
        for g, h, harvest in zip(
            episode.g[::-1], episode.h[::-1], episode.harvest_uj[::-1], strict=True
        ):
            values = {
                battery: max(
                    sum(
                        chance
                        * (
                            gain
                            - self.scenario.price * cost
                            + values[self.recharged(left, harvest)]
                        )
                        for chance, gain, cost, left in self.outcomes(g, h, battery, action)
                    )
                    for action in self.actions
                )
                for battery in self.batteries
            }
        return values[self.first]


def linear_program(scenario, mdp=None):
    """The best throughput over occupancy measures, and the limit's multiplier, if any keeps it."""
    mdp, slots = mdp or Oracle(scenario).tabulate(), scenario.horizon
    states, actions = mdp.reward.shape
    leaving = sparse.kron(sparse.eye(slots * states), np.ones((1, actions)))
    arriving = sparse.kron(sparse.eye(slots, k=-1), mdp.transition.reshape(-1, states).T)
    result = linprog(
        -np.tile(mdp.throughput.ravel(), slots),
        A_ub=np.tile(mdp.cost.ravel(), slots)[None],
        b_ub=[scenario.interference_limit * slots],
        A_eq=leaving - arriving,
        b_eq=np.append(mdp.start, np.zeros((slots - 1) * states)),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.status == 2:
        return None
    return -result.fun / slots, -result.ineqlin.marginals[0]
