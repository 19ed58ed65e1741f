"""Parameters, traits and starting densities that follow from the grid's values."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._grids.pieces import Piece, failure
from evodyn._grids.points import Grid, Points
from evodyn._grids.traced import Traced
from evodyn._model.values import as_densities, as_dict, as_numbers
from evodyn._model.vectors import completed, spread_names


class _Values(dict[str, Any]):
    """The grid's values at a point. Any other parameter or trait can be looked up too."""

    __slots__ = ("others", "vectors")

    def __missing__(self, name: str) -> Any:
        for vector in self.vectors.values():
            if name == vector.name or name in vector.entries:
                entries = self.others | completed({vector.name: vector}, self, self.others)
                return vector.joined(entries) if name == vector.name else entries[name]
        if name not in self.others:
            raise unknown_name("parameter, trait or axis", name, [*self, *self.others])
        return self.others[name]


class Derivation:
    """A user's `derive(values)`, checked at a few points."""

    def __init__(self, derive: Callable[..., Any], grid: Grid) -> None:
        if not callable(derive):
            raise ModelError(f"derive must be a function derive(values) -> dict, not {derive!r}.")
        self._derive = derive
        self._grid = grid
        self._others = grid.defaults()
        rows = list(grid.values(grid.samples()).values())
        self._check(rows)
        self._traced = Traced.of(self._call, rows, widest=1024)

    def _call(self, *point: Any) -> Any:
        values = _Values(zip(self._grid.axes, point, strict=True))
        values.others = self._others
        values.vectors = self._grid.model._structure.vectors
        return as_dict(self._derive(values))

    def _check(self, rows: list[np.ndarray]) -> None:
        """Raise for mistakes that no point would escape."""
        errors = []
        for point in zip(*rows, strict=True):
            try:
                with np.errstate(all="ignore"):
                    result = self._call(*point)
            except Exception as error:
                errors.append(error)
            else:
                self._check_names(result)
        mistakes = (AttributeError, KeyError, ModelError, NameError, TypeError)
        if len(errors) == len(rows[0]) and isinstance(errors[0], mistakes):
            raise ModelError(f"derive failed. {failure(0, errors[0]).reason}") from errors[0]
        for at, name in enumerate(self._grid.axes):
            if name not in self._others and not errors and not self._reads(rows, at):
                raise unknown_name("parameter or trait", name, self._others)

    def _reads(self, rows: list[np.ndarray], at: int) -> bool:
        """Whether `derive` uses an axis, as it must if the model has no such name."""
        for point in zip(*rows, strict=True):
            try:
                if "Unread" in repr(self._call(*point[:at], _Unread(), *point[at + 1 :])):
                    return True
            except Exception:
                return True
        return False

    def _check_names(self, result: Any) -> None:
        if not isinstance(result, Mapping):
            raise ModelError(f'derive must return a dict such as {{"K": 2.0}}, not {result!r}.')
        structure = self._grid.model._structure
        known = [*self._others, *(one.name for one in (*structure.species, *structure.variables))]
        for vector in structure.vectors.values():
            some = [entry for entry in vector.entries if entry in result]
            if some and (vector.simplex or vector.name in result):
                raise ModelError(f"derive returns {some[0]!r}. Return the whole {vector.name!r}.")
        sharers = structure.sharing.species if structure.sharing else []
        for name in result.keys() & {structure.species[at].name for at in sharers}:
            raise ModelError(
                f"derive cannot set the start of {name!r}, which shares a class. Run a survey for "
                "each start."
            )
        for name in spread_names(structure.vectors, result):
            if name in self._grid.axes:
                raise ModelError(f"derive returns {name!r}, which is an axis of the grid already.")
            if name not in known:
                raise unknown_name("parameter, trait, species or variable", name, known)

    def apply(self, points: Points) -> tuple[list[str], list[Piece]]:
        """Change the points in place. Returns the names that were set, and the failures."""
        rows = list(self._grid.values(points.index).values())
        errors: dict[int, Exception] = {}
        if self._traced:
            everywhere = np.arange(len(points.index))
            found = {name: (everywhere, values) for name, values in self._traced(rows).items()}
        else:
            found = self._one_by_one(rows, errors)
        for name, (at, values) in found.items():
            self._assign(points, name, np.asarray(at), values, errors)
        return list(found), [failure(points.index[row], errors[row]) for row in sorted(errors)]

    def _one_by_one(self, rows: list[np.ndarray], errors: dict[int, Exception]) -> dict[str, Any]:
        found: dict[str, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
        with np.errstate(all="ignore"):
            for row, point in enumerate(zip(*rows, strict=True)):
                try:
                    result = self._call(*point)
                    if type(result) is not dict or not result.keys() <= found.keys():
                        self._check_names(result)
                except Exception as error:
                    errors[row] = error
                    continue
                for name, value in result.items():
                    found[name][0].append(row)
                    found[name][1].append(value)
        return found

    def _assign(
        self, points: Points, name: str, at: np.ndarray, values: Any, errors: dict[int, Exception]
    ) -> None:
        """Set the rows `at`. If any value is refused, find which by halving."""
        structure = points.base._structure
        (column, shape) = points.column(name)
        try:
            if len(at) == 1:
                numbers = self._checked(name, values[0])[None]
            else:
                numbers = self._checked(name, values)
            if name in structure.vectors and numbers.ndim < 2:
                raise ModelError(f"derive gave {name!r} one number. Give it shape {shape}.")
            if numbers.shape[1:] not in ((), shape):
                raise ModelError(
                    f"derive gave {name!r} the shape {numbers.shape[1:]}. Give it shape {shape}."
                )
            if name in [one.name for one in structure.variables] and np.isinf(numbers).any():
                raise ModelError(f"derive gave the variable {name!r} an infinite start.")
            column[at] = numbers.reshape(len(at), -1)
        except ModelError as error:
            if len(at) == 1:
                errors.setdefault(int(at[0]), error)
                return
            for half in slice(len(at) // 2), slice(len(at) // 2, None):
                self._assign(points, name, at[half], values[half], errors)

    def _checked(self, name: str, values: Any) -> np.ndarray:
        structure = self._grid.model._structure
        if name in structure.traits:
            return structure.trait_values(name, values)
        if name in structure.vectors:
            return structure.vectors[name].joined(structure.entry_values({name: values}, {}))
        if name in [one.name for one in structure.species]:
            return as_densities(values, name)
        return as_numbers(values, f"The derived value of {name!r}")


class _Unread:
    """A value that cannot be used for anything."""

    __hash__ = __bool__ = __eq__ = None  # type: ignore
