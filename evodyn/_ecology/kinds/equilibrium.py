"""Equilibria of models without forcing. Under forcing, a constant state is found as a cycle."""

import numpy as np

from evodyn._ecology import closed, spirals, transients
from evodyn._ecology.newton import Root
from evodyn._ecology.residuals import Stationarity
from evodyn._ecology.run import Run
from evodyn._numerics.linalg import diagonal
from evodyn._numerics.tables import largest

NEAR = 0.1  # how far an orbit may still range when its equilibrium is solved for
AT_REST = 1e-7  # and how far, if that is one of a neutral family, along which it might still drift
STIFF_WORK = 2e4  # steps times the cost of the rules, after which a stiff flow is sped up
STIFF_STEP = 0.5  # the step times the fastest rate, from which stability will soon limit it


def recognise(run: Run) -> None:
    if run.system.forced:
        return
    for part in run.among(run.extent < NEAR):
        _solve(part)
    for part in run.among(_is_slow(run) & transients.may_continue(run)):
        equation = Stationarity.of(part)
        lag = np.ones(len(part.index))
        residual = equation(equation.coordinates.parked, lag)
        transients.continue_slow_orbits(part, equation, lag, residual)


def _is_slow(run: Run) -> np.ndarray:
    """A slow map nearly returns in a single step, and stability limits the steps of a slow flow."""
    if run.system.discrete:
        return (run.length > transients.MAP_PATIENCE) & (run.first_return == 1)
    return run.limited & (run.steps * run.system.cost > STIFF_WORK)


def _solve(run: Run) -> None:
    equation = Stationarity.of(run)
    root, residual, attracted = closed.approached(run, equation, np.ones(len(run.index)))
    attracted &= (root.neutral == 0) | (run.extent < AT_REST)
    if not attracted.all():
        inward = spirals.follow(run, equation, root) & ~attracted
        root.neutral[inward] = 0
        attracted |= inward
    run.closing = root.stable
    if equation.is_rate:
        # The Jacobian shows stiffness before the steps do.
        fastest = largest(diagonal(residual.jacobian))
        run.limited = run.limited | (run.pace * fastest > STIFF_STEP)
        _restart_if_neutral(run, root, attracted)
    confirmed = closed.stays_lost(run, equation, root, attracted & ~run.moved)
    for part in run.where(confirmed):
        closed.decide(part, equation.take(confirmed), root.take(confirmed))


def _restart_if_neutral(run: Run, root: Root, attracted: np.ndarray) -> None:
    """Where a stiff flow ends in a neutral family depends on its way there, which must be exact.

    So an orbit that was sped up starts again, in implicit steps and with no shortcut.
    """
    took_shortcut = (run.continuations > 0) & ~run.orbits.stiff
    again = attracted & (root.neutral > 0) & took_shortcut
    if again.any():
        run.move(again, run.origin)
        run.orbits.stiff = run.orbits.stiff | again
        run.continuations = np.where(again, transients.MAX_CONTINUATIONS, run.continuations)
