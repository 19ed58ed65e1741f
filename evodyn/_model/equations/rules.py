"""The graph as the functions that a Python model would have."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from evodyn._model.equations.arrays import assembled
from evodyn._model.equations.changes import Change
from evodyn._model.equations.formulas import Formulas, Given, Morph
from evodyn._model.equations.graph import SIZE, Node
from evodyn._model.equations.indices import OWN, Index, Indices, Over, aligned, joined, shape_of

RESIDENT = Index(Over.MORPHS, "j", 0)  # in a fitness function

Values = dict[str, Any]


class Line(NamedTuple):
    """Rows or columns, as an array over some `indices`.

    Those of a shared class each stand for several: one for each morph of a `partner`.
    """

    numbers: np.ndarray
    indices: Indices
    partner: Indices = ()

    @staticmethod
    def of(node: Node | None, partner: Indices = ()) -> "Line":
        if node is None:
            return Line(np.zeros((), int), (), partner)
        return Line(np.array(node.constant, int), node.indices, partner)


class Term(NamedTuple):
    """A `result` of the formulas, an array over `indices`, in those rows that are `kept`."""

    result: int
    indices: Indices
    rows: Line
    kept: np.ndarray
    columns: Line


class Matrix(Formulas):
    """`rule(trait, env, p)`: a species' G or J, or its σ for so many `noises`.

    `partners` names, for each class, the species that shares it, if one does.
    """

    def __init__(
        self, changes: Sequence[Change], partners: Sequence[str | None], noises: int | None = None
    ) -> None:
        self._partners = list(partners)
        self._noises = noises
        self._listed: dict[Index, str] = {}
        self._terms: list[Term] = []
        results: dict[Node, int] = {}
        for change in changes:
            partner = (change.partner.morph,) if change.partner else ()
            self._listed |= dict([change.partner] if change.partner else [])
            rows = Line.of(change.rows, partner)
            for (factor, _), node in change.terms.items():
                read = factor.value
                self._listed |= zip(read.morphs[1:], read.species[1:], strict=True)
                columns = Line.of(next(iter(factor.inputs), None), read.morphs[1:])
                result = results.setdefault(node, len(results))
                self._terms.append(Term(result, node.indices, rows, change.kept, columns))
        super().__init__(list(results), [one.line for one in changes if one.line])

    def __call__(self, trait: Values, env: Any, p: Values) -> Any:
        given = Given(p, env, {OWN: Morph(trait)})
        for index, species in self._listed.items():
            given = given.listing(index, species)
        values = self.values(given)
        starts = np.cumsum([0, *map(np.size, values)])
        widths = [len(env.morphs(one)[1]) if one else 1 for one in self._partners]
        rows = np.cumsum([0, *widths])
        columns = rows if self._noises is None else np.arange(self._noises + 1)
        shape = int(rows[-1]), int(columns[-1])
        if not values:
            return jnp.zeros(shape)
        sources, cells = [], []
        # The largest comes first, since a whole matrix is then taken as it is.
        for term in sorted(self._terms, key=lambda term: -np.size(values[term.result])):
            source = starts[term.result] + _numbered(np.shape(values[term.result]))
            every = joined([term.indices, *term.rows[1:], *term.columns[1:]])
            cell = _placed(term.rows, rows, every, given) * shape[1]
            cell = cell + _placed(term.columns, columns, every, given)
            source, cell, kept = np.broadcast_arrays(
                aligned(source, term.indices, every),
                cell,
                aligned(term.kept, term.rows.indices, every),
            )
            sources.append(source[kept])
            cells.append(cell[kept])
        entries = jnp.concatenate([jnp.ravel(value) for value in values])
        flat = assembled(
            entries, np.concatenate(sources), np.concatenate(cells), rows[-1] * shape[1]
        )
        return flat.reshape(shape)


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _placed(line: Line, firsts: np.ndarray, every: Indices, given: Given) -> np.ndarray:
    """Rows or columns of the matrix, in which each class begins at one of the `firsts`."""
    places = aligned(firsts[line.numbers], line.indices, every)
    for index in line.partner:
        places = places + aligned(np.arange(len(given.morphs[index].density)), (index,), every)
    return places


class Entries(Formulas):
    """An array of some `shape`, whose entries the changes give. `in_space`, each has the places."""

    def __init__(self, changes: Sequence[Change], shape: tuple[int, ...], in_space: bool) -> None:
        results = [change.value for change in changes if change.value]
        super().__init__(results, [one.line for one in changes if one.line])
        self._shape = shape
        self._in_space = in_space
        self._counted = [shape_of(node.indices) for node in results]
        self._has_places = [len(node.indices) > len(shape_of(node.indices)) for node in results]
        sources, cells, first = [], [], 0
        for change, node, own in zip(changes, results, self._counted, strict=True):
            rows = Line.of(change.rows)
            source = aligned(first + _numbered(own), node.indices[: len(own)], rows.indices)
            sources.append(np.broadcast_to(source, rows.numbers.shape)[change.kept])
            cells.append(rows.numbers[change.kept])
            first += np.prod(own, dtype=int)
        self._sources = np.concatenate(sources)
        self._cells = np.concatenate(cells)

    def array(self, given: Given) -> Any:
        places = given.z.shape if self._in_space else ()
        entries = []
        values = zip(self.values(given), self._counted, self._has_places, strict=True)
        for value, counted, has_places in values:
            if self._in_space and not has_places:
                value = jnp.asarray(value)[..., None]
            entries.append(jnp.broadcast_to(value, (*counted, *places)).reshape(-1, *places))
        size = int(np.prod(self._shape))
        flat = assembled(jnp.concatenate(entries), self._sources, self._cells, size)
        return flat.reshape(self._shape + places)


class Dynamics(Entries):
    """`rule(env, p)`: a variable's rate, or its next value."""

    def __call__(self, env: Any, p: Values) -> Any:
        return self.array(Given(p, env))


class Transport(Entries):
    """`rule(n, trait, env, p)`: the change of one type of a species in space."""

    def __call__(self, n: Any, trait: Values, env: Any, p: Values) -> Any:
        return self.array(Given(p, env, {OWN: Morph(trait, n)}))


class Profile(Entries):
    """`rule(z)`: a start at these places."""

    def __call__(self, z: Any) -> Any:
        return self.array(Given({}, places=z))


class Rate(Formulas):
    """`rule(size, trait, env, p)`: the development, mortality or fecundity of an individual."""

    def __call__(self, size: Any, trait: Values, env: Any, p: Values) -> Any:
        return self.values(Given(p, env, {OWN: Morph({**trait, SIZE: size})}))[0]


class Threshold(Formulas):
    """`rule(trait, p)`: the size at which a stage starts."""

    def __call__(self, trait: Values, p: Values) -> Any:
        return self.values(Given(p, morphs={OWN: Morph(trait)}))[0]


class Fitness(Formulas):
    """`rule(mutant, resident, p)`: an invasion fitness in closed form."""

    def __call__(self, mutant: Values, resident: Values, p: Values) -> Any:
        return self.values(Given(p, morphs={OWN: Morph(mutant), RESIDENT: Morph(resident)}))[0]


class OfParameters(Formulas):
    """`rule(p)`: a period, the time of a pulse, or the setting of a noise, which has a `shape`."""

    def __init__(self, results: Sequence[Node], lines: Sequence[int], shape: Any = ()) -> None:
        super().__init__(results, lines)
        self._shape = shape

    def __call__(self, p: Mapping[str, Any], numpy: Any = jnp) -> Any:
        return numpy.stack(self.values(Given(p, numpy=numpy))).reshape(self._shape)


def given_by(node: Node) -> Any:
    """A number, or a function of the parameters."""
    return OfParameters([node], [node.line]) if node.constant is None else float(node.constant)
