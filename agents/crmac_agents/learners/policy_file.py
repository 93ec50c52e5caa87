"""Writes and reads trained policies as `.npz` files of weights, with no pickle and no torch."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from crmac_agents.learners.network import HistoryNetwork, Layer, NetworkPolicy, TeamNetwork
from crmac_agents.learners.origin import Origin
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import as_stored
from crmac_gym.support.arrays import Array

POLICY_FORMAT = FileFormat("policy", 3)
# The oldest format that can hold a policy is written, so that older releases can read it.
_CENTRAL_FORMAT, _TEAM_FORMAT = FileFormat("policy", 1), FileFormat("policy", 2)
TrainedPolicy: TypeAlias = NetworkPolicy | TeamNetwork | AdditivePolicy


def save_policy(policy: TrainedPolicy, path: PathLike, origin: Origin | None = None) -> None:
    problem = policy.problem
    header: dict[str, object] = {
        "scenario": as_stored(problem.scenario.to_dict()),
        "actions": problem.actions,
    }
    if origin is not None:
        header["origin"] = origin.model_dump()
    if isinstance(policy, AdditivePolicy):
        _CENTRAL_FORMAT.write_arrays(path, header, {"battery_values": policy.values})
        return
    arrays = {}
    for index, (weights, bias) in enumerate(policy.layers):
        arrays[f"weights_{index}"], arrays[f"bias_{index}"] = weights, bias
    header |= {"activation": policy.activation, "layers": len(policy.layers)}
    if isinstance(policy, TeamNetwork):
        _TEAM_FORMAT.write_arrays(path, header | {"team": True}, arrays)
    elif isinstance(policy, HistoryNetwork):
        POLICY_FORMAT.write_arrays(path, header | {"history": policy.history.slots}, arrays)
    else:
        _CENTRAL_FORMAT.write_arrays(path, header, arrays)


def load_policy(path: PathLike) -> TrainedPolicy:
    return load_with_origin(path)[0]


def load_with_origin(path: PathLike) -> tuple[TrainedPolicy, Origin | None]:
    with POLICY_FORMAT.read_arrays(path) as (header, arrays):
        origin = Origin(**header["origin"]) if "origin" in header else None
        return _policy_of(header, arrays), origin


def _policy_of(header: dict[str, Any], arrays: Mapping[str, Array]) -> TrainedPolicy:
    problem = Problem(Scenario.from_dict(header["scenario"]), actions=header["actions"])
    if "battery_values" in arrays:
        return AdditivePolicy(problem, np.array(arrays["battery_values"], dtype=np.float64))
    layers = [Layer(arrays[f"weights_{i}"], arrays[f"bias_{i}"]) for i in range(header["layers"])]
    if "history" in header:
        return HistoryNetwork(problem, layers, header["activation"], header["history"])
    kind = TeamNetwork if header.get("team") else NetworkPolicy
    return kind(problem, layers, header["activation"])
