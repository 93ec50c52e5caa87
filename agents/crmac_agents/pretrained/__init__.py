"""The shipped policies: for each learner, the median of five runs on `default`."""

from pathlib import Path

from crmac_agents.learners import LEARNERS
from crmac_agents.learners.policy_file import TrainedPolicy, load_policy
from crmac_agents.results import Results, load_results
from crmac_gym.support.inputs import choose

__all__ = ["load_pretrained"]

FOLDER = Path(__file__).parent


def load_pretrained(learner: str) -> TrainedPolicy:
    """A policy with `predict`, which runs without torch."""
    return load_policy(FOLDER / f"{choose('learner', learner, LEARNERS)}.npz")


def shipped_results() -> Results:
    """The exact scores and learning curves of all the runs."""
    return load_results(FOLDER / "results.json")
