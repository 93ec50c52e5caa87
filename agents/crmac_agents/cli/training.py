"""Defines `crmac train`, which trains one learner into a run folder and scores it."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from crmac_agents.cli import options
from crmac_agents.cli.printing import figures_of, print_figures, tell


def train(
    learner: Annotated[str, Argument(help="The learner to train.")] = "ppo",
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    steps: options.Steps = None,
    params: options.Params = None,
    config: Annotated[Path | None, Option(help="A TOML or JSON file of hyperparameters.")] = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(help="The run's folder.", show_default="runs/LEARNER-N")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    resume: Annotated[
        Path | None, Option(help="Go on with the run in this folder; only --steps may change.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Train an agent, save the run, and score its final policy."""
    from crmac_agents import runs
    from crmac_agents.folders import numbered_folder
    from crmac_agents.learners import LEARNERS
    from crmac_agents.learners.base import RECORD_FILE
    from crmac_agents.stored_score import Score
    from crmac_baselines.api.scorer import Scorer
    from crmac_baselines.scoring.evaluation import with_notes
    from crmac_gym.support.inputs import choose
    from crmac_gym.support.settings_file import read_settings

    learner = choose("learner", learner, LEARNERS)
    if resume and (scenario or settings or params or config or seed or out or overwrite):
        raise ValueError(
            "A resumed run keeps its scenario, settings, seed and folder; give only --steps."
        )
    changes = (read_settings(config) if config else {}) | options.read_params(params, steps)
    given = resume or out
    with nullcontext(given) if given else numbered_folder(Path("runs"), learner) as folder:
        try:
            if resume:
                run = runs.resume(resume, changes.get("steps"))
            else:
                run = runs.train(
                    learner,
                    options.read_scenario(scenario, settings),
                    seed=seed,
                    hyperparameters=changes,
                    out=folder,
                    overwrite=overwrite,
                )
        except KeyboardInterrupt:
            if (folder / RECORD_FILE).exists():
                command = f"crmac train --resume {shlex.quote(str(folder))}"
                tell(f"Stopped and saved. To go on: {command}")
            raise
    record, evaluation = (
        run.record,
        Scorer(metrics=run.scenario.queue_size > 0)(run.policy, run.scenario),
    )
    if run.note:
        evaluation = with_notes(evaluation, caveats=[run.note])
    figures = {
        "run": str(folder),
        "learner": record.learner,
        "label": LEARNERS[record.learner].label,
        "rewards": record.hyperparameters["rewards"],
        "steps": record.steps,
        "seconds": record.seconds,
        "multiplier": record.curve[-1].multiplier,
    }
    figures |= figures_of(Score.of(evaluation), run.scenario) | {"note": evaluation.note}
    print_figures(figures, as_json, run.scenario)
