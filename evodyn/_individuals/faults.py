"""What is wrong with the rates that individuals are given."""

from math import isfinite

import numpy as np

from evodyn._ecology.faults import matrix_fault
from evodyn._errors import ModelError
from evodyn._individuals.demography import Split
from evodyn._individuals.population import Population
from evodyn._individuals.rules import Rates
from evodyn._model.parts import Species
from evodyn._model.system import System


def check_rates(
    system: System,
    rates: Rates,
    populations: list[Population],
    splits: list[Split],
    t: float,
    pulse: bool,
) -> None:
    """Raise for the first rule that is at fault."""
    for one, g, population, split in zip(
        system.structure.species, rates.matrices, populations, splits, strict=True
    ):
        multiplies = system.discrete or pulse
        signed = g if multiplies else g[:, ~split.unit] if len(split.unit) > 1 else None
        gains = None if pulse or split.all_marked else split.unmarked(g)
        sound = isfinite(g.sum()) and (signed is None or signed.min() >= 0)
        if sound and (gains is None or gains.max() <= 0):
            continue
        for slot in range(len(g)):
            cause = matrix_fault(g[slot], system.discrete, pulse)
            if cause := cause or gains is not None and _unmarked(gains[slot], system.discrete):
                raise ModelError(
                    f"The {'pulse' if pulse else 'growth rule'} of species {one.name!r} {cause}. "
                    + _place(one, population, slot, t)
                )
    if len(rates.variables) and not (finite := np.isfinite(rates.variables)).all():
        name = system.name_of(system.n_densities + int(finite.argmin()))
        raise ModelError(
            f"The {'pulse' if pulse else 'dynamics'} of variable {name!r} returned NaN or an "
            f"infinite value at t = {t:.6g}. Look for 0/0, or the root or logarithm of a negative "
            "number."
        )


def check_volatilities(
    system: System, sigmas: list[np.ndarray], populations: list[Population], t: float
) -> None:
    """Raise for the first σ that is not finite."""
    for one, sigma, population in zip(system.structure.species, sigmas, populations, strict=True):
        if not np.isfinite(sigma.sum()):
            slot = int(np.isfinite(sigma).all((1, 2)).argmin())
            raise ModelError(
                f"The volatility of species {one.name!r} is not finite. Look for a division by "
                "zero, or the root or logarithm of a negative number. "
                + _place(one, population, slot, t)
            )


def _place(species: Species, population: Population, slot: int, t: float) -> str:
    traits = map("{} = {:.6g}".format, species.traits, population.traits[slot])
    values = ", ".join([*traits, f"t = {t:.6g}"])
    return f"This happened at {values}, among {population.counts.sum():,.0f} individuals."


def _unmarked(gains: np.ndarray, discrete: bool) -> str | None:
    if (gain := gains.max()) <= 0:
        return None
    effect = f"are chances that sum to {1 + gain:.4g}" if discrete else f"sum to {gain:.4g}, a gain"
    return (
        f"has births that are not marked: the other entries in column {gains.argmax()} of G "
        f"{effect}. Mark each entry that holds any births in births="
    )
