"""The schreiber_saltzman model as a skilled user would solve it with SciPy, to about 1e-7."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

OPTIONS = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11}
START = np.array([2.0, 1.0, 0.5])  # prey in the source, and predators in source and sink


def residents(t, u, mu):
    N, P1, P2 = u[:3]
    eaten = N / (1 + N)
    return [
        N * (1 - 0.11 * N) - eaten * P1,
        (eaten - 0.5) * P1 + mu * (P2 - P1),
        -0.1 * P2 + mu * (P1 - P2),
    ]


def section(t, u, mu):
    return u[0] - 3


section.direction = 1


def cycle(mu, start=START):
    """A point on the cycle, and its period."""
    while True:
        run = solve_ivp(residents, (0, 120), start, events=section, args=(mu,), **OPTIONS)
        times, points, start = run.t_events[0], run.y_events[0], run.y[:, -1]
        if abs(np.log(points[-1, 1] / points[-2, 1])) < 1e-6:
            return points[-1], times[-1] - times[-2]


def fitness(mu, point, period, mutants):
    """The Floquet exponent of every mutant, in one solve, and the mean number of predators."""
    mutants = np.atleast_1d(mutants)

    def field(t, u):
        source, sink = u[4:].reshape(2, 2, -1)
        moved = mutants * (sink - source)
        local = u[0] / (1 + u[0]) - 0.5
        rates = np.concatenate([local * source + moved, -0.1 * sink - moved], axis=None)
        return np.concatenate([residents(t, u, mu), [u[1] + u[2]], rates])

    identity = np.eye(2)[..., None] * np.ones(len(mutants))
    end = solve_ivp(field, (0, period), [*point, 0, *identity.ravel()], **OPTIONS).y[:, -1]
    monodromy = np.moveaxis(end[4:].reshape(2, 2, -1), -1, 0)
    return np.log(np.abs(np.linalg.eigvals(monodromy)).max(axis=1)) / period, end[3] / period


def invasibility(values):
    return np.array([fitness(mu, *cycle(mu), values)[0] for mu in values])


class Selection:
    """Differences of fitness, each resident starting from the last."""

    point = START

    def __call__(self, mu, step=1e-4):
        self.point, self.period = cycle(mu, self.point)
        s, density = fitness(mu, self.point, self.period, mu + step * np.array([-1, 0, 1]))
        return (s[2] - s[0]) / (2 * step), (s[0] - 2 * s[1] + s[2]) / step**2, density


def strategy():
    """The singular strategy, its curvature and slope, and the fitness of its best invader."""
    selection = Selection()
    mu = brentq(lambda mu: selection(mu)[0], 0.05, 0.2, xtol=1e-8)
    slope = (selection(mu + 1e-4)[0] - selection(mu - 1e-4)[0]) / 2e-4
    curvature, orbit = selection(mu)[1], (mu, selection.point, selection.period)
    grid = np.linspace(0, 1, 101)
    top = grid[fitness(*orbit, grid)[0].argmax()]
    around = (max(top - 0.01, 0), top + 0.01)
    best = minimize_scalar(lambda y: -fitness(*orbit, y)[0][0], bounds=around)
    return mu, curvature, slope, -best.fun


def trajectory(until):
    selection = Selection()

    def speed(t, mu):
        gradient, _, density = selection(mu[0])
        return [density * gradient]

    return solve_ivp(speed, (0, until), [0.05], rtol=1e-6, atol=1e-8, first_step=1e-3).y[0, -1]


def epidemic_gradient(d, years=120):
    """Selection on seasonality in the forced epidemic. Fitness is linear in the mutant's trait."""

    def field(t, u):
        S, log_I, season = u[0], u[1], np.sin(2 * np.pi * t)
        infection = 1250 * (1 + d * season) * S
        return [0.02 * (1 - S) - infection * np.exp(log_I), infection - 73.02, 1250 * season * S]

    times, start = [480, 480 + years], [0.06, np.log(1e-4), 0]
    run = solve_ivp(field, (0, times[1]), start, t_eval=times, **OPTIONS)
    return np.diff(run.y[2]).item() / years


if __name__ == "__main__":
    invasibility(np.linspace(0, 1, 100))
