"""The whole model with a user's own actions and state, written out again from its definition.

Only numbers come from the package: the fields of a `Scenario`, and the levels of a distribution.
Every name of a formula is an array by [user, state, action], with length 1 where it does not vary.
"""

import ast
import itertools
import math
import warnings
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from crmac_gym import Scenario, ScenarioWarning
from oracle import Oracle

DECLARATIONS = ("constants", "choices", "inputs", "events", "variables")
FORMULAS = ("allowed", "throughput", "cost", "service", "slot_harvest", "battery")
EPSILON = 1e-9
MOST_SWEEPS = 200_000


def compare(operator, x, y):
    equal = abs(x - y) <= 1e-12 * np.maximum(abs(x), abs(y))
    below, above = (x < y) & ~equal, (x > y) & ~equal
    results = {"Eq": equal, "NotEq": ~equal, "Lt": below, "LtE": ~above, "Gt": above, "GtE": ~below}
    return 1.0 * results[operator]


def by_user(values):
    return np.reshape(np.array(values, float), (-1, 1, 1))


def over_users(function):
    return lambda x: function(x, axis=0, keepdims=True) if np.ndim(x) else x


ELEMENTWISE = "log log2 log10 log1p exp sqrt power abs floor ceil minimum maximum where pi"
FUNCTIONS = {name: getattr(np, name) for name in ELEMENTWISE.split()}
FUNCTIONS |= {name: over_users(getattr(np, name)) for name in ("sum", "mean", "max", "min", "prod")}
FUNCTIONS |= {"erfc": special.erfc, "_compare": compare, "_by_user": by_user}


class _AsArrays(ast.NodeTransformer):
    """Comparisons get their tolerance and give numbers, and a list has a value for each user."""

    def visit_Compare(self, node):
        (operator,), (right,) = self.generic_visit(node).ops, node.comparators
        arguments = [ast.Constant(type(operator).__name__), node.left, right]
        return ast.Call(ast.Name("_compare", ast.Load()), arguments, [])

    def visit_List(self, node):
        return ast.Call(ast.Name("_by_user", ast.Load()), [node], [])


@cache
def _compiled(text):
    tree = _AsArrays().visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), text, "eval")


def by_python(text, names):
    """One of the tests' own formulas, as Python and NumPy read it."""
    with np.errstate(all="ignore"):
        return np.array(eval(_compiled(text), FUNCTIONS | names), float, ndmin=3)


def nearest(x):
    return np.floor(x + 0.5 + EPSILON)


def chain(levels):
    """The probability of each level after each, with or without memory."""
    if levels.transitions is None:
        return np.tile(levels.probabilities, (len(levels), 1))
    return np.array(levels.transitions)


def quiet_scenario(fields):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)
        return Scenario(**fields)


class Entries:
    """Named runs of whole numbers, and all their combinations in C order."""

    def __init__(self, sizes_by_name):
        self.sizes, self.places = [], {}
        for name, sizes in sizes_by_name.items():
            self.places[name] = slice(len(self.sizes), len(self.sizes) + len(sizes))
            self.sizes += sizes
        self.count = math.prod(self.sizes)

    @cached_property
    def points(self):
        """By [entry, combination]."""
        return np.indices(self.sizes).reshape(len(self.sizes), self.count)

    def __getitem__(self, name):
        return self.points[self.places[name]]

    def number(self, entries_by_name):
        """The number of the combination with these entries, and with 0 in all the others."""
        total = 0
        for name, entries in entries_by_name.items():
            places = range(len(self.sizes))[self.places[name]]
            for place, entry in zip(places, entries, strict=True):
                total = total + np.asarray(entry, np.int64) * math.prod(self.sizes[place + 1 :])
        return total


class Outcome(NamedTuple):
    """One state of the PU, sensing decision and draw of the events, by [state, action]."""

    probability: np.ndarray
    names: dict
    throughput: np.ndarray
    cost: np.ndarray
    after: np.ndarray  # the state before the harvests, arrivals, gains and inputs are drawn


class Score(NamedTuple):
    episode_return: float
    throughput: float
    interference: float


class DeclaredOracle:
    """An explicit MDP, with states and actions in the order of `as_mdp`.

    A policy is its probabilities by [slot, state, action]. One slot can stand for all.
    """

    def __init__(self, preset, changes):
        fields = Scenario.preset(preset).to_dict() | changes
        self.constants, self.choices, self.inputs, self.events, self.variables = (
            dict(sorted((fields.pop(kind, None) or {}).items())) for kind in DECLARATIONS
        )
        self.formulas = {name: fields.pop(f"{name}_formula", None) for name in FORMULAS}
        if fields.get("queue_size"):
            fields["service_formula"] = "p"  # a queue needs one, and this one is never read
        times = tuple(fields["sensing_times_ms"])  # the first may be 0
        fields["sensing_times_ms"] = [tau or 1e-9 for tau in times]
        self.scenario = s = quiet_scenario(fields).model_copy(update={"sensing_times_ms": times})
        assert s.pu_feedback or not s.pu_correlation, "a hidden PU makes no MDP"
        self.users, self.full = s.n_users, round(s.battery_uj / s.quantum_uj)
        self.slots = 1 if s.continuing else s.horizon
        self.harvests = s.per_user("harvest_uj")[: 1 if s.harvest_shared else None]
        self.levels = {name: s.per_user(name) for name in "gh"}
        if any(levels.transitions is not None for levels in self.harvests):
            self.levels["last harvest"] = self.harvests
        for name, declared in self.inputs.items():
            like_g = {"n_users": self.copies(declared), "g": declared["distribution"]}
            self.levels[name] = quiet_scenario(like_g).per_user("g")

        lengths = {name: list(map(len, levels)) for name, levels in self.levels.items()}
        self.states = Entries(
            {name: lengths[name] for name in "gh"}
            | {"b": [self.full + 1] * self.users, "q": [s.queue_size + 1] * self.users}
            | {"last harvest": lengths.get("last harvest", []), "pu": [1 + (s.pu_correlation > 0)]}
            | {name: lengths[name] for name in self.inputs}
            | {name: [x["max"] + 1] * self.copies(x) for name, x in self.variables.items()}
        )
        self.actions = Entries(
            {"tau": [len(s.sensing_times_ms)], "u": [len(s.powers_mw) + 1] * self.users}
            | {name: [len(x["values"])] * self.copies(x) for name, x in self.choices.items()}
        )
        self.shape = self.states.count, self.actions.count

    def copies(self, declared):
        return 1 if declared.get("shared") else self.users

    def microjoules(self, quanta):
        return np.round(quanta * self.scenario.quantum_uj, 13)

    def values_of(self, name):
        """A part of the state that has levels, by [user, state]."""
        pairs = zip(self.levels[name], self.states[name], strict=True)
        return np.array([np.array(levels.values)[level] for levels, level in pairs])

    @cached_property
    def fixed_names(self):
        numbers = {name: x for name, x in self.scenario if type(x) in (int, float)}
        return numbers | {name: by_user(x) for name, x in self.constants.items()}

    # One slot.

    def asked(self, u, picked):
        """The names that an action sets, and its quanta of sensing and of sending."""
        s = self.scenario
        tau = np.array(s.sensing_times_ms)[self.actions["tau"]][:, None]
        power = np.array([0, *s.powers_mw])[u]
        sensing = (u > 0) * np.ceil(s.sensing_power_mw * tau / s.quantum_uj - EPSILON)
        sending = np.floor(power * (s.slot_ms - tau) / s.quantum_uj + EPSILON)
        names = {"tau": tau, "w": (s.slot_ms - tau) / s.slot_ms, "asked_mw": power}
        names["asked_uj"] = self.microjoules(sensing + sending)
        for name, declared in self.choices.items():
            names[name] = np.array(declared["values"], float)[picked[name]]
        return names, sensing, sending

    def allowed(self, names):
        """Each user's u and the picked choices, once the barred users sit out."""
        u = self.actions["u"][:, None]
        picked = {name: self.actions[name][:, None] for name in self.choices}
        may = by_python(self.formulas["allowed"] or "1", names | self.asked(u, picked)[0]) != 0
        for name, declared in self.choices.items():
            if not declared.get("shared"):
                picked[name] = np.where(may, picked[name], 0)
        return np.where(may, u, 0), picked

    def found_free(self, pu, active):
        """The probability of θ = 0, by [state, action]."""
        s = self.scenario
        detectors, teams = Oracle(s), itertools.product((0, 1), repeat=self.users)
        table = [
            [detectors.quiet(tau, pu, list(np.flatnonzero(team))) for tau in s.sensing_times_ms]
            for team in teams
        ]
        team = np.ravel_multi_index(tuple(active.astype(int)), (2,) * self.users)
        return np.array(table)[team, self.actions["tau"]]

    def outcomes(self):
        """Every outcome that can happen in some state under some action."""
        s, battery = self.scenario, self.states["b"][..., None]
        names = self.fixed_names | {"b": self.microjoules(battery)}
        names |= {name: self.values_of(name)[..., None] for name in ("g", "h", *self.inputs)}
        names |= {name: 1.0 * self.states[name][..., None] for name in ("q", *self.variables)}
        u, picked = self.allowed(names)
        asked, sensing, sending = self.asked(u, picked)
        active = (u > 0) & (battery >= sensing)
        names |= asked | {"a": 1.0 * active}
        on_air = s.pu_activity * (1 - s.pu_correlation) + s.pu_correlation * self.states["pu"].T
        for pu, busy in itertools.product((0, 1), repeat=2):
            free = self.found_free(pu, active)
            probability = (on_air if pu else 1 - on_air) * (1 - free if busy else free)
            if not (probability > 0).any():
                continue
            sent = active * (1 - busy) * np.minimum(sending, battery - sensing)
            spent = active * sensing + sent
            sensed = names | {"pu": 1.0 * pu, "busy": 1.0 * busy, "spent": self.microjoules(spent)}
            sensed["p"] = sent * s.quantum_uj / (s.slot_ms - names["tau"])
            for together, events in self.event_draws(probability, sensed):
                yield self.finish(together, sensed | events, battery - spent)

    def event_draws(self, before, names):
        """Each draw of all the events, with its probability times `before`."""
        draws, chances = Entries({k: [2] * self.copies(x) for k, x in self.events.items()}), []
        for declared in self.events.values():
            chance = np.where(before > 0, by_python(declared["probability"], names), 0)
            assert ((chance >= 0) & (chance <= 1)).all(), declared
            chances += list(np.broadcast_to(chance, (self.copies(declared), *self.shape)))
        for at, draw in enumerate(draws.points.T):
            each = (x if happens else 1 - x for x, happens in zip(chances, draw, strict=True))
            if ((probability := math.prod(each, start=before)) > 0).any():
                yield probability, {name: by_user(draws[name][:, at]) for name in self.events}

    def finish(self, probability, names, left):
        """Energy and service, then the throughput and the cost, then the variables."""
        s, formulas = self.scenario, self.formulas

        def value(text):
            return np.where(probability > 0, by_python(text, names), 0)

        collected = nearest(value(formulas["slot_harvest"] or "0") / s.quantum_uj)
        served = np.clip(np.floor(value(formulas["service"] or "0") + EPSILON), 0, names["q"])
        every_user = np.ones((self.users, 1, 1))
        names |= {"collected": self.microjoules(collected) * every_user, "served": served}

        rate = "sum(served)" if s.queue_size else "w * log2(1 + sum(p * h) / (1 + pu * pu_inr))"
        leak = "w * sum(p * g)"
        if s.interference_counts == "pu_active":
            leak = f"{leak} * pu / pu_activity" if s.pu_activity else "0"
        (throughput,) = value(formulas["throughput"] or rate)
        (cost,) = value(formulas["cost"] or leak)

        after = {name: self.states[name][..., None] for name in self.levels}
        after |= {"b": np.clip(left + collected, 0, self.full), "q": names["q"] - served}
        after["pu"] = [names["pu"] * (s.pu_correlation > 0)]
        for name, declared in self.variables.items():
            moved = np.clip(nearest(value(declared["next"])), 0, declared["max"])
            after[name] = np.broadcast_to(moved, (self.copies(declared), *self.shape))
        return Outcome(probability, names, throughput, cost, self.states.number(after))

    # The matrices.

    @cached_property
    def _played(self):
        throughput, cost, size = 0, 0, (math.prod(self.shape), self.states.count)
        decided, rows = sparse.csr_matrix(size), np.arange(size[0] + 1)
        for x in self.outcomes():
            throughput = throughput + x.probability * x.throughput
            cost = cost + x.probability * x.cost
            decided += sparse.csr_matrix((x.probability.ravel(), x.after.ravel(), rows), size)
        return throughput, cost, decided

    throughput = property(lambda self: self._played[0])
    cost = property(lambda self: self._played[1])
    decided = property(lambda self: self._played[2], doc="From [state × action] to `after`.")

    @cached_property
    def rewards(self):
        return self.throughput - self.scenario.price * self.cost

    def incomes(self):
        """How the harvests and arrivals move the batteries, queues and last harvests."""
        s, sizes = self.scenario, self.states.sizes
        stores = Entries({x: sizes[self.states.places[x]] for x in ("b", "q", "last harvest")})
        arrivals = s.per_user("arrivals") if s.queue_size else ()
        draws = Entries({"harvest": [*map(len, self.harvests)], "packets": [*map(len, arrivals)]})
        shown, matrix = "last harvest" in self.levels, 0
        for drawn, came in zip(draws["harvest"].T, draws["packets"].T, strict=True):
            probability, harvest, packets = np.ones(stores.count), [], np.zeros((self.users, 1))
            for user, (levels, level) in enumerate(zip(self.harvests, drawn, strict=True)):
                probability *= chain(levels)[stores["last harvest"][user] if shown else 0, level]
                harvest.append(nearest(levels.values[level] / s.quantum_uj))
            for user, (levels, level) in enumerate(zip(arrivals, came, strict=True)):
                probability *= levels.probabilities[level]
                packets[user] = levels.values[level]
            names = {"left": stores["b"][..., None], "harvest": by_user(harvest)}
            names = self.fixed_names | {name: self.microjoules(x) for name, x in names.items()}
            charge = by_python(self.formulas["battery"] or "left + harvest", names)[..., 0]
            charge = np.broadcast_to(nearest(charge / s.quantum_uj), stores["b"].shape)
            after = {"b": charge.clip(0, self.full), "last harvest": drawn if shown else []}
            after["q"] = np.minimum(stores["q"] + packets, s.queue_size)
            places = np.arange(stores.count), stores.number(after)
            matrix = matrix + sparse.csr_matrix((probability, places), (stores.count,) * 2)
        return matrix

    @cached_property
    def drawn(self):
        """From `after` to the next state."""

        def still(*names):
            sizes = [x for name in names for x in self.states.sizes[self.states.places[name]]]
            return sparse.eye(math.prod(sizes))

        def chains(*names):
            return [sparse.csr_matrix(chain(x)) for name in names for x in self.levels[name]]

        parts = *chains("g", "h"), self.incomes(), still("pu"), *chains(*self.inputs)
        return reduce(lambda x, y: sparse.kron(x, y, "csr"), (*parts, still(*self.variables)))

    @cached_property
    def transitions(self):
        return self.decided @ self.drawn

    @cached_property
    def initial(self):
        s, probability = self.scenario, np.ones(self.states.count)
        for name, every in self.levels.items():
            for levels, level in zip(every, self.states[name], strict=True):
                probability *= np.array(levels.probabilities)[level]
        first = {"b": np.rint(np.array(s.per_user("initial_battery_uj")) / s.quantum_uj)}
        first["q"] = s.per_user("initial_queue")
        first |= {name: declared.get("initial", 0) for name, declared in self.variables.items()}
        for name, values in first.items():
            probability *= (self.states[name] == np.reshape(values, (-1, 1))).all(axis=0)
        if s.pu_correlation:
            probability *= np.where(self.states["pu"][0], s.pu_activity, 1 - s.pu_activity)
        return probability

    # Observations.

    @cached_property
    def shown(self):
        """The parts of the state that an observation holds, in order."""
        absent = {"q": not self.scenario.queue_size, "pu": not self.scenario.pu_correlation}
        absent["last harvest"] = "last harvest" not in self.levels
        return [name for name in self.states.places if not absent.get(name)]

    def observations(self, slot=0):
        """The multidiscrete observation of each state."""
        clock = np.full((1, self.states.count), slot)
        return np.concatenate([clock, *(self.states[name] for name in self.shown)]).T

    def box_observations(self, slot=0):
        parts = [np.full((1, self.states.count), 1 - slot / self.slots)]
        for name in self.shown:
            values = self.values_of(name) if name in self.levels else self.states[name]
            parts.append(values / (values.max() or 1))
        return np.concatenate(parts).T

    def state_of(self, observations):
        """The number of the state in each multidiscrete observation."""
        sizes = [x for name in self.shown for x in self.states.sizes[self.states.places[name]]]
        return np.ravel_multi_index(tuple(np.asarray(observations).T[1:]), sizes)

    # Values and scores.

    def ahead(self, values):
        """The mean of the next state's value, by [state, action]."""
        return (self.decided @ (self.drawn @ values)).reshape(self.shape)

    def q_values(self, policy=None, discount=1.0, rewards=None):
        """By [slot, state, action]: of `policy`, or else the optimal ones."""
        rewards, found = self.rewards if rewards is None else rewards, []
        values = np.zeros(self.states.count)
        sweeps = self.slots
        if self.scenario.continuing:
            sweeps = math.ceil(math.log(1e-15) / math.log(discount))
        for slot in reversed(range(sweeps)):
            found = [rewards + discount * self.ahead(values), *found[: self.slots - 1]]
            if policy is None:
                values = found[0].max(axis=1)
            else:
                values = (policy[slot % len(policy)] * found[0]).sum(axis=1)
        return np.array(found)

    def optimal_return(self, rewards=None):
        rewards = self.rewards if rewards is None else rewards
        if not self.scenario.continuing:
            return self.initial @ self.q_values(rewards=rewards)[0].max(axis=1)
        return self.scenario.horizon * self.initial @ self.optimal_gains(rewards)

    def optimal_gains(self, rewards):
        """The best long-run mean from each state."""
        # Each step stays put half the time. That keeps every long-run mean, and breaks any period.
        values, last = np.zeros(self.states.count), np.inf
        for _ in range(MOST_SWEEPS):
            gain = (rewards + self.ahead(values) / 2).max(axis=1) - values / 2
            # Once the gains are steady and no action leads to a higher one, they are optimal.
            if abs(gain - last).max() < 1e-12 and (gain + 1e-9 > self.ahead(gain).T).all():
                return gain
            values, last = values + gain - gain.max(), gain
        raise AssertionError("the gains did not settle")

    def tabulate(self, policy):
        """A function from multidiscrete observations to flat actions, as probabilities."""
        flat = np.array([policy(self.observations(slot)) for slot in range(self.slots)])
        return flat[..., None] == np.arange(self.actions.count)

    def visits(self, policy):
        """The share of slots in each [state, action]: in an episode, or in the long run."""
        mass, total = self.initial, 0
        if not self.scenario.continuing:
            for slot in range(self.slots):
                now = mass[:, None] * policy[slot % len(policy)]
                mass, total = now.ravel() @ self.decided @ self.drawn, total + now
            return total / self.slots
        (policy,) = policy
        states, actions = np.nonzero(policy)
        places = states, states * self.actions.count + actions
        size = self.states.count, policy.size
        acting = sparse.csr_matrix((1.0 * policy[states, actions], places), size)
        step = (acting @ self.decided @ self.drawn).T.tocsr()
        for _ in range(MOST_SWEEPS):
            mass, last = (mass + step @ mass) / 2, mass
            if abs(mass - last).sum() < 1e-14:
                return mass[:, None] * policy
        raise AssertionError("the distribution did not settle")

    def score(self, policy):
        visits = self.visits(policy)
        reward, *figures = ((visits * x).sum() for x in (self.rewards, self.throughput, self.cost))
        return Score(self.scenario.horizon * reward, *figures)

    def mean(self, policy, formula):
        """A formula's mean per slot: one number, or one for each user."""
        visits, total = self.visits(policy), 0
        for x in self.outcomes():
            values = np.where(x.probability > 0, by_python(formula, x.names), 0)
            total = total + (visits * x.probability * values).sum(axis=(1, 2))
        return total.squeeze()
