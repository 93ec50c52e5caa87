"""The `crmac` command. Each command imports what it needs when it runs, so `--help` is quick."""

import sys
import warnings

import typer

from crmac_agents.cli import benchmarking, experiments, solving, training
from crmac_agents.cli.printing import tolerate_any_encoding

app = typer.Typer(
    help="Train agents on an energy-harvesting cognitive radio, and measure their exact regret.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(benchmarking.bench)
app.command()(solving.solve)
app.command()(training.train)
app.command()(benchmarking.evaluate)
app.command()(experiments.sweep)
app.command()(experiments.suite)
app.command()(experiments.paper)
app.command()(solving.scenarios)


def main() -> None:
    """Mistakes in what the user gave end with one message and a non-zero status."""
    warnings.formatwarning = _brief_warning
    tolerate_any_encoding()
    try:
        app()
    except OSError as error:
        sys.exit(
            f"Error: {error.filename}: {error.strerror}" if error.filename else f"Error: {error}"
        )
    except ValueError as error:
        sys.exit(f"Error: {error}")


def _brief_warning(message: Warning | str, *details: object, **more: object) -> str:
    return f"Warning: {message}\n"
