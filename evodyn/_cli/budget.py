"""How hard `analyze` and the explorer try, by what one resident costs."""

from dataclasses import dataclass, replace

from evodyn._ecology.resident import Resident
from evodyn._ecology.solver import solver_of

DRAFT = 0.4  # the share of a plot's intervals that its first draft has


@dataclass(frozen=True)
class Budget:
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


def budget_for(resident: Resident | None, thorough: bool = False) -> Budget:
    """The effort that suits residents like this one, or None if there is none to judge by."""
    budget = Budget()
    if not thorough:
        budget = replace(budget, brief_plot=True, residents_at_rest=12, doublings=5)
    if resident is None:
        return budget
    sampled = resident.precision.random
    if sampled:  # A finer grid would only show the error of the averages over chaos or noise.
        budget = replace(
            budget, plot_points=41, scan_points=15, joint_points=15, draft_scan_points=15
        )
    if thorough:
        return budget
    if not resident.precision.cheap:
        budget = replace(budget, joint_solves=300)
    if resident.system.program.process:  # Each start is a noise's whole path.
        budget = replace(budget, starts=8)
    if solver_of(resident.system).slow:  # Each resident is a transport equation.
        budget = replace(budget, plot_points=25, starts=8, scan_points=9, draft_scan_points=9)
        if resident.period:  # Such a cycle's fitness has no more digits than this.
            budget = replace(budget, plot_points=15, finest_tol=1e-6)
    return budget
