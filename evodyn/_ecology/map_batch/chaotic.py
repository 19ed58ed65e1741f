"""Chaos in many orbits at once, each with an ensemble of its own."""

import numpy as np

from evodyn._ecology.chaotic import SCATTER, STRETCHED
from evodyn._ecology.ensemble import SIGNIFICANT
from evodyn._ecology.map_batch.run import WILD, Batch
from evodyn._ecology.map_batch.steps import FLOOR, totals, window

MEMBERS = 16
SHORTEST = 2048
_STUDENT = 2.131449545559776  # the 97.5% point of t with MEMBERS − 1 degrees of freedom


def recognise(batch: Batch, rows: np.ndarray, span: int) -> None:
    """Decide the orbits whose whole ensemble stays chaotic, with steady averages, for 5 spans.

    Where a member leaves the chaos, the orbit goes on from that member.
    """
    system, count = batch.system, len(rows)
    each = np.repeat(rows, MEMBERS)
    members = batch.orbits.take(each)
    scatter = np.concatenate([_scatter(batch, row) for row in rows])
    members = members._replace(x=members.x + SCATTER * scatter * batch.sizes(each, members.x))
    windows, probes, floored = [], [], np.zeros(members.x.shape, bool)
    for phase in range(5):
        if phase in (1, 4):
            probes.append(end := batch.probe(each, members, span))
        else:
            windows.append(end := window(system, members, span))
        floored |= (end["low"] <= FLOOR) & batch.is_density
        members = members._replace(x=end["x"], t=members.t + span)

    def by_orbit(values: np.ndarray) -> np.ndarray:
        """With the members last, where sums do not depend on the number of rows."""
        return np.moveaxis(values.reshape(count, MEMBERS, -1), 1, 2).copy()

    fading, ends = batch.fading[rows], by_orbit(members.x)
    kept = ~fading & (batch.level[rows] > 0)
    growth = by_orbit(probes[1]["growth"])[:, 0]
    died = (by_orbit(totals(system, members.x)) == 0) & (totals(system, kept) > 0)[..., None]
    lost = (by_orbit(floored) & kept[..., None]).any(axis=1) | died.any(axis=1)
    typical = np.median(growth, axis=1)
    calm = ~(growth.min(axis=1) >= 0.1 * typical) | ~(typical >= STRETCHED / 4)
    high = by_orbit(windows[2]["high"]).max(axis=2)
    gone = (high < batch.level[rows]) | (high < FLOOR * np.exp(100))
    logs = [0.5 * np.log(by_orbit(one["squares"][:, -system.n_entries :])) for one in windows[1:]]
    shift = np.where(kept[..., None], logs[1] - logs[0], 0)
    steady = (np.abs(shift.mean(axis=2)) <= SIGNIFICANT * _margin(shift) + 1e-9).all(axis=1)
    good = steady & ~calm & ~lost.any(axis=1) & (gone | ~fading).all(axis=1) & batch.exact(rows)
    good &= growth.mean(axis=1) > SIGNIFICANT * _margin(growth)
    failed = np.isnan(ends).any(axis=(1, 2))

    stray = np.where(lost.any(axis=1), lost.argmax(axis=1), growth.argmin(axis=1))
    batch.orbits.x[rows] = ends[np.arange(count), :, stray]
    batch.orbits.t[rows] += 5 * span
    batch.floored[rows] |= by_orbit(floored)[np.arange(count), :, stray]
    batch.means[rows] = np.nan
    batch.kind[rows[failed]] = WILD
    good &= ~failed
    means, squares = (
        by_orbit(windows[1][name] + windows[2][name])[good, : system.n_morphs] / 2
        for name in ("means", "squares")
    )
    batch.decide(rows[good], "chaotic", means.mean(axis=2), squares.mean(axis=2), _margin(means))
    both = by_orbit(probes[0]["growth"] + probes[1]["growth"])[good, 0]
    batch.lyapunov[rows[good]] = both.mean(axis=1) / (2 * span)


def _scatter(batch: Batch, row: int) -> np.ndarray:
    random = np.random.default_rng([*map(int, batch.orbits.key[row]), int(batch.orbits.t[row])])
    return random.normal(size=(MEMBERS, batch.system.n_entries))


def _margin(samples: np.ndarray) -> np.ndarray:
    return _STUDENT * np.std(samples, axis=-1, ddof=1) / np.sqrt(MEMBERS)
