"""The settings of JAX under which evodyn's own code runs, whatever the user has chosen."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def standard_jax() -> Iterator[None]:
    """JAX's defaults in 64 bits, for this thread and only for the while."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(None),
        jax.threefry_partitionable(True),  # so that a seed always gives the same draws
        jax.transfer_guard("allow"),
        jax.check_tracer_leaks(False),
        # Kernels use NaN and infinities as marks, and report those that come from a rule.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
