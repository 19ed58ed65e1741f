"""The library's results for a view. The last few are kept, for the next panel or a download."""

import warnings
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

import evodyn as ed
from evodyn._cli.common import defaults_of
from evodyn._cli.explorer.view import View
from evodyn._ecology.results import Attractor
from evodyn._figures.courses import LONGEST_MAP, course_of
from evodyn._files.record import Record
from evodyn._invasion.budget import Budget
from evodyn._invasion.report_budget import ReportBudget
from evodyn._model.vectors import completed

if TYPE_CHECKING:
    from xarray import Dataset

    from evodyn._strategies.listing import Strategies
    from evodyn._strategies.strategy import Strategy

UNSEEN = 1e-3  # a difference in a share that no plot shows
ARRIVED = 0.005  # of a series' range: the distance from equilibrium that the eye cannot see


@lru_cache(maxsize=4)
def attractor(view: View) -> Attractor:
    return ed.attractor(view.model(), **view.solver)


def budget(view: View) -> ReportBudget:
    """It is judged at the written resident, so that a click changes no other panel."""
    try:
        return Budget.of(attractor(view.without_resident())._resident.precision).report
    except ed.EvodynError:  # Other residents may do, and the plot will tell.
        return Budget.of().report


def invasibility(view: View, draft: bool = False) -> "Dataset":
    effort = budget(view)
    count = effort.draft_plot_points if draft else effort.plot_points
    return _invasibility(view.without_resident(), count)


@lru_cache(maxsize=4)
def _invasibility(view: View, count: int) -> "Dataset":
    values = view.axis().spaced(*view.limits(), count)
    return ed.pairwise_invasibility(view.model(), view.plotted(), values, **view.solver)


def strategies(view: View, draft: bool = False) -> "Strategies":
    shares = view.shares()
    options = budget(view).search_options(shares.size if shares else 1, draft)
    return _strategies(view.without_resident()._replace(span=None), **options)


@lru_cache(maxsize=4)
def _strategies(view: View, **options: Any) -> "Strategies":
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # They are notes.
        return ed.singular_strategies(view.model(), view.evolving(), **options, **view.solver)


def is_on_plot(view: View, strategy: "Strategy") -> bool:
    """Whether any other shares have the proportions that they have all along the plot."""
    model, trait = view.without_resident().model(), view.plotted()
    values = strategy._entries
    on_plot = completed(model._structure.vectors, {trait: values[trait]}, model._defaults)
    return all(abs(values[name] - value) < UNSEEN for name, value in on_plot.items())


@lru_cache(maxsize=4)
def trajectory(view: View) -> "Dataset":
    model = view.model()
    return ed.evolve(model, defaults_of(model, [view.evolving()]), **view.solver)


def dynamics(view: View) -> "Dataset":
    """A stretch of the attractor; or the way to it, if it is a point."""
    found = attractor(view)
    if found.kind != "equilibrium":
        return course_of(found).data

    def simulated(until: float) -> "Dataset":
        if found.model.time == "discrete":
            until = int(np.clip(until, 10, LONGEST_MAP))
        return ed.simulate(found.model, until=until, seed=view.seed)

    horizon = found.horizon or 1.0
    relaxation = -np.log(ARRIVED) / max(abs(found.lyapunov), 1e-300)
    whole = simulated(horizon + min(np.nan_to_num(relaxation), 20 * horizon))
    times = Record(whole)["time"].values
    table = np.hstack([whole[name].values.reshape(len(times), -1) for name in found.mean])
    visible = ARRIVED * np.ptp(table, axis=0) + 1e-6 * np.abs(table[-1])
    moving = np.flatnonzero((np.abs(table - table[-1]) > visible).any(axis=1))
    until = 1.3 * float(times[moving[-1] + 1]) if len(moving) else np.inf
    return simulated(until) if until < times[-1] else whole
