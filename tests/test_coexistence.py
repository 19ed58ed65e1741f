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


def pair_gradient(x, other, supply):
    """On x, where each morph has the capacity `supply` − 0.3 x² and a kernel of variance 0.09."""
    c = np.exp(-((x - other) ** 2) / 0.18)
    density = (supply - 0.3 * other**2 - c * (supply - 0.3 * x**2)) / (1 - c**2)
    return -0.6 * x + (x - other) / 0.09 * c * density


def assert_pairs_have(result, supply):
    x, y = np.meshgrid(result.resident, result.mutant, indexing="ij")
    chosen = result.coexist.values
    x, y, supply = x[chosen], y[chosen], np.broadcast_to(supply, chosen.shape)[chosen]
    assert chosen.sum() > 4
    assert result.gradient_resident.values[chosen] == approx(pair_gradient(x, y, supply))
    assert result.gradient_mutant.values[chosen] == approx(pair_gradient(y, x, supply))


COMPETITION = """
    dN[i]/dt = N[i] * (R - 0.3 * x[i]^2 - sum(exp(-(x[i] - x[j])^2 / 0.18) * N[j]))
    species N = 1
    trait x = 0.1 in [-1, 1]
"""


@pytest.mark.parametrize("mutants", [None, [0.9, -0.3, 0.1]])
@pytest.mark.parametrize(("branch", "supply"), [(0, 3), (1, 1), (None, 1)])
def test_pairs_keep_to_the_branch(branch, supply, mutants):
    bistable = "dR/dt = -(R - 1) * (R - 2) * (R - 3)\nvariable R = 0.9"
    model = ed.Model.from_equations(COMPETITION + bistable)
    result = ed.trait_evolution(model, "x", np.linspace(-1, 1, 6), mutants=mutants, branch=branch)
    assert_pairs_have(result, supply)


def test_each_pair_is_on_the_attractor_of_its_resident():
    """The mean trait moves the threshold, so the start leads up for x < 0 and down for x > 0."""
    bistable = "dR/dt = -(R - 1) * (R - 2 - sum(x[j] * N[j]) / N / 2) * (R - 3)\nvariable R = 2"
    model = ed.Model.from_equations(COMPETITION + bistable)
    values = np.linspace(-1, 1, 6)
    assert_pairs_have(ed.trait_evolution(model, "x", values), np.where(values < 0, 3, 1)[:, None])


def test_a_predator_that_needs_both_morphs_comes_back_on_a_branch():
    """One morph has a density of at most 3, and the predator holds their total at 4."""
    model = ed.Model.from_equations(
        COMPETITION.replace("(R -", "(R - P -")
        + """dR/dt = -(R - 1) * (R - 2 - sum(x[j] * N[j]) / N / 2) * (R - 3)
        dP/dt = P * (N - 4)
        species P = 0.1
        variable R = 2"""
    )
    result = ed.trait_evolution(model, "x", [-0.6, -0.3, 0.3, 0.6], branch=0)
    assert (result.attractors == 2).all()
    expected = 0.6 * 0.3 - 0.6 / 0.09 * np.exp(-2) * 2
    assert result.gradient_resident.values[1, 2] == approx(expected)


def test_a_cluster_keeps_to_the_branch_too(client):
    bistable = "dR/dt = -(R - 1) * (R - 2) * (R - 3)\nvariable R = 0.9"
    model = ed.Model.from_equations(COMPETITION + bistable)
    result = ed.trait_evolution(model, "x", np.linspace(-1, 1, 6), branch=0, client=client)
    assert_pairs_have(result, 3)


def test_a_bistable_variable_is_found_beside_two_species():
    more = "dR/dt = -(R - 1) * (R - 2) * (R - 3)\nvariable R = 0.9\n"
    model = ed.Model.from_equations(COMPETITION + more + "dP/dt = P * (1 - P)\nspecies P = 1")
    for seed in range(6):
        plot = ed.pairwise_invasibility(model, "x", np.linspace(-1, 1, 6), seed=seed)
        assert (plot.attractors == 2).all()
