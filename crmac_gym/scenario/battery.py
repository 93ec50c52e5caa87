"""The battery's next charge and its overflow, by `battery_formula` or else the built-in rule.

The solvers tabulate these on arrays, and the envs run a formula's `BatteryRule.program`.
"""

from functools import cached_property
from typing import NoReturn

import numpy as np

from crmac_gym.formulas import Formula
from crmac_gym.formulas.program import Program, ProgramBuilder, names_read
from crmac_gym.formulas.symbols import Quantity, Symbol, as_written, at_least, at_most
from crmac_gym.formulas.unrolled import UnrolledProgram, unroll
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import OF_A_BATTERY, constants_of, formula_of
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.support.arrays import Floats, Ints

_LEVELS_TRIED = 65  # of the battery, and of each harvest distribution
NO_DIFFERENCE = 1e-6  # in quanta
_FLOOD = 1e4  # an energy that fills any battery, in full batteries


class BatteryRule:
    """Harvests are in µJ, and all other energies in quanta.

    Arrays are by [user, case], or by [case] where a `user` is given.
    """

    def __init__(self, scenario: ScenarioFields, quantised: bool = True) -> None:
        self.scenario, self._grid = scenario, (scenario.quantum_uj, quantised)
        self._formula = None
        if scenario.battery_formula is not None:
            self._formula = formula_of(scenario, "battery_formula")

    def next_charge(self, left: Floats, harvest_uj: Floats, user: int | None = None) -> Floats:
        return self._within_capacity(self._rounded(self._formula, left, harvest_uj, user))

    @cached_property
    def program(self) -> UnrolledProgram:
        """A formula's `next_charge` for each user, from the inputs `left` and `harvest_uj`."""
        assert self._formula is not None
        builder, users = ProgramBuilder(), self.scenario.n_users
        left, harvest_uj = (Symbol(builder, builder.name(x, True)) for x in ("left", "harvest_uj"))
        values = self._values_of_names(left, nearest_quanta(harvest_uj, *self._grid))
        charge_uj = self._formula.on_symbols(builder, values)
        charge = self._within_capacity(nearest_quanta(charge_uj, *self._grid))
        return unroll([charge] if self._formula.per_user else [charge] * users, users)

    def explain_nan(self, left: Floats, harvest_uj: Floats) -> NoReturn:
        """Raise the error that shows where the program's NaN came from."""
        self.next_charge(left, harvest_uj)
        raise AssertionError("A program gave NaN where its formula has values.")

    def overflow(self, left: Floats, harvest_uj: Floats, user: int | None = None) -> Floats:
        """What B_max, or a cap in the formula, cuts off. It is NaN unless `knows_overflow`."""
        if not self.knows_overflow:
            return np.full(left.shape, np.nan)
        offered = self._rounded(self._uncapped, left, harvest_uj, user)
        return np.maximum(offered - self.next_charge(left, harvest_uj, user), 0)

    def levels_reached(self, user: int, harvests_uj: Floats) -> Ints:
        """One user's next charge, by [quanta left, harvest]."""
        charges = self.next_charge(*self._every_case(harvests_uj), user)
        return charges.astype(np.int64).reshape(-1, len(harvests_uj))

    def overflows(self, user: int, harvests_uj: Floats) -> Floats:
        """One user's overflow, by [quanta left, harvest]."""
        return self.overflow(*self._every_case(harvests_uj), user).reshape(-1, len(harvests_uj))

    @cached_property
    def knows_overflow(self) -> bool:
        """False if the formula has a cap that cannot be told apart from its other losses."""
        return self._uncapped is None or not self._has_cap(self._uncapped)

    def before_and_after_rounding(
        self, left: Floats, arrived: Floats, user: int, possible: bool
    ) -> Floats:
        """A formula's next charge for the quanta that `arrived`, by [unrounded or rounded, case].

        Unless the cases are `possible`, one without a value gives 0.
        """
        assert self._formula is not None
        charge_uj = self._by_formula(self._formula, left, arrived, user, possible)
        both = charge_uj / self.scenario.quantum_uj, nearest_quanta(charge_uj, *self._grid)
        return np.clip(both, 0, self.scenario.capacity)

    @cached_property
    def _uncapped(self) -> Formula | None:
        """The formula without the cap that is written in it. None is the built-in rule."""
        if self._formula is None:
            return None
        bare = self._formula.with_program(_without_outer_caps(self._formula.program))
        return None if self._has_cap(bare) and self._only_caps() else bare

    def _has_cap(self, formula: Formula) -> bool:
        """Whether, for some user, all large charges and harvests give one next charge."""
        if formula.names.isdisjoint(OF_A_BATTERY):
            return False
        floods = _FLOOD * self.scenario.capacity * np.array([1.0, 2.0])
        for user in range(self.scenario.n_users):
            charges = self._by_formula(formula, floods, floods, user, possible=False)
            if np.ptp(charges) < NO_DIFFERENCE * self.scenario.quantum_uj and charges.any():
                return True
        return False

    def _only_caps(self) -> bool:
        """Whether the formula is `minimum(left + harvest, some cap)` in other words."""
        assert self._formula is not None
        full = self.scenario.capacity
        tried = 1.0 * some_up_to(full)
        left, arrived = np.reshape(np.meshgrid(tried, np.append(tried, _FLOOD * full)), (2, -1))
        for user in range(self.scenario.n_users):
            charges = self._by_formula(self._formula, left, arrived, user, possible=False)
            charges = charges / self.scenario.quantum_uj
            if np.abs(charges - np.minimum(left + arrived, charges[-1])).max() > NO_DIFFERENCE:
                return False
        return True

    def _within_capacity(self, charge: Quantity) -> Quantity:
        return at_most(at_least(charge, 0), self.scenario.capacity)

    def _values_of_names(self, left: Quantity, arrived: Quantity) -> dict[str, Quantity | float]:
        quantum = self.scenario.quantum_uj
        energies = {"left": as_written(left * quantum), "harvest": as_written(arrived * quantum)}
        return {**constants_of(self.scenario), **energies}

    def _every_case(self, harvests_uj: Floats) -> tuple[Floats, Floats]:
        levels = np.arange(self.scenario.capacity + 1.0)
        return levels.repeat(len(harvests_uj)), np.tile(harvests_uj, len(levels))

    def _rounded(
        self, formula: Formula | None, left: Floats, harvest_uj: Floats, user: int | None
    ) -> Floats:
        """The next charge, before it is held between empty and full."""
        arrived = nearest_quanta(harvest_uj, *self._grid)
        if formula is None:
            return left + arrived
        return nearest_quanta(self._by_formula(formula, left, arrived, user), *self._grid)

    def _by_formula(
        self,
        formula: Formula,
        left: Floats,
        arrived: Floats,
        user: int | None,
        possible: bool = True,
    ) -> Floats:
        """In µJ."""
        asked = user is None or np.arange(self.scenario.n_users)[:, None] == user
        values = self._values_of_names(left, arrived)
        charges = formula(values, left.shape[-1], asked & possible, as_in_envs=True)
        if not formula.per_user:
            return np.broadcast_to(charges, left.shape)
        return charges if user is None else np.asarray(charges[user])


def _without_outer_caps(program: Program) -> Program:
    """`x` for `minimum(x, constant)`, also inside a floor such as `maximum(..., 0)`."""
    varies = [not names.isdisjoint(OF_A_BATTERY) for names in names_read(program)]
    builder, place, floors = ProgramBuilder(program), len(program) - 1, []
    while (step := program[place]).operation in ("minimum", "maximum"):
        constant, varying = sorted(step.operands, key=varies.__getitem__)
        if varies[constant] or not varies[varying]:
            break
        if step.operation == "maximum":
            floors.append(constant)
        place = varying
    for floor in floors:
        place = builder.apply("maximum", place, floor)
    return builder.program(place)


def some_up_to(top: int) -> Ints:
    """Evenly spread whole numbers from 0, to try a formula on."""
    return np.unique(np.linspace(0, top, _LEVELS_TRIED).round().astype(np.int64))
