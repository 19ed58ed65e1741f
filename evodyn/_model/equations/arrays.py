"""Reading and filling arrays at places that are known beforehand."""

from typing import Any

import jax.numpy as jnp
import numpy as np

FEW_RUNS = 4  # of consecutive places, which are cheaper as slices: a shift round a ring has two


def taken(values: Any, places: np.ndarray, axis: int = 0) -> Any:
    """`values` at these places of an axis, which gives way to their shape."""
    before = (slice(None),) * axis
    if places.ndim == 0:
        return values[(*before, int(places))]
    if isinstance(values, np.ndarray):
        return values.take(places, axis)
    flat = places.ravel()
    breaks = np.flatnonzero(np.diff(flat) != 1) + 1
    if len(breaks) >= FEW_RUNS:
        return values.at[(*before, places)].get(mode="promise_in_bounds")
    runs = [values[(*before, slice(run[0], run[-1] + 1))] for run in np.split(flat, breaks)]
    shape = *values.shape[:axis], *places.shape, *values.shape[axis + 1 :]
    return jnp.concatenate(runs, axis).reshape(shape)


def assembled(entries: Any, sources: np.ndarray, cells: np.ndarray, size: int) -> Any:
    """An array of this size, in which each of the `cells` has the sum of its `sources`."""
    filled, counts = np.unique(cells, return_counts=True)
    sources = sources[np.argsort(cells, kind="stable")]
    firsts = np.cumsum(counts) - counts
    sums = _or_zero(entries, sources[firsts])
    for layer in range(1, counts.max(initial=0)):
        sums += _or_zero(
            entries, np.where(counts > layer, sources.take(firsts + layer, mode="clip"), -1)
        )
    layout = np.full(size, -1)
    layout[filled] = np.arange(len(filled))
    return _or_zero(sums, layout)


def _or_zero(values: Any, places: np.ndarray) -> Any:
    """Place −1 holds 0."""
    if places.min(initial=0) < 0:
        places = np.where(places < 0, len(values), places)
        values = jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]))])
    return taken(values, places)
