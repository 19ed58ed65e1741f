"""The command line, as a user meets it."""

import json
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._cli.common import load
from evodyn._errors import FitnessJumps

CHATTY = """
import evodyn as ed

print("loading")

def build(limit=float("inf"), inherited=True):
    def growth(trait, env, p):
        print("tracing")
        return p["r"] - (trait.get("x", 0) - 3) ** 2 / 100 - env.total("N")

    traits = {"x": ed.Trait(1, bounds=(-limit, limit))} if inherited else {}
    return ed.Model(ed.Species("N", growth, 1, traits), params={"r": 1}, time="continuous")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chatty.py").write_text(CHATTY)
    return tmp_path


def run(line, code=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def data_of(line, code=0):
    return json.loads(run(f"{line} --json", code).stdout, parse_constant=pytest.fail)


def test_models_are_listed():
    assert "holt_two_patch" in [one["name"] for one in data_of("models")]


def test_a_new_model_runs_and_is_never_overwritten(folder):
    run("new mine.py")
    assert data_of("check mine.py")["ok"]
    verdict = "x evolves to 0. The population rests there at a stable equilibrium. No mutant in"
    assert f"{verdict} [-2, 2] can invade." in run("analyze mine.py --points 9").stdout
    assert (folder / "out/mine/pip_x.png").exists()
    (folder / "mine.py").write_text("my work")
    assert "exists" in run("new mine.py", 2).stderr
    assert (folder / "mine.py").read_text() == "my work"


def test_set_reaches_parameters_arrays_traits_and_options():
    model = load("gadgil_dispersal", ["sites=2", "y=100,2e2", "z=[[0,1],[1,0]]", "r=1", "a=.5"])
    assert model.species[0].density.shape == (2,)
    assert model.params["y"].tolist() == [100, 200] and model.params["z"][0, 1] == 1
    assert model.params["r"] == 1 and model.traits["a"].default == 0.5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check holt_two_path", "Did you mean 'holt_two_patch'"),
        ("check missing.py", "no model file"),
        ("check chatty.py --set R=2", "Did you mean 'r'"),
        ("check chatty.py --set r", "NAME=VALUE"),
        ("check chatty.py --set r=fast", "real number"),
        ("pip chatty.py x", "--range"),
        ("pip chatty.py x --range 2:1", "FROM below TO"),
        ("pip chatty.py y", "no trait"),
        ("pip levene x --points 1000000000000", "--points"),
        ("pip levene x --out plot.doc", ".png"),
        ("pip levene x --out chatty.py/plot.png", "cannot be made"),
        ("evolve levene x=7", "out of its bounds"),
        ("analyze levene x=1", "--set x=1"),
        ("analyze levene --out chatty.py", "cannot be made"),
    ],
)
def test_a_mistake_exits_with_2(line, message):
    result = run(f"{line} --json", 2)
    assert message in result.stderr and not result.stdout


def test_a_failed_solve_exits_with_1(monkeypatch):
    def fail(*_, **__):
        raise ed.ConvergenceError("It did not settle.")

    monkeypatch.setattr(ed, "evolve", fail, raising=False)
    assert "did not settle" in run("evolve levene x", 1).stderr


def test_pip_writes_every_format(folder):
    files = " ".join(f"--out plots/p.{suffix}" for suffix in ("png", "pdf", "svg", "nc", "csv"))
    data = data_of(f"pip chatty.py x --range 1:15 --points 8 {files}")["data"]
    assert data["fitness"][0][1] == pytest.approx(0.04)
    assert data["kind"][-1] == "extinct" and data["fitness"][-1][0] is None
    for suffix, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        assert (folder / f"plots/p.{suffix}").read_bytes().startswith(magic)
    assert ed.load("plots/p.nc").fitness.shape == (8, 8)
    assert len(pd.read_csv("plots/p.csv")) == 64


def test_evolve_reports_its_end():
    data = data_of("evolve chatty.py x=0 --set limit=2")
    assert data["outcome"] == "boundary" and data["traits"] == {"x": 2}


def test_analyze_an_unbounded_trait_from_an_extinct_start():
    data = data_of("analyze chatty.py --set x=14 --points 9")
    assert data["attractor"]["kind"] == data["trajectory"]["outcome"] == "extinct"
    (strategy,) = data["strategies"]
    assert strategy["traits"]["x"] == pytest.approx(3) and strategy["label"] == "css"


def test_analyze_without_traits():
    assert "nothing evolves" in run("analyze chatty.py --set inherited=False").stdout


def test_one_failing_part_loses_no_other(folder, monkeypatch):
    def fail(*_, **__):
        raise ed.ConvergenceError("It did not settle.")

    monkeypatch.setattr(ed, "singular_strategies", fail, raising=False)
    data = data_of("analyze chatty.py --points 9 --out here", 1)
    assert [one["part"] for one in data["failures"]] == ["the singular strategies"]
    assert data["verdict"].startswith("x evolves to 3.")
    assert "It did not settle." in (folder / "here/verdict.txt").read_text()
    assert all((folder / file).exists() for file in data["files"])


def test_analyze_draws_the_branching_tree(folder):
    data = data_of("analyze gaussian_competition --max-morphs 2 --points 9")
    assert "x = 0, a branching point" in data["verdict"]
    assert sorted(data["trajectory"]["traits"]["x"]) == pytest.approx([-0.44203, 0.44203], abs=1e-3)
    assert (folder / "out/gaussian_competition/branching_tree.png").exists()


def test_analyze_finds_the_distant_invader_of_a_local_css(folder):
    # Selection climbs x³ − 3x, which peaks at −1, dips at 1, and is highest at the bound.
    cubic = CHATTY.replace('- (trait.get("x", 0) - 3) ** 2', '+ (trait["x"] ** 3 - 3 * trait["x"])')
    (folder / "cubic.py").write_text(cubic)
    data = data_of("analyze cubic.py --set limit=3 --set x=0 --points 9")
    assert [one["label"] for one in data["strategies"]] == ["css", "repeller", "css"]
    assert data["verdict"].startswith("x evolves to -1.")
    assert "a distant one can: x = 3, with fitness 0.16." in data["verdict"]
    assert "Large mutations lead on to x = 3." in data["verdict"]


def test_the_end_of_a_trajectory_is_classified_on_its_own_attractor():
    """The mean densities of this cycle lie in the basin of another, with another strategy."""
    from evodyn._cli.lookups import strategy_at

    model = ed.load_model("gadgil_dispersal")
    path = ed.evolve(model, {"a": 0.7436, "x": 1.3747})
    end = strategy_at(model, path, -1, [], {})
    assert end.traits == pytest.approx({name: path[name][-1, 0].item() for name in "ax"}, 1e-6)


PARTNERS = """
dN[i]/dt = N[i] * (1 - N + 0.1 * x[i]^2 + 0.2 * x[i] * xbar - x[i] * sum(y[j] * P[j]) / P)
dP[i]/dt = P[i] * (1 - P - (y[i] - xbar)^2 / 2)
xbar = sum(x[j] * N[j]) / N
species N = 1
species P = 1
trait x = 0.1 in [-1, 1]
trait y = 0 in [-1, 1]
"""


def test_a_minimum_without_coexistence_is_not_said_to_branch(folder):
    """The partner makes x = 0 attract, but no two nearby types invade each other."""
    (folder / "partners.txt").write_text(PARTNERS)
    data = data_of("analyze partners.txt --points 5")
    assert data["verdict"].startswith("x evolves to 0 and y stays at 0.")
    assert "no two nearby types can coexist" in data["verdict"]
    assert "x = 0, y = 0 is an invadable attractor." in data["text"]
    assert "branch" not in data["text"]


def test_a_jump_in_fitness_is_a_verdict_and_no_failure(monkeypatch):
    def jump(*arguments, **options):
        raise FitnessJumps("Fitness jumps. Use ed.substitutions.")

    class Nothing(list):
        notes = ("There is no gradient anywhere.",)

    monkeypatch.setattr(ed, "evolve", jump, raising=False)
    monkeypatch.setattr(ed, "singular_strategies", lambda *_, **__: Nothing(), raising=False)
    data = data_of("analyze chatty.py --points 5")
    assert data["verdict"] == "Fitness jumps. Use ed.substitutions. There is no gradient anywhere."
    assert not data["failures"]


def test_evolve_fails_where_fitness_jumps(folder):
    (folder / "step.txt").write_text(
        "dN[i]/dt = N[i] * (1 - sum(if(x[i] > x[j], 0.5, 1) * N[j]))\n"
        "species N = 1\ntrait x = 0.5 in [0, 1]"
    )
    assert data_of("evolve step.txt x", code=1)["outcome"] == "fitness-jump"
