"""Each mistake in a text model gets its line, a pointer and a remedy."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import evodyn as ed
from evodyn._model.equations.typeset import mathml

DECLARED = "species N = 1\ntrait x = 0.5 in [0, 1]\nr = 1\nsigma = 2\n"
FLOW = f"{DECLARED}dN[i]/dt = N[i] * (r - x[i] - N)\n"
MAP = f"{DECLARED}N[i](t+1) = N[i] * r\n"
WHITE = f"{DECLARED}noise W = white()\n"
STAGE = f"{DECLARED}stage young of N from 0: development = 1, mortality = 1"
TWO = f"{FLOW}species P = 1\n"


def assert_refused(marked, words):
    """The mistake is between « and »."""
    before, rest = marked.split("«")
    pointed, after = rest.split("»")
    with pytest.raises(ed.ModelError) as caught:
        ed.Model.from_equations(before + pointed + after)
    message, shown, pointer = str(caught.value).split("\n")
    assert words in message
    assert caught.value.line == before.count("\n") + 1
    assert message.startswith(f"line {caught.value.line}: ")
    assert shown[pointer.index("^") : len(pointer)] == pointed


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("r * N[i] - «N[i]»^2", "N[i] * N in place of N[i]^2"),
        ("r * N[i] * (1 - «N[i]» / 5)", "rare mutant"),
        ("N[i] / (1 + «N[i]»)", "denominator"),
        ("N[i] * exp(-«N[i]»)", "inside a function"),
        ("if(«N[i]» > 1, 0, r) * N[i]", "condition"),
        ("max(«N[i]», 1)", "inside a function"),
        ("r * N[i] - «r * N^2»", "no density with [i]"),
        ("r * (N[i] + «1»)", "belongs to a variable"),
        ("«r * N * (1 - N)»", "no density with [i]"),
        ("N[i] * «x»", "x[i]"),
        ("N[i] * «x[j]»", "outside any sum"),
        ("N[i] * «sum(x[j])»", "needs a density"),
        ("N[i] * «sum(N)»", "needs a density"),
        ("N[i] * «sum(r + N[j])»", "needs a density"),
        ("N[i] * sum(N[j] * «sum(x[j] * N[j])»)", "nested"),
        ("N[i] * «W[j]»\nW[i] = sum(x[i] * N[j])", "outside any sum"),
        ("N[i] * «r[i]»", "takes no index"),
        ("N[«1»]", "An index is i"),
        ("N[i] * «sigm»", "Did you mean 'sigma'?"),
        ("N[i] * «σ»", "Did you mean 'sigma'?"),
        ("N[i] * «R»", "Did you mean 'r'?"),
        ("N[i] * «Exp(r)»", "Did you mean 'exp'?"),
        ("N[i] * «Exp[-r]»", "round brackets"),
        ("N[i] * ∑ⱼ «N»[j]", "sum(a * N[j])"),
        ("N[i] * «ifelse(r > 1, 1, 0)»", "Did you mean 'if'?"),
        ("N[i] * «e»^r", "exp(x)"),
        ("«rN[i]»", "r * N"),
        ("r * «N_i»", "N[i]"),
        ("r «N»[i]", "needs its *"),
        ("2«N»[i]", "needs its *"),
        ("(r)«(»N[i])", "needs its *"),
        ("«N[i](1 - N)»", "N[i] * (…)"),
        ("N[i] * «r(1 - N)»", "r * (…)"),
        ("N[i] * «N(t - 1)»", "time t only"),
        ("N[i] * f(t + 1)\nf(t) = «N(t)»", "time t only"),
        ("N[i] * «0,5»", "0.5"),
        ("N[i] * (1 - «0,5» * N)", "0.5"),
        ("N[i] * exp(-«0,5» * N)", "0.5"),
        ("N[i] * min(N, «0,5»)", "0.5"),
        ("N[i] * «exp(1, 2)»", "exp(x)"),
        ("N[i] * «if(r > 1, 2)»", "if(condition, a, b)"),
        ("N[i] * «K»\nK(x) = x", "K(x) (line 6)"),
        ("N[i] * K(1)\nK(x) = «x[i]»", "an argument"),
        ("N[i] * «(»1 - exp(N)\nK = 3", "never closed"),
        ("N[i] * «(»1 - exp(N)\nK = (3 + 1))", "never closed"),
        ("N[i] * «(»1 - N]", "never closed"),
        ("N[i] * (1 - N)«)»", "closes no bracket"),
        ("N[i] «*»\nK = 3", "line ends with *"),
        ("N[i] «*»\nperiod 3", "line ends with *"),
        ("N[i] «*»", "line ends with *"),
        ("N[i] -\n«-» N[i]", "Keep one"),
        ("N[i] * (t «%» 2)", "mod(a, b)"),
        ("N[i] * (1 «if» r else 2)", "if(condition, a, b)"),
        ("N[i] * if(r «=» 1, 1, 2)", "=="),
        ("N[i] * («mod(t, 2) == 1»)", "only for an instant"),
        ("N[i] * «normal(0, 1)»", "its own line"),
        ("N[i] * sin(t)\n«period» = 6", "period 365"),
        ("N[i] * __import__(«'»os')", "no meaning"),
        ("N[i] * «open(r)»", "not defined"),
        ("N[i] * r«.»real", "no meaning"),
    ],
)
def test_mistakes_on_a_right_side(right, words):
    assert_refused(f"{DECLARED}dN[i]/dt = {right}", words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FLOW + "«r» = 2", "twice: here and on line 3"),
        (FLOW + "«x» = 2", "twice"),
        (FLOW + "«dN[i]»/dt = 0", "two equations"),
        (FLOW + "«a» = b + 1\nb = f(2)\nf(z) = z * a", "a → b → f → a"),
        (FLOW + "«a» = a + 1", "circle"),
        (FLOW + "unused = «nothing»", "not defined"),
        (FLOW + "«t» = 1", "reserved"),
        (FLOW + "«sum» = 1", "reserved"),
        (FLOW + "«not» = 1", "reserved"),
        (FLOW + "K = «1,000»", "1000 for thousands"),
        (FLOW + "K = «1,5»\nq = 1", "1.5"),
        (FLOW + "K = 1 «000»", "Join their digits"),
        (FLOW + "K = «[1, 2]»", "not a list"),
        (FLOW + "K = (1«,» 2)", "not a list"),
        (FLOW + "K «<»- 1", "Write ="),
        (FLOW + "K = «1 / 0»", "division by zero"),
        (FLOW + "K = «9^9^9^9»", "overflow"),
        (FLOW + "K = «1e999»", "too large"),
        (FLOW + "K(«x[i]») = 1", "plain names"),
        (FLOW + "«N(0)» = 1", "starting value"),
        (FLOW + "«2 * K» = 1", "before ="),
        (FLOW + "My «model»", "comment starts with #"),
        (FLOW + "«dN_i»/dt = 1", "write N[i]"),
        (FLOW + "at 1 «N»[i] = 0", "at 120:"),
        (FLOW + "«dR»/dt = 1", "not declared"),
        (FLOW + "«dx[i]»/dt = 1", "a trait (line 2)"),
        (FLOW + "variable «R» = 1", "no equation"),
        (FLOW + "variable R = «r»\ndR/dt = 0", "must be a number"),
        (FLOW + "variable R = 1\ndR/dt = -«N[i]»", "no [i] on its left"),
        (FLOW + "variable R = 1\n«dR[i]»/dt = 0", "takes no index"),
        (FLOW + "variable R = 1\n«R(t+1)» = 0", "other kind"),
        (FLOW + "species P = «-1»\ndP/dt = 0", "0 or more"),
        (FLOW + "species P = 0\ndP/dt = «r * (N - P)»", "stays absent"),
        (FLOW + "species P = 1, «Q» = 1", "second class"),
        (FLOW + "species P: A = 1, B = 1\n«dA»/dt = 0\ndB/dt = 0", "has classes"),
        (FLOW + "species P: A = 1, B = 1\n«dP[i]»/dt = 0", "a line for each"),
        (FLOW + "trait y = «2» in [0, 1]", "out of its bounds"),
        (FLOW + "trait y = 1 in [«2», 0]", "lower bound"),
        (FLOW + "trait y = «0,5» in [0, 1]", "0.5"),
        (FLOW + "trait y = 1 in [«0,5», 1]", "0.5"),
        (FLOW + "trait y = 1 in [0, «1,5»]", "1.5"),
        (FLOW + "trait y = 1 in «(»0,2)", "in [0, 1]"),
        (FLOW + "trait y of «n» = 1", "Did you mean 'N'?"),
        (DECLARED + "«dN»/dt = N * (1 - N)", "has a trait"),
        (TWO + "dP[i]/dt = P[i] * «N[i]»", "total of that species"),
        (TWO + "dP[i]/dt = P[i] * «x[i]»", "A trait has one species"),
        (TWO + "dP[i]/dt = P[i] * «sum(x[j] * P[j])»", "A trait has one species"),
        (TWO + "dP[i]/dt = P[i] * «sum(N[j] * P[j])»", "one species"),
        (TWO + "dP/dt = 0\ntrait «y» = 1", "trait y of N"),
        (FLOW + "period «0»", "above 0"),
        (FLOW + "period «N»", "only on numbers and parameters"),
        (FLOW + "period 1\n«period» 2", "twice"),
        (FLOW + "at «1»: N[i] = N[i]", "period 1"),
        (FLOW + "period 1\nat «2»: N[i] = N[i]", "outside the period"),
        (FLOW + "period 1\nat 0: «r» = 2", "a parameter"),
        (FLOW + "period 1\nat 0: N[i] = N[i] + «2»", "no density with [i]"),
        (FLOW + "period 1\nat 0.5: N[i] = 0\nat 1/2: «N[i]» = 0", "at once"),
        (MAP + "period 2\nat «1»: N[i] = N[i]", "needs a flow"),
        (MAP + "variable R = 1\nR(t+1) = «N(t+1)»", "time t only"),
        (MAP + "noise e = «gauss(0, 1)»", "normal(mean, sd)"),
        (MAP + "noise e = «bernoulli(sigma)»", "from 0 to 1"),
        (MAP + "noise e = bernoulli(«0,5»)", "0.5"),
        (MAP + "noise e = normal(«N», 1)", "only on numbers and parameters"),
        (FLOW + "noise e = «normal(0, 1)»", "needs a map"),
        (STAGE + " + «N[i]»", "one individual"),
        (STAGE + " + «size»", "size[i]"),
        (STAGE + " + «sum(N[j]^2)»", "one density as a factor"),
        (STAGE + " + «sum(N[j] - young[j])»", "a sum for each stage"),
        (STAGE + ", «births» = 1", "fecundity"),
        (STAGE + "\nstage «old» of N from 1: development = 1", "no mortality"),
        (STAGE + "\nstage old of N from «young»: development = 1", "parameters and traits"),
        (STAGE + "\nstage old of «r» from 1: development = 1", "belong to a species"),
        (STAGE + "\n«dN[i]»/dt = 0", "rates of the stages"),
        (STAGE + "\nspecies P = 1\ndP/dt = «sum(size[j] * P[j])»", "no stages"),
        (FLOW + "K = «size»", "not defined"),
        (MAP + "noise W = «white()»", "needs a flow"),
        (FLOW + "noise «W» = white()", "sigma * N[i] * W"),
        (FLOW + "noise W = «white(2)»", "white()"),
        (FLOW + "noise W = white()\nnoise e = «coloured(1)»", "one kind of noise"),
        (WHITE + "dN[i]/dt = «N[i] * W * W»", "one factor"),
        (WHITE + "dN[i]/dt = «N[i] * exp(W)»", "one factor"),
        (WHITE + "dN[i]/dt = «N[i] / W»", "one factor"),
        (WHITE + "dN[i]/dt = «N[i] * if(W > 0, 1, W)»", "one factor"),
        (WHITE + "dN[i]/dt = N[i] * W\nvariable R = 1\ndR/dt = «R * W»", "own class"),
        (WHITE + "dN[i]/dt = N[i] * W\nperiod 1\nat 0: N[i] = «N[i] * W»", "own class"),
        (
            FLOW
            + "noise W = white(); species P: A = 1, B = 1\ndA[i]/dt = «B[i] * W»; dB[i]/dt = 0",
            "own class",
        ),
        (FLOW + "noise e = «coloured(-r)»", "above 0"),
        (FLOW + "noise e = coloured(1), f = «coloured(2)»", "share one"),
        (FLOW + "noise s = «switching(1, 2)»", "a row of rates"),
        (FLOW + "noise s = «switching([0, r], [0, 0])»", "not irreducible"),
        (MAP + "noise s = «switching([0, sigma], [1, 0])»", "more than 1"),
    ],
)
def test_mistakes_in_a_line(text, words):
    assert_refused(text, words)


def chain(step, length):
    lines = "".join(f"f{n + 1}(z) = {step.replace('f', f'f{n}')}\n" for n in range(length))
    return f"{DECLARED}f0(z) = sin(z)\n{lines}dN[i]/dt = N[i] * f{length}(N)"


@pytest.mark.parametrize(
    "text",
    [
        FLOW + "#" * 100_000,
        FLOW + "a" * 101 + " = 1",
        FLOW + "a = " + "(" * 51 + "1" + ")" * 51,
        FLOW + "a = " + "-" * 20_000 + "1",
        FLOW + "a = " + "1^" * 20_000 + "1",
        FLOW + "".join(f"species S{n} = 1\n" for n in range(50)),
        FLOW + "".join(f"variable R{n} = 1\n" for n in range(500)),
        chain("f(f(z))", 40),
        chain("f(z)", 3000),
    ],
    ids=lambda text: str(len(text)),
)
def test_limits(text):
    with pytest.raises(ed.ModelError, match="the limit is") as caught:
        ed.Model.from_equations(text)
    assert len(str(caught.value)) < 500


def test_large_models_within_the_limits():
    long_sum = " + ".join(f"{n} * N[i]" for n in range(2000))
    for text in (chain("f(z) * f(z)", 90), f"{DECLARED}dN[i]/dt = {long_sum}"):
        assert ed.Model.from_equations(text).equations == text
    assert mathml("a = " + "2^" * 198 + "2").count("<msup>") == 198


def test_what_is_no_model(tmp_path):
    for given_text, words in [("# nothing", "no species"), (tmp_path, "load"), ("a.txt", "load")]:
        with pytest.raises(ed.ModelError, match=words) as caught:
            ed.Model.from_equations(given_text)
        assert caught.value.line is None
    for data in (b"{\\rtf1 r = 1}", bytes(100)):
        (path := tmp_path / "model.txt").write_bytes(data)
        with pytest.raises(ed.ModelError, match="plain text"):
            ed.load_model(path)
    with pytest.raises(ed.ModelError, match="with_params"):
        ed.load_model("two_patches", r1=2)


WHOLE = """\
dA[i]/dt = f(x[i]) * B[i] - A[i] * sum(x[j]^2 * B[j]) ; dB[i]/dt = if(t < r, A[i], 0)
dP/dt = P * (A - 1) ; dR/dt = max(0, R and 1)
f(z) = z² / r
species N: A = 1, B = 2
species P = 1 ; variable R = 1 ; trait x of N = 0.5 in [0, 1] ; r = 1
period 2 * r
at 1: R = 2, A[i] = B[i]
"""
PIECES = ["stage s of P from 0: development = 1, mortality = size[i]\n", "noise W = white()\n"]
PIECES += [*WHOLE.split(), *"()[]=,:;\n\\²ᵢ-^dtij0 ", "noise e = normal(0, 1)", "(t+1)", "[j]", ""]
EDIT = st.tuples(st.integers(0, len(WHOLE)), st.integers(0, 6), st.sampled_from(PIECES))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(EDIT, max_size=2))
def test_any_slip_gives_a_model_or_a_line(edits):
    text = WHOLE
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    try:
        model = ed.Model.from_equations(text)
    except ed.ModelError as error:
        assert 1 <= error.line <= text.count("\n") + 1
    else:
        assert model.equations == text and "<math" in mathml(text)
