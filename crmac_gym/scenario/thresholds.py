"""How far a rounding or a clip may move a value before the scenario warns."""

LEAST_KEPT = 0.1  # the share that a cap, or rounding down to packets, must leave
MOST_SHIFT = 0.1  # the share of a mean, or of a nearly whole number, that rounding may change
MOST_GROWTH = 2 + 1e-6  # the factor by which rounding up may raise a value
NEARLY_WHOLE = 1e-3  # in quanta or packets; so near to a whole number, that number was meant
