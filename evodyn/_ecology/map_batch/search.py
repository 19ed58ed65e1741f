"""The attractors of many maps at once, by the definitions that `search` applies to one.

All orbits go through the same rounds, of growing length, and leave the batch once they are decided.
Whatever is not clear-cut here is called doubtful, and is for `settle` to decide.
"""

from collections.abc import Callable, Sequence

import numpy as np

from evodyn._ecology.chaotic import STRETCHED
from evodyn._ecology.cycle import NEAR
from evodyn._ecology.kernels import RECORDED
from evodyn._ecology.map_batch import chaotic, cycle, divergence
from evodyn._ecology.map_batch.run import DOUBTFUL, OPEN, WILD, Batch
from evodyn._ecology.map_batch.steps import Orbits, probe, strobes, window
from evodyn._ecology.quasiperiodic import BOUNDED, LONG, mean_error
from evodyn._model.system import System
from evodyn._numerics.parallel import worker_pool
from evodyn._numerics.stacks import take

MAX_ENTRIES = 24  # beyond this, a Jacobian with a lane per column saves nothing
WINDOWS = (96, 128, 192, *(m << n for n in range(7, 17) for m in (2, 3)), 2 * LONG)
QUICK = WINDOWS[:10]  # few orbits need more than these
PATIENT = WINDOWS[8:]  # for those few, from their start again
CLOSE = 1e-4  # a return worth solving for, however long it took
CLOSED = 1e-9  # a return that only a cycle makes
CREEP = 2**14
MAX_ENSEMBLES = 4


def can_batch(system: System) -> bool:
    """Whether `recognise` takes this system."""
    regular = not system.noisy and (system.forced or not system.reads_time)
    return system.discrete and regular and system.n_entries <= MAX_ENTRIES


def recognise(
    system: System, orbits: Orbits, tol: float, windows: Sequence[int], pulse: Callable[[], None]
) -> Batch:
    """Follow every orbit until it is decided or doubtful, in `windows` of these lengths.

    Orbits that need longer ones stay open. `pulse` is called often, and may raise to stop early.
    """
    batch, rows = Batch(system, orbits, tol), np.arange(len(orbits.x))
    stretching, ensembles = np.zeros((2, len(rows)))
    # Failed guesses overflow, and empty entries have no size: both are handled by value.
    with np.errstate(all="ignore"):
        _prepare(system, orbits.take(rows[:0]))
        if system.forced:
            _check_forcing(batch)
        for length in windows:
            pulse()
            if not len(rows := batch.open(rows)):
                break
            batch.advance(rows, length)
            rows = batch.open(rows)
            count = max(min(length // 4, RECORDED // 2), length // 16) + 1
            growth = _regular(batch, rows, length, count)
            # Weak chaos shows as a moderate growth in two rounds running.
            chaotic = (growth > STRETCHED) | (np.minimum(growth, stretching[rows]) > BOUNDED)
            stretching[rows] = growth
            chaotic &= (batch.kind[rows] == OPEN) & (length >= 1024 * 4 ** ensembles[rows])
            _chaos(batch, rows[chaotic], growth[chaotic] / count, ensembles, pulse)
        divergence.recognise(batch, np.flatnonzero(batch.kind == WILD), pulse)
    return batch


def _prepare(system: System, none: Orbits) -> None:
    """Compile every kernel at once, so that no later grid meets one that is new."""
    with worker_pool() as pool:
        pool.submit(probe, system, none, 1, none.x, none.x)
        pool.submit(window, system, none, WINDOWS[0])
        pool.submit(divergence.prepare, system, none)
        pool.submit(window, system, none, WINDOWS[-1])


def _check_forcing(batch: Batch) -> None:
    """Keep the orbits whose rules repeat after a whole number of steps, as declared."""
    periods, orbits = strobes(batch.system, batch.orbits), batch.orbits
    whole = (periods >= 1) & (periods % 1 == 0) & (periods <= RECORDED // 2)
    batch.strobe = np.where(whole, periods, 1)
    for fraction in np.arange(1, 13) * 0.6180339887 % 1 + np.arange(12) // 3:
        t = np.floor(batch.strobe * fraction)
        now, later = (
            window(batch.system, orbits._replace(t=t + lag), 1, 1)["x"] for lag in (0, batch.strobe)
        )
        whole &= (np.abs(now - later) <= 1e-9 * np.abs(now)).all(axis=1)
    batch.kind[~whole] = DOUBTFUL


def _regular(batch: Batch, rows: np.ndarray, length: int, count: int) -> np.ndarray:
    """Look for cycles, and then for loops. Returns the log growth of each orbit's tangent."""
    seen = batch.stretch(rows, count, NEAR)
    first, best, gap, growth = seen["first"], seen["best"], seen["gap"], seen["growth"]
    calm = (batch.kind[rows] == OPEN) & (growth < STRETCHED)
    steady = calm & _steady(batch, rows, length, gap)
    # On a loop, most near returns lead nowhere. But what looks steady may be a slow spiral.
    soonest = calm & (first > 0) & ((first == batch.strobe[rows]) | (gap < CLOSE) | steady)
    nearest = calm & (best > first) & (gap < CLOSE)
    at = np.append(np.flatnonzero(soonest), np.flatnonzero(nearest))
    lags = np.append(first[soonest], best[nearest])
    at, lags = at[lags < RECORDED // 2], lags[lags < RECORDED // 2]
    steady[at[cycle.recognise(batch, rows[at], lags)]] = False
    # What has closed and is still undecided is unstable or neutral, or rises from the floor.
    closed = rows[calm & (gap < CLOSED) & (batch.kind[rows] == OPEN) & (length > WINDOWS[2])]
    batch.kind[closed] = np.where(batch.floored[closed].any(axis=1), WILD, DOUBTFUL)
    # Only `settle` can leap to the end of a creep. One that gets far within a window may be a loop.
    creeping = calm & (gap < CLOSE) & (best <= 8 * batch.strobe[rows]) & (length >= CREEP)
    creeping &= gap * length < best * (1 if length >= LONG else 0.01)
    batch.kind[batch.open(rows[creeping])] = DOUBTFUL
    _loops(batch, batch.open(rows[steady & (np.abs(growth) < BOUNDED)]))
    return growth


def _steady(batch: Batch, rows: np.ndarray, length: int, gap: np.ndarray) -> np.ndarray:
    """Which orbits fill a loop, with weighted means and variances that have stopped changing."""
    means, squares, variances = batch.moments(rows)
    kept = ~take(batch.fading, rows) & (squares[1] > 0)
    drift = np.maximum(
        np.abs(means[1] - means[0]) / np.sqrt(squares[1]),
        np.abs(variances[1] - variances[0]) / (variances[1] + 1e-8 * squares[1]),
    )
    # Windows that lie close together would hide a slow spiral.
    enough = max(10 * batch.tol, 1e-7) * np.minimum(batch.between[rows] / 1024, 1)
    enough = np.maximum(enough, 1e-4 * (length >= LONG))
    size = np.sqrt(np.where(kept, variances[1] / squares[1], 0).max(axis=1))
    # An orbit that creeps towards a cycle returns far more closely than one that fills a loop.
    fills = (size > 1e-4) & (gap * length > 0.1 * size)
    return fills & (~kept | (drift < enough[:, None])).all(axis=1) & batch.exact(rows)


def _loops(batch: Batch, rows: np.ndarray) -> None:
    if not len(rows):
        return
    if batch.system.n_entries > 2:
        # The loop may lie in a symmetric subspace that repels, and only a tangent can tell.
        rows = batch.open(rows[np.abs(batch.stretch(rows, 1024)["growth"]) < BOUNDED])
    means, squares = (x[rows].transpose(2, 0, 1) for x in (batch.total_means, batch.total_squares))
    batch.decide(rows, "quasiperiodic", means[1], squares[1], mean_error(means, squares))
    batch.lyapunov[rows] = 0


def _chaos(
    batch: Batch,
    rows: np.ndarray,
    exponents: np.ndarray,
    ensembles: np.ndarray,
    pulse: Callable[[], None],
) -> None:
    spans = np.maximum(chaotic.SHORTEST * 2 ** ensembles[rows], STRETCHED / exponents)
    spans = 2 ** np.ceil(np.log2(spans)).astype(int)
    for span in np.unique(spans):
        alike = rows[spans == span]
        for first in range(0, len(alike), 64):
            pulse()
            chaotic.recognise(batch, alike[first : first + 64], int(span))
    ensembles[rows] += 1
    batch.kind[batch.open(rows[ensembles[rows] >= MAX_ENSEMBLES])] = DOUBTFUL
