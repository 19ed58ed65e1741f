"""Fitness that is discontinuous at the resident, and what must not be taken for that."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import shipped, single

import evodyn as ed
from evodyn._invasion.gradient import derivatives_of

text = ed.Model.from_equations

FOOD_WEB = """
    dN[i]/dt = N[i] * (0.3 * x[i]^-0.25 * (g(x[i]) * R + sum(g(x[i] - x[j]) * N[j]))
        - 0.1 * x[i]^-0.25 - sum(if(abs(x[i] - x[j]) < 0.25, 0.1, 0) * N[j])
        - sum(g(x[j] - x[i]) * N[j]))
    dR/dt = 10 - 0.1 * R - R * sum(g(x[j]) * N[j])
    g(z) = if(z > 0, exp(-(z - 2)^2) / sqrt(2 * pi), 0)
    species N = 1
    variable R = 10
    trait x = 2 in [0.1, 15]"""

# A type feels its equals with weight 1, larger types with `up` and smaller ones with `down`.
CROWDING = "sum(if(x[j] > x[i], up, if(x[j] < x[i], down, 1)) * N[j])"
DECLARED = "species N = 0.5\ntrait x = 0.5 in [0, 1]\nup = 1.5, down = 0.5"
HIERARCHIES = {
    "equilibrium": f"dN[i]/dt = N[i] * (r - x[i] - {CROWDING})\nr = 2",
    "cycle": f"dN[i]/dt = N[i] * (r + sin(2 * pi * t) - x[i] - {CROWDING})\nr = 2\nperiod 1",
    "map": f"N[i](t+1) = N[i] * exp(r - x[i] - {CROWDING})\nr = 2",
    "chaos": f"N[i](t+1) = N[i] * exp(r - x[i] - {CROWDING})\nr = 3.5",
    "noise": f"N[i](t+1) = N[i] * exp(r + e - x[i] - {CROWDING})\nr = 2\nnoise e = normal(0, 0.2)",
}
hierarchies = {name: text(f"{rule}\n{DECLARED}") for name, rule in HIERARCHIES.items()}


def jump_at(model, resident=None):
    with pytest.raises(ed.ConvergenceError, match="jumps.*ed.substitutions") as caught:
        ed.selection_gradient(ed.attractor(model, resident))
    return caught.value


@pytest.mark.parametrize("name", hierarchies)
def test_a_hierarchy_has_no_gradient_on_any_orbit(name):
    """The mean density is r − x, and a neighbour's fitness is that times 1 − its weight."""
    model = hierarchies[name]
    density = model.params["r"] - 0.5
    jump = jump_at(model)
    assert jump.trait == "x"
    within = 1e-2 if name in ("chaos", "noise") else 1e-8
    assert [jump.below, jump.above] == pytest.approx([-density / 2, density / 2], rel=within)
    run = ed.evolve(model, {"x": 0.5})
    assert (run.outcome, run.x.values.tolist()) == ("fitness-jump", [[0.5]])
    assert "jumps" in run.reason and "substitutions" in run.reason


@pytest.mark.parametrize(
    ("up", "down", "words"),
    [
        (1.5, 0.5, "larger mutants invade, and smaller ones do not"),
        (0.5, 1.5, "smaller mutants invade, and larger ones do not"),
        (0.5, 0.5, "both"),
        (1.5, 1.5, "neither"),
        (1, 0.5, "both"),  # on the side with no jump, the slope of −1 decides
        (1.5, 1, "neither"),
        (1, 1 - 1e-7, "both"),
    ],
)
def test_the_error_says_which_neighbours_invade(up, down, words):
    jump = jump_at(hierarchies["equilibrium"].with_params(up=up, down=down))
    assert words in str(jump) and "x = 0.5" in str(jump)
    assert [jump.below, jump.above] == pytest.approx([1.5 * (1 - up), 1.5 * (1 - down)], abs=1e-9)
    assert pickle.loads(pickle.dumps(jump)).above == jump.above


def test_a_jump_at_a_bound():
    jump = jump_at(hierarchies["equilibrium"], {"x": 0})
    assert np.isnan(jump.below) and jump.above == pytest.approx(1)


def test_a_neighbour_that_leaves_no_offspring():
    model = text("""
        N[i](t+1) = N[i] * 2 * sum(if(x[i] >= x[j], 1, 0) * N[j]) / N / (1 + N)
        species N = 0.5
        trait x = 0.5 in [0, 1]""")
    jump = jump_at(model)
    assert (jump.below, jump.above) == (-np.inf, 0)


def test_a_kernel_that_is_cut_off_at_equal_sizes():
    model = text(FOOD_WEB)
    density = ed.attractor(model).mean["N"].item()
    predation = density * np.exp(-4) / np.sqrt(2 * np.pi)
    jump = jump_at(model)
    assert [jump.below, jump.above] == pytest.approx([-predation, 0.3 * 2**-0.25 * predation])
    assert ed.evolve(model, {"x": 2.0}).outcome == "fitness-jump"
    run = ed.substitutions(model, {"x": 2.0}, steps=12, mutation_sd=0.01)
    assert run.outcome == "time" and np.nanmax(run.x[-1]) > 2
    assert run.gradient_x.isnull().all()


def test_the_traits_that_do_not_jump_keep_their_gradient():
    rule = f"dN[i]/dt = N[i] * (2 - y[i]^2 - {CROWDING})\ntrait y = 0.3 in [-1, 1]"
    model = text(f"{rule}\n{DECLARED}")
    gradient = ed.selection_gradient(ed.attractor(model))
    assert float(gradient["y"]) == pytest.approx(-0.6)
    with pytest.raises(ed.ConvergenceError, match="no selection gradient in x"):
        gradient["x"]
    assert ed.evolve(model, {"y": 0.3}).y.values[-1, 0] == pytest.approx(0, abs=1e-6)


THRESHOLD = "- drop * if(x[i] > 0.6, 1, 0)"
CLIFF = "species N = 0.5\ntrait x = 0.2 in [0, 1]\ndrop = 0.3"
cliffs = {
    "equilibrium": text(f"dN[i]/dt = N[i] * (1 + x[i] {THRESHOLD} - N)\n{CLIFF}"),
    "cycle": text(f"N[i](t+1) = N[i] * exp(2.1 + 0.2 * x[i] {THRESHOLD} - N)\n{CLIFF}"),
    "noise": text(
        f"N[i](t+1) = N[i] * exp(1 + e + x[i] {THRESHOLD} - N)\nnoise e = normal(0, 0.1)\n{CLIFF}"
    ),
    "unseen in the density": ed.Model.from_fitness(
        lambda y, x, p: y["x"] - x["x"] - p["drop"] * (1.0 * (y["x"] > 0.6) - (x["x"] > 0.6)),
        {"x": ed.Trait(0.2, (0, 1))},
        {"drop": 1e-3},
    ),
}


def test_a_threshold_is_a_jump_only_for_a_resident_right_on_it():
    model = cliffs["equilibrium"]
    assert jump_at(model, {"x": 0.6}).above == pytest.approx(-0.3)
    for gap in [1e-3, 1e-5, 1.5e-8, 1e-9, 1e-12]:
        for x in (0.6 - gap, 0.6 + gap):
            gradient = ed.selection_gradient(ed.attractor(model, {"x": x}))["x"]
            assert (gradient.value, gradient.error) == pytest.approx((1, 0), abs=1e-9)


def test_one_of_two_morphs_on_a_threshold():
    model = text(f"""
        dN[i]/dt = N[i] * (1 {THRESHOLD} - sum(exp(-(x[i] - x[j])^2 / 0.02) * N[j]))
        {CLIFF}""")
    assert "x = 0.6 (morph 1)" in str(jump_at(model, {"x": [0.2, 0.6]}))


@pytest.mark.parametrize("name", cliffs)
def test_evolution_stops_where_fitness_drops(name):
    run = ed.evolve(cliffs[name], {"x": 0.5})
    assert run.outcome == "fitness-jump" and "substitutions" in run.reason
    assert run.x.values[-1, 0] == pytest.approx(0.6, abs=1e-12)


def test_evolution_goes_on_where_fitness_steps_up():
    run = ed.evolve(cliffs["equilibrium"].with_params(drop=-0.3), {"x": 0.5})
    assert (run.outcome, run.x.values[-1, 0]) == ("boundary", 1)


def test_a_cut_off_that_moves_with_the_resident_is_never_reached():
    def fitness(mutant, resident, p):
        step = mutant["x"] - resident["x"]
        return step * (0.7 - resident["x"]) - 0.5 * (jnp.abs(step) > 0.01)

    run = ed.evolve(ed.Model.from_fitness(fitness, {"x": ed.Trait(0.2, (0, 1))}), {"x": 0.2})
    assert (run.outcome, run.x.values[-1, 0]) == ("converged", pytest.approx(0.7, abs=1e-6))


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9, 1e-11])
def test_a_steep_kernel_is_no_jump(width):
    def growth(trait, env, p):
        def weight(other, n):
            return (1 - 0.5 * jnp.tanh((trait["x"] - other["x"]) / p["width"])) * n

        return 1 - env.sum("N", weight)

    model = single(growth, 0.5, "continuous", {"width": width})
    assert float(ed.selection_gradient(ed.attractor(model))["x"]) == pytest.approx(0.5 / width)


@pytest.mark.parametrize("power", [1, 0.5, 0.1])
@pytest.mark.parametrize("x", [0, 0.5], ids=["at-a-bound", "inside"])
def test_a_corner_or_a_cusp_is_no_jump(power, x):
    def growth(trait, env, p):
        return 1 - jnp.abs(trait["x"] - p["at"]) ** p["power"] - env.total("N")

    model = single(growth, 0.5, "continuous", {"at": x, "power": power})
    gradient = ed.selection_gradient(ed.attractor(model, {"x": x}))["x"]
    if x:
        assert abs(gradient.value) < gradient.error
    else:
        assert gradient.value <= -1 + 1e-6


def test_a_corner_has_no_sharp_curvature():
    model = single(lambda t, env, p: 1 - jnp.abs(t["x"] - 0.5) - env.total("N"), 1, "continuous")
    value, error = derivatives_of(ed.attractor(model)._resident, [(0, ("x", "x"))])
    assert value[0] < -1e3 and error[0] > 1e2


def test_rounding_at_a_double_root_is_no_step():
    """Residents that never move fill both patches, so every rate of moving is neutral."""
    gradient = ed.selection_gradient(ed.attractor(shipped("holt_two_patch"), {"eps": 0}))["eps"]
    assert abs(gradient.value) < gradient.error < 1e-9


@pytest.mark.parametrize("speed", [1, 1e12])
def test_the_rounding_of_terms_that_cancel_is_no_jump(speed):
    def fitness(mutant, resident, p):
        y, x = mutant["x"], resident["x"]
        return speed * (1 - jnp.exp(0.36 * (y - x) - (y - x) ** 2 + y**2 / 2 - x**2 / 2))

    model = ed.Model.from_fitness(fitness, {"x": ed.Trait(0, (-2, 2))})
    for offset in np.linspace(-1e-7, 1e-7, 41):
        slope = ed.selection_gradient(ed.attractor(model, {"x": offset - 0.36}))["x"]
        assert slope.value / speed == pytest.approx(-offset, abs=1e-9)
