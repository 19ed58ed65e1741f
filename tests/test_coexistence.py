"""Mutual invasibility and selection on pairs, against Lotka–Volterra competition by hand."""

import numpy as np
import pytest
from landscapes import line
from pytest import approx
from zoo import shipped

import evodyn as ed


def capacity(x):
    return np.exp(-(x**2) / 2)


def overlap(d):
    return np.exp(-(d**2) / 2 / 0.8**2)


def fitness(y, x):
    return 1 - overlap(y - x) * capacity(x) / capacity(y)


def gradient(x, other):
    c = overlap(x - other)
    density = (capacity(other) - c * capacity(x)) / (1 - c**2)
    return (x - other) / 0.8**2 * c * density / capacity(x) - x


@pytest.mark.parametrize("mutants", [None, [0.9, -0.2, 0.1]])
def test_pairs(mutants):
    model = shipped("gaussian_competition").with_params(sigma_C=0.8)
    result = ed.trait_evolution(model, "x", np.linspace(-1.5, 1.4, 7), mutants=mutants)
    x, y = np.meshgrid(result.resident, result.mutant, indexing="ij")
    coexist = (fitness(y, x) > 0) & (fitness(x, y) > 0)
    assert coexist.any() and not coexist[x != y].all()
    assert (result.coexist == coexist).all()
    assert result.reverse_fitness.values == approx(fitness(x, y))
    assert result.gradient_resident.values[coexist] == approx(gradient(x[coexist], y[coexist]))
    assert result.gradient_mutant.values[coexist] == approx(gradient(y[coexist], x[coexist]))
    assert np.isnan(result.gradient_mutant.values[~coexist]).all()


def test_no_pair_coexists():
    result = ed.trait_evolution(shipped("gaussian_competition"), "x", [0.1])
    assert not result.coexist.any()
    assert result.attrs["result"] == "trait_evolution"


def test_a_fitness_function_knows_one_resident_only():
    result = ed.mutual_invasibility(line(curvature=0), "x", [-1, 1, 2])
    assert result.coexist.values.tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    with pytest.raises(ed.ModelError, match="one resident only"):
        ed.trait_evolution(line(), "x")
