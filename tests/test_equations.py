"""Models written as text mean what their equations say."""

import json
import math
import pickle
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._model.equations.typeset import mathml

read = ed.Model.from_equations

LOGISTIC = "dN[i]/dt = r * N[i] * (1 - N)\nspecies N = 0.5\nr = 1\n"
KERNEL = """\
# Competition along a resource axis
dN[i]/dt = r * N[i] * (1 - sum(C(x[i] - x[j]) * N[j]) / K(x[i]))
C(d) = exp(-d^2 / (2 * sigma^2))
K(x) = exp(-x^2 / 2)

species N = 0.5
trait x = 0.3 in [-2, 2]
r = 1
sigma = 0.7
"""


class Residents:
    """An `env` in plain NumPy, from each species' list of (traits, density)."""

    def __init__(self, t=0.0, **state):
        self.t, self.state = np.float64(t), state

    def __getitem__(self, name):
        return self.state[name]

    def total(self, name):
        return self.sum(name, lambda _, density: density)

    def sum(self, name, f):
        return sum(f(trait, np.array(density)) for trait, density in self.state[name])


def growth(text, trait=None, species=0, **state):
    model = read(text)
    return np.asarray(model.species[species].growth(trait or {}, Residents(**state), model.params))


@pytest.mark.parametrize(
    ("text", "python", "resident", "mutants"),
    [
        ("two_patches", "holt_two_patch", {"eps": 0.3}, {"eps": [0.1, 0.6]}),
        ("resource_axis", "gaussian_competition", {"x": [-0.5, 0.3]}, {"x": [-1, 0, 1.5]}),
        ("patch_choice", "van_baalen_rigid", {"alpha_H": 0.17}, {"beta_H": [0.5, 0.9]}),
    ],
)
def test_shipped_twins_agree(text, python, resident, mutants):
    ours, theirs = (ed.attractor(ed.load_model(name), resident) for name in (text, python))
    assert ours.kind == theirs.kind == "equilibrium"
    for name, mean in theirs.mean.items():
        np.testing.assert_allclose(ours.mean[name], mean, rtol=1e-7)
    fitness = [ed.invasion_fitness(one, mutants).value for one in (ours, theirs)]
    np.testing.assert_allclose(*fitness, atol=1e-8)


def test_a_strategy_and_a_pickled_model():
    model = pickle.loads(pickle.dumps(read(KERNEL)))
    assert model.with_params(r=2).equations == KERNEL
    assert ed.load_model("levene").equations is None
    strategy = ed.singular_strategy(model, {"x": 0.3})
    assert strategy.label == "branching" and abs(strategy.traits["x"]) < 1e-8
    np.testing.assert_allclose(strategy.hessian, 1 / 0.7**2 - 1, rtol=1e-7)


@pytest.mark.parametrize(
    "expression",
    [
        *"-a**2 a**-b a**b**a -a**-b*c a-b-c a/b/c a/b*c a*-b --a +a (a-c)**3 2**a".split(),
        *"a<b<c a<c<b c>b>=b a==a!=b (a<b)*c -(a<b) (a<b)+(b<c) 1-exp(-a) exp(a)-1".split(),
        *"log(1+a) 1-(1+a)**-b (a+1)**0.5-1 1-(1+-c)**2 min(c,a,b)".split(),
        *"max(min(0,1),a,-b) max(a,-c) abs(a-c)".split(),
        *"tan(a)+atan(b)+tanh(c)+acosh(c)+asin(a)+sqrt(b)*pi floor(-c)+ceil(a)+log10(c)".split(),
        *["not a < b", "a > b or b < c and not c", "a and b", "a or b", "a - a or c", "not a"],
    ],
)
def test_arithmetic_is_pythons(expression):
    values = {"a": 0.7, "b": 1.9, "c": 3.2}
    expected = float(eval(expression, vars(math) | values))
    lines = "".join(f"{name} = {value}\n" for name, value in values.items())
    text = f"dN[i]/dt = ({expression}) * N[i]\nspecies N = 1\n{lines}"
    assert growth(text) == pytest.approx(expected, rel=1e-14)
    numbers = re.sub(r"\b[abc]\b", lambda name: str(values[name[0]]), expression)
    assert read(f"{LOGISTIC}q = {numbers}").params["q"] == pytest.approx(expected, rel=1e-14)


def test_the_matrix_holds_the_coefficients():
    text = """
        dJ[i]/dt = (b * A[i] - J[i] * (m + fish)) / 2 - sum(x[j] * A[j] * J[i])
        dA[i]/dt = -(loss(A[i]) - if(R > 1, m * J[i], 0)) + max(0, (R - 5) * A[i])
        loss(n) = x[i] * n
        dR/dt = 1 - R
        species fish: J = 1, A = 2; variable R = 2; trait x = 1; b = 3, m = 0.5
    """
    morphs = [({"x": 2.0}, [1.0, 2.0]), ({"x": 3.0}, [3.0, 4.0])]
    g = growth(text, {"x": 7.0}, fish=morphs, R=2.0)
    np.testing.assert_allclose(g, [[-10.5 / 2 - 16, 1.5], [0.5, -7]])


def test_definitions_take_indices_and_shadow_names():
    text = """
        dN[i]/dt = N[i] * (K[i] - sum(a[j, i] * K[j] * N[j]) + mean(x[j]) + f(2) + s(t))
        K[i] = exp * x[i]
        a[i, j] = x[i] - x[j]
        mean(z) = sum(z * N[j]) / N
        f(x) = x * lambda * β * beta * w
        s(t) = 100 * t
        w = 2 * pi
        pi = 3; exp = 10; lambda = 5; β = 7; beta = 11
        species N = 1; trait x = 0
    """
    g = growth(text, {"x": 1.0}, N=[({"x": 2.0}, 1.0), ({"x": 4.0}, 3.0)], t=0.5)
    assert g == pytest.approx(10 - (20 + 3 * 40 * 3) + 14 / 4 + 2 * 5 * 7 * 11 * 6 + 50)
    assert list(read(text).params) == ["pi", "exp", "lambda", "β", "beta"]


def test_keywords_are_free_as_names():
    model = read("""
        dspecies[i]/dt = species[i] * (at(trait) - of[i] * in * noise - variable) * period
        species species = 1; trait of of species = 1 in [0, 2]
        at(x) = x; trait = 1; in = 2; noise = 3; variable = 4; period = 5; dt = 6
    """)
    assert list(model.traits) == ["of"] and len(model.params) == 6


def test_traits_find_their_species():
    model = read("""
        dN[i]/dt = N[i] * (1 - N - sum(a[j] * P[j]))
        dP[i]/dt = P[i] * (N - m[i])
        species N = 1; species P = 1
        trait a = 1; trait m = 1; trait idle of N = 0 in [0, inf]
    """)
    assert [list(one.traits) for one in model.species] == [["idle"], ["a", "m"]]
    assert model.traits["idle"].bounds == (0, np.inf)


def test_a_species_with_no_index_keeps_its_accuracy_when_rare():
    text = """
        H(t+1) = 2 * H(t) * exp(-a * P(t))
        P(t+1) = H * (1 - exp(-a * P)) + H * (1 - (1 + P / k)^-k)
        species H = 1; species P = 0; a = 0.5; k = 0.8
    """
    state = {"H": [({}, 3.0)], "P": [({}, 1e-100)]}
    assert growth(text, species=1, **state) == pytest.approx(3 * 0.5 + 3, rel=1e-12)
    assert growth(text, H=[({}, 0.0)], P=[({}, 0.0)]) == 2


BIRTH_PULSE = """
    dJ[i]/dt = -1.5 * J[i]
    dA[i]/dt = J[i] - (0.2 + x[i]^2) * A[i]
    at 0: J[i] = J[i] + b * x[i] * exp(-N) * A[i]
    period 1
    species N: J = 1, A = 1
    trait x = 0.3 in [0, 1]
    b = 20
"""


def test_a_pulse():
    resident = ed.attractor(read(BIRTH_PULSE))
    fitness = ed.invasion_fitness(resident, {"x": [0.5, 0.2]}).value
    np.testing.assert_allclose(fitness, [0.01724477668, -0.03918324582], atol=1e-8)


def test_lines_with_one_time_act_at_once():
    model = read("""
        dN/dt = 0; dR/dt = 0; dS/dt = 0
        at 0: R = S
        at T: S = R, N = N + R
        period T; T = 2
        species N = 1; variable R = 2, S = 3
    """)
    last = ed.simulate(model, until=3).isel(time=-1)
    assert [float(last[name]) for name in "NRS"] == pytest.approx([3, 3, 2])


def test_a_brief_season_is_not_stepped_over():
    model = read("""
        dN[i]/dt = N[i] * (if(start < mod(t, 365) < start + 0.5, 8 * x[i], 0) - x[i]^2 / 100 - N)
        period 365; start = 100
        species N = 0.01; trait x = 0.3 in [0, 1]
    """)
    resident = ed.attractor(model)
    assert resident.mean["N"] == pytest.approx(4 * 0.3 / 365 - 0.3**2 / 100, rel=1e-6)
    fitness = ed.invasion_fitness(resident, {"x": 0.5}).value
    assert fitness == pytest.approx(4 * 0.2 / 365 - 0.16 / 100, abs=1e-8)


def test_each_noise_has_its_own_distribution():
    model = read("""
        N[i](t+1) = N[i]
        A(t+1) = a; B(t+1) = b(t); C(t+1) = c; D(t+1) = d; E(t+1) = e
        noise a = normal(1, 2 * s); noise b = lognormal(0, s); noise c = uniform(2, 4)
        noise d = bernoulli(0.25), e = normal(1, 2 * s)
        species N = 1; variable A = 0, B = 0, C = 0, D = 0, E = 0; s = 0.5
    """)
    run = ed.simulate(model, until=4000, samples=4001).isel(time=slice(1, None))
    draws = np.array([run.A, np.log(run.B), run.C, run.D, run.E])
    np.testing.assert_allclose(draws.mean(1), [1, 0, 3, 0.25, 1], atol=0.06)
    np.testing.assert_allclose(draws.std(1), [1, 0.5, 3**-0.5, 0.1875**0.5, 1], rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(5), atol=0.07)


def test_white_noise_is_the_volatility():
    model = read("""
        dA[i]/dt = B[i] - A[i] * (A - (2 * V - W) * x[i]) / 4
        dB[i]/dt = if(A > 1, W + 1, V) * B[i]
        dP/dt = P * (1 + 3 * V)
        noise V = white(), W = white()
        species N: A = 1, B = 1; species P = 1; trait x = 0
    """)
    given = {"x": 6.0}, Residents(N=[({}, [2.0, 1.0])], P=[({}, 1.0)]), {}
    rules = [rule for one in model.species for rule in (one.growth, one.volatility)]
    expected = [[-0.5, 1], [0, 1]], [[3, -1.5], [0, 1]], 1, [[3, 0]]
    for rule, value in zip(rules, expected, strict=True):
        np.testing.assert_allclose(rule(*given), value)


@pytest.mark.parametrize(
    ("lines", "mean"),
    [
        ("noise W = white(); S = 1 + a * W", 1 - 0.5**2 / 2),  # by Itô's lemma
        ("noise s = switching([0, a], [a / 2, 0]); S = if(s == 0, 3, 1)", 3 / 3 + 2 / 3),
        ("noise e = coloured(a), f = colored(a); S = (e - f)^2", 2),
    ],
)
def test_noise_in_a_flow(lines, mean):
    text = f"dN[i]/dt = N[i] * (x[i] * S - N)\nspecies N = 1; trait x = 1; a = 0.5\n{lines}"
    resident = ed.attractor(pickle.loads(pickle.dumps(read(text))))
    assert resident.mean["N"] == pytest.approx(mean, abs=0.02)
    assert "noise" in mathml(text)


def test_stages():
    manual = (Path(__file__).parent.parent / "docs/equations.md").read_text("utf-8")
    text = re.findall(r"^```text\n(stage .*?)^```", manual, re.M | re.S)[0]
    resident = ed.attractor(pickle.loads(pickle.dumps(read(text))))
    assert resident.mean["N"] == pytest.approx(3.553737896, rel=1e-7)
    fitness = ed.invasion_fitness(resident, {"q": 0.95}).value
    assert fitness == pytest.approx(0.002560047631, abs=1e-8)
    assert "adult" in mathml(text)


def test_a_trait_starts_a_stage_and_sums_pick_one():
    model = read("""
        stage young of N from 0: development = 1, mortality = 1
        stage old of N from m[i]: development = 1, mortality = 1, fecundity = 5 * exp(-old)
        dA/dt = sum(size[j] * old[j]) - A
        species N = 1; variable A = 0; trait m = 0.5 in [0.1, 1]
    """)
    resident = ed.attractor(model)
    old = math.log(5) - 0.5  # so that each individual replaces itself
    assert resident.mean["A"] == pytest.approx(old * 1.5, rel=1e-7)
    assert resident.mean["N"] == pytest.approx(old * math.exp(0.5), rel=1e-7)


PASTED = """\
d Nᵢ / dt = r × Nᵢ · [1 − Σⱼ(C(xᵢ – xⱼ) ∗ Nⱼ)   # a comment within
                         ÷ K(x[ i ])]
C(d) = exp(−d² ⋅ (2 * 𝜎**2)⁻¹)
K(x) = 1 +
    0 \\
    - 1
    + exp(-x^2 / 2)
species\tN\xa0= .5;  trait x = 3E−1 in [−2, +2.]
r = 1, σ = 0.7\u200b"""


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16", "\r"),
        ("utf-8", "\u2028"),
        ("utf-32", "\r\r\n"),
    ],
)
def test_text_as_it_is_pasted_and_saved(tmp_path, encoding, line_end):
    (path := tmp_path / "model.TXT").write_bytes(PASTED.replace("\n", line_end).encode(encoding))
    model = ed.load_model(path)
    assert model.params == {"r": 1, "σ": 0.7} and model.traits["x"].default == 0.3
    expected = 1 - 2 * math.exp(-(0.3**2) / 0.98) / math.exp(-0.125)
    assert growth(model.equations, {"x": 0.5}, N=[({"x": 0.2}, 2.0)]) == pytest.approx(expected)
    path.write_bytes(f"{PASTED}\n\nq = z".replace("\n", line_end).encode(encoding))
    with pytest.raises(ed.ModelError, match="model.TXT, line 11: 'z'") as caught:
        ed.load_model(path)
    assert pickle.loads(pickle.dumps(caught.value)).line == 11


def test_a_windows_code_page(tmp_path):
    (path := tmp_path / "model.txt").write_bytes(f"{LOGISTIC}µ = 2 × 3² # é".encode("cp1252"))
    assert ed.load_model(path).params["μ"] == 18


def test_the_new_text_model_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        return CliRunner().invoke(app, words, catch_exceptions=False)

    assert run("new", "mine.txt").exit_code == 0
    assert json.loads(run("check", "mine.txt", "--set", "r=2", "--json").stdout)["ok"]
    assert "x evolves to 0. " in run("analyze", "mine.txt", "--points", "9").stdout
    (tmp_path / "mine.txt").write_text("r = 1\nK = 0,5")
    assert "exists" in run("new", "mine.txt").stderr
    failed = run("check", "mine.txt")
    assert failed.exit_code == 2 and "mine.txt, line 2" in failed.stderr


def test_the_parser_is_imported_only_when_needed():
    code = "import sys, evodyn; evodyn.load_model('levene'); assert 'lark' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_typesetting():
    text = f"{KERNEL}β = 1 < 2 # <script>\nbeta = sqrt(abs(β))\n{BIRTH_PULSE}"
    page = ElementTree.fromstring(f"<p>{mathml(text)}</p>")
    lines = ["".join(line.itertext()).replace("\xa0", " ") for line in page]
    assert lines[:2] == ["dNidt=r⋅Ni⋅(1−∑jC(xi−xj)⋅NjK(xi))", "C(d)=exp(−d22⋅σ2)"]
    assert lines[4] == "trait x=0.3∈[−2,2]" and lines[7:9] == ["β=1<2", "beta=|β|"]
    assert lines[11].startswith("at 0: Ji=Ji+") and lines[13] == "species N: J=1, A=1"
    squared = ElementTree.fromstring(mathml("a = sum(N[j])^2 * 2e-3"))
    assert "".join(squared.itertext()) == "a=(∑jNj)2⋅2×10−3"
    assert all(len(one) == 2 for one in page.iter() if one.tag in ("mfrac", "msub", "msup"))


@pytest.mark.parametrize("page", ["README.md", "docs/equations.md", "docs/indices.md"])
def test_the_manuals_text_models_are_read(page):
    source = (Path(__file__).parent.parent / page).read_text("utf-8")
    texts = re.findall(r"^```text\n(.*?)^```", source, re.M | re.S)
    assert texts
    for text in texts:
        assert read(text).species[0].name == "N"
