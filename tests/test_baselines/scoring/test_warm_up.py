import pytest

from cases import PACKETS
from crmac_baselines.scoring.warm_up import CountedSlots
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem


@pytest.mark.parametrize(
    ("changes", "resets"),
    [
        ({}, True),
        ({"queue_is_age": False}, True),
        ({"service_formula": "where(p * h > 0.2, queue_size, 0) * (1 - pu)"}, True),
        ({"service_formula": "99 * (p > 0)"}, True),
        ({"service_formula": "2 * (p > 0)"}, False),
        ({"service_formula": "q * p"}, False),
        ({"arrivals": PACKETS["arrivals"]}, False),
    ],
)
def test_a_queue_that_a_delivery_resets_needs_only_a_short_warm_up(changes, resets):
    scenario = Scenario.preset("age").replace(continuing=True, queue_size=40, **changes)
    assert (CountedSlots(Problem(scenario), 1, 0).slots == 100) == resets
