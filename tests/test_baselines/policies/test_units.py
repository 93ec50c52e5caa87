"""No result may depend on the units in which throughput and cost are written."""

import numpy as np
import pytest

from cases import AS_FORMULAS, SMALL, UNEQUAL
from crmac_baselines import evaluate, make_policy, noncausal_bound, solve
from crmac_baselines.policies.additive import AdditivePolicy, value_shape
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem

UNITS = pytest.mark.parametrize(("gain", "charge"), [(1e-9, 1), (1e6, 1), (1, 1e-9), (1, 1e6)])


def in_units(scenario, gain, charge):
    """The same problem, with throughput `gain` times and cost `charge` times as large."""
    return scenario.replace(
        throughput_formula=f"{gain} * ({AS_FORMULAS['throughput_formula']})",
        cost_formula=f"{charge} * ({AS_FORMULAS['cost_formula']})",
        price=scenario.price * gain / charge,
        interference_limit=scenario.interference_limit * charge,
    )


@UNITS
@pytest.mark.parametrize("name", ["dp", "myopic", "decomposed", "best-response"])
def test_a_reference_policy_and_its_metrics(name, gain, charge):
    usual, scaled = (
        evaluate(make_policy(name, scenario), scenario, metrics=True)
        for scenario in (UNEQUAL, in_units(UNEQUAL, gain, charge))
    )
    assert scaled.throughput / gain == pytest.approx(usual.throughput, rel=1e-9)
    assert scaled.interference / charge == pytest.approx(usual.interference, rel=1e-9)
    assert scaled.share_of_optimum == pytest.approx(usual.share_of_optimum, rel=1e-9)
    scaled.metrics["rate"] /= gain
    for metric, value in usual.metrics.items():
        assert scaled.metrics[metric] == pytest.approx(value, rel=1e-9), metric


@UNITS
def test_the_long_run_optimum_and_the_bound(gain, charge):
    endless = UNEQUAL.replace(continuing=True)
    for find in (solve, lambda scenario: noncausal_bound(scenario, episodes=3)):
        scaled = find(in_units(endless, gain, charge)).episode_return
        assert scaled / gain == pytest.approx(find(endless).episode_return, rel=1e-9)


@UNITS
def test_the_local_search_among_many_users(gain, charge):
    crowd = SMALL.replace(n_users=5)
    values = np.random.default_rng(0).random(value_shape(crowd)).cumsum(axis=-1) / 20
    envs = Batch(Problem(crowd), 300)
    envs.start(envs.draw(np.random.default_rng(0)))
    usual = AdditivePolicy(Problem(in_units(crowd, 1, 1)), values)
    scaled = AdditivePolicy(Problem(in_units(crowd, gain, charge)), gain * values)
    found = scaled.search(envs.states)[1] / gain
    assert found == pytest.approx(usual.search(envs.states)[1], rel=1e-9)


def test_the_compiled_search_heeds_values_however_small():
    """With no signal and no price, the values are all that there is to gain."""
    crowd = SMALL.replace(n_users=5, h={"values": [0], "probabilities": [1]}, price=0)
    values = np.random.default_rng(0).random(value_shape(crowd))
    envs = Batch(Problem(crowd), 1)
    envs.start(envs.draw(np.random.default_rng(0)))
    usual, tiny = (AdditivePolicy(Problem(crowd), x * values).act(envs.states) for x in (1, 1e-15))
    assert usual[:, 1:].any()
    assert tiny.tolist() == usual.tolist()
