"""The cycles of many flows, as fixed points of the return to a section.

The Jacobian is by differences, with a lane for each column, so that one kernel serves throughout.
It decides only what is stable by far more than its error.
"""

import numpy as np

from evodyn._ecology.flow_batch.roots import solve, stays_lost
from evodyn._ecology.flow_batch.run import CYCLING, DOUBTFUL, Batch
from evodyn._ecology.flow_batch.steps import RETURNED, travel
from evodyn._numerics.lanes import Arrays

FIRM = 200  # the least margin of stability, in errors of the Jacobian


def recognise(batch: Batch, rows: np.ndarray, way: Arrays) -> None:
    """Decide the orbits that approach a firmly stable cycle, after the `way` of a near return."""
    system, chart, flows = batch.system, batch.chart(rows), batch.flows.take(rows)
    section = batch.section(rows, 3 * batch.near[rows] * np.minimum(batch.extent[rows], 1) + 1e-3)
    delta, n = np.sqrt(batch.tol), system.n_entries
    last = {name: np.zeros_like(flows.z) for name in ("means", "squares", "errors")}
    last |= {name: np.zeros(len(rows)) for name in ("time", "steps")}
    timed = np.zeros(len(rows))  # the period when the Jacobian was taken

    def equation(at: np.ndarray, x: np.ndarray, renew: np.ndarray) -> tuple[np.ndarray, ...]:
        which, column = np.nonzero(chart.active[at] & renew[:, None])
        lanes, count = np.append(at, at[which]), len(at)
        x, part = np.vstack([x, x[which] + delta * np.eye(n)[column]]), chart.take(lanes)
        moving, budget = flows.take(lanes)._replace(z=part.decode(x)), 8 * way["steps"][lanes] + 256
        end = travel(system, moving, section.take(lanes), batch.tol, budget)
        reached = part.encode(end["z"])
        closed = (end["status"] == RETURNED) & (np.isfinite(reached) == part.present).all(axis=1)
        drift = np.where(closed[:, None], np.where(part.present, reached - x, 0), np.nan)
        for name, values in last.items():
            values[at] = end[name][:count]
        timed[at[renew]] = last["time"][at[renew]]
        jacobian = np.zeros((count, n, n))
        jacobian[which, :, column] = (drift[count:] - drift[which]) / delta
        return drift[:count], 0.3 * batch.tol * np.sqrt(last["steps"][at]), jacobian[renew]

    roots = solve(equation, chart, True)
    columns = np.where(chart.active[:, :, None], np.abs(roots.jacobian), 0)
    firm = roots.margin > FIRM * delta * columns.max(axis=(1, 2), initial=1)
    # Entries that all decline over a return have a monodromy matrix with no multiplier above 1.
    escape = np.where(chart.faded, roots.drift, -np.inf).max(axis=1)
    good = roots.found & roots.attracts & firm & (escape < -1e-4)
    good &= stays_lost(chart, way["drift"], roots.drift)
    # A nearer return would have cut the way short, and a tiny orbit may be a spiral or a point.
    good &= np.abs(last["time"] / timed - 1) < 0.02
    good &= batch.extent[rows] > np.maximum(30 * roots.distance, 30 * delta)
    batch.near[rows] /= 3
    closed = np.abs(np.where(chart.active, way["drift"], 0)).max(axis=1) < 1e3 * batch.tol
    batch.kind[rows[closed & ~firm]] = DOUBTFUL
    rows, last = rows[good], {name: values[good] for name, values in last.items()}
    batch.decide(rows, CYCLING, chart.take(good), roots.x[good], roots.error[good])
    batch.period[rows], batch.steps[rows] = last["time"], last["steps"]
    batch.means[rows], batch.squares[rows] = last["means"], last["squares"]
    shift = np.abs(roots.error[good]).max(axis=1, keepdims=True)
    batch.error[rows] = last["errors"] + np.sqrt(last["squares"]) * shift
