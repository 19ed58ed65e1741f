"""Regions of a plane of residents and mutants, bounded by the zeros of fitness.

Fitness vanishes on the diagonal, and a contour of it breaks up where two zero lines cross. So the
diagonal is divided out: the contour is that of s / (mutant − resident), which is smooth there.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.path import Path
from scipy.ndimage import binary_erosion

from evodyn._figures.scales import make_logarithmic
from evodyn._figures.style import INK, symbol
from evodyn._files.record import Record

UNDECIDED = "#B3B3B3"
FILL, COVER, LINE, BAND = 1.0, 1.2, 1.4, 1.6  # the layers, from the bottom
ON_DIAGONAL = 1e-6  # of the grid's finest step
# Whatever the bounds, values get logarithmic axes if they span this ratio in even ratios.
GEOMETRIC_SPAN, GEOMETRIC_SCATTER = 30, 0.1


class Plane:
    """A result over (resident, mutant), sorted along both.

    `gap` is how far each cell lies above the diagonal, on the plot's own scale.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.dims = record.own("resident"), record.own("mutant")
        data = record.data
        for dim in self.dims:
            data = data if dim in data.dims else data.expand_dims(dim)
            data = data.drop_duplicates(dim).sortby(dim)
        self.data = data
        self.x, self.y = (data[dim].values.astype(float) for dim in self.dims)
        self.trait = str(data.attrs["trait"])
        self.label = symbol(self.trait, record.declared(self.trait))
        geometric = _geometric(self.x) and _geometric(self.y)
        self.logarithmic = record.axis(self.trait).logarithmic or geometric
        across, up = self.plotted(self.x), self.plotted(self.y)
        self.gap = up - across[:, None]
        step = min(np.diff(axis).min(initial=np.inf) for axis in (across, up))
        self.diagonal = np.abs(self.gap) <= (ON_DIAGONAL * step if np.isfinite(step) else 0)

    def plotted(self, values: np.ndarray) -> np.ndarray:
        """Coordinates whose differences are distances on the plot."""
        return np.log(values) if self.logarithmic else values

    def edges(self, values: np.ndarray) -> np.ndarray:
        """The borders of the cells round sorted values."""
        low, high = _limits(values)
        before, after = values[:-1], values[1:]
        middles = np.sqrt(before * after) if self.logarithmic else (before + after) / 2
        return np.concatenate([[low], middles, [high]])

    def runs(self, values: np.ndarray, chosen: np.ndarray) -> list[tuple[float, float]]:
        """The intervals that the chosen cells cover."""
        turns = np.flatnonzero(np.diff(np.concatenate([[0], chosen.astype(int), [0]])))
        return [(low, high) for low, high in self.edges(values)[turns].reshape(-1, 2)]

    def field(self, name: str) -> np.ndarray:
        """A field as (residents, mutants)."""
        array = self.data[self.record.own(name)].broadcast_like(self.data[self.record.own("error")])
        return array.transpose(*self.dims).values

    def frame(self, ax: Axes) -> None:
        """Set the limits and scales, and draw the diagonal."""
        if self.logarithmic:
            make_logarithmic(ax, "x")
            make_logarithmic(ax, "y")
        ax.plot(*[self._ends()] * 2, color=INK, linewidth=1, zorder=LINE)
        ax.set(xlim=_limits(self.x), ylim=_limits(self.y))
        ax.set_box_aspect(1)
        ax.spines[:].set_visible(True)

    def fill(self, ax: Axes, fitness: np.ndarray, colour: str, sign: int = 1) -> None:
        """Paint the region where `fitness` has this sign."""
        if min(fitness.shape) < 2:
            return self.cover(ax, sign * fitness > 0, colour, FILL)
        low, high = self._ends()
        slope = self.quotient(fitness)
        for side, corner in ((sign, (low, high)), (-sign, (high, low))):
            if (top := (side * slope).max()) > 0:
                region = ax.contourf(
                    self.x, self.y, side * slope.T / top, [0, 2], colors=[colour], zorder=FILL
                )
                half = Path([(low, low), corner, (high, high), (low, low)], closed=True)
                region.set_clip_path(half, ax.transData)

    def outline(self, ax: Axes, fitness: np.ndarray, error: np.ndarray, **style: Any) -> None:
        """Draw the zeros of `fitness`, except deep among cells that have no known sign."""
        unknown = self.undecided(fitness, error) | self.diagonal | np.isnan(fitness)
        hidden = binary_erosion(unknown, np.ones((3, 3)), border_value=1) | np.isnan(fitness)
        self.zeros(ax, np.where(hidden, np.nan, self.quotient(fitness)), **style)

    def zeros(self, ax: Axes, values: np.ndarray, **style: Any) -> bool:
        """Draw the line on which `values` vanish, and say whether there is one."""
        if min(values.shape) < 2 or not ((values > 0).any() and (values < 0).any()):
            return False
        style = {"colors": INK, "linewidths": 1, "zorder": LINE, **style}
        ax.contour(self.x, self.y, np.ma.masked_invalid(values.T), [0], **style)
        return True

    def undecided(self, fitness: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The cells off the diagonal whose sign is within their error."""
        return np.isfinite(fitness) & ~(np.abs(fitness) > error) & ~self.diagonal

    def cover(self, ax: Axes, cells: np.ndarray, colour: str, layer: float = COVER) -> None:
        """Paint whole cells."""
        if cells.any():
            shown = np.ma.masked_array(np.ones(cells.shape), ~cells).T
            colours = ListedColormap([colour])
            borders = self.edges(self.x), self.edges(self.y)
            ax.pcolormesh(*borders, shown, cmap=colours, zorder=layer, rasterized=True)

    def cover_undecided(self, ax: Axes, cells: np.ndarray) -> list[Patch]:
        """Paint the cells of unknown sign, and return their entry in the key."""
        # A cell on the diagonal takes its signs from the mutants on either side.
        between = binary_erosion(cells | self.diagonal, np.ones((1, 3)), border_value=1)
        self.cover(ax, cells | np.logical_and(between, cells.any(1, keepdims=True)), UNDECIDED)
        return [Patch(color=UNDECIDED, label="sign within the error")] if cells.any() else []

    def _ends(self) -> tuple[float, float]:
        ends = [*_limits(self.x), *_limits(self.y)]
        return min(ends), max(ends)

    def quotient(self, fitness: np.ndarray) -> np.ndarray:
        """s / (mutant − resident), with the diagonal and the missing cells filled in."""
        largest = np.abs(fitness[np.isfinite(fitness)]).max(initial=0) or 1.0
        slope = np.clip(fitness / largest, -1, 1) / np.where(self.diagonal, np.nan, self.gap)
        for lines, axis in ((slope, self.plotted(self.y)), (slope.T, self.plotted(self.x))):
            for line in lines:
                if (known := np.isfinite(line)).any():
                    line[:] = np.interp(axis, axis[known], line[known])
        return np.nan_to_num(slope)


def _limits(values: np.ndarray) -> tuple[float, float]:
    margin = 0 if len(values) > 1 else 0.05 * abs(values[0]) or 0.05
    return values[0] - margin, values[-1] + margin


def _geometric(values: np.ndarray) -> bool:
    if len(values) < 4 or values[0] <= 0 or values[-1] < GEOMETRIC_SPAN * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(np.ptp(steps) < GEOMETRIC_SCATTER * steps.mean())
