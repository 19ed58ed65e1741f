"""The fitness of mutants among the residents of a strategy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from evodyn._figures.marks import INVADER, look_of, mark
from evodyn._figures.scales import scale_to
from evodyn._figures.style import GREY, colour, heading, legend, panels, symbol
from evodyn._invasion.spans import as_plotted, close_up
from evodyn._model.axes import Axis
from evodyn._report.verdict import trait_text
from evodyn._strategies.strategy import Strategy

DEPTH = 12  # the axis goes no deeper than this many times the typical fitness


class Curve(NamedTuple):
    """One strategy's landscape along one trait."""

    strategy: Strategy
    name: str
    values: np.ndarray
    fitness: np.ndarray
    error: np.ndarray

    @property
    def symbol(self) -> str:
        return symbol(self.name, self.strategy.model.traits[self.name].symbol)

    @property
    def axis(self) -> Axis:
        return Axis.of(self.strategy.model.traits[self.name])

    @property
    def flat(self) -> bool:
        """Whether all that there is to see is rounding error."""
        within = (np.abs(self.fitness) <= self.error).all()
        return bool(within) and not self.strategy.attractor._resident.precision.random

    @property
    def invader(self) -> float | None:
        value = (self.strategy.best_invader or {}).get(self.name)
        return value if value is not None and self.values[0] <= value <= self.values[-1] else None


def draw(result: Strategy | Sequence[Strategy], ax: Axes | None) -> Figure:
    """A panel for each evolving trait, and a closer one if its strategies are crowded together."""
    strategies = [result] if isinstance(result, Strategy) else list(result)
    names = list(dict.fromkeys(name for one in strategies for name in one.traits))
    rows = [
        [Curve(one, name, *one._landscape(name)) for one in strategies if name in one.traits]
        for name in names
    ]
    if ax is not None:
        rows = [[curve for row in rows for curve in row]]
    details = [_detail(row) if ax is None else None for row in rows]
    columns = 2 if any(details) else 1
    size = (3.2 + 3.6 * columns, 1.2 + 2.5 * len(rows))
    figure, axes = panels(ax, len(rows), columns, size=size)
    for index, (row, detail) in enumerate(zip(rows, details, strict=True)):
        panel = axes[index * columns]
        key = _panel(panel, row, len(strategies) > 1, None)
        if columns > 1 and detail:
            panel = axes[index * columns + 1]
            _panel(panel, row, len(strategies) > 1, detail)
            heading(panel, "Detail")
        elif columns > 1:
            axes[index * columns + 1].remove()
        legend(panel, key)
    if len(strategies) == 1:
        (one,) = strategies
        title = look_of(one.label, one.globally_uninvadable is False).name
        places = [f"{c.symbol} = {trait_text(one, c.name)}" for row in rows for c in row]
        heading(axes[0], f"{title[0].upper()}{title[1:]}: {', '.join(places)}")
    return figure


def _detail(curves: list[Curve]) -> tuple[float, float] | None:
    places = [value for one in curves for value in np.ravel(one.strategy.traits[one.name])]
    places += [one.invader for one in curves if one.invader is not None]
    return close_up(curves[0].axis, places, curves[0].values[0], curves[0].values[-1])


def _panel(
    ax: Axes, curves: list[Curve], several: bool, window: tuple[float, float] | None
) -> list[Line2D | Patch]:
    """Draw landscapes with their errors, residents and invaders, and return the curves' key."""
    mixed = len({one.name for one in curves}) > 1
    key, heights = [], []
    widest = 0.0
    scale_to(ax, "x", *(one.axis for one in curves))
    for index, one in enumerate(curves):
        low, high = window or (-np.inf, np.inf)
        shown = (one.values >= low) & (one.values <= high)
        values = one.values[shown]
        fitness = one.fitness[shown]
        error = one.error[shown]
        # A mutant that leaves no offspring at all has no place on the axis.
        fitness = np.where(np.abs(fitness) > 1e20, np.nan, fitness)
        words = [one.symbol] if mixed else []
        if several:
            words.append(f"resident {trait_text(one.strategy, one.name)}")
        if one.flat:
            words.append(f"neutral to ± {error.max():.0e}")
            fitness, error = 0 * fitness, 0 * error
        (line,) = ax.plot(values, fitness, color=colour(index), linewidth=1.6)
        line.set_label(", ".join(words) or None)
        if words:
            key.append(line)
        band: dict[str, Any] = {"color": colour(index), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(values, fitness - error, fitness + error, **band)
        along = as_plotted(one.axis, values)
        heights.append(np.interp(np.linspace(along[0], along[-1], 100), along, fitness))
        widest = max(widest, np.nanmedian(error))
        residents = np.ravel(one.strategy.traits[one.name])
        mark(ax, residents, np.zeros(len(residents)), one.strategy)
        if one.invader is not None and (height := one.strategy.best_invader_fitness):
            alone = len(one.strategy.best_invader or ()) == 1
            text = "best invader" if alone else "best invader,\nover all its traits"
            ax.plot(one.invader, float(height), label=text, clip_on=False, zorder=4, **INVADER)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel=f"mutant {'trait' if mixed else curves[0].symbol}", ylabel="invasion fitness")
    ax.margins(x=0.015)
    _limit(ax, np.concatenate(heights))
    if widest > 0.003 * np.ptp(ax.get_ylim()):
        key.append(Patch(color=GREY, alpha=0.3, linewidth=0, label="error"))
    return key


def _limit(ax: Axes, fitness: np.ndarray) -> None:
    """Keep a few hopeless mutants from flattening the rest."""
    known = fitness[np.isfinite(fitness) & (fitness != 0)]
    if not len(known):
        ax.set_yticks([0])
    elif known.min() < (floor := -DEPTH * max(np.median(np.abs(known)), known.max())):
        top = ax.dataLim.y1
        ax.set_ylim(floor, top + 0.08 * (top - floor))
