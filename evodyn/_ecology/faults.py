"""Finding what is wrong with the values that a model's rules return.

Each check gives an error for every faulty row of a block, by its index.
"""

import numpy as np

from evodyn._ecology.kernels.motion import INVALID, SLIDING
from evodyn._ecology.noise import for_each_setting
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import EvodynError, ModelError
from evodyn._model.environment import name_of
from evodyn._model.parts import Species
from evodyn._model.states import entries_of, living
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import ROUNDING
from evodyn._numerics.samples import GOLDEN, spread_out

AT_PULSE = 1e-9  # of the period: how near to a pulse an orbit stands, if that stopped it

# A flow stops just short of its fault, which is looked for at these relative distances ahead.
LOOKS_AHEAD = np.append(0, 10.0 ** np.arange(-12, 1))
LEAST_TIME = 1e-9  # to which they are relative, for a flow that stopped at its start
LEAST_RATE = 1e-300  # keeps a state at rest from giving 0/0

# The times at which a rule must repeat: three in each of the first four periods.
TEST_PHASES = spread_out(np.arange(1, 13)) + np.arange(12) // 3
# A model with no period must be the same after any time. These span its likely units.
TEST_SHIFTS = GOLDEN ** np.arange(-6.0, 24.0)
REPEATS = 1e-9  # relative: how well

Faults = dict[int, EvodynError]


def raise_first(faults: Faults) -> None:
    if faults:
        raise faults[min(faults)]


def matrix_fault(g: np.ndarray, discrete: bool, pulse: bool = False) -> str | None:
    """What is wrong with one G, or with the J of a `pulse`, and its remedy."""
    if not np.isfinite(g).all():
        return (
            f"returned {_non_finite(g)}. Look for 0/0, a "
            "division by zero, or the root, power or logarithm of a negative number, and guard "
            "it with jnp.where or jnp.maximum (in equations, if or max)"
        )
    checked = g if discrete or pulse else g - np.diag(np.diag(g))
    least = checked.min()
    if least >= -ROUNDING * np.abs(g).max():
        return None
    if pulse:
        return (
            f"returned a negative entry, {least:.4g}. A pulse multiplies the density, so "
            "give the share that is left, not the change, and floor it with jnp.maximum(J, 0)"
        )
    if discrete:
        return (
            f"returned a negative growth factor, {least:.4g}. In discrete time G "
            'multiplies the density: floor it with jnp.maximum(G, 0), or use time="continuous" '
            "if it is a rate. In equations, write max(0, …) or d/dt"
        )
    row, column = np.unravel_index(checked.argmin(), g.shape)
    return (
        f"returned a negative off-diagonal rate, G[{row}, {column}] = {least:.4g}. That "
        "entry is a flow from one class into another: put losses and competition on the diagonal"
    )


# The rules at a state.


def state_faults(orbits: Orbits, t: np.ndarray | float, seen: Arrays | None = None) -> Faults:
    """The rules that misbehave at these states, which may have been inspected already."""
    seen = seen or orbits.inspect(t)
    faults: Faults = {}
    for row in np.flatnonzero(seen["faulty"]).tolist():
        time = float(np.broadcast_to(t, len(orbits)).item(row))
        faults[row] = _state_error(orbits.take(np.array([row])), time, seen["change"][0, :, row])
    return faults | _noise_faults(orbits, seen)


def _state_error(orbit: Orbits, t: float, change: np.ndarray) -> ModelError:
    system = orbit.system
    alive = living(system, orbit.z)
    for species, one in enumerate(system.structure.species):
        table = system.table(orbit.traits, species)
        for morph in np.flatnonzero(alive[system.morph_slices[species]]):
            g = orbit.mutant_matrix(species, table[None, :, morph], t)[0, ..., 0]
            if fault := matrix_fault(g, system.discrete):
                return ModelError(
                    f"The growth rule of species {one.name!r} ({name_of(one.growth)}) {fault}. "
                    f"This happened at {_circumstances(one, table[:, morph, 0], orbit, t)}."
                )
    # No species is at fault, so a variable is, and those come last.
    entry = len(change) - 1 - int(np.argmax(~np.isfinite(change[::-1])))
    return ModelError(
        f"The dynamics of variable {system.name_of(entry)!r} returned "
        f"{_non_finite(change[entry])} at {where(orbit, t)}."
        " Look for 0/0, or the root or logarithm of a negative number."
    )


def _noise_faults(orbits: Orbits, seen: Arrays) -> Faults:
    """The rows of an inspection in which the noise's setting, or a volatility, is wrong."""
    system = orbits.system
    process = system.program.process
    faults: Faults = {}
    if not process:
        return faults
    if "variance" in seen:
        for species, row in np.argwhere(~np.isfinite(seen["variance"])).tolist():
            traits = system.table(orbits.traits, species)[..., row].tolist()
            values = map("{} = {}".format, system.structure.species[species].traits, traits)
            faults[row] = ModelError(
                f"The volatility of species {system.names[species]!r} is not finite at "
                f"{', '.join(values) or 'some state'}. Look for a division by zero, or the root "
                "or logarithm of a negative number."
            )
    found = for_each_setting(lambda values: process.fault(values, system.discrete), seen["setting"])
    return faults | {row: ModelError(fault) for row, fault in enumerate(found) if fault}


# Pulses.


def pulse_fault(
    orbit: Orbits, t: float, mutants: tuple[int, np.ndarray] | None = None
) -> ModelError | None:
    """What is wrong with the pulses that one orbit meets at `t`, for its residents or `mutants`.

    These are a species, and a table of shape (traits, mutants).
    """
    system = orbit.system
    if not system.structure.pulses:
        return None
    seen = orbit.inspect(t)
    edges = seen["edges"][:, 0]
    period = edges[-1]
    times = edges[seen["places"][:, 0].astype(int) + 1]
    periods_since = (t - times) / period
    due = np.abs(periods_since - np.round(periods_since)) < AT_PULSE

    types = _residents(orbit) if mutants is None else [mutants]
    whose = "at" if mutants is None else "for a mutant with"
    for which in np.flatnonzero(due).tolist():
        role = f"The pulse at {times[which] % period:g} of"
        for species, table in types:
            if fault := _jump_fault(orbit, t, which, species, table, whose):
                return ModelError(f"{role} {fault}")
        variables = orbit.change(t, pulse=which)[0, system.n_densities :, 0]
        wrong = np.flatnonzero(~np.isfinite(variables))
        if len(wrong):
            name = system.name_of(system.n_densities + wrong[0])
            return ModelError(
                f"{role} variable {name!r} returned NaN or an infinite value at "
                f"{where(orbit, t)}. Look for 0/0, or the root or logarithm of a negative number."
            )
    return None


def _residents(orbit: Orbits) -> list[tuple[int, np.ndarray]]:
    """Each species of one orbit, with the table of its living morphs."""
    system = orbit.system
    alive = living(system, orbit.z)[:, 0]
    return [
        (species, system.table(orbit.traits, species)[:, alive[part], 0])
        for species, part in enumerate(system.morph_slices)
    ]


def _jump_fault(
    orbit: Orbits, t: float, which: int, species: int, table: np.ndarray, whose: str
) -> str | None:
    """The end of the message for the first type whose J is wrong in the pulse numbered `which`."""
    count = table.shape[1]
    if not count:
        return None
    one = orbit.system.structure.species[species]
    jumps = orbit.take(np.zeros(count, int)).mutant_matrix(species, table[None], t, pulse=which)[0]
    for at in range(count):
        if fault := matrix_fault(jumps[..., at], discrete=False, pulse=True):
            circumstances = _circumstances(one, table[:, at], orbit, t)
            return f"species {one.name!r} {fault}. This happened {whose} {circumstances}."
    return None


# An orbit that stopped.


def breakdown(orbit: Orbits, t: float, elapsed: float, status: float = INVALID) -> EvodynError:
    """Why one orbit could take no further step."""
    if status >= SLIDING:
        return _sliding(orbit, elapsed, int(status - SLIDING))
    if error := pulse_fault(orbit, t) or _fault_ahead(orbit, t, elapsed):
        return error
    return ModelError(
        f"The rules of {', '.join(map(repr, orbit.system.names))} return NaN, or drive a density "
        f"negative, just after t = {elapsed:.6g}. Simulate up to that time to see where."
    )


def _fault_ahead(orbit: Orbits, t: float, elapsed: float) -> EvodynError | None:
    """The nearest on a straight line from where a flow stands. A map stands on its fault."""
    reach = np.zeros(1) if orbit.system.discrete else LOOKS_AHEAD
    heading = orbit.inspect(t)["change"][0]
    rates = np.abs(heading / np.where(orbit.y == 0, np.inf, orbit.y))
    fastest = np.nanmax(rates, initial=LEAST_RATE)
    ahead = orbit.take(np.zeros(len(reach), int))
    ahead.y[:] += np.nan_to_num(reach * heading / fastest)
    faults = state_faults(ahead, t + reach * max(elapsed, LEAST_TIME))
    return next(iter(faults.values()), None)


def _sliding(orbit: Orbits, t: float, switch: int) -> ModelError:
    system = orbit.system.padded
    ends = np.cumsum([len(switches) for switches in system.switches_by_rule])
    rule = np.searchsorted(ends, switch, "right")
    owner = repr(system.names[rule]) if rule < len(system.morphs) else "a variable"
    return ModelError(
        f"The orbit slides along a threshold in the rule of {owner} "
        f"({system.switches[switch].source}), at {where(orbit, t)}. The rates on both sides push "
        "it back there, so the model does not say how a resident or a mutant grows. Smooth the "
        "step: in place of jnp.where(N > c, a, b), write b + (a - b) / (1 + jnp.exp((c - N) / "
        "width)), and check that the result holds as the width shrinks."
    )


# The forcing.


def start_faults(orbits: Orbits) -> tuple[Timing, Faults]:
    """The faults of the rules and of the forcing, at the starting states."""
    seen = orbits.inspect(0)
    edges = seen["edges"]
    has_period = (edges[-1] > 0) & (edges[-1] < np.inf)
    in_order = (edges[1:] >= edges[:-1]).all(0)
    faults: Faults = {}
    for row in np.flatnonzero(~(has_period & in_order)).tolist():
        places = seen["places"][:, row] if "places" in seen else np.zeros(0)
        if fault := forcing_fault(edges[:, row], places):
            faults[row] = fault
    return Timing.of(orbits.system, edges), faults | state_faults(orbits, 0, seen)


def forcing_fault(edges: np.ndarray, places: np.ndarray) -> ModelError | None:
    """From one row's `edges` and `places`, as its program gives them."""
    if not 0 < edges[-1] < np.inf:
        return ModelError(
            f"The model's period is {edges[-1]:g}. It must be a finite number above 0."
        )
    return None if (edges[1:] >= edges[:-1]).all() else _outside_period(edges, places.astype(int))


def _outside_period(edges: np.ndarray, places: np.ndarray) -> ModelError:
    period = edges[-1]
    times = edges[1:-1]
    pulses = times[places]
    stray = pulses[~((pulses >= 0) & (pulses <= period))]
    if len(stray):
        what = f"The pulse at {stray[0]:g}"
    else:
        what = f"The switches {np.setdiff1d(times, pulses).tolist()}"
    return ModelError(f"{what} must lie within the period, from 0 to {period:g}.")


def period_faults(orbits: Orbits, timing: Timing) -> Faults:
    """The rules that depend on time other than with the declared period."""
    system = orbits.system
    if not system.program.reads_time:
        return {}
    count = len(orbits)
    first, later = times_alike(timing)
    tests = len(first)
    copies = orbits.take(np.tile(np.arange(count), 2 * tests))
    # The same draw of the noise serves both times.
    digests = copies.inspect(np.ravel([first, later]), np.tile(first.ravel(), 2))["digest"]
    sums, sizes = digests.reshape(2, -1, 2, tests, count)
    gaps = np.abs(sums[:, 0] - sums[:, 1]).max(1)
    differs = gaps > REPEATS * sizes[:, 0].max(1)

    faults: Faults = {}
    for row in np.flatnonzero(differs.any(0)).tolist():
        name = system.names[differs[:, row].argmax()]
        faults[row] = aperiodic(name, timing.period[row] if system.forced else None)
    return faults


def times_alike(timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of times (tests, rows) at which the rules must be the same."""
    system = timing.system
    if system.forced:
        shift = timing.strobe if system.discrete else timing.period
        first = TEST_PHASES[:, None] * shift
    else:
        shift = TEST_SHIFTS[:, None]
        first = np.zeros((len(shift), len(timing.strobe)))
    if system.discrete:
        first = np.floor(first)
        return first, np.floor(first + shift)
    return first, first + shift


def aperiodic(name: str, period: float | None) -> ModelError:
    if period is None:
        return ModelError(
            f"The rule of {name!r} depends on env.t, but the model has no period. Pass period= "
            "to ed.Model, or give equations a line such as `period 365`; a forcing that never "
            "repeats has no attractor, and can only be simulated."
        )
    return ModelError(
        f"The rule of {name!r} does not repeat after the model's period, {period:g}. Correct "
        "period=, or write the forcing in terms of env.t % period (in equations, mod(t, …))."
    )


# Words.


def where(orbit: Orbits, t: float) -> str:
    """The time and the state of one orbit, for a message."""
    named = orbit.system.named(entries_of(orbit.system, orbit.z)[:, 0])
    with np.printoptions(precision=6, threshold=8, legacy="1.25"):  # pyright: ignore
        parts = [f"{name} = {np.array2string(value.squeeze())}" for name, value in named.items()]
    return ", ".join([f"t = {t:.6g}", *parts])


def _circumstances(species: Species, traits: np.ndarray, orbit: Orbits, t: float) -> str:
    values = map("{} = {:.6g}".format, species.traits, traits)
    return ", ".join([*values, where(orbit, t)])


def _non_finite(values: np.ndarray) -> str:
    return "NaN" if np.isnan(values).any() else "an infinite value"
