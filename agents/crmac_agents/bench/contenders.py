"""Turning what a user names on the command line into a policy."""

import dataclasses
import functools
import importlib
import re
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from crmac_agents.learners import LEARNERS, TRAIN_EXTRA_ADVICE, can_train
from crmac_agents.pretrained import load_pretrained
from crmac_agents.runs import RunRecord, load_run
from crmac_baselines import Limits, Solution, make_policy
from crmac_baselines.policies.registry import POLICIES
from crmac_baselines.solver.solution import saved_scenario
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym import Scenario
from crmac_gym.problem import Problem
from crmac_gym.support.inputs import unknown


class Contender(NamedTuple):
    name: str
    policy: Any
    problem: ProblemLike  # in the forms that the policy speaks
    record: RunRecord | None = None


def shared_scenario(sources: list[str]) -> Scenario | None:
    """The scenario that the run folders and saved solutions among the sources were made for."""
    found = set(map(_own_scenario, sources)) - {None}
    if len(found) > 1:
        raise ValueError("These were made for different scenarios; pick one with --scenario.")
    return found.pop() if found else None


def _own_scenario(source: str) -> Scenario | None:
    path = Path(source)
    if source.lower() in (*POLICIES, *LEARNERS):
        return None
    if path.is_dir():
        return load_run(path).scenario
    return saved_scenario(path) if path.suffix.lower() == ".npz" else None


def load_contender(
    source: str, problem: Problem, limits: Limits, vec_normalize: Path | None = None
) -> Contender:
    """`source` is a policy's name, a run folder, a solution, a `.zip` or `module:callable`."""
    path, name = Path(source), source.lower()
    if path.suffix.lower() == ".zip":
        if not can_train():
            raise ValueError(f"{source} needs Stable-Baselines3. {TRAIN_EXTRA_ADVICE}")
        from crmac_agents.bench.sb3_files import load_model

        return Contender(source, *load_model(path, problem, vec_normalize))
    if name in POLICIES:
        return Contender(name, make_policy(name, problem, limits=limits), problem)
    if name in LEARNERS:
        return trained_contender(name, load_pretrained(name), problem)
    if path.is_dir():
        run = load_run(path)
        return trained_contender(source, run.policy, problem, run.record)
    if path.suffix.lower() == ".npz":
        return Contender(source, Solution.load(path, problem, limits=limits).policy, problem)
    if re.fullmatch(r"[\w.]+:[\w.]+", source):
        if vec_normalize is not None:
            raise ValueError(f"--vec-normalize is for .zip files; normalise inside {source}.")
        return Contender(source, _import_policy(source), problem)
    error = unknown("policy", source, [*POLICIES, *LEARNERS])
    raise ValueError(f"{error} Or give a run folder, a .zip, a solution .npz or module:callable.")


def trained_contender(
    name: str, policy: Any, problem: Problem, record: RunRecord | None = None
) -> Contender:
    spoken = dataclasses.replace(problem, actions=policy.problem.actions, observations="box")
    return Contender(name, policy, spoken, record)


def _import_policy(source: str) -> Any:
    module, attribute = source.split(":")
    sys.path.insert(0, str(Path.cwd()))  # an installed command does not look here by itself
    try:
        found: Any = functools.reduce(
            getattr, attribute.split("."), importlib.import_module(module)
        )
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"Cannot import {source}: {error}") from None
    if hasattr(found, "predict") or not callable(found):
        return found

    def policy(observations: Any) -> Any:
        try:
            return found(observations)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise ValueError(
                f"{source} raised {type(error).__name__}: {error} ({place.filename}, line "
                f"{place.lineno}). It must map a batch of observations to a batch of actions."
            ) from error

    return found if hasattr(found, "action_probabilities") else policy
