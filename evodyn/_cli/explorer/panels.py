"""Each panel of the page, as numbers and sentences. The browser draws them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from contourpy import contour_generator

from evodyn._cli.explorer import results
from evodyn._cli.explorer.view import View
from evodyn._ecology.verdicts import SETTLED_KINDS
from evodyn._errors import FitnessJumps
from evodyn._figures.attractor import _shown
from evodyn._figures.marks import look_of
from evodyn._figures.signs import Plane
from evodyn._figures.simulation import MOST_PANELS, Series, series_of, spans_decades
from evodyn._figures.style import COLOURS, GREY, KIND_COLOURS, colour
from evodyn._files.record import Record
from evodyn._grids.invasibility import grid_effort, rows_of
from evodyn._invasion.gradient import _component
from evodyn._invasion.spans import between, share_of
from evodyn._model.vectors import MOST_WRITTEN, described, gathered_names, spread_names
from evodyn._report import verdict
from evodyn._strategies.strategy import Strategy

Panel = dict[str, Any]

# The mutants of a landscape: across the plot, and beside the resident, as shares of its width.
ACROSS, BESIDE = np.linspace(0, 1, 151), np.linspace(-0.02, 0.02, 17)


def dynamics(view: View) -> Panel:
    """The resident's densities over time, in a chart for each species and variable."""
    found = results.attractor(view)
    record = Record(results.dynamics(view))
    if found.kind in SETTLED_KINDS and found.kind not in ("equilibrium", "cycle"):
        record = Record(record.data.isel({record.own("time"): slice(_shown(record))}))
    groups: dict[str, list[Series]] = {}
    for one in series_of(record):
        groups.setdefault(one.name, []).append(one)
    for name, group in groups.items():
        if len(group) > len(COLOURS):
            total = np.sum([one.values for one in group], axis=0)
            groups[name] = [group[0]._replace(detail="total", values=total)]
    charts = list(groups.items())
    if len(charts) > MOST_PANELS:
        charts = [("density", [one for group in groups.values() for one in group])]
    return {
        "time": record["time"].values[[0, -1]],
        "discrete": record.discrete,
        "charts": [_chart(name, group) for name, group in charts],
        "text": verdict.paragraph(
            verdict.ecology(found),
            verdict.densities(found),
            found.reason,
            "The chart shows the way there from the start." if found.kind == "equilibrium" else "",
        ),
    }


def _chart(name: str, group: list[Series]) -> Panel:
    courses = [one.values for one in group]
    lines = [
        {
            "label": f"{one.name} {one.detail}".strip(),
            "times": one.times,
            "values": one.values,
            "colour": colour(index),
        }
        for index, one in enumerate(group)
    ]
    return {"name": name, "lines": lines, "log": spans_decades(courses) and np.min(courses) > 0}


def landscape(view: View) -> Panel:
    """The fitness of every mutant against the resident, and the direction of selection."""
    found = results.attractor(view)
    trait = view.plotted()
    resident = float(found.model._defaults[trait])
    close = share_of(view.axis(), *view.limits(), resident) + BESIDE
    mutants = np.unique(between(view.axis(), *view.limits(), np.append(ACROSS, close)))
    (row,) = rows_of([found._resident], trait, mutants, grid_effort(10 * len(mutants)))
    panel = {
        "trait": trait,
        "resident": resident,
        "mutants": mutants,
        "log": view.axis().logarithmic,
    }
    # A mutant that leaves no offspring at all has no place on the axis.
    panel |= {"fitness": np.where(abs(row.fitness) > 1e20, np.nan, row.fitness), "error": row.error}
    at = f"At {trait} = {resident:.6g}"
    if np.isnan(row.fitness).all():
        return panel | {"text": f"{at} there is no resident to invade. {row.reason}"}
    try:
        gradient = _component(found, trait)
    except FitnessJumps as jump:
        return panel | {"text": str(jump)}
    slope, error = float(gradient.value), float(gradient.error)
    if view.shares():  # That slope is for the whole way to the corner, of which only some is left.
        if resident == 1:
            return panel | {"text": f"{at} no other share is left."}
        slope, error = slope / (1 - resident), error / (1 - resident)
    text = f"{at} the selection gradient is zero within its error, {error:.1g}."
    if abs(slope) > error:
        text = (
            f"{at} selection favours {'higher' if slope > 0 else 'lower'} values: its gradient is "
            f"{verdict.number(slope, error=error)}."
        )
    return panel | {"text": text}


def plot(view: View, draft: bool = False) -> Panel:
    """The regions of the invasibility plot, as `ed.plot` has them."""
    result = results.invasibility(view, draft)
    plane = Plane(Record(result))
    fitness, error = plane.field("fitness"), plane.field("error")
    kinds = plane.field("kind")[:, 0].astype(str)
    missing = np.ravel(np.isnan(fitness).all(axis=1))
    slope = plane.quotient(fitness)
    borders = plane.edges(plane.x)

    def rising(sign: int) -> list[np.ndarray]:
        contours = contour_generator(plane.x, plane.y, sign * slope.T, fill_type="OuterOffset")
        regions: Any = zip(*contours.filled(0, np.inf), strict=True)
        return [ring for points, ends in regions for ring in np.split(points, ends[1:-1])]

    def stretches(chosen: np.ndarray) -> list[Panel]:
        return [
            {
                "kind": kind,
                "colour": KIND_COLOURS.get(kind, GREY),
                "runs": plane.runs(plane.x, chosen & (kinds == kind)),
            }
            for kind in dict.fromkeys(kinds[chosen])
        ]

    return {
        "trait": plane.trait,
        "span": view.limits(),
        "log": view.axis().logarithmic,
        "points": len(plane.x),
        "above": rising(1),
        "below": rising(-1),
        "undecided": [
            [left, right, bottom, top]
            for left, right, column in zip(
                borders, borders[1:], plane.undecided(fitness, error), strict=False
            )
            for bottom, top in plane.runs(plane.y, column)
        ],
        "missing": stretches(missing),
        "kinds": stretches(~missing),
        "several": plane.runs(plane.x, plane.field("attractors")[:, 0] > 1),
        "text": verdict.residents(result),
    }


def strategies(view: View, draft: bool = False) -> Panel:
    """The singular strategies. A draft scans coarsely, and seeks no distant invaders."""
    found = results.strategies(view, draft)
    trait = view.plotted()

    def entry(one: Strategy) -> Panel:
        name, marker, fill, _ = look_of(one.label, not draft and one.globally_uninvadable is False)
        return {
            "at": one._entries[trait],
            "name": name,
            "marker": marker,
            "colour": fill if one.convergence_stable else "white",
            "text": _locally(one) if draft else verdict.classified(one),
        }

    model, evolving = view.model(), view.evolving()
    vectors = model._structure.vectors
    moving = spread_names(vectors, [evolving])
    still = {name: value for name, value in model._defaults.items() if name not in moving}
    held = [
        described(vectors, {x: still[x] for x in spread_names(vectors, [name])}, "{:.6g}".format)
        for name in gathered_names(vectors, still)
    ]
    if len(held) > MOST_WRITTEN:
        held = ["the others at their sliders' values"]
    shown = [one for one in found if results.is_on_plot(view, one)]
    beside = [f"Off the plot: {entry(one)['text']}" for one in found if one not in shown]
    return {
        "strategies": list(map(entry, shown)),
        "notes": [*beside, *found.notes],
        "text": verdict.paragraph(
            f"Only {evolving} evolves here, with {verdict.joined(held)}." if held else "",
            f"Along the plot, the other shares of {evolving} keep their proportions."
            if len(moving) > 2
            else "",
            "This is a first look, and a closer one follows." if draft else "",
        ),
    }


def _locally(strategy: Strategy) -> str:
    name = verdict.NAMES.get(strategy.label, strategy.label)
    return f"{verdict.place(strategy)} is locally {name}. {strategy.reason}"


def trajectory(view: View) -> Panel:
    """The resident's trait under the canonical equation."""
    path = results.trajectory(view)
    trait = view.plotted()
    record = Record(path)
    ending = path.attrs["reason"]
    values = record.by_morph(trait, "time")[:, 0]
    if path.attrs["outcome"] == "converged":
        verb = "evolves to" if len(values) > 1 else "stays at"
        ending = f"{trait} {verb} {verdict.value_text(view.axis(), values[-1])}."
    story = verdict.paragraph(ending, verdict.events(path))
    return {
        "trait": trait,
        "span": view.limits(),
        "log": view.axis().logarithmic,
        "time": record["time"].values,
        "values": values,
        "text": story,
        "fate": f"From {trait} = {view.model()._defaults[trait]:.6g}: {story}",
    }


PANELS: dict[str, Callable[[View], Panel]] = {
    "dynamics": dynamics,
    "landscape": landscape,
    "plot-draft": lambda view: plot(view, draft=True),
    "plot": plot,
    "strategies-draft": lambda view: strategies(view, draft=True),
    "strategies": strategies,
    "trajectory": trajectory,
}
