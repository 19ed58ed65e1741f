"""The fitness of mutants among the residents of a strategy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._evolution.strategy import Strategy
from evodyn._output.figures.marks import INVADER, look_of, mark
from evodyn._output.figures.style import GREY, colour, heading, legend, panels, symbol
from evodyn._output.verdict import trait_text

DEPTH = 12  # the axis goes no deeper than this many times the typical fitness


def draw(result: Strategy | Sequence[Strategy], ax: Axes | None) -> Figure:
    """A panel for each evolving trait, with a curve for each strategy."""
    strategies = [result] if isinstance(result, Strategy) else list(result)
    names = list(dict.fromkeys(name for one in strategies for name in one.traits))
    figure, axes = panels(ax, len(names), size=(6.8, 1.2 + 2.6 * len(names)))
    shared, drawn = len(axes) < len(names), {one: [] for one in axes}
    for row, name in enumerate(names):
        panel = axes[row % len(axes)]
        for index, strategy in enumerate(strategies):
            if name not in strategy.traits:
                continue
            label = symbol(name, strategy.model.traits[name].symbol)
            words = [label] * shared
            if len(strategies) > 1:
                words.append(f"resident {trait_text(strategy, name)}")
            shade = colour(index * len(names) + row if shared else index)
            drawn[panel].append(_curve(panel, strategy, name, shade, ", ".join(words)))
            panel.set_xlabel("mutant trait" if shared else f"mutant {label}")
    for panel, curves in drawn.items():
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        panel.set_ylabel("invasion fitness")
        panel.margins(x=0.015)
        _limit(panel, np.concatenate(curves))
        legend(panel)
    if len(strategies) == 1:
        one = strategies[0]
        title = look_of(one.label, one.globally_uninvadable is False)[0]
        places = [f"{symbol(n, one.model.traits[n].symbol)} = {trait_text(one, n)}" for n in names]
        heading(axes[0], f"{title[0].upper()}{title[1:]}: {', '.join(places)}")
    return figure


def _curve(ax: Axes, strategy: Strategy, name: str, shade: str, label: str) -> np.ndarray:
    """Draw one landscape with its error, residents and invader, and return its heights."""
    values, fitness, error = strategy._landscape(name)
    # A mutant that leaves no offspring at all has no place on the axis.
    fitness = np.where(np.abs(fitness) > 1e20, np.nan, fitness)
    ax.plot(values, fitness, color=shade, linewidth=1.6, label=label or None)
    ax.fill_between(values, fitness - error, fitness + error, color=shade, alpha=0.25, linewidth=0)
    residents = np.ravel(strategy.traits[name])
    mark(ax, residents, np.zeros(len(residents)), strategy)
    invader, height = strategy.best_invader, strategy.best_invader_fitness
    if invader and height and name in invader and values[0] <= invader[name] <= values[-1]:
        text = "best invader" if len(invader) == 1 else "best invader,\nover all its traits"
        ax.plot(invader[name], float(height), label=text, clip_on=False, zorder=4, **INVADER)
    return np.interp(np.linspace(values[0], values[-1], 100), values, fitness)


def _limit(ax: Axes, fitness: np.ndarray) -> None:
    """Keep a few hopeless mutants from flattening the rest."""
    known = fitness[np.isfinite(fitness)]
    floor = -DEPTH * max(np.median(np.abs(known)), known.max()) if len(known) else 0
    if floor < 0 and known.min() < floor:
        top = ax.dataLim.y1
        ax.set_ylim(floor, top + 0.08 * (top - floor))
