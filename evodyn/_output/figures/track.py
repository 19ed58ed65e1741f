"""The evolutionary bifurcation diagram."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._output.figures.marks import look_of, mark_events
from evodyn._output.figures.style import legend, panels, steady, symbol
from evodyn._output.record import Record

if TYPE_CHECKING:
    from xarray import Dataset


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """Each trait against the parameter, in a line that shows the strategy's label."""
    record, parameter = Record(result), str(result.attrs["parameter"])
    names = [name for name in record.parsed("evolving", []) if name in result]
    figure, axes = panels(ax, len(names), size=(6.8, max(3.9, 1 + 1.5 * len(names))), sharex=True)
    along, labels = result[parameter].values, record["label"].values
    invadable = np.zeros(len(along), bool)
    if "globally_uninvadable" in record:
        invadable = np.array(
            [v is not None and v == 0 for v in record["globally_uninvadable"].values]
        )
    looks = [look_of(str(label), far) for label, far in zip(labels, invadable, strict=True)]
    turns = [i for i in range(1, len(looks)) if looks[i] != looks[i - 1]]
    shared = len(axes) < len(names)
    for index, name in enumerate(names):
        panel, values = axes[index % len(axes)], record.by_morph(name, "step")
        text = symbol(name, record.declared(name))
        for first, last in zip([0, *turns], [*turns, len(looks)], strict=True):
            label, _, colour, dashes = looks[first]
            # A step that lies on an event has a label of its own, and no length.
            if last - first == 1 and len(looks) > 1 and labels[first] in ("neutral", "undecided"):
                label, colour, dashes = None, looks[first - 1 if first else 1][2], "-"
            part = slice(first, last + 1)
            style = {"color": colour, "linestyle": dashes, "marker": "o" * (len(looks) == 1)}
            for column in values[part].T:
                panel.plot(along[part], column, linewidth=1.8, label=label, **style)
        panel.set_ylabel("singular strategy" if shared else f"singular {text}")
        if shared:
            for value in values[0]:
                panel.annotate(text, (along[0], value), (4, 4), textcoords="offset points")
        steady(panel, values, record.traits[name]["bounds"])
    mark_events(axes, record.events())
    axes[-1].set_xlabel(symbol(parameter, record.declared(parameter)))
    legend(axes[0])
    return figure
