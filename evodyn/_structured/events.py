"""Steps round a cycle that suit one type: none straddles a switch of its rates, or a brief peak.

The residents' own steps need not do, since an event may fall elsewhere for them, or not touch them.
"""

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.system import System
from evodyn._numerics.switching import MOVING, Reads
from evodyn._structured import floquet, kernels
from evodyn._structured.elements import basis, used
from evodyn._structured.floquet import TIME
from evodyn._structured.lotka import floored
from evodyn._structured.population import Course, evaluated
from evodyn._structured.resolved import Resolved

PARTS = 16  # into which each step is cut in the search for events, and then each bracket
NARROWINGS = 6  # The last brackets are 1e-8 of a period or less, and a secant does the rest.
# The roughest steps are halved first, in case there is no room for all. The last tolerance is below
# the residents', since moving a brief event changes the rates much faster than it changes fitness.
TOLERANCES = 1e-3, floquet.TOL, floquet.TOL / 1000
SAME = 1e-10  # of the period: events as near as this share the end of a step


def require_fixed_switches(system: System, species: int) -> None:
    """Derivatives in a trait are taken on fixed steps, and would miss a switch that it moves."""
    for one in system.program.growth[species].switches:
        if Reads.OWN in one.reads and one.reads & MOVING and not one.landmark:
            raise ModelError(
                f"A rate of {system.names[species]!r} switches at a time that its trait sets "
                f"({one.source}). The fitness of a StructuredSpecies with such a switch is not "
                "supported on a cycle. Smooth the switch, as with 1 / (1 + exp(-x / width)). "
                "For a peak at a date, use exp(k * cos(...)) of the time. For a rate that stops at "
                "zero, use max(rate, 0)."
            )


def steps_for(own: Resolved, species: int, values: np.ndarray, mesh: np.ndarray) -> np.ndarray:
    """The ends of the steps of one type, whose traits are a column. They include the residents'."""
    switches = own.population.system.program.growth[species].switches
    if not any(Reads.TIME in one.reads for one in switches):
        return own.edges
    edges, mesh = own.edges, mesh[None, :, : used(mesh)]
    for event in _events(own, species, values):
        if np.abs(edges - event).min() > SAME * edges[-1]:
            edges = np.sort(np.append(edges, event))

    def signals(stops: np.ndarray) -> np.ndarray:
        rates = own.population.rates(species, values[None], mesh, _between(own, stops))[0]
        return floored(rates)[0, :3, 0].sum(-1).swapaxes(1, 2).reshape(-1, len(stops))

    most = len(edges) + floquet.MOST_STEPS
    for tol in TOLERANCES:
        edges = floquet.refined(edges, signals, tol, most)
    return edges


def _between(own: Resolved, stops: np.ndarray) -> Course:
    """The residents at any readings of the clock, from the polynomial through each step's nodes."""
    edges, count = own.edges, len(TIME.nodes)
    step = np.clip(np.searchsorted(edges, stops, "right") - 1, 0, len(edges) - 2)
    weights = basis((stops - edges[step]) / np.diff(edges)[step], count)
    z = (own.course.z.reshape(-1, len(edges) - 1, count)[:, step] * weights).sum(-1)
    logs, y = np.split(z, [len(own.course.logs)])
    return Course(logs, y[None], stops, np.zeros(len(stops)))


def _events(own: Resolved, species: int, values: np.ndarray) -> np.ndarray:
    """When each switch or landmark that reads the time changes its side."""
    system, outer = own.population.system, own.population.outer
    switches = system.program.growth[species].switches
    timed = np.array([Reads.TIME in one.reads for one in switches])
    rounds = np.array([one.rounds for one in switches])[timed, None, None]
    low, high, events = own.edges[:-1], own.edges[1:], np.zeros(0)
    for _ in range(1 + NARROWINGS):
        stops = np.linspace(low, high, PARTS + 1, axis=1)
        course = _between(own, np.minimum(stops.ravel(), np.nextafter(own.edges[-1], 0)))
        given = {"logs": course.logs, "y": course.y[:, : system.n_entries], "clock": course.clock}
        found = evaluated(outer, kernels.levels, species, stops.size, given | {"mutant": values})
        levels = found["levels"][:, timed].reshape(-1, timed.sum(), *stops.shape)
        sides = np.where(rounds, np.floor(levels), levels > 0)
        crossed = (np.diff(sides) != 0) & np.isfinite(np.diff(levels))
        before, after = levels[..., :-1][crossed], levels[..., 1:][crossed]
        target = (rounds * np.maximum(sides[..., :-1], sides[..., 1:]))[crossed]
        *_, bracket, part = np.nonzero(crossed)
        low, high = stops[bracket, part], stops[bracket, part + 1]
        events = low + (high - low) * (target - before) / (after - before)
        if not len(events):
            break
        low, high = np.unique([low, high], axis=1)
    return events
