"""Reading and filling arrays at places that are known beforehand."""

from typing import Any

import jax.numpy as jnp
import numpy as np

FEW_RUNS = 4  # of consecutive places, which are cheaper as slices: a shift round a ring has two
SPARSE = 16  # cells for each that is filled, beyond which it is quicker to write only those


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
    zero = jnp.zeros((1, *entries.shape[1:]))
    filled, firsts = np.unique(cells, return_index=True)
    if size > SPARSE * len(filled):
        array, added = jnp.broadcast_to(zero, (size, *zero.shape[1:])), np.arange(len(cells))
    else:
        layout = np.full(size, len(entries))
        layout[filled] = sources[firsts]
        array = taken(entries if len(filled) == size else jnp.concatenate([entries, zero]), layout)
        added = np.delete(np.arange(len(cells)), firsts)
    if not len(added):
        return array
    return array.at[cells[added]].add(taken(entries, sources[added]), mode="promise_in_bounds")
