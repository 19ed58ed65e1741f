"""The `explore` command."""

import sys
from importlib.util import find_spec
from typing import Annotated

import typer

from evodyn._cli.common import ModelName, Report, Seed, Settings, Tolerance
from evodyn._cli.questions import _range
from evodyn._ecology.resident import solver_options
from evodyn._errors import ModelError
from evodyn._model.values import whole


def explore(
    model: ModelName,
    trait: Annotated[
        str | None,
        typer.Argument(metavar="[TRAIT]", help="The trait to plot first. By default, the first."),
    ] = None,
    port: Annotated[
        int, typer.Option(help="The port on 127.0.0.1.  [default: a free one]", show_default=False)
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
    span: Annotated[
        str | None,
        typer.Option("--range", metavar="FROM:TO", help="The values. By default, the bounds."),
    ] = None,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
) -> Report:
    """Move sliders in a browser, and see what evolves."""
    if find_spec("tornado") is None:
        raise ModelError(
            'The explorer is an extra. Install it with: pip install "evodyn[explore]", or in a '
            'copy of the source with: pip install ".[explore]"'
        )
    from evodyn._cli.explorer.server import serve
    from evodyn._cli.explorer.view import first_view

    port = whole(port, "--port", 0, 65535)
    view = first_view(model, settings or [], trait, *solver_options(tol, seed))
    if span is not None:
        view = view._replace(span=_range(view.model(), view.plotted(), span)).checked()

    def announce(address: str) -> None:
        # What the model prints goes to standard error, and this does not.
        typer.echo(f"Exploring {model} at {address} (press Ctrl-C to stop)", file=sys.__stdout__)

    serve(view, port, announce, browser=not no_browser)
    return Report("Stopped.", None)
