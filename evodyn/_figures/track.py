"""The evolutionary bifurcation diagram."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.marks import look_of, mark_events
from evodyn._figures.scales import STEADY, scale_to, steady
from evodyn._figures.style import legend, symbol
from evodyn._figures.vectors import curves, is_long, with_curves
from evodyn._files.record import Record
from evodyn._invasion.spans import as_plotted, from_plotted
from evodyn._model.axes import Axis

if TYPE_CHECKING:
    from xarray import Dataset


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """Each trait against the parameter, in a line that shows the strategy's label."""
    record = Record(result)
    parameter = str(result.attrs["parameter"])
    names = [name for name in record.evolving if name in result]
    size = (6.8, max(3.9, 1 + 1.5 * len(names)))
    figure, axes, others = with_curves(ax, record, names, size)
    shared = len(axes) < len(names)
    for index, name in enumerate(names):
        panel = axes[index % len(axes)]
        vector = record.vectors.get(name)
        scale_to(panel, "y", *map(record.axis, names if shared else [name]))
        entries = record.entries(name)
        for entry in entries:
            _lines(panel, record, entry, named=bool(shared or vector) and not is_long(vector))
        text = symbol(name, record.declared(name))
        panel.set_ylabel("singular strategy" if shared else f"singular {text}")
        steady(panel, np.hstack([record.by_morph(x, "step") for x in entries]), record.axis(name))
    along = symbol(parameter, record.declared(parameter))
    for name, panel in others.items():
        curves(panel, record, name, "step", result[parameter].values, along)
    for panel in axes:
        scale_to(panel, "x", record.axis(parameter))
    mark_events(axes, record.events())
    axes[-1].set_xlabel(along)
    legend(axes[0])
    return figure


def _lines(panel: Axes, record: Record, name: str, named: bool) -> None:
    """Those of the morphs in one scalar trait or entry."""
    verdicts = zip(record["label"].values, record["globally_uninvadable"].values, strict=True)
    looks = [look_of(str(label), safe is not None and not safe) for label, safe in verdicts]
    turns = [i for i in range(1, len(looks)) if looks[i] != looks[i - 1]]
    parameter = record.data[str(record.data.attrs["parameter"])].values
    points = np.column_stack([parameter, record.by_morph(name, "step")])
    at_events = record.by_morph(name, "event", "event_{}")
    events = np.column_stack([record["event_at"].values, at_events])
    joints = {turn: _joint(points, turn, events, record.axis(name)) for turn in turns}
    joints |= {0: points[0], len(looks): points[-1]}
    for first, last in zip([0, *turns], [*turns, len(looks)], strict=True):
        label, _, colour, dashes = looks[first]
        part = np.vstack([joints[first], points[first:last], joints[last]])
        style: dict[str, Any] = {
            "color": colour,
            "linestyle": dashes,
            "marker": "o" if len(looks) == 1 else "",
        }
        panel.plot(
            part[:, 0], part[:, 1:], linewidth=1.8, label=[label] * (part.shape[1] - 1), **style
        )
    if named:
        text = symbol(name, record.declared(name))
        row = _clearest(record, name)
        for value in points[row, 1:]:
            panel.annotate(text, (points[row, 0], value), (4, 4), textcoords="offset points")


def _clearest(record: Record, name: str) -> int:
    """The step at which an entry is furthest from its vector's others. For a scalar, the first."""
    vector = next((one for one in record.vectors.values() if name in one.entries), None)
    fellows = [x for x in vector.entries if x != name] if vector else []
    tables = [record.by_morph(x, "step") for x in fellows if record.of_trait(x) is not None]
    if not tables:
        return 0
    gaps = np.abs(np.hstack(tables) - record.by_morph(name, "step")[:, :1])
    return int(np.nanmin(gaps, axis=1).argmax())


def _joint(points: np.ndarray, turn: int, events: np.ndarray, axis: Axis) -> np.ndarray:
    """Where the label changes before step `turn`: at the event between the steps, or halfway."""
    points, events = _with_traits(as_plotted, axis, points), _with_traits(as_plotted, axis, events)
    extent = np.nan_to_num(np.ptp(points, axis=0))
    # A trait that stays put differs only by rounding, which says nothing of place.
    width = np.ptp(as_plotted(axis, [axis.low, axis.high])) if axis.bounded else 1.0
    rounding = np.append(0, np.full(len(extent) - 1, STEADY * width))
    scale = np.where(extent > rounding, extent, np.inf)
    before, after = points[turn - 1], points[turn]

    def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.sqrt(np.nansum(((a - b) / scale) ** 2, axis=-1))

    detours = distance(events, before) + distance(events, after) - distance(before, after)
    joint = (before + after) / 2
    if len(events) and detours.min() <= 0.5 * distance(before, after):
        joint = events[detours.argmin()]
    return _with_traits(from_plotted, axis, joint)


def _with_traits(convert: Callable[..., np.ndarray], axis: Axis, rows: np.ndarray) -> np.ndarray:
    """Rows of the parameter and then the morphs' traits, with the traits converted."""
    return np.concatenate([rows[..., :1], convert(axis, rows[..., 1:])], axis=-1)
