"""What the explorer hands over is the model on its page."""

import json
import shlex

import pytest
from exploring import (
    EQUATIONS,
    box,
    download,
    expect,
    explorer,
    in_a_browser,
    settled,
    watched,
)
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._cli.common import load
from evodyn._cli.explorer.downloads import commands, script
from evodyn._cli.explorer.view import Change, first_view

LAID_OUT = """# 🐟 sigma = 0.7 in the paper
dN[i]/dt = r * N[i] * (1 - sum(C(x[i] - x[j]) * N[j]) / K(x[i]))
C(d) = exp(-d^2 / (2 * sigma^2))
K(x) = K₀ * exp(-(x - c)^2 / 2) + 0 * min(top, 1)
species N = 0.5;  trait x = {x} in [-2, 2]   # x = 0.3
r = {r},   sigma={sigma} ; c = {c}  # several
K₀ = {K0}
top = {top}, untouched = 2 * pi
"""
WRITTEN = {
    "x": "0.3",
    "r": "2²/4",
    "sigma": "0.7",
    "c": "−0",
    "K0": "2 *  # patches\n  3",
    "top": 9,
}
BUILT = """
import evodyn as ed

def build(r=1.0, s=1.0):
    def growth(trait, env, p):
        return p["r"] + p["s"] - p["twice"] * env.total("N") - trait["x"] ** 2

    species = ed.Species("N", growth, 1, {"x": ed.Trait(0.3, (-1, 1))})
    return ed.Model(species, params={"r": r, "s": s, "twice": 2 * r}, time="continuous")
"""


@in_a_browser
def test_the_download_gives_the_pages_verdict(browser, tmp_path, monkeypatch):
    path = tmp_path / "fish.txt"
    path.write_text(LAID_OUT.format(**WRITTEN), "utf-8")
    with (
        explorer(path, "--set", "c=0.25", "--set", "top=inf") as address,
        watched(browser, address) as page,
    ):
        assert "x = 0.25 is a branching point" in page.inner_text("#strategies")
        for name, value in {"sigma": "1.3", "x": "-0.5", "r": "2", "K0": "1e21"}.items():
            box(page, name).fill(value)
        box(page, "K0").fill("4")
        settled(page)
        verdict = page.inner_text("#strategies li").strip()
        assert "x = 0.25 is a continuously stable" in verdict
        assert "sigma = 1.3" in page.inner_text("#moved")
        expect(page.locator("#typeset")).to_contain_text("1.3")
        saved = download(page, page.get_by_text("Download the model"), tmp_path)
        moved = {"x": -0.5, "r": 2, "sigma": 1.3, "c": 0.25, "K0": "(4  # patches\n)", "top": "inf"}
        assert saved.read_text("utf-8") == LAID_OUT.format(**moved)
        line = shlex.split(page.locator("#commands pre").first.inner_text())
        by_command = load(line[2], line[5::2])
        assert repr(by_command) == repr(ed.load_model(saved))

        # An edit counts at once, and its download has a name that no earlier one has.
        text = page.get_by_label("Equations")
        text.fill("# more\n" + text.input_value())
        later = download(page, page.get_by_text("Download the model"), tmp_path)
        assert later.read_text("utf-8") == "# more\n" + LAID_OUT.format(**moved)
        assert later.name != saved.name
        expect(page.locator("#commands")).to_contain_text(f"evodyn analyze {later.name} x")

        text.fill(text.input_value() + "oops")
        broken = download(page, page.get_by_text("Download the model"), tmp_path)
        assert "oops\n# The sliders had K0 = 4, c = 0.25" in broken.read_text("utf-8")
        assert "not the model that the panels show" in page.inner_text("#alerts")
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, ["analyze", saved.name, "--points", "5", "--json"])
    assert verdict[:45] in json.loads(result.stdout)["text"]


def test_commands_name_a_text_file_only_while_it_is_the_pages(tmp_path):
    path = tmp_path / "model.txt"
    path.write_text(EQUATIONS)
    view = first_view(str(path), ["sigma=1.5"], None, 1e-6, 3)
    analyze = shlex.split(commands(view, "saved.txt")["lines"][0])
    assert analyze[2:] == [str(path), *"x --set sigma=1.5 --tol 1e-06 --seed 3".split()]
    path.write_text(EQUATIONS.replace("r = 1", "r = 2"))
    answer = commands(view, "saved.txt")
    assert answer["lines"][0] == "evodyn analyze saved.txt x --tol 1e-06 --seed 3"
    assert "These read saved.txt. Download it" in answer["text"]


def test_equations_that_python_has_changed_are_downloaded(tmp_path):
    path = tmp_path / "model.py"
    made = f"ed.Model.from_equations({EQUATIONS!r}).with_params(sigma=1.5)"
    path.write_text(f"import evodyn as ed\nmodel = {made}")
    view = first_view(str(path), [], None, 1e-8, 0)
    assert view.changes == (Change("sigma", 0, 1.5),)
    reset = view._replace(changes=())
    assert commands(reset, "saved.txt")["lines"][0] == "evodyn analyze saved.txt x"


def test_no_command_is_given_that_would_build_another_model(tmp_path):
    path = tmp_path / "built.py"
    path.write_text(BUILT)
    view = first_view(str(path), ["r=3"], None, 1e-8, 0)
    line = commands(view._replace(changes=(Change("s", 0, 2.0),)), "")["lines"][0]
    assert line.endswith("x --set r=3 --set s=2.0")
    with pytest.raises(ed.ModelError, match="--set r goes to build"):
        commands(view._replace(changes=(Change("r", 0, 2.0),)), "")
    path.write_text(BUILT.replace("2 * r", "3 * r"))
    with pytest.raises(ed.ModelError, match="no longer gives the model on this page"):
        commands(view, "")


def test_the_script_is_refused_when_a_module_beside_the_model_has_changed(tmp_path):
    (tmp_path / "built.py").write_text("from rates import TWO\n" + BUILT.replace("2 * r", "TWO"))
    (tmp_path / "rates.py").write_text("TWO = 2")
    view = first_view(str(tmp_path / "built.py"), [], None, 1e-8, 0)
    assert script(view, "").startswith(b"evodyn analyze")
    (tmp_path / "rates.py").write_text("TWO = 3")
    with pytest.raises(ed.ModelError, match="no longer gives the model on this page"):
        script(view, "")
    assert view.model().params["twice"] == 2
