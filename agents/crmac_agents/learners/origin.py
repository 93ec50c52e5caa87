"""Says which run and checkpoint a policy or model was saved for, so that a mix-up is noticed."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel


class Origin(BaseModel):
    """What `policy.npz` and `model.zip` repeat from `run.json`. Older files have none.

    Attributes:
        learner: The learner's name.
        scenario: The scenario's fields.
        seed: The training seed.
        hyperparameters: All but the planned `steps`, which resuming may change.
        steps: Those of this checkpoint.
        previous_steps: Those of the checkpoint before, at which a kill may leave `run.json`.
    """

    learner: str
    scenario: dict[str, Any]
    seed: int
    hyperparameters: dict[str, Any]
    steps: int
    previous_steps: int

    def differences(self, recorded: "Origin") -> list[str]:
        """The names of whatever rules out that this file belongs with the recorded checkpoint."""
        if self.learner != recorded.learner:
            return ["learner"]
        names = differing_keys(self.scenario, recorded.scenario)
        names += differing_keys(self.hyperparameters, recorded.hyperparameters)
        if self.seed != recorded.seed:
            names.append("seed")
        if recorded.steps not in (self.steps, self.previous_steps):
            names.append("steps")
        return names


def differing_keys(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    return [key for key in one | other if one.get(key) != other.get(key)]


def refuse_differences(path: Path, other: str, differences: list[str]) -> None:
    """Raise if there are any between a run's file and the `other` one in its folder."""
    if differences:
        raise ValueError(
            f"{path} does not belong with the {other} beside it: they differ in "
            f"{', '.join(differences)}. One was replaced, edited or damaged; put the run's own "
            "file back, or train again."
        )
