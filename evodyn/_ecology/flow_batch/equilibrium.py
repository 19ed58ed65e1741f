"""The equilibria of many free flows."""

import numpy as np

from evodyn._ecology.chart import Chart
from evodyn._ecology.flow_batch.roots import abscissa, solve, stays_lost
from evodyn._ecology.flow_batch.run import AT_REST, DOUBTFUL, Batch
from evodyn._ecology.flow_batch.steps import linearise
from evodyn._model.system import entries_of

MARGINAL = 1e-7  # a rate this far below the fastest is too near zero to judge here


def recognise(batch: Batch, rows: np.ndarray) -> None:
    """Decide the orbits that approach an equilibrium which is clearly stable."""
    system, chart, flows = batch.system, batch.chart(rows), batch.flows.take(rows)

    def equation(at: np.ndarray, x: np.ndarray, _: object = None) -> tuple[np.ndarray, ...]:
        part = chart.take(at)
        z = part.decode(x)
        sizes = np.where(part.linear, part.ranges, entries_of(system, z))
        end = linearise(system, flows.take(at)._replace(z=z))
        drift = end["change"] / sizes
        jacobian = end["jacobian"] * sizes[:, None, :] / sizes[:, :, None]
        jacobian -= np.where(part.linear, 0, drift)[:, None, :] * np.eye(system.n_entries)
        return (
            drift,
            1e-15 * (system.size + 10) * _terms(part, jacobian).max(axis=1) + 1e-100,
            jacobian,
        )

    roots = solve(equation, chart, False)
    terms = _terms(chart, roots.jacobian)
    faded = roots.jacobian + np.where(chart.faded, roots.drift, 0)[:, None, :] * np.eye(
        system.n_entries
    )
    decay = np.maximum(-roots.margin, abscissa(faded, chart.faded))
    good = roots.found & roots.attracts & (decay < -MARGINAL * terms.max(axis=1) - 1e-90)
    if len(at := np.flatnonzero(good & chart.faded.any(axis=1))):
        actual = equation(at, np.where(chart.faded, chart.actual, roots.x)[at])[0]
        good[at] = stays_lost(chart.take(at), actual, roots.drift[at])
    # Only `settle` can leave an unstable root, or deal with a conserved total.
    still = ~good & (batch.extent[rows] < 1e-4) & ~(roots.margin > MARGINAL * terms.max(axis=1))
    batch.kind[rows[still]] = DOUBTFUL
    rows, error = rows[good], roots.error[good]
    batch.decide(rows, AT_REST, chart.take(good), roots.x[good], error)
    entries = entries_of(system, batch.z[rows])
    totals = [entries[:, part].sum(axis=1) for part in system.entry_slices[: len(system.morphs)]]
    means = np.column_stack([entries, *totals])
    kept = np.s_[rows, : means.shape[1]]
    batch.means[kept], batch.squares[kept] = means, means**2
    batch.error[kept] = np.abs(means) * np.abs(error).max(axis=1, keepdims=True, initial=1e-15)
    batch.decay[rows], batch.terms[rows] = decay[good], terms[good]


def _terms(chart: Chart, jacobian: np.ndarray) -> np.ndarray:
    """The size of the terms that cancel in each active entry's rate."""
    return np.where(chart.active[:, :, None] & chart.active[:, None], np.abs(jacobian), 0).max(
        axis=2
    )
