"""How the selection gradient responds to the residents' traits, with their attractor following."""

from collections.abc import Sequence

import jax
import numpy as np

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.orbits import Point, Window, finest_level
from evodyn._errors import ConvergenceError
from evodyn._invasion.gradient import slopes, smooth_slopes, stencil
from evodyn._invasion.measuring import FULL, Effort, is_sampled
from evodyn._model.community import Community
from evodyn._numerics.derivatives import difference_weights

Estimates = tuple[np.ndarray, np.ndarray]


class _Traits:
    """The named traits of the residents as one vector, morphs innermost."""

    def __init__(self, found: Attractor, names: Sequence[str], effort: Effort) -> None:
        community = found._community
        self.found, self.names, self.effort = found, list(names), effort
        sizes = [np.size(community.traits[name]) for name in names]
        self.ends = np.cumsum(sizes)[:-1]
        self.values = np.concatenate([np.ravel(community.traits[name]) for name in names])
        self.scales = np.repeat([community.trait_scale(name) for name in names], sizes)
        bounds = [community.structure.traits[name].bounds for name in names]
        self.bounds = np.repeat(bounds, sizes, axis=0)

    def community(self, values: np.ndarray) -> Community:
        known = self.found._community
        parts = zip(self.names, np.split(values, self.ends), strict=True)
        moved = {name: part.reshape(np.shape(known.traits[name])) for name, part in parts}
        return Community(known.model, {**known.traits, **moved})

    def gradient(self, shift: np.ndarray) -> Estimates:
        """The gradient after a shift, which must leave the same morphs alive."""
        found = self.found
        other = found._nearby(self.community(self.values + shift)) if shift.any() else found
        other._orbit()
        for species in range(len(found._community.system.morphs)):
            if (other._living(species) != found._living(species)).any():
                raise ConvergenceError("A morph is lost within the step.")
        value, error = np.hstack([slopes(other, name, self.effort) for name in self.names])
        return value, error


def slope_jacobian(found: Attractor, names: Sequence[str], effort: Effort = FULL) -> Estimates:
    """The derivative of the gradient in the residents' traits, and its error.

    Rows and columns are (name, morph), morphs innermost. It comes from autodiff, confirmed by
    differences along one direction. Under chaos or noise, or where the two disagree, it comes from
    differences alone. An entry that has no derivative is NaN, with an infinite error.
    """
    orbit, sampled = found._orbit(), is_sampled(found)
    traits = _Traits(found, names, effort._replace(most=min(effort.most, 7)))
    if not sampled:
        try:
            value, error = _automatic(traits)
            units = np.outer(traits.scales, traits.scales)
            # Across a kink, an average's derivative converges too slowly to be of use.
            settled = (error * units).max() <= 1e-3 * np.abs(value * units).max()
            if (settled or not isinstance(orbit, Window)) and _confirmed(traits, value, error):
                return value, error
        except ConvergenceError:
            pass
    columns = [_differences(traits, index, sampled) for index in range(len(traits.values))]
    value, error = np.stack(columns, axis=-1)
    return value, error


def _automatic(traits: _Traits) -> Estimates:
    found, known = traits.found, traits.found._community.numbers
    smooth, orbit = smooth_slopes(found, traits.names), found._orbit()
    still = traits.community(0 * traits.values).numbers.traits
    directions = [
        traits.community(row).numbers.traits - still for row in np.eye(len(traits.values))
    ]

    def at(level: int) -> np.ndarray:
        def gradient(values: jax.Array) -> jax.Array:
            moved = found._follower(level)(known._replace(traits=values), found._origin, 1)
            return smooth(*moved, level, None)

        # One direction at a time: a single program then serves any number of traits.
        return np.transpose([jax.jvp(gradient, (known.traits,), (d,))[1] for d in directions])

    units = 1 / (found._verdict.timescale * np.outer(traits.scales, traits.scales))
    value = at(1)
    if isinstance(orbit, Point):
        drift = 1e-10 + 100 * np.abs(orbit.nearby - orbit.z).max()
        return value, drift * (np.abs(value / units).max() + 1e-3) * units
    for level in range(2, finest_level(orbit) + 1):
        before, value = value, at(level)
        size = np.abs(value / units).max()
        error = 2 * np.abs(value - before) + (1e-8 * size + 1e-10) * units
        if (error / units).max() < 1e-6 * size + 1e-8:
            break
    return value, error  # pyright: ignore[reportPossiblyUnboundVariable]


def _confirmed(traits: _Traits, value: np.ndarray, error: np.ndarray) -> bool:
    if not np.isfinite(value).all():
        return False
    count = len(traits.values)
    inward = np.where(traits.values > traits.bounds[:, 1] - 0.01 * traits.scales, -1, 1)
    heading = inward * traits.scales * (0.75 + 0.25 * np.cos(np.arange(count) ** 1.7))
    size = np.max(np.abs(value) @ np.abs(heading) * traits.scales) / traits.scales
    centre = traits.gradient(0 * heading)
    for step in (1e-5, 1e-7, 1e-3):
        try:
            values, errors = np.stack(
                [centre, *(traits.gradient(k * step * heading) for k in (1, 2))], axis=1
            )
        except ConvergenceError:
            continue
        weights = np.array([-1.5, 2, -0.5]) / step
        allowed = 1e-3 * size + np.abs(weights) @ errors + error @ np.abs(heading)
        if (np.abs(weights @ values - value @ heading) <= allowed).all():
            return True
    return False


def _differences(traits: _Traits, index: int, sampled: bool) -> Estimates:
    """One column. The resident itself is left out: at a bound its gradient may jump."""
    value, (low, high) = traits.values[index], traits.bounds[index]
    unit = np.eye(len(traits.values))[index]
    best = np.full(len(unit), np.nan), np.full(len(unit), np.inf)
    for share in (0.025, 6e-3, 1.5e-3, 4e-4) if sampled else (1e-3, 1e-5, 1e-7):
        step = share * traits.scales[index]
        if sampled and min(value - low, high - value) < 2 * step:
            offsets = step * np.arange(1.0, 5) * (1 if value - low < high - value else -1)
        elif sampled:
            offsets = step * np.array([-1.0, 1, -2, 2])
        else:
            offsets = stencil(value, (low, high), step)
        try:
            values, errors = np.stack([traits.gradient(h * unit) for h in offsets], axis=1)
        except ConvergenceError:
            continue
        fine = difference_weights(offsets)
        count = 2 if offsets[0] * offsets[1] < 0 else 3
        rough = np.pad(difference_weights(offsets[:count]), (0, 4 - count))
        spread = np.linalg.norm(fine[:, None] * errors, ord=2 if sampled else 1, axis=0)
        truncation = np.abs((fine - rough) @ values)
        better = spread + truncation < best[1]
        if not better.any():
            break
        best = np.where(better, [fine @ values, spread + truncation], best)
        if (truncation <= spread + (1e-2 if sampled else 1e-6) * np.abs(best[0])).all():
            break
    return best[0], best[1]
