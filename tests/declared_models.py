"""Small random models with their own actions and state, as changes to the preset `small`."""

import random

from declared_oracle import DeclaredOracle

MOST_STATES, MOST_PAIRS, MOST_ENTRIES, MOST_EVENTS = 3500, 120_000, 3_000_000, 3


def random_model(seed):
    """The number of users, the queue and the kind of task go by turns with the seed."""
    rng = random.Random(seed)
    while True:
        changes = _Draft(rng, 1 + seed % 3, queue=seed % 2 == 1, continuing=seed % 5 == 1).changes
        oracle = DeclaredOracle("small", changes)
        states, actions = oracle.shape
        events = sum(map(oracle.copies, oracle.events.values()))
        small = states <= MOST_STATES and states * actions <= MOST_PAIRS and events <= MOST_EVENTS
        if not small or actions * oracle.drawn.nnz > MOST_ENTRIES:
            continue
        # The solver refuses a long run whose best mean depends on the first state.
        at_any_price = oracle.rewards, oracle.throughput, -oracle.cost
        if not changes["continuing"] or all(
            oracle.optimal_gains(x).std() < 1e-9 for x in at_any_price
        ):
            return changes


def metric_formulas(changes):
    """One metric for the slot and one for each user, which between them read every name."""
    declared = [x for kind in ("choices", "inputs", "events", "variables") for x in changes[kind]]
    queue = ["q", "served"] if changes.get("queue_size") else []
    terms = [f"{1 + at} * {x}" for at, x in enumerate([*declared, *queue, "asked_mw", "asked_uj"])]
    product = " * ".join(f"(1 + {name})" for name in declared)
    return {"for_each": " + ".join(terms), "for_all": f"sum((p * h + b * g + pu) * {product})"}


class _Draft:
    """One try at a model. Only `collected` can be negative, and no probability reads it."""

    def __init__(self, rng, users, queue, continuing):
        self.rng, self.users = rng, users
        self.changes = {"n_users": users, "continuing": continuing, "horizon": rng.randint(3, 5)}
        self.changes |= self.radio()
        self.changes |= self.declarations()
        own = {x: list(self.changes[x]) for x in ("choices", "inputs", "events", "variables")}
        state = ["b", "g", "h", *own["inputs"], *own["variables"], *["q"] * queue]
        action = ["tau", "w", "asked_mw", "asked_uj", *own["choices"]]
        sensed = [*state, *action, "p", "a", "spent", "pu", "busy", "alpha", "beta"]
        drawn = [*sensed, *own["events"]]
        paid = [*drawn, *["served"] * queue]

        if self.toss(0.8):
            self.changes["allowed_formula"] = self.allowed(state, own["choices"])
        for event in self.changes["events"].values():
            event["probability"] = self.probability(self.term(sensed, event["shared"]))
        if queue:
            self.changes |= self.queue(f"(p > 0) * ({self.term(drawn)} + {self.pick(drawn)})")
        if self.toss(0.5):
            gained, lost = self.term(drawn), self.pick(drawn)
            self.changes["slot_harvest_formula"] = f"0.3 * {gained} - 0.2 * {lost}"
            paid.append("collected")
        for name, variable in self.changes["variables"].items():
            up = self.term([*own["events"], *own["choices"], "a", "pu"], variable["shared"])
            down = self.term(paid, variable["shared"])
            variable["next"] = self.pick(
                [f"{name} + {up} - {down}", f"where({down} > 0.3, 0, {name} + 1)", f"{up} + {down}"]
            )
        self.changes |= self.objective(paid, [name for names in own.values() for name in names])

    def toss(self, probability):
        return self.rng.random() < probability

    def pick(self, options):
        return self.rng.choice(options)

    def one_or_each(self, make):
        return [make() for _ in range(self.users)] if self.toss(0.4) else make()

    def distribution(self, values, memory):
        def row():
            weights = [self.rng.randint(1, 5) for _ in values]
            return [x / sum(weights) for x in weights]

        if len(values) > 1 and self.toss(memory):
            return {"values": values, "transitions": [row() for _ in values]}
        return {"values": values, "probabilities": row()}

    def radio(self):
        def gain():
            return self.distribution(self.pick([[0.8], [1.3], [0.4, 1.7]]), memory=0.4)

        def harvest():
            return self.distribution(self.pick([[0.0, 0.2], [0.0, 0.4]]), memory=0.25)

        full = self.pick([2, 3, 4] if self.users < 3 else [2])
        changes = {
            "quantum_uj": 0.2,
            "battery_uj": full / 5,
            "initial_battery_uj": self.one_or_each(lambda: self.rng.randint(0, full) / 5),
            "sensing_times_ms": self.pick([[0.2], [0.4], [0.2, 0.6]]),
            "sensing_power_mw": self.pick([0.0, 0.3, 0.5] if full > 2 else [0.0, 0.3]),
            "powers_mw": self.pick([[0.25], [0.0, 0.3], [0.15, 0.5]]),
            "g": self.one_or_each(gain),
            "h": self.one_or_each(gain),
            "harvest_uj": self.one_or_each(harvest),
            "pu_activity": self.pick([0.3, 0.5]),
            "pu_inr": self.pick([0.0, 1.5]),
            "fusion": self.pick(["or", "and", "majority"]),
            "interference_counts": self.pick(["pu_active", "always"]),
            "price": self.pick([0.3, 1.0]),
        }
        if self.toss(0.2):
            changes |= {"harvest_uj": harvest(), "harvest_shared": True}
        if self.toss(0.35):
            changes |= {"pu_correlation": 0.6, "pu_feedback": True}
        if self.toss(0.2):
            changes |= {"access": "chosen", "sensing_times_ms": self.pick([[0.0], [0.0, 0.4]])}
        if self.toss(0.2):
            changes["battery_formula"] = "0.7 * left + harvest"
        return changes

    def declarations(self):
        """Names come in any order, and a choice's first value need not be its least."""

        def some(names, make):
            chosen = self.rng.sample(names, self.pick([0, 1, 1, 1, 2]))
            return {name: {"shared": (x := self.toss(0.5)), **make(x)} for name in chosen}

        def per_copy(shared, make):
            return make() if shared else self.one_or_each(make)

        def choice(_):
            return {"values": self.pick([[0, 1], [1, 0], [0.5, 0.0, 2.0], [0.2, 0.4]])}

        def levels():
            return self.distribution(self.pick([[0, 1], [0.3, 1.2], [0.0, 0.5, 2.0]]), memory=0.5)

        def seen(shared):
            return {"distribution": per_copy(shared, levels)}

        def variable(shared):
            most = self.pick([1, 1, 2, 3])
            return {"max": most, "initial": per_copy(shared, lambda: self.rng.randint(0, most))}

        while True:
            declared = {
                "choices": some(["mode", "boost"], choice),
                "inputs": some(["weather", "demand"], seen),
                "events": some(["ok", "hit"], lambda _: {}),
                "variables": some(["wear", "credit"], variable),
            }
            if sum(map(bool, declared.values())) >= 2:
                beta = [self.pick([0.5, 1.0, 1.5]) for _ in range(self.users)]
                return declared | {"constants": {"beta": beta, "alpha": 0.7}}

    def term(self, names, shared=False):
        x, y = self.pick(names), self.pick(names)
        forms = [x, f"{x} * {y}", f"({x} + {y})", f"({x} >= {y})", f"{x} * max({y})"]
        term = self.pick(forms)
        return f"{self.pick(['mean', 'max', 'sum'])}({term})" if shared else term

    def probability(self, x):
        return self.pick([f"1 - exp(-{x})", f"0.9 / (1 + {x})", f"where({x} > 0.3, 0.8, 0)"])

    def allowed(self, state, choices):
        x, own = self.pick(state), self.pick([*choices, "tau"])
        rules = [
            f"(asked_uj + 0.2 * {own} <= b)",
            f"(asked_mw * {x} <= 0.2 * beta)",
            f"(({own} < 0.3) + ({x} >= mean({x})))",
            f"((sum(asked_mw > 0) <= 1) + ({x} > min({x})))",
            f"(sum(asked_uj) - asked_uj + {own} <= 0.6 + {x})",
        ]
        return " * ".join(self.rng.sample(rules, self.pick([1, 1, 2])))

    def queue(self, service):
        size = self.pick([1, 2])
        return {
            "queue_size": size,
            "initial_queue": self.one_or_each(lambda: self.rng.randint(0, size)),
            "arrivals": self.one_or_each(lambda: self.distribution([0, 1], memory=0)),
            "service_formula": service,
        }

    def objective(self, paid, own):
        """Every declared name bears on the reward. Some models keep g and h apart."""
        apart = self.toss(0.4)
        gains, losses = ([x for x in paid if not apart or x not in ("b", y)] for y in "gh")
        terms = [f"{self.pick([0.2, -0.1, 0.1])} * {x} * {self.term(gains)}" for x in own]
        base = "served" if "served" in paid else "w * log2(1 + p * h)"
        changes = {"throughput_formula": f"sum(alpha * beta * {base} + {' + '.join(terms)})"}
        if self.toss(0.5):
            extra = f"{self.pick(own)} * {self.term(losses)}"
            changes["cost_formula"] = f"sum(p * g * pu + 0.1 * {extra})"
        return changes
