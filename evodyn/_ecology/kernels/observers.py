"""What a lane notes on its way, so that no orbit need be stored. A task's `watch` picks among them.

- `range`: the `low` and `high` of each entry.
- `moments`: the weighted `means` and `variances` of the entries and the species' totals.
- `swings`: each morph's turning points, which carry over from run to run.
- `returns`: near returns to the start. `first` is the lag of the first whose distance in the
  `watched` entries is below `near`, or 0. `best` is that of the last to be ten times nearer than
  the one before it, at the distance `gap`.
- `tangent`: the derivative in `y` is kept of unit size, and its log `growth` is counted.
- `limits`: the run ends when a morph's total falls below its limit.
- `lag`: how much faster each class of a mutant grows than the mutant as a whole.
- `strides`: a map's mutants are weighted in runs of steps, as suits a random sample.
"""

import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.motion import DONE, RUNNING, Motion
from evodyn._model.system import GONE
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays

SWING = 2.0  # e-folds that count as a swing


def start(motion: Motion, given: Arrays, entries: Array) -> tuple[Arrays, Arrays]:
    """What the observers hold fixed, and their first notes."""
    watch, zero, parts = (
        motion.watch,
        jnp.zeros(()),
        1 if "tangent" in motion.watch else len(given["y"]),
    )
    fixed = {"centre": motion.observed(entries)}
    now = {
        "clock": given["clock"],
        "status": jnp.where(given["clock"] < given["stop"], RUNNING, DONE) + zero,
    }
    if "range" in watch:
        now |= {"low": entries, "high": entries}
    if "moments" in watch or motion.species is not None:
        now["weight"] = jnp.zeros(parts)
    if "moments" in watch:
        now |= {"sums": jnp.zeros((parts, len(fixed["centre"]))), "squares": 0 * fixed["centre"]}
    if "swings" in watch:
        now["swings"] = given["swings"]
    if "returns" in watch:
        now |= {"first": zero, "best": zero, "gap": 10 * given["near"]}
    if "tangent" in watch:
        now["growth"] = zero
    if motion.species is not None:
        u = jnp.zeros((len(given["mutants"]), *given["fractions"].shape))
        now |= {"u": u.at[0].set(given["fractions"]), "gains": u[:, 0]}
        now |= {"lags": u} if "lag" in watch else {}
    return fixed, now


def integrands(motion: Motion, given: Arrays, weight: Array, entries: Array) -> Arrays:
    """The terms of the residents' sums, from jets of the weight and of the entries."""
    if "tangent" in motion.watch:
        weight, entries = weight[:1], entries[:1]
    terms = {"weight": weight} if "moments" in motion.watch or motion.species is not None else {}
    if "moments" in motion.watch:
        # Measured from a value on the orbit, a small variance loses no digits.
        offset = on_jets(lambda x: motion.observed(x) - given["centre"], entries)
        terms["sums"] = on_jets(jnp.multiply, weight, offset)
        terms["squares"] = weight[0] * offset[0] ** 2
    return terms


def note(motion: Motion, now: Arrays, entries: Array, logs: Array) -> Arrays:
    """The range and the swings, after one more state."""
    notes = {}
    if "range" in motion.watch:
        notes["low"] = jnp.where(entries < now["low"], entries, now["low"])
        notes["high"] = jnp.where(entries > now["high"], entries, now["high"])
    if "swings" in motion.watch:
        # The extreme of the present rise or fall, 1 or −1 for which it is, the number of
        # turns, the last finished trough, and the highest point.
        extreme, heading, turns, trough, top = now["swings"]
        onward = jnp.where(logs > GONE / 2, heading * (logs - extreme), 0)
        turned = onward < -SWING
        notes["swings"] = jnp.stack(
            [
                jnp.where(turned | (onward > 0), logs, extreme),
                jnp.where(turned, -heading, heading),
                jnp.where(turned, turns + 1, turns),
                jnp.where(turned & (heading < 0), extreme, trough),
                jnp.where(logs > top, logs, top),
            ]
        )
    return notes


def returned(now: Arrays, due: Array, lag: Array, gap: Array) -> Arrays:
    """The returns, after one more that is `due`."""
    better = due & (gap < 0.1 * now["gap"] - 1e-13)
    return {
        "gap": jnp.where(better, gap, now["gap"]),
        "best": jnp.where(better, lag, now["best"]),
        "first": jnp.where(better & (now["first"] == 0), lag, now["first"]),
    }


def finish(motion: Motion, given: Arrays, now: Arrays) -> Arrays:
    """The notes as results. A mutant's `gains` are its weighted growth, on the log scale."""
    names = "clock status low high swings first best gap growth weight u gains lags blur".split()
    results = {name: now[name] for name in names if name in now}
    if "moments" in motion.watch:
        shift = on_jets(jnp.divide, now["sums"], now["weight"])
        results["means"] = motion.of_species(shift.at[0].add(given["centre"]))
        results["variances"] = motion.of_species(now["squares"] / now["weight"][0] - shift[0] ** 2)
    return results
