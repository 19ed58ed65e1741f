"""Parameters ranked by how strongly they move a strategy."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.style import (
    BLUE,
    COLOURS,
    INK,
    VERMILION,
    colour,
    heading,
    legend,
    panels,
    symbol,
)
from evodyn._figures.vectors import along_entries, is_long
from evodyn._files.numbers import as_dataset
from evodyn._files.record import Record

MOST = 20  # parameters shown


def entry_symbol(label: str, record: Record) -> str:
    """The label of a name, or of one of its entries such as K[0]."""
    name, bracket, index = label.partition("[")
    return symbol(name, record.declared(name)) + bracket + index


def draw(result: Any, ax: Axes | None) -> Figure:
    """Bars for the traits, and curves for each long vector. `ax` gets the first of these."""
    data = as_dataset(result)
    record = Record(data)
    names = np.array([str(label).partition("[")[0] for label in record["trait"].values])
    long = [name for name in dict.fromkeys(names.tolist()) if is_long(record.vectors.get(name))]
    long = [name for name in long if (names == name).sum() > len(COLOURS)]  # Few may evolve.
    if not long:
        return _bars(record, ax)
    dimension = record.own("trait")
    others = ~np.isin(names, long)
    count = len(long) + int(others.any())
    figure, axes = panels(ax, count, size=(6.6, 0.6 + 3 * count))
    for name, panel in zip(long, axes, strict=False):
        _curves(panel, Record(data.isel({dimension: names == name})), name)
    if len(axes) > len(long):
        _bars(Record(data.isel({dimension: others})), axes[-1])
    return figure


def _curves(ax: Axes, record: Record, name: str) -> None:
    """The response of a vector's entries, to each of the parameters that move them most."""
    vector = record.vectors[name]
    numbers = [int(str(label).split("[")[1][:-1]) for label in record["trait"].values]
    entries = np.unique(numbers)
    sizes = np.nan_to_num(record["parameter_value"].values, posinf=0, neginf=0)
    values = (record["derivative"].values * sizes).reshape(len(entries), -1, len(sizes))
    errors = (record["error"].values * abs(sizes)).reshape(values.shape)
    order = np.argsort(-np.nan_to_num(np.abs(values)).max(axis=(0, 1)), kind="stable")
    for rank, column in enumerate(order[: len(COLOURS)]):
        label = entry_symbol(str(record["parameter"].values[column]), record)
        for value, error in zip(values[..., column].T, errors[..., column].T, strict=True):
            ax.plot(entries, value, color=colour(rank), linewidth=1.6, label=label)
            band: dict[str, Any] = {"color": colour(rank), "alpha": 0.25, "linewidth": 0}
            ax.fill_between(entries, value - error, value + error, **band)
    ax.axhline(0, color=INK, linewidth=0.8)
    along_entries(ax, vector, "parameter × derivative")
    top = f"; the top {len(COLOURS)} of {len(order)}" if len(order) > len(COLOURS) else ""
    heading(ax, f"What moves {entry_symbol(name, record)}{top}")
    legend(ax)


def _bars(record: Record, ax: Axes | None) -> Figure:
    """Bars of elasticity with their errors, the largest on top. Each trait has its own colour."""
    traits = [entry_symbol(str(label), record) for label in record["trait"].values]
    held = record["at_bound"].values.astype(bool)
    values, errors = record["elasticity"].values, record["elasticity_error"].values
    text = "elasticity: % change in the trait per % in the parameter"
    if (np.isnan(values) & np.isfinite(record["derivative"].values)).any():  # a trait is 0
        sizes = np.nan_to_num(record["parameter_value"].values, posinf=0, neginf=0)
        values = record["derivative"].values * sizes
        errors = record["error"].values * abs(sizes)
        text = "parameter × derivative"
    order = np.argsort(-np.nan_to_num(np.abs(values)).max(axis=0), kind="stable")[:MOST]
    shown = np.flatnonzero(~held)
    places = np.arange(len(order))
    height = 1.3 + len(order) * min(0.2 + 0.08 * len(shown), 0.5)
    width = 6.6 if len(shown) > 1 else 5.6  # Several traits need room for a key.
    figure, (panel,) = panels(ax, size=(width, max(height, 2.2)))
    for rank, row in enumerate(shown):
        value = values[row, order]
        error = errors[row, order]
        thickness = 0.8 / len(shown)
        level = places + (rank - (len(shown) - 1) / 2) * thickness
        signed = [BLUE if number > 0 else VERMILION for number in value]
        colours = signed if len(shown) == 1 else colour(rank)
        panel.barh(level, value, thickness, color=colours, label=traits[row])
        visible = np.isfinite(error) & (error > 3e-3 * np.nan_to_num(np.abs(value)).max())
        style = {"fmt": "none", "ecolor": INK, "elinewidth": 1, "capsize": 2}
        panel.errorbar(value[visible], level[visible], xerr=error[visible], **style)
        for place in level[np.isnan(value)]:
            panel.annotate(" no derivative", (0, place), va="center", fontsize="small")
    labels = record["parameter"].values[order]
    panel.set_yticks(places, [entry_symbol(str(label), record) for label in labels])
    panel.set_ylim(len(order) - 0.4, -0.6)
    panel.axvline(0, color=INK, linewidth=0.8)
    panel.use_sticky_edges = False
    sizes = np.nan_to_num(np.abs(values)).max(), np.nan_to_num(errors, posinf=0).max()
    if sizes[0] <= sizes[1] < 1e-6:
        panel.set_xlim(-1, 1)  # Nothing moves it: do not magnify the rounding.
    panel.set_xlabel(text)
    parts = [f"What moves {', '.join(traits[row] for row in shown)}"] if len(shown) else []
    parts += [f"a bound holds {traits[row]}" for row in np.flatnonzero(held)]
    if values.shape[1] > MOST:
        parts.append(f"the top {MOST} of {values.shape[1]}")
    heading(panel, "; ".join(parts))
    if len(shown) > 1:
        legend(panel)
    return figure
