import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, UNEQUAL
from crmac_baselines.solver.optima.foresight import foresee, foresight_tables
from crmac_gym.envs.problem import Problem


@pytest.mark.parametrize("scenario", [UNEQUAL, ENDLESS, HIDDEN])
def test_episodes_side_by_side_get_what_each_gets_alone(scenario):
    tables, draws = (
        foresight_tables(scenario),
        Problem(scenario).draw(np.random.default_rng(0), 150),
    )
    returns, values = foresee(tables, draws, scenario.horizon, scenario.continuing)
    for episode in range(len(draws)):
        alone = foresee(tables, draws[episode : episode + 1], scenario.horizon, scenario.continuing)
        assert returns[episode] == alone[0]
        np.testing.assert_array_equal(values[episode], alone[1][0])
