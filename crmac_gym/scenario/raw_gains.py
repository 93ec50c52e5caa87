"""Warns of gains that were not divided by the noise power."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import formula_of, names_behind
from crmac_gym.scenario.quanta import nearest_whole, whole_packets
from crmac_gym.scenario.trial_slots import paid_slots, tried

_LEAST_SNR = 0.01
_HIGH_SNR = 100
_LEAST_BEND = 0.05  # of the whole effect of h; log2(1 + SNR) bends by about the SNR


def gain_warnings(scenario: ScenarioFields) -> Iterator[str]:
    best_snr = scenario.powers_mw[-1] * max(x.values[-1] for x in scenario.per_user("h"))
    if not 0 < best_snr < _LEAST_SNR:
        return
    fields = scenario.own_rules(["service_formula", "throughput_formula"])
    readers = [*fields, *(f"variables.{name}.next" for name in scenario.variables)]
    starved = [field for field in readers if _needs_more(scenario, field, _HIGH_SNR / best_snr)]
    if starved or not fields:
        result = f"which is near 0 for {starved[0]}" if starved else "so every rate is near 0"
        yield (
            f"h: the highest SNR is {best_snr:.2g}, {result}. Gains are over the noise power: "
            "divide a received power in mW by the power sent and by the noise power, both in mW, "
            "and do the same for g"
        )


def _needs_more(scenario: ScenarioFields, field: str, factor: float) -> bool:
    """Whether a formula's threshold or logarithm acts only on gains `factor` times as large.

    A formula with a noise power of its own already bends at the given gains. One that is linear in
    h never does, and works in any units.
    """
    if "h" not in names_behind(scenario, formula_of(scenario, field).names):
        return False
    slots = paid_slots(scenario)
    slots |= {"served": slots["q"], "collected": slots["b"]}  # any values that h does not move

    def bends(scale: float) -> bool:
        values = np.array(
            [tried(scenario, field, slots | {"h": x * scale * slots["h"]}) for x in range(3)]
        )
        if field == "service_formula":
            values = np.minimum(whole_packets(values), scenario.queue_size)
        elif field.startswith("variables."):
            values = nearest_whole(values, scenario.variables[field.split(".")[1]].max)
        bend, effect = (np.abs(np.diff(values, n, axis=0)[0]).sum() for n in (2, 1))
        return bool(bend > _LEAST_BEND * effect)

    return bends(factor) and not bends(1)
