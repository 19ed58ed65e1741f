"""A model with its numbers of morphs fixed: the layout of the state, and its rates of change.

The state vector holds, for every morph, the log of its total density; then every morph's fractions
in its classes; then the variables. Troughs of any depth keep their relative accuracy, and an empty
class stays exactly empty. The *entries* of a state are the densities of all classes, followed by
the variables.
"""

import copy
import hashlib
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._model.environment import Environment, call_rule
from evodyn._model.model import Structure

GONE = -1e30  # the log density of a morph that is absent or has died out
FAINT = -345.0  # growth rules see no total below this, so that 0/0 cannot arise
CEILING = 300.0  # the log density beyond which a run has overflowed
SMALLEST = 1e-290  # the least fraction in a class that is not empty
MAX_ENTRIES = 5_000


class Numbers(NamedTuple):
    """The parameters, and each species' traits (trait by trait, morphs innermost), flattened."""

    params: Any
    traits: Any


def _slices(sizes: list[int], offset: int = 0) -> list[slice]:
    ends = list(accumulate(sizes, initial=offset))
    return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]


@jax.tree_util.register_static
class System:
    """The static side of every compiled function.

    Two systems are equal when their rules compile to the same program, so rebuilding a model
    recompiles nothing, and editing a rule or a constant that it reads is always noticed.
    """

    def __init__(
        self, structure: Structure, morphs: tuple[int, ...], shapes: tuple[tuple[int, ...], ...]
    ) -> None:
        self.structure, self.morphs, self.param_shapes = structure, morphs, shapes
        self.discrete = structure.time == "discrete"
        self.forced = structure.period is not None
        self.noisy = structure.noise is not None
        self.stiff = False
        self.classes = [one.density.size for one in structure.species]
        sizes = [m * c for m, c in zip(morphs, self.classes, strict=True)]
        extra = [one.initial.size for one in structure.variables]
        self.n_morphs, self.n_densities = sum(morphs), sum(sizes)
        self.n_entries = self.n_densities + sum(extra)
        if self.n_entries > MAX_ENTRIES:
            raise ModelError(
                f"The state has {self.n_entries:,} numbers (morphs × classes, plus variables), and "
                f"the limit is {MAX_ENTRIES:,}. Use fewer morphs or classes."
            )
        self.size = self.n_morphs + self.n_entries
        self.morph_slices = _slices(list(morphs))
        self.entry_slices = _slices(sizes + extra)
        self.trait_slices = _slices(
            [m * len(one.traits) for m, one in zip(morphs, structure.species, strict=True)]
        )
        self.param_slices = _slices([prod(shape) for shape in shapes])
        self.owner = np.repeat(np.arange(self.n_morphs), np.repeat(self.classes, morphs))
        self.first_entries = np.searchsorted(self.owner, np.arange(self.n_morphs))
        self.names = [part.name for part in (*structure.species, *structure.variables)]
        self.reads_time = False
        self.segments = 1
        self.fingerprint = self._fingerprint()

    def __hash__(self) -> int:
        return hash((self.fingerprint, self.stiff))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, System)
            and self.fingerprint == other.fingerprint
            and self.stiff == other.stiff
        )

    @cached_property
    def stiffened(self) -> "System":
        """The same system, integrated by the implicit method."""
        twin = copy.copy(self)
        twin.stiff = True
        return twin

    def _fingerprint(self) -> str:
        def rules(numbers: Numbers, z: Array, t: Array, key: Array) -> Any:
            env = self.environment(numbers, z, t, key)
            rates = self.matrices(numbers, env), self.variable_rates(numbers, env)
            edges = self.edges(numbers)
            self.reads_time, self.segments = env._time_was_read, len(edges) - 1
            return rates, edges

        counts = (sum(map(prod, self.param_shapes)), self.trait_slices[-1].stop)
        example = (Numbers(*map(np.zeros, counts)), np.zeros(self.size), 0.0, np.zeros(2, "uint32"))
        program = jax.jit(rules, keep_unused=True).lower(*example).as_text()
        layout = (self.morphs, self.classes, self.discrete, self.forced, self.noisy, self.names)
        return hashlib.sha256(f"{layout}{self.trait_slices}{program}".encode()).hexdigest()

    def params(self, numbers: Numbers) -> dict[str, Array]:
        parts = zip(self.structure.param_names, self.param_slices, self.param_shapes, strict=True)
        return {name: numbers.params[part].reshape(shape) for name, part, shape in parts}

    def traits(self, numbers: Numbers, species: int) -> dict[str, Any]:
        """A species' trait values, each of shape (morphs,)."""
        table = numbers.traits[self.trait_slices[species]].reshape(-1, self.morphs[species])
        return dict(zip(self.structure.species[species].traits, table, strict=True))

    def split(self, z: Any, species: int) -> tuple[Any, Any]:
        """A species' log totals (morphs,) and fractions (morphs, classes)."""
        fractions = z[self.n_morphs :][self.entry_slices[species]]
        return z[self.morph_slices[species]], fractions.reshape(self.morphs[species], -1)

    def join(self, species: list[tuple[Array, Array]], variables: Array) -> Array:
        """The inverse of `split`, over all species."""
        logs, fractions = zip(*species, strict=True)
        return jnp.concatenate([*logs, *(v.ravel() for v in fractions), variables])

    def variables(self, z: Any) -> Any:
        return z[self.n_morphs + self.n_densities :]

    def entries(self, z: Array) -> Array:
        """The densities as growth rules see them, and the variables."""
        parts = []
        for species in range(len(self.morphs)):
            log, fractions = self.split(z, species)
            total = jnp.exp(jnp.where(log > FAINT, log, FAINT))
            # The last term keeps the derivative of a power finite in an empty class.
            parts.append((total[:, None] * fractions + 1e-300).ravel())
        return jnp.concatenate([*parts, self.variables(z)])

    def named(self, entries: Any) -> dict[str, Any]:
        """Entries, on the last axis, by name: (..., morphs, *classes) for a species."""
        species, variables = self.structure.species, self.structure.variables
        shapes = [(m, *one.density.shape) for m, one in zip(self.morphs, species, strict=True)]
        shapes += [one.initial.shape for one in variables]
        return {
            name: entries[..., part].reshape((*entries.shape[:-1], *shape))
            for name, part, shape in zip(self.names, self.entry_slices, shapes, strict=True)
        }

    def name_of(self, entry: int) -> str:
        """The species or variable to which an entry belongs."""
        return next(n for n, s in zip(self.names, self.entry_slices, strict=True) if entry < s.stop)

    def environment(self, numbers: Numbers, z: Array, t: Array, key: Any) -> Environment:
        return self.environment_at(numbers, self.entries(z), t, key)

    def environment_at(self, numbers: Numbers, entries: Array, t: Array, key: Any) -> Environment:
        values, noise = self.named(entries), self.structure.noise
        names = self.names[: len(self.morphs)]

        def draw() -> Any:
            assert noise is not None
            stream = jax.random.wrap_key_data(key, impl="threefry2x32")
            step = jax.random.fold_in(stream, jnp.asarray(t).astype("uint32"))
            return call_rule("The noise", noise, key=step, p=self.params(numbers))

        return Environment(
            {name: values.pop(name) for name in names},
            {name: self.traits(numbers, index) for index, name in enumerate(names)},
            values,
            jnp.asarray(t).astype(int) if self.discrete else t,
            draw if noise else None,
        )

    def growth(
        self, numbers: Numbers, env: Environment, species: int, traits: dict[str, Array], count: int
    ) -> Array:
        """G of `count` types of one species, of shape (classes, classes, count)."""
        one, size = self.structure.species[species], self.classes[species]
        role = f"The growth rule of species {one.name!r}"

        def matrix(trait: dict[str, Array]) -> Array:
            value = call_rule(role, one.growth, trait=trait, env=env, p=self.params(numbers))
            value = _as_real(value, role)
            if value.shape == (size, size) or (size == 1 and value.size == 1):
                return value.reshape(size, size)
            if size == 1:
                wanted = "one number, since the species has one class. For more classes, give one "
                wanted += "starting density for each"
            else:
                wanted = f"a {size} × {size} matrix, since the species has {size} classes. For "
                wanted += "classes that do not mix, return jnp.diag(rates)"
            raise ModelError(f"{role} returned shape {value.shape}. It must return {wanted}.")

        return jax.vmap(matrix, out_axes=-1, axis_size=count)(traits)

    def matrices(self, numbers: Numbers, env: Environment) -> list[Array]:
        """G of every resident morph, species by species."""
        return [
            self.growth(numbers, env, species, self.traits(numbers, species), count)
            for species, count in enumerate(self.morphs)
        ]

    def variable_rates(self, numbers: Numbers, env: Environment) -> Array:
        rates = [jnp.zeros(0)]
        for one in self.structure.variables:
            role = f"The dynamics of variable {one.name!r}"
            value = _as_real(call_rule(role, one.dynamics, env=env, p=self.params(numbers)), role)
            if value.shape != one.initial.shape and not value.size == one.initial.size == 1:
                raise ModelError(
                    f"{role} returned shape {value.shape}. It must return the shape of the "
                    f"initial value, {one.initial.shape}."
                )
            rates.append(value.ravel())
        return jnp.concatenate(rates)

    def edges(self, numbers: Numbers) -> Array:
        """0, the switches in order, and the period (1 without forcing)."""
        if not self.forced:
            return jnp.array([0.0, 1.0])
        values = []
        for name in ("switches", "period"):
            value, role = getattr(self.structure, name), f"The model's {name}"
            if callable(value):
                value = call_rule(role, value, p=self.params(numbers))
            values.append(_as_real(value, role).ravel())
        if values[1].size != 1:
            raise ModelError(f"The model's period must be one number, not {values[1].size}.")
        return jnp.concatenate([jnp.zeros(1), jnp.sort(values[0]), values[1]])


def _as_real(value: Any, role: str) -> Array:
    try:
        array = jnp.asarray(value)
        if not jnp.iscomplexobj(array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    cause = "nothing: is its `return` missing?" if value is None else "something else."
    raise ModelError(f"{role} must return a real number or array, but returned {cause}")


def state_of(system: System, entries: np.ndarray) -> np.ndarray:
    """The state vector with these entries."""
    densities = entries[: system.n_densities]
    totals = np.bincount(system.owner, densities)
    safe = np.where(totals > 0, totals, 1)
    logs = np.where(totals > 0, np.log(safe), GONE)
    return np.concatenate([logs, densities / safe[system.owner], entries[system.n_densities :]])


def entries_of(system: System, z: np.ndarray) -> np.ndarray:
    """The entries of states on the last axis, with exact zeros for what is absent."""
    entries = z[..., system.n_morphs :].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        entries[..., : system.n_densities] *= np.exp(z[..., system.owner])
    return entries
