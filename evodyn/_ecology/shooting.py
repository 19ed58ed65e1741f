"""The equation of a cycle, by shooting, with a lane for each column of the monodromy matrix.

A free cycle returns to the plane across its flow. So it too is the fixed point of a map, whose
multiplier along the orbit is 0.
"""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.residuals import OPERATIONS, ROUNDING, Equation, Lap, Residual
from evodyn._ecology.twins import without_gaps
from evodyn._model.states import possible
from evodyn._model.system import SMALLEST
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.linalg import block, eigenvalues, identity, times
from evodyn._numerics.samples import irregular
from evodyn._numerics.tables import largest, take, total

# A guess far from any orbit can be arbitrarily costly to follow, so a lap has a budget of steps.
SPARE_STEPS = 1e4
SPARE_FACTOR = 30  # times those that the orbit's own pace would take

# How near a return within the lap must be, to suggest a shorter period. A flow's is interpolated.
NEAR_IN_MAP = 1e-5
NEAR_IN_FLOW = 1e-3

POINTLIKE = 1e3  # an orbit no longer than this many times its uncertainty is a point
CONTRACTED = -5  # the log of a multiplier that loses digits in the Jacobian, which subtracts 1
NO_GROWTH = -1e300  # the log growth of a tangent that was not followed


class _Monodromy(NamedTuple):
    matrix: np.ndarray
    slowest: np.ndarray  # see `Lap`
    end: Arrays  # of each row's own lap


class ReturnMap(Equation):
    """A state that is the same after a lag."""

    def drift(self, x: np.ndarray, lag: np.ndarray) -> np.ndarray:
        orbits = self._orbits_at(x)
        end = orbits.probe(np.zeros_like(orbits.y), self.strobe, **self._lap_options(lag))
        return np.where(x > -np.inf, self.coordinates.encode(end["z"]) - x, 0)

    def __call__(self, x: np.ndarray, lag: np.ndarray) -> Residual:
        coordinates = self.coordinates
        orbits = self._orbits_at(x)
        system = orbits.system
        present = coordinates.active | coordinates.faded
        monodromy = self._monodromy(orbits, present, lag)
        end = monodromy.end

        reached = coordinates.encode(end["z"])
        of_step = ROUNDING * (OPERATIONS + largest(x, coordinates.active))
        if not system.discrete:
            of_step = of_step + self.tol
        drift = np.where(present, reached - x, 0)
        residual = self._of_return(drift, monodromy.matrix, of_step * np.sqrt(end["steps"]))
        if system.free:
            ends = orbits.but(z=end["z"])
            velocity = ends.inspect(0)["change"][0] / coordinates.sizes(ends.y)
            _onto_plane(residual, np.where(coordinates.active, velocity, 0), lag)
        filled_or_emptied = ((reached > -np.inf) != present).any(0)
        residual.size[(end["status"] != DONE) | filled_or_emptied] = np.nan

        occupied = possible(system, orbits.z) & (np.maximum(-end["low"], end["high"]) > SMALLEST)
        residual.lap = Lap(
            means=end["means"][0],
            variances=end["variances"],
            steps=end["steps"],
            extent=largest(orbits.spread(end["low"], end["high"]), occupied & ~coordinates.faded),
            returns=np.array([end["first"], end["best"]]),
            slowest=monodromy.slowest,
        )
        return residual

    def _lap_options(self, lag: np.ndarray) -> Arrays:
        return {
            "stop": lag,
            "tol": self.tol,
            "budget": SPARE_STEPS + SPARE_FACTOR * lag / self.pace,
            "watched": self.coordinates.active,
        }

    def _monodromy(self, orbits: Orbits, present: np.ndarray, lag: np.ndarray) -> _Monodromy:
        """Its active and its faded block, from a tangent for each entry that is `present`."""
        coordinates = self.coordinates
        active = coordinates.active
        size, count = active.shape
        followed = present.copy()
        followed[0] |= ~present.any(0)  # A row in which nothing is left still needs its lap.
        row, column = np.nonzero(followed.T)

        # Every active column holds some of the slowest mode, so that no tangent dies away stiffly.
        mixture = active * (1 + 0.5 * irregular(size))[:, None] / np.maximum(active.sum(0), 1)
        tangents = np.eye(size)[:, column] + take(mixture, row) * active[column, row]
        tangents *= take(coordinates.sizes(orbits.y), row)
        options = {name: take(values, row) for name, values in self._lap_options(lag).items()}
        near = NEAR_IN_MAP if orbits.system.discrete else NEAR_IN_FLOW
        lanes = orbits.take(row).probe(
            tangents, self.strobe[row], near=near, slack=self.slack, **options
        )

        # Each tangent comes back with unit length, and its log growth apart.
        growth = np.full((size, count), -np.inf)
        growth[column, row] = lanes["growth"]
        columns = np.zeros((size, size, count))
        columns[:, column, row] = lanes["y"][1] / coordinates.take(row).sizes(lanes["y"][0])
        top = np.where(active, growth, NO_GROWTH).max(0)
        scaled = block(columns * np.exp(growth - top), active)
        # The mixture is taken out again, by the formula of Sherman and Morrison.
        scaled -= times(scaled, mixture)[:, None] * active / (1 + total(mixture))
        of_faded = block(columns * np.exp(growth), coordinates.faded)

        slowest = np.full(count, np.nan)
        contracted = top < CONTRACTED
        if contracted.any():
            radius = np.abs(eigenvalues(without_gaps(orbits.system, scaled, active, 0.0))).max(0)
            slowest = np.where(contracted, top + np.log(radius), np.nan)
        first_lanes = row.searchsorted(np.arange(count))
        end = {name: values.take(first_lanes, -1) for name, values in lanes.items()}
        return _Monodromy(np.where(active, scaled * np.exp(top), of_faded), slowest, end)


def _onto_plane(residual: Residual, velocity: np.ndarray, lag: np.ndarray) -> None:
    """Slide the end of each lap along its `velocity`, in place, onto the plane across the flow."""
    size = len(velocity)
    square = total(velocity**2)
    monodromy = residual.jacobian + identity(size)
    augmented = np.concatenate([monodromy, residual.value[:, None]], 1)
    residual.delay = -total(velocity[:, None] * augmented) / square
    residual.speed = np.sqrt(square) * lag
    augmented += velocity[:, None] * residual.delay
    residual.value = augmented[:, -1]
    residual.jacobian = augmented[:, :-1] - identity(size)
    is_loop = residual.speed > POINTLIKE * residual.uncertainty
    residual.size[~is_loop] = np.nan
