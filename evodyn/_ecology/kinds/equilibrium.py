"""Equilibria of models without forcing. Under forcing, a constant state is found as a cycle."""

import numpy as np

from evodyn._ecology import closed, transients
from evodyn._ecology.run import Run
from evodyn._ecology.shooting import Rest
from evodyn._numerics.linalg import diagonal
from evodyn._numerics.tables import largest

NEAR = 0.1  # how far an orbit may still range when its equilibrium is solved for


def recognise(run: Run) -> None:
    if run.system.forced:
        return
    for part in run.among(run.extent < NEAR):
        _solve(part)
    # Stability limits the steps of a flow that creeps.
    slow = (
        run.length > transients.PATIENCE[1]
        if run.system.discrete
        else run.limited & (run.steps * run.system.cost > 2e4)
    )
    if run.system.discrete:
        slow &= run.returns[0] == 1
    for part in run.among(slow & (run.creeps < transients.MAX_CREEPS)):
        equation, lag = Rest.of(part), np.ones(len(part.index))
        transients.creep(part, equation, lag, equation(equation.coordinates.parked, lag))


def _solve(run: Run) -> None:
    equation = Rest.of(run)
    root, balance, near = closed.approached(run, equation, np.ones(len(run.index)))
    near &= (root.neutral == 0) | (run.extent < 1e-7)
    if not near.all():
        inward = transients.spiral(run, equation, root) & ~near
        root.neutral[inward], near = 0, near | inward
    run.closing = root.stable
    if equation.is_rate:  # The Jacobian shows stiffness before the steps do.
        run.limited = run.limited | (run.pace * largest(diagonal(balance.jacobian)) > 0.5)
    # Where a stiff flow ends in a neutral family depends on its way there, which must be exact.
    again = near & (root.neutral > 0) & (run.creeps > 0) & equation.is_rate & ~run.orbits.stiff
    if again.any():
        run.move(again, run.origin)
        run.orbits.stiff, run.creeps = run.orbits.stiff | again, np.where(again, np.inf, run.creeps)
    near = closed.stays_lost(run, equation, root, near & ~run.moved)
    for part in run.where(near):
        closed.decide(part, equation.take(near), root.take(near))
