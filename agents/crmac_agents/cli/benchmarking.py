"""Defines `crmac bench` and `crmac evaluate`, the commands that score given policies."""

from __future__ import annotations

import importlib
import math
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from crmac_agents.cli import options
from crmac_agents.cli.printing import (
    figures_of,
    print_figures,
    print_json,
    print_table,
    tell,
    warn_of_unused,
)

if TYPE_CHECKING:
    from crmac_agents.bench.benchmark import Benchmark
    from crmac_agents.results import Results

_BENCH_PPO_STEPS = 1_500_000  # under a minute
_TRAINING_EPISODES = (
    "The run was trained with this seed, and may have met these episodes. Leave out --seed to "
    "score it on held-out ones."
)
_SOURCES = (
    "A run folder, a Stable-Baselines3 .zip, a solution .npz, module:callable, a reference policy, "
    "or a learner's shipped policy."
)
_SPACES = "box, multidiscrete or discrete."

Actions = Annotated[str, Option(help=f"The action space of a module:callable: {_SPACES}")]
Observations = Annotated[str, Option(help=f"The observation space of a module:callable: {_SPACES}")]
Team = Annotated[
    bool, Option("--team", help="Users decide alone; a module:callable is then a local policy.")
]
Statistics = Annotated[
    Path | None, Option(help="The VecNormalize .pkl that a .zip was trained behind.")
]


def bench(
    agents: Annotated[list[str] | None, Argument(help=_SOURCES, show_default=False)] = None,
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    train: Annotated[
        bool | None,
        Option("--train/--no-train", help="Train an agent.", show_default="if none is given"),
    ] = None,
    learner: Annotated[
        str | None,
        Option(help="The learner to train.", show_default="ppo, or ippo for a team"),
    ] = None,
    team: Team = False,
    steps: options.Steps = None,
    params: options.Params = None,
    seed: options.Seed = 0,
    seeds: options.Seeds = 1,
    episodes: options.Episodes = None,
    actions: Actions = "multidiscrete",
    observations: Observations = "box",
    vec_normalize: Statistics = None,
    bound: Annotated[
        str | None,
        Option(
            metavar="METHOD",
            help="The upper bound: exact, relaxed or penalised. The last is usually the "
            "tightest, and is for problems with no exact optimum.",
            show_default="exact if it fits, else relaxed",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(help="Write results.json, report.html and the runs here.")
    ] = None,
    stored: Annotated[
        Path | None, Option("--results", help="Show this results.json instead.")
    ] = None,
    max_memory_gb: options.MaxMemory = None,
    max_work: options.MaxWork = None,
    as_json: options.AsJson = False,
) -> None:
    """Train PPO briefly, and rank it with the exact optimum and the other policies."""
    from crmac_agents.bench.benchmark import Benchmark
    from crmac_agents.bench.named_policies import load_named_policy, shared_scenario
    from crmac_agents.results import ENERGY, load_results
    from crmac_baselines.api.scorer import Scorer
    from crmac_baselines.support.episodes import HELD_OUT_SEED
    from crmac_baselines.support.storage import check_writable
    from crmac_gym.envs.problem import Problem

    if team:
        importlib.import_module("crmac_gym.team_v0")  # a missing extra shows before any training
    _check_statistics(agents or [], vec_normalize)
    trains = not stored and (train or (train is None and not agents))
    if not trains:
        training = {"--learner": learner, "--steps": steps, "--param": params, "--seeds": seeds > 1}
        warn_of_unused(training, "nothing is trained")
    _warn_of_unused_spaces(agents or [], actions, observations)
    if stored:
        scoring: dict[str, object] = {"AGENTS": agents, "--scenario": scenario, "--set": settings}
        scoring |= {"--episodes": episodes, "--bound": bound}
        warn_of_unused(scoring, "--results shows stored scores")
        _present(load_results(stored), out, as_json)
        return
    if out:
        check_writable(out / "results.json", out / "report.html")
        if trains:
            check_writable(out / "runs" / "any-run")
    limits, agents = options.read_limits(max_memory_gb, max_work), agents or []
    chosen = options.read_scenario(scenario or shared_scenario(agents), settings, limits)
    scorer = Scorer(episodes, HELD_OUT_SEED + seed, limits, metrics=ENERGY if out else False)
    # The noise of sampled rewards would hide a gap as small as that to the penalised bound.
    rewards = "expected" if bound and bound.lower() == "penalised" else "sampled"
    benchmark = Benchmark(chosen, scorer, bound_seed=seed, rewards=rewards)
    problem = Problem(chosen, actions, observations, rewards=rewards)
    benchmark.add_agents(
        [load_named_policy(one, problem, limits, vec_normalize, team) for one in agents], "yours"
    )
    if bound is not None:  # before any training, as one that is asked for may be refused
        benchmark.add_bound(bound)
    if trains:
        learner = learner or ("ippo" if team else "ppo")
        _train_for(
            benchmark, learner, options.read_params(params, steps), range(seed, seed + seeds), out
        )
    benchmark.add_references(team)
    benchmark.add_shipped()
    if out:
        from crmac_agents.report.analysis import analyse

        analyse(benchmark)
    _present(benchmark.results, out, as_json)


def evaluate(
    policy: Annotated[str, Argument(help=_SOURCES)],
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    episodes: options.Episodes = None,
    seed: Annotated[
        int | None,
        Option(
            callback=options.checked_seed,
            help="Simulate the episodes of env.reset(seed=SEED).",
            show_default="held-out episodes, which no training seed gives",
        ),
    ] = None,
    diagnose: Annotated[
        bool, Option("--diagnose", help="Show where the regret comes from.")
    ] = False,
    metrics: Annotated[
        bool, Option("--metrics", help="Also show collisions, detection, rates and energy.")
    ] = False,
    sample: Annotated[
        bool, Option("--sample", help="Score a .zip as it samples its actions.")
    ] = False,
    unquantised: Annotated[bool, Option("--unquantised", help="Play the continuous env.")] = False,
    team: Team = False,
    actions: Actions = "multidiscrete",
    observations: Observations = "box",
    vec_normalize: Statistics = None,
    max_memory_gb: options.MaxMemory = None,
    max_work: options.MaxWork = None,
    as_json: options.AsJson = False,
) -> None:
    """Score one policy: exactly where that is possible, and else by simulation."""
    import crmac_baselines
    from crmac_agents.bench.leaderboard import costliest_states
    from crmac_agents.bench.named_policies import is_sb3_file, load_named_policy, shared_scenario
    from crmac_agents.labels import unit_of, unit_sources
    from crmac_agents.results import RegretSplits
    from crmac_agents.stored_score import Score
    from crmac_baselines.api.scorer import Scorer
    from crmac_baselines.scoring.evaluation import with_notes
    from crmac_baselines.support.episodes import HELD_OUT_SEED
    from crmac_gym.envs.problem import Problem

    _check_statistics([policy], vec_normalize)
    _warn_of_unused_spaces([policy], actions, observations)
    if sample and not is_sb3_file(policy):
        raise ValueError("--sample needs a Stable-Baselines3 .zip, such as a run's model.zip.")
    limits = options.read_limits(max_memory_gb, max_work)
    chosen = options.read_scenario(scenario or shared_scenario([policy]), settings, limits)
    problem = Problem(chosen, actions, observations, quantised=not unquantised)
    _, agent, own_problem, record = load_named_policy(policy, problem, limits, vec_normalize, team)
    episode_seed = HELD_OUT_SEED if seed is None else seed
    measured = metrics or chosen.queue_size > 0
    scorer = Scorer(episodes, episode_seed, limits, not sample, metrics=measured)
    evaluation = scorer(agent, own_problem)
    if record and record.note:
        evaluation = with_notes(evaluation, caveats=[record.note])
    if evaluation.episodes and record and record.seed == seed:
        evaluation = with_notes(evaluation, caveats=[_TRAINING_EPISODES])
    score = Score.of(evaluation)
    figures = {"policy": policy, **figures_of(score, chosen), "note": evaluation.note}
    if evaluation.regret is None and not math.isnan(evaluation.bound):
        figures |= {"bound": evaluation.bound, "share_of_bound": evaluation.share_of_bound}
    splits = None
    if diagnose:
        found = crmac_baselines.diagnose(
            agent, own_problem, deterministic=not sample, limits=limits
        )
        splits = RegretSplits.of(found)
    if as_json:
        figures |= score.per_slot_errors
        print_json(figures | ({"diagnosis": splits.model_dump()} if splits else {}))
        return
    figures |= {f"regret_from_{k}": x for k, x in splits.by_decision.items()} if splits else {}
    print_figures(figures, False, chosen)
    if metrics:
        print()
        sources = unit_sources(chosen)
        rows = [[name, score.metric_text(name), unit_of(name, sources)] for name in score.metrics]
        print_table(["metric", "value, or each user's", "unit"], rows)
    if splits:
        print("\nThe costliest states:")
        print_table(*costliest_states(splits, chosen))


def _check_statistics(sources: list[str], vec_normalize: Path | None) -> None:
    from crmac_agents.bench.named_policies import is_sb3_file

    if vec_normalize is not None and not any(map(is_sb3_file, sources)):
        raise ValueError(
            "--vec-normalize is for .zip files, and none was given. A run folder or a packaged "
            "policy needs no statistics, and a module:callable must normalise for itself."
        )


def _warn_of_unused_spaces(sources: list[str], actions: str, observations: str) -> None:
    from crmac_agents.importing import names_an_import

    if not any(map(names_an_import, sources)):
        given = {"--actions": actions != "multidiscrete", "--observations": observations != "box"}
        warn_of_unused(given, "no module:callable is given, and other policies know their spaces")


def _train_for(
    benchmark: Benchmark, learner: str, changes: dict[str, Any], seeds: range, out: Path | None
) -> None:
    from crmac_agents import runs
    from crmac_agents.bench.named_policies import named_trained_policy
    from crmac_agents.folders import numbered_folder
    from crmac_agents.learners import LEARNERS, TRAIN_EXTRA_ADVICE, can_train
    from crmac_gym.support.inputs import choose

    learner, named_policies = choose("learner", learner, LEARNERS), []
    if LEARNERS[learner].needs_train_extra and not can_train():
        benchmark.results.notes.append(f"No agent was trained. {TRAIN_EXTRA_ADVICE}")
        return
    changes = ({"steps": _BENCH_PPO_STEPS} if learner == "ppo" else {}) | changes
    for seed in seeds:
        with numbered_folder(out / "runs", learner) if out else nullcontext() as folder:
            run = runs.train(
                learner, benchmark.problem.scenario, seed=seed, hyperparameters=changes, out=folder
            )
        named_policies.append(
            named_trained_policy(learner, run.policy, benchmark.problem, run.record)
        )
    benchmark.add_agents(named_policies, "trained")


def _present(results: Results, out: Path | None, as_json: bool) -> None:
    from crmac_agents.bench.leaderboard import footnotes, leaderboard, seed_ranges
    from crmac_agents.results import RESULTS_FORMAT

    try:
        if out:
            _save(results, out)
    finally:  # neither a full disk nor a closed pipe may lose the results
        if as_json:
            print_json(RESULTS_FORMAT.stamped(results.model_dump()))
        else:
            table, ranges = leaderboard(results), seed_ranges(results)
            if ranges[1]:
                print_table(*table)
                print()
                table = ranges
            print_table(*table, footnotes(results))
    if out:
        tell(f"Wrote {out / 'results.json'} and {out / 'report.html'}")


def _save(results: Results, out: Path) -> None:
    from crmac_agents.report.page import render_page
    from crmac_baselines.support.storage import write_text

    results.save(out / "results.json")
    write_text(out / "report.html", render_page(results))
