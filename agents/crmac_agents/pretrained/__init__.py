"""The shipped policies: for each learner, the median of five runs on `default`."""

from pathlib import Path

from crmac_agents.learners import LEARNERS
from crmac_agents.learners.policy_file import TrainedPolicy, load_policy
from crmac_agents.results import Results, load_results
from crmac_gym.support.inputs import choose

__all__ = ["load_pretrained"]

FOLDER = Path(__file__).parent


def load_pretrained(learner: str) -> TrainedPolicy:
    """Load a policy that ships with the package. It was trained on the preset `default`.

    Args:
        learner: `ppo`, `ppo-lagrangian`, `dqn`, `sac`, `post-decision` or `ippo`.

    Returns:
        A policy with Stable-Baselines3's `predict`, which runs without torch. It takes box
        observations. `dqn` gives discrete actions and `sac` box actions, and `ippo` is a mapping
        from agent to policy.

    Raises:
        ValueError: If there is no such learner.

    Example:
        >>> from crmac_agents.pretrained import load_pretrained
        >>> from crmac_gym import CrmacEnv
        >>> env = CrmacEnv()
        >>> action, _ = load_pretrained("ppo").predict(env.reset(seed=0)[0])
        >>> env.action_space.contains(action)
        True
    """
    return load_policy(FOLDER / f"{choose('learner', learner, LEARNERS)}.npz")


def shipped_results() -> Results:
    """The exact scores and learning curves of all the runs."""
    return load_results(FOLDER / "results.json")
