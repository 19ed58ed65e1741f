"""The equations that closed orbits solve, with their residuals. An equilibrium's is the simplest.

`shooting.py` has that of a cycle.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from evodyn._ecology.coordinates import Coordinates
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.run import Run
from evodyn._model.states import possible
from evodyn._numerics.linalg import block, eigenvalues, identity
from evodyn._numerics.tables import Table, largest, total

ROUNDING = 1e-15  # of one operation, with a margin
OPERATIONS = 10  # whose rounding a residual has, besides what grows with the size of the state
SINGULAR = 100  # a singular value or a rate below this many times the uncertainty is zero
BLURRED = 1e-5  # an orbit that stretches its uncertainty to this size cannot be stable

# How much less accurate than the state a Jacobian may be. Its error only slows Newton's method.
JACOBIAN_SLACK = 100
COARSE_JACOBIAN_SLACK = 1e4

# The rules see a trace of what is absent, which leaves at most these rates.
TRACE_RATE = 1e-100  # in a residual
TRACE_INFLOW = 1e-250  # into an empty entry
LEAST_DECAY = 1e-90  # of an entry that is not active: more than those, where nothing else moves


@dataclass
class Lap(Table):
    """The way from a point to its return."""

    means: np.ndarray
    variances: np.ndarray
    steps: np.ndarray
    extent: np.ndarray
    returns: np.ndarray  # the lags of the first and the best near return on the way
    slowest: np.ndarray  # the log of the largest multiplier if that is tiny, or else NaN


@dataclass
class Residual(Table):
    """A rate for the equilibrium of a flow, and otherwise the change over one return."""

    value: np.ndarray  # in the active coordinates, and 0 in the rest
    jacobian: np.ndarray
    size: np.ndarray  # its largest entry, or NaN where it cannot be trusted
    uncertainty: np.ndarray  # from rounding, and from the integration
    drift: np.ndarray  # the same as the value, in every coordinate
    escape: np.ndarray  # the growth of the faded entries

    lap: Lap | None = None  # of a cycle
    # A free cycle moves at a `speed` per turn. A step changes its lag by `delay` · (step, 1).
    speed: np.ndarray | float = 1.0
    delay: np.ndarray | None = None

    @property
    def zero_rate(self) -> np.ndarray:
        """The largest rate that cannot be told from zero."""
        return SINGULAR * self.uncertainty

    def lag_change(self, step: np.ndarray) -> np.ndarray:
        if self.delay is None:
            return np.zeros(step.shape[-1])
        return total(self.delay[:-1] * step) + self.delay[-1]


@dataclass
class Equation(Table):
    """A subclass evaluates it at the coordinates `x`, for a return after `lag` on the clock."""

    orbits: Orbits
    coordinates: Coordinates
    origin: np.ndarray
    peak: np.ndarray
    strobe: np.ndarray
    period: np.ndarray  # of the forcing
    pace: np.ndarray
    tol: np.ndarray
    slack: float

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(
            orbits=run.orbits.but(clock=np.zeros(len(run.index))),
            coordinates=Coordinates.of(run),
            origin=run.origin,
            peak=run.peak,
            strobe=run.timing.strobe,
            period=run.timing.period,
            pace=run.pace,
            tol=run.tolerance(1),
            slack=COARSE_JACOBIAN_SLACK if run.search.level else JACOBIAN_SLACK,
        )

    @property
    def is_rate(self) -> bool:
        """Whether the residual is a rate."""
        return False

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Residual:
        raise NotImplementedError

    def drift(self, x: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """That part of the residual alone."""
        return self(x, lag).drift

    def rates(self, values: np.ndarray) -> np.ndarray:
        """Each mode's growth, per unit of time or per return, from the Jacobian's eigenvalues."""
        return np.real(values) if self.is_rate else np.log(np.abs(1 + values))

    def _orbits_at(self, x: np.ndarray) -> Orbits:
        return self.orbits.but(z=self.coordinates.decode(x))

    def _of_return(
        self, drift: np.ndarray, monodromy: np.ndarray, uncertainty: np.ndarray
    ) -> Residual:
        """The residual of a map that moves the coordinates by `drift`."""
        active = self.coordinates.active
        faded = self.coordinates.faded
        escape = np.where(faded, drift, -np.inf).max(0)
        if faded.any():
            # Back from logs to densities, in which the faded entries follow a linear map.
            growth = block(np.exp(drift - escape)[:, None] * monodromy, faded)
            escape += np.log(np.abs(eigenvalues(growth)).max(0))
        value = np.where(active, drift, 0)
        jacobian = block(monodromy, active) - identity(len(drift))
        uncertainty = uncertainty * np.maximum(_largest_entry(jacobian), 1)
        size = np.where(uncertainty < BLURRED, largest(value), np.nan)
        return Residual(value, jacobian, size, uncertainty, drift, escape)


class Stationarity(Equation):
    """A state that does not change, in a model without forcing."""

    @property
    def is_rate(self) -> bool:
        return not self.orbits.system.discrete

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Residual:
        orbits = self._orbits_at(x)
        linear = orbits.linearised()
        change = linear["change"][0]
        sizes = self.coordinates.sizes(orbits.y)
        in_coordinates = linear["jacobian"] * sizes
        if self.is_rate:
            residual = self._of_flow(change / sizes, in_coordinates / sizes[:, None])
        else:
            residual = self._of_map(x, orbits.y, sizes, change, in_coordinates)
        # An empty entry has no coordinate, so the residual would not show that it is being filled.
        empty = (x == -np.inf) & possible(orbits.system, orbits.z)
        filling = empty & (np.abs(change) > TRACE_INFLOW)
        residual.size[filling.any(0)] = np.nan
        return residual

    def _of_map(
        self,
        x: np.ndarray,
        y: np.ndarray,
        sizes: np.ndarray,
        image: np.ndarray,
        jacobian: np.ndarray,
    ) -> Residual:
        coordinates = self.coordinates
        drift = np.where(coordinates.is_log, np.log(image / sizes), (image - y) / sizes)
        monodromy = jacobian / coordinates.sizes(image)[:, None]
        # A log has the rounding of its own size.
        operations = OPERATIONS + len(x) / OPERATIONS + largest(x, coordinates.active)
        return self._of_return(drift, monodromy, ROUNDING * operations)

    def _of_flow(self, drift: np.ndarray, relative: np.ndarray) -> Residual:
        """`relative` is the Jacobian of the entries, with each in units of its size."""
        active = self.coordinates.active
        faded = self.coordinates.faded
        count = len(drift)
        # The rate of a log is divided by the entry itself, whose derivative adds to the diagonal.
        diagonal = np.where(active & self.coordinates.is_log, drift, 0)
        jacobian = block(relative - identity(count) * diagonal, active)
        fastest = _largest_entry(jacobian)
        escape = np.full(drift.shape[-1], -np.inf)
        if faded.any():
            of_faded = _largest_entry(block(relative, faded))
            values = eigenvalues(block(relative, faded, _beyond_spectrum(count, of_faded)))
            escape = np.where(faded.any(0), np.real(values).max(0), escape)
            fastest = np.maximum(fastest, of_faded)
        # What is not active decays faster than all the rest, and so is never the slowest.
        jacobian = block(jacobian, active, _beyond_spectrum(count, fastest) - LEAST_DECAY)
        value = np.where(active, drift, 0)
        uncertainty = ROUNDING * (self.orbits.system.size + OPERATIONS) * fastest + TRACE_RATE
        size = np.where(np.isfinite(uncertainty), largest(value), np.nan)
        return Residual(value, jacobian, size, uncertainty, drift, escape)


def _largest_entry(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max((0, 1))


def _beyond_spectrum(count: int, largest_entry: np.ndarray) -> np.ndarray:
    """A number to the left of every eigenvalue of such a matrix, by Gershgorin's theorem."""
    return -2 * count * largest_entry
