"""The long-run growth rate of a rare mutant."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.lifting import lift
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Orbit, Point, control_of
from evodyn._ecology.staged import Staged, ask
from evodyn._errors import ModelError
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.measuring import FULL, NARROW, Effort, is_sampled, measure, resident_table
from evodyn._invasion.riding import Rates, ride
from evodyn._model.community import trait_dict
from evodyn._numerics.tracing import concrete, is_staged, is_traced, plain

MAX_MUTANTS = 10**7


def require_attractor(found: Any) -> Attractor:
    """`found`, if it is an attractor with a settled environment."""
    if not isinstance(found, Attractor):
        raise ModelError(
            f"Expected an Attractor, not {type(found).__name__}. Call ed.attractor(model, "
            "resident) first, and pass its result."
        )
    if not isinstance(found, Staged):
        found._orbit()
    return found


def invasion_fitness(attractor: Attractor, mutant: Mapping[str, Any]) -> Estimate:
    """The long-run growth rate of a rare mutant, on the log scale, with its error.

    It is the Perron root of G at an equilibrium, the Floquet exponent on a cycle, and a weighted
    time average on any other orbit. The mutant's trait names pick
    its species, it inherits the other traits from the resident, and arrays of values broadcast.
    """
    found = require_attractor(attractor)
    structure = found._community.structure
    given = {k: structure.trait_values(k, v) for k, v in trait_dict(mutant, "mutant").items()}
    owners = {structure.owner(name) for name in given}
    if len(owners) != 1:
        raise ModelError(
            f"A mutant needs one or more traits of a single species, but has {list(given)}. Ask "
            "for each species in a call of its own."
        )
    (species,) = owners
    try:
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    except ValueError:
        shapes = {name: value.shape for name, value in given.items()}
        raise ModelError(
            f"The mutant's traits have shapes that do not broadcast: {shapes}."
        ) from None
    if np.prod(shape, dtype=float) > MAX_MUTANTS:
        raise ModelError(f"That is more than {MAX_MUTANTS:,} mutants. Ask for fewer at a time.")

    if isinstance(found, Staged) or is_staged(given):

        def pair(found: Attractor, given: dict[str, Any]) -> list[Any]:
            return jax.tree.leaves(invasion_fitness(found, given))

        return Estimate(*ask(found, pair, given, [shape, shape]))

    def estimate(found: Attractor, given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return fitness_of(found, species, mutant_table(found, species, given))

    known = jax.tree.map(concrete, given)
    value, error = estimate(found, known)
    if found._traced or is_traced(given):
        value = lift(
            found, value, _smooth(found, species, known), lambda *a: estimate(*a)[0], given
        )
    return Estimate(plain(value.reshape(shape)), plain(error.reshape(shape)))


def mutant_table(found: Attractor, species: int, given: Mapping[str, Any]) -> np.ndarray:
    """Mutants as (traits, mutants), inheriting from the resident what is not given."""
    one, residents = found._community.structure.species[species], resident_table(found, species)
    columns = []
    for name, values in zip(one.traits, residents, strict=True):
        if name not in given and np.ptp(values) > 0:
            raise ModelError(
                f"The morphs of species {one.name!r} differ in trait {name!r}, so a mutant cannot "
                f"inherit it. Give the mutant a value of {name!r}."
            )
        columns.append(given.get(name, values[0]))
    return np.stack([column.ravel() for column in np.broadcast_arrays(*columns)])


def _references(found: Attractor, species: int, mutants: np.ndarray) -> np.ndarray | None:
    """For each mutant the nearest persisting morph, or None if there is none."""
    living = np.flatnonzero(found._living(species))
    if len(living) <= 1:
        return np.repeat(living, mutants.shape[1]) if len(living) else None
    community = found._community
    scales = [community.trait_scale(name) for name in community.structure.species[species].traits]
    gaps = mutants.T[:, None] - resident_table(found, species).T[living]
    return living[np.argmin(np.abs(gaps / scales).sum(axis=-1), axis=1)]


def batch_width(classes: int, sampled: bool = False) -> int:
    """The number of mutants in a large batch. It is fixed, so that no grid recompiles."""
    return NARROW if classes > 20 else 32 if classes > 4 or sampled else 104


def fitness_of(
    found: Attractor, species: int, mutants: np.ndarray, effort: Effort = FULL, wide: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Fitness and its error for a table of mutants.

    A persisting morph rides in every batch, and its growth is subtracted. That makes its own
    fitness zero, and shrinks the error of the mutants near it.
    """
    count, references = mutants.shape[1], _references(found, species, mutants)
    classes, sampled = found._community.system.classes[species], is_sampled(found)
    width = batch_width(classes, sampled) if (wide and not sampled) or count >= NARROW else NARROW
    residents, (value, error) = resident_table(found, species), np.zeros((2, count))

    def summarise(rates: list[Rates]) -> tuple[np.ndarray, np.ndarray]:
        rate, lag, rounding = rates[0]
        bias = rounding.max(axis=0) + np.nan_to_num(lag.mean(axis=0)).max(axis=0, initial=0)
        if references is None:
            return rate[:, 1:], bias[1:]
        return rate[:, 1:] - rate[:, :1], bias[1:] + bias[0]

    groups = np.zeros(count, int) if references is None else references
    for morph in np.unique(groups):
        members = np.flatnonzero(groups == morph)
        if references is not None:
            members = members[(mutants[:, members] != residents[:, [morph]]).any(axis=0)]
        for begin in range(0, len(members), width - 1):
            chosen = members[begin : begin + width - 1]
            table = mutants[:, np.pad(chosen, (1, width - 1 - len(chosen)), "edge")]
            if references is not None:
                table[:, 0] = residents[:, morph]
            found_value, found_error = measure(found, species, table, (), summarise, effort)
            value[chosen], error[chosen] = found_value[: len(chosen)], found_error[: len(chosen)]
    return value, error


def smooth_rates(
    found: Attractor,
    setting: Setting,
    orbit: Orbit,
    level: int,
    mutants: Array,
    species: int,
    wrt: tuple[int, ...],
) -> Array:
    """Growth rates, or their derivatives in the traits `wrt`, as JAX can differentiate."""
    control = None
    if not isinstance(orbit, Point):
        control = control_of(found._verdict.setting, orbit, found._tol, level)
    return ride(setting, orbit, control, mutants, species, wrt)[0][-1].rate.mean(axis=0)


def _smooth(found: Attractor, species: int, known: dict[str, Any]) -> Any:
    references = _references(found, species, mutant_table(found, species, known))
    shape = np.broadcast_shapes(*(value.shape for value in known.values()))

    def smooth(setting: Setting, orbit: Orbit, level: int, given: dict[str, Any]) -> Array:
        residents = setting.system.traits(setting.numbers, species)
        rows = [
            jnp.append(values, jnp.broadcast_to(given.get(name, values[0]), shape))
            for name, values in residents.items()
        ]
        rates = smooth_rates(found, setting, orbit, level, jnp.stack(rows), species, ())
        morphs = setting.system.morphs[species]
        return rates[morphs:] - (0 if references is None else rates[references])

    return smooth
