"""The grid and its curves as a Dataset."""

import json
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._bifurcations.census import Census
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.findings import Finding
from evodyn._bifurcations.geometry import cross
from evodyn._bifurcations.grid import Nodes
from evodyn._bifurcations.plane import Plane
from evodyn._model.labels import dataset_of, evolving_text, trait_variables

if TYPE_CHECKING:
    from xarray import Dataset

SAME_PLACE = 1e-6  # of a parameter's range

Curve = list[Crossing]
Variable = tuple[str | Sequence[str], np.ndarray]  # dimensions and values


class _Banks(NamedTuple):
    """The censuses beside a point of a curve, with both parameters going from → to."""

    left: Census
    right: Census


def dataset(
    plane: Plane, axes: dict[str, np.ndarray], nodes: Nodes, curves: list[Curve]
) -> "Dataset":
    return _Diagram(plane, axes, nodes, curves).dataset()


class _Diagram:
    """Censuses with one signature make a *region*. Some lie only between the nodes."""

    def __init__(
        self, plane: Plane, axes: dict[str, np.ndarray], nodes: Nodes, curves: list[Curve]
    ) -> None:
        self.plane = plane
        self.axes = axes
        self.own = plane.space.base.structure.own_name
        self.shape = [len(axis) for axis in axes.values()]
        self.censuses = [nodes[node] for node in sorted(nodes)]
        self.curves = sorted(map(_distinct, curves), key=lambda curve: (curve[0].kind, -len(curve)))
        points = [point for curve in self.curves for point in curve]
        beside = [one for point in points for one in (point.before, point.after)]
        self.examples: dict[Hashable, Census] = {
            one.signature: one for one in self.censuses + beside
        }
        self.regions = {signature: index for index, signature in enumerate(self.examples)}

    def dataset(self) -> "Dataset":
        space = self.plane.space
        variables = {self.own(name): field for name, field in self._fields().items()}
        by_entry: dict[str, Any] = {
            name: self._by_strategy(lambda one, at=entry: one.x[at], np.nan, float)
            for entry, name in enumerate(space.names)
        }
        variables |= trait_variables(space.base.structure, by_entry)
        for name in self.axes:
            variables[self.own(f"boundary_{name}")] = self._parameter_on_curves(name)
        for name, field in self._boundary_fields().items():
            name = self.own(name)
            while name in variables:  # A parameter may be named "error" or "left".
                name = self.own(f"{name}_")
            variables[name] = field
        return dataset_of(
            "regimes",
            space.base,
            variables,
            self.axes,
            over=json.dumps(list(self.axes)),
            evolving=evolving_text(space.base.structure, space.names),
            tol=space.tol,
            seed=space.seed,
        )

    def _fields(self) -> dict[str, Variable]:
        examples = self.examples.values()
        descriptions = [_words(self.plane, one) for one in examples]
        kinds = [curve[0].kind for curve in self.curves]
        return {
            "regime": self._by_node(lambda one: one.regime, str),
            "undecided": self._by_node(lambda one: one.undecided, bool),
            "reason": self._by_node(lambda one: one.reason, object),
            "in_region": self._by_node(lambda one: self.regions[one.signature], int),
            "label": self._by_strategy(lambda one: one.label, "", str),
            "at_bound": self._by_strategy(lambda one: any(one.inward), False, bool),
            "globally_uninvadable": self._by_strategy(
                lambda one: one.globally_uninvadable, None, object
            ),
            "kind": self._by_strategy(lambda one: one.kind, "", str),
            "period": self._by_strategy(lambda one: one.period, np.nan, float),
            "region_regime": (self.own("region"), np.array([one.regime for one in examples], str)),
            "region_description": (self.own("region"), np.array(descriptions)),
            "boundary_kind": (self.own("boundary"), np.array(kinds, str)),
        }

    def _boundary_fields(self) -> dict[str, Variable]:
        errors = [[point.error for point in curve] for curve in self.curves]
        banks = [_banks(curve) for curve in self.curves]
        left = [[self.regions[point.left.signature] for point in curve] for curve in banks]
        right = [[self.regions[point.right.signature] for point in curve] for curve in banks]
        return {
            "boundary_error": self._by_point(errors, np.nan, float),
            "boundary_left": self._by_point(left, -1, int),
            "boundary_right": self._by_point(right, -1, int),
        }

    def _parameter_on_curves(self, name: str) -> Variable:
        rows = [[self.plane.values(point.place)[name] for point in curve] for curve in self.curves]
        return self._by_point(rows, np.nan, float)

    def _by_node(self, read: Callable[[Census], object], dtype: type) -> Variable:
        values = np.array([read(one) for one in self.censuses], dtype)
        return list(self.axes), values.reshape(self.shape)

    def _by_strategy(
        self, read: Callable[[Finding], object], blank: object, dtype: type
    ) -> Variable:
        rows = [[read(one) for one in census.findings] for census in self.censuses]
        table = _padded(rows, blank, dtype)
        return [*self.axes, self.own("strategy")], table.reshape(*self.shape, table.shape[1])

    def _by_point(self, rows: Sequence[list[Any]], blank: object, dtype: type) -> Variable:
        return (self.own("boundary"), self.own("point")), _padded(rows, blank, dtype)


def _padded(rows: Sequence[list[Any]], blank: object, dtype: type) -> np.ndarray:
    width = max(map(len, rows), default=0)
    filled = [row + [blank] * (width - len(row)) for row in rows]
    return np.array(filled, dtype).reshape(len(rows), width)


def _distinct(curve: Curve) -> Curve:
    """A curve through a node crosses two edges there."""
    places = np.array([one.place for one in curve])
    steps = np.abs(np.diff(places, axis=0)).max(axis=1)
    later = [one for one, step in zip(curve[1:], steps, strict=True) if step > SAME_PLACE]
    return [curve[0], *later]


def _banks(curve: Curve) -> list[_Banks]:
    places = np.array([one.place for one in curve])
    # A single point has no direction, and any will do.
    directions = np.gradient(places, axis=0) if len(curve) > 1 else places
    banks = []
    for one, direction in zip(curve, directions, strict=True):
        across = np.subtract(one.after.place, one.before.place)
        if cross(direction, across) > 0:
            banks.append(_Banks(left=one.after, right=one.before))
        else:
            banks.append(_Banks(left=one.before, right=one.after))
    return banks


def _words(plane: Plane, census: Census) -> str:
    """All that tells a region from the others, as in "css at x = 0 + repeller; cycle"."""
    if not census.findings:
        return census.regime
    strategies = [_strategy_words(plane, one) for one in census.findings]
    attractors = [_attractor_words(one) for one in census.findings]
    if len(set(attractors)) == 1:
        attractors = attractors[:1]
    return f"{' + '.join(strategies)}; {', '.join(attractors)}"


def _strategy_words(plane: Plane, finding: Finding) -> str:
    words = finding.label
    entries = zip(plane.space.names, finding.x, finding.inward, strict=True)
    bounds = [f"{name} = {x:g}" for name, x, inward in entries if inward]
    if bounds:
        words += f" at {', '.join(bounds)}"
    if finding.invadable_from_afar:
        words += " (invaded from afar)"
    return words


def _attractor_words(finding: Finding) -> str:
    words = f"{finding.turns}-{finding.kind}" if finding.turns else finding.kind
    if finding.lost:
        words += f" without {', '.join(finding.lost)}"
    return words
