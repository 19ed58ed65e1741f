"""How the selection gradient responds to the residents' traits, with their attractor following."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from evodyn._ecology.derivatives import along, refined
from evodyn._ecology.implicit import numbers_of
from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._invasion.gradient import as_quantity, derivatives
from evodyn._invasion.measuring import FULL, Effort
from evodyn._model.community import Community
from evodyn._numerics import jets
from evodyn._numerics.differences import CENTRAL, confirmed, stencil, stencil_weights

Estimates = tuple[np.ndarray, np.ndarray]


class _Traits:
    """The named traits of the residents as one vector, morphs innermost."""

    def __init__(self, found: Resident, names: Sequence[str], effort: Effort) -> None:
        community = found.community
        self.found, self.names, self.effort = found, list(names), effort
        sizes = [np.size(community.traits[name]) for name in names]
        self.entries = [
            (morph, (name,)) for name, n in zip(names, sizes, strict=True) for morph in range(n)
        ]
        self.ends = np.cumsum(sizes)[:-1]
        self.values = np.concatenate([np.ravel(community.traits[name]) for name in names])
        self.scales = np.repeat([community.trait_scale(name) for name in names], sizes)
        self.bounds = np.repeat(
            [community.structure.traits[name].bounds for name in names], sizes, 0
        )

    def community(self, values: np.ndarray) -> Community:
        known = self.found.community
        parts = zip(self.names, np.split(values, self.ends), strict=True)
        moved = {name: part.reshape(np.shape(known.traits[name])) for name, part in parts}
        return Community(known.model, {**known.traits, **moved})

    def gradients(self, shifts: np.ndarray) -> Estimates:
        """A row for each shift of the traits."""
        communities = [self.community(self.values + shift) for shift in shifts]
        others = self.found.nearby(*communities) if shifts.any() else [self.found]
        value, error = derivatives(others, self.entries, self.effort).checked()
        return value.T, error.T


def slope_jacobian(
    found: Resident, names: Sequence[str], effort: Effort = FULL, beside: np.ndarray | None = None
) -> Estimates:
    """The derivative of the gradient in the residents' traits, and its error.

    Rows and columns are (name, morph), morphs innermost. It comes from autodiff, confirmed by
    differences along one direction, or by a Jacobian found from residents `beside` these. Under
    chaos or noise, or where the two disagree, it comes from differences alone. An entry that has no
    derivative is NaN, with an infinite error.
    """
    traits = _Traits(found, names, effort._replace(most=min(effort.most, 7)))
    with suppress(ConvergenceError):
        return _automatic(traits, beside)
    value, error = np.stack([_differences(traits, at) for at in range(len(traits.values))], axis=-1)
    return value, error


def _automatic(traits: _Traits, beside: np.ndarray | None) -> Estimates:
    found, scales, count = traits.found, traits.scales, len(traits.values)
    numbers, first = numbers_of(found)[:, None], len(found.community.numbers.params)
    still, directions = traits.community(0 * scales).numbers.traits, np.zeros((len(numbers), count))
    for column, row in zip(directions.T, np.diag(scales), strict=True):
        column[first : first + len(still)] = traits.community(row).numbers.traits - still
    quantity, numbers = as_quantity(traits.entries), jets.seeded(numbers, [directions])
    units = 1 / (found.verdict.timescale * scales)
    value, error, _, settled = refined(
        found, lambda level: along(found, quantity, numbers, level), units
    )
    inward = np.where(traits.values > traits.bounds[:, 1] - 0.01 * scales, -1, 1)
    heading = inward * (0.75 + 0.25 * np.cos(np.arange(count) ** 1.7))
    allowed = 1e-3 * np.max(np.abs(value) @ np.abs(heading) * scales) / scales + error @ np.abs(
        heading
    )
    # Across a kink, an average's derivative converges too slowly to be of use.
    usable = np.isfinite(value).all() and (settled or not found.precision.rough)

    def read(step: float) -> Estimates:
        (gradient,), (doubt,) = traits.gradients(step * heading[None] * scales)
        return gradient, doubt

    known = beside is not None and (np.abs((beside * scales - value) @ heading) <= allowed).all()
    if usable and (known or confirmed(read, value @ heading, allowed)[0]):
        return value / scales, error / scales
    raise ConvergenceError("Differences do not bear out autodiff.")


def _differences(traits: _Traits, index: int) -> np.ndarray:
    """One column. The resident itself is left out: at a bound its gradient may jump."""
    value, (low, high) = traits.values[index], traits.bounds[index]
    random, rough = traits.found.precision.random, traits.found.precision.rough
    unit = np.eye(len(traits.values))[index]
    best = np.outer([np.nan, np.inf], np.ones(len(unit)))
    for share in (0.025, 6e-3, 1.5e-3, 4e-4) if random else (1e-3, 1e-5, 1e-7):
        step = share * traits.scales[index]
        offsets = step * CENTRAL if random else stencil(value, low, high, step)
        if random and min(value - low, high - value) < 2 * step:
            offsets = step * np.arange(1.0, 5) * (1 if value - low < high - value else -1)
        try:
            values, errors = traits.gradients(np.outer(offsets, unit))
        except ConvergenceError:
            continue
        fine, change, _ = stencil_weights(offsets, True)[:, 1:]
        spread = np.linalg.norm(fine[:, None] * errors, ord=2 if random else 1, axis=0)
        truncation = np.abs(change @ values)
        if not (better := spread + truncation < best[1]).any():
            break
        best = np.where(better, [fine @ values, spread + truncation], best)
        # A step a quarter as long would have four times the sampling error.
        allowed = (3 if random else 1) * spread + (1e-2 if rough else 1e-6) * np.abs(best[0])
        if (truncation <= allowed).all():
            break
    return best
