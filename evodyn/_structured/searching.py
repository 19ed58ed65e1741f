"""The search for structured residents, one row at a time.

To the rest of the package each structured morph is one number, its individuals. The `detail` of a
row that has been searched is the `Solution` behind it, which a later search starts from.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import LOOP, POINT, UNSETTLED, Verdicts
from evodyn._errors import EvodynError
from evodyn._model.states import entries_of, living
from evodyn._numerics.parallel import map_on_cores, one_blas_thread
from evodyn._structured.elements import NODES, used
from evodyn._structured.invasion import growth_of
from evodyn._structured.origins import Beginning
from evodyn._structured.population import Population
from evodyn._structured.resolved import Resolved, Solution
from evodyn._structured.settling import AIMS, aim_of, settled
from evodyn._structured.transient import inherited, newborn, timing_of

REVIVED = 10.0  # e-folds below its start at which a morph that was wrongly lost comes back
REVIVALS = 2  # before the whole orbit is followed patiently
INVADING = 1e3  # times the rounding of its growth rate: a lost morph that is faster comes back
MISSED_AIM = 10  # times the aim for the change between two meshes, at which the user is warned
FALLING = (
    "A population grows when it is rare, but its troughs are too deep to follow beside a size "
    "distribution. Look at it with ed.simulate."
)
_SHARED = "kind form span steps lost period lyapunov decay timescale neutral reason".split()


@contextmanager
def quietly() -> Iterator[None]:
    """Failed guesses overflow, and on matrices of this size BLAS's threads only wait."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


def search(orbits: Orbits, tol: float, seeds: np.ndarray) -> Verdicts:
    verdicts = Verdicts.unknown(orbits, entries_of(orbits.system, orbits.z), seeds, tol)
    verdicts.orbits.detail[:] = None

    def solve(row: int) -> Solution | EvodynError:
        try:
            with quietly():
                return _solved(orbits.take(np.array([row])), tol, seeds.item(row))
        except EvodynError as error:
            return error

    for row, found in enumerate(map_on_cores(solve, range(len(orbits)), "Residents")):
        if isinstance(found, EvodynError):
            verdicts.failure[row] = found
        else:
            _record(verdicts, row, found)
    return verdicts


def _solved(outer: Orbits, tol: float, seed: int) -> Solution:
    """With the totals that the model conserves at the values that the user's start gives them."""
    beginning = Beginning.of(outer)
    outer.detail = np.full(1, None)
    outer.clock = np.zeros(1)
    before = None if beginning.earlier is None else beginning.earlier.coarse
    start = newborn(outer) if before is None else inherited(outer, before.population)
    timing = timing_of(start)
    totals = beginning.origin.totals(start, timing)
    solution = _with_survivors(replace(start, totals=totals), timing, before, tol, seed)
    end = solution.fine.population
    may_have_missed_one = solution.fine.form == UNSETTLED and np.isfinite(end.orbits.z).all()
    if totals or may_have_missed_one:
        # The start may not have shown the rules at all the sizes that individuals reach.
        later = beginning.origin.totals(end, timing)
        if len(later or ()) != len(totals or ()):
            return _with_survivors(replace(start, totals=later), timing, before, tol, seed)
    return solution


def _with_survivors(
    start: Population, timing: Timing, before: Resolved | None, tol: float, seed: int
) -> Solution:
    """A morph is lost only if it could not come back."""
    count = start.system.n_morphs
    solution = settled(start, timing, before, tol, seed)
    back = _invaders(start, solution)
    for _ in range(REVIVALS):
        if not back.any():
            return solution
        head = solution.fine.population.head
        head.z[:count][back] = start.outer.z[:count][back] - REVIVED
        again = replace(inherited(head, solution.coarse.population), totals=start.totals)
        solution = settled(again, timing, None, tol, seed)
        back = _invaders(start, solution)
    if back.any():  # Its troughs are deep, then, and must be followed.
        solution = settled(start, timing, None, tol, seed, patient=True)
        back = _invaders(start, solution)
    if not back.any():
        return solution
    found = Resolved.unsettled(solution.fine.population, "unresolved", FALLING)
    return Solution(found, found, horizon=solution.horizon)


def _invaders(start: Population, solution: Solution) -> np.ndarray:
    """Which lost morphs would grow if rare. The rates of their decline join the verdict."""
    end, found = solution.fine.population.head, solution.fine.found
    system = end.system
    lost = living(system, start.outer.z) & ~living(system, end.z)
    back = np.zeros_like(lost)
    if solution.fine.form not in (POINT, LOOP):
        return back
    for species, part in enumerate(system.morph_slices):
        morphs = np.flatnonzero(lost[part, 0])
        if not len(morphs):
            continue
        table = system.table(end.traits, species)[None, :, morphs]
        rate, rounding = growth_of(solution, species, table, np.ones(1, int), {})
        back[part.start + morphs] = rate[0] > INVADING * rounding
        found.decay[:] = np.fmax(found.decay, rate[0].max())
        found.lyapunov[:] = np.fmax(found.lyapunov, found.decay)
    return back


def _record(verdicts: Verdicts, row: int, solution: Solution) -> None:
    system, at = verdicts.orbits.system, np.array([row])
    fine, coarse = solution.fine.found, solution.coarse.found
    own = fine.orbits.system.declared_observed
    fields = {name: getattr(fine, name) for name in _SHARED}
    fields |= {name: getattr(fine, name)[own] for name in ("means", "variances", "mean_error")}
    rough_means = coarse.means[coarse.orbits.system.declared_observed]
    fields["mean_error"] += 2 * np.abs(fields["means"] - rough_means)
    fields["mean_error"] += solution.unseen * np.abs(fields["means"])
    fields["horizon"] = solution.horizon
    began = verdicts.origin[:, at] != 0
    began[: system.n_densities] = False  # a variable that is zero now has only faded
    fields["support"] = fine.support[: system.n_entries] | began
    fields["nearby"] = coarse.orbits.z[: system.size]
    for name, value in fields.items():
        getattr(verdicts, name)[..., at] = value
    totals = solution.fine.population.totals
    if totals:
        verdicts.conserved[row] = totals.at_birth[0]
        verdicts.origin[:, row] = totals.origin[0]
    verdicts.orbits.put(at, solution.fine.population.head)
    verdicts.orbits.detail[row] = solution
    _warn_if_rough(verdicts, row, solution)


def _warn_if_rough(verdicts: Verdicts, row: int, solution: Solution) -> None:
    form = solution.fine.form
    if form not in AIMS or not solution.change > MISSED_AIM * aim_of(form, verdicts.tol)[0]:
        return
    nodes = NODES * int(used(solution.fine.population.meshes).max())
    error = 2 * solution.change
    note = f"With {nodes} nodes the means are within only about {error:.0e}, relatively."
    verdicts.reason[row] = f"{verdicts.reason[row]} {note}".strip()
    warnings.warn(
        "A size distribution is resolved less well than usual: see the result's errors. Give "
        "the species a higher resolution=, and end a stage wherever a function in "
        "env.integral jumps.",
        stacklevel=3,
    )
