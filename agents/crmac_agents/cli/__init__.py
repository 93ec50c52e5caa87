"""The `crmac` command. Each command imports what it needs when it runs, so `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from crmac_agents.cli import benchmarking, experiments, solving, training
from crmac_agents.cli.epilogs import epilog
from crmac_agents.cli.printing import tolerate_any_encoding

app = typer.Typer(
    help="Train agents on an energy-harvesting cognitive radio, and measure their exact regret.",
    epilog="Start with: crmac bench. For a command's options, run: crmac COMMAND --help",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (
    benchmarking.bench,
    solving.solve,
    training.train,
    benchmarking.evaluate,
    experiments.sweep,
    experiments.suite,
    experiments.paper,
    solving.scenarios,
):
    app.command(epilog=epilog(_command.__name__))(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"crmac-gym {importlib.metadata.version('crmac-gym')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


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
