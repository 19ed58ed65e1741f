"""The report that `analyze` writes, and what a notebook shows."""

import base64
import json
import shlex
from html.parser import HTMLParser

import jax
import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner
from zoo import ricker

import evodyn as ed
from evodyn._cli.app import app

# The gradient is −2 (x − a), so x* = a, the curvature is −2, and N* = r.
TEXT = """# <script>alert(1)</script> & co
dN[i]/dt = N[i] * (r - (x[i] - a)^2 - N)
species N = 0.5
trait x = 0.1 in [0, 1]
r = 3
a = 0.375
"""
PYTHON = """import evodyn as ed  # </pre><script>alert(1)</script>

def growth(trait, env, p):
    return p["<u>r"] - (trait["<i>{x}"] - 0.25) ** 2 - env.total("<s>N")

species = ed.Species("<s>N", growth, 1, {"<i>{x}": ed.Trait(0.5, (0, 1))})
model = ed.Model(species, params={"<u>r": 2}, time="continuous")
"""


class Page(HTMLParser):
    """The elements in order, each with its attributes and all the text within it."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.open = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append(element := {"tag": tag, "text": "", **dict(attrs)})
        self.open += [element] * (tag not in ("img", "meta"))

    def handle_endtag(self, tag):
        assert self.open.pop()["tag"] == tag
        self.handle_data("|" * (tag in ("td", "th")))

    def handle_data(self, data):
        for element in self.open:
            element["text"] += data

    def all(self, tag, field="text"):
        return [one[field] for one in self.elements if one["tag"] == tag]

    def number(self, title):
        """The value and the error in the last row of this title."""
        row = [row for row in self.all("tr") if row.startswith(f"{title}|")][-1]
        value, _, error = row.split("|")[1].partition(" ± ")
        return float(value), float(error or 0)


def analyze(words, code=0):
    result = CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my <b> model.txt").write_text(TEXT)
    (tmp_path / "odd.py").write_text(PYTHON)
    return tmp_path


def test_a_report_holds_the_whole_analysis(folder):
    words = [
        "analyze",
        "my <b> model.txt",
        "x",
        "--set",
        "a=0.625",
        "--out",
        "a b",
        "--points",
        "9",
    ]
    data = analyze(words)
    page = Page((folder / "a b/report.html").read_text("utf-8"))
    assert "a b/report.html" in data["files"] and page.all("h1") == [f"Analysis of {words[1]}"]
    assert page.all("p")[0] == data["verdict"] and "x evolves to 0.625." in data["verdict"]
    assert len(page.all("math")) == 1 and page.all("mfrac") == ["dNidt"]
    assert {"a|0.625|", "r|3|", "x|N|0.1|[0, 1]|"} <= {*page.all("tr")}
    for title, truth in ("Value", 0.625), ("Curvature", -2), ("Slope", -2), ("N", 3):
        value, error = page.number(title)
        assert value == pytest.approx(truth) and 0 <= error < 1e-4
    source, command = page.all("pre")
    assert source == TEXT and shlex.split(command) == ["evodyn", *words]
    shown = {base64.b64decode(one.partition(",")[2]) for one in page.all("img", "src")}
    assert shown == {path.read_bytes() for path in folder.glob("a b/*.png")}
    assert len(page.all("figcaption")) == len(shown) == 4
    assert not page.all("script") and not any("href" in one for one in page.elements)


def test_a_report_keeps_a_users_text_as_text_and_says_what_failed(folder, monkeypatch):
    def fail(*_, **__):
        raise ed.ConvergenceError("<u>It did not settle.")

    monkeypatch.setattr(ed, "singular_strategies", fail)
    analyze(["analyze", "odd.py", "--points", "9"], 1)
    page = Page((folder / "out/odd/report.html").read_text("utf-8"))
    assert not {"script", "i", "u", "s"} & {one["tag"] for one in page.elements}
    assert page.all("pre")[0] == PYTHON and "<u>r|2|" in page.all("tr")
    assert page.all("h2")[1] == "Not done" and "<u>It did not settle." in page.all("p")[1]
    assert any("plot of <i>{x}." in caption for caption in page.all("figcaption"))
    assert page.number("Value")[0] == pytest.approx(0.25)


def test_a_report_that_cannot_be_written_loses_nothing_else(folder):
    (folder / "out/odd/report.html").mkdir(parents=True)
    data = analyze(["analyze", "odd.py", "--points", "9"], 1)
    assert [one["part"] for one in data["failures"]] == ["report.html"]
    assert "evolves to 0.25" in (folder / "out/odd/verdict.txt").read_text()


def test_a_notebook_shows_equations_and_tables():
    cells = [
        f"import evodyn as ed\nmodel = ed.Model.from_equations({TEXT!r}).with_params(r=2)\nmodel",
        "ed.load_model('odd.py')",
        "ed.attractor(model, {'x': [0.375, 0.9]})",
        "(found := ed.singular_strategies(model, 'x'))",
        "found[0]",
        "ed.sensitivity(found[0])",
        "ed.fit(model, {'x': [0.2, 0.4]}, {'a': 0.5})",
        "ed.simulate(model, until=1)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
    results = [one for cell in notebook.cells for one in cell.outputs if "execution_count" in one]
    assert "time" in results.pop().data["text/html"]
    pages = [Page(one.data["text/html"]) for one in results]
    text, python, attractor, strategies, strategy, sensitivity, fit = pages
    assert len(text.all("math")) == 1 and "r|2|" in text.all("tr")
    assert python.all("pre")[0].startswith("def growth") and "<u>r|2|" in python.all("tr")
    assert [attractor.number(f"N, morph {at}")[0] for at in (0, 1)] == pytest.approx([2, 0])
    assert strategies.all("tr")[1].endswith("|css|yes|yes|equilibrium|")
    assert strategy.number("Curvature")[0] == pytest.approx(-2)
    assert [sensitivity.number(name)[0] for name in "ar"] == pytest.approx([1, 0])
    assert fit.number("a") == pytest.approx((0.3, 0.1))


def test_a_printed_error_covers_the_digits_that_were_cut():
    model = ed.Model.from_equations(TEXT).with_params(r=1000 / 3, a=0.1)
    value, error = Page(ed.attractor(model)._repr_html_()).number("N")
    assert abs(value - 1000 / 3) <= 1.05 * error < 1e-5


def test_what_jax_is_tracing_falls_back_on_text():
    def density(x):
        model = ricker.with_traits(x=x)
        found = ed.attractor(model)
        assert model._repr_html_() is None and found._repr_html_() is None
        return found.mean["N"].sum()

    assert jax.grad(density)(1.5) == pytest.approx(0, abs=1e-8)
