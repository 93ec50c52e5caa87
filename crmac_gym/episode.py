"""All the randomness of one episode."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from crmac_gym.sampling import Sampler, split_draws
from crmac_gym.scenario import Scenario, ScenarioLike, as_scenario
from crmac_gym.support.arrays import Bools, Floats, read_only
from crmac_gym.support.inputs import known_keys, measurements


@dataclass(frozen=True, eq=False)
class Episode:
    """Everything that chance decides in an episode, whatever the policy does.

    `g`, `h`, `harvest_uj` and `detector_draws` have shape (slots, users) and `pu_active` has shape
    (slots,). A detector fires when its draw, uniform on [0, 1), is below its chance of firing.
    Replay one with `env.reset(options={"episode": episode})`.
    """

    g: Floats
    h: Floats
    harvest_uj: Floats
    pu_active: Bools
    detector_draws: Floats

    def __post_init__(self) -> None:
        on_air = measurements("pu_active", self.pu_active)
        if on_air.ndim != 1 or not np.isin(on_air, (0, 1)).all():
            raise ValueError("pu_active must hold one True or False (1 or 0) for each slot")
        object.__setattr__(self, "pu_active", read_only(on_air > 0))
        for name in ("g", "h", "harvest_uj", "detector_draws"):
            given = measurements(name, getattr(self, name))
            table = given[:, None] if given.ndim == 1 else given
            object.__setattr__(self, name, read_only(table))
            if table.ndim != 2 or table.shape != (len(on_air), self.g.shape[-1]):
                raise ValueError(
                    f"{name} has shape {given.shape}; give one row for each of the {len(on_air)} "
                    "slots and one column for each user"
                )
        if (self.detector_draws >= 1).any():
            raise ValueError(f"detector_draws reach {self.detector_draws.max():g}; keep them < 1")

    @classmethod
    def sample(cls, scenario: ScenarioLike, seed: int, *, quantised: bool = True) -> Episode:
        """The episode that `env.reset(seed=seed)` draws."""
        sampler = Sampler(as_scenario(scenario), quantised)
        return cls.from_draws(sampler.draw(np.random.default_rng(seed), 1)[0])

    def replace(self, **changes: Any) -> Episode:
        """A copy with some fields changed, such as `harvest_uj` for a measured trace."""
        return dataclasses.replace(self, **known_keys("episode field", changes, vars(self)))

    def check_fits(self, scenario: Scenario) -> None:
        if self.g.shape != (scenario.horizon, scenario.n_users):
            raise ValueError(
                f"episode has {self.g.shape[0]} slots and {self.g.shape[1]} users; the scenario "
                f"needs horizon = {scenario.horizon} and n_users = {scenario.n_users}"
            )

    @classmethod
    def from_draws(cls, draws: Floats) -> Episode:
        return cls(*split_draws(draws))

    def to_draws(self) -> Floats:
        """The fields side by side, one row to a slot, as the envs hold them."""
        return np.column_stack(list(vars(self).values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Episode) and np.array_equal(self.to_draws(), other.to_draws())

    def __hash__(self) -> int:
        return hash(self.to_draws().tobytes())
