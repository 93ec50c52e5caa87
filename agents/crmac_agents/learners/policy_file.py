"""Trained policies on disk: weights only, no pickle, readable without torch."""

from typing import Any, TypeAlias

import numpy as np

from crmac_agents.learners.network import NetworkPolicy
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym import Scenario
from crmac_gym.problem import Problem

POLICY_FORMAT = FileFormat("policy", 1)
TrainedPolicy: TypeAlias = NetworkPolicy | AdditivePolicy


def save_policy(policy: TrainedPolicy, path: PathLike) -> None:
    problem = policy.problem
    header: dict[str, Any] = {"scenario": problem.scenario.to_dict(), "actions": problem.actions}
    if isinstance(policy, AdditivePolicy):
        POLICY_FORMAT.write_arrays(path, header, {"battery_values": policy.values})
        return
    arrays = {}
    for index, (weights, bias) in enumerate(policy.layers):
        arrays[f"weights_{index}"], arrays[f"bias_{index}"] = weights, bias
    header |= {"activation": policy.activation, "layers": len(policy.layers)}
    POLICY_FORMAT.write_arrays(path, header, arrays)


def load_policy(path: PathLike) -> TrainedPolicy:
    with POLICY_FORMAT.read_arrays(path) as (header, arrays):
        problem = Problem(Scenario.from_dict(header["scenario"]), actions=header["actions"])
        if "battery_values" in arrays:
            return AdditivePolicy(problem, np.array(arrays["battery_values"], dtype=np.float64))
        layers = [(arrays[f"weights_{i}"], arrays[f"bias_{i}"]) for i in range(header["layers"])]
        return NetworkPolicy(problem, layers, header["activation"])
