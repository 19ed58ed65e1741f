"""Totals that a model conserves, such as the hosts of an epidemic or the mass of a nutrient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.motion import NO_KEY, Setting
from evodyn._ecology.run import Run
from evodyn._model.system import entries_of, state_of


def entry_change(setting: Setting, entries: Array, t: Any) -> Array:
    """The derivative of the entries, or their change in one step."""
    system, numbers = setting.system, setting.numbers
    env = system.environment_at(numbers, entries, t, NO_KEY)
    parts = [
        jnp.einsum("ijm,mj->mi", g, entries[part].reshape(g.shape[-1], -1)).ravel()
        for g, part in zip(system.matrices(numbers, env), system.entry_slices, strict=False)
    ]
    change = jnp.concatenate([*parts, system.variable_rates(numbers, env)])
    return change - entries if system.discrete else change


@jax.jit
def entry_changes(setting: Setting, states: Any, times: Any) -> Array:
    """`entry_change` at each of several states."""
    return jax.vmap(lambda z, t: entry_change(setting, setting.system.entries(z), t))(states, times)


def sample_states(setting: Setting, sizes: np.ndarray, period: float) -> tuple[Any, Any]:
    """States below these sizes, and times, in no special position."""
    random, count = np.random.default_rng(0), 2 * len(sizes) + 8
    samples = sizes * random.uniform(0.05, 1, (count, len(sizes)))
    times = random.uniform(0, period, count)
    return np.array([state_of(setting.system, sample) for sample in samples]), times


def conserved_totals(run: Run) -> np.ndarray:
    """Rows c such that c · entries keeps its starting value."""
    if run.totals is None:
        with np.errstate(over="ignore"):
            sizes = np.exp(run.peak)
        sizes[run.system.n_densities :] *= np.where(run.system.variables(run.z) < 0, -1, 1)
        states, times = sample_states(run.setting, sizes, run.timing.edges[-1])
        changes = np.asarray(entry_changes(run.setting, states, times))[:, sizes != 0]
        changes = changes[np.isfinite(changes).all(axis=1)]
        totals = np.zeros((0, len(sizes)))
        if len(changes) > changes.shape[1] > 0:
            norms = np.abs(changes).max(axis=0)
            # What does not change beyond rounding must not be scaled up to look as if it did.
            still = norms <= 1e-15 * run.system.discrete * np.abs(sizes[sizes != 0]) + 1e-250
            norms = np.where(still, np.abs(sizes[sizes != 0]), norms)
            _, values, rows = np.linalg.svd(changes / norms, full_matrices=False)
            totals = np.zeros(((values < 1e-11).sum(), len(sizes)))
            totals[:, sizes != 0] = rows[values < 1e-11] / norms
        now, then = (entries_of(run.system, z) for z in (run.z, run.origin))
        kept = np.abs(totals @ (now - then)) <= 1e-2 * np.abs(totals) @ np.abs(sizes)
        run.totals = totals if kept.all() else totals[:0]
    return run.totals
