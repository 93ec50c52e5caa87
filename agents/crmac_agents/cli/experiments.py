"""Defines `crmac sweep`, `crmac suite` and `crmac paper`, the commands that run many jobs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from crmac_agents import descriptions
from crmac_agents.cli import options
from crmac_agents.cli.printing import cell_text, print_json, print_table, tell
from crmac_agents.labels import METRIC_UNITS, as_shown, queue_title, units_note

_SIMULATED = (
    "A row with episodes is simulated. Its regret is the mean shortfall against the optimal policy "
    "on the same episodes, and its share follows from that regret and the exact optimum."
)
_METRICS = (
    "What to draw, with a panel for each time that this is given: name=formula, or one of "
    "episode_return, regret, share_of_optimum, throughput, interference, "
    "constrained_share, cost_over_limit, constrained_regret, "
    f"{', '.join(METRIC_UNITS)}."
)

Backend = Annotated[str, Option(help="What runs the jobs: joblib or ray.")]
Jobs = Annotated[
    int | None, Option(min=1, help="The most runs at a time.", show_default="all cores")
]
Address = Annotated[
    str | None, Option(help="A Ray cluster to join.", show_default="a local instance")
]


def sweep(
    out: Annotated[Path, Option(help="The sweep's folder. Finished runs in it are kept.")],
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="FIELD=A,B,C",
            help="A scenario field and its values. The first one given goes along the figure's "
            "axis, and any other makes more lines.",
        ),
    ] = None,
    policies: Annotated[
        list[str] | None,
        Option(
            "--policy",
            metavar="A,B",
            help="The reference policies and learners to score, or module:function from an env to "
            "a policy of yours. Name=policy gives one its entry in the legend.",
            show_default="dp,myopic",
        ),
    ] = None,
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    seeds: options.Seeds = 1,
    steps: options.Steps = None,
    params: options.Params = None,
    episodes: options.Episodes = None,
    metrics: Annotated[
        list[str] | None,
        Option(
            "--metric",
            metavar="NAME",
            help=_METRICS,
            show_default="episode_return",
        ),
    ] = None,
    backend: Backend = "joblib",
    jobs: Jobs = None,
    address: Address = None,
    as_json: options.AsJson = False,
) -> None:
    """Score scenario values × policies × seeds in parallel, into a CSV and a plot."""
    from crmac_agents.overrides import (
        means_shadow,
        parse_settings,
        parse_values,
        refuse_overridden,
        split_settings,
    )
    from crmac_agents.sweep import plan_grid, run_sweep
    from crmac_agents.sweep.backends import make_backend
    from crmac_agents.sweep.columns import read_metrics
    from crmac_agents.sweep.running import unit_sources_in
    from crmac_agents.sweep.summary import under_labels
    from crmac_agents.sweep.swept_policies import HOW_IT_IS_CALLED, split_policies

    varied = {key: parse_values(text) for key, text in split_settings(vary or []).items()}
    fixed = parse_settings(settings or [])
    refuse_overridden([*fixed, *varied])
    points = plan_grid(
        options.read_scenario(scenario, settings),
        varied,
        split_policies(policies or ["dp,myopic"]),
        range(seed, seed + seeds),
        options.read_params(params, steps),
        episodes,
        shadow_price=means_shadow(fixed.get("price")),
    )
    sources, swept = unit_sources_in(points), read_metrics(metrics or [], varied)
    if queue_title(sources) and all(one.name != "queue" for one in swept):
        swept = [read_metrics(["queue"], varied)[0]._replace(drawn=False), *swept]
    rows = run_sweep(points, out, make_backend(backend, jobs, address), swept)
    if as_json:
        print_json(rows)
    else:
        _print_sweep(under_labels(rows), list(varied), [one.column for one in swept], sources)
    _warn_of_undefined(rows, [one.column for one in swept if one.drawn])
    if older := sum(row["held_out"] is False for row in rows):
        tell(f"{older} stored run(s) were simulated on their own seed's episodes; see held_out.")
    tell(f"Wrote {out / 'sweep.csv'}, {out / 'sweep.png'} and {out / 'sweep.pdf'}")
    scored = {row["policy"] for row in rows if not row["error"]}
    for scheme in dict.fromkeys(x.policy for x in points if x.trainer and x.policy not in scored):
        tell(f"Every run of {scheme} failed. {HOW_IT_IS_CALLED}")
    _report_failures(under_labels(rows), [*varied, "policy", "seed"], out)


def suite(
    agent: Annotated[
        str | None,
        Argument(
            help="A learner to train, or module:function from an env, a seed and any budget to a "
            "policy.",
            show_default=False,
        ),
    ] = None,
    tasks: Annotated[
        list[str] | None,
        Option(
            metavar="A,B",
            help=f"Some of: {', '.join(descriptions.TASKS)}; queue, age, sharing; and the families "
            "save-up, noise and users, whole or as in save-up-8.",
            show_default="the first seven",
        ),
    ] = None,
    budget: Annotated[
        str | None,
        Option(
            metavar="N",
            help="Allow each run N steps, count them, and give the exact regret of training. The "
            "shipped board has 100000.",
            show_default="none",
        ),
    ] = None,
    seed: options.Seed = 0,
    seeds: options.Seeds = 3,
    steps: options.Steps = None,
    params: options.Params = None,
    out: Annotated[
        Path | None, Option(help="Write JSON, CSV, LaTeX and a picture here, and keep the runs.")
    ] = None,
    backend: Backend = "joblib",
    jobs: Jobs = None,
    address: Address = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the shipped results on seven tasks, and train an agent to stand beside them."""
    from crmac_agents.suite import learning_tables as learning
    from crmac_agents.suite.record import format_of
    from crmac_agents.suite.running import tabled, trials_of
    from crmac_agents.suite.table import footnotes, regret_table, table, upright

    names, changes = (
        ",".join(tasks).split(",") if tasks else None,
        options.read_params(params, steps),
    )
    allowed = options.read_count("budget", budget)
    trials = trials_of(
        agent, names, range(seed, seed + seeds), changes, out, backend, jobs, address, allowed
    )
    results = tabled(trials, names, out, allowed)
    if as_json:
        print_json(format_of(results).stamped(results.model_dump()))
    else:
        print_table(*upright(*table(results)))
        print()
        print_table(*upright(*regret_table(results)), footnotes(results))
        if budget:
            print()
            cumulative = upright(*learning.cumulative_table(results))
            print_table(*cumulative, [learning.CUMULATIVE_CAPTION])
            print()
            print_table(*learning.summary_table(results), [learning.SUMMARY_CAPTION])
    if out and budget:
        tell(f"Wrote suite.json, and the tables, curves and figures, to {out}")
    elif out:
        tell(f"Wrote suite.json, suite.csv, suite.tex and suite.png to {out}")
    _report_failures([trial.model_dump() for trial in trials], ["task", "policy", "seed"])


def _print_sweep(
    rows: list[dict[str, Any]], varied: list[str], metrics: list[str], sources: set[str]
) -> None:
    """Where every optimum is negative, shares mean nothing, and the regret leads.

    Where any problem is the constrained one, that problem's own figures come before all others.
    """
    from crmac_agents.stored_score import CONSTRAINED_FIGURES
    from crmac_baselines.scoring.evaluation import CONSTRAINED, SIMULATED_UNDER_LIMIT

    naming, notes = [*varied, "policy", "seed"], [units_note(sources)]
    returns, queue = ["episode_return"], ["queue"] if queue_title(sources) else []
    per_slot = ["throughput", "interference"]
    if simulated := any(row["episodes"] for row in rows):
        returns.append("stderr")
        per_slot = [column for name in per_slot for column in (name, f"{name}_stderr")]
        notes.append(_SIMULATED)
    optima = [row["episode_return"] + row["regret"] for row in rows if row["regret"] is not None]
    if optima and max(optima) < 0:
        leading = ["regret", *queue, *returns]
    else:
        leading = [*returns, "regret", "share_of_optimum"]
    if any(row.get("constrained") for row in rows):
        known = [x for x in CONSTRAINED_FIGURES if any(row.get(x) is not None for row in rows)]
        leading, notes = [*known, *leading], [CONSTRAINED, *notes]
        notes += [SIMULATED_UNDER_LIMIT] if simulated else []
    columns = [*naming, *leading, *per_slot, *metrics]
    columns = list(dict.fromkeys([*columns, "episodes"] if simulated else columns))
    header = [queue_title(sources) or name if name == "queue" else name for name in columns]
    texts = [[cell_text(row[name]) for name in columns] for row in map(as_shown, rows)]
    print_table(header, texts, notes + _sweep_notes(rows, naming))


def _warn_of_undefined(rows: list[dict[str, Any]], columns: list[str]) -> None:
    for column in columns:
        if missing := sum(row[column] is None and not row["error"] for row in rows):
            tell(
                f"Warning: {column} is undefined in {missing} run(s), which the figure leaves out."
            )


def _sweep_notes(rows: list[dict[str, Any]], naming: list[str]) -> list[str]:
    """Each distinct note once, with the runs that it is about unless it is about all."""
    runs_by_note: dict[str, list[str]] = {}
    for row in rows:
        if row["notes"]:
            runs_by_note.setdefault(row["notes"], []).append(_name_of_run(row, naming))
    return [
        note if len(runs) == len(rows) else f"({'; '.join(runs)}) {note}"
        for note, runs in runs_by_note.items()
    ]


def _name_of_run(row: dict[str, Any], naming: list[str]) -> str:
    return ", ".join(f"{name}={row[name]}" for name in naming)


def _report_failures(rows: list[dict[str, Any]], naming: list[str], within: Path = Path()) -> None:
    failed = [row for row in rows if row["error"]]
    for row in failed:
        tell(f"Failed ({_name_of_run(row, naming)}): {row['error']}")
        tell(f"  Its traceback is in {within / row['folder']}")
    if failed:
        raise Exit(1)


def paper(
    out: Annotated[Path, Option(help="Write the images and CSV files here.")],
    paths: Annotated[
        int, Option(min=2, max=10_000, help="Sample paths for each point; the paper has 50.")
    ] = 100,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
) -> None:
    """Regenerate the paper's four figures, and print its two losses beside ours."""
    from crmac_agents.outputs import write_csv
    from crmac_agents.paper.experiments import figure_points, losses
    from crmac_agents.paper.figures import write_figures
    from crmac_baselines.support.storage import check_writable

    figures = [out / f"fig{number}.{kind}" for number in range(1, 5) for kind in ("csv", "png")]
    check_writable(*figures, out / "losses.csv")
    write_figures(figure_points(paths, seed), out)
    compared = list(losses(paths, seed))
    write_csv(out / "losses.csv", compared)
    tell(f"Wrote fig1 to fig4, as .png and .csv, and losses.csv to {out}")
    if as_json:
        print_json(compared)
        return
    rows = [
        [
            row["method"],
            f"{row['throughput']:.4f}" + (f" ± {row['stderr']:.4f}" if row["stderr"] else ""),
            "" if row["loss"] is None else f"{row['loss']:.1%} ± {row['loss_stderr']:.1%}",
            "" if row["loss"] is None else f"{row['loss_in_paper']:.1%}",
        ]
        for row in compared
    ]
    note = "At M = 3 and B_max = 1 µJ. The paper leaves constants out, so this match is a fit."
    print_table(["method", "throughput", "loss", "loss in the paper"], rows, [note])
