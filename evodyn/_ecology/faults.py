"""Finding what is wrong with the values that a model's rules return."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.kernels import rules_at, rules_over_time
from evodyn._ecology.motion import NO_KEY, Setting
from evodyn._errors import ModelError
from evodyn._model.system import GONE, System, entries_of
from evodyn._numerics.perron import ROUNDING


class Timing(NamedTuple):
    """How the clock relates to time.

    `strobe` is the number of clock units after which the rules repeat: 1 for a free map, and None
    for a free flow or for a map whose forcing never repeats on a whole step.
    """

    edges: np.ndarray
    strobe: int | None
    segmented: bool

    def time(self, clock: Any) -> Any:
        if not self.segmented:
            return clock
        periods, within = np.divmod(clock, len(self.edges) - 1)
        return periods * self.edges[-1] + np.interp(within, np.arange(len(self.edges)), self.edges)

    def clock(self, time: Any) -> Any:
        if not self.segmented:
            return time
        periods, within = np.divmod(time, self.edges[-1])
        count = len(self.edges)
        return periods * (count - 1) + np.interp(within, self.edges, np.arange(count))


def _rules(setting: Setting, z: np.ndarray, t: float, key: Any) -> tuple[list[Any], Any, Any]:
    matrices, rates, edges = rules_at(setting, z, np.asarray(t, float), key)
    return [np.asarray(g) for g in matrices], np.asarray(rates), np.asarray(edges)


def matrix_fault(g: np.ndarray, discrete: bool) -> str | None:
    """What is wrong with one G, with its remedy."""
    if not np.isfinite(g).all():
        return (
            f"returned {'NaN' if np.isnan(g).any() else 'an infinite value'}. Look for 0/0, a "
            "division by zero, or the root, power or logarithm of a negative number, and guard "
            "it with jnp.where or jnp.maximum"
        )
    checked = g if discrete else g - np.diag(np.diag(g))
    if checked.min() >= -ROUNDING * np.abs(g).max():
        return None
    row, column = np.unravel_index(checked.argmin(), g.shape)
    if discrete:
        return (
            f"returned a negative growth factor, {checked.min():.4g}. In discrete time G "
            'multiplies the density: floor it with jnp.maximum(G, 0), or use time="continuous" '
            "if it is a rate"
        )
    return (
        f"returned a negative off-diagonal rate, G[{row}, {column}] = {checked.min():.4g}. That "
        "entry is a flow from one class into another: put losses and competition on the diagonal"
    )


def check_state(setting: Setting, z: np.ndarray, t: float, key: Any = NO_KEY) -> np.ndarray:
    """Raise if a rule misbehaves at this state; return the edges of the forcing."""
    system = setting.system
    matrices, rates, edges = _rules(setting, z, t, key)
    for species, stack in enumerate(matrices):
        for morph in np.flatnonzero(system.split(z, species)[0] > GONE / 2):
            if fault := matrix_fault(stack[..., morph], system.discrete):
                one = system.structure.species[species]
                traits = system.traits(setting.numbers, species)
                values = [f"{name} = {value[morph]:.6g}" for name, value in traits.items()]
                raise ModelError(
                    f"The growth rule of species {one.name!r} ({_name(one.growth)}) {fault}. "
                    f"This happened at {', '.join([*values, _where(system, z, t)])}."
                )
    for entry in np.flatnonzero(~np.isfinite(rates)).tolist():
        raise ModelError(
            f"The dynamics of variable {system.name_of(system.n_densities + entry)!r} returned "
            f"{'NaN' if np.isnan(rates[entry]) else 'an infinite value'} at {_where(system, z, t)}."
            " Look for 0/0, or the root or logarithm of a negative number."
        )
    return edges


def check_start(setting: Setting, z: np.ndarray, key: Any = NO_KEY) -> Timing:
    """Check the rules and the forcing at the starting state."""
    system = setting.system
    edges = check_state(setting, z, 0.0, key)
    period = float(edges[-1])
    if not 0 < period < np.inf:
        raise ModelError(f"The model's period is {period:g}. It must be a finite number above 0.")
    if not (np.diff(edges) >= 0).all():
        raise ModelError(
            f"The switches {edges[1:-1].tolist()} must lie within the period, from 0 to {period:g}."
        )
    if not system.discrete:
        return Timing(edges, system.segments if system.forced else None, system.forced)
    ratio = Fraction(period).limit_denominator(64)
    return Timing(edges, ratio.numerator if abs(ratio - period) < 1e-12 * period else None, False)


def check_period(setting: Setting, z: np.ndarray, timing: Timing) -> None:
    """Raise if the rules depend on time other than with the declared period."""
    system = setting.system
    if not system.reads_time or (system.discrete and timing.strobe is None):
        return
    if system.noisy:  # The draw changes with the step, so only the declaration can be checked.
        if not system.forced:
            raise _aperiodic(system.names[0], None)
        return
    period = float(timing.strobe or 1) if system.discrete else float(timing.edges[-1])
    if system.forced:
        times = period * (np.arange(1, 13) * 0.6180339887 % 1 + np.arange(12) // 3)
        pairs = np.stack([times, times + period], axis=1)
    else:
        times = 1.6180339887 ** np.arange(-6.0, 24.0)
        pairs = np.stack([0 * times, times], axis=1)
    names = [*system.names[: len(system.morphs)], *system.names[len(system.morphs) :][:1]]
    times = (np.floor(pairs) if system.discrete else pairs).ravel()
    matrices, rates, _ = rules_over_time(setting, z, times, NO_KEY)
    for name, values in zip(names, map(np.asarray, [*matrices, rates]), strict=False):
        if (np.abs(values[::2] - values[1::2]) > 1e-9 * np.abs(values).max()).any():
            raise _aperiodic(name, float(timing.edges[-1]) if system.forced else None)


def _aperiodic(name: str, period: float | None) -> ModelError:
    if period is None:
        return ModelError(
            f"The rule of {name!r} depends on env.t, but the model has no period. Pass period= "
            "to ed.Model; a forcing that never repeats has no attractor, and can only be simulated."
        )
    return ModelError(
        f"The rule of {name!r} does not repeat after the model's period, {period:g}. Correct "
        "period=, or write the forcing in terms of env.t % period."
    )


def _name(rule: Any) -> str:
    return getattr(rule, "__name__", "its function")


def _where(system: System, z: np.ndarray, t: float) -> str:
    with np.printoptions(precision=6, threshold=8):
        named = system.named(entries_of(system, z))
        return ", ".join([f"t = {t:.6g}", *(f"{k} = {v.squeeze()}" for k, v in named.items())])
