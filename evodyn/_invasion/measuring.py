"""Turning rides into estimates: each form of orbit has its own way to an honest error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.ensemble import margin
from evodyn._ecology.faults import matrix_fault
from evodyn._ecology.motion import NO_KEY
from evodyn._ecology.orbits import Loop, Orbit, Point, Window, control_of
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.riding import Rates, ride
from evodyn._numerics.march import DONE, OUT_OF_STEPS

NARROW = 8  # mutants in a small batch
SAMPLING_ERROR = 1e-3
LONGEST_LOOP = 2**20  # steps along an invariant loop


class Effort(NamedTuple):
    """Under chaos or noise, the window doubles from `least` to `most` times to reach the target."""

    least: int = 0
    most: int = 9


FULL = Effort()

# From a ride's rates, samples (members, quantities) and a bound on their bias (quantities,).
Summary = Callable[[list[Rates]], tuple[np.ndarray, np.ndarray]]


def is_sampled(found: Attractor) -> bool:
    """Whether results on this attractor are random samples."""
    orbit = found._verdict.orbit
    return isinstance(orbit, Window) and len(orbit.z) > 1


def resident_table(found: Attractor, species: int) -> np.ndarray:
    """The residents' traits, of shape (traits, morphs)."""
    system = found._community.system
    return found._community.numbers.traits[system.trait_slices[species]].reshape(
        -1, system.morphs[species]
    )


def measure(
    found: Attractor,
    species: int,
    mutants: np.ndarray,
    wrt: tuple[int, ...],
    summarise: Summary,
    effort: Effort = FULL,
    watched: slice = slice(None),
) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors of the quantities that `summarise` takes from a ride.

    A window is lengthened until the `watched` quantities are accurate enough.
    """
    orbit, system = found._orbit(), found._community.system

    def sample(orbit: Orbit, level: int) -> tuple[np.ndarray, np.ndarray]:
        return summarise(_ride(found, orbit, level, species, mutants, wrt))

    with np.errstate(invalid="ignore"):
        if isinstance(orbit, Point | Loop):
            (value,), bias = sample(orbit, 1)
            (rougher,), _ = sample(orbit._replace(z=orbit.nearby), 0)
            return value, _finite(value, 2 * np.abs(value - rougher) + bias)
        steps = orbit.span / orbit.longest
        if len(orbit.z) == 1:
            (value,), _ = sample(orbit, 0)
            target, level, change = found._tol * 20 / found._verdict.timescale, 0, 0.0
            while True:
                level, rougher, before = level + 1, value, change
                (value,), bias = sample(orbit, level)
                # Two windows may agree by chance, so the change before counts too.
                change = np.abs(value - rougher)
                error = _finite(value, 2 * change + before / 8 + bias)
                longest = LONGEST_LOOP / (1 if system.discrete else 16)
                if level > 1 and ((error[watched] <= target).all() or steps * 2**level >= longest):
                    return value, error
        most = effort.most if system.discrete else max(min(effort.most - 4, 4), 0)
        level = min(effort.least, most)
        while True:
            samples, bias = sample(orbit, level)
            value = samples.mean(axis=0)
            error = _finite(value, margin(samples) + bias)
            excess = np.nan_to_num(error[watched], posinf=0).max() / SAMPLING_ERROR
            if excess <= 1.25 or level >= most:
                return value, error
            level = min(level + max(round(2 * np.log2(excess)), 1), most)


def _finite(value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """A mutant that dies out outright has fitness −∞, exactly."""
    return np.where(np.isneginf(value), 0, np.where(np.isnan(error), np.inf, error))


def _ride(
    found: Attractor,
    orbit: Orbit,
    level: int,
    species: int,
    mutants: np.ndarray,
    wrt: tuple[int, ...],
) -> list[Rates]:
    setting = found._verdict.setting
    while True:
        control = (
            None if isinstance(orbit, Point) else control_of(setting, orbit, found._tol, level)
        )
        rates, status = jax.tree.map(
            np.asarray, ride(setting, orbit, control, mutants, species, wrt)
        )
        if not (status == OUT_OF_STEPS).any() or setting.system.stiff:
            break
        setting = setting._replace(system=setting.system.stiffened)  # a mutant with fast rates
    if (status != DONE).any():
        raise ConvergenceError(
            f"The residents at {found._community.describe()} could not be followed for long enough "
            f"to measure fitness. If they are {found.kind}, that may be only a long transient, "
            f"seen to hold until t = {found.horizon:.6g}: try ed.simulate over a longer time."
        )
    for column in mutants.T[np.isnan(rates[0].rate).any(axis=0)][:1]:
        raise _bad_mutant(found, species, column)
    rate, lag, rounding = rates[0]
    if (terms := found._verdict.terms) is not None:
        rounding = rounding + 5e-16 * terms[setting.system.entry_slices[species]].max()
    return [Rates(np.where(rate < -1e20, -np.inf, rate), lag, rounding), *rates[1:]]


def _bad_mutant(found: Attractor, species: int, values: np.ndarray) -> ModelError:
    system, numbers = found._community.system, found._community.numbers
    one = system.structure.species[species]
    traits = dict(zip(one.traits, jax.numpy.asarray(values)[:, None], strict=True))
    env = system.environment(
        numbers, jax.numpy.asarray(found._verdict.last), jax.numpy.zeros(()), NO_KEY
    )
    g = np.asarray(system.growth(numbers, env, species, traits, 1))[..., 0]
    fault = matrix_fault(g, system.discrete) or (
        "returned NaN, or a negative rate between classes or growth factor, along the "
        "residents' orbit"
    )
    mutant = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(one.traits, values, strict=True)
    )
    return ModelError(
        f"The growth rule of species {one.name!r} {fault}. This happened for the mutant {mutant}, "
        f"among residents with {found._community.describe()}. Narrow the trait's bounds if the "
        "rule does not hold there."
    )
