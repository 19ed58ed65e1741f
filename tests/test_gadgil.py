"""Gadgil (1971): his Tables 2 and 3, and values computed apart from evodyn."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from zoo import shipped

import evodyn as ed


def one_episode(k, types, before):
    model = shipped("gadgil_dispersal").with_params(r=0, v=0, y=k)
    return ed.simulate(model, types, until=1, start={"N": before}).N.values[-1]


def test_table_2():
    after = one_episode([300, 600, 900], {"a": [0.5, 0.2, 0.1]}, [[100, 200, 300]] * 3)
    assert after == approx(np.array([[175, 200, 225], [130, 200, 270], [115, 200, 285]]))


def test_table_3():
    after = one_episode([100, 200, 300], {"a": [0.5, 0.5], "x": [0, 1]}, [[80, 100, 120]] * 2)
    assert after == approx(np.array([[95, 100, 105], [65, 106, 129]]))


def test_no_more_than_everyone_leaves():
    # Crowding is (4, 1, 1), so a·ρ^x is 8 in the first site.
    after = one_episode([50, 200, 200], {"a": [0.5, 0], "x": [2, 0]}, [[100] * 3] * 2)
    assert after == approx(np.array([[50, 125, 125], [100, 100, 100]]))


@pytest.mark.parametrize(
    ("k", "total"), [([100, 100], 200), ([130, 70], 192.15679769), ([160, 40], 165.82876606)]
)
def test_total_population_under_equation_1(k, total):
    model = shipped("gadgil_dispersal", sites=2).with_params(r=0.8, v=0, y=k)
    found = ed.attractor(model, {"a": 0.3}, start={"N": [50, 50]})
    assert found.mean["N"].sum() == approx(total, rel=1e-9)


def crowded_out(trait, env, p):
    leaving = p["h"] * p["b"] * env.total("N") / p["u"]
    return jnp.diag(p["h"] - leaving) + p["c"] * (1 - jnp.eye(2)) * leaving


equation_2 = ed.Model(
    [ed.Species("N", crowded_out, density=[100, 100])],
    params={"h": 1.5, "b": 0.3, "c": 0.4, "u": [100, 100]},
    time="discrete",
)


@pytest.mark.parametrize(("u", "total"), [([100, 100], 370.37037), ([130, 70], 365.84666)])
def test_total_population_under_equation_2(u, total):
    assert ed.attractor(equation_2.with_params(u=u)).mean["N"].sum() == approx(total, abs=1e-5)


def test_equation_2_cycles_between_very_unequal_sites():
    model = equation_2.with_params(u=[160, 40])
    found = ed.attractor(model)
    assert found.period == 2
    totals = ed.simulate(model, until=1, start=found).N.values.sum(axis=1)
    assert sorted(totals) == approx([325.09166, 344.39919], abs=1e-5)


def numpy_fitness(p, resident, mutant):
    """Equations 4 to 6 written out again: the log Perron root over one period of 6."""

    def matrix(a, x, crowding):
        leaving = np.minimum(a * crowding**x, 1)
        factor = np.maximum(1 + p["r"] * (1 - crowding), 0)
        return (np.diag(1 - leaving) + p["z"].T * leaving) * factor

    N, product = np.full(3, 300.0), np.eye(3)
    for t in range(1206):
        crowding = N / (p["y"] * (1 + p["v"] * np.sin(np.pi * (t - p["psi"]) / 3)))
        N = matrix(*resident, crowding) @ N
        if t >= 1200:
            product = matrix(*mutant, crowding) @ product
    return np.log(np.abs(np.linalg.eigvals(product)).max()) / 6


@pytest.mark.parametrize(
    ("params", "resident", "mutant"),
    [
        # A sedentary and a dispersing type invade each other.
        ({"y": [300, 600, 900]}, (0, 0), (0.5, 0)),
        ({"y": [300, 600, 900]}, (0.5, 0), (0, 0)),
        # Migrants die, and arrive more in one direction than in the other.
        ({"z": [[0, 0.7, 0.1], [0.1, 0, 0.7], [0.7, 0.1, 0]]}, (0.2, 1), (0.9, 2)),
    ],
)
def test_fitness_against_numpy(params, resident, mutant):
    model = shipped("gadgil_dispersal").with_params(**params)
    found = ed.attractor(model, dict(zip("ax", resident, strict=True)))
    fitness = ed.invasion_fitness(found, dict(zip("ax", mutant, strict=True)))
    p = {name: np.asarray(value) for name, value in model.params.items()}
    assert fitness.value == approx(numpy_fitness(p, resident, mutant), abs=1e-8)
