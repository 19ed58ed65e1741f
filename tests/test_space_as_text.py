"""Space in text, against closed forms and collocation."""

import numpy as np
from pytest import approx
from scipy.integrate import quad, solve_bvp

import evodyn as ed

text = ed.Model.from_equations


def growth_when_rare(right, space, declared="species N[z] = 0"):
    model = text(f"""
        space z, y in {space}
        ∂N[i, z]/∂t = {right}
        {declared}
        trait x = 0.5; L = 3; s = 0.2""")
    return ed.invasion_fitness(ed.attractor(model), {"x": 0.5}).value


def test_a_river_with_lethal_ends():
    right = "N[i, z] + diffusion(x[i], N[i, z]) + advection(0.4, N[i, z])"
    exact = 1 - 0.4**2 / (4 * 0.5) - 0.5 * (np.pi / 3) ** 2
    assert growth_when_rare(right, "[0, L] absorbing") == approx(exact, abs=1e-7)


def test_a_kernel_goes_the_short_way_round_a_ring():
    right = "sum(exp(-abs(y + s - z - s) / x[i]) * N[i, y] / 2) - N[i, z] + diffusion(0.1, N[i, z])"
    assert growth_when_rare(right, "[0, L] ring") == approx(0.5 * (1 - np.exp(-3)) - 1, abs=1e-7)


def test_light_a_resource_and_a_class_with_no_place():
    model = text("""
        space z, y in [0, 1]
        dA[i, z]/dt = A[i, z] * (R[z] * exp(-shade[z]) - 0.5 - A[z]) + B[i]
            + diffusion(0.1, A[i, z])
        dB[i]/dt = 0.2 * sum(y * A[i, y]) - B[i]
        dR[z]/dt = 1 + z - R[z] - sum(x[j] * A[j, z]) + diffusion(0.05, R[z])
        shade[z] = sum(if(y < z, A[y], 0))
        species N: A[z] = 1 + cos(z), B = 0.1
        variable R[z] = 2 - z
        trait x = 0.5""")

    def field(z, y, seeds):
        a, da, r, dr, shade, _ = y
        growth = a * (r * np.exp(-shade) - 0.5 - a) + seeds[0]
        return np.array([da, -growth / 0.1, dr, -(1 + z - r - 0.5 * a) / 0.05, a, 0.2 * z * a])

    def ends(low, high, seeds):
        return [*low[[1, 3, 4, 5]], *high[[1, 3]], high[5] - seeds[0]]

    z = np.linspace(0, 1, 50)
    exact = solve_bvp(field, ends, z, np.outer([0.6, 0, 1, 0, 0, 0], z**0), [0.1], tol=1e-8)
    found = ed.attractor(model)
    assert found.mean["N"][0] == approx([exact.y[4, -1], exact.p[0]], rel=1e-6)
    assert found.mean["R"] == approx(quad(lambda z: exact.sol(z)[2], 0, 1)[0], rel=1e-6)
    first = ed.simulate(model, until=1e-6, samples=2).isel(time=0)
    assert first.N.values == approx([1 + np.sin(1), 0.1]) and first.R == approx(1.5)
