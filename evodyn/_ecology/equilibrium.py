"""Equilibria of free flows. Those of maps and of forced flows are cycles of one return."""

import numpy as np

from evodyn._ecology import closed
from evodyn._ecology.chart import Chart
from evodyn._ecology.orbits import Verdict
from evodyn._ecology.returns import Equation, Unsolvable
from evodyn._ecology.roots import solve, stays_lost
from evodyn._ecology.run import Run


def recognise(run: Run) -> Verdict | None:
    if run.system.discrete or run.system.forced:
        return None
    chart = Chart.of(run, run.z)
    tail = chart.encode(run.track.tail().states)[:, chart.active]
    spread = np.ptp(tail, axis=0).max(initial=0)
    if not spread < 0.1:
        return None
    equation = Equation(run, chart, None)
    root = closed.confirm(equation, chart.actual[chart.active])
    if root is None or (root.neutral and spread > 1e-7):
        return None
    return closed.verdict(equation, root, None)


def at_centre(run: Run) -> Verdict | None:
    """The stable focus inside a tiny orbit whose inward drift is too slow to see in one turn."""
    chart = Chart.of(run, run.z)
    equation, u = Equation(run, chart, None), chart.actual[chart.active]
    try:
        root = solve(equation, u, equation(u))
        if root is None or root.unstable or root.neutral or not stays_lost(equation, root):
            return None
    except Unsolvable:
        return None
    return closed.verdict(equation, root, None)
