"""Indices, nested sums and closed forms in text, against the same equations written out."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import special
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._cli.explorer.view import first_view
from evodyn._model.equations.typeset import mathml

text = ed.Model.from_equations
EXACT = {"rtol": 1e-11, "atol": 1e-13, "method": "DOP853"}

RING = """
    index k = 1..n ring
    dN[i, k]/dt = N[i, k] * (r[k] - N[k]) + d[i] * (N[i, k - 1] + N[i, k + 1] - 2 * N[i, k])
    r[k] = 1 + cos(2 * pi * k / n)
    species N[k] = 1
    trait d = 0.3 in [0, 2]
    n = 6"""


def ring_matrix(d, crowding):
    count = len(crowding)
    shift = np.roll(np.eye(count), 1, axis=0)
    r = 1 + np.cos(2 * np.pi * np.arange(1, count + 1) / count)
    return np.diag(r - crowding - 2 * d) + d * (shift + shift.T)


@pytest.mark.parametrize("count", [1, 2, 6, 40])
def test_a_ring_of_any_size(count):
    found = ed.attractor(text(RING, n=count))
    run = solve_ivp(lambda t, n: ring_matrix(0.3, n) @ n, (0, 400), np.ones(count), **EXACT)
    assert found.mean["N"][0] == approx(run.y[:, -1], rel=1e-8)
    growth = np.linalg.eigvalsh(ring_matrix(0.1, run.y[:, -1]))[-1]
    assert ed.invasion_fitness(found, {"d": 0.1}).value == approx(growth, abs=1e-9)


def test_an_option_comes_from_a_call_or_a_command(tmp_path):
    path = tmp_path / "ring.txt"
    path.write_text(RING, "utf-8")
    model = pickle.loads(pickle.dumps(ed.load_model(path, n=4)))
    assert model.species[0].density.shape == (4,) and model.params == {}
    assert model.equations.endswith("n = 4")
    run = CliRunner().invoke(app, ["check", str(path), "--set", "n=0"])
    assert run.exit_code == 2 and "from 1 to 0" in run.output
    with pytest.raises(ed.ModelError, match="option and no parameter"):
        model.with_params(n=5)
    with pytest.raises(ed.ModelError, match="only the options .*n.*'m'"):
        ed.load_model(path, m=3)


# Each right side is read for two morphs in three patches, and compared with the loops beside it.
X, M = np.array([0.2, 0.7]), np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 1.0]])
N0, R0 = np.array([[1.0, 2.0, 3.0], [0.5, 0.25, 4.0]]), np.array([2.0, 3.0, 5.0])
TOTALS, PATCHES = N0.sum(1), N0.sum(0)
SETTING = """
    index k, l, m = 1..3
    species N[k] = 1; variable R[k] = [2, 3, 5]; R[k](t+1) = R[k]
    trait x = 0.5
    M[k, l] = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 1]]
    a(u, v) = exp(u - 2 * v); q = 3
    food(y) = sum(a(y, x[j]) * N[j])
    mean(y) = sum(y * N[j]) / N
    total(y) = sum(y)
    everyone = sum(N[k])
    room = R[k] + N[k] / 10
    crowd[i, k] = sum(a(x[i], x[j]) * N[j, k])
    listed[k] = [q, 2 * q, R[1]]
    below[k] = if(k > 1, N[i, k - 1], 0)
"""


def a(u, v):
    return np.exp(u - 2 * v)


def food(y):
    return a(np.asarray(y)[..., None], X) @ TOTALS


FORMS = {
    "sum(M[k, l] * N[i, l])": N0 @ M.T,
    "sum(M[l, k] * N[i, l] * R[l])": (N0 * R0) @ M,
    "sum(M[k, l] * sum(M[l, m] * N[i, m]))": N0 @ M.T @ M.T,
    "sum(M[l, m] * N[i, l]) + N[i]": (N0 @ M.sum(1) + TOTALS)[:, None] * np.ones(3),
    "N[i, k] * sum(M[l, l]) * sum(1 + 0 * l) * k": N0 * 1.6 * 3 * [1, 2, 3],
    "N[i, 4 - k] + N[i, 2] + sum(N[i, min(k + l, 3)])": N0[:, ::-1]
    + N0[:, [1]]
    + N0 @ np.array([[0, 1, 2], [0, 0, 3], [0, 0, 3]]).T,
    "N[i, k] * sum(N[j] * sum(a(x[j], x[p]) * N[p]))": N0 * (TOTALS @ food(X)),
    "N[i, k] * sum(a(x[j], x[q]) * N[j] * N[q, l])": N0 * (TOTALS @ food(X)),
    "N[i, k] * sum(a(x[j], x[i]) * N[j] / (1 + food(x[j])))": N0
    * (TOTALS / (1 + food(X)) @ a(X[:, None], X))[:, None],
    "N[i, k] * mean(x[j]) * mean(food(x[j]))": N0 * (X @ TOTALS) * (food(X) @ TOTALS) / 10.75**2,
    "N[i, k] * total(R[l] * N[l]) * everyone * room * R": N0
    * (R0 @ PATCHES * 10.75 * 10)
    * (R0 + PATCHES / 10),
    "N[i, k] * crowd[i, k] * sum(crowd[j, 1] * N[j, l] * l)": N0
    * (a(X[:, None], X) @ N0)
    * (a(X[:, None], X) @ N0[:, 0] @ N0 @ [1, 2, 3]),
    "N[i, k] * listed[k] * listed[3] + below[k] + below[1]": N0 * [6, 12, 4] + N0 @ np.eye(3, k=1),
    "if(k < 3 and R[k + 1] > 4, N[i, k + 1], N[i, k])": N0[:, [0, 2, 2]],
    "N[i, k] * (erf(x[i] * k) + lgamma(R[k]) + logistic(x[i]) + factorial(k) + factorial(R[k]))": N0
    * (
        special.erf(X[:, None] * [1, 2, 3])
        + np.log([1, 2, 24])
        + special.expit(X)[:, None]
        + [1 + 2, 2 + 6, 6 + 120]
    ),
    "N[i, k] * (choose(2, k) + choose(R[k], 3)) * (x[i] - 1)^(2 * k)": N0
    * [2 + 0, 1 + 1, 0 + 10]
    * (X[:, None] - 1) ** [2, 4, 6],
}


@pytest.mark.parametrize("right", FORMS)
def test_a_right_side_is_what_its_loops_give(right):
    model = text(f"N[i, k](t+1) = {right}\n{SETTING}")
    run = ed.simulate(model, {"x": X}, until=1, start={"N": N0})
    np.testing.assert_allclose(run.N[-1], FORMS[right], rtol=1e-12)


def test_a_lattice_with_edges_of_their_own_beside_other_classes():
    model = text("""
        index k = 1..2; index l = 0..2 ring
        S[i, k, l](t+1) = 0.5 * S[i, k - 1, l + 1] + A[i] * k
        S[i, 1, l](t+1) = plant[i] * l
        S[i, 1, 0](t+1) = S[i, 2, 2] * W[0, 2]
        A[i](t+1) = A[i] * S[2, 1] + S[i]
        W[l, k](t+1) = W[l - 1, k] + S[k, l]
        W[l, 1](t+1) = 7
        species plant: A = 0.5, S[k, l] = 10 * k + l
        variable W[l, k] = [[1, 2], [3, 4], [5, 6]]""")
    run = ed.simulate(model, until=1).isel(time=-1)
    assert run.plant.values == approx([10.5 + 96, 44, 96.5, 193, 6.5, 7, 6])
    assert run.W.values == approx(np.array([[7, 26], [7, 23], [7, 26]]))


def test_pulses_move_some_classes_and_leave_the_others():
    model = text("""
        index k = 1..3; index older = 2..3
        dN[i, k]/dt = -0.1 * k * N[i, k]
        dR[k]/dt = 1
        at 0: N[i, older] = N[i, older - 1], R[2] = N[3]
        period 1; species N[k] = [1, 2, 3]; variable R[k] = 0""")
    run = ed.simulate(model, until=1, samples=2).isel(time=-1)
    before = [1, 2, 3] * np.exp(-0.1 * np.arange(1, 4))
    assert run.N.values == approx(before[[0, 0, 1]], rel=1e-7)
    assert run.R.values == approx([1, before[2], 1], rel=1e-7)
    assert run.N_class.values.tolist() == run.R_index.values.tolist() == [1, 2, 3]


def test_each_entry_has_its_own_draw():
    model = text("""
        index k = 1..3
        N[i](t+1) = N[i] * exp(1 - N)
        R[k](t+1) = e[k] + shift
        noise e[k] = normal(10 * k, s[k]); noise shift = uniform(0, 0)
        s[k] = [1, 2, 3]; species N = 1; variable R[k] = 0""")
    draws = ed.simulate(model, until=4000).R.values[1:]
    assert draws.mean(0) == approx([10, 20, 30], abs=0.2)
    assert np.cov(draws.T) == approx(np.diag([1, 4, 9]), abs=0.6)


@pytest.mark.parametrize(
    ("noise", "term", "written_out"),
    [
        ("white()", "sum(L[k, l] * e[l])", ("0.3 * e1", "0.1 * e1 + 0.2 * e2")),
        ("coloured(2)", "0.2 * e[k]", ("0.2 * e1", "0.2 * e2")),
    ],
)
def test_noise_in_a_flow_is_that_of_the_classes_written_out(noise, term, written_out):
    indexed = text(f"""
        index k, l = 1..2
        dN[i, k]/dt = N[i, k] * (1 - N[k] + {term}) + 0.1 * N[i, 3 - k]
        noise e[k] = {noise}; species N[k] = 1; L[k, l] = [[0.3, 0], [0.1, 0.2]]""")
    plain = text(f"""
        dA[i]/dt = A[i] * (1 - A + {written_out[0]}) + 0.1 * B[i]
        dB[i]/dt = B[i] * (1 - B + {written_out[1]}) + 0.1 * A[i]
        noise e1 = {noise}, e2 = {noise}; species N: A = 1, B = 1""")
    one, other = (ed.simulate(model, until=5, samples=6).N for model in (indexed, plain))
    np.testing.assert_allclose(one, other, rtol=1e-7)


def test_stages_meet_indexed_resources_and_nested_sums():
    model = text("""
        index k = 1..2
        stage all of N from 0: development = 1, fecundity = sum(a[k] * R[k]),
            mortality = 0.5 + sum(N[j] / (1 + food(size[j])))
        food(y) = sum(exp(-y - size[j]) * N[j])
        dR[k]/dt = k - R[k] - sum(a[k] * N[j]) * R[k]
        a[k] = [1, 0.5]; species N = 1; variable R[k] = 1""")
    ages, weights = special.roots_laguerre(80)

    def rates(n):
        death = np.sum(np.array([1, 1]) / (1 + np.array([1, 0.5]) * n))  # It equals fecundity.
        eaten = n * weights @ (1 / (1 + np.exp(-ages / death) * n * death / (1 + death)))
        return death - 0.5 - eaten

    assert ed.attractor(model).mean["N"].item() == approx(brentq(rates, 0.1, 3), rel=1e-6)


def test_a_sum_over_two_species():
    model = text("""
        S[i](t+1) = S[i] * sum(exp(u[j] * v[k]) * S[j] * I[k]); I[i](t+1) = I[i] * v[i]
        species S = 1; species I = 1; trait u = 1; trait v = 1""")
    u, v = np.array([0.1, 0.5]), np.array([0.3, 0.6, 0.9])
    run = ed.simulate(model, {"u": u, "v": v}, until=1, start={"S": [1, 2], "I": [1, 2, 3]})
    assert run.S[-1, :2].values == approx(
        np.array([1, 2]) * ([1, 2] @ np.exp(np.outer(u, v)) @ [1, 2, 3])
    )


def test_vectors_and_shares():
    model = text("""
        index k = 1..3
        dN[i]/dt = N[i] * (1 - sum((x[i, k] - k)^2) + sum(k * sqrt(a[i, k])) - N)
        species N = 1
        trait x[k] = 2 in [0, 2.5]
        trait a[k] = [0.2, 0.3, 0.5] in simplex""")
    found = ed.singular_strategy(model, {"x": [1.5, 2, 2], "a": [0.2, 0.3, 0.5]})
    assert found.traits["x"] == approx([1, 2, 2.5])
    assert found.traits["a"] == approx(np.array([1, 4, 9]) / 14)


def test_fitness_in_closed_form():
    model = text("""
        fitness = 1 - exp(-(x[i] - x[j])^2 / (2 * s^2)) * K(x[j]) / K(x[i])
        K(x) = exp(-(x - 0.2)^2 / 2)
        trait x = 0.5 in [-2, 2]; s = 0.5""")
    (found,) = ed.singular_strategies(model, "x")
    assert found.traits["x"] == approx(0.2) and found.label == "branching"
    assert found.hessian.item() == approx(1 / 0.5**2 - 1)


def test_a_python_twin_has_the_same_strategy():
    moves = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])

    def growth(trait, env, p):
        return jnp.diag(1 - (trait["x"] - p["c"]) ** 2 - env.total("N")) + 0.3 * moves

    species = ed.Species("N", growth, np.ones(3), {"x": ed.Trait(0.1, (-1, 1))})
    twin = ed.Model(species, time="continuous", params={"c": [-0.2, 0.1, 0.6]})
    model = text("""
        index k = 1..3
        dN[i, k]/dt = N[i, k] * g[k] + 0.3 * (N[i, k - 1] - 2 * N[i, k] + N[i, k + 1])
        dN[i, 1]/dt = N[i, 1] * g[1] + 0.3 * (N[i, 2] - N[i, 1])
        dN[i, 3]/dt = N[i, 3] * g[3] + 0.3 * (N[i, 2] - N[i, 3])
        g[k] = 1 - (x[i] - c[k])^2 - N[k]
        c[k] = [-0.2, 0.1, 0.6]; species N[k] = 1; trait x = 0.1 in [-1, 1]""")
    one, other = (ed.singular_strategy(each, {"x": 0.1}) for each in (model, twin))
    assert one.traits["x"] == approx(other.traits["x"], abs=1e-9) and one.label == other.label


def test_a_sum_is_typeset_with_its_own_indices():
    typeset = mathml("""
        index k, l = 1..n ring; space z, y in [0, 1] absorbing
        dN[i, k]/dt = sum(M[k, l] * N[i, l]) - N[i, k] * sum(N[j] * sum(a(x[j], x[m]) * N[m]))
        ∂R[z]/∂t = sum(K(z - y) * R[y])
        trait a[k] = 1 / n in simplex""")
    for index in "ljm":
        assert typeset.count(f"<munder><mo>∑</mo><mi>{index}</mi></munder>") == 1
    assert all(word in typeset for word in ("∫", "∂", "…", "ring", "absorbing", "simplex"))


def test_patches_are_drawn_against_their_index():
    found = ed.attractor(text(RING), {"d": [0.3, 0.3]})
    (ax,) = ed.plot(found).axes
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1, 2, 3, 4, 5, 6]] * 2
    assert ax.lines[1].get_ydata() == approx(found.mean["N"][1])


def test_the_explorer_opens_a_text_with_its_option_set(tmp_path):
    path = tmp_path / "ring.txt"
    path.write_text(f"{RING}; s = 1", "utf-8")
    view = first_view(str(path), ["n=4", "s=2"], None, 1e-8, 0)
    assert view.model().species[0].density.shape == (4,) and view.model().params == {"s": 2}
