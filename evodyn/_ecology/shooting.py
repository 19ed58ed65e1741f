"""The equations that an equilibrium and a closed orbit solve, with their Jacobians."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from evodyn._ecology.coordinates import Coordinates
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.run import Run
from evodyn._model.states import possible
from evodyn._numerics.linalg import block, eigenvalues, identity, times
from evodyn._numerics.tables import Table, largest, take, total

BLURRED = 1e-5  # an orbit that stretches its noise to this size cannot be stable
STILL = 1e3  # an orbit no longer than this many times its noise is a point


@dataclass
class Stretch(Table):
    """The way from a point to its return: its moments, steps, extent, and earlier near returns.

    `slowest` is the log of the largest multiplier, also where that is too small for a float.
    """

    means: np.ndarray
    variances: np.ndarray
    steps: np.ndarray
    extent: np.ndarray
    returns: np.ndarray
    slowest: np.ndarray


@dataclass
class Balance(Table):
    """The `residual` of the active coordinates, its `jacobian`, and its `size`, which may be NaN.

    The residual is a rate for the rest of a flow, and otherwise the change over one return. `drift`
    is that of every coordinate, and `escape` the growth of the faded entries. A free cycle has a
    `speed` per turn, and its period changes by `delay · (step, 1)` in a step.
    """

    residual: np.ndarray
    jacobian: np.ndarray
    size: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    escape: np.ndarray
    speed: Any = 1.0
    delay: Any = None
    stretch: Any = None


@dataclass
class Equation(Table):
    """A subclass evaluates it at the coordinates `x`, for a return after `lag` on the clock."""

    orbits: Orbits
    coordinates: Coordinates
    origin: np.ndarray
    peak: np.ndarray
    strobe: np.ndarray
    period: np.ndarray
    pace: np.ndarray
    tol: np.ndarray
    slack: float

    @classmethod
    def of(cls, run: Run) -> Self:
        given = (
            run.origin,
            run.peak,
            run.timing.strobe,
            run.timing.edges[-1],
            run.pace,
            run.tolerance(1),
        )
        return cls(
            run.orbits.but(clock=0 * run.pace),
            Coordinates.of(run),
            *given,
            1e4 if run.search.level else 100,
        )

    @property
    def is_rate(self) -> bool:
        return False

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Balance:
        raise NotImplementedError

    def drift(self, x: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """That part of the balance alone."""
        return self(x, lag).drift

    def _of_return(self, drift: np.ndarray, monodromy: np.ndarray, noise: np.ndarray) -> Balance:
        active, faded = self.coordinates.active, self.coordinates.faded
        escape = np.where(faded, drift, -np.inf).max(0)
        if faded.any():
            growth = block(np.exp(drift - escape)[:, None] * monodromy, faded)
            escape += np.log(np.abs(eigenvalues(growth)).max(0))
        residual, jacobian = (
            np.where(active, drift, 0),
            block(monodromy, active) - identity(len(drift)),
        )
        noise = noise * np.maximum(np.abs(jacobian).max((0, 1)), 1)
        size = np.where(noise < BLURRED, largest(residual), np.nan)
        return Balance(residual, jacobian, size, noise, drift, escape)


class Rest(Equation):
    """A state that does not change, in a model without forcing."""

    @property
    def is_rate(self) -> bool:
        return not self.orbits.system.discrete

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Balance:
        coordinates, orbits = self.coordinates, self.orbits.but(z=self.coordinates.decode(x))
        active, faded, logs = coordinates.active, coordinates.faded, coordinates.ranges == 0
        seen, sizes = orbits.linearised(), coordinates.sizes(orbits.y)
        change, scaled = seen["change"][0], seen["jacobian"] * sizes
        if not self.is_rate:
            drift = np.where(logs, np.log(change / sizes), (change - orbits.y) / sizes)
            noise = 1e-15 * (10 + len(x) / 10 + largest(x, active))
            balance = self._of_return(drift, scaled / coordinates.sizes(change)[:, None], noise)
        else:
            drift, scaled = change / sizes, scaled / sizes[:, None]
            jacobian = block(scaled - identity(len(x)) * np.where(active & logs, drift, 0), active)
            size, escape = np.abs(jacobian).max((0, 1)), np.full(len(lag), -np.inf)
            if faded.any():
                others = np.abs(block(scaled, faded)).max((0, 1))
                rates = np.real(eigenvalues(block(scaled, faded, -2 * len(x) * others))).max(0)
                size, escape = np.maximum(size, others), np.where(faded.any(0), rates, escape)
            # What is not active decays faster than all the rest, and so is never the slowest.
            jacobian = block(jacobian, active, -2 * len(x) * size - 1e-90)
            residual = np.where(active, drift, 0)
            noise = 1e-15 * (len(orbits.z) + 10) * size + 1e-100  # What is absent leaves a trace.
            balance = Balance(
                residual, jacobian, largest(residual) + 0 * noise, noise, drift, escape
            )
        filling = (x == -np.inf) & (np.abs(change) > 1e-250) & possible(orbits.system, orbits.z)
        balance.size[filling.any(0)] = np.nan
        return balance


class Return(Equation):
    """Shooting, with a lane for each column of the monodromy matrix.

    A free cycle returns to the plane across its flow. So it too is the fixed point of a map, whose
    multiplier along the orbit is 0.
    """

    def drift(self, x: np.ndarray, lag: np.ndarray) -> np.ndarray:
        orbits = self.orbits.but(z=self.coordinates.decode(x))
        end = orbits.probe(0 * orbits.y, self.strobe, **self._control(lag))
        return np.where(x > -np.inf, self.coordinates.encode(end["z"]) - x, 0)

    def _control(self, lag: np.ndarray) -> dict[str, np.ndarray]:
        """A guess far from any orbit can be arbitrarily costly to follow, so there is a budget."""
        budget = 1e4 + 30 * lag / self.pace
        return {"stop": lag, "tol": self.tol, "budget": budget, "watched": self.coordinates.active}

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Balance:
        coordinates, orbits = self.coordinates, self.orbits.but(z=self.coordinates.decode(x))
        system, active, (n, count) = orbits.system, coordinates.active, x.shape
        present = active | coordinates.faded
        row, column = np.nonzero((present | (np.arange(n) == 0)[:, None] & ~present.any(0)).T)
        # Every active column holds some of the slowest mode, so that no tangent dies away stiffly.
        mixture = (
            active * (1 + 0.5 * np.cos(np.arange(n) ** 1.7))[:, None] / np.maximum(active.sum(0), 1)
        )
        tangents = np.eye(n)[:, column] + take(mixture, row) * active[column, row]
        tangents *= take(coordinates.sizes(orbits.y), row)
        given = {name: take(values, row) for name, values in self._control(lag).items()}
        near = 1e-5 if system.discrete else 1e-3
        lanes = orbits.take(row).probe(
            tangents, self.strobe[row], near=near, slack=self.slack, **given
        )
        firsts = row.searchsorted(np.arange(count))
        end = {name: values.take(firsts, -1) for name, values in lanes.items()}

        growth, columns = np.full((n, count), -np.inf), np.zeros((n, n, count))
        growth[column, row] = lanes["growth"]
        columns[:, column, row] = lanes["y"][1] / coordinates.take(row).sizes(lanes["y"][0])
        top = np.where(active, growth, -1e300).max(0)
        scaled = block(columns * np.exp(growth - top), active)
        scaled -= times(scaled, mixture)[:, None] * active / (1 + total(mixture))
        monodromy = np.where(
            active, scaled * np.exp(top), block(columns * np.exp(growth), coordinates.faded)
        )
        reached = coordinates.encode(end["z"])
        drift = np.where(present, reached - x, 0)
        noise = 1e-15 * (10 + largest(x, active)) + self.tol * (not system.discrete)
        balance = self._of_return(drift, monodromy, noise * np.sqrt(end["steps"]))
        if system.free:
            ends = orbits.but(z=end["z"])
            velocity = ends.inspect(0)["change"][0] / coordinates.sizes(ends.y)
            _onto_plane(balance, np.where(active, velocity, 0), lag)
        balance.size[(end["status"] != DONE) | ((reached > -np.inf) != present).any(0)] = np.nan
        slowest = (
            top + np.log(np.abs(eigenvalues(scaled)).max(0)) if (top < -5).any() else top + np.nan
        )
        seen = possible(system, orbits.z) & (np.maximum(-end["low"], end["high"]) > 1e-290)
        extent = largest(orbits.spread(end["low"], end["high"]), ~coordinates.faded & seen)
        moments = end["means"][0], end["variances"], end["steps"]
        balance.stretch = Stretch(
            *moments,
            extent,
            np.array([end["first"], end["best"]]),
            np.where(top < -5, slowest, np.nan),
        )
        return balance


def _onto_plane(balance: Balance, velocity: np.ndarray, lag: np.ndarray) -> None:
    square, size = total(velocity**2), len(velocity)
    both = np.concatenate([balance.jacobian + identity(size), balance.residual[:, None]], 1)
    balance.delay, balance.speed = -total(velocity[:, None] * both) / square, np.sqrt(square) * lag
    both += velocity[:, None] * balance.delay
    balance.residual, balance.jacobian = both[:, -1], both[:, :-1] - identity(size)
    balance.size[~(balance.speed > STILL * balance.noise)] = np.nan
