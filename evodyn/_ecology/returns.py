"""The equation that an equilibrium or a closed orbit solves, with its Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._ecology.chart import Chart
from evodyn._ecology.kernels import FLAT, Stretch, advance, linearise
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import step_tolerance
from evodyn._ecology.run import Run, fetch
from evodyn._numerics.march import DONE

BLURRED = 1e-5
STILL = 1e3  # an orbit no longer than this many times its noise is a point


class Balance(NamedTuple):
    """The residual in the unknowns and its Jacobian.

    `drift` is the residual of every coordinate, and `escape` the growth rate of the faded entries
    per unit of time or per return. `speed` is that of a free cycle at this point.
    """

    residual: np.ndarray
    jacobian: np.ndarray
    drift: np.ndarray
    escape: float
    noise: float
    stretch: Stretch | None = None
    speed: float = 1.0


class Unsolvable(Exception):
    """The equation cannot be evaluated at this point."""


class Equation:
    """Rest, for a free flow (`stop` is None), or return after `stop` on the clock.

    The unknowns are the chart's active coordinates. A free cycle has one more, the log of its
    period, and its residual is projected off the flow: so it too is the step of a map, whose
    fixed points are neutral only in phase.
    """

    def __init__(self, run: Run, chart: Chart, stop: float | None, free: bool = False) -> None:
        self.run, self.chart, self.stop, self.free = run, chart, stop, free
        self.flow = stop is None

    def setting(self, u: np.ndarray) -> Setting:
        return (
            self.run.setting._replace(unit=np.asarray(np.exp(u[-1])))
            if self.free
            else self.run.setting
        )

    def __call__(self, u: np.ndarray, rest: np.ndarray | None = None) -> Balance:
        chart = self.chart
        x = chart.full(u, rest)
        z = chart.decode(x)
        balance = self._rest(z) if self.flow else self._return(u, x, z)
        if not (np.isfinite(balance.residual).all() and np.isfinite(balance.jacobian).all()):
            raise Unsolvable
        return balance

    def already_rare(self, u: np.ndarray) -> bool:
        """Whether, in a flow, parking the faded entries changes no rate at this point."""
        chart = self.chart
        if self.flow or self.run.system.discrete or self.run.system.forced:
            return False
        states = [chart.decode(chart.full(u, rest)) for rest in (chart.actual, chart.parked)]
        actual, rare = (self._velocity(z) for z in states)
        return bool((np.abs(actual - rare) <= 1e-6 * np.abs(rare))[chart.faded].all())

    def _velocity(self, z: np.ndarray) -> np.ndarray:
        value, _ = linearise(self.run.setting, z, np.zeros((len(z), self.run.system.n_entries)))
        return self.chart.pull(z, np.asarray(value)[:, None])[:, 0]

    def _rest(self, z: np.ndarray) -> Balance:
        chart, tangents = self.chart, self.chart.tangents(z)
        value, pushed = map(np.asarray, linearise(self.run.setting, z, tangents))
        drift = chart.pull(z, value[:, None])[:, 0]
        bend = chart.relative(z, value[:, None]) * chart.relative(z, tangents)
        jacobian = chart.pull(z, pushed) - bend * ~chart.linear[:, None]
        block = _block(jacobian, chart.active)
        faded = _block(jacobian + np.diag(drift), chart.faded)
        noise = 1e-15 * (len(z) + 10) * max(np.abs(m).max(initial=0) for m in (block, faded))
        noise += 1e-100  # Even what is absent leaves a trace in the rules.
        return Balance(drift[chart.active], block, drift, _top(faded, np.real), noise)

    def _return(self, u: np.ndarray, x: np.ndarray, z: np.ndarray) -> Balance:
        run, chart, setting = self.run, self.chart, self.setting(u)
        control = run.control(0.0, self.stop or 1.0, level=1)
        # A guess far from any orbit can be arbitrarily costly to follow.
        budget = 1e4 + 30 * (self.stop or 1) * float(setting.unit) / run.pace
        control = control._replace(step=1e-2, longest=min(control.longest, 1 / 8), budget=budget)
        options = np.array([FLAT, 100.0])
        end = fetch(advance(setting, z, chart.tangents(z), control.packed(), options))
        reached = chart.encode(end.z)
        if end.status != DONE or (np.isfinite(reached) != chart.present).any():
            raise Unsolvable
        drift = np.where(chart.present, reached - x, 0)
        monodromy = chart.pull(end.z, end.tangents) * np.exp(end.growth)
        top = drift[chart.faded].max(initial=-np.inf)
        faded = _block(np.exp(drift - top)[:, None] * monodromy, chart.faded)
        escape = top + np.log(max(_top(faded, np.abs), 0))
        residual = drift[chart.active]
        jacobian = _block(monodromy, chart.active) - np.eye(len(residual))
        rounding = 1e-15 * (10 + np.abs(x[chart.active]).max(initial=0)) * np.sqrt(end.steps)
        stepping = 0 if run.system.discrete else step_tolerance(run.system, run.tol)
        noise = rounding + stepping * np.sqrt(end.steps)
        noise *= max(1, np.abs(jacobian).max(initial=0))
        if not noise < BLURRED:  # The orbit stretches errors so much that it cannot be stable.
            raise Unsolvable
        if not self.free:
            return Balance(residual, jacobian, drift, escape, noise, end)
        velocity = chart.pull(end.z, end.velocity[:, None])[chart.active, 0]
        speed = float(np.linalg.norm(velocity))
        if not speed > STILL * noise:
            raise Unsolvable
        both = np.column_stack([jacobian, velocity, residual])
        delay = -velocity @ both / (velocity @ velocity)
        both = np.vstack([both + np.outer(velocity, delay), delay])
        return Balance(both[:, -1], both[:, :-1], drift, escape, noise, end, speed)


def _block(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return matrix[kept][:, kept]


def _top(matrix: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> float:
    if not np.isfinite(matrix).all():
        return np.inf
    values = np.linalg.eigvals(matrix) if matrix.size > 1 else matrix
    return float(measure(values).max(initial=-np.inf))
