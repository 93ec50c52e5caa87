"""NumPy's PCG64 `random()`, in a form that a kernel can work out for many numbers side by side.

The generator's 128-bit state moves by s' = a s + c. So k steps on it is

    s + (1 + a + … + a^(k−1)) (s' − s),

and no number has to wait for the one before it. That sum of powers is the *leap* of k steps. A
*wide* number is its (high, low) 64 bits.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from crmac_gym.model.compiling import helper
from crmac_gym.support.arrays import Array, aligned_empty

Wide: TypeAlias = tuple[Any, Any]

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)


def take_stream(generator: np.random.BitGenerator, count: int) -> tuple[Wide, Wide]:
    """A PCG64's s and c. It moves on as if it had given `count` floats."""
    with generator.lock:
        whole: Any = generator.state
        state, increment = whole["state"]["state"], whole["state"]["inc"]
        change = (_MULTIPLIER - 1) * state + increment
        whole["state"]["state"] = (state + _leap(count) * change) % 2**128
        generator.state = whole  # `advance` would drop a buffered 32-bit number
    return _wide(state), _wide(increment)


def leaps_of(steps: Sequence[int]) -> Array:
    """By [high or low, i]."""
    leaps = aligned_empty(2, len(steps)).view(np.uint64)
    leaps.T[:] = [_wide(_leap(count)) for count in steps]
    return leaps


@helper
def state_after(state: Wide, increment: Wide, leaps: Array, i: int) -> Wide:
    change = _multiply_add(_MULTIPLIER_LESS_ONE, state, increment)
    return _multiply_add((leaps[0, i], leaps[1, i]), change, state)


@helper
def uniform_of(state: Wide) -> float:
    """What the step that reaches this state gives."""
    mixed, turn = state[0] ^ state[1], state[0] >> np.uint64(58)
    bits = (mixed >> turn) | (mixed << (-turn & np.uint64(63)))
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@helper
def _multiply_add(x: Wide, y: Wide, z: Wide) -> Wide:
    """x y + z, from products of 32-bit halves, which vector instructions have.

    z goes in by halves too, or LLVM would see a 128-bit product and give up vectorising.
    """
    x1, x0, y1, y0 = x[1] >> _HALF, x[1] & _LOW_HALF, y[1] >> _HALF, y[1] & _LOW_HALF
    first = x0 * y0 + (z[1] & _LOW_HALF)
    second = x1 * y0 + (z[1] >> _HALF) + (first >> _HALF)
    third = x0 * y1 + (second & _LOW_HALF)
    carried = x1 * y1 + (second >> _HALF) + (third >> _HALF)
    return x[0] * y[1] + x[1] * y[0] + z[0] + carried, third << _HALF | first & _LOW_HALF


def _leap(steps: int) -> int:
    return pow(_MULTIPLIER, steps, (_MULTIPLIER - 1) << 128) // (_MULTIPLIER - 1)


def _wide(number: int) -> Wide:
    return np.uint64(number >> 64), np.uint64(number % 2**64)


_MULTIPLIER_LESS_ONE = _wide(_MULTIPLIER - 1)
