"""Hosts and parasites with several morphs of each, against their equations written out in SciPy."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import evodyn as ed

text = cache(ed.Model.from_equations)
EXACT = {"rtol": 1e-11, "atol": 1e-14, "method": "DOP853"}

# Parasites infect best the hosts that they match, and each host does best at its own optimum.
MATCHING = """
    dS[i]/dt = (b * season - x[i]^2 - H) * S[i] - S[i] * sum(beta(x[i], v[j]) * I[k, j]) \\
        + gamma * sum(I[i, j])
    dI[i, j]/dt = S[i] * beta(x[i], v[j]) * sum(I[k, j]) - (mu + v[j]^2 + gamma) * I[i, j]
    beta(x, v) = 4 * exp(-(x - v)^2 / (2 * w^2))
    species H: S = 0.5, I = 0.1
    species P: I = 0.1
    trait x of H = 0.1 in [-1, 1]
    trait v of P = 0.1 in [-1, 1]
    b = 2, mu = 0.5, gamma = 0.3, w = 0.5"""
STEADY = f"{MATCHING}\nseason = 1"
SEASONAL = f"{MATCHING}\nseason = 1 + 0.8 * sin(t); period 2 * pi"
X, V = np.array([-0.4, 0.5]), np.array([-0.3, 0.35])


def beta(x, v):
    return 4 * np.exp(-(np.subtract.outer(x, v) ** 2) / 0.5)


def change(t, state, x, v, amplitude, residents=None):
    """Of S and I. Only the first few hosts and parasites, the `residents`, affect the others."""
    hosts, parasites = residents or (len(x), len(v))
    s, infected = state[: len(x)], state[len(x) :].reshape(len(x), len(v))
    total = s[:hosts].sum() + infected[:hosts, :parasites].sum()
    force = beta(x, v) * infected[:hosts].sum(0)
    ds = (2 + 2 * amplitude * np.sin(t) - x**2 - total - force[:, :parasites].sum(1)) * s
    ds += 0.3 * infected[:, :parasites].sum(1)
    return np.append(ds, s[:, None] * force - (0.8 + v**2) * infected)


@cache
def settled(amplitude):
    run = solve_ivp(
        change, (0, 200 * np.pi), [0.25] * 2 + [0.025] * 4, args=(X, V, amplitude), **EXACT
    )
    return run.y[:, -1]


def growth_of(x, v, amplitude):
    """That of a third host or parasite, over the last of some periods."""
    state = settled(amplitude)
    s, infected = np.ones(len(x)), np.ones((len(x), len(v)))
    s[:2], infected[:2, :2] = state[:2], state[2:].reshape(2, 2)
    times = 2 * np.pi * np.array([11, 12])
    options = {"args": (x, v, amplitude, (2, 2)), "t_eval": times} | EXACT | {"atol": 1e-80}
    run = solve_ivp(change, (0, times[-1]), np.append(s, infected), **options)
    return np.log(run.y[-1, 1] / run.y[-1, 0]) / (2 * np.pi)


@pytest.mark.parametrize(
    ("equations", "amplitude"), [(STEADY, 0), (SEASONAL, 0.8)], ids=["rest", "cycle"]
)
def test_two_morphs_of_each(equations, amplitude, tmp_path):
    found = ed.attractor(text(equations), {"x": X, "v": V})
    assert found.kind == ("cycle" if amplitude else "equilibrium")
    times = np.linspace(0, 2 * np.pi, 65)[:-1]
    lap = solve_ivp(
        change, (0, 2 * np.pi), settled(amplitude), args=(X, V, amplitude), t_eval=times, **EXACT
    )
    s, infected = lap.y[:2].mean(1), lap.y[2:].mean(1).reshape(2, 2)
    assert infected.min() > 1e-3
    assert found.mean["I"] == approx(infected, rel=1e-6)
    ed.save(found, tmp_path / "found.nc")
    assert ed.load(tmp_path / "found.nc").I.values == approx(infected, rel=1e-6)
    assert found.mean["H"] == approx(np.column_stack([s, infected.sum(1)]), rel=1e-6)
    assert found.mean["P"][:, 0] == approx(infected.sum(0), rel=1e-6)
    host = growth_of(np.append(X, 0.8), V, amplitude)
    assert ed.invasion_fitness(found, {"x": 0.8}).value == approx(host, abs=1e-7)
    parasite = growth_of(X, np.append(V, 0.0), amplitude)
    assert ed.invasion_fitness(found, {"v": 0.0}).value == approx(parasite, abs=1e-7)


def python_twin(recovery_of_parasites=0.3):
    def transmission(x, v):
        return 4 * jnp.exp(-((x - v) ** 2) / 0.5)

    def host(trait, env, p):
        v = env.morphs("P")[0]["v"]
        force = transmission(trait["x"], v) * env.shared("I").sum(0)
        healthy = 2 - trait["x"] ** 2 - env.total("H").sum() - force.sum()
        top = jnp.append(healthy, jnp.full(len(v), 0.3))
        return jnp.vstack([top, jnp.column_stack([force, jnp.diag(-0.8 - v**2)])])

    def parasite(trait, env, p):
        traits, densities = env.morphs("H")
        met = transmission(traits["x"], trait["v"]) * densities[:, 0]
        loss = 0.5 + recovery_of_parasites + trait["v"] ** 2
        return met[:, None] - loss * jnp.eye(len(met))

    species = [
        ed.Species("H", host, [0.5, 0.1], {"x": ed.Trait(0.1, (-1, 1))}),
        ed.Species("P", parasite, 0.1, {"v": ed.Trait(0.1, (-1, 1))}),
    ]
    return ed.Model(species, time="continuous", shared=ed.SharedClass("I", {"H": 1, "P": 0}))


def test_in_python_with_three_hosts():
    x = np.append(X, 0.9)
    start = np.arange(1, 10) / 20
    table = start[3:].reshape(3, 2)
    given = {"H": np.column_stack([start[:3], table.sum(1)]), "I": table}
    run = ed.simulate(python_twin(), {"x": x, "v": V}, until=3, samples=2, start=given)
    exact = solve_ivp(change, (0, 3), start, args=(x, V, 0), **EXACT).y[:, -1]
    assert run.H[-1, :, 0].values == approx(exact[:3], rel=1e-6)
    assert run.P[-1, :2].values == approx(exact[3:].reshape(3, 2).sum(0), rel=1e-6)


def test_two_rules_that_disagree_are_refused():
    with pytest.raises(ed.ModelError, match="'H' and 'P' give the class that they share different"):
        ed.attractor(python_twin(recovery_of_parasites=0.2))


def test_starts_that_disagree_are_refused():
    with pytest.raises(ed.ModelError, match="different densities"):
        ed.attractor(text(STEADY), start={"H": [1, 0.2], "P": [0.3]})
    healthy = ed.attractor(text(STEADY), start={"P": [0]})
    assert healthy.mean["H"][0] == approx([1.99, 0]) and healthy.extinct == ("P",)


def test_both_species_branch():
    competing = STEADY.replace("- H) *", "- sum(exp(-4 * (x[i] - x[m])^2) * H[m])) *")
    model = text(competing).with_params(w=0.45, b=1.2)
    run = ed.evolve(model, {"x": 0.1, "v": 0.1}, branching=True, max_morphs=2)
    x, v = np.sort(run.x.values[-1]), np.sort(run.v.values[-1])
    pair = np.array([-1, 1])

    def met(x, v):
        return 4 * np.exp(-((x - v * pair) ** 2) / (2 * 0.45**2)).sum()

    def slopes(traits):
        """By symmetry. At rest, a host's fitness has the sign of that of its class S."""
        x, v = traits

        def crowding(mutant):
            return np.exp(-4 * (mutant - x * pair) ** 2).sum()

        loss = 0.8 + v**2
        s = loss / met(x, v)
        harm = 1 - 0.3 / loss
        infected = (1.2 - x**2 - crowding(x) * s) / (crowding(x) + met(x, v) * harm)
        y, u = x + 1e-30j, v + 1e-30j
        host = -(y**2) - crowding(y) * (s + infected) - met(y, v) * infected * harm
        parasite = met(u, x) * s - u**2
        return host.imag * 1e30, parasite.imag * 1e30

    best = fsolve(slopes, [0.6, 0.4], xtol=1e-12)
    assert x == approx(best[0] * pair, abs=1e-5) and v == approx(best[1] * pair, abs=1e-5)


CLOSED = """
    dS[i]/dt = gamma * sum(I[i, j]) - S[i] * sum(b * v[j] / (1 + v[j]) * I[k, j])
    dI[i, j]/dt = S[i] * b * v[j] / (1 + v[j]) * sum(I[k, j]) - gamma * I[i, j]
    species H: S = 0.9, I = 0.1; species P: I = 0.1
    trait v of P = 1 in [0.1, 9]; b = 10, gamma = 0.2"""


def test_the_copies_leave_no_mode_and_no_total_of_their_own():
    model = pickle.loads(pickle.dumps(text(CLOSED)))
    (found,) = ed.attractors(model)
    assert found.mean["H"][0] == approx([0.04, 0.96])
    assert found.lyapunov == approx(0.2 - 5)

    def infected(b):
        return ed.attractor(model.with_params(b=b)).mean["I"].sum()

    assert jax.grad(infected)(10.0) == approx(0.4 / 100)


@pytest.mark.parametrize("season", ["0", "0.5 * sin(t); period 2 * pi"])
def test_where_every_host_is_born_infected(season):
    model = text(f"""
        dS[i]/dt = S[i] * (b - H - 3 * P)
        dI[i, j]/dt = I[i, j] * (b - 0.2 - x[i]^2 - H + season) + 3 * S[i] * sum(I[k, j])
        species H: S = 0.5, I = 0.1; species P: I = 0.1
        trait x of H = 0.5; b = 2; season = {season}""")
    found = ed.attractor(model)
    assert found.mean["I"].item() == approx(1.55) and not found.reason
    assert found.lyapunov == approx(-1.55)
    slope = jax.grad(lambda x: ed.attractor(model, {"x": x}).mean["I"].sum())(0.5)
    assert slope == approx(-1)


def test_a_parasite_with_a_class_of_its_own_in_patches_and_a_map():
    model = text("""
        index k = 1..2
        S[i, k](t+1) = 0.5 * S[i, k] + x[i] * H[i, 3 - k]
        I[i, j, k](t+1) = S[i, k] * Z[j] * x[i] * v[j] + k * I[i, j, k] / P
        Z[j](t+1) = sum(x[i] * I[i, j]) + P[j]
        species H: S[k] = 1, I[k] = 1; species P: Z = 1, I[k] = 1
        trait x of H = 1; trait v of P = 1""")
    x, v = np.array([0.2, 0.3, 0.4]), np.array([2.0, 3.0])
    s, z, table = np.arange(1, 7).reshape(3, 2), np.array([5, 7]), np.arange(1, 13).reshape(3, 2, 2)
    start = {"H": np.hstack([s, table.sum(1)]), "P": np.column_stack([z, table.sum(0)]), "I": table}
    run = ed.simulate(model, {"x": x, "v": v}, until=1, start=start).isel(time=-1)
    after = s[:, None] * np.outer(x, z * v)[..., None] + table * [1, 2] / (12 + table.sum())
    healthy = 0.5 * s + x[:, None] * (s + table.sum(1))[:, ::-1]
    assert run.H.values == approx(np.hstack([healthy, after.sum(1)]))
    spores = x @ table.sum(2) + z + table.sum((0, 2))
    assert run.P[:2].values == approx(np.column_stack([spores, after.sum(0)]))


def test_what_cannot_follow_it_says_so():
    with pytest.raises(ed.ModelError, match="two species share"):
        ed.quantitative_genetics(text(STEADY), {"x": 0.1})
    with pytest.raises(ed.ModelError, match="two species share"):
        ed.individuals(
            text(STEADY), {"x": 0.1}, size=100, mutation_sd=0.1, mutation_rate=0.1, until=1
        )


RENEWING = {
    "map": """
        S[i](t+1) = 0.2 * S[i] + 0.05 * sum(I[i, j])
        I[i, j](t+1) = I[i, j] * exp(0.5 * (1 - sum(H[m])) + 0.01 * e)""",
    "flow": """
        dS[i]/dt = 0.05 * sum(I[i, j]) - 2 * S[i]
        dI[i, j]/dt = I[i, j] * (0.5 * (1 - sum(H[m])) + 0.01 * e)""",
}


@pytest.mark.parametrize("time", RENEWING)
def test_the_lyapunov_exponent_of_a_shared_class_that_renews_itself(time):
    """Weak noise leaves that of the equilibrium, from its Jacobian in S and I."""
    if time == "map":
        noise, infected = "normal(0, 1)", 1 / (1 + 0.05 / 0.8)
        jacobian = [[0.2, 0.05], [-0.5 * infected, 1 - 0.5 * infected]]
        expected = np.log(np.abs(np.linalg.eigvals(jacobian)).max())
    else:
        noise, infected = "coloured(1)", 1 / (1 + 0.05 / 2)
        jacobian = [[-2, 0.05], [-0.5 * infected, -0.5 * infected]]
        expected = np.linalg.eigvals(jacobian).real.max()
    parts = f"""
        noise e = {noise}
        species H: S = 0.5, I = 0.1; species P: I = 0.1"""
    found = ed.attractor(ed.Model.from_equations(RENEWING[time] + parts))
    assert found.lyapunov == approx(expected, rel=0.02)
