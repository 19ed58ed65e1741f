"""The grid and its curves as a Dataset."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._bifurcations.census import Census
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.findings import Finding
from evodyn._bifurcations.grid import Nodes
from evodyn._bifurcations.plane import Plane
from evodyn._model.labels import dataset_of

if TYPE_CHECKING:
    from xarray import Dataset


def dataset(
    plane: Plane, axes: dict[str, np.ndarray], nodes: Nodes, curves: list[list[Crossing]]
) -> "Dataset":
    own, shape = plane.space.base.structure.own_name, [len(axis) for axis in axes.values()]
    censuses = [nodes[node] for node in sorted(nodes)]
    curves = sorted(map(_distinct, curves), key=lambda curve: (curve[0].kind, -len(curve)))
    sides = [one for curve in curves for point in curve for one in (point.before, point.after)]
    examples = {one.signature: one for one in censuses + sides}
    regions = {signature: index for index, signature in enumerate(examples)}

    def by_node(values: list[Any], kind: type) -> tuple[Any, np.ndarray]:
        return list(axes), np.array(values, kind).reshape(shape)

    def by_strategy(read: Callable[[Finding], Any], blank: Any, kind: type) -> Any:
        table = _padded([list(map(read, one.findings)) for one in censuses], blank, kind)
        return [*axes, own("strategy")], table.reshape(*shape, table.shape[1])

    def by_point(rows: list[list[Any]], blank: Any, kind: type) -> Any:
        return (own("boundary"), own("point")), _padded(rows, blank, kind)

    fields = {
        "regime": by_node([one.regime for one in censuses], str),
        "undecided": by_node([one.undecided for one in censuses], bool),
        "reason": by_node([one.reason for one in censuses], object),
        "in_region": by_node([regions[one.signature] for one in censuses], int),
        "label": by_strategy(lambda one: one.label, "", str),
        "at_bound": by_strategy(lambda one: any(one.inward), False, bool),
        "globally_uninvadable": by_strategy(lambda one: one.globally_uninvadable, None, object),
        "kind": by_strategy(lambda one: one.kind, "", str),
        "period": by_strategy(lambda one: one.period, np.nan, float),
        "region_regime": (own("region"), np.array([one.regime for one in examples.values()], str)),
        "region_description": (
            own("region"),
            np.array([_words(plane, c) for c in examples.values()]),
        ),
        "boundary_kind": (own("boundary"), np.array([curve[0].kind for curve in curves], str)),
    }
    variables = {own(name): field for name, field in fields.items()}
    for entry, name in enumerate(plane.space.names):
        variables[name] = by_strategy(lambda one, entry=entry: one.x[entry], np.nan, float)
    for name in axes:
        rows = [[plane.values(one.place)[name] for one in curve] for curve in curves]
        variables[own(f"boundary_{name}")] = by_point(rows, np.nan, float)
    banks = [_banks(curve) for curve in curves]
    more = {"boundary_error": by_point([[one.error for one in c] for c in curves], np.nan, float)}
    for side, name in enumerate(("boundary_left", "boundary_right")):
        more[name] = by_point(
            [[regions[pair[side].signature] for pair in b] for b in banks], -1, int
        )
    for name, field in more.items():
        while (name := own(name)) in variables:  # a parameter may be named "error" or "left"
            name += "_"
        variables[name] = field
    attrs = {"over": json.dumps(list(axes)), "evolving": json.dumps(plane.space.names)}
    return dataset_of(
        "regimes",
        plane.space.base,
        variables,
        axes,
        **attrs,
        tol=plane.space.tol,
        seed=plane.space.seed,
    )


def _padded(rows: Sequence[list[Any]], blank: Any, kind: type) -> np.ndarray:
    width = max(map(len, rows), default=0)
    return np.array([row + [blank] * (width - len(row)) for row in rows], kind).reshape(
        len(rows), width
    )


def _distinct(curve: list[Crossing]) -> list[Crossing]:
    """A curve through a node crosses two edges there."""
    places = np.array([one.place for one in curve])
    moved = np.append(True, np.abs(np.diff(places, axis=0)).max(axis=1) > 1e-6)
    return [one for one, kept in zip(curve, moved, strict=True) if kept]


def _banks(curve: list[Crossing]) -> list[tuple[Census, Census]]:
    """The censuses to the left and right of each point, with both parameters going from → to."""
    places = np.array([one.place for one in curve])
    ways = np.gradient(places, axis=0) if len(curve) > 1 else places
    banks = []
    for one, way in zip(curve, ways, strict=True):
        across = np.subtract(one.after.place, one.before.place)
        leftwards = way[0] * across[1] > way[1] * across[0]
        banks.append((one.after, one.before) if leftwards else (one.before, one.after))
    return banks


def _words(plane: Plane, census: Census) -> str:
    """All that tells a region from the others, as in "css at x = 0 + repeller; cycle"."""
    strategies, attractors = [], []
    for one in census.findings:
        held = zip(plane.space.names, one.x, one.inward, strict=True)
        bounds = ", ".join(f"{name} = {x:g}" for name, x, inward in held if inward)
        afar = " (invadable)" * one.invadable_from_afar
        strategies.append(one.label + f" at {bounds}" * bool(bounds) + afar)
        lost = f" without {', '.join(one.lost)}" * bool(one.lost)
        attractors.append(f"{one.turns}-" * bool(one.turns) + one.kind + lost)
    if not strategies:
        return census.regime
    shown = attractors[:1] if len({*attractors}) == 1 else attractors
    return f"{' + '.join(strategies)}; {', '.join(shown)}"
