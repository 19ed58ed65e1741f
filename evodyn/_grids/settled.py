"""A survey's default measure: the attractor at each point."""

import numpy as np

from evodyn._ecology.populations import search
from evodyn._ecology.sampling import sharp_means
from evodyn._ecology.verdicts import KINDS, SETTLED_KINDS
from evodyn._grids.pieces import Method, Piece, failure
from evodyn._grids.points import Points
from evodyn._model.system import System

MEMBERS = 16  # of an ensemble under chaos
DOUBLINGS = 2  # of a sample for the means under noise, before `tol` asks for more
MAP_STEPS, FLOW_STEPS, NOISY_STEPS = 300, 5000, 2e5  # that a point typically takes
CHUNK_COST = 2**29  # of all the steps in one chunk, which an interruption may lose
CHUNK_POINTS = 4, 2**14  # the fewest and the most


def method(system: System) -> Method:
    steps = MAP_STEPS if system.discrete else FLOW_STEPS
    if system.noisy:
        steps = NOISY_STEPS
    return Method(_measure, int(np.clip(CHUNK_COST / (steps * system.cost), *CHUNK_POINTS)))


def _measure(points: Points) -> list[Piece]:
    found = search(points.orbits(), points.tol, points.seeds, MEMBERS)
    means, errors = sharp_means(found, DOUBLINGS)
    moments = (x[points.system.n_entries :] for x in (means, found.variances, errors))
    columns = _columns(points.system, found.kind, found.period, found.lyapunov, *moments)
    failed = found.failure.astype(bool)
    # The kind says all that there is to say of an extinction.
    noted = (found.kind == KINDS.index("unresolved")) | (found.neutral > 0)
    reasons = np.where(noted & (found.kind != KINDS.index("extinct")), found.reason, "")
    pieces = [failure(points.index[row], found.failure[row]) for row in np.flatnonzero(failed)]
    for reason in set(reasons[~failed]):
        at = ~failed & (reasons == reason)
        pieces.append(Piece(points.index[at], {name: x[at] for name, x in columns.items()}, reason))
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
    extinct = kind == KINDS.index("extinct")
    mean, error = np.where(extinct, 0, mean), np.where(extinct, 0, error)
    columns = {
        "kind": np.array(KINDS, object)[kind],
        "period": np.where(kind == KINDS.index("cycle"), period, np.nan),
        "lyapunov": np.where(kind < len(SETTLED_KINDS), lyapunov, np.nan),
    }
    deviation = np.sqrt(np.maximum(variance, 0))
    resting = (kind == KINDS.index("equilibrium")) & np.isfinite(deviation)
    cv = np.where(resting, 0, deviation) / np.where(mean > 0, mean, np.nan)
    for label, values in ("mean", mean), ("cv", cv), ("error", error):
        for name, column in zip(system.names, values, strict=False):
            columns[f"{label}_{name}"] = column
    return columns


def blank(system: System) -> dict[str, np.ndarray]:
    """The columns of one point that failed."""
    unknown = np.full(1, np.nan)
    averages = np.full((system.n_morphs, 1), np.nan)
    columns = _columns(system, np.zeros(1, int), unknown, unknown, averages, averages, averages)
    return {**columns, "kind": np.array(["failed"], object)}
