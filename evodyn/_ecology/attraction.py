"""Whether a root is where an orbit is going: it must be stable, and near enough to tell."""

import numpy as np

from evodyn._ecology.newton import Root
from evodyn._ecology.residuals import Equation, Residual
from evodyn._numerics.linalg import times
from evodyn._numerics.tables import largest, length

# Distances from a root, in its coordinates.
NEARBY = 1e-2  # up to which the size of the nonlinear terms at one point speaks for them all
ARRIVED = 1e-7  # within which an orbit is on it
WEAKLY_ARRIVED = 1e-4  # and at most so, for a root that attracts too weakly to be placed better
ON_FAMILY = 1e-8  # Nothing pulls an orbit along a neutral family, so it must be nearer still.
KICK = 1e-3  # to which an orbit is pushed off an unstable one

# The share of the slowest decay that the nonlinear terms may undo.
NONLINEAR_SHARE = 0.05
AVERAGED_SHARE = 0.02  # less, where their average is only estimated
MOST_MODES = 40  # The search for resonances costs the cube of their number.
NO_SIDE = 1e-14  # an offset along a mode that is only rounding


def offset(equation: Equation, root: Root) -> np.ndarray:
    """From each root to its orbit."""
    coordinates = equation.coordinates
    return np.where(coordinates.active, coordinates.parked - root.x, 0)


def attracts(equation: Equation, root: Root, residual: Residual) -> np.ndarray:
    """Whether the linear terms of a stable root decide the fate of an orbit with this residual."""
    gap = offset(equation, root)
    distance = largest(gap)
    decay = -root.rate if equation.is_rate else -np.expm1(root.rate)
    nonlinear = length(residual.value - times(root.residual.jacobian, gap)) / length(gap)
    is_near = distance < NEARBY
    is_linear = nonlinear <= NONLINEAR_SHARE * decay

    undecided = root.stable & is_near & ~is_linear
    if undecided.any() and len(gap) <= MOST_MODES and residual.delay is None:
        # Off resonance, as round a focus, quadratic terms average out: only their square acts.
        averaged = nonlinear * (nonlinear / _detuning(equation, root.values) + distance)
        is_linear |= averaged <= AVERAGED_SHARE * decay

    placing = np.minimum(root.residual.uncertainty / decay, WEAKLY_ARRIVED)
    arrived = distance < np.fmax(placing, ARRIVED)
    return np.where(root.neutral > 0, distance < ON_FAMILY, arrived | (is_near & is_linear))


def _detuning(equation: Equation, values: np.ndarray) -> np.ndarray:
    """How near the product of any two modes comes to driving a third."""
    pairs = values[:, None] + values
    if not equation.is_rate:  # The multipliers, which are 1 + values, multiply.
        pairs = pairs + values[:, None] * values
    return np.min([np.abs(pairs - third).min((0, 1)) for third in values], axis=0)


def way_out(equation: Equation, root: Root) -> np.ndarray:
    """A point a little off one unstable root, on the side that its orbit is on."""
    values, vectors = np.linalg.eig(root.residual.jacobian[..., 0])
    fastest = np.argmax(equation.rates(values))
    mode = vectors[:, fastest]
    amplitude = np.linalg.lstsq(vectors, offset(equation, root)[:, 0])[0][fastest]
    phase = amplitude / abs(amplitude) if abs(amplitude) > NO_SIDE else 1
    direction = np.real(mode * phase)
    if not direction.any():
        direction = np.imag(mode)
    return root.x + KICK * direction[:, None] / np.abs(direction).max()
