"""Finding what is wrong with the values that a model's rules return.

Each check gives an error for every faulty row of a block, by its index.
"""

from typing import Any

import numpy as np

from evodyn._ecology.kernels.motion import INVALID, SLIDING
from evodyn._ecology.noise import noise_faults
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import EvodynError, ModelError
from evodyn._model.environment import name_of
from evodyn._model.states import entries_of, living
from evodyn._numerics.perron import ROUNDING

Faults = dict[int, EvodynError]


def raise_first(faults: Faults) -> None:
    for row in sorted(faults):
        raise faults[row]


def matrix_fault(g: np.ndarray, discrete: bool, pulse: bool = False) -> str | None:
    """What is wrong with one G, or with the J of a `pulse`, and its remedy."""
    if not np.isfinite(g).all():
        return (
            f"returned {'NaN' if np.isnan(g).any() else 'an infinite value'}. Look for 0/0, a "
            "division by zero, or the root, power or logarithm of a negative number, and guard "
            "it with jnp.where or jnp.maximum (in equations, if or max)"
        )
    checked = g if discrete or pulse else g - np.diag(np.diag(g))
    if checked.min() >= -ROUNDING * np.abs(g).max():
        return None
    row, column = np.unravel_index(checked.argmin(), g.shape)
    if pulse:
        return (
            f"returned a negative entry, {checked.min():.4g}. A pulse multiplies the density, so "
            "give the share that is left, not the change, and floor it with jnp.maximum(J, 0)"
        )
    if discrete:
        return (
            f"returned a negative growth factor, {checked.min():.4g}. In discrete time G "
            'multiplies the density: floor it with jnp.maximum(G, 0), or use time="continuous" '
            "if it is a rate. In equations, write max(0, …) or d/dt"
        )
    return (
        f"returned a negative off-diagonal rate, G[{row}, {column}] = {checked.min():.4g}. That "
        "entry is a flow from one class into another: put losses and competition on the diagonal"
    )


def state_faults(orbits: Orbits, t: Any, seen: Any = None) -> Faults:
    """The rules that misbehave at these states, which may have been inspected already."""
    seen, times = seen or orbits.inspect(t), t + np.zeros(len(orbits))
    return {
        row: _state_error(orbits.take(np.array([row])), times[row], seen["change"][0, :, row])
        for row in np.flatnonzero(seen["faulty"]).tolist()
    } | noise_faults(orbits, seen)


def _state_error(orbit: Orbits, t: float, change: np.ndarray) -> ModelError:
    system = orbit.system
    for species, one in enumerate(system.structure.species):
        table = system.table(orbit.traits, species)
        for morph in np.flatnonzero(living(system, orbit.z)[system.morph_slices[species]]):
            g = orbit.mutant_matrix(species, table[None, :, morph], t)[0, ..., 0]
            if fault := matrix_fault(g, system.discrete):
                values = map("{} = {:.6g}".format, one.traits, table[:, morph, 0])
                return ModelError(
                    f"The growth rule of species {one.name!r} ({name_of(one.growth)}) {fault}. "
                    f"This happened at {', '.join([*values, where(orbit, t)])}."
                )
    entry = len(change) - 1 - int(np.argmax(~np.isfinite(change[::-1])))
    return ModelError(
        f"The dynamics of variable {system.name_of(entry)!r} returned "
        f"{'NaN' if np.isnan(change[entry]) else 'an infinite value'} at {where(orbit, t)}."
        " Look for 0/0, or the root or logarithm of a negative number."
    )


def pulse_fault(orbit: Orbits, t: float, mutants: Any = None) -> ModelError | None:
    """What is wrong with the pulses that one orbit meets at `t`, for its residents or `mutants`.

    These are a species, and a table of shape (traits, mutants).
    """
    system, seen = orbit.system, orbit.inspect(t)
    if not system.structure.pulses:
        return None
    times, period = seen["edges"][seen["places"][:, 0].astype(int) + 1, 0], seen["edges"][-1, 0]
    due = np.abs((t - times) / period - np.round((t - times) / period)) < 1e-9
    alive = living(system, orbit.z)[:, 0]
    residents = [
        (species, system.table(orbit.traits, species)[:, alive[part], 0])
        for species, part in enumerate(system.morph_slices)
    ]
    for which in np.flatnonzero(due).tolist():
        role = f"The pulse at {times[which] % period:g} of"
        for species, table in residents if mutants is None else [mutants]:
            one, copies = system.structure.species[species], np.zeros(table.shape[1], int)
            if not len(copies):
                continue
            jumps = orbit.take(copies).mutant_matrix(species, table[None], t, pulse=which)[0]
            for jump, traits in zip(np.moveaxis(jumps, -1, 0), table.T, strict=True):
                if fault := matrix_fault(jump, False, True):
                    values = map("{} = {:.6g}".format, one.traits, traits)
                    return ModelError(
                        f"{role} species {one.name!r} {fault}. This happened "
                        f"{'at' if mutants is None else 'for a mutant with'} "
                        f"{', '.join([*values, where(orbit, t)])}."
                    )
        after = orbit.change(t, pulse=which)[0, system.n_densities :, 0]
        for entry in (system.n_densities + np.flatnonzero(~np.isfinite(after))).tolist():
            return ModelError(
                f"{role} variable {system.name_of(entry)!r} returned NaN or an infinite value at "
                f"{where(orbit, t)}. Look for 0/0, or the root or logarithm of a negative number."
            )
    return None


def breakdown(orbit: Orbits, t: float, elapsed: float, status: float = INVALID) -> EvodynError:
    """Why one orbit could take no further step. The fault of a flow may lie just ahead."""
    if status >= SLIDING:
        return _sliding(orbit, elapsed, int(status - SLIDING))
    if error := pulse_fault(orbit, t):
        return error
    system, reach = (
        orbit.system,
        np.append(0, 10.0 ** np.arange(-12, 1)) * (not orbit.system.discrete),
    )
    heading, ahead = orbit.inspect(t)["change"][0], orbit.take(np.zeros(len(reach), int))
    pace = np.nanmax(np.abs(heading / np.where(orbit.y == 0, np.inf, orbit.y)), initial=1e-300)
    ahead.y[:] += np.nan_to_num(reach * heading / pace)
    for error in state_faults(ahead, t + reach * max(elapsed, 1e-9)).values():
        return error
    return ModelError(
        f"The rules of {', '.join(map(repr, system.names))} return NaN, or drive a density "
        f"negative, just after t = {elapsed:.6g}. Simulate up to that time to see where."
    )


def _sliding(orbit: Orbits, t: float, switch: int) -> ModelError:
    system = orbit.system.padded
    rule = np.searchsorted(np.cumsum(list(map(len, system.switches_by_rule))), switch, "right")
    owner = repr(system.names[rule]) if rule < len(system.morphs) else "a variable"
    return ModelError(
        f"The orbit slides along a threshold in the rule of {owner} "
        f"({system.switches[switch].source}), at {where(orbit, t)}. The rates on both sides push "
        "it back there, so the model does not say how a resident or a mutant grows. Smooth the "
        "step: in place of jnp.where(N > c, a, b), write b + (a - b) / (1 + jnp.exp((c - N) / "
        "width)), and check that the result holds as the width shrinks."
    )


def start_faults(orbits: Orbits) -> tuple[Timing, Faults]:
    """The faults of the rules and of the forcing, at the starting states."""
    seen = orbits.inspect(0)
    edges, faults = seen["edges"], {}
    sound = (edges[-1] > 0) & (edges[-1] < np.inf)
    for row in np.flatnonzero(~(sound & (edges[1:] >= edges[:-1]).all(0))).tolist():
        period, times = edges[-1, row], edges[1:-1, row]
        pulses = times[seen["places"][:, row].astype(int)] if "places" in seen else times[:0]
        stray = pulses[~((pulses >= 0) & (pulses <= period))]
        switches = np.setdiff1d(times, pulses).tolist()
        what = f"The pulse at {stray[0]:g}" if len(stray) else f"The switches {switches}"
        faults[row] = ModelError(
            f"{what} must lie within the period, from 0 to {period:g}."
            if sound[row]
            else f"The model's period is {period:g}. It must be a finite number above 0."
        )
    return Timing.of(orbits.system, edges), faults | state_faults(orbits, 0, seen)


def period_faults(orbits: Orbits, timing: Timing) -> Faults:
    """The rules that depend on time other than with the declared period."""
    system, count = orbits.system, len(orbits)
    if not system.program.reads_time:
        return {}
    period = timing.strobe if system.discrete else timing.edges[-1]
    if system.forced:
        first = (np.arange(1, 13) * 0.6180339887 % 1 + np.arange(12) // 3)[:, None] * period
    else:
        first, period = np.zeros((30, count)), 1.6180339887 ** np.arange(-6.0, 24.0)[:, None]
    times = (
        np.floor([first, np.floor(first) + period]) if system.discrete else [first, first + period]
    )
    copies = orbits.take(np.tile(np.arange(count), 2 * len(first)))
    # The same draw of the noise serves both times.
    now, later = np.split(
        copies.inspect(np.ravel(times), np.tile(times[0].ravel(), 2))["digest"], 2, -1
    )
    gaps, sizes = (x.reshape(-1, len(first), count).max(1) for x in (abs(now - later)[0], now[1]))
    differs = gaps > 1e-9 * sizes
    return {
        row: _aperiodic(
            system.names[differs[:, row].argmax()], system.forced * timing.edges[-1, row]
        )
        for row in np.flatnonzero(differs.any(0)).tolist()
    }


def _aperiodic(name: str, period: float) -> ModelError:
    if not period:
        return ModelError(
            f"The rule of {name!r} depends on env.t, but the model has no period. Pass period= "
            "to ed.Model, or give equations a line such as `period 365`; a forcing that never "
            "repeats has no attractor, and can only be simulated."
        )
    return ModelError(
        f"The rule of {name!r} does not repeat after the model's period, {period:g}. Correct "
        "period=, or write the forcing in terms of env.t % period (in equations, mod(t, …))."
    )


def where(orbit: Orbits, t: float) -> str:
    """The time and the state of one orbit, for a message."""
    with np.printoptions(precision=6, threshold=8, legacy="1.25"):  # pyright: ignore
        named = orbit.system.named(entries_of(orbit.system, orbit.z)[:, 0])
        return ", ".join(
            [f"t = {t:.6g}", *(f"{k} = {np.array2string(v.squeeze())}" for k, v in named.items())]
        )
