"""The orbits that a batched search of flows follows, what it has seen of them, and its verdicts."""

import numpy as np

from evodyn._ecology.chart import Chart
from evodyn._ecology.flow_batch.steps import FAILED, RETURNED, Flows, Section, travel
from evodyn._ecology.run import FALLEN, SUSPECT, levels, without
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays

OPEN, DOUBTFUL, AT_REST, CYCLING = range(4)
NEAR = 1e-2  # how closely an orbit must come back, for its size, before a cycle is solved for
FADED_SLACK = 1e3


class Batch:
    """Every array has one row per orbit, and every method takes the `rows` to work on.

    `tol` is that of a step on a closed orbit. The way there is followed 100 times less finely.
    """

    def __init__(self, system: System, flows: Flows, tol: float) -> None:
        self.system, self.tol, count = system, tol, len(flows.z)
        self.flows = Flows(*(np.array(field) for field in flows))
        self.velocity = np.zeros_like(flows.z)
        self.peak, self.level = levels(system, flows.z), levels(system, flows.z)
        self.fading = np.zeros(self.peak.shape, bool)
        # How far each orbit has lately ranged, in the coordinates of a chart, and how near to rest
        # or to a return it must come before it is next solved for.
        self.extent, self.near = np.zeros(count), np.full(count, NEAR)
        self.kind, self.elapsed = np.full(count, OPEN), np.zeros(count)
        self.forcing = np.ones(count)  # its period
        # The verdicts, as in a `Verdict`, with the `steps` that a cycle takes.
        self.z, self.nearby, self.support = 0 * flows.z, 0 * flows.z, self.fading.copy()
        unknown: np.ndarray = np.full((3, count), np.nan)
        self.period, self.steps, self.decay = unknown
        self.means, self.squares, self.error = (np.zeros_like(flows.z) for _ in range(3))
        self.terms = np.zeros(self.peak.shape)

    def open(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.kind[rows] == OPEN]

    def chart(self, rows: np.ndarray) -> Chart:
        z, floor = self.flows.z[rows], self.flows.floor[rows]
        return Chart(self.system, z, self.peak[rows], self.fading[rows], floor)

    def section(self, rows: np.ndarray, near: np.ndarray) -> Section:
        """The section through each orbit's state, which ignores what is absent or fading."""
        system, z = self.system, self.flows.z[rows]
        sizes = np.abs(z[:, system.n_morphs :])
        sizes[:, system.n_densities :] += 1e3 * self.flows.floor[rows]
        watched = ~self.fading[rows] & (self.level[rows] > -np.inf) & (sizes > 0)
        weight = np.hstack([self.of_morphs(watched), np.where(watched, 1 / sizes, 0)])
        return Section(z, weight, self.velocity[rows] * weight, near)

    def of_morphs(self, marked: np.ndarray) -> np.ndarray:
        """Which morphs have a marked entry."""
        system = self.system
        return np.logical_or.reduceat(marked[:, : system.n_densities], system.first_entries, axis=1)

    def advance(self, rows: np.ndarray, budget: int, ignored: int) -> tuple[np.ndarray, Arrays]:
        """Go on for `budget` steps or until a near return, and take stock after the `ignored`.

        Returns which orbits came back, and their way: its `steps` and the `drift` of each level.
        """
        system, flows = self.system, self.flows.take(rows)
        section = self.section(rows, self.near[rows] * np.minimum(self.extent[rows], 1))
        end = travel(system, flows, section, 100 * self.tol, budget, ignored)
        self.flows.z[rows], self.flows.step[rows] = end["z"], end["step"]
        self.velocity[rows] = end["velocity"]
        self.elapsed[rows] += end["time"]
        self.kind[rows[end["status"] == FAILED]] = DOUBTFUL
        now = levels(system, end["z"])
        self._take_stock(rows, end["low"], end["high"], now)
        drift = now - levels(system, flows.z)
        return end["status"] == RETURNED, {"steps": end["steps"], "drift": drift}

    def _take_stock(
        self, rows: np.ndarray, low: np.ndarray, high: np.ndarray, now: np.ndarray
    ) -> None:
        system, count = self.system, self.system.n_densities
        sizes = np.maximum(np.abs(low), np.abs(high))
        signed = ((low < 0) & (high > 0))[:, count:]
        floor = np.maximum(self.flows.floor[rows], np.where(signed, 1e-3 * sizes[:, count:], 0))
        level = np.where(now > -np.inf, np.maximum(np.log(sizes), now), -np.inf)
        peak = np.maximum(self.peak[rows], level)
        reference = peak.copy()
        tops = np.maximum.reduceat(level[:, :count], system.first_entries, axis=1)
        reference[:, :count] = np.maximum(peak[:, :count], tops[:, system.owner])
        declining = (
            (level < reference - SUSPECT) & (level < self.level[rows] - 0.01) & (now < level)
        )
        fading = (declining | (level < peak - 4 * FALLEN)) & (level > -np.inf)
        fading[:, count:] &= floor == 0
        spread = np.abs(np.log(high / low))
        spread[:, count:] = np.where(
            floor > 0, (high - low)[:, count:] / (1e3 * floor), spread[:, count:]
        )
        self.extent[rows] = np.where(fading | (level == -np.inf), 0, spread).max(axis=1)
        self.flows.floor[rows], self.fading[rows] = floor, fading
        self.peak[rows], self.level[rows] = peak, level
        self.flows.slack[rows, system.n_morphs :] = np.where(
            fading & (level < peak - FALLEN), FADED_SLACK, 1
        )

    def decide(
        self, rows: np.ndarray, kind: int, chart: Chart, x: np.ndarray, error: np.ndarray
    ) -> None:
        """Record the orbit through the coordinates `x`, which are off by about `error`."""
        self.kind[rows], self.support[rows] = kind, chart.present
        both = chart.decode(np.stack([x, x + error]))
        self.z[rows], self.nearby[rows] = without(self.system, both, chart.faded)
