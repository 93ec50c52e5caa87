"""The named scenarios, as their differences from the default."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    purpose: str
    overrides: dict[str, Any]


_SMALL = {
    "sensing_times_ms": [0.2, 0.6],
    "powers_mw": [0.0, 0.25, 0.5, 1.0],
    "battery_uj": 1.0,
    "h": {"mean": 1.0, "levels": 2},
    "g": {"mean": 1.0, "levels": 2},
    "harvest_uj": {"mean": 0.4, "levels": 3},
}
PRESETS = {
    "default": Preset("The benchmark", {}),
    "small": Preset(
        "Tabular methods and quick tests",
        _SMALL,
    ),
    "paper": Preset(
        "The paper's simulations",
        {
            "horizon": 3,
            "sensing_times_ms": [0.1, 0.2, 0.4],
            "powers_mw": [tenths / 10 for tenths in range(11)],
            "quantum_uj": 0.05,
            "battery_uj": 1.0,
            "harvest_uj": {"mean": 1.0, "levels": 5},
            "pu_activity": 0.8,
            "sensing_snr_db": -15.0,
            # A false-alarm rate of 0.03 at 0.1 ms. Written out so that no SciPy release moves it.
            "threshold": 1.1963509548629225,
            "interference_counts": "always",
            "interference_limit": 1.0,
            "price": 0.0,
        },
    ),
    "large": Preset("Three users, still exact", {"n_users": 3, "battery_uj": 1.0, "price": 4.0}),
    "dense": Preset("Eight users, beyond exact solution", {"n_users": 8, "price": 4.5}),
    "fading": Preset(
        "Gains that change slowly",
        {
            "g": {"mean": 1.0, "levels": 5, "correlation": 0.9},
            "h": {"mean": 1.0, "levels": 5, "correlation": 0.9},
            "price": 3.7,
        },
    ),
    "solar": Preset(
        "An unending run under one sun",
        {
            "continuing": True,
            "horizon": 200,
            "harvest_shared": True,
            "harvest_uj": {
                "values": [0.0, 0.3, 1.0],
                "transitions": [[0.92, 0.08, 0.0], [0.15, 0.7, 0.15], [0.0, 0.15, 0.85]],
            },
            "price": 3.0,
        },
    ),
    "hidden": Preset(
        "A PU with a memory that cannot be seen", {"pu_correlation": 0.9, "price": 3.5}
    ),
    "queue": Preset(
        "Packets that wait in finite queues",
        {
            **_SMALL,
            "h": {"mean": 1.0, "levels": 3},
            "g": {"mean": 1.0, "levels": 3},
            "harvest_uj": {"values": [0.0, 0.2], "probabilities": [0.5, 0.5]},
            "pu_activity": 0.3,
            "queue_size": 4,
            "arrivals": {"values": [0, 1], "probabilities": [0.5, 0.5]},
            "service_formula": "6 * w * log2(1 + p * h / (1 + sum(p * h) - p * h)) * (1 - pu)",
            "price": 4.8,
        },
    ),
    "age": Preset(
        "The age of information, on a collision channel",
        {
            **_SMALL,
            "h": {"mean": 1.0, "levels": 3},
            "harvest_uj": {"values": [0.0, 0.3], "probabilities": [0.5, 0.5]},
            "pu_activity": 0.3,
            "queue_size": 10,
            "initial_queue": 1,
            "queue_is_age": True,
            "service_formula": "q * (p * h > 0.2) * (sum(p > 0) == 1) * (1 - pu)",
            "throughput_formula": "-mean(q - served + 1)",
            "price": 30.0,
        },
    ),
    "rf-powered": Preset(
        "Energy only from the PU's signal, while sitting out",
        {
            **_SMALL,
            "battery_uj": 2.0,
            "h": {"mean": 1.0, "levels": 4},
            "g": {"mean": 1.0, "levels": 4},
            "harvest_uj": {"values": [0.0], "probabilities": [1.0]},
            "slot_harvest_formula": "0.6 * pu * g * (1 - a)",
            "price": 3.5,
        },
    ),
    "sharing": Preset(
        "A user with energy to spare passes it to one with the better channel",
        {
            **_SMALL,
            "harvest_uj": [
                {"values": [0.0, 1.0], "probabilities": [1 - 0.8, 0.8]},
                {"values": [0.0, 0.2], "probabilities": [0.75, 0.25]},
            ],
            "h": [{"mean": 0.3, "levels": 2}, {"mean": 3.0, "levels": 2}],
            "constants": {"eta": 0.5},
            "choices": {"share": {"values": [0.0, 0.2, 0.4]}},
            "allowed_formula": "(share == 0) + (asked_uj + share <= b)",
            "slot_harvest_formula": "eta * (sum(share) - share) - share",
        },
    ),
    "link": Preset(
        "One link with no PU, to declare your own model on",
        {
            "n_users": 1,
            "slot_ms": 1.0,
            "sensing_times_ms": [0.0],
            "access": "chosen",
            "sensing_power_mw": 0.0,
            "pu_activity": 0.0,
            "interference_counts": "always",
            "cost_formula": "0",
            "price": 0.0,
            "g": {"mean": 1.0, "levels": 1},
            "h": {"mean": 1.0, "levels": 1},
            "powers_mw": [1.0],
            "quantum_uj": 1.0,
            "battery_uj": 1.0,
            "initial_battery_uj": 1.0,
            "harvest_uj": {"values": [1.0], "probabilities": [1.0]},
        },
    ),
}
