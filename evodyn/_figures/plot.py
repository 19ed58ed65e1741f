"""The natural figure for any result."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from evodyn._errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The file whose `draw(result, ax)` draws each result.
_DATASETS = {
    "simulation": "simulation",
    "pairwise_invasibility": "invasibility",
    "mutual_invasibility": "coexistence",
    "trait_evolution": "coexistence",
    "evolve": "trajectory",
    "substitutions": "trajectory",
    "individuals": "individuals",
    "track": "track",
    "regimes": "regimes",
    "survey": "survey",
    "sensitivity": "sensitivity",
    "fit": "fit",
}
_CLASSES = {
    "Attractor": "attractor",
    "Strategy": "landscape",
    "Sensitivity": "sensitivity",
    "Fit": "fit",
}
_LISTED = ("attractor", "landscape")
_MARKED = ("invasibility", "coexistence")


def plot(
    result: Any, *, ax: "Axes | None" = None, strategies: Sequence[Any] | Any = None
) -> "Figure":
    """Draw any result of evodyn, and return the matplotlib Figure.

    With `ax`, the main panel is drawn there, and no figure is made. `strategies` are singular
    strategies to mark on an invasibility plot.
    """
    from matplotlib.axes import Axes

    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    figure = _figure_of(result)
    draw = import_module(f"evodyn._figures.{figure}").draw
    if strategies is None:
        return draw(result, ax)
    marks = list(strategies) if isinstance(strategies, list | tuple) else [strategies]
    if figure not in _MARKED or any(_by_class(one) != "landscape" for one in marks):
        raise ModelError(
            "strategies= marks the results of ed.singular_strategies on an invasibility plot."
        )
    return draw(result, ax, marks)


def _by_class(result: Any) -> str | None:
    kind = type(result)
    return _CLASSES.get(kind.__name__) if kind.__module__.startswith("evodyn.") else None


def _figure_of(result: Any) -> str:
    from xarray import Dataset

    if isinstance(result, Dataset):
        if figure := _DATASETS.get(str(result.attrs.get("result"))):
            return figure
        raise ModelError(
            "This Dataset does not say which result it is, or is a saved attractor or strategy, "
            "whose figure needs the model. Pass a result as evodyn returned it, or use xarray's "
            "own .plot()."
        )
    if isinstance(result, list | tuple):
        if not result:
            raise ModelError("There is nothing to plot: the list is empty.")
        figure, *others = {_by_class(one) for one in result}
        if figure and figure in _LISTED and not others:
            return figure
    elif figure := _by_class(result):
        return figure
    raise ModelError(
        f"There is no figure for this {type(result).__name__}. Pass a Dataset from evodyn, an "
        "Attractor, a Strategy, a list of either, a Sensitivity or a Fit."
    )
