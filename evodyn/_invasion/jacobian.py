"""How the selection gradient responds to the residents' traits, with their attractor following."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from evodyn._ecology.derivatives import along, refined
from evodyn._ecology.implicit import numbers_of
from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._invasion.gradient import as_quantity, derivatives
from evodyn._invasion.measuring import FULL, Effort
from evodyn._invasion.selection import slopes
from evodyn._model.community import Community
from evodyn._numerics import jets
from evodyn._numerics.differences import CENTRAL, ONE_SIDED, confirmed, stencil, stencil_weights

Estimates = tuple[np.ndarray, np.ndarray]

MOST_DOUBLINGS = 7  # of a sample, since each column takes four residents at each step
ROOM = 0.01  # scales below an upper bound, within which autodiff is checked downwards
AGREEMENT = 1e-3  # of autodiff with differences, relative to the largest row


class _Steps(NamedTuple):
    """Differences take these `shares` of a trait's scale in turn, until the truncation is small.

    That is, within so many `error_bars` of the readings, plus a `relative` share of the result.
    """

    shares: tuple[float, ...]
    error_bars: float
    relative: float


SMOOTH_STEPS = _Steps((1e-3, 1e-5, 1e-7), error_bars=1, relative=1e-6)
ROUGH_STEPS = SMOOTH_STEPS._replace(relative=1e-2)
# A step a quarter as long would have four times the sampling error.
SAMPLED_STEPS = _Steps((0.025, 6e-3, 1.5e-3, 4e-4), error_bars=3, relative=1e-2)


class _Traits:
    """The named traits of the residents as one vector, morphs innermost."""

    def __init__(self, found: Resident, names: Sequence[str], effort: Effort) -> None:
        community = found.community
        self.found = found
        self.names = list(names)
        self.effort = effort
        morphs = {name: np.ravel(community.traits[name]) for name in names}
        order = [(name, morph) for name in names for morph in range(len(morphs[name]))]
        self.entries = slopes(order)
        self.ends = np.cumsum([len(values) for values in morphs.values()])[:-1]
        self.values = np.concatenate(list(morphs.values()))
        # Morphs that are decades apart each have a scale of their own.
        scales = [community.axis(name).around(x).scale(x) for name, x in morphs.items()]
        self.scales = np.concatenate(scales)
        bounds = [community.structure.traits[name].bounds for name, _ in order]
        self.low, self.high = np.transpose(bounds)

    def community(self, values: np.ndarray) -> Community:
        known = self.found.community
        parts = zip(self.names, np.split(values, self.ends), strict=True)
        moved = {name: part.reshape(np.shape(known.traits[name])) for name, part in parts}
        return Community(known.model, {**known.traits, **moved}, known.measured)

    def gradients(self, shifts: np.ndarray) -> Estimates:
        """A row for each shift of the traits."""
        communities = [self.community(self.values + shift) for shift in shifts]
        others = self.found.nearby(*communities) if shifts.any() else [self.found]
        value, error = derivatives(others, self.entries, self.effort).checked()
        return value.T, error.T

    def jet(self) -> np.ndarray:
        """All the model's numbers, with a direction for a step of one scale in each entry."""
        numbers = numbers_of(self.found)
        first = len(self.found.community.numbers.params)
        unmoved = self.community(np.zeros_like(self.scales)).numbers.traits
        places = slice(first, first + len(unmoved))
        directions = np.zeros((len(numbers), len(self.values)))
        for entry, step in enumerate(np.diag(self.scales)):
            directions[places, entry] = self.community(step).numbers.traits - unmoved
        return jets.seeded(numbers[:, None], [directions])


def uneven_weights(count: int) -> np.ndarray:
    """Between 1/2 and 1, in no pattern. Along them, errors in two derivatives do not cancel."""
    return 0.75 + 0.25 * np.cos(np.arange(count) ** 1.7)


def slope_jacobian(
    found: Resident, names: Sequence[str], effort: Effort = FULL, beside: np.ndarray | None = None
) -> Estimates:
    """The derivative of the gradient in the residents' traits, and its error.

    Rows and columns are (name, morph), morphs innermost. It comes from autodiff, confirmed by
    differences along one direction, or by a Jacobian found from residents `beside` these. Under
    chaos or noise, or where the two disagree, it comes from differences alone. An entry that has no
    derivative is NaN, with an infinite error.
    """
    traits = _Traits(found, names, effort._replace(most=min(effort.most, MOST_DOUBLINGS)))
    try:
        return _by_autodiff(traits, beside)
    except ConvergenceError:
        pass
    columns = [_by_differences(traits, entry) for entry in range(len(traits.values))]
    value, error = np.stack(columns, axis=-1)
    return value, error


def _by_autodiff(traits: _Traits, beside: np.ndarray | None) -> Estimates:
    found = traits.found
    scales = traits.scales
    derivative = partial(along, found, as_quantity(traits.entries), traits.jet())
    units = 1 / (found.verdict.timescale * scales)
    value, error, _, settled = refined(found, derivative, units)
    # Across a kink, an average's derivative converges too slowly to be of use.
    usable = np.isfinite(value).all() and (settled or not found.precision.rough)
    if not (usable and _is_confirmed(traits, value, error, beside)):
        raise ConvergenceError("Differences do not bear out autodiff.")
    return value / scales, error / scales


def _is_confirmed(
    traits: _Traits, value: np.ndarray, error: np.ndarray, beside: np.ndarray | None
) -> bool:
    """Whether differences along one heading agree with a Jacobian whose columns are per scale."""
    scales = traits.scales
    cramped = traits.values > traits.high - ROOM * scales
    heading = np.where(cramped, -1, 1) * uneven_weights(len(scales))
    largest = np.max(np.abs(value) @ np.abs(heading) * scales)
    allowed = AGREEMENT * largest / scales + error @ np.abs(heading)
    if beside is not None and (np.abs((beside * scales - value) @ heading) <= allowed).all():
        return True

    def read(step: float) -> Estimates:
        (gradient,), (doubt,) = traits.gradients(step * heading[None] * scales)
        return gradient, doubt

    agrees, _ = confirmed(read, value @ heading, allowed)
    return agrees


def _by_differences(traits: _Traits, entry: int) -> Estimates:
    """One column. The resident itself is left out: at a bound its gradient may jump."""
    precision = traits.found.precision
    if precision.random:
        steps = SAMPLED_STEPS
    else:
        steps = ROUGH_STEPS if precision.rough else SMOOTH_STEPS
    norm = 2 if precision.random else 1  # Independent errors add in squares.
    unit = np.eye(len(traits.values))[entry]
    value = np.full(len(unit), np.nan)
    error = np.full(len(unit), np.inf)
    for share in steps.shares:
        offsets = _offsets(traits, entry, share * traits.scales[entry])
        try:
            gradients, errors = traits.gradients(np.outer(offsets, unit))
        except ConvergenceError:
            continue
        for_slope, for_truncation, _ = stencil_weights(offsets, skip_centre=True)[:, 1:]
        noise = np.linalg.norm(for_slope[:, None] * errors, ord=norm, axis=0)
        truncation = np.abs(for_truncation @ gradients)
        better = noise + truncation < error
        if not better.any():
            break
        value = np.where(better, for_slope @ gradients, value)
        error = np.where(better, noise + truncation, error)
        if (truncation <= steps.error_bars * noise + steps.relative * np.abs(value)).all():
            break
    return value, error


def _offsets(traits: _Traits, entry: int, step: float) -> np.ndarray:
    value = traits.values[entry]
    if not traits.found.precision.random:
        return stencil(value, traits.low[entry], traits.high[entry], step)
    # A sample cannot afford the shorter step that would fit beside a bound.
    below = value - traits.low[entry]
    above = traits.high[entry] - value
    if min(below, above) >= CENTRAL.max() * step:
        return step * CENTRAL
    return step * ONE_SIDED if below < above else -step * ONE_SIDED
