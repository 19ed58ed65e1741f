"""The rows of a result that lie along one step of a trajectory."""

import numpy as np

from evodyn._trajectories.changes import same_period
from evodyn._trajectories.history import Rows
from evodyn._trajectories.stepping import Step

SMOOTH = 1e-4  # how far a line between two rows may stray, as a share of the path's extent
# A trait that hardly moves is drawn no finer than this share of the widest, plus this many scales.
LEAST_SHARE, LEAST_EXTENT = 0.1, 1e-4


def rows_of(step: Step, began: float, ended: float, extent: np.ndarray) -> Rows:
    """Rows after the step's start, the last at its end. `extent` is each trait's range so far."""
    path, before, after = step.path, step.before, step.after
    system = after.found.system
    scales = path.interpolant.scales
    extent = extent / scales
    extent = np.maximum(extent, LEAST_SHARE * extent.max() + LEAST_EXTENT)
    times = path.outline(SMOOTH * extent * scales)
    x = path(times)
    x[-1] = path.end

    inner = np.clip(x, *path.equation.box(scales))
    gradients = path.interpolant.at(inner)[:, : len(scales)]
    errors = np.tile(np.maximum(before.error, after.error) + step.miss, (len(times), 1))
    errors[-1] = after.error + np.abs(gradients[-1] - after.gradient)
    entries = step.densities.at(inner)[:, : system.n_entries]
    entries[:, : system.n_densities] = np.maximum(entries[:, : system.n_densities], 0)
    return Rows(
        times=np.append(began + times[:-1], ended),
        traits=x,
        gradients=gradients,
        errors=errors,
        entries=entries,
        kinds=[before.found.kind] * (len(times) - 1) + [after.found.kind],
        periods=_periods(step, x),
        solved=np.arange(len(times)) == len(times) - 1,
    )


def _periods(step: Step, x: np.ndarray) -> np.ndarray:
    """A flow's period changes in proportion to the distance travelled, unless it bifurcates."""
    first = step.before.found.period or np.nan
    last = step.after.found.period or np.nan
    periods = np.full(len(x), first)
    if not step.after.found.system.discrete and same_period(last, first):
        interpolant = step.path.interpolant
        moves = np.diff([interpolant.origin, *x], axis=0) / interpolant.scales
        travelled = np.cumsum(np.abs(moves).sum(axis=1))
        periods += (last - first) * travelled / (travelled[-1] or 1)
    periods[-1] = last
    return periods
