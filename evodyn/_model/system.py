"""A model with its numbers of morphs fixed: the layout of the state.

The *entries* of a state are the densities of all classes, followed by the variables. The state
vector holds, for every morph, the log of its total density; then every morph's fractions in its
classes; then the variables. Troughs of any depth keep their relative accuracy, and an empty class
stays exactly empty. States lie on the first axis of an array, so a block has its rows last.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._model.environment import Morphs
from evodyn._model.model import Structure
from evodyn._model.parts import Species
from evodyn._model.program import Program
from evodyn._model.rule import Surroundings
from evodyn._model.translation import Parts, Runnable, Shapes, Translation
from evodyn._numerics.switching import Switch

GONE = -1e30  # the log density of a morph that is absent or has died out
PADDING = -1e40  # and of one that only fills a kernel's width
FAINT = -345.0  # growth rules see no total below this, so that 0/0 cannot arise
CEILING = 300.0  # the log density beyond which a run has overflowed
SMALLEST = 1e-290  # the least fraction in a class that is not empty
MAX_ENTRIES = 5_000


class Numbers(NamedTuple):
    """The parameters, and each species' traits (trait by trait, morphs innermost), flattened."""

    params: Any
    traits: Any


def _slices(sizes: list[int]) -> list[slice]:
    ends = list(accumulate(sizes, initial=0))
    return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]


class Translated(NamedTuple):
    """A `translation`, and the declared morphs and shapes of parameters that it was asked for."""

    translation: Translation
    morphs: tuple[int, ...]
    shapes: Shapes


class System:
    """The static side of every kernel. Two are equal when they share a program and morphs."""

    def __init__(
        self,
        structure: Structure,
        program: Program,
        morphs: tuple[int, ...],
        translated: Translated | None = None,
    ) -> None:
        self.structure, self.program, self.morphs = structure, program, morphs
        self.translated = translated
        self.discrete = structure.time == "discrete"
        self.forced = structure.period is not None
        self.free = not (self.discrete or self.forced)  # a flow with no clock of its own
        self.noisy = structure.noise is not None
        self.solver_name = _solver_name(structure)
        self.has_matrices = self.solver_name == Species.solver_name
        self.classes = [one.density.size for one in structure.species]
        sizes = [m * c for m, c in zip(morphs, self.classes, strict=True)]
        extra = [one.initial.size for one in structure.variables]
        self.n_morphs, self.n_densities = sum(morphs), sum(sizes)
        self.n_entries = self.n_densities + sum(extra)
        self.size = self.n_morphs + self.n_entries
        self.morph_slices = _slices(list(morphs))
        self.entry_slices = _slices(sizes + extra)
        self.trait_slices = _slices(
            [m * len(one.traits) for m, one in zip(morphs, structure.species, strict=True)]
        )
        self.param_slices = _slices([prod(shape) for shape in program.shapes])
        self.owner = np.repeat(np.arange(self.n_morphs), np.repeat(self.classes, morphs))
        self.first_entries = np.searchsorted(self.owner, np.arange(self.n_morphs))
        self.names = [part.name for part in (*structure.species, *structure.variables)]
        # Roughly the arithmetic in one evaluation of the rules.
        self.cost = program.length + sum(n * c for n, c in zip(sizes, self.classes, strict=True))

    @classmethod
    def of(cls, structure: Structure, morphs: tuple[int, ...], shapes: Shapes) -> "System":
        """The system of a model whose parameters have these shapes."""
        key = morphs, shapes
        if key not in structure.systems:
            if structure.translation is None:
                structure.systems[key] = cls._running(Runnable(structure, morphs, shapes), None)
            else:
                structure.systems[key] = cls.translating(structure.translation, morphs, shapes)
        return structure.systems[key]

    @classmethod
    def translating(
        cls, translation: Translation, morphs: tuple[int, ...], shapes: Shapes
    ) -> "System":
        """The system that runs a translation, for the declared morphs and shapes of parameters."""
        runnable = translation.translate(morphs, shapes)
        return cls._running(runnable, Translated(translation, morphs, shapes))

    @classmethod
    def _running(cls, runnable: Runnable, translated: Translated | None) -> "System":
        structure, morphs, shapes = runnable
        _require_room(structure, morphs)
        return cls(structure, structure.program(shapes), morphs, translated)

    def __hash__(self) -> int:
        return hash((self.program, self.morphs))

    def __eq__(self, other: Any) -> bool:
        return self.program is other.program and self.morphs == other.morphs

    def __reduce__(self) -> Any:
        if self.translated:
            return System.translating, tuple(self.translated)
        return System.of, (self.structure, self.morphs, self.program.shapes)

    @cached_property
    def padded(self) -> "System":
        """The system that kernels run. It has one of a few numbers of morphs, all powers of two.

        Without classes, a kernel for two would save less time than it takes to compile.
        """
        widths = tuple(
            4 if (count, classes) == (2, 1) else 1 << (count - 1).bit_length()
            for count, classes in zip(self.morphs, self.classes, strict=True)
        )
        return self if widths == self.morphs else System(self.structure, self.program, widths)

    @cached_property
    def switches_by_rule(self) -> list[list[Switch]]:
        """The residents' switches: those of each species, morph by morph, then the variables'."""
        rules = zip((*self.program.growth, self.program.dynamics), (*self.morphs, 1), strict=True)
        return [rule.switches * count * prod(rule.copies(self.morphs)) for rule, count in rules]

    @property
    def switches(self) -> list[Switch]:
        return [one for switches in self.switches_by_rule for one in switches]

    def name_of(self, entry: int) -> str:
        """The species or variable to which an entry belongs."""
        return next(n for n, s in zip(self.names, self.entry_slices, strict=True) if entry < s.stop)

    def parts(self, entries: Any) -> Parts:
        """Entries, on the *last* axis, by name: (..., morphs, *classes) for a species."""
        species, variables = self.structure.species, self.structure.variables
        shapes = [(m, *one.density.shape) for m, one in zip(self.morphs, species, strict=True)]
        shapes += [one.initial.shape for one in variables]
        return {
            name: entries[..., part].reshape((*entries.shape[:-1], *shape))
            for name, part, shape in zip(self.names, self.entry_slices, shapes, strict=True)
        }

    def named(self, entries: Any) -> Parts:
        """`parts`, in the terms of the model that it is a translation of, if it is one."""
        parts = self.parts(entries)
        return self.translated.translation.named(parts) if self.translated else parts

    @cached_property
    def declared_entries(self) -> np.ndarray:
        """Where each entry of that model lies among its own."""
        places = self.named(np.arange(self.n_entries))
        return np.concatenate([part.ravel() for part in places.values()])

    @cached_property
    def declared_observed(self) -> np.ndarray:
        """The same for the entries followed by each species' total."""
        species = len(self.translated.morphs if self.translated else self.morphs)
        return np.append(self.declared_entries, self.n_entries + np.arange(species))

    def params(self, params: Any) -> list[Any]:
        parts = zip(self.param_slices, self.program.shapes, strict=True)
        return [params[part].reshape(shape) for part, shape in parts]

    def table(self, traits: Any, species: int) -> Any:
        """A species' trait values, of shape (traits, morphs, ...)."""
        shape = len(self.structure.species[species].traits), self.morphs[species]
        return traits[self.trait_slices[species]].reshape(*shape, *traits.shape[1:])

    def by_species(self, entries: Any) -> list[Any]:
        """Each species' part of the entries, of shape (morphs, classes, ...)."""
        parts = zip(self.entry_slices, self.morphs, self.classes, strict=False)
        return [entries[part].reshape(m, c, *entries.shape[1:]) for part, m, c in parts]

    # The rest is for one lane of a kernel.

    def per_morph(self, entries: Array, reduce: Callable[..., Array] = jnp.sum) -> Array:
        return jnp.concatenate([reduce(part, axis=1) for part in self.by_species(entries)])

    def per_entry(self, morphs: Array, variables: Any) -> Array:
        """Each morph's value for each of its classes, and then one value for the variables."""
        parts = [
            jnp.repeat(morphs[s], c) for s, c in zip(self.morph_slices, self.classes, strict=True)
        ]
        return jnp.concatenate([*parts, jnp.full(self.n_entries - self.n_densities, variables)])

    def surroundings(
        self, numbers: Numbers, entries: Array, present: Array, t: Array, key: Array, step: Array
    ) -> Surroundings:
        """What the rules see at time `t`, with the noise that `key` draws for `step`."""
        params, draw = self.params(numbers.params), None
        if self.program.draw:
            stream = jax.random.wrap_key_data(key.astype("uint32"), impl="threefry2x32")
            draw = self.program.draw(params, jax.random.fold_in(stream, step.astype("uint32")))
        values = list(self.parts(entries).values())
        morphs = [
            Morphs(self.table(numbers.traits, species).T, values[species], present[part])
            for species, part in enumerate(self.morph_slices)
        ]
        t = t.astype(int) if self.discrete else t
        return Surroundings(params, t, draw, values[len(morphs) :], morphs)

    def matrices(self, seen: Surroundings, sides: Any = None) -> list[Array]:
        """G of every resident, species by species, of shape (morphs, classes, classes)."""
        return [
            jax.vmap(lambda own, x, rule=rule: rule(seen, own, sides=x))(one.traits, held)
            for rule, one, held in zip(
                self.program.growth, seen.morphs, self._by_rule(sides), strict=False
            )
        ]

    def change(self, seen: Surroundings, y: Array, sides: Any = None) -> Array:
        """G times the densities in `y`, in each morph's own units, and the variables' rates."""
        rates = self.program.dynamics(seen, sides=self._by_rule(sides)[-1])
        return self.change_under(self.matrices(seen, sides), rates, y)

    def jumps(self, seen: Surroundings, which: Array) -> tuple[list[Array], Array]:
        """J of every resident in one pulse, and the variables after it."""
        matrices = [
            jax.vmap(partial(self.program.jump, species, which, seen))(one.traits)
            for species, one in enumerate(seen.morphs)
        ]
        return matrices, self.program.reset(which, seen)

    def levels(self, seen: Surroundings, nudges: Array) -> Array:
        """The level of each of the `switches`."""
        *each, last = self._by_rule(nudges)
        levels = [
            jax.vmap(rule.levels, (0, None, 0))(part, seen, one.traits).ravel()
            for rule, one, part in zip(self.program.growth, seen.morphs, each, strict=True)
            if part is not None
        ]
        levels += [] if last is None else [self.program.dynamics.levels(last, seen)]
        return jnp.concatenate([jnp.zeros(0), *levels])

    def _by_rule(self, values: Any) -> list[Any]:
        """One value for each switch, by rule and then by morph. A rule with none has None."""
        parts = zip(_slices(list(map(len, self.switches_by_rule))), (*self.morphs, 1), strict=True)
        return [
            None if values is None or part.start == part.stop else values[part].reshape(count, -1)
            for part, count in parts
        ]

    def change_under(self, matrices: list[Array], rates: Array, y: Array) -> Array:
        """The same, from rules that have been evaluated already."""
        moved = map(apply, matrices, self.by_species(y))
        return jnp.concatenate([*(one.ravel() for one in moved), rates])


def _solver_name(structure: Structure) -> str:
    """A part that needs a solver of its own brings it to the whole model."""
    parts = (*structure.species, *structure.variables)
    names = (getattr(one, "solver_name", Species.solver_name) for one in parts)
    return next((name for name in names if name != Species.solver_name), Species.solver_name)


def _require_room(structure: Structure, morphs: tuple[int, ...]) -> None:
    count = sum(m * one.density.size for m, one in zip(morphs, structure.species, strict=True))
    count += sum(one.initial.size for one in structure.variables)
    if count > MAX_ENTRIES:
        raise ModelError(
            f"The state has {count:,} numbers (morphs × classes, plus variables), and the "
            f"limit is {MAX_ENTRIES:,}. Use fewer morphs or classes."
        )


def apply(g: Array, n: Array) -> Array:
    """G n, on the last axes. Written out, a small product fuses with the rule that made G."""
    if (size := n.shape[-1]) > 6:
        return jnp.einsum("...ij,...j->...i", g, n)
    return sum((g[..., j] * n[..., j, None] for j in range(1, size)), g[..., 0] * n[..., 0, None])
