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
from evodyn._figures.style import GREY, INK, colour, heading, legend, panels, symbol
from evodyn._figures.vectors import along_entries, is_long, profile
from evodyn._invasion.spans import as_plotted, close_up
from evodyn._model.axes import Axis
from evodyn._model.vectors import Vector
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
        return _symbol(self.strategy, self.name)

    @property
    def axis(self) -> Axis:
        return Axis.of(self.strategy.model._entries[self.name])

    @property
    def flat(self) -> bool:
        """Whether all that there is to see is rounding error."""
        within = (np.abs(self.fitness) <= self.error).all()
        return bool(within) and not self.strategy.attractor._resident.precision.random

    @property
    def invader(self) -> float | None:
        """That of a vector lies on none of its entries' lines."""
        value = (self.strategy.best_invader or {}).get(self.name)
        return value if value is not None and self.values[0] <= value <= self.values[-1] else None


class Row(NamedTuple):
    """The landscapes along a trait or its entries, with a closer window on crowded strategies."""

    strategies: list[Strategy]
    vector: Vector | None
    curves: list[Curve]
    detail: tuple[float, float] | None


def draw(result: Strategy | Sequence[Strategy], ax: Axes | None) -> Figure:
    """A row for each evolving trait. In `ax`, the landscapes of all share one panel."""
    strategies = [result] if isinstance(result, Strategy) else list(result)
    names = list(dict.fromkeys(name for one in strategies for name in one.traits))
    rows = [_row([one for one in strategies if name in one.traits], name) for name in names]
    several = len(strategies) > 1
    if ax is not None:
        curves = [curve for row in rows for curve in row.curves]
        rows = [rows[0]._replace(curves=curves, detail=None)]
    columns = (
        2 if ax is None and any(row.detail or row.vector and row.curves for row in rows) else 1
    )
    size = (3.2 + 3.6 * columns, 1.2 + 2.5 * len(rows))
    figure, axes = panels(ax, len(rows), columns, size=size)
    for index, row in enumerate(rows):
        free = axes[index * columns : (index + 1) * columns]
        if row.curves:
            panel = free.pop(0)
            key = _panel(panel, row.curves, several, None)
            if row.detail:
                panel = free.pop(0)
                _panel(panel, row.curves, several, row.detail)
                heading(panel, "Detail")
            legend(panel, key)
        if row.vector and free:
            _profiles(free.pop(0), row.strategies, row.vector, several)
        for panel in free:
            panel.remove()
    if len(strategies) == 1:
        (one,) = strategies
        title = look_of(one.label, one.globally_uninvadable is False).name
        scalars = [name for name in names if name in one._entries]
        places = [f"{_symbol(one, name)} = {trait_text(one, name)}" for name in scalars]
        text = f": {', '.join(places)}" if places else ""
        heading(axes[0], f"{title[0].upper()}{title[1:]}{text}")
    return figure


def _row(strategies: list[Strategy], name: str) -> Row:
    vector = strategies[0].model._structure.vectors.get(name)
    entries = [] if is_long(vector) else vector.entries if vector else [name]
    curves = [Curve(one, x, *one._landscape(x)) for one in strategies for x in entries]
    return Row(strategies, vector, curves, None if vector else _detail(curves))


def _symbol(strategy: Strategy, name: str) -> str:
    return symbol(name, strategy.model._structure.traits[name].symbol)


def _profiles(ax: Axes, strategies: list[Strategy], vector: Vector, several: bool) -> None:
    """The entries of each strategy's morphs, and those of a single strategy's best invader."""
    entries = [strategies[0].model._entries[entry] for entry in vector.entries]
    scale_to(ax, "y", *map(Axis.of, entries))
    for index, one in enumerate(strategies):
        look = look_of(one.label, one.globally_uninvadable is False)
        label = f"{index + 1}: {look.name}" if several else "residents"
        tint = colour(index) if several else look.colour
        profile(ax, vector, one.traits[vector.name], color=tint, label=label)
        invader = (one.best_invader or {}).get(vector.name)
        if invader is not None and not several:
            style = {"linestyle": "--"} if is_long(vector) else INVADER
            profile(ax, vector, invader, **style | {"color": INK, "label": "best invader"})
    along_entries(ax, vector, symbol(vector.name, entries[0].symbol))
    legend(ax)


def _detail(curves: list[Curve]) -> tuple[float, float] | None:
    places = [value for one in curves for value in np.ravel(one.strategy._entries[one.name])]
    places += [one.invader for one in curves if one.invader is not None]
    return close_up(curves[0].axis, places, curves[0].values[0], curves[0].values[-1])


def _panel(
    ax: Axes, curves: list[Curve], several: bool, window: tuple[float, float] | None
) -> list[Line2D | Patch]:
    """Draw landscapes with their errors, residents and invaders, and return the curves' key."""
    mixed = len({one.name for one in curves}) > 1
    key, heights = [], []
    # The entries of several strategies' vectors would need too many colours.
    by_entry = mixed and any(one.name not in one.strategy.traits for one in curves)
    names = list(dict.fromkeys(one.name for one in curves))
    widest = 0.0
    scale_to(ax, "x", *(one.axis for one in curves))
    for index, one in enumerate(curves):
        tint = colour(names.index(one.name) if by_entry else index)
        low, high = window or (-np.inf, np.inf)
        shown = (one.values >= low) & (one.values <= high)
        values = one.values[shown]
        fitness = one.fitness[shown]
        error = one.error[shown]
        # A mutant that leaves no offspring at all has no place on the axis.
        fitness = np.where(np.abs(fitness) > 1e20, np.nan, fitness)
        words = [one.symbol] if mixed else []
        if several and not by_entry:
            words.append(f"resident {trait_text(one.strategy, one.name)}")
        if one.flat:
            words.append(f"neutral to ± {error.max():.0e}")
            fitness, error = 0 * fitness, 0 * error
        (line,) = ax.plot(values, fitness, color=tint, linewidth=1.6)
        line.set_label(", ".join(words) or None)
        if words:
            key.append(line)
        band: dict[str, Any] = {"color": tint, "alpha": 0.25, "linewidth": 0}
        ax.fill_between(values, fitness - error, fitness + error, **band)
        along = as_plotted(one.axis, values)
        heights.append(np.interp(np.linspace(along[0], along[-1], 100), along, fitness))
        widest = max(widest, np.nanmedian(error))
        residents = np.ravel(one.strategy._entries[one.name])
        mark(ax, residents, np.zeros(len(residents)), one.strategy)
        if one.invader is not None and (height := one.strategy.best_invader_fitness):
            alone = len(one.strategy.best_invader or ()) == 1
            text = "best invader" if alone else "best invader,\nover all its traits"
            ax.plot(one.invader, float(height), label=text, clip_on=False, zorder=4, **INVADER)
    across = "entry" if by_entry else "trait"
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel=f"mutant {across if mixed else curves[0].symbol}", ylabel="invasion fitness")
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
