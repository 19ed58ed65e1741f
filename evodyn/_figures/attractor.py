"""An attractor: its densities if it sits still, and otherwise its time course and its orbit."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._ecology.results import Attractor
from evodyn._ecology.verdicts import SETTLED_KINDS
from evodyn._figures import patches, places, sizes
from evodyn._figures.courses import course_of, state_of
from evodyn._figures.simulation import (
    Series,
    panel_count,
    series_of,
    spans_decades,
    time_courses,
)
from evodyn._figures.style import beside, canvas, colour, heading, legend, panels, symbol
from evodyn._files.record import Record

_TITLES = {"quasiperiodic": "Quasiperiodic orbit", "chaotic": "Chaos", "stochastic": "Stochastic"}


def draw(result: Attractor | Sequence[Attractor], ax: Axes | None) -> Figure:
    """One attractor, or several in one plane."""
    if not isinstance(result, Attractor):
        return draw(result[0], ax) if len(result) == 1 else _together(result, ax)
    if places.has_places(result):
        return places.draw(result, ax, _one, title_of(result))
    if sizes.has_sizes(result):
        return sizes.draw(result, ax, _one)
    if patches.has_patches(result):
        return patches.draw(result, ax, _one, title_of(result))
    return _one(result, ax)


def _one(result: Attractor, ax: Axes | None) -> Figure:
    if result.kind == "equilibrium":
        figure, ax = canvas(ax)
        _bars(ax, series_of(course_of(result)))
        heading(ax, title_of(result))
        return figure
    record = course_of(result)
    series = series_of(record)
    rows = panel_count(series)
    plane = None
    if result.kind in SETTLED_KINDS and ax is None:
        plane = _plane([series], record.discrete)
    if plane is None:
        figure, axes = panels(ax, rows, size=(6.4, 1.6 + 1.4 * rows), sharex=True)
    else:
        figure, axes, tall = beside(rows)
        _orbits(tall, plane, [result])
    if result.kind in SETTLED_KINDS and result.kind != "cycle":
        record = Record(record.data.isel({record.own("time"): slice(_shown(record))}))
    time_courses(axes, record, series_of(record))
    heading(axes[0], title_of(result))
    return figure


def title_of(found: Attractor) -> str:
    """The kind of attractor, with its period or its Lyapunov exponent."""
    title = _TITLES.get(found.kind, found.kind.capitalize())
    if found.kind == "cycle":
        title += f" of period {found.period:.5g}"
    if found.kind == "chaotic":
        title += f", Lyapunov exponent {found.lyapunov:.2g}"
    if found.extinct and found.kind != "extinct":
        title += f", without {', '.join(map(symbol, found.extinct))}"
    return title


def _shown(record: Record) -> int:
    """How many samples of an orbit that never closes can be told apart on a time axis."""
    return 121 if record.discrete else record["time"].size // 5


def _bars(ax: Axes, series: list[Series]) -> None:
    names = list(dict.fromkeys(one.name for one in series))
    values = np.array([one.values[0] for one in series])
    colours = [colour(names.index(one.name)) for one in series]
    bars = ax.bar(range(len(series)), values, 0.7, color=colours)
    if len(series) <= 12:
        ax.bar_label(bars, fmt="%.4g", fontsize="small", padding=2)
        labels = [one.label.replace(", ", "\n") for one in series]
        ax.set_xticks(range(len(series)), labels, fontsize="small" if len(series) > 6 else None)
    else:
        owners = np.array([one.name for one in series])
        middles = [np.flatnonzero(owners == name).mean() for name in names]
        ax.set_xticks(middles, [symbol(name) for name in names])
        ax.set_xlabel("morphs and classes, in order")
    if values.min() >= 0 and values.max() > 1000 * values[values > 0].min(initial=np.inf):
        ax.set_yscale("log")
    ax.set(ylabel="value at equilibrium", xlim=(-1, len(series)))


Plane = tuple[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]]


def _plane(courses: list[list[Series]], discrete: bool) -> Plane | None:
    """The labels of two coordinates that show these orbits, and each orbit in them."""
    joined = [np.concatenate([one.values for one in same]) for same in zip(*courses, strict=True)]
    spread = np.array([np.ptp(values) for values in joined])
    largest = np.array([np.abs(values).max() for values in joined])
    names = np.array([one.name for one in courses[0]])
    kin = np.array([largest[names == name].max() for name in names])
    moving = [i for i in np.argsort(-spread, kind="stable") if spread[i] > 1e-7 * kin[i]]
    if len(moving) > 1:
        other = next((i for i in moving if names[i] != names[moving[0]]), moving[1])
        i, j = sorted((moving[0], other))
        labels = courses[0][i].label, courses[0][j].label
        return labels, [(course[i].values, course[j].values) for course in courses]
    if not moving or not discrete:
        return None
    label = courses[0][moving[0]].label
    orbits = [course[moving[0]].values for course in courses]
    pairs = [
        (values[:-1], values[1:]) if len(values) > 1 else (values, values) for values in orbits
    ]
    return (f"{label} at step $t$", f"{label} at step $t + 1$"), pairs


def _orbits(ax: Axes, plane: Plane, attractors: Sequence[Attractor]) -> None:
    (across, up), orbits = plane
    for index, ((x, y), found) in enumerate(zip(orbits, attractors, strict=True)):
        closed = found.kind in ("equilibrium", "cycle", "extinct")
        label = fill(f"{index}: {title_of(found)}", 28) if len(orbits) > 1 else None
        if found._community.system.discrete or len(x) == 1:
            style: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgewidth": 0}
            style |= {"markersize": 7 if closed else 1.5, "rasterized": not closed}
        else:
            style = {"linewidth": 1.5 if closed else 0.4}
        ax.plot(x, y, color=colour(index), label=label, **style)
    for scale, values in zip(
        (ax.set_xscale, ax.set_yscale), zip(*orbits, strict=True), strict=True
    ):
        if spans_decades(values) and all((one > 0).all() for one in values):
            scale("log")
    ax.set(xlabel=across, ylabel=up)


def _together(attractors: Sequence[Attractor], ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, (6.4, 3.9))
    records = [_in_company(found) for found in attractors]
    courses = [series_of(record) for record in records]
    alike = len({tuple(one.label for one in course) for course in courses}) == 1
    if alike and (plane := _plane(courses, records[0].discrete)):
        _orbits(ax, plane, attractors)
    else:
        for index, (found, course) in enumerate(zip(attractors, courses, strict=True)):
            times, values = course[0].times, course[0].values
            style: dict[str, Any] = {
                "color": colour(index),
                "label": fill(f"{index}: {title_of(found)}", 28),
            }
            ax.plot(times, values, **style) if len(times) > 1 else ax.axhline(values[0], **style)
        ax.set(xlabel="time", ylabel=courses[0][0].label)
    legend(ax)
    return figure


def _in_company(found: Attractor) -> Record:
    """Beside other attractors, extinction is a point and not the way to it."""
    ended = found.kind == "extinct" and found._resident.settled
    return state_of(found) if ended else course_of(found)
