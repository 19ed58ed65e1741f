"""Meshes that suit a life history, and the faults of its rules that laying them reveals."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.stages import RATES
from evodyn._numerics.lanes import LeftToXla
from evodyn._numerics.tables import take
from evodyn._structured import kernels
from evodyn._structured.elements import STAGE, extended, last_only, padded, used
from evodyn._structured.kernels import ENDLESS, FULL, MOST, STOPPED
from evodyn._structured.population import LEG, Course, Population

SHRINKING = (
    "Shrinking is not supported: floor the development with jnp.maximum(rate, 0), and add any "
    "starvation to the mortality"
)
IMMORTAL = (
    "has lives that never end: individuals stop developing at a size where none of them die. Give "
    "them some mortality there"
)


class Marched(NamedTuple):
    """For each type its mesh, its mean `lifetime`, and what is wrong with its rules, or None."""

    meshes: np.ndarray
    lifetime: np.ndarray
    faults: list[str | None]


def marched(
    population: Population,
    species: int,
    types: np.ndarray,
    course: Course,
    tol: float,
    rate: Any = 0.0,
    most: int = MOST,
) -> Marched:
    """For types (traits, types) that grow at `rate`. One that needs too many elements gets less."""
    one: Any = population.system.structure.species[species]
    count, lanes = min(len(course.clock), LEG), types.shape[1]
    course = course.take(np.minimum(np.arange(LEG), count - 1) * len(course.clock) // count)
    given = {"logs": course.logs.T[..., None], "y": course.y[0].T[..., None]}
    given |= {"clock": course.clock[:, None], "count": count, "stages": len(one.stages)}
    rows, rate, end = np.arange(lanes), rate + np.zeros(lanes), {}
    # A loop that reads every share takes LLVM ten times as long to compile.
    march = LeftToXla(kernels.march) if population.integrating else kernels.march
    while len(rows):
        own = {"mutant": take(types, rows), "rate": rate[rows], "tol": tol}
        own["most"] = most if tol < 1e-3 else MOST
        new = population.of_types(march, species, len(rows), given | own)
        for name, values in new.items():
            end.setdefault(name, values)[..., rows] = values
        rows, tol = rows[(new["status"] == FULL) & (tol < 1e-3)], 10 * tol
    meshes, faults = np.moveaxis(end["mesh"], -1, 0), list[str | None]([None] * lanes)
    for at in np.flatnonzero(end["status"] >= STOPPED):
        state = (end[name][..., at] for name in ("status", "met", "scale"))
        faults[at] = _fault(int(meshes[at, STAGE, -1]), count == 1, *state)
    return Marched(padded(meshes, int(used(meshes).max())), end["lifetime"], faults)


def _fault(stage: int, steady: bool, status: Any, met: Any, scale: Any) -> str | None:
    """`met` has the rates and the size where a march ended, and `scale` the rates before that."""
    if not met[4] >= 0:
        return (
            "has stages out of order: one ends before it begins, or its end is NaN. Each until= "
            "must be at least the one before, and the first at least birth_size"
        )
    if status == ENDLESS:
        return (
            "has lives that never end: survival does not fall to zero as size grows without bound. "
            "Give the last stage a mortality that does not fade away, or let development stop"
        )
    if status == FULL:
        return (
            f"has rates that {MOST} elements cannot follow, in stage {stage}. Smooth them, or end "
            "a stage at each size where they jump"
        )
    # Where development runs out, so may the fecundity, a rounding error sooner.
    slack = 1e-6 * scale * [1, 0, met[0] <= 1e-6 * scale[0]]
    wrong = ~((met[:3] >= -slack) & np.isfinite(met[:3]))
    wrong[0] &= steady or not np.isfinite(met[0])
    return (
        rate_fault(int(wrong.argmax()), met[wrong.argmax()], stage, met[3]) if wrong.any() else None
    )


def rate_fault(which: int, value: float, stage: int, size: float) -> str:
    place = f"{RATES[which]} in stage {stage}, at size {size:.6g}"
    if not np.isfinite(value):
        return (
            f"has {'a NaN' if np.isnan(value) else 'an infinite'} {place}. Look for 0/0, or the "
            "root, power or logarithm of a negative number"
        )
    remedy = "Rates cannot be negative: floor it with jnp.maximum(rate, 0)" if which else SHRINKING
    return f"has a negative {place}. {remedy}"


def model_error(population: Population, species: int, values: np.ndarray, fault: str) -> ModelError:
    one = population.system.structure.species[species]
    traits = ", ".join(map("{} = {:.6g}".format, one.traits, values.ravel()))
    where = f" This happened at {traits}. Narrow a trait's bounds if the rules do not hold there."
    return ModelError(f"Species {one.name!r} {fault}.{where * bool(traits)}")


def resident_meshes(
    population: Population, course: Course, tol: float, most: int
) -> tuple[Population, list[np.ndarray], ModelError | None]:
    """The population with its `lifetime` renewed, a mesh for each structured morph, and a fault."""
    meshes, lifetimes, error = [], [], None
    for (species, values), alive in zip(population.types, population.alive, strict=True):
        if not alive:
            meshes.append(last_only())
            continue
        (mesh,), (lifetime,), (fault,) = marched(
            population, species, values, course, tol, most=most
        )
        if not fault and lifetime > 1e50 and np.ptp(course.clock) > 0:
            fault = IMMORTAL
        if fault:
            error = model_error(population, species, values, fault)
        meshes.append(mesh)
        lifetimes += [lifetime] * bool(0 < lifetime < 1e50)
    return replace(population, lifetime=max(lifetimes, default=population.lifetime)), meshes, error


def covering(population: Population, meshes: list[np.ndarray], share: float) -> list[np.ndarray]:
    """The meshes, extended to hold all but this share of the individuals that there are now."""
    return [extended(mesh, *population.reach(at, share)) for at, mesh in enumerate(meshes)]


def check_course(population: Population, course: Course) -> None:
    """Raise if a rate is negative or NaN, at a size and a time at which there are individuals."""
    weights = population.weights(course)
    for at in np.flatnonzero(population.alive):
        (species, values), mesh = population.types[at], population.meshes[at]
        rates = population.rates(species, values[None], mesh[None], course)[0][0, :, 0]
        scale = np.nansum(np.abs(rates[:3] * weights[:, at]), (2, 3)).max(1)[:, None, None, None]
        beyond = np.abs(weights[:, at].reshape(len(weights), -1)[:, ::-1].cumsum(1)[:, ::-1])
        occupied = np.minimum.accumulate(beyond, 1).reshape(rates.shape[1:]) > 1e-3
        if (wrong := ~(rates[:3] >= -1e-3 * scale) & occupied).any():
            which, *place = np.unravel_index(wrong.argmax(), wrong.shape)
            value, size = rates[(which, *place)].item(), rates[(3, *place)].item()
            fault = rate_fault(int(which), value, int(mesh[STAGE, place[1]]), size)
            raise model_error(population, species, values, fault)
