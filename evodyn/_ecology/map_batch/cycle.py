"""Equilibria and cycles of many orbits at once: Newton's method, then the test of stability."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.chart import PARKED
from evodyn._ecology.map_batch.run import DOUBTFUL, Batch
from evodyn._ecology.map_batch.steps import FLOOR, Orbits, probe, totals, window
from evodyn._ecology.roots import REACH
from evodyn._numerics.stacks import eigenvalues, inverse, put, take, total

MARGINAL = 1e-7  # a rate per return that is too near zero to judge here


class Roots(NamedTuple):
    """Where Newton's method ended, in units of `sizes`. `first` is the residual at the guess."""

    found: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    first: np.ndarray
    jacobian: np.ndarray
    error: np.ndarray


def recognise(batch: Batch, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Decide the orbits that approach a stable cycle of `lags` steps, or of a divisor.

    A row may come twice, with two lags. Returns which of the rows have such a cycle nearby,
    whether or not they are approaching it.
    """
    nearby = np.zeros(len(rows), bool)
    if not len(rows):
        return nearby
    orbits = _parked(batch, rows)
    sizes = batch.sizes(rows, orbits.x)
    active = (sizes > 0) & ~take(batch.fading, rows)
    roots = _newton(batch, orbits, lags, sizes, active)
    if not len(at := np.flatnonzero(roots.found)):
        return nearby
    roots = Roots(*(take(field, at) for field in roots))
    multipliers = eigenvalues(roots.jacobian)
    rate = np.log(np.abs(multipliers).max(axis=1))
    turning = ((np.abs(multipliers) > 1) & (np.imag(multipliers) != 0)).sum(axis=1) == 2
    if (foci := turning & (lags[at] == 1) & (rate > MARGINAL)).any():
        _leap(batch, rows[at[foci]], roots.x[foci], rate[foci])
    nearby[at] = stable = rate < -MARGINAL
    attracts = _attracts(roots, rate, take(active, at))
    attracts |= _spirals_in(batch, rows[at], lags[at], rate)
    # The multipliers of a long cycle may be too small for a float.
    good = stable & attracts & batch.exact(rows[at]) & ((rate > -600) | (lags[at] == 1))
    good = np.flatnonzero(good)[np.unique(rows[at[good]], return_index=True)[1]]
    if len(at := at[good]):
        on_root = orbits.take(at)._replace(x=take(roots.x, good))
        _decide(batch, rows[at], on_root, lags[at], rate[good] / lags[at], roots.error[good])
    return nearby


def _parked(batch: Batch, rows: np.ndarray) -> Orbits:
    """The orbits with what is fading moved far down, where it affects nothing."""
    orbits, fading = batch.orbits.take(rows), take(batch.fading, rows)
    if not fading.any():
        return orbits
    height = np.where(fading & (orbits.x > 0), orbits.x / batch.peak[rows], 0)
    factor = np.minimum(np.exp(-PARKED) / height.max(axis=1, keepdims=True), 1)
    parked = np.maximum(orbits.x * factor, FLOOR)
    return orbits._replace(x=np.where(fading & (orbits.x > 0), parked, orbits.x))


def _returns(
    batch: Batch, orbits: Orbits, lags: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entries after `lags` steps, and the Jacobian in units of `sizes`: a lane per column."""
    count, n = sizes.shape
    each = np.repeat(np.arange(count), n)
    repeated = take(sizes, each)
    tangents = repeated * np.tile(np.eye(n), count).T
    end = probe(batch.system, orbits.take(each), lags[each], tangents, repeated)
    columns = (end["tangent"].T * np.exp(end["growth"])).reshape(n, count, n)
    units = np.where(sizes > 0, sizes, np.inf)[:, :, None]
    return np.asfortranarray(end["x"][::n]), np.asfortranarray(columns.swapaxes(0, 1)) / units


def _newton(
    batch: Batch, orbits: Orbits, lags: np.ndarray, sizes: np.ndarray, active: np.ndarray
) -> Roots:
    count, n = sizes.shape
    offsets, first = np.zeros_like(sizes), np.zeros_like(sizes)
    jacobians, errors = np.zeros((count, n, n), order="F"), np.zeros(count)
    found, previous = np.zeros(count, bool), np.full(count, np.inf)
    at = np.argsort(lags, kind="stable")  # the order in which the lanes run
    for iteration in range(8):
        part = orbits.take(at)
        units, moving, offset = (take(x, at) for x in (sizes, active, offsets))
        x = part.x + offset * units
        end, jacobian = _returns(batch, part._replace(x=x), lags[at], units)
        residual = np.where(moving, (end - x) / units, 0)
        matrix = jacobian * (moving[:, :, None] & moving[:, None, :])
        matrix[:, range(n), range(n)] -= 1
        valid = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(end).all(axis=1)
        valid &= ((end == 0) | (units > 0)).all(axis=1)
        inverted = inverse(matrix)
        size, spread = np.abs(residual).max(axis=1), np.abs(inverted).max(axis=(1, 2))
        noise = 1e-14 * np.sqrt(lags[at]) * np.maximum(np.abs(matrix).max(axis=(1, 2)), 1)
        valid &= spread < 1 / MARGINAL  # Otherwise a total is conserved, or the root is neutral.
        done = (size <= noise) | ((previous[at] / 2 < size) & (size <= 10 * noise))
        if not iteration:
            put(first, at, residual)
        offset -= total(inverted * residual[:, None, :])
        put(offsets, at, offset)
        put(jacobians, at[done], take(jacobian, done))
        found[at], errors[at] = valid & done, noise * spread
        going = valid & ~done & (np.abs(offset).max(axis=1) < REACH) & (size < previous[at] / 2)
        previous[at], at = size, at[going]
        if not len(at):
            break
    return Roots(found, orbits.x + offsets * sizes, offsets, first, jacobians, errors)


def _attracts(roots: Roots, rate: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Whether the orbit is so near its root that the linear terms decide its fate."""
    linear = roots.offset - (roots.jacobian * roots.offset[:, None, :]).sum(axis=2) * active
    remainder = np.linalg.norm(roots.first - linear, axis=1)
    distance = np.abs(roots.offset).max(axis=1)
    allowed = -0.05 * np.expm1(rate) * np.linalg.norm(roots.offset, axis=1)
    return (distance < 1e-7) | ((distance < 1e-2) & (remainder <= allowed))


def _spirals_in(batch: Batch, rows: np.ndarray, lags: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Whether a small oscillation has shrunk between windows as the root's rate predicts."""
    _, squares, (before, now) = batch.moments(rows)
    shrinking = np.minimum(0.8, np.exp(rate * batch.between[rows]))[:, None]
    fits = (now < 0.03**2 * squares[1]) & (now < before * shrinking)
    idle = take(batch.fading, rows) | (now <= 1e-14 * squares[1])
    return (lags == 1) & (fits | idle).all(axis=1) & ~idle.all(axis=1)


def _leap(batch: Batch, rows: np.ndarray, focus: np.ndarray, rate: np.ndarray) -> None:
    """Move orbits that spiral slowly near an unstable focus to the loop that they are heading for.

    By the normal form, 1/variance relaxes to its limit at twice the focus's rate. A leap only moves
    the orbit: the verdict still comes from following it afterwards.
    """
    _, squares, variances = batch.moments(rows)
    kept = ~batch.fading[rows] & (batch.level[rows] > 0)
    before, last = 1 / total(np.where(kept & batch.is_density, variances / squares[1], 0))
    between = batch.between[rows]
    limit = last + (last - before) / np.expm1(2 * rate * between)
    now = limit + (last - limit) * np.exp(-2 * rate * (batch.orbits.t[rows] - batch.middle[rows]))
    factor = np.clip(np.sqrt(now / limit), 0.1, 2)
    small = (np.minimum(now, limit) > 0.05**-2) & (now < 1e12)
    at = small & (between > 1024) & (rate * between < 0.5) & (np.abs(factor - 1) > 1e-6)
    rows, x = rows[at], batch.orbits.x[rows[at]]
    batch.orbits.x[rows] = np.where(kept[at], focus[at] + factor[at, None] * (x - focus[at]), x)
    batch.means[rows, :, 1] = np.nan


def _decide(
    batch: Batch,
    rows: np.ndarray,
    roots: Orbits,
    lags: np.ndarray,
    lyapunov: np.ndarray,
    error: np.ndarray,
) -> None:
    system, periods = batch.system, lags.copy()
    batch.lyapunov[rows] = lyapunov
    longer = np.flatnonzero(lags > 1)
    if len(longer):
        orbits, sizes = roots.take(longer), batch.sizes(rows[longer], roots.x[longer])
        near, watched = 1e-9 + 100 * error[longer], ~batch.fading[rows[longer]]
        end = probe(system, orbits, lags[longer], 0 * sizes, sizes, watched=watched, near=near)
        periods[longer] = np.where(end["first"] > 0, end["first"], lags[longer])
    mean = totals(system, roots.x)
    square = mean**2
    lengths = 4 ** np.ceil(np.log2(periods) / 2).astype(int)
    for length in np.unique(lengths[periods > 1]):
        at = np.flatnonzero(lengths == length)
        end = window(system, roots.take(at), int(length), periods[at])
        mean[at], square[at] = (end[name][:, : system.n_morphs] for name in ("means", "squares"))
    for kind, at in ("equilibrium", periods == 1), ("cycle", periods > 1):
        averages = take(mean, at), take(square, at)
        batch.decide(rows[at], kind, *averages, averages[0] * error[at, None])
    batch.period[rows] = np.where(periods > 1, periods, np.nan)
    # The state may repeat sooner than the forcing does, which takes a longer look.
    odd = (lags % periods != 0) | (periods % batch.strobe[rows] != 0)
    batch.kind[rows[odd & take(batch.mean, rows).any(axis=1)]] = DOUBTFUL
