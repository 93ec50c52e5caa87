"""A scenario's fields, and what follows from them directly."""

from collections.abc import Iterable
from operator import itemgetter
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from crmac_gym.levels import Levels
from crmac_gym.scenario.declaration_types import Choices, Constants, Events, Inputs, Variables
from crmac_gym.scenario.declarations import Declarations
from crmac_gym.scenario.descriptions import described
from crmac_gym.scenario.field_types import (
    MAX_PACKETS,
    MAX_USERS,
    AnyCase,
    Arrivals,
    Correlation,
    Count,
    FormulaText,
    Fusion,
    Grid,
    LevelsPerUser,
    Number,
    NumberPerUser,
    PacketsPerUser,
    Probabilities,
)
from crmac_gym.scenario.fusion import quorums
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief

MAX_HORIZON = 100_000
DISTRIBUTION_FIELDS = ("g", "h", "harvest_uj")
DETECTOR_FIELDS = ("false_alarm", "detection")  # with the PU silent, and on air
REWARD_FIELDS = ("throughput_formula", "cost_formula")
EFFECT_FIELDS = ("slot_harvest_formula", "service_formula")  # they change batteries and queues
PAYOFF_FIELDS = (*REWARD_FIELDS, *EFFECT_FIELDS)  # the formulas of a slot's pay stage
QUEUE_FIELDS = ("queue_size", "arrivals", "initial_queue")
FORMULA_FIELDS = (*PAYOFF_FIELDS, "battery_formula")
NAMING_FIELDS = ("constants", "choices", "inputs", "events", "variables")  # each declares names
# These change the state, the action or the slot. Constants do not, as they only stand for numbers.
DECLARED_FIELDS = ("choices", "inputs", "events", "variables", "allowed_formula")
RULE_FIELDS = (
    *("fusion", *DETECTOR_FIELDS, *FORMULA_FIELDS, *QUEUE_FIELDS),
    *("constants", *DECLARED_FIELDS),
)
LABEL_FIELDS = ("queue_is_age",)  # scenarios that differ only in these are the same problem
LATER_FIELDS = (
    *("harvest_shared", "pu_correlation", "pu_feedback", "continuing"),
    *(*RULE_FIELDS, *LABEL_FIELDS),
)


class ScenarioFields(BaseModel):
    """Each field is checked alone. `Scenario` adds the checks that span several."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    n_users: Count = described(2, "number of users", "The number of users, N.", ge=1, le=MAX_USERS)
    horizon: Count = described(
        20, "horizon", "The length of an episode, M.", unit="slots", ge=1, le=MAX_HORIZON
    )
    slot_ms: Number = described(2.0, "slot length", "The length of a slot, T.", unit="ms", gt=0)
    sensing_times_ms: Grid = described(
        (0.2, 0.4, 0.6, 0.8),
        "sensing time",
        "The sensing times τ to choose from, ascending, between 0 and T. With "
        '`access = "chosen"` the first may be 0.',
        unit="ms",
    )
    powers_mw: Grid = described(
        (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
        "transmit power",
        "The transmit powers p to choose from, ascending. The last is P_max.",
        unit="mW",
    )
    sensing_power_mw: Number = described(
        0.5, "sensing power", "The power p_s that a user draws while it senses.", unit="mW", ge=0
    )
    quantum_uj: Number = described(
        0.1, "energy quantum", "The step δ in which energy is counted.", unit="µJ", gt=0
    )
    battery_uj: Number = described(
        2.0,
        "battery capacity",
        "A battery's capacity B_max, a whole number of quanta.",
        unit="µJ",
        gt=0,
    )
    initial_battery_uj: NumberPerUser = described(
        0.4,
        "initial battery",
        "The charge at an episode's start, a whole number of quanta up to B_max.",
        unit="µJ",
        per_user=True,
    )
    h: LevelsPerUser = described(
        Levels.exponential(1.0, 5),
        "gain to the base station",
        "The distribution of the power gain to the base station.",
        unit="SNR per mW",
        per_user=True,
    )
    g: LevelsPerUser = described(
        Levels.exponential(1.0, 5),
        "gain to the PU",
        "The distribution of the power gain to the PU's receiver.",
        unit="INR per mW",
        per_user=True,
    )
    harvest_uj: LevelsPerUser = described(
        Levels.exponential(0.4, 5),
        "harvest",
        "The distribution of the energy that a user harvests in a slot.",
        unit="µJ per slot",
        per_user=True,
    )
    pu_activity: Number = described(
        0.5,
        "PU activity",
        "The probability κ that the PU is on air in a slot.",
        unit="probability",
        ge=0,
        le=1,
    )
    sensing_snr_db: NumberPerUser = described(
        -10.0, "sensing SNR", "The PU's SNR at a user's detector.", unit="dB", per_user=True
    )
    sample_rate_hz: Number = described(
        1e6,
        "sample rate",
        "The rate f_s at which a detector takes complex samples.",
        unit="Hz",
        gt=0,
    )
    threshold: Number = described(
        1.05,
        "detection threshold",
        "The mean energy above which a detector fires.",
        unit="× noise power",
        gt=0,
    )
    access: Annotated[Literal["sensed", "chosen"], AnyCase] = described(
        "sensed",
        "channel access",
        'With `"sensed"` the detectors decide whether the channel is free. With `"chosen"` no '
        "detector ever fires, so the agent alone decides whether to send.",
    )
    interference_counts: Annotated[Literal["pu_active", "always"], AnyCase] = described(
        "pu_active",
        "when interference counts",
        'With `"pu_active"` the cost is the interference that the PU suffers while it is on air. '
        'With `"always"` every transmission counts.',
    )
    pu_inr: Number = described(
        0.0,
        "PU's INR at the base station",
        "The PU's interference-to-noise ratio at the base station, which lowers the throughput of"
        " a collision.",
        unit="linear",
        ge=0,
    )
    interference_limit: Number = described(
        0.01,
        "interference limit",
        "The limit on the mean cost per slot. The constrained problem keeps it, and the "
        "reward does not depend on it.",
        unit="units of the cost",
        ge=0,
    )
    price: Number = described(
        4.4,
        "price of interference",
        "The weight λ of the cost in the reward, which is throughput − price × cost.",
        unit="throughput per cost",
        ge=0,
    )
    harvest_shared: bool = described(
        False, "shared harvest", "Whether all users get the same harvest, as under one sun."
    )
    pu_correlation: Correlation = described(
        0.0, "PU correlation", "The correlation of the PU's state with its last, from 0 to below 1."
    )
    pu_feedback: bool = described(
        False,
        "PU feedback",
        "Whether the agent sees the last state of a PU that has a correlation. If not, the PU is "
        "hidden.",
    )
    continuing: bool = described(
        False,
        "continuing task",
        "Whether the task has no last slot. The aim is then the long-run mean reward, and the env"
        " truncates after `horizon` slots.",
    )
    fusion: Fusion = described(
        "or",
        "fusion rule",
        'How many detectors must fire for the channel to be found busy: `"or"`, `"and"`, '
        '`"majority"` or a number.',
    )
    detection: Probabilities = described(
        None,
        "detection",
        "The probability that a detector fires with the PU on air, in place of `threshold`. Give "
        "one, one for each user, or a row of those for each sensing time.",
        unit="probability",
    )
    false_alarm: Probabilities = described(
        None,
        "false alarm",
        "The probability that a detector fires with the PU silent, in place of `threshold`. Give "
        "it as you would `detection`.",
        unit="probability",
    )
    throughput_formula: FormulaText = described(
        None, "throughput formula", "A slot's throughput, in place of the users' sum rate."
    )
    cost_formula: FormulaText = described(
        None,
        "cost formula",
        "A slot's cost, in place of the interference-to-noise ratio at the PU.",
    )
    battery_formula: FormulaText = described(
        None, "battery formula", "A user's next battery, in place of `left + harvest`.", unit="µJ"
    )
    slot_harvest_formula: FormulaText = described(
        None,
        "formula for energy from the slot",
        "The energy that a user gains or loses by what happens in the slot, such as a harvest "
        "from the PU's signal.",
        unit="µJ",
    )
    queue_size: Count = described(
        0,
        "queue size",
        "The most packets that a user holds, Q. With 0 there is no queue.",
        unit="packets",
        ge=0,
        le=MAX_PACKETS,
    )
    arrivals: Arrivals = described(
        Levels([1], [1]),
        "arrivals",
        "The distribution of the packets that arrive at a queue in a slot, as whole `values` with "
        "their `probabilities`.",
        unit="packets per slot",
        per_user=True,
    )
    initial_queue: PacketsPerUser = described(
        0, "initial queue", "A queue's length at an episode's start.", unit="packets", per_user=True
    )
    service_formula: FormulaText = described(
        None,
        "service formula",
        "The packets that a slot could deliver for a user. A queue needs this formula. It is no "
        "probability: `q * 0.7` is a partial service, and a random delivery takes an event.",
        unit="packets",
    )
    constants: Constants = described(
        Declarations(),
        "constants",
        "Your own parameters, by the names that formulas use. Each is a number, or a list with one "
        "for each user.",
    )
    choices: Choices = described(
        Declarations(),
        "choices",
        "Your own parts of the action, by name. Each has the `values` that the agent picks from. "
        "There is one for each user, or one in all if it is `shared`.",
    )
    inputs: Inputs = described(
        Declarations(),
        "inputs",
        "Your own random parts of the state, by name, which the agent sees and cannot affect. Each "
        "has a `distribution`, written as for `g`, and may be `shared`.",
    )
    events: Events = described(
        Declarations(),
        "events",
        "Your own draws of 1 or 0 within a slot, by name, which the agent does not see. Each has a "
        "formula for its `probability`, and may be `shared`.",
    )
    variables: Variables = described(
        Declarations(),
        "variables",
        "Your own whole numbers in the state, by name. Each runs from 0 to its `max`, has a "
        "formula for its `next` value, starts at `initial` or else at 0, and may be `shared`.",
    )
    allowed_formula: FormulaText = described(
        None,
        "formula for what is allowed",
        "It gives 0 for a user that may not do what the action asks. That user sits out, and each "
        "of its own choices takes its first value.",
    )
    queue_is_age: bool = described(
        False,
        "queue as an age",
        "Whether tables and figures call the queue an age of information, in slots. It is only a "
        "label, so scenarios that differ in nothing else are equal.",
    )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ScenarioFields):
            return NotImplemented
        return type(self) is type(other) and vars(self) | _NO_LABELS == vars(other) | _NO_LABELS

    def __hash__(self) -> int:
        return hash(_problem_values(vars(self)))

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """An older pickle lacks the later fields."""
        fields = state["__dict__"]
        missing = {name: value for name, value in OFF.items() if name not in fields}
        super().__setstate__(state | {"__dict__": fields | missing})

    def per_user(self, name: str) -> tuple[Any, ...]:
        """Read a field that may be given once for all users, or for each.

        Args:
            name: The field, such as `"h"`.

        Returns:
            One value for each user.
        """
        return self._entries(getattr(self, name))

    def input_sources(self, name: str) -> tuple[Levels, ...]:
        """Find the distributions that an input is drawn from.

        Args:
            name: A name in `inputs`.

        Returns:
            One distribution if the input is shared, and otherwise one for each user.
        """
        return self._entries(self.inputs[name].distribution, self.inputs[name].shared)

    def initial_values(self, name: str) -> tuple[int, ...]:
        """Find a variable's values at an episode's start.

        Args:
            name: A name in `variables`.

        Returns:
            One value if the variable is shared, and otherwise one for each user.
        """
        return self._entries(self.variables[name].initial, self.variables[name].shared)

    def _entries(self, value: object, shared: bool = False) -> tuple[Any, ...]:
        return value if isinstance(value, tuple) else (value,) * (1 if shared else self.n_users)

    def own_rules(self, among: Iterable[str] = RULE_FIELDS) -> tuple[str, ...]:
        """Find the fields by which this scenario departs from the built-in model.

        Args:
            among: The fields to look at. By default they are all that can replace a rule.

        Returns:
            The names of those that do.
        """
        return tuple(name for name in among if self._departs_by(name))

    def _departs_by(self, name: str) -> bool:
        if name == "fusion":  # 1 of N is the OR rule, as is a majority of two
            return self.access == "sensed" and quorums(self.fusion, self.n_users).max() > 1
        return bool(getattr(self, name) != OFF[name])

    def chance_table(self, name: str) -> Floats:
        """Read a given probability of the detectors as a full table.

        Args:
            name: `"detection"` or `"false_alarm"`. That field must be set.

        Returns:
            The probabilities, by [sensing time, user].

        Raises:
            ValueError: If the field's shape does not fit the users and sensing times.
        """
        given, times, users = getattr(self, name), len(self.sensing_times_ms), self.n_users
        is_table = isinstance(given, tuple) and any(isinstance(row, tuple) for row in given)
        rows = given if is_table else [given] * times
        widths = {1, users} if is_table else {users}
        if len(rows) != times or any(isinstance(x, tuple) and len(x) not in widths for x in rows):
            raise ValueError(
                f"{name} = {brief(given)}: give one probability, one for each of the {users} "
                f"users, or a row of those for each of the {times} sensing times"
            )
        return np.array([np.broadcast_to(row, users) for row in rows])

    @property
    def capacity(self) -> int:
        """B_max in quanta."""
        return round(self.battery_uj / self.quantum_uj)

    @property
    def initial_quanta(self) -> tuple[int, ...]:
        """Each user's first charge, in quanta."""
        return tuple(round(uj / self.quantum_uj) for uj in self.per_user("initial_battery_uj"))

    @property
    def initial_queues(self) -> tuple[int, ...]:
        """Each queue's first length. It is empty if there are no queues."""
        return self.per_user("initial_queue") if self.queue_size else ()

    @property
    def arrival_sources(self) -> tuple[Levels, ...]:
        """Each queue's distribution of arrivals. It is empty if there are no queues."""
        return self.per_user("arrivals") if self.queue_size else ()

    @property
    def episode_cost_limit(self) -> float:
        """The limit on the expected sum of `info["cost"]` over an episode."""
        return self.interference_limit * self.horizon

    def remembers(self, law_field: str) -> bool:
        """Say whether a distribution depends on the last slot.

        Args:
            law_field: `"g"`, `"h"`, `"harvest_uj"` or `"inputs"`.

        Returns:
            True if that field is a Markov chain for any user, or for any input.
        """
        if law_field == "inputs":
            sources = tuple(x for name in self.inputs for x in self.input_sources(name))
        else:
            sources = self.per_user(law_field)
        return any(distribution.transitions is not None for distribution in sources)

    @property
    def memory(self) -> tuple[str, ...]:
        """The fields that make one slot depend on the last."""
        chains = tuple(filter(self.remembers, (*DISTRIBUTION_FIELDS, "inputs")))
        return (*chains, "pu_correlation") if self.pu_correlation else chains

    @property
    def extensions(self) -> tuple[str, ...]:
        """`memory`, and the other fields that go beyond independent draws up to a last slot."""
        return (*self.memory, *(x for x in ("harvest_shared", "continuing") if getattr(self, x)))

    @property
    def pu_hidden(self) -> bool:
        """Whether the PU has a memory that the controller cannot see."""
        return self.pu_correlation > 0 and not self.pu_feedback

    @property
    def harvest_sources(self) -> tuple[Levels, ...]:
        """The distributions that harvests are drawn from: one for each user, or one for all."""
        return self.per_user("harvest_uj")[: 1 if self.harvest_shared else None]

    @property
    def shown_harvests(self) -> tuple[Levels, ...]:
        """The sources whose last level the controller sees."""
        return self.harvest_sources if self.remembers("harvest_uj") else ()


OFF = {name: ScenarioFields.model_fields[name].default for name in LATER_FIELDS}
PROBLEM_FIELDS = tuple(name for name in ScenarioFields.model_fields if name not in LABEL_FIELDS)
_problem_values = itemgetter(*PROBLEM_FIELDS)
_NO_LABELS = dict.fromkeys(LABEL_FIELDS)
