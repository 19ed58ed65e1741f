"""The search for residents in space, one row at a time, and its verdicts.

To the rest of the package each class is one number, its total. The `detail` of a row that has been
searched is the `Solution` behind it, which a later search starts from.
"""

import warnings

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.verdicts import KINDS, LOOP, POINT, Verdicts
from evodyn._errors import EvodynError
from evodyn._model.states import entries_of, observed, state_of
from evodyn._numerics.progress import progress
from evodyn._space.beginnings import Beginning
from evodyn._space.refining import Aims
from evodyn._space.setting import working
from evodyn._space.settling import settled
from evodyn._space.solutions import DRIFT, Solution

SAFETY = 2  # times the change between the two meshes: the error of the finer
ROUNDING = 1e-12  # of a mean, at the least
STILL = 1e-9  # the swing of a loop that is an equilibrium
SLOWEST = 1e3  # either way from the pace: the limits of a time scale
MISSED_AIM = 10  # times the aim for the change between two meshes, at which the user is warned
NEUTRAL = (
    "It is one of a neutral family, and the start chooses which. The way there is followed only to "
    f"about {DRIFT:g}: ed.simulate is more exact."
)


def search(orbits: Orbits, tol: float, seeds: np.ndarray) -> Verdicts:
    verdicts = Verdicts.unknown(orbits, entries_of(orbits.system, orbits.z), seeds, tol)
    verdicts.orbits.detail[:] = None
    # Most of the work is in short calls, so threads would only wait for each other.
    with working(), progress("Residents", len(orbits)) as report:
        for row in range(len(orbits)):
            try:
                beginning = Beginning(orbits, row, tol)
                _record(verdicts, row, settled(beginning, tol), beginning)
            except EvodynError as error:
                verdicts.failure[row] = error
            report(row + 1)
    return verdicts


def _record(verdicts: Verdicts, row: int, solution: Solution, beginning: Beginning) -> None:
    system, fine = verdicts.orbits.system, solution.courses.fine
    states = state_of(system, np.transpose([solution.state_of(0), solution.state_of(1)]))
    verdicts.nearby[:, row], verdicts.orbits.z[:, row] = states.T
    verdicts.orbits.detail[row] = solution
    verdicts.horizon[row] = solution.horizon
    verdicts.support[:, row] = solution.support
    if solution.totals.number:
        verdicts.conserved[row] = solution.totals.weights[0] * beginning.per_entry
        verdicts.origin[:, row] = beginning.origin
    if solution.trouble:
        verdicts.kind[row] = KINDS.index(solution.trouble.kind)
        verdicts.reason[row] = solution.trouble.reason
        return
    lost = np.array([not part.any() for part in system.by_species(fine.active)])
    verdicts.lost[:, row] = lost
    variables = slice(system.n_densities, None)
    vanished = (solution.support & ~fine.active & fine.gauge.kin.any(1))[variables]
    verdicts.vanished[variables, row] = vanished
    verdicts.support[variables, row] &= ~vanished
    _record_timing(verdicts, row, solution, bool(lost.all()))
    _record_means(verdicts, row, solution)
    _warn_if_rough(verdicts, row, solution)


def _record_timing(verdicts: Verdicts, row: int, solution: Solution, is_extinct: bool) -> None:
    system, fine, decay = verdicts.orbits.system, solution.courses.fine, solution.decay
    is_moving = fine.swing > STILL
    is_point = len(fine.values) == 1 and not system.forced
    kind = "extinct" if is_extinct else "cycle" if is_moving else "equilibrium"
    verdicts.kind[row], verdicts.form[row] = KINDS.index(kind), POINT if is_point else LOOP
    verdicts.reason[row] = "No species is left." if is_extinct else NEUTRAL * solution.is_neutral
    verdicts.span[row] = (
        fine.schedule.periods * solution.setting.timing.strobe.item() or fine.duration
    )
    verdicts.steps[row] = max(len(fine.schedule.legs), 1)
    verdicts.neutral[row] = solution.is_neutral
    verdicts.decay[row] = decay
    verdicts.lyapunov[row] = 0 if is_moving and system.free else decay
    if is_moving and not is_extinct:
        verdicts.period[row] = verdicts.timescale[row] = fine.duration
        return
    pace = solution.pace or (abs(decay) if 0 < abs(decay) < np.inf else 1)
    verdicts.timescale[row] = 1 / np.clip(abs(decay), pace / SLOWEST, pace * SLOWEST)


def _record_means(verdicts: Verdicts, row: int, solution: Solution) -> None:
    system, (coarse, fine, _, doubt, _) = verdicts.orbits.system, solution.courses
    values = observed(system, solution.totals_of(1).T)
    means, rough = values @ fine.shares, observed(system, solution.totals_of(0).T) @ coarse.shares
    sizes = observed(system, (solution.setting.extents * (fine.shares @ fine.amounts))[:, None])[
        :, 0
    ]
    unseen = doubt + fine.error + ROUNDING + DRIFT * solution.is_neutral
    verdicts.variances[:, row] = (values - means[:, None]) ** 2 @ fine.shares
    verdicts.mean_error[:, row] = SAFETY * np.abs(means - rough) + unseen * sizes
    means[: system.n_densities].clip(0, out=means[: system.n_densities])
    verdicts.means[:, row] = means


def _warn_if_rough(verdicts: Verdicts, row: int, solution: Solution) -> None:
    _, fine, change, doubt, _ = solution.courses
    if (
        solution.is_neutral
        or not change + doubt > MISSED_AIM * Aims.of(fine.schedule, solution.tol).change
    ):
        return
    note = (
        f"With {len(fine.mesh.nodes)} places the means are within only about "
        f"{SAFETY * change + doubt:.0e}, relatively."
    )
    verdicts.reason[row] = f"{verdicts.reason[row]} {note}".strip()
    warnings.warn(
        "Space is resolved less well than usual: see the result's errors. The usual causes are a "
        "kernel that is very narrow, a step that moves or that the state sets, and a pile-up with "
        "no diffusion. Smooth the rule, or give the Space a higher resolution=.",
        stacklevel=3,
    )
