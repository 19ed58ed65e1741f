"""The model's rules among the individuals that are there: the only compiled part of a run."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.motion import TRACE
from evodyn._ecology.kernels.noise import volatilities
from evodyn._model.rule import Surroundings
from evodyn._model.system import FAINT, Numbers, System
from evodyn._numerics.staging import staged
from evodyn._numerics.switching import Reads, side_of

INSET = 1e-6  # the share of a step by which the rules are read inside its ends
LARGE = 2**13  # numbers, beyond which a loop over the types is quicker than one array for them all


class Fixed(NamedTuple):
    """What changes only when a new type appears. `size` is the individuals in a unit of density."""

    params: Any
    traits: Any
    key: Any
    size: Any


class State(NamedTuple):
    """Each species' `counts` (types, classes), the variables, and the `piece` of a noise's path."""

    counts: list[np.ndarray]
    variables: np.ndarray
    piece: np.ndarray


class Rates(NamedTuple):
    """Each species' `matrices` (types, classes, classes), which are 0 for a type with nobody in it,
    and the variables' derivatives or next values."""

    matrices: list[np.ndarray]
    variables: np.ndarray


class Rules:
    """Those of a system with a morph for each slot of the types, and these traits in the slots."""

    def __init__(self, system: System, fixed: Fixed, state: State) -> None:
        self.system, self._fixed = system, jax.device_put(fixed)
        self._tables = _tables(system, self._fixed, len(_packed(state, 0)))
        rules = *system.program.growth, system.program.dynamics
        self.timed = any(Reads.TIME in one.reads for rule in rules for one in rule.switches)

    def rates(self, state: State, t: float, pulse: int | None = None) -> Rates:
        """G, or J in a `pulse`."""
        moving = _packed(state, t)
        if pulse is None:
            flat = np.asarray(_growth(self.system, self._fixed, self._tables, moving))
        else:
            flat = np.asarray(_jumps(self.system, self._fixed, moving, pulse))
        matrices = []
        for types, classes in zip(self.system.morphs, self.system.classes, strict=True):
            matrices.append(flat[: types * classes**2].reshape(types, classes, classes))
            flat = flat[types * classes**2 :]
        return Rates(matrices, flat)

    def volatilities(self, state: State, t: float) -> list[np.ndarray]:
        """Each species' σ (types, classes, count), which is 0 where there is nobody."""
        each = _volatilities(self.system, self._fixed, _packed(state, t))
        pairs = zip(state.counts, each, strict=True)
        return [np.where(counts[..., None] > 0, np.asarray(sigma), 0) for counts, sigma in pairs]

    def until_switch(self, state: State, t: float, h: float) -> float:
        """`h`, or the shorter time to just beyond the next switch that the clock throws."""
        if not self.timed:
            return h
        return float(_until_switch(self.system, self._fixed, _packed(state, t), h))


def _packed(state: State, t: float) -> np.ndarray:
    """Each array that goes into a compiled call costs about as much as a small rule."""
    counts = (one.ravel() for one in state.counts)
    return np.concatenate([*counts, state.variables, state.piece, [t]])


def _seen(system: System, fixed: Fixed, moving: Array) -> Surroundings:
    entries, present, t = [], [], moving[-1]
    for counts in system.by_species(moving):
        # As in the engine, a species that is gone leaves a trace, so that 0/0 cannot arise.
        trace = (jnp.sum(counts) == 0) & (np.arange(len(counts)) == 0)
        entries.append(counts / fixed.size + TRACE + np.exp(FAINT) * trace[:, None])
        present.append(jnp.any(counts > 0, axis=1) | trace)
    flat = jnp.concatenate(
        [*map(jnp.ravel, entries), moving[system.n_densities : system.n_entries]]
    )
    numbers = Numbers(fixed.params, fixed.traits)
    seen = system.surroundings(numbers, flat, jnp.concatenate(present), t, fixed.key, t)
    process = system.program.process
    return seen._replace(draw=process.read(moving[system.n_entries : -1])) if process else seen


def _in_stages(system: System, species: int, fixed: Fixed, moving: Any) -> Any:
    """A growth rule, with the work that reads only traits and parameters as its first stage.

    A competition kernel costs an exp for each pair of types, and these change far more rarely than
    their numbers.
    """

    def growth(own: Array, moving: Array) -> Array:
        return system.program.growth[species](_seen(system, fixed, moving), own)

    return staged(growth, system.table(fixed.traits, species)[:, 0], moving)


@partial(jax.jit, static_argnums=(0, 2))
def _tables(system: System, fixed: Fixed, length: int) -> list[list[Array]]:
    """What the second stage of each species' rule needs of each type."""
    return [
        jax.vmap(_in_stages(system, at, fixed, np.zeros(length))[0])(
            system.table(fixed.traits, at).T
        )
        for at in range(len(system.morphs))
    ]


def _matrices(system: System, species: int, fixed: Fixed, tables: Any, moving: Array) -> Array:
    _, finish = _in_stages(system, species, fixed, moving)
    prepare, grow = staged(lambda now, row: finish(row, now), moving, [x[0] for x in tables])
    shared, rows = prepare(moving), (tables, np.arange(system.morphs[species]))
    large = max((x.size for x in tables), default=0) > LARGE
    at_once = None if large else system.morphs[species]
    return jax.lax.map(lambda row: grow(shared, row[0]), rows, batch_size=at_once)


@partial(jax.jit, static_argnums=0)
def _growth(system: System, fixed: Fixed, tables: list[list[Array]], moving: Array) -> Array:
    matrices = [_matrices(system, at, fixed, own, moving) for at, own in enumerate(tables)]
    return _flat(system, moving, matrices, system.program.dynamics(_seen(system, fixed, moving)))


@partial(jax.jit, static_argnums=0)
def _jumps(system: System, fixed: Fixed, moving: Array, pulse: Array) -> Array:
    return _flat(system, moving, *system.jumps(_seen(system, fixed, moving), pulse))


@partial(jax.jit, static_argnums=0)
def _volatilities(system: System, fixed: Fixed, moving: Array) -> list[Array]:
    return volatilities(system, _seen(system, fixed, moving))


def _flat(system: System, moving: Array, matrices: list[Array], variables: Array) -> Array:
    living = [jnp.any(counts > 0, axis=1)[:, None, None] for counts in system.by_species(moving)]
    kept = [jnp.where(there, g, 0).ravel() for there, g in zip(living, matrices, strict=True)]
    return jnp.concatenate([*kept, variables])


@partial(jax.jit, static_argnums=0)
def _until_switch(system: System, fixed: Fixed, moving: Array, h: Array) -> Array:
    timed = np.array([Reads.TIME in one.reads for one in system.switches])
    rounds = np.array([one.rounds for one in system.switches])

    def sides(share: Any) -> Array:
        seen = _seen(system, fixed, moving.at[-1].add(share * h))
        return jnp.nan_to_num(side_of(system.levels(seen, jnp.zeros(len(timed))), rounds))

    def differs(share: Any) -> Array:
        return jnp.any(timed & (sides(share) != first))

    def halved(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        crossed = differs(middle := (bracket[0] + bracket[1]) / 2)
        return jnp.where(crossed, bracket[0], middle), jnp.where(crossed, middle, bracket[1])

    first = sides(INSET)
    whole = jnp.where(differs(1 - INSET), INSET, 1.0), jnp.ones(())
    return h * jax.lax.while_loop(lambda x: x[1] - x[0] > INSET * x[1] / 2, halved, whole)[1]
