"""A variable that cannot leave zero by itself is a population, just as if it were a species."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import evodyn as ed
from evodyn._ecology.populations import translations
from evodyn._ecology.resident import orbits_of
from evodyn._model.community import Community

text = ed.Model.from_equations

# The first trough of I is 1e-791.
EPIDEMIC = """
    dS[i]/dt = S[i] * (0.1 * (1 - 0.5 * x[i]^2 - S) - 365 * (1 - x[i]) * I)
    dI/dt = m + I * (sum(365 * (1 - x[j]) * S[j]) - 73)
    species S = 1
    variable I = 1e-4
    trait x = 0 in [0, 0.7]
    m = 0"""
PREY = """
    dP[i]/dt = P[i] * (N / (1 + N) - d)
    dN/dt = N * (1 - N / K - P / (1 + N))
    species P = 0.5
    variable N = 1
    K = 30, d = 0.05"""
PARASITOID = """
    N[i](t+1) = N[i] * exp(r * (1 - N / 4) - P)
    P(t+1) = N * (1 - exp(-P))
    species N = 1
    variable P = 0.5
    r = 1.5"""


def groups(model, start=None):
    orbit = orbits_of([Community.of(model, None)], [start])
    return [group for _, one in translations(orbit) for group in one.groups]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ("dA/dt = A * (1 - A); dB/dt = B * (A - N)", [(0,), (1,)]),
        ("dA/dt = N * B - A; dB/dt = A - B", [(0, 1)]),
        ("dA/dt = A * (N - 1); dB/dt = A - B", [(0,)]),
        ("dA/dt = 1 - A; dB/dt = N - B", []),
        ("dA/dt = sum(N[j] * (1 - exp(-A))) - A; dB/dt = sum(N[j] * (1 + B))", [(0,)]),
        ("dA/dt = zero + A * N; dB/dt = some + B * N", [(0,)]),
        ("dA/dt = 1 - (some / (some + A))^some; dB/dt = B - min(B, some) * N", [(0,), (1,)]),
        ("dA/dt = max(0, N - 100) - A; dB/dt = exp(-1e6 * N) - B", []),
        ("dA/dt = if(mod(t, 1) < 1e-6, 1, 0) - A; dB/dt = -B; period 1", [(1,)]),
        ("dA/dt = -sqrt(A); dB/dt = if(B > 0, -1, 0)", []),
        ("dA/dt = -A; dB/dt = -B; period 1; at 0: A = A + 1, B = B / 2", [(1,)]),
    ],
)
def test_which_variables_are_populations(rules, expected):
    used = [f"{name} = {value}" for name, value in (("zero", 0), ("some", 0.4)) if name in rules]
    lines = ["dN[i]/dt = N[i] * (1 - N); species N = 1; variable A = 1; variable B = 1", rules]
    assert groups(text("\n".join(lines + used))) == expected


def test_an_epidemic_survives_any_trough():
    found = ed.attractor(text(EPIDEMIC))
    assert (found.mean["S"].item(), found.mean["I"]) == approx((0.2, 0.08 / 365), rel=1e-8)
    assert found.mean["I"].shape == () and found.extinct == ()


def test_its_host_evolves():
    def gradient(x):
        return -0.1 * x + 0.1 * (1 - 0.5 * x**2 - 0.2 / (1 - x)) / (1 - x)

    run = ed.evolve(text(EPIDEMIC), {"x": 0.1})
    assert run.attrs["outcome"] == "converged"
    assert run.x.values[-1].item() == approx(brentq(gradient, 0.1, 0.7), abs=1e-6)


def test_a_survey_across_an_inflow_that_may_be_zero():
    inflows = np.array([1e-3, 0, 1e-2])
    found = ed.survey(text(EPIDEMIC), {"m": inflows})
    true = [brentq(lambda s, m=m: m + (1 - s) / 10 * (s - 0.2), 0, 0.3) for m in inflows]
    assert found.mean_S.values == approx(true, rel=1e-7)


def test_a_simulation_keeps_its_accuracy_in_a_trough():
    def logs(_, z):
        s, i = np.exp(z)
        return [0.1 * (1 - s) - 365 * i, 365 * s - 73]

    run = ed.simulate(text(EPIDEMIC), until=100, samples=11)
    options = {"t_eval": run.time.values, "method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    true = solve_ivp(logs, (0, 100), np.log([1, 1e-4]), max_step=0.01, **options).y
    assert true[1].min() < -1000
    assert run.S.values == approx(np.exp(true[0]), rel=1e-5)


def test_a_prey_stays_positive_and_its_cycle_is_listed_once():
    found = ed.attractor(text(PREY))
    assert (found.kind, found.period) == ("cycle", approx(895.965, rel=1e-6))
    assert found.mean["N"] > 0
    assert pickle.loads(pickle.dumps(found)).mean["N"] == found.mean["N"]
    assert [one.kind for one in ed.attractors(text(PREY).with_params(K=5, d=0.02))] == ["cycle"]


def test_no_state_is_listed_that_a_rare_parasitoid_invades():
    assert all(one.mean["P"] > 0 for one in ed.attractors(text(PARASITOID)))


def test_a_rule_whose_terms_cancel_when_rare():
    run = ed.simulate(text(PARASITOID), until=60, start={"N": 4.0, "P": 1e-40})
    n, p = 4.0, 1e-40
    for _ in range(60):
        n, p = n * np.exp(1.5 * (1 - n / 4) - p), -n * np.expm1(-p)
    assert run.P.values[-1] == approx(p, rel=1e-10)


def test_entries_of_an_array_in_any_order():
    """Waste, the infectious and the exposed. The last two are one population."""

    def stages(env, p):
        waste, infectious, exposed = env["v"]
        infections = 365 * env.total("S") * infectious
        return jnp.array(
            [infectious - waste, 200 * exposed - p["d"] * infectious, infections - 200 * exposed]
        )

    host = ed.Species("S", lambda _, env, p: 0.1 * (1 - env.total("S")) - 365 * env["v"][1], 1.0)
    variable = ed.Variable("v", stages, [0, 1e-4, 0])
    model = ed.Model(host, variables=variable, params={"d": 300.0}, time="continuous")
    infectious = 0.1 * (1 - 300 / 365) / 365
    assert groups(model) == [(1, 2)]
    assert ed.attractor(model).mean["v"] == approx(np.array([1, 1, 1.5]) * infectious, rel=1e-7)
    assert ed.attractor(model.with_params(d=400.0)).extinct == ("v[1]", "v[2]")


def test_what_crosses_zero_is_no_population():
    logistic = "N[i](t+1) = N[i] * exp(1 - N); species N = 1"
    run = ed.simulate(text(f"{logistic}; A(t+1) = -0.5 * A; variable A = 1"), until=5)
    assert run.A.values == approx((-0.5) ** np.arange(6))
    logistic = "dN[i]/dt = N[i] * (1 - N); species N = 1"
    spring = text(f"{logistic}; dA/dt = B; dB/dt = -A; variable A = 1; variable B = 1")
    run = ed.simulate(spring, until=7)
    assert run.A.values == approx(np.cos(run.time.values) + np.sin(run.time.values), abs=1e-7)
    wells = text(f"{logistic}; dA/dt = A * (1 - A^2); variable A = 0.5")
    assert ed.attractor(wells, start={"A": -0.5}).mean["A"] == approx(-1)
    ricker = "N[i](t+1) = N[i] * exp(1 - N); species N = 1"
    flipping = text(f"{ricker}; A(t+1) = 0.9 * A * (2 - A^2); variable A = 1.5")
    assert ed.attractor(flipping).mean["A"] == approx(-np.sqrt(2 - 1 / 0.9))


def test_derivatives_on_a_cycle():
    """A yearly cull. In logs, each rate averages to what the cull takes."""
    model = text("""
        dN[i]/dt = N[i] * (1 - N - P)
        dW/dt = P - 2 * W
        dP/dt = P * (N - d)
        at 0: P = 0.9 * P
        period 1
        species N = 1
        variable W = 0
        variable P = 0.5
        d = 0.3""")

    def means(d):
        found = ed.attractor(model.with_params(d=d)).mean
        return jnp.array([found["N"][0], found["P"]])

    host = 0.3 - np.log(0.9)
    assert np.asarray(means(0.3)) == approx([host, 1 - host], rel=1e-7)
    assert np.asarray(jax.jacfwd(means)(0.3)) == approx([1, -1], rel=1e-6)


def both_ways(seed):
    """A host with a trait, and an enemy that needs enough of it: as variables, and as a species."""
    random = np.random.default_rng(seed)
    speed, cost = np.round([10 ** random.uniform(0, 2), random.uniform(0.2, 0.5)], 2)
    host = f"1.5 - 0.5 * (x[i] - 1)^2 - N / k - exp({cost} * x[i]) * I"
    rules = [
        f"dN[i]/dt = N[i] * ({host}); dI@/dt = {speed} * I@ * (food - 1)",
        f"N[i](t+1) = N[i] * exp(0.4 * ({host})); I@(t+1) = I@ * exp(0.3 * (food - 1))",
        f"dN[i]/dt = N[i] * ({host}); dE@/dt = food * I@ - E@; dI@/dt = {speed} * (E@ - I@)",
        f"dN[i]/dt = N[i] * ({host}); dI@/dt = I@ * (food - 0.9); period 1; at 0: I@ = 0.9 * I@",
    ][seed % 4]
    rest = f"food = sum(exp({cost} * x[j]) * N[j]); species N = 1; trait x of N = 0.8 in [0, 2]"
    first = f"I = {10 ** random.uniform(-6, 0):.3g}"
    declared = f"variable {first}", f"species {first}"
    if "E@" in rules:
        declared = f"variable E = 0; variable {first}", f"species D: E = 0, {first}"
    return [
        text(f"{rules.replace('@', index)}; {rest}; {enemy}; k = 0.8")
        for index, enemy in zip(("", "[i]"), declared, strict=True)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_generated_models_give_the_same_answers_both_ways(seed):
    def answers(model):
        found = ed.attractors(model, starts=6)
        strategy = ed.singular_strategy(model, {"x": 0.8})
        path = ed.track(model, {"x": 0.9}, {"k": (0.3, 0.8)}, steps=4)
        words = [one.kind for one in found], strategy.label, list(path.event.values)
        numbers = [one.mean["N"].item() for one in found] + [strategy.traits["x"]]
        return words, np.concatenate([numbers, path.event_at, path.x[[0, -1]]])

    (words, numbers), (expected_words, expected_numbers) = map(answers, both_ways(seed))
    assert words == expected_words
    assert [event for event in words[2] if event != "kind"] == ["establishment"]
    assert numbers == approx(expected_numbers, rel=1e-6)


def test_a_population_under_noise():
    """Its log growth averages to zero, which fixes the host's mean."""
    model = text("""
        dN[i]/dt = N[i] * (1 + 0.3 * e - N - P)
        dW/dt = 1 - W
        dP/dt = P * (N - 0.4)
        noise e = coloured(1)
        species N = 1
        variable W = 1
        variable P = 0.5""")
    found = ed.attractor(model)
    for name, true in ("N", 0.4), ("P", 0.6), ("W", 1):
        assert abs(found.mean[name] - true) <= 3 * found.mean_error[name] + 1e-9


def test_fitness_among_residents_whose_populations_differ():
    """Only where nothing flows in is P a population. A mutant gains x times the mean of P."""
    model = text("""
        dN[i]/dt = N[i] * (1 + 0.5 * sin(2 * pi * t) - N + (x[i] - 1) * P)
        dP/dt = m + P * (N - 0.4)
        period 1
        species N = 1
        variable P = 0.5
        trait x = 0 in [0, 1]
        m = 0""")

    def fitness(m):
        found = ed.attractor(model.with_params(m=m), kind="cycle")
        return ed.invasion_fitness(found, {"x": 1.0}).value, 1 - found.mean["N"][0]

    values, means = map(np.asarray, jax.vmap(fitness)(np.array([0.1, 0, 0.2])))
    assert values == approx(means, rel=1e-7)
    assert values[1] == approx(0.6, rel=1e-7)


def test_a_fixed_horizon_sees_the_epidemic_return():
    horizon = ed.FixedHorizon(transient=4000, window=500)
    found = ed.survey(text(EPIDEMIC), {"m": [0.0]}, horizon)
    assert found.mean_S.item() == approx(0.2, rel=1e-2)


def test_beside_the_trait_of_quantitative_genetics():
    model = ed.quantitative_genetics(text(EPIDEMIC).with_traits(x=0.6), {"x": 0.05})
    assert groups(model) == [(0,)]
    x = brentq(lambda x: (1 - 0.5 * x**2 - 0.2 / (1 - x)) / (1 - x) - x, 0.1, 0.7)
    assert ed.attractor(model).mean["x"] == approx(x, rel=1e-6)


@pytest.mark.parametrize("word", ["variable", "species"])
def test_a_search_brings_back_what_was_lost_unless_the_start_has_none(word):
    """The enemy needs d hosts, of which there are 1 without it."""
    model = text(f"""
        dN[i]/dt = N[i] * (1 - (x[i] - 1)^2 - N - P); dP/dt = P * (N - d)
        species N = 1; {word} P = 0.1; trait x of N = 1 in [0.5, 1.5]; d = 0.5""")
    found = ed.attractor(model, start={"P": 0})
    assert found.extinct == ("P",) and found.mean["N"] == approx([1])

    def events(start):
        path = ed.track(model.with_params(d=2), {"x": 1}, {"d": (2, 0.5)}, steps=4, start=start)
        return dict(zip(path.event.values, path.event_at.values, strict=True))

    assert events(None) == events(ed.attractor(model)) == {"establishment": approx(1, rel=1e-6)}
    assert events({"P": 0}) == {}


def test_a_class_that_has_faded_recovers_from_an_attractor():
    """Nothing moves between two patches. The second is empty, but is no population of its own."""
    model = text("""
        dA[i]/dt = A[i] * (1 - A); dB[i]/dt = B[i] * (r - B)
        species N: A = 1, B = 1; r = -1""")
    emptied = ed.attractor(model)
    assert emptied.mean["N"][0, 1] == 0 and emptied.extinct == ()
    assert ed.attractor(model.with_params(r=2), start=emptied).mean["N"][0] == approx([1, 2])


def test_a_negative_variable_that_has_faded_recovers_from_an_attractor():
    model = text("""
        dN[i]/dt = N[i] * (1 - N); dA/dt = A * (r - A^2)
        species N = 1; variable A = -1; r = -1""")
    faded = ed.attractor(model)
    assert faded.mean["A"] == 0 and faded.extinct == ()
    assert ed.attractor(model.with_params(r=4), start=faded).mean["A"] == approx(-2)


def test_a_plain_variable_under_noise_is_lost_only_if_it_cannot_recover():
    """It is negative, and so no population. When it is rare, its log grows at the mean rate r."""
    model = text("""
        dN[i]/dt = N[i] * (1 - N); dA/dt = A * (r + s * e - A^2)
        noise e = coloured(1); species N = 1; variable A = -1; r = -0.5; s = 0.5""")
    assert ed.attractor(model).mean["A"] == 0
    found = ed.attractor(model.with_params(r=20, s=100))
    assert found.kind == "unresolved" and "although it may recover" in found.reason
