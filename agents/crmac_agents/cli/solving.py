"""Defines `crmac solve`, which finds an optimum, and `crmac scenarios`, which shows scenarios."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from crmac_agents.cli import options
from crmac_agents.cli.printing import print_figures, print_json, print_table, tell, warn_of_unused
from crmac_agents.labels import field_table

if TYPE_CHECKING:
    from crmac_baselines import Limits, Solution


def solve(
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    constrained: Annotated[
        bool, Option("--constrained", help="Meet the limit exactly, and give its shadow price.")
    ] = False,
    out: Annotated[Path | None, Option(help="Save the solution to this .npz file.")] = None,
    table: Annotated[Path | None, Option(help="Export the lookup table to this .npy file.")] = None,
    discount: Annotated[
        float, Option(help="Find the policy that is optimal at this discount.")
    ] = 1.0,
    beliefs: Annotated[
        int | None,
        Option(
            help="With a hidden primary user, the size of the grid of beliefs.", show_default="33"
        ),
    ] = None,
    max_memory_gb: options.MaxMemory = None,
    max_work: options.MaxWork = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the exact optimum."""
    import crmac_baselines
    from crmac_baselines.solver.refusals import refuse_hidden_pu
    from crmac_baselines.support.storage import check_writable

    check_writable(*filter(None, (out, table)))
    limits = options.read_limits(max_memory_gb, max_work)
    chosen = options.read_scenario(scenario, settings, limits)
    if not chosen.pu_hidden:
        warn_of_unused({"--beliefs": beliefs}, "the PU is not hidden")
    if constrained:
        if discount != 1:
            raise ValueError("--constrained has no --discount; the limit holds on the plain mean.")
        if out or table:
            raise ValueError("--out and --table save one policy; use them with --set price=shadow.")
        best = crmac_baselines.solve_constrained(chosen, limits=limits)
        figures = {
            "throughput": best.throughput,
            "interference": best.interference,
            "shadow_price": best.price,
        }
    else:
        if table:
            refuse_hidden_pu("A lookup table", chosen)
        grid = {} if beliefs is None else {"beliefs": beliefs}
        solution = crmac_baselines.solve(chosen, discount=discount, limits=limits, **grid)
        names = ["episode_return", "throughput", "interference"]
        if chosen.pu_hidden or discount < 1:
            names.append("upper_bound")
        figures = {name: getattr(solution, name) for name in names}
    try:
        if not constrained:
            _save(solution, out, table, limits)
    finally:  # neither a full disk nor a closed pipe may lose the results
        print_figures(figures | {"interference_limit": chosen.interference_limit}, as_json, chosen)


def _save(solution: Solution, out: Path | None, table: Path | None, limits: Limits) -> None:
    import numpy as np

    from crmac_baselines.support.storage import atomic_write

    if out:
        solution.save(out)
        tell(f"Saved the solution to {out}")
    if table:
        with atomic_write(table) as file:
            np.save(file, solution.lookup_table(limits))
        tell(f"Saved the lookup table to {table}")


def scenarios(
    scenario: options.ScenarioName = None,
    settings: options.Settings = None,
    as_json: options.AsJson = False,
) -> None:
    """List the presets, or explain every field of one scenario. Its JSON is a scenario file."""
    from crmac_baselines.solver.limits import DEFAULT_LIMITS
    from crmac_baselines.solver.size import Size
    from crmac_gym import Scenario
    from crmac_gym.scenario.presets import PRESETS

    if scenario or settings:
        fields = options.read_scenario(scenario, settings).to_dict()
        if as_json:
            print_json(fields)
        else:
            print_table(*field_table(dict.fromkeys(Scenario.model_fields) | fields))
        return
    presets = {name: Scenario.preset(name) for name in PRESETS}
    if as_json:
        print_json({name: preset.to_dict() for name, preset in presets.items()})
        return
    rows = []
    for name, preset in presets.items():
        size = Size(preset)
        counts = preset.n_users, preset.horizon, f"{size.states:.2g}", f"{size.actions:,}"
        exact = "yes" if DEFAULT_LIMITS.allow(size.solving()) else "no"
        rows.append([name, *map(str, counts), exact, PRESETS[name].purpose])
    print_table(["preset", "users", "slots", "states", "actions", "exact", "purpose"], rows)
