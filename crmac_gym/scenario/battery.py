"""The next battery for arrays, by a scenario's `battery_formula` or else the stock rule."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import as_written, nearest_quanta
from crmac_gym.support.arrays import Floats, Ints
from crmac_gym.support.inputs import brief

_LEVELS_TRIED = 65  # of the battery, and of each harvest law
_LEAST_KEPT = 0.5  # of the difference that a formula makes, once it is rounded
_NO_DIFFERENCE = 1e-6  # in quanta


class Recharged(NamedTuple):
    battery: Floats
    overflow: Floats  # what the cap at B_max takes


class Charger:
    """Harvests are in µJ, and all other energies in quanta."""

    def __init__(self, scenario: ScenarioFields, quantised: bool = True) -> None:
        self._scenario, self._grid = scenario, (scenario.quantum_uj, quantised)
        own = scenario.battery_formula is not None
        self._formula = formula_of(scenario, "battery_formula") if own else None
        self._constants = constants_of(scenario) if own else {}

    def after(self, left: Floats, harvest_uj: Floats, user: int | None = None) -> Recharged:
        """By [user, case], or by [case] for one `user`."""
        charge, full = self._charge(left, harvest_uj, user), self._scenario.capacity
        return Recharged(charge.clip(0, full), np.maximum(charge - full, 0))

    def table(self, user: int, harvests_uj: Floats) -> Recharged:
        """One user's, by [quanta left, harvest]."""
        left, harvest = np.divmod(
            np.arange((self._scenario.capacity + 1) * len(harvests_uj)), len(harvests_uj)
        )
        found = self.after(1.0 * left, harvests_uj[harvest], user)
        return Recharged(*(column.reshape(-1, len(harvests_uj)) for column in found))

    def levels_reached(self, user: int, harvests_uj: Floats) -> Ints:
        return self.table(user, harvests_uj).battery.astype(np.int64)

    def undone_by_rounding(self) -> Iterator[str]:
        """A warning, if rounding to quanta takes away most of what the formula changes."""
        scenario, full = self._scenario, self._scenario.capacity
        for user, law in enumerate(scenario.per_user("harvest_uj") if self._formula else ()):
            tried = _some(full).astype(np.float64), law.values[_some(len(law) - 1)]
            left, harvest_uj = np.reshape(np.meshgrid(*tried), (2, -1))
            arrived = nearest_quanta(harvest_uj, *self._grid)
            meant = self._by_formula(left, arrived, user) / scenario.quantum_uj
            changed, kept = (
                np.abs(charge.clip(0, full) - np.minimum(left + arrived, full)).mean()
                for charge in (meant, self._charge(left, harvest_uj, user))
            )
            if changed > _NO_DIFFERENCE and kept < _LEAST_KEPT * changed:
                yield (
                    f"battery_formula = {brief(scenario.battery_formula)}: rounding to quanta "
                    f"undoes {1 - kept / changed:.0%} of what it changes; lower quantum_uj = "
                    f"{scenario.quantum_uj:g}"
                )
                return

    def _charge(self, left: Floats, harvest_uj: Floats, user: int | None) -> Floats:
        arrived = nearest_quanta(harvest_uj, *self._grid)
        if self._formula is None:
            return left + arrived
        return nearest_quanta(self._by_formula(left, arrived, user), *self._grid)

    def _by_formula(self, left: Floats, arrived: Floats, user: int | None) -> Floats:
        """In µJ."""
        assert self._formula is not None
        users, (quantum, _) = self._scenario.n_users, self._grid
        values = {"left": as_written(left * quantum), "harvest": as_written(arrived * quantum)}
        asked = user is None or np.arange(users)[:, None] == user
        charges = self._formula(self._constants | values, left.shape[-1], asked)
        if not self._formula.per_user:
            return np.broadcast_to(charges, left.shape)
        return charges if user is None else np.asarray(charges[user])


def _some(top: int) -> Ints:
    return np.unique(np.linspace(0, top, _LEVELS_TRIED).round().astype(np.int64))
