"""The points of a survey: their parameters, traits, starting densities and random streams."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident import Sized, start_state
from evodyn._ecology.resident.starts import resident_in
from evodyn._ecology.solver import solver_of
from evodyn._errors import ModelError, unknown_name
from evodyn._model.community import Community
from evodyn._model.model import Model, Structure, require_model
from evodyn._model.shares import SUM_TOLERANCE
from evodyn._model.states import entries_of, state_of
from evodyn._model.system import System
from evodyn._model.values import as_dict, as_numbers
from evodyn._model.vectors import completed

MAX_POINTS = 2 * 10**7


@dataclass(frozen=True, eq=False)
class Points:
    """Some points of a grid. Every array has a row for each; `index` is its place in the grid."""

    base: Model
    tol: float
    index: np.ndarray
    params: np.ndarray
    traits: np.ndarray
    start: np.ndarray
    streams: np.ndarray
    sized: Sized | None  # the attractor from which a structured species takes its sizes

    @cached_property
    def system(self) -> System:
        return Community.of(self.base, None).system

    @property
    def seeds(self) -> np.ndarray:
        """Small enough for any generator."""
        return (self.streams >> 33).astype(int)

    def take(self, rows: Any) -> "Points":
        names = "index", "params", "traits", "start", "streams"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def model(self, params: Any, traits: Any) -> Model:
        """The model with one row of numbers, which may be traced."""
        parts = zip(self.system.param_slices, self.system.program.shapes, strict=True)
        leaves = [params[part].reshape(shape)[()] for part, shape in parts]
        return Model.tree_unflatten(self.base._structure, [*leaves, *traits])

    def orbits(self) -> Orbits:
        params, traits, start = (rows.T.copy() for rows in (self.params, self.traits, self.start))
        orbits = Orbits.starting(self.system, params, traits, state_of(self.system, start))
        orbits.key = np.array([self.streams >> 32, self.streams & 0xFFFFFFFF], float)
        if self.sized is not None:
            starts = [self.sized.with_densities(self.system.named(row)) for row in self.start]
            solver_of(self.system).inherit(orbits, Community.of(self.base, None), starts)
        return orbits

    def column(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """A view of a parameter, a trait or a start, flat in each row, and its true shape."""
        structure, system = self.base._structure, self.system
        if name in structure.param_names:
            at = structure.param_names.index(name)
            return self.params[:, system.param_slices[at]], system.program.shapes[at]
        if name in structure.traits:
            return self.traits[:, list(structure.traits).index(name), None], ()
        if vector := structure.vectors.get(name):
            first = list(structure.traits).index(vector.entries[0])
            return self.traits[:, first : first + vector.size], (vector.size,)
        at = system.names.index(name)
        shapes = [one.density.shape for one in structure.species]
        shapes += [one.initial.shape for one in structure.variables]
        return self.start[:, system.entry_slices[at]], shapes[at]


class Grid:
    """Every combination of the axes' values. With `free`, an axis need not be in the model."""

    def __init__(
        self, model: Model, over: Any, free: bool, start: Any, tol: float, seed: int
    ) -> None:
        self.axes = _axes(require_model(model), over, free)
        self.shape = tuple(map(len, self.axes.values()))
        self.size, self.tol, self.seed = prod(self.shape), tol, seed
        if self.size > MAX_POINTS:
            raise ModelError(
                f"That is {self.size:,} points, and the limit is {MAX_POINTS:,}. Use fewer values, "
                "or survey the grid in parts."
            )
        arrays = {k: v[0] for k, v in self.axes.items() if np.ndim(model.params.get(k, 0))}
        self.model = model.with_params(**arrays)
        community = Community.of(self.model, None)
        if start is None or isinstance(as_dict(start), Mapping):
            self.start = community.start_entries(start)
        else:
            self.start = entries_of(community.system, start_state(community, start).z)
        self.sized = start if isinstance(start, Sized) else None
        earlier = resident_in(start)
        if earlier is not None and earlier.detail is not None:
            self.sized = Sized(community.system.named(self.start), earlier)

    @property
    def sizes(self) -> tuple[np.ndarray, ...] | None:
        """The meshes, and the shapes on them, with which sizes or places start."""
        return None if self.sized is None else self.sized.detail.shapes

    def values(self, index: np.ndarray) -> dict[str, np.ndarray]:
        places = np.unravel_index(index, self.shape)
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), places, strict=True)}

    def samples(self) -> np.ndarray:
        """A few points, far apart, at which to try a user's function."""
        return np.unique([0, int(0.618 * self.size), self.size - 1])

    def describe(self, index: int) -> str:
        return ", ".join(f"{k} = {v:.6g}" for k, v in self.values(np.array(index)).items())

    def points(self, index: np.ndarray) -> Points:
        numbers, values = Community.of(self.model, None).numbers, self.values(index)
        params, traits, start = (np.tile(row, (len(index), 1)) for row in (*numbers, self.start))
        streams = self._streams(values)
        points = Points(self.model, self.tol, index, params, traits, start, streams, self.sized)
        values = completed(self.model._structure.vectors, values, self.model._defaults)
        for name in values.keys() & self.defaults().keys():
            points.column(name)[0][:] = values[name][:, None]
        return points

    def defaults(self) -> dict[str, Any]:
        return {**self.model.params, **self.model._defaults}

    def _streams(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """A hash of the seed and of a point's values, but not of its place in the grid."""
        total = np.zeros(len(next(iter(values.values()))), "uint64")
        for name, value in {**self.defaults(), **values}.items():
            digest = hashlib.sha256(f"{self.seed} {name}".encode(errors="replace")).digest()
            bits = _mix(np.ravel(value + 0.0).view("uint64") ^ np.frombuffer(digest[:8], "<u8"))
            total += bits if name in values else bits.sum()
        return _mix(total)


def _mix(bits: np.ndarray) -> np.ndarray:
    """The finaliser of the SplitMix64 generator."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ bits >> shift) * np.uint64(factor)
    return bits ^ bits >> 31


def _check_shares(structure: Structure, axes: dict[str, np.ndarray]) -> None:
    """The shares that no axis names take what is left, so there must be some at every point."""
    for vector in (one for one in structure.vectors.values() if one.simplex):
        named = [entry for entry in vector.entries if entry in axes]
        most = sum(axes[entry].max() for entry in named)
        if len(named) == vector.size or most > 1 + SUM_TOLERANCE:
            raise ModelError(
                f"The shares {' and '.join(named)} leave no room for the others at some points of "
                f"this grid. Give the axes other names, and set {vector.name!r} with derive=."
            )


def _axes(model: Model, over: Any, free: bool) -> dict[str, np.ndarray]:
    over = as_dict(over)
    if not isinstance(over, Mapping) or not over:
        raise ModelError(
            'over must be a dict of parameters or traits with their values, as in {"K": '
            f"np.linspace(1, 10, 50)}}, not {over!r}."
        )
    structure, axes = model._structure, {}
    for name, given in over.items():
        if name in [one.name for one in (*structure.species, *structure.variables)]:
            raise ModelError(
                f"{name!r} is a species or a variable. To survey its start, give the axis another "
                f'name, as in over={{"x0": ...}}, derive=lambda v: {{"{name}": v["x0"]}}.'
            )
        if name in structure.vectors:
            raise ModelError(
                f"Trait {name!r} is a vector. Survey one of its entries, such as "
                f"{structure.vectors[name].entries[0]!r}, or give the axis another name and set "
                "the whole vector with derive=."
            )
        if name not in (*model.params, *structure.traits) and not (free and isinstance(name, str)):
            raise unknown_name("parameter or trait", name, [*model.params, *structure.traits])
        if isinstance(given, range) and len(given) > MAX_POINTS:
            raise ModelError(f"{name!r} has {len(given):,} values. The limit is {MAX_POINTS:,}.")
        values = as_numbers(given, f"A value of {name!r}")
        if values.ndim != 1 or not len(values):
            raise ModelError(
                f"The values of {name!r} must be a flat list of one or more numbers. To hold it "
                "fixed, use model.with_params(); to vary one element of an array, use derive=."
            )
        axes[name] = structure.trait_values(name, values) if name in structure.traits else values
    _check_shares(structure, axes)
    return axes
