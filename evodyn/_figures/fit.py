"""A fit against its data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.scales import scale_to
from evodyn._figures.sensitivity import entry_symbol
from evodyn._figures.style import GREY, INK, colour, heading, legend, panels
from evodyn._figures.vectors import entry_colour, entry_key, is_long
from evodyn._files.numbers import as_dataset
from evodyn._files.record import Record
from evodyn._invasion.estimate import Estimate

IN_HEADING = 3  # parameters


def draw(result: Any, ax: Axes | None) -> Figure:
    """Each trait along the condition that varies. With several or none, observed against fitted."""
    record = Record(data := as_dataset(result))
    labels = [str(label) for label in record["trait"].values]
    names = list(dict.fromkeys(label.partition("[")[0] for label in labels))
    varying = [n for n in record.parsed("conditions", []) if len(np.unique(data[n].values)) > 1]
    along = data[varying[0]].values if len(varying) == 1 else None
    along = along if along is not None and np.isfinite(along).all() else None
    size = (5.6, max(3.9, 0.9 + 2 * len(names)))
    figure, axes = panels(ax, len(names), size=size, sharex=along is not None)
    curve = None if along is None else getattr(result, "_curve", None)
    for column, label in enumerate(labels):
        name = label.partition("[")[0]
        panel = axes[names.index(name) % len(axes)]
        shared = len(axes) < len(names)
        several = shared or name != label
        tint = colour(column if several else 0)
        key = entry_symbol(label, record) + " " if several else ""
        titles: list[str | None] = [f"{key}observed", f"{key}fitted"]
        if (vector := record.vectors.get(name)) and not shared:
            at = next(at for at, entry in enumerate(vector.entries) if label.startswith(entry))
            tint = entry_colour(vector, at)
            titles = [None if is_long(vector) else key.strip(), None]
        observed, fitted = (record[field].values[:, column] for field in ("observed", "fitted"))
        panel.errorbar(
            fitted if along is None else along,
            observed,
            record["error"].values[:, column] if "error" in record else None,
            fmt="o",
            markersize=4,
            elinewidth=0.8,
            color=tint if several else INK,
            label=titles[0],
        )
        text = "trait" if shared else entry_symbol(name, record)
        traits = [record.axis(one) for one in (names if shared else [name])]
        # An error of measurement may carry a value to zero or below, where it must still be seen.
        positive = not (record["observed"].values[:, _columns(labels, name, shared)] <= 0).any()
        if positive:
            scale_to(panel, "y", *traits)
        if along is None:
            if positive:
                scale_to(panel, "x", *traits)
            _diagonal(panel, fitted)
            panel.set(xlabel=f"fitted {text}", ylabel=f"observed {text}")
        else:
            order = np.argsort(along)
            line = (
                (along[order], fitted[order]) if curve is None else (curve[0], curve[1][:, column])
            )
            panel.plot(*line, color=tint, linewidth=1.8, label=titles[1], zorder=1)
            panel.set_ylabel(f"evolved {text}")
    if along is not None:
        axes[-1].set_xlabel(entry_symbol(varying[0], record))
        if along.min() > 0 and along.max() > 50 * along.min():
            axes[-1].set_xscale("log")
    rows = zip(
        *(record[field].values for field in ("parameter", "estimate", "stderr")), strict=True
    )
    parts = [f"{entry_symbol(str(n), record)} = {Estimate(v, e)}" for n, v, e in rows]
    heading(axes[0], "\n".join(parts) if len(parts) <= IN_HEADING else f"{len(parts)} parameters")
    legend(axes[0], inside=True)
    for name, panel in zip(names, axes, strict=False):
        if (vector := record.vectors.get(name)) and len(axes) == len(names):
            if is_long(vector):
                entry_key(panel, vector)
            else:
                legend(panel)
    return figure


def _columns(labels: list[str], name: str, shared: bool) -> list[bool]:
    """Which columns of observations are in the panel of this trait."""
    return [shared or label.partition("[")[0] == name for label in labels]


def _diagonal(ax: Axes, fitted: np.ndarray) -> None:
    middle = float(fitted.mean())
    look: dict[str, Any] = {"color": GREY, "linewidth": 1, "label": "a perfect fit"}
    if ax.get_xscale() == "log":  # where matplotlib takes no slope
        ax.axline((middle, middle), (1.001 * middle, 1.001 * middle), **look)
    else:
        ax.axline((middle, middle), slope=1, **look)
