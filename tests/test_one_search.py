"""Diagrams and tracks agree with the full search, and all three with brute force."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from zoo import shipped

import evodyn as ed

# Competition for two bumps of resources, with an advantage to the larger type.
BUMPS = """
    dN[i]/dt = N[i] * (1 - sum(exp(-(x[i] - x[j]) * (x[i] - x[j] + q) / (2 * s^2)) * N[j]) / K(x[i]))
    K(z) = exp(-z^2 / 2) + h * exp(-(z - c)^2 / (2 * w^2))
    species N = 0.5
    trait x = 0 in [-2, 2]
    q = 0, s = 1, h = 0.5, c = 1, w = 0.3"""  # noqa: E501
PARTNERS = """
    dN[i]/dt = N[i] * (1 - N + 0.1 * x[i]^2 + k * x[i] * xbar - x[i] * sum(y[j] * P[j]) / P)
    dP[i]/dt = P[i] * (1 - P - (y[i] - xbar)^2 / 2)
    xbar = sum(x[j] * N[j]) / N
    species N = 1; species P = 1
    trait x of N = 0.1 in [-1, 1]; trait y of P = 0 in [-1, 1]
    k = 0.2, unused = 0"""
text = cache(ed.Model.from_equations)


def generated(seed):
    random = np.random.default_rng(seed)
    c = random.choice([-1, 1]) * random.uniform(0.8, 1.7)
    return text(BUMPS).with_params(q=random.uniform(-0.5, 0.5), c=c, w=random.uniform(0.08, 0.4))


def brute_force(q, s, h, c, w):
    """Each strategy's value, label and global verdict, from the fitness in closed form."""

    def log_capacity(z):
        return np.log(np.exp(-(z**2) / 2) + h * np.exp(-((z - c) ** 2) / (2 * w**2)))

    def fitness(y, x):
        return log_capacity(y) - log_capacity(x) + (y - x) * (y - x + q) / (2 * s**2)

    def gradient(x):
        return fitness(x + 1e-20j, x).imag / 1e-20

    grid = np.linspace(-2, 2, 8001)
    sign = np.sign(gradient(grid))
    roots = [
        (brentq(gradient, *grid[at : at + 2]), sign[at] > 0) for at in np.flatnonzero(np.diff(sign))
    ]
    roots = [(-2, True)] * int(sign[0] < 0) + roots + [(2, True)] * int(sign[-1] > 0)
    labels = {(1, 1): "css", (1, 0): "branching", (0, 1): "garden-of-eden", (0, 0): "repeller"}
    found = []
    for x, attracts in roots:
        resists = (fitness(np.clip([x - 1e-4, x + 1e-4], -2, 2), x) <= 0).all()
        safe = resists and fitness(grid, x).max() < 1e-9
        found.append((approx(x, abs=1e-6), labels[attracts, resists], safe))
    return found


def full_search(model):
    found = ed.singular_strategies(model, "x")
    return [(one.traits["x"], one.label, one.globally_uninvadable) for one in found]


@pytest.mark.parametrize("seed", range(2))
def test_a_diagram_agrees_at_every_node(seed):
    model = generated(seed)
    diagram = ed.regimes(model, "x", {"s": (0.4, 2), "h": (0.02, 0.9)}, points=14)
    assert not diagram.undecided.any()
    for i, j in np.ndindex(14, 14):
        node = diagram.isel(s=i, h=j)
        there = model.with_params(s=node.s.item(), h=node.h.item())
        rows = zip(node.x.values, node.label.values, node.globally_uninvadable.values, strict=True)
        found = [row for row in rows if row[1]]
        assert found == brute_force(**there.params)
        if (14 * i + j) % 23 == 1:
            assert full_search(there) == brute_force(**there.params)


@pytest.mark.parametrize("seed", range(6))
def test_a_track_agrees_at_every_step(seed):
    model = generated(seed).with_params(s=np.random.default_rng(seed).uniform(0.7, 2))
    path = ed.track(model, {"x": 0}, {"h": (0.02, 1.5)}, steps=20)
    assert path.attrs["outcome"] in ("completed", "returned")
    at_events = np.isin(path.h.values, path.event_at.values)
    for at in np.flatnonzero(~at_events):
        step = path.isel(step=at)
        there = model.with_params(h=step.h.item())
        found = step.x.item(), step.label.item(), step.globally_uninvadable.item()
        assert found in brute_force(**there.params)
        if at % 9 == 1:
            assert (approx(found[0], abs=1e-7), *found[1:]) in full_search(there)


@pytest.mark.parametrize(
    ("k", "label"), [(0.2, "invadable"), (0, "invadable"), (-0.2, "branching")]
)
def test_branching_needs_two_types_that_coexist(k, label):
    """Types at ±ε, beside the same partner, have the fitness −2 k ε² against each other."""
    model = text(PARTNERS).with_params(k=k)
    found = ed.singular_strategy(model, {"x": 0.1, "y": 0})
    assert (found.label, found.convergence_stable, found.uninvadable) == (label, True, False)


def test_coexistence_begins_at_an_event_and_on_a_boundary():
    model = text(PARTNERS)
    path = ed.track(model, {"x": 0.1, "y": 0}, {"k": (0.2, -0.23)}, steps=4)
    assert path.event.values.tolist() == ["branching"]
    assert path.event_at.item() == approx(0, abs=1e-7)
    diagram = ed.regimes(model, ["x", "y"], {"k": (0.2, -0.23), "unused": (0, 1)}, points=3)
    assert diagram.boundary_kind.values.tolist() == ["branching"]
    assert diagram.boundary_k.values == approx(0, abs=1e-6)


def test_a_strategy_on_a_bound_is_listed_once():
    model = shipped("gadgil_dispersal").with_params(y=[200.0, 600, 650])
    assert [one.traits["a"] for one in ed.singular_strategies(model, "a")] == [0]


def test_no_strategy_is_invented_where_fitness_jumps():
    model = text("""
        dN[i]/dt = N[i] * (r - b * x[i] - N - sum(if(x[j] >= x[i], 0.5, 0) * N[j]))
        species N = 1; trait x = 0.3 in [0, 1]; r = 2, b = 1""")
    found = ed.singular_strategies(model, "x")
    assert found == [] and "substitutions" in " ".join(found.notes)
    diagram = ed.regimes(model, "x", {"r": (2, 3), "b": (0.5, 1)}, points=3)
    assert (diagram.regime == "no-gradient").all() and "substitutions" in diagram.reason[
        0, 0
    ].item()
    with pytest.raises(ed.ConvergenceError, match="jumps.*substitutions"):
        ed.singular_strategy(model, {"x": 0.3})
    with pytest.raises(ed.ConvergenceError, match="jumps.*substitutions"):
        ed.track(model, {"x": 0.3}, {"r": (2, 3)})


def test_rounding_is_no_invader():
    """The terms of this fitness cancel near the resident, so it moves in steps of 1e-16."""

    def fitness(mutant, resident, p):
        y, x = mutant["x"], resident["x"]
        return 1 - 2.718281828459045 ** (p["a"] * (y - x) + y**2 / 2 - x**2 / 2)

    model = ed.Model.from_fitness(fitness, {"x": ed.Trait(0, (-2, 2))}, {"a": 0.36})
    for a in np.linspace(0.1, 0.9, 9):
        assert ed.singular_strategy(model.with_params(a=a), {"x": 0}).globally_uninvadable
