"""A trait along one side of a figure: logarithmic where its bounds call for that."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

from evodyn._invasion.spans import share_of
from evodyn._model.axes import Axis

NARROW = 100  # the ratio of a view's ends, below which powers of ten are too few to read it by
STEADY = 1e-6  # the share of the way between its bounds that a trait may move by rounding alone


def _is_narrow(first: float, last: float) -> bool:
    return max(first, last) < NARROW * min(first, last)


class _Ticks(LogLocator):
    """Powers of ten, and round numbers in a close-up."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if not _is_narrow(vmin, vmax):
            return super().tick_values(vmin, vmax)
        ticks = np.asarray(LogLocator(subs=(1, 2, 5), numticks=9).tick_values(vmin, vmax))
        if np.sum((vmin <= ticks) & (ticks <= vmax)) < 3:
            ticks = np.asarray(MaxNLocator(4).tick_values(vmin, vmax))
        return ticks[ticks > 0]


class _Labels(LogFormatterSciNotation):
    def __call__(self, x: float, pos: int | None = None) -> str:
        if self.axis is not None and _is_narrow(*self.axis.get_view_interval()):
            return self.fix_minus(f"{x:.10g}")
        return super().__call__(x, pos)


def scale_to(ax: Axes, side: Literal["x", "y"], *traits: Axis) -> None:
    """Make this side logarithmic, if every trait along it calls for that."""
    if all(axis.logarithmic for axis in traits):
        make_logarithmic(ax, side)


def make_logarithmic(ax: Axes, side: Literal["x", "y"]) -> None:
    ax.set(**{f"{side}scale": "log"})
    ruler = ax.xaxis if side == "x" else ax.yaxis
    ruler.set_major_locator(_Ticks())
    ruler.set_major_formatter(_Labels())
    ruler.set_minor_formatter(NullFormatter())


def steady(ax: Axes, values: np.ndarray, axis: Axis) -> None:
    """Show a trait that stays put against its bounds, and not against its rounding error."""
    if not axis.bounded:
        return
    shares = share_of(axis, axis.low, axis.high, values)
    if np.nanmax(shares) - np.nanmin(shares) < STEADY:
        ax.update_datalim([(0, axis.low), (0, axis.high)], updatex=False)
        ax.autoscale_view()
