"""Classes that belong to two species, such as the hosts of one type with a parasite of one type.

The translation gives each morph a copy of the class for every morph of the other species. So a
rare mutant of either has the right G. The state then holds each pair twice, as *twins*, which
start equal and stay so. Rules and results read one of the copies, and any gap between the two
decays as the shared class would by itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError, unknown_name
from evodyn._model.environment import Environment, name_of
from evodyn._model.parts import Pulse, Species
from evodyn._model.translation import Parts, Runnable, Shapes
from evodyn._numerics.tracing import is_traced

if TYPE_CHECKING:
    from evodyn._model.model import Structure


@dataclass(frozen=True, eq=False)
class SharedClass:
    """A class of two species. `classes` has its number in each, as in {"host": 1, "parasite": 0}.

    In the matrices of each, it takes a row and a column for every morph of the other. Lists of
    numbers make an array of such classes. Rules read its densities with `env.shared(name)`, and a
    species' morphs with `env.morphs(name)`.
    """

    name: str
    classes: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ModelError(f"The first argument of a SharedClass is its name, not {self.name!r}.")
        pair = self.classes if isinstance(self.classes, Mapping) else {}
        numbers = {name: np.asarray(one) for name, one in pair.items()}
        whole = all(one.dtype.kind in "iu" and one.size for one in numbers.values())
        if len(numbers) != 2 or not whole or len({one.shape for one in numbers.values()}) > 1:
            raise ModelError(
                f"The shared class {self.name!r} needs its number among the classes of each of two "
                f'species, as in {{"host": 1, "parasite": 0}}, not {self.classes!r}.'
            )
        object.__setattr__(self, "classes", numbers)


@dataclass(frozen=True, eq=False)
class Link:
    """A shared class between two species, by their numbers and in their order.

    `kept` is 0 or 1, for the one whose copy is read. `classes` are flat.
    """

    name: str
    species: tuple[int, int]
    classes: tuple[np.ndarray, np.ndarray]
    shape: tuple[int, ...]
    kept: int


@dataclass(frozen=True, eq=False)
class Sharing:
    """The `Translation` of a model whose `declared` species have these `links`."""

    declared: "Structure"
    links: tuple[Link, ...]

    follows_morphs = True

    @staticmethod
    def of(declared: "Structure", shared: Sequence[SharedClass]) -> "Sharing":
        _check(declared, shared)
        return Sharing(declared, tuple(_link(declared, one, shared) for one in shared))

    @property
    def species(self) -> list[int]:
        """Those that share a class."""
        return sorted({at for link in self.links for at in link.species})

    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        declared, layout = self.declared, Layout(self, morphs)

        def viewing(rule: Any) -> Any:
            return _Viewing(rule, layout) if callable(rule) else rule

        species = [
            replace(
                one,
                growth=viewing(one.growth),
                volatility=viewing(one.volatility),
                density=layout.widened(at, one.density),
                births=None,
            )
            for at, one in enumerate(declared.species)
        ]
        structure = replace(
            declared,
            species=tuple(species),
            variables=tuple(replace(x, dynamics=viewing(x.dynamics)) for x in declared.variables),
            pulses=tuple(
                Pulse(one.at, {name: viewing(rule) for name, rule in one.jumps.items()})
                for one in declared.pulses
            ),
            twins=layout.twins(),
        )
        return Runnable(structure, morphs, shapes)

    def named(self, parts: Parts) -> Parts:
        """Each shared class follows as a table over both species' morphs."""
        names = [one.name for one in self.declared.species]
        morphs = (
            parts[one.name].shape[-2] if at in self.species else 1
            for at, one in enumerate(self.declared.species)
        )
        layout = Layout(self, tuple(morphs))
        copies = {at: parts[names[at]] for at in self.species}
        tables = {link.name: layout.table(link, copies, of_the_living=True) for link in self.links}
        totals = {names[at]: layout.folded(at, copies[at], tables) for at in self.species}
        shown = {
            x.name: tables[x.name].reshape(*tables[x.name].shape[:-1], *x.shape) for x in self.links
        }
        return parts | totals | shown


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the copies lie, for these numbers of `morphs`.

    A species' array has the shape (..., morphs, classes), and a link's table (..., first species'
    morphs, second one's, classes).
    """

    sharing: Sharing
    morphs: tuple[int, ...]

    def widths(self, species: int) -> np.ndarray:
        """How many copies each declared class has."""
        widths = np.ones(self.sharing.declared.species[species].density.size, int)
        for link, side in self._sides(species):
            widths[link.classes[side]] = self.morphs[link.species[1 - side]]
        return widths

    def places(self, link: Link, side: int) -> np.ndarray:
        """Among one species' classes, of shape (the other's morphs, classes)."""
        widths = self.widths(link.species[side])
        firsts = np.cumsum(widths) - widths
        return firsts[link.classes[side]] + np.arange(self.morphs[link.species[1 - side]])[:, None]

    def widened(self, species: int, density: np.ndarray) -> np.ndarray:
        if species not in self.sharing.species:
            return density
        widths = self.widths(species)
        return np.repeat(density.ravel() / widths, widths)

    def copy(self, link: Link, side: int, array: Any) -> Any:
        """One species' table."""
        table = array[..., self.places(link, side)]
        return table.swapaxes(-3, -2) if side else table

    def table(self, link: Link, arrays: Mapping[int, Any], of_the_living: bool = False) -> Any:
        """The copy that is read, perhaps without the trace that a morph which is gone leaves."""
        table = self.copy(link, link.kept, arrays[link.species[link.kept]])
        if not of_the_living:
            return table
        lives = arrays[link.species[1 - link.kept]].sum(-1) != 0
        return table * (lives[..., :, None, None] if link.kept else lives[..., None, :, None])

    def folded(self, species: int, array: Any, tables: Mapping[str, Any]) -> Any:
        """A species' declared classes. A shared one is summed over the other's morphs."""
        widths = self.widths(species)
        places = np.cumsum(widths) - widths
        pieces, used = [array], widths.sum()
        for link, side in self._sides(species):
            pieces.append(tables[link.name].sum(-3 if side else -2))
            places[link.classes[side]] = used + np.arange(len(link.classes[side]))
            used += len(link.classes[side])
        classes = _numpy_for(pieces).concatenate(pieces, -1)[..., places]
        return classes.reshape(
            *array.shape[:-1], *self.sharing.declared.species[species].density.shape
        )

    def unfolded(self, species: int, declared: Any, tables: Mapping[str, Any]) -> Any:
        """The inverse of `folded`, for one state."""
        widths = self.widths(species)
        places = np.repeat(np.arange(len(widths)), widths)
        pieces, used = [declared.reshape(self.morphs[species], -1)], len(widths)
        for link, side in self._sides(species):
            table = tables[link.name].swapaxes(0, 1) if side else tables[link.name]
            pieces.append(table.reshape(len(table), -1))
            places[self.places(link, side).ravel()] = used + np.arange(table[0].size)
            used += table[0].size
        return _numpy_for(pieces).concatenate(pieces, -1)[:, places]

    def twins(self) -> np.ndarray:
        """The entries of the state that are only copies, above those that are read."""
        sizes = [count * self.widths(at).sum() for at, count in enumerate(self.morphs)]
        entries = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

        def of(link: Link, side: int) -> np.ndarray:
            at = link.species[side]
            return self.copy(link, side, entries[at].reshape(self.morphs[at], -1)).ravel()

        links = self.sharing.links
        return np.hstack([[of(link, 1 - link.kept), of(link, link.kept)] for link in links])

    def _sides(self, species: int) -> list[tuple[Link, int]]:
        links = self.sharing.links
        return [(link, link.species.index(species)) for link in links if species in link.species]


class SharedView:
    """The `env` that the user's rules see."""

    def __init__(self, env: Environment, layout: Layout) -> None:
        self._env = env
        self._links = {link.name: link for link in layout.sharing.links}
        listed = {at: _listed(env, at, layout.morphs[at]) for at in layout.sharing.species}
        copies = {at: density for at, (_, density) in listed.items()}
        self._tables = {name: layout.table(link, copies) for name, link in self._links.items()}
        self._morphs = {
            env._species[at]: (traits, layout.folded(at, density, self._tables))
            for at, (traits, density) in listed.items()
        }

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)

    def __getitem__(self, name: str) -> Array:
        return self._env[name]

    def shared(self, name: str) -> Array:
        """A shared class over both species' morphs, in the order in which those are declared."""
        if name not in self._tables:
            raise unknown_name("shared class", name, self._tables)
        return self._tables[name].reshape(*self._tables[name].shape[:2], *self._links[name].shape)

    def morphs(self, name: str) -> tuple[dict[str, Array], Array]:
        """The traits and densities of a species that shares a class, with its morphs first."""
        if name not in self._morphs:
            raise unknown_name("species with a shared class", name, self._morphs)
        return self._morphs[name]

    def total(self, name: str) -> Array:
        return self._morphs[name][1].sum(0) if name in self._morphs else self._env.total(name)

    def sum(self, name: str, f: Callable[..., Any]) -> Any:
        if name not in self._morphs:
            return self._env.sum(name, f)

        def term(trait: dict[str, Array], density: Array) -> Any:
            value = f(trait, density)
            return jnp.asarray(value) if isinstance(value, list) else value

        return jax.tree.map(lambda terms: terms.sum(0), jax.vmap(term)(*self._morphs[name]))


class _Viewing:
    """A user's rule, whose last arguments are `env` and `p`."""

    def __init__(self, rule: Callable[..., Any], layout: Layout) -> None:
        self.__wrapped__ = rule
        self.__name__ = name_of(rule)
        self._layout = layout

    def __call__(self, *arguments: Any) -> Any:
        *own, env, p = arguments
        return self.__wrapped__(*own, SharedView(env, self._layout), p)


def _listed(env: Environment, species: int, count: int) -> tuple[dict[str, Array], Array]:
    """A species' traits and densities, with its morphs along a first axis."""
    morph, axis = env._members[species, 0], f"morphs{species}_0"
    env._summed.add((species, 0))
    here = (jax.lax.axis_index(axis) == np.arange(count))[:, None]
    traits = jax.lax.psum(jnp.where(here, morph.traits, 0), axis)
    density = jax.lax.psum(jnp.where(here, morph.density, 0), axis)
    return dict(zip(env._structure.species[species].traits, traits.T, strict=True)), density


def _numpy_for(arrays: list[Any]) -> Any:
    return jnp if is_traced(arrays) else np


def _link(declared: "Structure", one: SharedClass, every: Sequence[SharedClass]) -> Link:
    names = [species.name for species in declared.species]
    first, second = sorted(map(names.index, one.classes))
    classes = one.classes[names[first]], one.classes[names[second]]

    def has_own_classes(species: Species) -> bool:
        shared = sum(np.size(other.classes.get(species.name, ())) for other in every)
        return shared < species.density.size

    # In a species with no other class, a gap between the copies would not decay.
    kept = int(
        has_own_classes(declared.species[first]) or not has_own_classes(declared.species[second])
    )
    flat = classes[0].ravel(), classes[1].ravel()
    return Link(one.name, (first, second), flat, classes[0].shape, kept)


def _check(declared: "Structure", shared: Sequence[SharedClass]) -> None:
    species = {one.name: one for one in declared.species}
    if not all(one.has_matrix for one in declared.species):
        raise ModelError(
            "A model with a shared class cannot have sizes or space. Write those as classes."
        )
    used: set[tuple[str, int]] = set()
    names: set[str] = set()
    for one in shared:
        if declared.own_name(one.name) != one.name or one.name in names:
            raise ModelError(f"The name {one.name!r} is used twice. Rename the shared class.")
        names.add(one.name)
        for name, numbers in one.classes.items():
            if name not in species:
                raise unknown_name("species", name, species)
            for number in numbers.ravel().tolist():
                if not 0 <= number < species[name].density.size or (name, number) in used:
                    raise ModelError(
                        f"Species {name!r} has no class {number} left to share. Its classes are "
                        "numbered from 0, and each is shared with one other species at most."
                    )
                used.add((name, number))
        starts = [species[name].density.ravel()[at] for name, at in one.classes.items()]
        if not np.array_equal(*starts):
            raise ModelError(
                f"The shared class {one.name!r} starts at {starts[0]} in one species, and at "
                f"{starts[1]} in the other. Give it the same density in both."
            )
