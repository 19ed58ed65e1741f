"""Leaping over a creep that would take millions of returns.

When successive returns barely differ, they trace the flow du/dτ = residual(u), which a stiff
solver follows in a few hundred steps. A leap only moves the orbit: the verdict still comes from
following it afterwards.
"""

import numpy as np

from evodyn._ecology.returns import Balance, Equation, Unsolvable

SLOW = 0.02
HORIZON = 1e13
MAX_STEPS = 400
DEEP = 110.0  # e-folds below its peak at which an entry is known to be fading


def _creeping(balance: Balance) -> bool:
    size = np.linalg.norm(balance.residual)
    if not 3 * balance.noise < size < SLOW * min(balance.speed, 1):
        return False
    values = np.linalg.eigvals(balance.jacobian)
    slow = values[np.abs(values) < SLOW]
    # A flow leaves out the growth that a map gains by turning.
    turning = (slow.imag**2 > 0.1 * np.abs(slow.real) + 100 * balance.noise).any()
    change = np.linalg.norm(balance.jacobian @ balance.residual)
    return bool(not turning and change < SLOW * size + 3 * balance.noise)


def leap(equation: Equation, u: np.ndarray, balance: Balance) -> np.ndarray | None:
    """As far along the creep from `u` as can be seen, or None if there is no creep."""
    from scipy.integrate import BDF

    chart = equation.chart
    depths = np.append((chart.peak - DEEP)[chart.active], np.full(int(equation.free), -np.inf))
    depths[: chart.active.sum()][chart.linear[chart.active]] = -np.inf

    seen = [balance]

    def at(u: np.ndarray) -> Balance:
        seen[:] = [equation(np.maximum(u, depths - 20))]
        return seen[0]

    try:
        for _ in range(3):  # Let the fast modes, and the guess of a period, settle.
            if np.abs(balance.residual).max(initial=0) > SLOW:
                return None
            u = u + balance.residual
            balance = equation(u)
        if not _creeping(balance):
            return None
        equation.run.tried["leap", equation.stop] += 1
        solver = BDF(
            lambda _, u: at(u).residual, 0, u, HORIZON, jac=lambda _, u: at(u).jacobian,
            rtol=1e-6, atol=1e-4 * min(balance.speed, 1), first_step=1.0,
        )  # fmt: skip
        solver.newton_tol = 0.1  # Its default asks for more than the residual's rounding allows.
        first, travelled = u, 0.0
        for _ in range(MAX_STEPS):
            before = solver.y.copy()
            solver.step()
            travelled += np.linalg.norm(solver.y - before)
            if travelled > 3 * np.linalg.norm(solver.y - first) + 1e-4:
                return None  # It is going round a loop, and will never end.
            u, now = np.maximum(solver.y, depths - 20), seen[0]
            resting = np.abs(now.residual[u > depths]).max(initial=0) <= now.noise
            shrunk = now.speed < 1e-3 * balance.speed
            quick = np.abs(now.residual).max() > 2 * SLOW * min(now.speed, 1)
            if solver.status == "finished" or resting or quick or shrunk or (u < depths).any():
                return u
            if solver.status == "failed":
                break
        return u
    except (Unsolvable, np.linalg.LinAlgError):
        pass
    return None
