"""The `evodyn` command."""

from typing import Annotated

import typer

import evodyn as ed
from evodyn._cli.analyze import analyze
from evodyn._cli.common import command
from evodyn._cli.explore import explore
from evodyn._cli.fit import fit
from evodyn._cli.individuals import individuals
from evodyn._cli.models import check, models, new
from evodyn._cli.process import prepare_process
from evodyn._cli.questions import evolve, pip
from evodyn._cli.regimes import regimes
from evodyn._cli.survey import survey

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _function in (
    models,
    new,
    check,
    analyze,
    explore,
    pip,
    evolve,
    individuals,
    survey,
    regimes,
    fit,
):
    app.command()(command(_function))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"evodyn {ed.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Adaptive dynamics on equilibria, cycles, chaos and noise.

    To begin, try: evodyn analyze holt_two_patch
    """


def main() -> None:
    """Run the command line."""
    prepare_process()
    app(prog_name="evodyn")
