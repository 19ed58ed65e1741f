"""What the engine asks of a model with a structured species.

To the rest of the package each such morph is one number, its individuals. The `detail` of a row of
orbits is the `Solution` behind it, which a later search starts from.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import population_entries
from evodyn._ecology.resident import Resident
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import LOOP, POINT, UNSETTLED, Verdicts
from evodyn._errors import EvodynError, ModelError
from evodyn._invasion.rates import Rates
from evodyn._model.states import entries_of, living
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.parallel import map_on_cores
from evodyn._numerics.tables import take
from evodyn._structured.checking import check
from evodyn._structured.conservation import conserved_totals
from evodyn._structured.distribution import distribution, saved_distributions
from evodyn._structured.elements import NODES, used
from evodyn._structured.equations import structured
from evodyn._structured.invasion import growth_of, meshes_for
from evodyn._structured.meshing import model_error
from evodyn._structured.population import Population
from evodyn._structured.resolved import Resolved, Solution
from evodyn._structured.settling import AIMS, aim_of, settled
from evodyn._structured.simulation import follow, timing
from evodyn._structured.transient import inherited, newborn, timing_of
from evodyn._structured.variation import inner_jets, variation

__all__ = [
    "bad_mutant",
    "check",
    "distribution",
    "follow",
    "growth_rates",
    "saved_distributions",
    "search",
    "timing",
    "variation",
]

REVIVED = 10.0  # e-folds below its start at which a morph that was wrongly lost comes back
FALLING = (
    "A population grows when it is rare, but keeps falling below 1e-11 of its peak, which is too "
    "deep to follow beside a size distribution. Look at it with ed.simulate."
)
_SHARED = "kind form span steps lost period lyapunov decay timescale neutral reason".split()
_LIBRARIES = ThreadpoolController()


@contextmanager
def _quietly() -> Iterator[None]:
    """Failed guesses overflow, and on matrices of this size BLAS's threads only wait."""
    with np.errstate(all="ignore"), _LIBRARIES.limit(limits=1):
        yield


def search(orbits: Orbits, tol: float, seeds: np.ndarray) -> Verdicts:
    """As the engine's own search."""
    verdicts = Verdicts.unknown(orbits, entries_of(orbits.system, orbits.z), seeds, tol)

    populations = [population_entries(orbits.take(np.array([row]))) for row in range(len(orbits))]

    def solve(row: int) -> Solution | EvodynError:
        try:
            with _quietly():
                return _solved(orbits.take(np.array([row])), tol, seeds.item(row))
        except EvodynError as error:
            return error

    for row, found in enumerate(map_on_cores(solve, range(len(orbits)), "Residents")):
        if isinstance(found, EvodynError):
            verdicts.failure[row] = found
        else:
            _record(verdicts, np.array([row]), found)
            empty = verdicts.means[: orbits.system.n_entries, row] == 0
            verdicts.vanished[:, row] = populations[row] & empty
    return verdicts


def _solved(outer: Orbits, tol: float, seed: int) -> Solution:
    """With the totals that the model conserves at the values that the user's start gives them."""
    earlier, origin = outer.detail[0], _origin(outer)
    outer.detail, outer.clock = np.full(1, None), np.zeros(1)
    start = newborn(outer) if earlier is None else inherited(outer, earlier.coarse.population)
    before, timing = earlier and earlier.coarse, timing_of(start)
    totals = conserved_totals(start, origin, timing)
    solution = _with_survivors(replace(start, totals=totals), timing, before, tol, seed)
    end = solution.fine.population
    if totals or solution.fine.form == UNSETTLED and np.isfinite(end.orbits.z).all():
        # The start may not have shown the rules at all the sizes that individuals reach.
        later = conserved_totals(end, origin, timing)
        if len(later or ()) != len(totals or ()):
            solution = _with_survivors(replace(start, totals=later), timing, before, tol, seed)
    return replace(solution, origin=outer.system.named(origin))


def _origin(outer: Orbits) -> np.ndarray:
    """The entries of the user's start, however many searches have followed one another since."""
    earlier, system = outer.detail[0], outer.system
    entries = entries_of(system, outer.z)[:, 0]
    if earlier is None:
        return entries
    parts = []
    for name, now in system.named(entries).items():
        then = earlier.origin[name]
        parts.append(
            then if then.shape == now.shape else np.full(now.shape, then.sum(0) / len(now))
        )
    return np.concatenate([part.ravel() for part in parts])


def _with_survivors(
    start: Population, timing: Timing, before: Resolved | None, tol: float, seed: int
) -> Solution:
    """A morph is lost only if it could not come back."""
    outer, system = start.outer, start.system
    solution = settled(start, timing, before, tol, seed)
    for retries in 2, 1, 0:
        head = solution.fine.population.head
        # Only the errors in a deep trough take a population below zero, where it may explode.
        if solution.fine.form == UNSETTLED and (head.y[population_entries(outer)] < 0).any():
            break
        lost = living(system, outer.z) & ~living(system, head.z)
        if solution.fine.form not in (POINT, LOOP) or not (back := _invaders(solution, lost)).any():
            return solution
        if retries:
            head.z[: system.n_morphs][back] = outer.z[: system.n_morphs][back] - REVIVED
            again = replace(inherited(head, solution.coarse.population), totals=start.totals)
            solution = settled(again, timing, None, tol, seed)
    found = Resolved.unsettled(solution.fine.population, "unresolved", FALLING)
    return Solution(found, found, horizon=solution.horizon)


def _invaders(solution: Solution, lost: np.ndarray) -> np.ndarray:
    """Which lost morphs would grow if rare. The rates of their decline join the verdict."""
    outer, back = solution.fine.population.outer, np.zeros_like(lost)
    for species, part in enumerate(outer.system.morph_slices):
        if len(some := np.flatnonzero(lost[part, 0])):
            table = outer.system.table(outer.traits, species)[None, :, some]
            rate, rounding = growth_of(solution, species, table, np.ones(1, int), {})
            back[part.start + some], found = rate[0] > 1e3 * rounding, solution.fine.found
            found.decay[:] = np.fmax(found.decay, rate[0].max())
            found.lyapunov[:] = np.fmax(found.lyapunov, found.decay)
    return back


def _record(verdicts: Verdicts, at: np.ndarray, solution: Solution) -> None:
    fine, coarse, system = solution.fine.found, solution.coarse.found, verdicts.orbits.system
    own = np.append(np.arange(system.n_entries), np.arange(-len(system.morphs), 0))
    fields = {name: getattr(fine, name) for name in _SHARED}
    fields |= {name: getattr(fine, name)[own] for name in ("means", "variances", "mean_error")}
    fields["mean_error"] += 2 * np.abs(fine.means[own] - coarse.means[own])
    fields["mean_error"] += solution.held_back * np.abs(fields["means"])
    fields["horizon"] = solution.horizon
    began = verdicts.origin[:, at] != 0
    began[: system.n_densities] = False  # a variable that is zero now has only faded
    fields["support"] = fine.support[: system.n_entries] | began
    fields["nearby"] = coarse.orbits.z[: system.size]
    for name, value in fields.items():
        getattr(verdicts, name)[..., at] = value
    if totals := solution.fine.population.totals:
        verdicts.conserved[at[0]], verdicts.origin[:, at] = totals.at_birth[0], totals.origin.T
    verdicts.orbits.put(at, solution.fine.population.head)
    verdicts.orbits.detail[at[0]] = solution
    form = solution.fine.form
    if form in AIMS and (change := solution.change) > 10 * aim_of(form, verdicts.tol)[0]:
        nodes = NODES * int(used(solution.fine.population.meshes).max())
        note = f"With {nodes} nodes the means are within only about {2 * change:.0e}, relatively."
        verdicts.reason[at] = f"{verdicts.reason[at[0]]} {note}".strip()
        warnings.warn(
            "A size distribution is resolved less well than usual: see the result's errors. Give "
            "the species a higher resolution=, and end a stage wherever a function in "
            "env.integral jumps.",
            stacklevel=2,
        )


def growth_rates(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays, relative: bool
) -> Rates:
    """As the engine's own."""
    levels, details = np.minimum(level + np.zeros(len(block), int), 1), block.orbits.detail
    inner = inner_jets(varied)
    rate = np.zeros((max([len(mutants), *map(len, inner.values())]), *mutants.shape[2:]))
    rounding, owners = np.zeros(rate.shape[1:]), np.array(list(map(id, details)))
    for owner in np.unique(owners):
        at = np.flatnonzero(owners == owner)
        given = {name: take(jet, at) for name, jet in inner.items()}
        with _quietly():
            rate[..., at], rounding[:, at] = growth_of(
                details.item(at[0]), species, take(mutants, at), levels[at], given
            )
    rate = (rate - rate[:, :1] if relative else rate)[:, None]
    return Rates(rate, rate[:, None][:, :0], rounding[None], np.zeros(len(block), bool))


def bad_mutant(found: Resident, species: int, values: np.ndarray) -> EvodynError:
    """Why a mutant's growth rate was NaN."""
    solution, fault = found.block.orbits.detail[found.row], None
    if species in structured(found.system):
        fault = meshes_for(solution, species, values[:, None])[2][0]
    fault = fault or "has a NaN rate, or a negative one between classes, among these residents"
    error = model_error(solution.fine.population, species, values, fault)
    return ModelError(f"{error} The residents had {found.community.describe()}.")
