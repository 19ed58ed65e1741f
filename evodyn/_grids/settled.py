"""A survey's default measure: the attractor at each point."""

from functools import partial

import numpy as np

from evodyn._ecology import batch
from evodyn._ecology.attractor import KINDS, SETTLED_KINDS, settle
from evodyn._ecology.batch_run import QUICK
from evodyn._grids.pieces import Piece, Stage, failure
from evodyn._grids.points import Points, Pulse
from evodyn._model.system import System


def stages(system: System) -> list[Stage]:
    """Slow orbits wait for a second pass, in which they fill each other's blocks."""
    alone = Stage(_one_by_one, 4)
    if not batch.can_batch(system):
        return [alone]
    passes = (QUICK, 4096), (batch.WINDOWS[-1], 512)
    return [*(Stage(partial(_together, longest), size) for longest, size in passes), alone]


def _together(longest: int, points: Points, pulse: Pulse) -> list[Piece]:
    found = batch.recognise(points.system, points.orbits(), points.tol, longest, pulse)
    at = found.kind >= 0
    fields = found.kind, found.period, found.lyapunov, found.mean, found.variance, found.error
    return [Piece(points.index[at], _columns(points.system, *(field[at] for field in fields)))]


def _one_by_one(points: Points, pulse: Pulse) -> list[Piece]:
    system, pieces = points.system, []
    part = slice(system.n_entries, system.n_entries + system.n_morphs)
    for row, seed in enumerate(points.seeds):
        pulse()
        try:
            start = system.named(points.start[row])
            found = settle(points.community(row), start, points.tol, int(seed))
        except Exception as error:
            pieces.append(failure(points.index[row], error))
            continue
        verdict, averages = found._verdict, np.full((3, system.n_morphs), np.nan)
        if verdict.orbit is not None:
            mean = verdict.means[part]
            variance = np.maximum(verdict.squares[part] - mean**2, 0)
            averages[:] = mean, variance * (found.kind != "equilibrium"), verdict.mean_error[part]
        fields = KINDS.index(found.kind), verdict.period or np.nan, verdict.lyapunov, *averages
        columns = _columns(system, *(np.array([field]) for field in fields))
        # The kind says all that there is to say of an extinction.
        reason = found.reason if found.kind == "unresolved" or verdict.neutral else ""
        pieces.append(Piece(points.index[[row]], columns, reason * (found.kind != "extinct")))
    return pieces


def _columns(
    system: System,
    kind: np.ndarray,
    period: np.ndarray,
    lyapunov: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    error: np.ndarray,
) -> dict[str, np.ndarray]:
    # Whether widening oscillations end in a crash or an overflow is down to rounding.
    extinct = (kind == KINDS.index("extinct"))[:, None]
    mean, error = np.where(extinct, 0, mean), np.where(extinct, 0, error)
    columns = {
        "kind": np.array(KINDS, object)[kind],
        "period": np.where(kind == KINDS.index("cycle"), period, np.nan),
        "lyapunov": np.where(kind < len(SETTLED_KINDS), lyapunov, np.nan),
    }
    cv = np.sqrt(variance) / np.where(mean > 0, mean, np.nan)
    for label, values in ("mean", mean), ("cv", cv), ("error", error):
        for name, column in zip(system.names, values.T, strict=False):
            columns[f"{label}_{name}"] = column
    return columns


def blank(system: System) -> dict[str, np.ndarray]:
    """The columns of one point that failed."""
    unknown, averages = np.full(1, np.nan), np.full((1, system.n_morphs), np.nan)
    columns = _columns(system, np.zeros(1, int), unknown, unknown, averages, averages, averages)
    return {**columns, "kind": np.array(["failed"], object)}
