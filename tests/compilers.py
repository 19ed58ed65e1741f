"""Running one function through our compiler, with no part for XLA."""

import jax.numpy as jnp
import numpy as np

from evodyn._numerics.jaxprs import trace
from evodyn._numerics.native.machine import native, widest


def in_machine_code(function, *arguments, width=None):
    """A function of one lane, for arguments with the lanes first."""
    width = width or widest()
    graph, shape = trace(lambda *a: jnp.asarray(function(*a), float), *(x[0] for x in arguments))
    count = len(arguments[0])
    rows = np.hstack([x.reshape(count, -1) for x in arguments])
    rows = rows[np.arange(-(-count // width) * width) % count]
    table = rows.reshape(-1, width, rows.shape[1]).swapaxes(1, 2).copy()
    ends = np.empty((len(table), shape.size, width))
    native(graph, width, True)(table, ends)
    return ends.swapaxes(1, 2).reshape(len(rows), *shape.shape)[:count]
