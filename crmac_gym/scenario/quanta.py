"""Rounds energies to whole quanta, as sensing, sending and harvesting do, and counts too."""

import math

import numpy as np

from crmac_gym.formulas.symbols import Quantity, at_least, at_most
from crmac_gym.support.arrays import Floats

EPSILON = 1e-9  # guards each rounding


def sensing_quanta(energy_uj: Floats, quantum_uj: float, quantised: bool = True) -> Floats:
    """What sensing takes from a battery: rounded up."""
    quanta = energy_uj / quantum_uj
    return np.abs(np.ceil(quanta - EPSILON)) if quantised else quanta


def sending_quanta(energy_uj: Floats, quantum_uj: float, quantised: bool = True) -> Floats:
    """What sending asks of a battery: rounded down."""
    quanta = energy_uj / quantum_uj
    return np.floor(quanta + EPSILON) if quantised else quanta


def nearest_quanta(energy_uj: Quantity, quantum_uj: float, quantised: bool = True) -> Quantity:
    """What a harvest adds to a battery, or a formula leaves in it: rounded to the nearest."""
    quanta: Quantity = energy_uj / quantum_uj
    return np.floor(quanta + 0.5 + EPSILON) if quantised else quanta


def whole_packets(packets: Quantity) -> Quantity:
    """What a slot can deliver: rounded down, and never below 0."""
    whole: Quantity = np.floor(packets + EPSILON)
    return at_least(whole, 0)


def nearest_whole(values: Quantity, top: int) -> Quantity:
    """What a variable becomes: rounded to the nearest, and held between 0 and `top`."""
    whole: Quantity = np.floor(values + 0.5 + EPSILON)
    return at_most(at_least(whole, 0), top)


def harvest_quanta(energy_uj: float, quantum_uj: float, quantised: bool = True) -> float:
    """`nearest_quanta` for one number, in the form that is quick in Python and in kernels."""
    quanta = energy_uj / quantum_uj
    if quanta > 2.0**52:  # already whole, and too large for an integer
        return quanta
    return float(math.floor(quanta + 0.5 + EPSILON)) if quantised else quanta
