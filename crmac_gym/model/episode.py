"""An `Episode` holds all the randomness of one episode, so that it can be stored and replayed."""

from __future__ import annotations

import dataclasses
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.model.draws import DrawColumns, DrawLayout, has_edge
from crmac_gym.model.parts import drawn_parts
from crmac_gym.model.sampling import Sampler
from crmac_gym.scenario import Scenario, ScenarioLike, ScenarioWarning, as_scenario
from crmac_gym.scenario.field_types import MAX_PACKETS
from crmac_gym.scenario.traces import misfits, read_traces
from crmac_gym.support.arrays import Bools, Floats, read_only
from crmac_gym.support.inputs import brief, check_count, known_keys
from crmac_gym.traces.readings import as_flags, measurements

_EDGE_FIELDS = {  # each with the part of the edge's row that holds it
    "g_after": "g",
    "h_after": "h",
    "harvest_before_uj": "harvest_uj",
    "pu_active_before": "pu_active",
}
_BY_NAME = ("inputs", "event_draws", "inputs_after")


@dataclass(frozen=True, eq=False)
class Episode:
    """Everything that is random in an episode, whatever the policy does.

    Replay one with `env.reset(options={"episode": episode})`. The fields from `g_after` on are
    optional. Where memory needs one that is None, the last gains and inputs and the likeliest
    harvest and PU stand in.

    Attributes:
        g: The gains to the PU's receiver, by [slot, user].
        h: The gains to the base station, by [slot, user].
        harvest_uj: The energy that arrives at each slot's end, by [slot, user].
        pu_active: Whether the PU is on air, by [slot].
        detector_draws: Numbers that are uniform on [0, 1), by [slot, user]. A detector fires when
            its number is below its probability of firing.
        g_after: With memory, the g that the last observation shows.
        h_after: With memory, the h that the last observation shows.
        harvest_before_uj: With memory, the last harvest that the first observation shows.
        pu_active_before: With memory, whether the PU was on air before the first slot.
        pu_drawn: Whether `pu_active` came from a scenario's own distribution, and was not measured.
        arrivals: With queues, the packets that arrive at each slot's end, by [slot, user]. It may
            be None where the scenario's arrivals are not random, as for the age of information.
        inputs: The values of each declared input, by its name and then by [slot, user]. A shared
            one has one column.
        event_draws: Numbers that are uniform on [0, 1) for each declared event, laid out in the
            same way. An event happens when its number is below its probability.
        inputs_after: With memory, the values of each input that the last observation shows.

    Raises:
        ValueError: If the shapes disagree, or a value is out of its range.

    Example:
        >>> from crmac_gym import CrmacEnv, Episode
        >>> episode = Episode.sample("small", seed=0)
        >>> dark = episode.replace(harvest_uj=0 * episode.harvest_uj)
        >>> env = CrmacEnv("small")
        >>> observation, info = env.reset(options={"episode": dark})
        >>> env.episode == dark
        True
    """

    g: Floats
    h: Floats
    harvest_uj: Floats
    pu_active: Bools
    detector_draws: Floats
    g_after: Floats | None = None
    h_after: Floats | None = None
    harvest_before_uj: Floats | None = None
    pu_active_before: bool | None = None
    pu_drawn: bool = field(default=False, repr=False)
    arrivals: Floats | None = None
    inputs: Mapping[str, Floats] | None = None
    event_draws: Mapping[str, Floats] | None = None
    inputs_after: Mapping[str, Floats] | None = None

    def __post_init__(self) -> None:
        given = {
            name: (as_flags if name == "pu_active" else measurements)(name, getattr(self, name))
            for name in self._drawn_fields()
        }
        tables = {name: x[:, None] if x.ndim == 1 else x for name, x in given.items()}
        # The odd one out is at fault, whichever field it is.
        slots = _commonest([table.shape[:1] for table in tables.values()])
        users = _commonest([x.shape[1:] for name, x in tables.items() if name != "pu_active"])
        for name, table in tables.items():
            flags = name == "pu_active"
            if table.ndim != 2 or table.shape != (*slots, *((1,) if flags else users)):
                raise ValueError(
                    f"{name} has shape {given[name].shape}, and the other fields have "
                    f"{slots + users}; give one row for each slot"
                    + ("" if flags else " and one column for each user")
                    + ". Episode.windows cuts a long trace into episodes."
                )
            vars(self)[name] = read_only(given[name] if flags else table)
        if (self.detector_draws >= 1).any():
            raise ValueError(f"detector_draws reach {self.detector_draws.max():g}; keep them < 1")
        if (packets := self.arrivals) is not None and np.any(
            (packets % 1 > 0) | (packets > MAX_PACKETS)
        ):
            raise ValueError(f"arrivals counts packets: give whole numbers up to {MAX_PACKETS:,}")
        for name in _EDGE_FIELDS:
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = self._checked_edge(name, value)
        for name in _BY_NAME:
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = self._checked_by_name(name, value)

    def _drawn_fields(self) -> list[str]:
        """The fields with a row for each slot."""
        return [x for x in DrawColumns._fields if x != "arrivals" or self.arrivals is not None]

    def _checked_by_name(self, field: str, given: object) -> dict[str, Floats] | None:
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise ValueError(
                f"{field} = {brief(given)}: give a mapping from each name to its values"
            )
        (slots, users), checked = self.g.shape, {}
        rows = () if field == "inputs_after" else (slots,)
        for name in sorted(given):
            values = measurements(label := f"{field}[{name!r}]", given[name])
            table = values[..., None] if values.shape == rows else values
            if table.shape not in ((*rows, 1), (*rows, users)):
                raise ValueError(
                    f"{label} has shape {values.shape}; give {(*rows, users)}, or {rows} if it "
                    "is shared"
                )
            if field == "event_draws" and (table >= 1).any():
                raise ValueError(f"{label} reaches {table.max():g}; keep it < 1")
            checked[name] = read_only(table)
        return checked or None

    def _checked_edge(self, name: str, value: ArrayLike) -> Floats | bool:
        if name == "pu_active_before":
            return bool(as_flags(name, [value])[0])
        row, users = measurements(name, value), self.g.shape[1]
        if row.shape not in ((), (users,)):
            raise ValueError(f"{name} has shape {row.shape}; give one value for each user")
        return read_only(np.broadcast_to(row, users))

    @classmethod
    def sample(cls, scenario: ScenarioLike, seed: int, *, quantised: bool = True) -> Episode:
        """Draw an episode without making an env.

        Args:
            scenario: A scenario, a preset's name, a mapping of fields, or a file's path.
            seed: The seed.
            quantised: If False, gains and harvests are continuous, as in the unquantised env.

        Returns:
            The episode that `env.reset(seed=seed)` draws.
        """
        scenario = as_scenario(scenario)
        draws = Sampler(scenario, quantised).draw(np.random.default_rng(seed), 1)[0]
        return cls.from_draws(draws, scenario.horizon, layout=DrawLayout.of(scenario))

    @classmethod
    def windows(
        cls,
        scenario: ScenarioLike,
        *,
        harvest_uj: ArrayLike | None = None,
        pu_active: ArrayLike | None = None,
        g: ArrayLike | None = None,
        h: ArrayLike | None = None,
        seed: int = 0,
    ) -> list[Episode]:
        """Cut measured traces into consecutive episodes, as far as the shortest trace reaches.

        A trace has one row for each slot, and one column or one for each user. Whatever is not
        given is drawn from the scenario.

        Args:
            scenario: A scenario, a preset's name, a mapping of fields, or a file's path.
            harvest_uj: The harvests. One column is shared by all users.
            pu_active: Whether the PU is on air.
            g: The gains to the PU's receiver. Of one column each user reads from a different start,
                since users fade independently.
            h: The gains to the base station, read in the same way.
            seed: The seed of what is drawn.

        Returns:
            Episodes of `horizon` slots each.

        Raises:
            ValueError: If no trace is given, or one has bad readings or is shorter than an episode.
        """
        scenario = as_scenario(scenario)
        traces = read_traces(scenario, harvest_uj=harvest_uj, pu_active=pu_active, g=g, h=h)
        shortest, horizon = min(traces, key=lambda name: len(traces[name])), scenario.horizon
        slots, users = len(traces[shortest]), scenario.n_users
        if slots < horizon:
            raise ValueError(
                f"{shortest} has {slots} readings, fewer than horizon = {horizon}; "
                "give a longer trace or a shorter horizon"
            )
        for remark in misfits(scenario, traces):
            warnings.warn(remark, ScenarioWarning, stacklevel=2)
        rng = np.random.default_rng(check_count("seed", seed, low=0))
        run = Sampler(scenario, quantised=True, rows=slots + 1).draw(rng, 1)[0]
        layout = DrawLayout.of(scenario)
        for name, trace in traces.items():
            if name in ("g", "h") and trace.shape[1] == 1:
                trace = np.hstack(
                    [np.roll(trace, -(i * len(trace) // users)) for i in range(users)]
                )
            getattr(layout.split(run), name)[:slots] = trace[:slots]
        episodes, shown = [], layout.columns_of(drawn_parts(scenario))
        for first in range(0, slots - horizon + 1, horizon):
            draws = run[first : first + horizon + 1].copy()
            draws[-1] = run[first - 1]  # the edge: what came before, and the state after
            draws[-1, shown] = run[first + horizon, shown]
            episodes.append(cls.from_draws(draws, horizon, pu_active is None, layout))
        return episodes

    def replace(self, **changes: Any) -> Episode:
        """Change some fields, such as `harvest_uj` to a measured trace.

        Args:
            **changes: The new value of each field to change.

        Returns:
            A changed copy.

        Raises:
            ValueError: If a field is unknown, or its shape or values do not fit.
        """
        changes = known_keys("episode field", changes, self.__dataclass_fields__)
        changes.setdefault("pu_drawn", self.pu_drawn and "pu_active" not in changes)
        return dataclasses.replace(self, **changes)

    def check_fits(self, scenario: Scenario) -> None:
        """Check that this episode can be played in a scenario.

        Args:
            scenario: The scenario.

        Raises:
            ValueError: If the slots or users differ in number, a shared harvest differs between
                users, or random arrivals or a declared input or event is missing.
        """
        if self.g.shape != (scenario.horizon, scenario.n_users):
            raise ValueError(
                f"episode has {self.g.shape[0]} slots and {self.g.shape[1]} users; the scenario "
                f"needs horizon = {scenario.horizon} and n_users = {scenario.n_users}"
            )
        if scenario.harvest_shared and np.ptp(self.harvest_uj, axis=1).any():
            raise ValueError(
                "episode gives the users different harvests, and the scenario has "
                "harvest_shared = true; give all users one column"
            )
        if self.arrivals is None and any(len(source) > 1 for source in scenario.arrival_sources):
            raise ValueError(
                "episode has no arrivals, and the scenario's are random; add them with "
                "episode.replace(arrivals=...), or draw the episode from this scenario"
            )
        layout = DrawLayout.of(scenario)
        self._declared_columns("event_draws", layout.events)
        self._declared_columns("inputs", layout.further)

    def _declared_columns(self, field: str, wanted: Mapping[str, slice]) -> list[Floats]:
        """The values of the names that a scenario's layout wants, in its order."""
        own = getattr(self, field) or {}
        for name, columns in wanted.items():
            width = columns.stop - columns.start
            if name not in own or own[name].shape[-1] != width:
                raise ValueError(
                    f"episode needs {field}[{name!r}] with {width} column(s); give it with "
                    f"episode.replace({field}=...), or draw the episode from this scenario"
                )
        return [own[name] for name in wanted]

    @classmethod
    def from_draws(
        cls,
        draws: Floats,
        slots: int | None = None,
        pu_drawn: bool = True,
        layout: DrawLayout | None = None,
    ) -> Episode:
        """The reverse of `to_draws`.

        Args:
            draws: The fields side by side, with one row for each slot.
            slots: The number of slots. A row beyond them holds the gains after the episode, and
                the harvest and PU before it.
            pu_drawn: Whether `pu_active` came from a scenario's own distribution.
            layout: Where each field lies in a row. It is needed only if there are arrivals,
                inputs or events.

        Returns:
            The episode.
        """
        layout = layout or DrawLayout.of_width(draws.shape[-1])
        fields = layout.split(draws[:slots])._asdict()
        if not fields["arrivals"].size:
            del fields["arrivals"]
        for name, columns in (("event_draws", layout.events), ("inputs", layout.further)):
            fields[name] = {x: draws[:slots, own] for x, own in columns.items()}
        if slots is not None and len(draws) > slots:
            fields["inputs_after"] = {x: draws[-1, own] for x, own in layout.further.items()}
            edge = layout.split(draws[-1])
            fields |= {name: getattr(edge, part) for name, part in _EDGE_FIELDS.items()}
        return cls(**fields, pu_drawn=pu_drawn)

    def to_draws(self, scenario: Scenario | None = None) -> Floats:
        """Put the fields side by side, as the envs hold them.

        Args:
            scenario: The scenario to play in. If it has memory, a further row holds the gains after
                the episode, and the harvest and PU before it.

        Returns:
            An array with one row for each slot.
        """
        columns = {name: getattr(self, name) for name in self._drawn_fields()}
        if scenario is not None and (self.arrivals is None or not scenario.queue_size):
            steady = [source.values[0] for source in scenario.arrival_sources]
            columns["arrivals"] = np.tile(steady, (len(self.g), 1))
        if scenario is None:
            declared = [*(self.event_draws or {}).values(), *(self.inputs or {}).values()]
            return np.column_stack([*columns.values(), *declared])
        layout = DrawLayout.of(scenario)
        events = self._declared_columns("event_draws", layout.events)
        inputs = self._declared_columns("inputs", layout.further)
        draws = np.column_stack([*columns.values(), *events, *inputs])
        if not has_edge(scenario):
            return draws
        likeliest = [
            distribution.values[distribution.probabilities.argmax()]
            for distribution in scenario.per_user("harvest_uj")
        ]
        defaults = self.g[-1], self.h[-1], likeliest, scenario.pu_activity > 0.5
        own = (getattr(self, name) for name in _EDGE_FIELDS)
        edge: list[Any] = [
            other if x is None else x for x, other in zip(own, defaults, strict=True)
        ]
        row = np.hstack(edge)
        row = np.pad(row, (0, layout.width - len(row)))
        for name, places in layout.further.items():
            row[places] = (self.inputs_after or {}).get(name, draws[-1, places])
        return np.vstack([draws, row])

    def to_dict(self) -> dict[str, Any]:
        """Write the episode as plain data, which JSON can hold.

        Returns:
            A mapping that `Episode(**data)` reads back.
        """
        later = "arrivals", *_BY_NAME
        fields = {name: x for name, x in vars(self).items() if x is not None or name not in later}
        return {name: _as_data(value) for name, value in fields.items()}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Episode)
            and np.array_equal(self.to_draws(), other.to_draws())
            and all(np.array_equal(getattr(self, x), getattr(other, x)) for x in _EDGE_FIELDS)
            and all(_as_data(getattr(self, x)) == _as_data(getattr(other, x)) for x in _BY_NAME)
        )

    def __hash__(self) -> int:
        return hash(self.to_draws().tobytes())


def _as_data(value: object) -> Any:
    if isinstance(value, Mapping):
        return {name: _as_data(own) for name, own in value.items()}
    return np.asarray(value).tolist()


def _commonest(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    return Counter(shapes).most_common(1)[0][0]
