"""The part of a `Budget` that says how hard `analyze` and the explorer try."""

from dataclasses import dataclass, replace
from typing import Self

DRAFT = 0.4  # the share of a plot's intervals that its first draft has


@dataclass(frozen=True)
class ReportBudget:
    """The defaults are the whole effort. None leaves a number to the library's own default."""

    plot_points: int = 101  # along each axis of an invasibility plot
    brief_plot: bool = False  # whether a coarse plot averages no longer than a fine one
    scan_points: int | None = None  # the residents from which strategies in one trait are sought
    joint_points: int | None = None  # and those in several traits at once
    draft_scan_points: int = 11  # for the explorer's first look
    # Several traits are searched at once only if so many residents all rest at equilibria.
    residents_at_rest: int = 0
    starts: int | None = None  # from which other attractors are sought
    doublings: int | None = None  # of the window in which a noise's means are sampled
    finest_tol: float = 0.0  # of a trajectory
    joint_solves: int | None = None  # in each trajectory of several traits after a large mutation

    @property
    def draft_plot_points(self) -> int:
        return round(DRAFT * (self.plot_points - 1)) + 1

    def search_options(self, traits: int, draft: bool = False) -> dict[str, int]:
        """The keywords of `singular_strategies`, for so many evolving traits."""
        points = self.scan_points if traits == 1 else self.joint_points
        if draft:
            points = self.draft_scan_points
        return {} if points is None else {"points": points}

    # What is saved, and where. `Budget.of` applies them in this order.

    def unless_thorough(self) -> Self:
        return replace(self, brief_plot=True, residents_at_rest=12, doublings=5)

    def if_sampled(self) -> Self:
        """A finer grid would only show the error of the averages over chaos or noise."""
        return replace(self, plot_points=41, scan_points=15, joint_points=15, draft_scan_points=15)

    def unless_cheap(self) -> Self:
        return replace(self, joint_solves=300)

    def if_driven(self) -> Self:
        """Each start is a noise's whole path."""
        return replace(self, starts=8)

    def if_slow(self) -> Self:
        """Each resident is a transport equation."""
        return replace(self, plot_points=25, starts=8, scan_points=9, draft_scan_points=9)

    def if_slow_cycle(self) -> Self:
        """Such a cycle's fitness has no more digits than this."""
        return replace(self, plot_points=15, finest_tol=1e-6)
