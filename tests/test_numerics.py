"""The small numerical parts against NumPy and closed forms."""

from math import factorial

import numpy as np
import pytest

from evodyn._numerics import jets, linalg, tableau
from evodyn._numerics.perron import perron_root
from evodyn._numerics.pseudo_transient import Linearisation, continue_to_root


def test_the_tableau_has_its_orders():
    stages, powers = np.vstack([np.zeros(13), tableau.AHEAD[:-1]]), np.arange(8)
    np.testing.assert_allclose(stages.sum(axis=1), tableau.NODES, atol=1e-14)
    polynomials = tableau.NODES[:, None] ** powers
    chains = np.transpose([np.linalg.matrix_power(stages, k).sum(axis=1) for k in powers])
    for terms, exact in (polynomials, powers + 1), (chains, [factorial(k + 1) for k in powers]):
        np.testing.assert_allclose(tableau.WEIGHTS @ terms * exact, 1, atol=1e-11)
        np.testing.assert_allclose((tableau.ERROR_WEIGHTS @ terms)[:7], 0, atol=1e-14)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_stacks_of_matrices_match_numpy(size):
    matrices = np.random.default_rng(size).normal(size=(size, size, 200))
    np.testing.assert_allclose(linalg.inverse(matrices).T, np.linalg.inv(matrices.T), rtol=1e-10)
    for scale in 1e-200, 1, 1e200:
        found = np.sort_complex(linalg.eigenvalues(scale * matrices).T / scale)
        np.testing.assert_allclose(
            found, np.sort_complex(np.linalg.eigvals(matrices.T)), atol=1e-12
        )
    assert np.isnan(linalg.inverse(np.full((size, size, 2), [0, np.nan]))).all()


@pytest.mark.parametrize("size", [2, 3, 9])
@pytest.mark.parametrize("non_negative", [True, False])
def test_perron_roots_of_sparse_matrices_match_numpy(size, non_negative):
    random = np.random.default_rng(size)
    shape = size, size, 300
    matrices = 10 ** random.uniform(-2, 2, shape) * (random.uniform(size=shape) < 2 / size)
    matrices -= (not non_negative) * np.eye(size)[..., None] * random.uniform(0, 9, shape)
    found = perron_root(matrices[None], np.ones(shape[1:]), non_negative)[0]
    np.testing.assert_allclose(found, np.linalg.eigvals(matrices.T).real.max(1), 1e-9, 1e-9)


def test_the_derivatives_of_a_perron_root():
    # The root of [[0, x], [x², 0]] is x^1.5.
    x = jets.seeded(np.array([4.0]), [1, 1, 1])
    matrices = np.array([[0 * x, x], [jets.product(x, x), 0 * x]]).transpose(2, 0, 1, 3)
    root = perron_root(matrices, np.ones((2, 1)), True)[[0, 1, 3, 7], 0]
    np.testing.assert_allclose(root, [8, 3, 0.375, -0.375 / 8], 1e-13)


class Flows:
    """dx/dτ = x − x³ in every coordinate, as a problem of pseudo-transient continuation."""

    def __init__(self, x):
        self.x = x

    def linearised(self):
        jacobian = np.eye(len(self.x))[..., None] * (1 - 3 * self.x**2)
        return Linearisation(self.x - self.x**3, jacobian, np.array(0.5))

    def shortened(self, h, outlasts):
        return h / 2

    def take(self, step):
        self.x = self.x + step.change
        return 4 * step.h


@pytest.mark.parametrize("size", [1, 3, linalg.LARGE])
def test_pseudo_transient_continuation_leaves_a_saddle_that_newton_would_go_to(size):
    start = np.full((size, 2), 0.9)
    start[0] = [0.01, -0.2]
    problem = Flows(start)
    continue_to_root(problem, np.full(2, 1e6), 30)
    assert problem.x == pytest.approx(np.sign(start), abs=1e-14)


@pytest.mark.parametrize("size", [1, 2, 5, linalg.LARGE])
def test_a_solve_knows_the_sign_of_its_determinant(size):
    rng = np.random.default_rng(size)
    matrices, expected = rng.normal(size=(size, size, 6)), rng.normal(size=(size, 6))
    vectors = np.einsum("ijr,jr->ir", matrices, expected)
    matrices[0, :, -1] = 0
    solutions, signs = linalg.solve_with_sign(matrices, vectors)
    assert solutions[:, :-1] == pytest.approx(expected[:, :-1])
    assert np.isnan(solutions[:, -1]).all()
    assert signs.tolist() == np.sign(np.linalg.det(matrices.T)).tolist()
