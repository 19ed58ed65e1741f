"""What is said of the way to an attractor is true, and a shortcut stays within its basin."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import evodyn as ed

text = ed.Model.from_equations


@pytest.mark.parametrize(
    "rules",
    [
        "dN/dt = N * (1 + N)",
        "dN/dt = N * (1 + R); dR/dt = N + D; dD/dt = R; variable R = 1; variable D = 1",
        "dN/dt = N * (1 + 0.5 * sin(2 * pi * t) + log(1 + N)); period 1",
        "N(t+1) = N * (1.1 + N^0.01)",
        "N(t+1) = 2 * N * exp(-P); P(t+1) = N * (1 - exp(-P)); variable P = 0.5",
    ],
)
def test_growth_and_widening_oscillations_are_no_chaos(rules):
    found = ed.attractor(text(f"{rules}; species N = 0.5"))
    assert found.kind in ("unbounded", "extinct")
    assert "chao" not in found.reason


def edge():
    """The B on the stable manifold of the competitors' saddle, where A is 1."""

    def backwards(_, z):
        a, b = np.exp(z)
        return [-(1 - a - 2 * b), -3 * (1 - b - 1.5 * a)]

    def reached(_, z):
        return z[0]

    reached.terminal = True
    saddle = np.array([0.5, 0.25])
    values, vectors = np.linalg.eig(-np.array([[1, 2], [4.5, 3]]) * saddle)
    start = np.log(saddle) + 1e-7 * np.abs(vectors[:, values.argmin()])
    path = solve_ivp(backwards, (0, 100), start, events=reached, rtol=1e-12, atol=1e-12)
    return np.exp(path.y[1, -1])


# Two slow competitors, of which the start decides the winner.
SLOW = {
    "flow": """dA/dt = 1e-5 * A * (1 - A - 2 * B); dB/dt = 3e-5 * B * (1 - B - 1.5 * A)
        dC/dt = 100 * C * (1 + 0.1 * A - C); species C = 0.5""",
    "map": """A(t+1) = A * exp(1e-7 * (1 - A - 2 * B))
        B(t+1) = B * exp(3e-7 * (1 - B - 1.5 * A))""",
}


@pytest.mark.parametrize("rules", SLOW)
@pytest.mark.parametrize("beyond", [-3e-3, 3e-3])
def test_a_slow_orbit_beside_the_edge_of_a_basin_stays_on_its_side(rules, beyond):
    model = text(f"{SLOW[rules]}; species A = 1; species B = 1")
    found = ed.attractor(model, start={"B": edge() * (1 + beyond)})
    assert (found.kind, found.extinct) == ("equilibrium", ("A",) if beyond > 0 else ("B",))
