"""Orbits that leave the range of plain densities, followed again from their start in logs.

The verdicts are those of `divergence`, with the troughs counted along the way.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import KINDS
from evodyn._ecology.divergence import SWING
from evodyn._ecology.map_batch.run import DOUBTFUL, Batch
from evodyn._ecology.map_batch.steps import Orbits, totals
from evodyn._ecology.motion import Motion, Setting
from evodyn._ecology.run import FALLEN
from evodyn._model.system import CEILING, FAINT, GONE, Numbers, System
from evodyn._numerics.lanes import Arrays, iterate

LONGEST = 2**18


def log_states(system: System, x: np.ndarray) -> np.ndarray:
    """The state vector of each row of entries."""
    sums = totals(system, x)
    safe = np.where(sums > 0, sums, 1)
    fractions = x[:, : system.n_densities] / safe[:, system.owner]
    return np.hstack([np.where(sums > 0, np.log(safe), GONE), fractions, x[:, len(system.owner) :]])


def next_state(system: System, fixed: Arrays, z: Array, index: Array) -> Array:
    """One step of one orbit, as `ed.attractor` takes it. Past the ceiling, the orbit stands."""
    floor = np.zeros(system.n_entries - system.n_densities)
    setting = Setting(system, Numbers(fixed["params"], fixed["traits"]), floor)
    motion, t = Motion(setting, fixed["key"].astype("uint32")), fixed["t"] + index
    if system.n_densities == system.n_morphs:  # Fractions of one need not be computed.
        whole = np.ones(system.n_morphs)
        z = jnp.concatenate([z[: system.n_morphs], whole, system.variables(z)])
        new = motion.change(t, t, z)[0]
        new = jnp.concatenate([new[: system.n_morphs], whole, system.variables(new)])
    else:
        new = motion.tidy(motion.change(t, t, z)[0])
    return jnp.where(motion.overflowed(z), z, new)


def _step(system: System, fixed: Arrays, now: Arrays, index: Array, _: Array) -> Arrays:
    """`turn` is the peak of a rise, or the low of a fall, which is the latest `trough`."""
    log, turn, rising = now["z"][: system.n_morphs], now["turn"], now["rising"] > 0
    log = jnp.where(log > GONE / 2, log, turn)
    onward = jnp.where(rising, log - turn, turn - log)
    turned = onward < -SWING
    return {
        "z": next_state(system, fixed, now["z"], index),
        "turn": jnp.where(turned | (onward > 0), log, turn),
        "rising": rising != turned,
        "turns": now["turns"] + turned,
        "trough": jnp.where(turned & ~rising, turn, now["trough"]),
        "lowest": jnp.where(
            ~rising & (now["turns"] > 3) & (now["trough"] < now["lowest"]),
            now["trough"],
            now["lowest"],
        ),
        "highest": jnp.where(log > now["highest"], log, now["highest"]),
    }


def _start(system: System, orbits: Orbits) -> Arrays:
    z = log_states(system, orbits.x)
    logs, zero = z[:, : system.n_morphs], np.zeros((len(z), system.n_morphs))
    now = {"z": z, "turn": logs, "rising": zero, "turns": zero}
    return now | {"trough": logs, "lowest": zero + np.inf, "highest": logs}


def prepare(system: System, none: Orbits) -> None:
    """Compile the kernel, for orbits laid out as these are."""
    iterate(_step, system, none.fixed(), _start(system, none), 0)


def recognise(batch: Batch, rows: np.ndarray, pulse: Callable[[], None]) -> None:
    """Decide the orbits that overflow or lose every species. The others are doubtful."""
    system, morphs = batch.system, batch.system.n_morphs
    orbits: Orbits = batch.origin.take(rows)
    now = _start(system, orbits)
    start = now["turn"]
    batch.kind[rows], elapsed = DOUBTFUL, 0
    while len(rows) and elapsed < LONGEST:
        pulse()
        count, before = max(128, elapsed // 2), now["z"][:, :morphs]
        now = iterate(_step, system, orbits._replace(t=orbits.t + elapsed).fixed(), now, count)
        elapsed += count
        z, logs = now["z"], now["z"][:, :morphs]
        invalid = np.isnan(z).any(axis=1)
        overflowed = (logs > CEILING).any(axis=1)
        overflowed |= (np.abs(system.variables(z.T)) > np.exp(CEILING)).any(axis=0)
        # With every species too rare to be seen, a decline goes on for ever.
        unseen = (before < FAINT) & (logs < before) & (system.n_entries == system.n_densities)
        dead = ((logs < GONE / 2) | unseen).all(axis=1) & ~invalid
        widening, plain = _widening(now, logs, start)
        batch.kind[rows[overflowed & ~invalid & plain]] = KINDS.index("unbounded")
        batch.kind[rows[overflowed & ~invalid & widening | dead]] = KINDS.index("extinct")
        left = ~(invalid | overflowed | dead)
        rows, orbits, start = rows[left], orbits.take(left), start[left]
        now = {name: values[left] for name, values in now.items()}


def _widening(now: Arrays, logs: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which orbits swung until a trough vanished, and which never fell after a rise."""
    troughs = now["turns"] // 2
    last = np.where(now["rising"] > 0, now["trough"], now["turn"])
    last = np.where((now["rising"] == 0) & (logs > GONE / 2), np.minimum(last, logs), last)
    deep = (troughs > 0) & (last < np.minimum(now["highest"] - 14, start))
    recovering = (now["rising"] > 0) & (logs >= now["turn"]) | (logs < GONE / 2)
    widening = deep & (last <= now["lowest"]) & ((troughs > 1) | recovering)
    widening |= (troughs > 1) & (logs < now["highest"] - FALLEN)
    return widening.any(axis=1), (now["turns"] < 2).all(axis=1)
