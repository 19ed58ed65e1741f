"""Trajectories of the canonical equation, against closed forms and independent integrations."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import shipped, single

import evodyn as ed

IFD_10 = {"alpha_H": 0.17909486339255642, "beta_H": 0.7856476003570121}
IFD_5 = {"alpha_H": 0.3292538508368733, "beta_H": 0.8918537008628015}


def _line(mutant, resident, p):
    x = (resident["x"] - p["origin"]) / p["unit"]
    gradient = jnp.polyval(p["c"], x) + p["fade"] * jnp.exp(-jnp.abs(x)) - p["kink"] * jnp.sign(x)
    return (mutant["x"] - resident["x"]) / p["unit"] * gradient


def line(c, bounds=(-2, 2), **params):
    """One trait whose gradient is the cubic with coefficients `c`, highest first."""
    trait = ed.Trait(np.clip(0.5, *bounds), bounds)
    params = {"c": c, "fade": 0, "kink": 0, "origin": 0, "unit": 1} | params
    return ed.Model.from_fitness(_line, {"x": trait}, params)


def _plane(mutant, resident, p):
    z = jnp.array([resident["x"], resident["y"]])
    gradient = jnp.asarray(p["A"]) @ z + p["b"] - p["damping"] * (z @ z) * z
    return (jnp.array([mutant["x"], mutant["y"]]) - z) @ gradient


def plane(A, b=(0, 0), damping=0):
    """Two traits whose gradient is A z + b − damping |z|² z."""
    traits = {"x": ed.Trait(0, (-2, 2)), "y": ed.Trait(0, (-2, 2))}
    return ed.Model.from_fitness(_plane, traits, {"A": A, "b": b, "damping": damping})


def _driven(trait, env, p):
    """The resident's trait moves the ecology, and the gradient is linear in the density."""
    N = env.total("N")
    X = env.sum("N", lambda other, n: other["x"] * n) / N
    ecology = p["sign"] * X + jnp.polyval(p["ecology"], N - 2)
    return ecology + (trait["x"] - X) * jnp.polyval(p["selection"], N - 2)


def driven(**params):
    return single(_driven, 3.0, "continuous", params, (0, (-1, 2)))


def last(run, name):
    return run[name].values[-1, 0]


def test_holt_at_a_given_time():
    run = ed.evolve(shipped("holt_two_patch"), {"eps": 0.5}, until=0.02)
    assert run.outcome == "time"
    assert run.time.values[-1] == 0.02
    assert last(run, "eps") == pytest.approx(0.2537540455, abs=2e-7)
    assert (np.diff(run.time) > 0).all()
    assert run.eps.dims == ("time", "morph")
    assert run.N.dims == ("time", "morph", "N_class")
    assert json.loads(run.evolving) == ["eps"]


def test_interpolated_rows_agree_with_solved_residents():
    model = shipped("holt_two_patch")
    run = ed.evolve(model, {"eps": 0.5}, until=0.02)
    for row in np.flatnonzero(~run.solved.values)[::50]:
        found = ed.attractor(model, {"eps": run.eps.values[row, 0]})
        miss = float(ed.selection_gradient(found)["eps"]) - run.gradient_eps.values[row, 0]
        assert abs(miss) <= run.gradient_error_eps.values[row, 0]
        assert run.N.values[row] == pytest.approx(found.mean["N"], rel=1e-5)


@pytest.mark.parametrize("eps", [0.5, 0])
def test_holt_ends_at_the_bound_where_mutants_are_neutral(eps):
    run = ed.evolve(shipped("holt_two_patch"), {"eps": eps})
    assert (run.outcome, last(run, "eps")) == ("boundary", 0)
    assert last(run, "gradient_eps") * last(run, "N").sum() == pytest.approx(-43.448, abs=1e-3)


def test_predator_and_prey_spiral_in_to_the_ideal_free_distribution():
    run = ed.evolve(shipped("van_baalen_rigid"), {"alpha_H": 0.17, "beta_H": 0.78})
    assert run.outcome == "converged"
    for name, at_one in (("alpha_H", 0.18483847), ("beta_H", 0.78443026)):
        assert last(run, name) == pytest.approx(IFD_10[name], abs=1e-7)
        assert np.interp(1, run.time, run[name][:, 0]) == pytest.approx(at_one, abs=1e-5)


def test_five_patches_run_to_extinction_along_invariant_loops():
    run = ed.evolve(shipped("van_baalen_rigid").with_params(n=5), IFD_5)
    assert run.outcome == "extinct"
    assert (run.kind.values[0], run.kind.values[-1]) == ("quasiperiodic", "extinct")


def test_on_a_limit_cycle_with_another_trait_reaching_its_bound():
    run = ed.evolve(shipped("schreiber_saltzman"), {"m": 0.02, "mu": 0.05})
    assert (run.outcome, last(run, "m")) == ("boundary", 0)
    assert last(run, "mu") == pytest.approx(0.100906346, abs=1e-7)
    assert run.period.values[-1] == pytest.approx(27.0787467, abs=1e-4)


def test_under_noise():
    run = ed.evolve(shipped("seed_bank"), {"g": 0.3})
    assert run.outcome == "converged"
    assert last(run, "g") == pytest.approx(21 / 46, abs=3e-3)


def test_from_an_equilibrium_through_period_doubling_into_chaos():
    def growth(trait, env, p):
        return jnp.exp(3 + trait["x"] - jnp.exp(trait["x"] ** 2 / 4) * env.total("N"))

    def velocity(_, x):  # On every attractor, the mean of N makes the mean of ln G zero.
        return (3 + x) * np.exp(-(x**2) / 4) * (1 - (3 + x) * x / 2)

    run = ed.evolve(single(growth, 1.0, "discrete", trait=(0, (-2, 2))), {"x": -1.2}, tol=1e-6)
    assert {"equilibrium", "cycle", "chaotic"} <= set(run.kind.values)
    assert run.outcome == "converged"
    assert last(run, "x") == pytest.approx((np.sqrt(17) - 3) / 2, abs=1e-3)
    times = run.time.values
    exact = solve_ivp(velocity, times[[0, -1]], [-1.2], dense_output=True, rtol=1e-9, atol=1e-12)
    assert run.x.values[:, 0] == pytest.approx(exact.sol(times)[0], abs=1e-2)


@pytest.mark.parametrize(
    ("model", "start", "outcome", "end"),
    [
        (line([-1, 0, 0, 0]), 0.5, "converged", 0),
        (line([0, 1, 0, 0]), -0.5, "converged", 0),
        (line([0, 1, 0, 1e-9]), -0.5, "boundary", 2),
        (line([0, 0, 1, 0]), 1e-10, "boundary", 2),
        (line([0, 0, 0, 0], kink=1), 0.7, "converged", 0),
        (line([0, 0, 0, 0]), 0.3, "converged", 0.3),
    ],
    ids=["algebraic", "semi-stable", "bottleneck", "beside-a-repeller", "kink", "neutral"],
)
def test_slow_motion_is_not_taken_for_rest(model, start, outcome, end):
    run = ed.evolve(model, {"x": start})
    assert run.outcome == outcome
    assert last(run, "x") == pytest.approx(end, abs=1e-5)


def test_a_start_on_a_repeller_stays_and_says_so():
    run = ed.evolve(line([0, 0, 1, 0]), {"x": 0}, until=3)
    assert run.time.values.tolist() == [0, 3]
    assert (run.x == 0).all()
    assert "repels" in run.reason


def test_runaway_traits():
    everywhere = (-np.inf, np.inf)
    assert ed.evolve(line([0, 0, 0, 1], everywhere), {"x": 0.5}).outcome == "unbounded"
    fading = line([0, 0, 0, 0], everywhere, fade=1)
    assert ed.evolve(fading, {"x": 0.5}, tol=1e-5).outcome == "unbounded"
    run = ed.evolve(fading, {"x": 0.5}, until=100)
    assert last(run, "x") == pytest.approx(np.log(100 + np.exp(0.5)), abs=1e-5)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-12), (0, 1e12), (1e6, 1)])
def test_units_change_nothing(origin, unit):
    model = line([0, 0, -1, 0], (origin - 2 * unit, origin + 2 * unit), origin=origin, unit=unit)
    run = ed.evolve(model, {"x": origin + unit}, rate=1e-9, until=2e9 * unit**2)
    assert (last(run, "x") - origin) / unit == pytest.approx(np.exp(-2), abs=1e-6)


def test_rates_far_apart():
    model, start = plane([[-1, 1], [0, -1]], (0, 1)), {"x": -1, "y": -1}
    halfway = ed.evolve(model, start, rate={"y": 1e-9}, until=1e9)
    assert last(halfway, "x") == pytest.approx(1 - 2 / np.e, abs=1e-6)
    run = ed.evolve(model, start, rate={"y": 1e-9})
    assert run.outcome == "converged"
    assert [last(run, "x"), last(run, "y")] == pytest.approx([1, 1], abs=1e-6)


def test_a_trait_leaves_its_bound_again():
    # x = 2 − t, and y falls at the rate x until it meets its bound, which holds it until t = 2.
    run = ed.evolve(plane([[0, 0], [-1, 0]], (-1, 0)), {"x": 2, "y": -1}, until=3)
    assert run.y.min() == -2
    assert last(run, "y") == pytest.approx(-1.5, abs=1e-6)


def test_a_covariance_bends_the_path_but_not_its_end_at_a_bound():
    from scipy.linalg import expm

    A, b, rate = np.array([[-2, 0.5], [0.5, -1]]), np.array([0, 3]), [[1, 0.8], [0.8, 1]]
    early = ed.evolve(plane(A, b), {"x": 0, "y": 0}, rate=rate, until=0.3)
    centre = np.linalg.solve(A, -b)
    exact = centre - expm(0.3 * np.array(rate) @ A) @ centre
    assert [last(early, "x"), last(early, "y")] == pytest.approx(exact, abs=1e-6)
    run = ed.evolve(plane(A, b), {"x": 0, "y": 0}, rate=rate)
    assert (run.outcome, last(run, "y")) == ("boundary", 2)
    assert last(run, "x") == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(("growth", "damping"), [(1, 1), (0, 0)], ids=["limit", "neutral"])
def test_trait_cycles(growth, damping):
    run = ed.evolve(plane([[growth, -1], [1, growth]], damping=damping), {"x": 0.8, "y": 0})
    assert run.outcome == "cycle"
    assert run.trait_period == pytest.approx(2 * np.pi, rel=1e-4)


def test_a_slow_spiral_is_not_a_cycle():
    run = ed.evolve(plane([[-1e-4, -1], [1, -1e-4]]), {"x": 0.1, "y": 0}, max_solves=80)
    assert run.outcome == "unresolved"
    assert "max_solves" in run.reason
    assert run.time.values[-1] > 10 * np.pi


def test_a_kink_is_not_taken_for_rest():
    def fitness(mutant, resident, p):
        return -3 * jnp.abs(mutant["x"] - mutant["y"]) - (mutant["y"] - 1) ** 2

    model = ed.Model.from_fitness(fitness, {"x": ed.Trait(0, (-2, 2)), "y": ed.Trait(0, (-2, 2))})
    run = ed.evolve(model, {"x": 0.71, "y": 0.7})
    # The true path runs along x = y to (1, 1).
    assert last(run, "x") == pytest.approx(1, abs=1e-3)


def test_a_kink_just_beside_the_path_does_not_hold_it_up():
    """The path leaves an edge at a glancing angle, at x = 0.8672."""
    run = ed.evolve(shipped("gadgil_dispersal"), {"a": 0.5, "x": 0.5}, until=0.02, max_solves=1000)
    assert run.outcome == "time" and last(run, "x") > 0.9


def test_traits_slide_along_a_cap_in_the_growth_rule():
    run = ed.evolve(shipped("gadgil_dispersal"), {"a": 0.722, "x": 1.085}, until=0.002)
    assert (run.outcome, run.event.values.tolist()) == ("time", ["edge"])
    assert run.time.values[-1] == 0.002
    sliding = run.sel(time=slice(1.01 * run.event_at.item(), 0.00199))
    assert (np.abs(sliding.gradient_a) < sliding.gradient_error_a).all()  # the sides disagree
    assert (np.diff(sliding.x[:, 0]) > 0).all()


def test_a_trait_stops_when_another_at_its_bound_makes_it_idle():
    model = shipped("gadgil_dispersal").with_params(y=[300, 600, 900], psi=[0, 0, 0])
    run = ed.evolve(model, {"a": 0.005, "x": 1}, max_solves=100)
    assert (run.outcome, last(run, "a")) == ("boundary", 0)
    assert last(run, "x") == pytest.approx(1, abs=1e-3)


def test_suicide_is_located():
    run = ed.evolve(shipped("allee_suicide"), {"x": 0.5})
    assert (run.outcome, run.event.values.tolist()) == ("extinct", ["suicide"])
    assert last(run, "x") == pytest.approx(1.3537287, abs=2e-7)
    assert run.N.values[-2:, 0] == pytest.approx([1, 0], abs=2e-3)


@pytest.mark.parametrize("weighted", [True, False])
def test_gradual_extinction(weighted):
    model = driven(sign=-1, ecology=[0, 0, -1, -1], selection=[0, 1])  # N = 1 − x
    run = ed.evolve(model, {"x": 0}, density_weighted=weighted)
    assert (run.outcome, run.event.values.tolist()) == ("extinct", ["extinction"])
    assert last(run, "x") == pytest.approx(1, abs=3e-6)


def test_a_resident_that_cannot_persist():
    run = ed.evolve(driven(sign=-1, ecology=[0, 0, -1, -1], selection=[0, 1]), {"x": 1.5})
    assert (run.outcome, run.sizes["time"]) == ("extinct", 1)


def test_jumps_between_attractors_make_a_cycle():
    # With u = N − 2, x = u³ − u and dx/dt = −u: the relaxation cycle of van der Pol.
    model = driven(sign=1, ecology=[-1, 0, 1, 0], selection=[-1, 0])
    run = ed.evolve(model, {"x": 0}, density_weighted=False)
    assert (run.outcome, set(run.event.values)) == ("cycle", {"jump"})
    assert run.trait_period == pytest.approx(3 - 2 * np.log(2), abs=1e-5)
    places = run.x.sel(time=run.event_at, method="nearest")
    assert np.abs(places.values) == pytest.approx(2 / 27**0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resident": {}}, "names none"),
        ({"until": -1}, "until"),
        ({"rate": -1}, "0 or more"),
        ({"rate": 0}, "nothing can evolve"),
        ({"rate": {"alpha": 1}}, "Did you mean 'alpha_H'"),
        ({"rate": [1, 1]}, "2 × 2"),
        ({"rate": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"rate": [[1, 0.5], [0.5, 1]]}, "different species"),
        ({"max_morphs": 0}, "max_morphs"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.evolve(shipped("van_baalen_rigid"), **({"resident": IFD_10} | options))


def test_evolve_refuses_to_be_differentiated():
    with pytest.raises(ed.ModelError, match="singular_strategy"):
        jax.grad(lambda eps: ed.evolve(shipped("holt_two_patch"), {"eps": eps}))(0.3)


def test_evolution_follows_a_neutral_family_of_cycles():
    """In Lotka and Volterra's model the mean of P is (x − 0.1)/x², which x = 0.2 maximises."""

    def prey(trait, env, p):
        return trait["x"] - 0.1 - trait["x"] ** 2 * env.total("P")

    def predator(trait, env, p):
        return env.sum("H", lambda other, n: other["x"] ** 2 * n) - 0.3

    species = [
        ed.Species("H", prey, 2.0, {"x": ed.Trait(0.5, (0.15, 1))}),
        ed.Species("P", predator, 1.0),
    ]
    run = ed.evolve(ed.Model(species, time="continuous"), {"x": 0.5})
    assert (run.outcome, run.x.values[-1]) == ("converged", pytest.approx(0.2, abs=1e-6))
    assert "neutral family" in run.reason
