"""The Gymnasium ids. A change to an id's dynamics is a new version, and the old one stays."""

from typing import Any

import gymnasium as gym

ENV_IDS: dict[str, dict[str, Any]] = {
    "CRMAC-v0": {},
    "CRMAC-Small-v0": {"scenario": "small"},
    "CRMAC-Paper-v0": {"scenario": "paper"},
    "CRMAC-Large-v0": {"scenario": "large"},
    "CRMAC-Dense-v0": {"scenario": "dense"},
    "CRMAC-Fading-v0": {"scenario": "fading"},
    "CRMAC-Solar-v0": {"scenario": "solar"},
    "CRMAC-Hidden-v0": {"scenario": "hidden"},
    "CRMAC-Queue-v0": {"scenario": "queue"},
    "CRMAC-Age-v0": {"scenario": "age"},
    "CRMAC-RFPowered-v0": {"scenario": "rf-powered"},
    "CRMAC-Sharing-v0": {"scenario": "sharing"},
    "CRMAC-Link-v0": {"scenario": "link"},
    "CRMAC-Discrete-v0": {"actions": "discrete"},
    "CRMAC-Box-v0": {"actions": "box"},
    "CRMAC-Constrained-v0": {"price": 0.0},
    "CRMAC-Continuous-v0": {"actions": "box", "quantised": False},
}


def register_envs() -> None:
    # No max_episode_steps: the env itself ends an episode at its horizon.
    for env_id, keywords in ENV_IDS.items():
        gym.register(
            env_id,
            entry_point="crmac_gym.env:CrmacEnv",  # the path that saved specs hold
            vector_entry_point="crmac_gym.vector:CrmacVectorEnv",
            kwargs=keywords,
            order_enforce=False,  # the env refuses a step before reset by itself
        )
