"""The rows of a result that lie along one step of a trajectory."""

import numpy as np

from evodyn._trajectories.history import Rows
from evodyn._trajectories.stepping import Step

SMOOTH = 1e-4  # how far a line between two rows may stray, as a share of the path's extent


def rows_of(step: Step, began: float, ended: float, extent: np.ndarray) -> Rows:
    """Rows after the step's start, the last at its end. `extent` is each trait's range so far."""
    path, before, after = step.path, step.before, step.after
    system, scales = after.found.system, path.interpolant.scales
    extent = extent / scales
    times = path.outline(SMOOTH * np.maximum(extent, 0.1 * extent.max() + 1e-4) * scales)
    x = path(times)
    x[-1] = path.end
    inner = np.clip(x, *path.equation.box(scales))
    gradients = path.interpolant.at(inner)[:, : len(scales)]
    errors = np.tile(np.maximum(before.error, after.error) + step.miss, (len(times), 1))
    errors[-1] = after.error + np.abs(gradients[-1] - after.gradient)
    entries = step.densities.at(inner)[:, : system.n_entries]
    entries[:, : system.n_densities] = np.maximum(entries[:, : system.n_densities], 0)
    first, last = (sample.found.period or np.nan for sample in (before, after))
    periods = np.full(len(times), first)
    if not system.discrete and 0.6 < last / first < 1.7:
        travelled = np.cumsum(
            np.abs(np.diff([path.interpolant.origin, *x], axis=0) / scales).sum(axis=1)
        )
        periods += (last - first) * travelled / (travelled[-1] or 1)
    periods[-1] = last
    kinds = [before.found.kind] * (len(times) - 1) + [after.found.kind]
    solved = np.arange(len(times)) == len(times) - 1
    times = np.append(began + times[:-1], ended)
    return Rows(times, x, gradients, errors, entries, kinds, periods, solved)
