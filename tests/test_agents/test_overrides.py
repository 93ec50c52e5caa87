"""`--set` and `--vary` reach one part of a declaration, and keep the rest."""

import pytest

from cases import SMALL
from crmac_agents.overrides import apply_settings, parse_settings
from crmac_gym.scenario.declarations import Variable

MINE = SMALL.replace(
    constants={"eta": 0.5, "R": 1, "r": 2},
    inputs={"size": {"distribution": {"mean": 1, "levels": 2}}},
    events={"ok": {"probability": "eta"}},
    variables={"AoI": {"max": 5, "next": "where(ok, 1, AoI + 1)", "initial": 1}},
)


def with_settings(*settings, scenario=MINE):
    return apply_settings(scenario, parse_settings(settings))


def test_a_part_changes_and_the_rest_stays():
    changed = with_settings(
        "Constants.R=[3, 4]",
        "constants.r=0.3",
        "variables.AoI.MAX=20",
        "events.ok.probability=eta * (p > 0)",
        "inputs.size.distribution.mean=3",
        "H.Mean=2",
    )
    assert changed.constants == {"eta": 0.5, "R": (3, 4), "r": 0.3}
    assert changed.variables == {"AoI": Variable(20, "where(ok, 1, AoI + 1)", 1)}
    assert changed.events["ok"].probability == "eta * (p > 0)"
    assert (changed.inputs["size"].distribution.mean, changed.h.mean) == (3, 2)


def test_a_field_that_is_set_whole_declares_its_names():
    changed = with_settings("constants={Eta = 1, k = 2}", "constants.Eta=3", scenario=SMALL)
    assert changed.constants == {"Eta": 3, "k": 2}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["constants.etta=1"], "Unknown name in constants 'etta'. Did you mean 'eta'"),
        (["constants.ETA=1"], "Did you mean 'eta'"),
        (["variables.aoi.max=3"], "Did you mean 'AoI'"),
        (["choices.mode.values=[0, 1]"], "the scenario has no choices"),
        (["variables.AoI.maxx=3"], "Did you mean 'max'"),
        (["constants.eta.mean=1"], "constants.eta has no parts"),
        (["variables.AoI.max=3", "variables.AoI={max = 2, next = 0}"], "given two ways"),
        (["constants.eta=1", "CONSTANTS.eta=2"], "given twice"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        with_settings(*settings)
