"""Densities and variables over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.style import COLOURS, SEQUENTIAL, colour, legend, panels, symbol
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

MOST_PANELS = 4


class Series(NamedTuple):
    """One class of one morph of a species, or one entry of a variable.

    At a pulse it has two `values` with one of its `times`.
    """

    name: str
    detail: str
    times: np.ndarray
    values: np.ndarray

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [symbol(self.name), self.detail]))


def series_of(record: Record) -> list[Series]:
    """Every series of a simulation. Morphs and classes are numbered as their dimension is."""
    time = record.own("time")
    pulse = record.own("pulse")
    found = []
    times = record["time"].values
    pulses = record["pulse"].values if "pulse" in record else times[:0]
    shown = (pulses > times[0]) & (pulses <= times[-1] * (1 + 1e-12)) if len(pulses) else slice(0)
    for name in (*record.species, *record.variables):
        if name not in record.data:
            continue
        array = record.data[name].transpose(time, ...)
        inner = "class" if name in record.species else "entry"
        words = ["morph" if dim == record.own("morph") else inner for dim in array.dims[1:]]
        sides = [f"{name}_{side}" for side in ("before", "after") if f"{name}_{side}" in record]
        jumps = [record[side].transpose(pulse, ...).values[shown] for side in sides]
        # A sample that falls on a pulse comes after it, however it was rounded.
        samples = times * (1 + 1e-13) if jumps else times
        when = np.concatenate([*[pulses[shown]] * len(jumps), samples])
        order = np.argsort(when, kind="stable")
        course = np.concatenate([*jumps, array.values])[order]
        for index in np.ndindex(array.shape[1:]):
            values = course[(slice(None), *index)]
            numbers = [array[dim].values[i] for dim, i in zip(array.dims[1:], index, strict=True)]
            parts = zip(words, numbers, array.shape[1:], strict=True)
            detail = ", ".join(f"{word} {i}" for word, i, size in parts if size > 1)
            if not np.isnan(values).all():
                found.append(Series(name, detail, when[order], values))
    return found


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """A panel for each species and variable, or one for all."""
    record = Record(result)
    series = series_of(record)
    rows = panel_count(series)
    figure, axes = panels(ax, rows, size=(6.4, 1.6 + 1.4 * rows), sharex=True)
    time_courses(axes, record, series)
    return figure


def panel_count(series: Sequence[Series]) -> int:
    count = len({one.name for one in series})
    return count if 0 < count <= MOST_PANELS else 1


def time_courses(axes: Sequence[Axes], record: Record, series: Sequence[Series]) -> None:
    """Draw the series on one axes, or on one for each name."""
    names = list(dict.fromkeys(one.name for one in series))
    times = record["time"].values
    for ax, shown in zip(axes, [[n] for n in names] if len(axes) > 1 else [names], strict=True):
        lines = [one for one in series if one.name in shown]
        many = len(lines) > len(COLOURS)
        for index, one in enumerate(lines):
            label = one.label if len(shown) > 1 else one.detail
            ax.plot(
                one.times,
                one.values,
                ".-" if record.discrete and len(times) <= 150 else "-",
                color=mpl.colormaps[SEQUENTIAL](index / len(lines)) if many else colour(index),
                linewidth=1.3 if len(times) < 3000 else 0.6,
                markersize=4,
                label=label if not many or index in (0, len(lines) - 1) else None,
            )
        densities = all(name in record.species for name in shown)
        if len(shown) == 1:
            ax.set_ylabel(f"density of {symbol(shown[0])}" if densities else symbol(shown[0]))
        else:
            ax.set_ylabel("density" if densities else "density or value")
        scale_densities(ax, [one.values for one in lines])
        ax.margins(x=0)
        legend(ax, title=f"{len(lines)} series, dark to light" if many else None)
    axes[-1].set_xlabel("time step" if record.discrete else "time")


def spans_decades(series: Sequence[np.ndarray]) -> bool:
    """Whether a linear axis would flatten most of these values against zero."""
    if any((values < 0).any() for values in series):
        return False
    positive = [values[values > 1e-13 * np.nanmax(values)] for values in series]
    positive = [values for values in positive if len(values)]
    if not positive:
        return False
    typical = np.median([np.median(values) for values in positive])
    return bool(max(values.max() for values in positive) > 300 * typical)


def scale_densities(ax: Axes, series: Sequence[np.ndarray]) -> None:
    """A logarithmic axis where one is needed, and otherwise one that starts from zero."""
    if spans_decades(series):
        ax.set_yscale("log", nonpositive="mask")
    elif series:
        low, high = min(map(np.nanmin, series)), max(map(np.nanmax, series))
        # A small oscillation keeps its own range, and rounding in a constant does not.
        if low >= 0 and high > 0 and not 1e-7 * high < high - low < 0.3 * high:
            ax.set_ylim(-0.02 * high, 1.05 * high)
