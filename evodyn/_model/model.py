"""The model: a fixed structure, and the numbers that may change without recompiling."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from evodyn._display import Displayed
from evodyn._errors import ModelError, unknown_name
from evodyn._model.classes import Group
from evodyn._model.environment import name_of
from evodyn._model.noise import Process, check_noise
from evodyn._model.parts import Entry, Pulse, Species, Trait, Variable
from evodyn._model.program import Program
from evodyn._model.sharing import SharedClass, Sharing
from evodyn._model.translation import Translation
from evodyn._model.values import as_dict, as_numbers
from evodyn._model.vector_rules import Adapter
from evodyn._model.vectors import Vector, completed, gathered, gathered_names, spread
from evodyn._numerics.jaxprs import eval_context
from evodyn._numerics.settings import standard_jax
from evodyn._numerics.tracing import concrete

_tracing = threading.RLock()  # A user's rules run on one thread at a time.


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything in a model but its parameter values and trait defaults.

    Its traits are all scalars: a vector is there as its entries. See `vectors.py`.
    """

    species: tuple[Species, ...]
    variables: tuple[Variable, ...]
    param_names: tuple[str, ...]
    time: str
    period: Any
    switches: Any
    noise: Callable[..., Any] | Process | None
    pulses: tuple[Pulse, ...] = ()
    closed_form: bool = False  # made from a fitness function, which knows one resident only
    equations: str | None = None  # the text that it was read from
    options: tuple[str, ...] = ()  # the names in it that set the ranges of indices
    # Of each species, variable and parameter that a text has given indices.
    groups: Mapping[str, tuple[Group, ...]] = field(default_factory=dict)
    # Entries of the state that only copy those below them: see `sharing.py`.
    twins: np.ndarray = field(default_factory=partial(np.zeros, (2, 0), int), repr=False)
    imports: Any = field(default=nullcontext, repr=False)  # the modules beside the model's file
    translation: Translation | None = field(default=None, repr=False)  # if it is not run as it is
    programs: dict[Any, Program] = field(default_factory=dict, init=False, repr=False)
    systems: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    translations: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        self.require_unchanged()  # Another process traces the rules for itself.
        caches = {"programs": {}, "systems": {}, "translations": {}}
        return {**self.__dict__, "imports": nullcontext, **caches}

    def program(self, shapes: tuple[tuple[int, ...], ...]) -> Program:
        """The rules as they were first traced, for parameters of these shapes."""
        with _tracing:
            if shapes not in self.programs:
                self.require_unchanged()
                self.programs[shapes] = self._traced(shapes).shared()
        return self.programs[shapes]

    @property
    def state_follows_morphs(self) -> bool:
        """Whether the engine runs it with more state, which belongs to single morphs."""
        return self.translation is not None and self.translation.follows_morphs

    @property
    def firsts(self) -> dict[str, tuple[int, ...]]:
        """The number of the first entry along each axis of a variable or a parameter, if not 0."""
        species = [one.name for one in self.species]
        arrays = {name: own[0] for name, own in self.groups.items() if name not in species}
        return {name: tuple(x.start for x in one.indices.values()) for name, one in arrays.items()}

    @property
    def sharing(self) -> Sharing | None:
        """Its translation, if two of its species share a class."""
        return self.translation if isinstance(self.translation, Sharing) else None

    def require_unchanged(self) -> None:
        """Raise if the rules would now be traced otherwise than they first were."""
        for shapes, first in list(self.programs.items())[:1]:
            if self._traced(shapes).fingerprint != first.fingerprint:
                rules = ", ".join(name_of(one.growth) for one in self.species)
                raise ModelError(
                    f"The model's rules ({rules}) have changed since its first use, which fixed "
                    "them. If you edited a value that they read, build the model again, or make "
                    "the value a parameter. If they draw from numpy.random, pass noise= to "
                    "ed.Model, draw from its key with jax.random, and read env.noise."
                )

    def _traced(self, shapes: tuple[tuple[int, ...], ...]) -> Program:
        if self.translation is not None:
            runnable = self.translation.translate((1,) * len(self.species), shapes)
            return runnable.structure._traced(runnable.shapes)
        with self.imports(), eval_context(), standard_jax():
            return Program(self, shapes)

    @property
    def traits(self) -> dict[str, Trait]:
        return {name: trait for one in self.species for name, trait in one.traits.items()}

    @cached_property
    def vectors(self) -> dict[str, Vector]:
        """The traits that were declared as vectors."""
        traits = self.traits
        found = {one.whole.name: one.whole for one in traits.values() if isinstance(one, Entry)}
        # A translation may have taken some of the entries. The others are then plain traits.
        return {name: one for name, one in found.items() if traits.keys() >= {*one.entries}}

    @property
    def indexed(self) -> list[Vector]:
        """All that gives results a dimension of entries: `vectors`, and those now variables."""
        return [*self.vectors.values(), *(one._vector for one in self.variables if one._vector)]

    def declared(self) -> list[Any]:
        """All that tells it from another structure with the same program and trait defaults."""
        species = [
            (one.name, one.density, one.births, getattr(one, "resolution", None))
            for one in self.species
        ]
        traits = [(name, one.bounds, one.symbol) for name, one in self.traits.items()]
        variables = [(one.name, one.initial) for one in self.variables]
        vectors = [astuple(one) for one in self.vectors.values()]
        return [species, traits, variables, self.param_names, self.closed_form, *vectors]

    def owner(self, trait: str) -> int:
        """The index of the species that has this trait."""
        for index, species in enumerate(self.species):
            if trait in species.traits:
                return index
        if trait in self.param_names:
            raise ModelError(f"{trait!r} is a parameter, not a trait. Set it with with_params().")
        if trait in [one.name for one in self.variables]:
            raise ModelError(f"{trait!r} is a variable, not a trait. Set it with start=.")
        if vector := self.vectors.get(str(trait).partition("[")[0]):
            first, last = vector.entries[0], vector.entries[-1]
            raise ModelError(
                f"Trait {vector.name!r} is a vector, and {trait!r} is not one of its entries. Name "
                f"one of those, from {first!r} to {last!r}."
            )
        raise unknown_name("trait", trait, gathered_names(self.vectors, self.traits))

    def entry_values(self, given: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
        """A user's trait values, checked and by entry.

        Where they have only some shares, the rest keep the proportions that they have in `others`.
        """
        entries = spread(self.vectors, given)
        entries = {name: self.trait_values(name, value) for name, value in entries.items()}
        return completed(self.vectors, entries, others)

    def trait_values(self, name: str, value: Any) -> Any:
        """`value` as an array, checked against the trait's bounds."""
        species = self.species[self.owner(name)]
        what = f"Trait {name!r} of species {species.name!r}"
        array = as_numbers(value, what)
        low, high = species.traits[name].bounds
        known = concrete(array)
        if known is not None:
            outside = ~((known >= low) & (known <= high) & np.isfinite(known))
            if outside.any():
                raise ModelError(
                    f"{what} is {known[outside].flat[0]:.12g}, out of its bounds [{low:g}, "
                    f"{high:g}]. Give a finite value within them, or widen the bounds."
                )
        return array

    def own_name(self, name: str) -> str:
        """The name of a result's own field: with underscores added if the model uses it too."""
        taken = {part.name for part in (*self.species, *self.variables)}
        taken |= {*self.param_names, *self.traits, *self.vectors}
        taken |= {one.dimension for one in self.indexed}
        while name in taken:
            name += "_"
        return name


@jax.tree_util.register_pytree_node_class
class Model(Displayed):
    """An ecology, written once.

    `time` is "continuous" or "discrete". `period` is that of the outside forcing and the `pulses`.
    Times at which rates jump are found from the rules; `switches` adds those that a callback hides.
    Either may be a function of the parameters. `noise(key, p)` makes one independent draw per step
    of a discrete-time model; `noise` may also be a `Switching`, `ColouredNoise` or `WhiteNoise`.
    `shared` lists the classes that belong to two species.

    A model is a pytree whose leaves are its parameters and trait defaults.
    """

    _structure: Structure
    _params: dict[str, Any]
    _defaults: dict[str, Any]

    def __init__(
        self,
        species: Sequence[Species] | Species,
        *,
        time: str,
        variables: Sequence[Variable] | Variable = (),
        params: Mapping[str, Any] | None = None,
        period: Any = None,
        switches: Any = (),
        noise: Callable[..., Any] | Process | None = None,
        pulses: Sequence[Pulse] | Pulse = (),
        shared: Sequence[SharedClass] | SharedClass = (),
    ) -> None:
        params = {} if params is None else as_dict(params)
        if not isinstance(params, Mapping):
            raise ModelError(f'params must be a dict such as {{"r": 1.0}}, not {params!r}.')
        structure = Structure(
            _parts(species, Species, "species"),
            _parts(variables, Variable, "variables"),
            tuple(params),
            time,
            period,
            switches,
            noise,
            _parts(pulses, Pulse, "pulses"),
        )
        _check_names(structure)
        _check_timing(structure)
        _check_pulses(structure)
        structure = _with_scalar_traits(structure)
        if shared := _parts(shared, SharedClass, "shared"):
            structure = replace(structure, translation=Sharing.of(structure, shared))
        self._structure = structure
        self._params = {k: as_numbers(v, f"Parameter {k!r}")[()] for k, v in params.items()}
        self._defaults = {
            name: structure.trait_values(name, trait.default)[()]
            for name, trait in structure.traits.items()
        }

    @classmethod
    def from_fitness(
        cls,
        fitness: Callable[..., Any],
        traits: Mapping[str, Trait],
        params: Mapping[str, Any] | None = None,
    ) -> "Model":
        """A model from `fitness(mutant, resident, p)`, where the first two are dicts of traits.

        Its one species has density 1 and one morph. The resident's own fitness is subtracted.
        """
        if not callable(fitness):
            raise ModelError(f"fitness must be a function (mutant, resident, p), not {fitness!r}.")
        name = "population"
        while name in traits or name in (() if params is None else params):
            name += "_"

        def growth(trait: dict[str, Any], env: Any, p: dict[str, Any]) -> Any:
            resident = env.sum(name, lambda resident, _: resident)
            return (
                fitness(trait, resident, p) - fitness(resident, resident, p) - (env.total(name) - 1)
            )

        growth.__name__ = getattr(fitness, "__name__", "fitness")
        model = cls(Species(name, growth, 1.0, traits), time="continuous", params=params)
        model._structure = replace(model._structure, closed_form=True)
        return model

    @classmethod
    def from_equations(cls, text: str, **options: Any) -> "Model":
        """A model from its equations, written as in a paper. The text is never run as code.

            dN[i]/dt = N[i] * (r - x[i]^2 - sum(exp(-(x[i] - x[j])^2) * N[j]))
            species N = 0.5
            trait x = 0.3 in [-1, 1]
            r = 1

        [i] marks the type that grows, and [j] the resident morphs within a sum. The `options`
        replace the values of names that set the range of an index.
        """
        from evodyn._model.equations.reading import read

        return read(text, options)

    @property
    def equations(self) -> str | None:
        """The text that the model was read from, or None. `with_params` does not rewrite it."""
        return self._structure.equations

    @property
    def params(self) -> dict[str, Any]:
        """The parameter values, by name."""
        return dict(self._params)

    @property
    def traits(self) -> dict[str, Trait]:
        """Every trait with its current default, in the order declared."""
        entries, vectors = self._structure.traits, self._structure.vectors
        declared = entries | {name: _whole(vector, entries) for name, vector in vectors.items()}
        defaults = gathered(vectors, self._defaults)
        return {name: declared[name].with_default(value) for name, value in defaults.items()}

    @property
    def _entries(self) -> dict[str, Trait]:
        """The same as the engine knows them, with each entry of a vector as a trait."""
        traits = self._structure.traits
        return {name: one.with_default(self._defaults[name]) for name, one in traits.items()}

    @property
    def species(self) -> tuple[Species, ...]:
        traits, vectors = self.traits, self._structure.vectors
        return tuple(
            replace(one, traits={k: traits[k] for k in gathered_names(vectors, one.traits)})
            for one in self._structure.species
        )

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self._structure.variables

    @property
    def time(self) -> str:
        return self._structure.time

    def with_params(self, /, **values: Any) -> "Model":
        """A copy with other parameter values."""
        params = dict(self._params)
        for name, value in values.items():
            if name in self._defaults or name in self._structure.vectors:
                raise ModelError(
                    f"{name!r} is a trait, not a parameter. Set it with with_traits()."
                )
            if name in self._structure.options:
                raise ModelError(
                    f"{name!r} sets the range of an index, so it is an option and no parameter. "
                    f"Give it to ed.load_model or Model.from_equations as {name}=…, or use --set."
                )
            if name not in params:
                raise unknown_name("parameter", name, params)
            params[name] = as_numbers(value, f"Parameter {name!r}")[()]
        return self.tree_unflatten(self._structure, [*params.values(), *self._defaults.values()])

    def with_traits(self, /, **values: Any) -> "Model":
        """A copy with other trait defaults."""
        defaults = dict(self._defaults)
        for name, array in self._structure.entry_values(values, defaults).items():
            if array.ndim:
                name = name if name in values else name.rpartition("[")[0]
                one = "one number" if name in defaults else "one row of numbers"
                raise ModelError(
                    f"The default of trait {name!r} is {one}. For several morphs, pass the "
                    "list as the resident."
                )
            defaults[name] = array[()]
        return self.tree_unflatten(self._structure, [*self._params.values(), *defaults.values()])

    def tree_flatten(self) -> tuple[list[Any], Structure]:
        return [*self._params.values(), *self._defaults.values()], self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Sequence[Any]) -> "Model":
        model, count = object.__new__(cls), len(structure.param_names)
        model._structure = structure
        model._params = dict(zip(structure.param_names, leaves[:count], strict=True))
        model._defaults = dict(zip(structure.traits, leaves[count:], strict=True))
        return model

    def _identity(self) -> tuple[Any, ...]:
        """What `digest_of` knows it by, in place of its functions."""
        program = self._structure.program(tuple(map(np.shape, self._params.values())))
        numbers = self._params, self._defaults
        return program.fingerprint, program.callbacks, self._structure.declared(), numbers

    def __repr__(self) -> str:
        def listing(values: dict[str, Any]) -> str:
            with np.printoptions(threshold=12, legacy="1.25"):  # pyright: ignore
                return ", ".join(f"{k}={' '.join(str(v).split())}" for k, v in values.items())

        names = ", ".join(one.name for one in self._structure.species)
        defaults = gathered(self._structure.vectors, self._defaults)
        return (
            f"Model({self.time} time; species {names}; traits {listing(defaults) or 'none'}; "
            f"params {listing(self._params) or 'none'})"
        )


def require_model(model: Any) -> Model:
    """`model`, or an error if the caller passed something else."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected an ed.Model, not {type(model).__name__}. Build one with ed.Model(...), or "
            "load one with ed.load_model(name)."
        )
    return model


def _declared_vectors(declared: Structure) -> dict[str, Vector]:
    found = (trait.vector(name) for name, trait in declared.traits.items())
    return {vector.name: vector for vector in found if vector is not None}


def _with_scalar_traits(declared: Structure) -> Structure:
    """The structure in which each entry of a vector is a trait."""
    vectors = _declared_vectors(declared)
    if not vectors:
        return declared
    adapter = Adapter(vectors, declared.species)
    return replace(
        declared,
        species=tuple(map(adapter.species, declared.species)),
        variables=tuple(map(adapter.part, declared.variables)),
        pulses=tuple(map(adapter.part, declared.pulses)),
    )


def _whole(vector: Vector, entries: Mapping[str, Trait]) -> Trait:
    """A vector as it was declared."""
    own = [entries[name] for name in vector.entries]
    lows, highs = np.array([one.bounds for one in own]).T
    low, high = (bound if len(set(bound)) > 1 else bound[0] for bound in (lows, highs))
    return Trait(
        [one.default for one in own],
        (low, high),
        symbol=own[0].symbol,
        simplex=vector.simplex,
        index=vector.index,
        first=vector.first,
    )


def _parts(given: Any, kind: type, argument: str) -> tuple[Any, ...]:
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(part, kind) for part in parts):
        raise ModelError(f"{argument} must be a list of ed.{kind.__name__}, not {given!r}.")
    return parts


def _check_names(structure: Structure) -> None:
    if not structure.species:
        raise ModelError("A model needs at least one ed.Species.")
    uses = [(one.name, "a species") for one in structure.species]
    uses += [(name, f"a trait of {one.name!r}") for one in structure.species for name in one.traits]
    indices: dict[str, Vector] = {}
    for vector in _declared_vectors(structure).values():
        uses += [(entry, f"an entry of {vector.name!r}") for entry in vector.entries]
        first = indices.setdefault(vector.dimension, vector)
        if first.numbers != vector.numbers:
            raise ModelError(
                f"The traits {first.name!r} and {vector.name!r} share the index "
                f"{vector.dimension!r}, but not its numbers. Give one of them another index."
            )
    uses += [(index, f"the index of {one.name!r}") for index, one in indices.items()]
    uses += [(one.name, "a variable") for one in structure.variables]
    uses += [(name, "a parameter") for name in structure.param_names]
    seen: dict[str, str] = {}
    for name, use in uses:
        if not isinstance(name, str):
            raise ModelError(f"The name of {use} must be text, not {name!r}.")
        if name in seen:
            raise ModelError(
                f"The name {name!r} is used for {seen[name]} and for {use}. Species, variables, "
                "traits and parameters share one namespace: rename one of them."
            )
        seen[name] = use


def _check_timing(structure: Structure) -> None:
    if structure.time not in ("continuous", "discrete"):
        raise ModelError(f'time must be "continuous" or "discrete", not {structure.time!r}.')
    check_noise(structure)
    for name in ("period", "switches"):
        value = getattr(structure, name)
        if value is not None and not callable(value):
            as_numbers(value, f"{name}, unless it is a function of p,")
    switched = callable(structure.switches) or np.size(structure.switches) > 0
    if switched and structure.period is None:
        raise ModelError("switches are times within a period. Give the model a period too.")


def _check_pulses(structure: Structure) -> None:
    if structure.pulses and structure.time == "discrete":
        raise ModelError(
            'Pulses need time="continuous". In a map, put the jump into the growth rule, as in '
            "jnp.where(env.t % period == step, factor, 1)."
        )
    if structure.pulses and structure.period is None:
        raise ModelError("A pulse recurs in every period. Give the model one, as in period=1.")
    names = [part.name for part in (*structure.species, *structure.variables)]
    for pulse in structure.pulses:
        for name in pulse.jumps.keys() - names:
            raise unknown_name("species or variable to pulse", name, names)
        if not (callable(pulse.at) or callable(structure.period)):
            at, period = np.ravel(pulse.at)[0], np.ravel(structure.period)[0]
            if not 0 <= at <= period:
                raise ModelError(
                    f"The pulse at {at:g} is outside the period. Give a time from 0 to {period:g}."
                )
