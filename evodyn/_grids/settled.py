"""A survey's default measure: the attractor at each point."""

from functools import partial

import numpy as np

from evodyn._ecology.attractor import KINDS, SETTLED_KINDS, settle
from evodyn._ecology.flow_batch import search as flows
from evodyn._ecology.map_batch import search as maps
from evodyn._ecology.orbits import Verdict
from evodyn._grids.pieces import Piece, Stage, failure
from evodyn._grids.points import Points, Pulse
from evodyn._model.system import System


def stages(system: System) -> list[Stage]:
    """Slow orbits wait for a second pass, in which they fill each other's blocks."""
    alone = Stage(_one_by_one, 4)
    if flows.can_batch(system) and not system.forced:
        return [Stage(_flows_together, 512), alone]
    if not maps.can_batch(system):
        return [alone]
    passes = (maps.QUICK, 8192), (maps.PATIENT, 512)
    return [*(Stage(partial(_maps_together, windows), size) for windows, size in passes), alone]


def _maps_together(windows: tuple[int, ...], points: Points, pulse: Pulse) -> list[Piece]:
    found = maps.recognise(points.system, points.orbits(), points.tol, windows, pulse)
    at = found.kind >= 0
    fields = found.kind, found.period, found.lyapunov, found.mean, found.variance, found.error
    return [Piece(points.index[at], _columns(points.system, *(field[at] for field in fields)))]


def _flows_together(points: Points, pulse: Pulse) -> list[Piece]:
    system, tol = points.system, points.tol / 100
    if tol < flows.FINEST:
        return []
    verdicts = flows.recognise(system, points.flows(), tol, pulse)
    at = [row for row, verdict in enumerate(verdicts) if verdict]
    return [Piece(points.index[at], _tabulate(system, [*filter(None, verdicts)]))] if at else []


def _one_by_one(points: Points, pulse: Pulse) -> list[Piece]:
    system, pieces = points.system, []
    for row, seed in enumerate(points.seeds):
        pulse()
        try:
            start = system.named(points.start[row])
            found = settle(points.community(row), start, points.tol, int(seed))._verdict
        except Exception as error:
            pieces.append(failure(points.index[row], error))
            continue
        # The kind says all that there is to say of an extinction.
        reason = found.reason if found.kind == "unresolved" or found.neutral else ""
        columns = _tabulate(system, [found])
        pieces.append(Piece(points.index[[row]], columns, reason * (found.kind != "extinct")))
    return pieces


def _tabulate(system: System, verdicts: list[Verdict]) -> dict[str, np.ndarray]:
    part = slice(system.n_entries, system.n_entries + system.n_morphs)
    unknown = np.full((3, system.n_morphs), np.nan)
    mean, square, error = np.stack(
        [
            unknown
            if one.orbit is None
            else (one.means[part], one.squares[part], one.mean_error[part])
            for one in verdicts
        ],
        axis=1,
    )
    kind = np.array([KINDS.index(one.kind) for one in verdicts])
    period, lyapunov = np.transpose([(one.period or np.nan, one.lyapunov) for one in verdicts])
    variance = np.maximum(square - mean**2, 0) * (kind != KINDS.index("equilibrium"))[:, None]
    return _columns(system, kind, period, lyapunov, mean, variance, error)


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
