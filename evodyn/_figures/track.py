"""The evolutionary bifurcation diagram."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.marks import look_of, mark_events
from evodyn._figures.style import legend, panels, steady, symbol
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """Each trait against the parameter, in a line that shows the strategy's label."""
    record, parameter = Record(result), str(result.attrs["parameter"])
    names = [name for name in record.parsed("evolving", []) if name in result]
    figure, axes = panels(ax, len(names), size=(6.8, max(3.9, 1 + 1.5 * len(names))), sharex=True)
    verdicts = zip(record["label"].values, record["globally_uninvadable"].values, strict=True)
    looks = [look_of(str(label), safe is not None and not safe) for label, safe in verdicts]
    turns = [i for i in range(1, len(looks)) if looks[i] != looks[i - 1]]
    shared = len(axes) < len(names)
    for index, name in enumerate(names):
        panel, text = axes[index % len(axes)], symbol(name, record.declared(name))
        points = np.column_stack([result[parameter].values, record.by_morph(name, "step")])
        at_events = record.by_morph(record.own(f"event_{name}"), "event")
        events = np.column_stack([record["event_at"].values, at_events])
        width = np.ptp(record.traits[name]["bounds"])
        widths = np.append(0, np.full(at_events.shape[1], width if width < np.inf else 1.0))
        joints = {turn: _joint(points, turn, events, widths) for turn in turns}
        joints |= {0: points[0], len(looks): points[-1]}
        for first, last in zip([0, *turns], [*turns, len(looks)], strict=True):
            label, _, colour, dashes = looks[first]
            part = np.vstack([joints[first], points[first:last], joints[last]])
            style: dict[str, Any] = {
                "color": colour,
                "linestyle": dashes,
                "marker": "o" * (len(looks) == 1),
            }
            panel.plot(
                part[:, 0], part[:, 1:], linewidth=1.8, label=[label] * (part.shape[1] - 1), **style
            )
        for value in points[0, 1:] if shared else ():
            panel.annotate(text, (points[0, 0], value), (4, 4), textcoords="offset points")
        panel.set_ylabel("singular strategy" if shared else f"singular {text}")
        steady(panel, points[:, 1:], record.traits[name]["bounds"])
    mark_events(axes, record.events())
    axes[-1].set_xlabel(symbol(parameter, record.declared(parameter)))
    legend(axes[0])
    return figure


def _joint(points: np.ndarray, turn: int, events: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Where the label changes before step `turn`: at the event between the steps, or halfway."""
    extent = np.nan_to_num(np.ptp(points, axis=0))
    # A trait that stays put differs only by rounding, which says nothing of place.
    scale = np.where(extent > 1e-6 * widths, extent, np.inf)
    before, after = points[turn - 1], points[turn]

    def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.sqrt(np.nansum(((a - b) / scale) ** 2, axis=-1))

    detours = distance(events, before) + distance(events, after) - distance(before, after)
    if len(events) and detours.min() <= 0.5 * distance(before, after):
        return events[detours.argmin()]
    return (before + after) / 2
