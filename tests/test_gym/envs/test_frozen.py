import gymnasium as gym
import pytest

from crmac_gym import Scenario
from helpers import needs_native_vector


@pytest.mark.parametrize("name", [*Scenario.model_fields, "scenario"])
def test_a_live_envs_scenario_cannot_be_set(name):
    env = gym.make("CRMAC-Small-v0").unwrapped
    with pytest.raises(AttributeError, match=f"make a new env with {name}="):
        setattr(env, name, 7)


@needs_native_vector
def test_nor_through_wrappers_or_vector_envs():
    env = gym.make("CRMAC-Small-v0", pu_activity=0.3)
    native, sync = (gym.make_vec("CRMAC-v0", 2, mode) for mode in ("vector_entry_point", "sync"))
    for assign in (env.set_wrapper_attr, native.__setattr__, sync.set_attr):
        with pytest.raises(AttributeError, match="make a new env"):
            assign("pu_activity", 0.9)
    assert env.get_wrapper_attr("pu_activity") == 0.3
