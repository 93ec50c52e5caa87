"""Loads a policy that a user names on the command line: by name, by file or by import path."""

import dataclasses
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from crmac_agents.importing import import_named, names_an_import
from crmac_agents.learners import LEARNERS, TRAIN_EXTRA_ADVICE, can_train
from crmac_agents.pretrained import load_pretrained
from crmac_agents.runs import RunRecord, load_run
from crmac_baselines import Limits, Solution, make_policy
from crmac_baselines.api.solution import saved_scenario
from crmac_baselines.interop.training_env import why_not_playable
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.inputs import unknown


class NamedPolicy(NamedTuple):
    name: str
    policy: Any
    problem: ProblemLike  # in the policy's own spaces
    record: RunRecord | None = None


def shared_scenario(sources: list[str]) -> Scenario | None:
    """The scenario that the run folders and saved solutions among the sources were made for."""
    found = set(map(_own_scenario, sources)) - {None}
    if len(found) > 1:
        raise ValueError("These were made for different scenarios; pick one with --scenario.")
    return found.pop() if found else None


def _own_scenario(source: str) -> Scenario | None:
    path = Path(source)
    if source.lower() in (*POLICY_NAMES, *LEARNERS):
        return None
    if path.is_dir():
        return load_run(path).scenario
    return saved_scenario(path) if path.suffix.lower() == ".npz" else None


def is_sb3_file(source: str) -> bool:
    return Path(source).suffix.lower() == ".zip"


def load_named_policy(
    source: str,
    problem: Problem,
    limits: Limits,
    vec_normalize: Path | None = None,
    team: bool = False,
) -> NamedPolicy:
    """`source` is a policy's name, a run folder, a solution, a `.zip` or `module:callable`.

    With `team`, the last is a local policy. `vec_normalize` applies to a `.zip` alone.
    """
    path, name = Path(source), source.lower()
    if is_sb3_file(source):
        if not can_train():
            raise ValueError(f"{source} needs Stable-Baselines3. {TRAIN_EXTRA_ADVICE}")
        from crmac_agents.bench.sb3_files import load_model

        return NamedPolicy(source, *load_model(path, problem, vec_normalize))
    if name in POLICY_NAMES:
        return NamedPolicy(name, make_policy(name, problem, limits=limits), problem)
    if name in LEARNERS:
        return named_trained_policy(name, load_pretrained(name), problem)
    if path.is_dir():
        run = load_run(path)
        return named_trained_policy(source, run.policy, problem, run.record)
    if path.suffix.lower() == ".npz":
        return NamedPolicy(source, Solution.load(path, problem, limits=limits).policy, problem)
    if names_an_import(source):
        policy = _import_policy(source)
        if team and not isinstance(policy, Mapping):
            policy = dict.fromkeys(TeamCodec(problem.scenario).agents, policy)
        return NamedPolicy(source, policy, problem)
    error = unknown("policy", source, [*POLICY_NAMES, *LEARNERS])
    raise ValueError(f"{error} Or give a run folder, a .zip, a solution .npz or module:callable.")


def named_trained_policy(
    name: str, policy: Any, problem: Problem, record: RunRecord | None = None
) -> NamedPolicy:
    own_problem = dataclasses.replace(problem, actions=policy.problem.actions, observations="box")
    if reason := why_not_playable(policy.problem, own_problem):
        train = f"crmac train {record.learner if record else name}"
        whose = f"The run {name}" if record else f"The shipped {name}, made for the preset default,"
        raise ValueError(
            f"{whose} cannot play here. {reason} Leave out --scenario and --set, or give them to "
            f"`{train}` and use its run folder."
        )
    return NamedPolicy(name, policy, own_problem, record)


def _import_policy(source: str) -> Any:
    found = import_named(source)
    if hasattr(found, "predict") or not callable(found):
        return found

    def policy(observations: object) -> Any:
        try:
            return found(observations)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise ValueError(
                f"{source} raised {type(error).__name__}: {error} ({place.filename}, line "
                f"{place.lineno}). It must map a batch of observations to a batch of actions."
            ) from error

    return found if hasattr(found, "action_probabilities") else policy
