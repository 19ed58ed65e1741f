"""The models of van Baalen and Sabelis (1999), against values computed apart from evodyn."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from zoo import shipped

import evodyn as ed

IFD_5 = {"alpha_H": 0.3292538508368733, "beta_H": 0.8918537008628015}


def cv(model, resident=None, until=20_000):
    N = ed.simulate(model, resident, until=until).N.values[2000:]
    return N.std() / N.mean()


def step(model, resident, N, P):
    run = ed.simulate(model, resident, until=1, start={"N": N, "P": P})
    return np.array([run.N.values[1], run.P.values[1]])


def equation_1(fecundity, prey, predators, count=1):
    killed = prey * -np.expm1(-predators)
    return [np.sum(count * fecundity * prey * np.exp(-predators)), np.sum(count * killed)]


def test_five_rigid_patches_are_unstable():
    model = shipped("van_baalen_rigid").with_params(n=5)
    rest = np.array([np.log(5) * 5 / 4 + 4 * np.log(1.05) * 21, np.log(5 * 1.05**4)])
    assert step(model, IFD_5, *rest) == approx(rest)
    columns = [
        step(model, IFD_5, *(rest + d)) - step(model, IFD_5, *(rest - d)) for d in 1e-5 * np.eye(2)
    ]
    assert np.abs(np.linalg.eigvals(columns)).max() / 2e-5 == approx(1.0134, abs=5e-5)
    assert cv(model, IFD_5) == approx(0.2658, abs=1e-4)


def predators_by_bisection(alpha, N, P, n):
    """Equation 10: the prey and the predators in the rich patch and in each poor one."""
    prey = N * np.array([alpha, (1 - alpha) / (n - 1)])

    def spread(beta):
        return P * np.array([beta, (1 - beta) / (n - 1)])

    def advantage(beta):
        local = np.maximum(spread(beta), 1e-300)
        return np.subtract(*(prey * (-np.expm1(-local) / local)))

    if advantage(0) <= 0 or advantage(1) >= 0:
        return prey, spread(float(advantage(1) >= 0))
    return prey, spread(brentq(advantage, 0, 1, xtol=1e-16, rtol=1e-15))


@pytest.mark.parametrize("n", [2, 20, 1000])
def test_flexible_predators_meet_equation_10(n):
    model = shipped("van_baalen_flexible_predator").with_params(n=n)
    for alpha in 0, 0.0005, 0.01, 0.0937, 0.5, 0.99, 1:
        for P in 1e-30, 0.01, 1, 2.5, 40, 300:
            patches = predators_by_bisection(alpha, 20, P, n)
            expected = equation_1(np.array([5, 1.05]), *patches, np.array([1, n - 1]))
            assert step(model, {"alpha_H": alpha}, 20, P) == approx(expected, rel=1e-10, abs=0)


def test_the_root_solve_has_its_second_derivatives():
    rules = runpy.run_path(
        str(Path(__file__).parents[1] / "models/van_baalen_flexible_predator.py")
    )

    def in_rich_patch(point):
        alpha, P, n = point
        env = SimpleNamespace(total=lambda _: P, sum=lambda _, f: f({"alpha_H": alpha}, 20.0))
        return rules["patches"](env, {"n": n})[1][0]

    def expected(point):
        return predators_by_bisection(point[0], 20, point[1], point[2])[1][0]

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(in_rich_patch)))
    # Both kinds of patch in use, the poor ones barely in use, and the poor ones given up.
    for point in np.array([[0.0937, 4, 20], [0.0937, 1.7, 20], [0.0937, 1, 20]]):
        steps = np.diag(1e-4 * point)
        differences = [
            [
                sum(i * j * expected(point + i * u + j * v) for i in (-1, 1) for j in (-1, 1))
                for u in steps
            ]
            for v in steps
        ]
        found = np.asarray(hessian(jnp.asarray(point))) * np.outer(point, point)
        assert found == approx(np.array(differences) / 4e-8, abs=2e-6)


def test_prey_at_the_ideal_free_distribution_gain_by_aggregating():
    model = shipped("van_baalen_flexible_predator")
    assert model.traits["alpha_H"].default == 0.09366313902174661
    gradient = ed.selection_gradient(ed.attractor(model))["alpha_H"]
    assert gradient.value == approx(0.109385, abs=1e-6)
    assert cv(model) == approx(0.200, abs=1e-3)
    assert cv(model, {"alpha_H": 0.096235}) == approx(0.160, abs=1e-3)


def iterate(C, repeats=25):
    """The iteration of Fig. 4, with the selection differential from bisection. NaN if it dies."""
    model, alpha = shipped("van_baalen_flexible_predator"), 0.09366313902174661
    for _ in range(repeats):
        run = ed.simulate(model, {"alpha_H": alpha}, until=1000)
        if run.P.min() < 2.5e-6:
            return np.nan
        local = [predators_by_bisection(alpha, 1, P, 20)[1] for P in run.P.values[501:]]
        rich, poor = ([5, 1.05] * np.exp(-np.array(local))).T
        alpha += C * alpha * (1 - alpha) * np.mean((rich - poor) / (poor + alpha * (rich - poor)))
    return alpha


def test_the_papers_iteration_needs_a_smaller_step():
    assert np.isnan(iterate(1))
    assert iterate(0.3, repeats=5) == approx(0.096235, abs=1e-4)


def distribution_by_bisection(fecundity, N, P):
    """Equations 11 and 12, with K found by bisection instead of Appendix B's recursion."""
    quality = np.log(fecundity / fecundity.max())
    depth = brentq(lambda d: np.maximum(quality + d, 0).sum() - P, 0, 2 * P, xtol=1e-300)
    predators = np.maximum(quality + depth, 0)
    prey = predators / np.maximum(-np.expm1(-predators), 1e-300)
    return N * prey / prey.sum(), predators


@pytest.mark.parametrize(
    "fecundities", [[0.3, 7, 1.05, 2, 0.9, 4], [0.5, 0.9, 0.2, 0.9, 0.7, 0.1], [5.7] * 5 + [1]]
)
def test_appendix_b_for_any_list_of_patches(fecundities):
    model = shipped("van_baalen_flexible", fecundities=(1,) * 6)
    model, fecundity = model.with_params(fecundities=fecundities), np.array(fecundities)
    for P in 1e-20, 0.1, 1, 3, 30:
        expected = equation_1(fecundity, *distribution_by_bisection(fecundity, 6, P))
        assert step(model, None, 6, P) == approx(expected, rel=1e-10, abs=0)


def test_three_kinds_of_patch_are_such_a_list():
    fecundity = np.array([5] + [1.05] * 4 + [0.9] * 5)
    for P in 1, 2, 3:  # one, five and ten patches are in use
        expected = equation_1(fecundity, *distribution_by_bisection(fecundity, 6, P))
        assert step(shipped("van_baalen_flexible"), None, 6, P) == approx(expected, rel=1e-10)


def test_barren_patches_alone_keep_the_chaos_bounded():
    found = ed.attractor(shipped("van_baalen_flexible").with_params(n=1))
    assert found.kind == "chaotic"
    assert found.lyapunov == approx(0.214, abs=3e-3)


def lifetimes(n):
    return ed.survey(
        shipped("van_baalen_flexible").with_params(n=n, n_barren=0),
        {"first": np.linspace(6, 7, 200)},
        ed.FixedHorizon(transient=0, window=10**6),
        derive=lambda point: {"N": point["first"]},
    ).extinct_at.values


# The reference runs are samples of a nearly exponential lifetime: 20 of Fig. 5A all died within
# 73,000 generations, and those of Fig. 8 after 17 to 2,006.
@pytest.mark.parametrize(("n", "low", "high"), [(5, 1000, 73_000), (4, 17, 2006)])
def test_without_barren_patches_chaos_is_transient(n, low, high):
    lives = lifetimes(n)
    assert np.isfinite(lives).all()
    assert np.mean((low <= lives) & (lives <= high)) > 0.75
