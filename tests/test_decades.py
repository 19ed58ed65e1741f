"""A trait whose bounds span decades is plotted, sampled and reported on a logarithmic scale.

In COMPETITION the resident has density 1 − u², with u = log₁₀(x / c), and x = c is singular.
"""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from exploring import box, explorer, in_a_browser, painted, settled, slider, spot, watched
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._invasion.spans import close_up
from evodyn._model.axes import Axis
from evodyn._report import verdict

COMPETITION = """
dN[i]/dt = N[i] * (1 - log10(x[i] / c)^2 - sum(exp(-log10(x[i] / x[j])^2 / (2 * s^2)) * N[j]))
species N = 0.5
trait x = 0.02 in [1e-4, 1e3]
c = 0.01, s = 0.5
"""
model = ed.Model.from_equations(COMPETITION)


def fitness(x, y):
    u, v = np.log10(x / 0.01), np.log10(y / 0.01)
    return 1 - v**2 - np.exp(-2 * (u - v) ** 2) * (1 - u**2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def scales(result):
    figure = ed.plot(result)
    figure.canvas.draw()
    return figure.axes[0].get_xscale(), figure.axes[0].get_yscale()


@pytest.mark.parametrize(
    ("call", "count"),
    [(ed.pairwise_invasibility, 101), (ed.mutual_invasibility, 101), (ed.trait_evolution, 41)],
)
def test_planes(call, count, tmp_path):
    ed.save(call(model, "x"), tmp_path / "plane.nc")
    result = ed.load(tmp_path / "plane.nc")
    values = np.logspace(-4, 3, count)
    assert result.resident.values == pytest.approx(values)
    viable = abs(np.log10(values) + 2) < 0.99
    assert result.fitness.values[viable] == pytest.approx(fitness(values[viable, None], values))
    assert scales(result) == scales(result.isel(resident=[1, 9, 12])) == ("log", "log")


def test_figures_of_a_trait_against_something_else(tmp_path):
    start = {"x": 0.02}
    results = [
        ed.evolve(model, start),
        ed.substitutions(model, start, steps=20, mutation_sd=0.002),
        ed.individuals(model, start, size=100, mutation_rate=0.1, mutation_sd=0.002, until=20),
        ed.fit(model, {"s": [0.8, 1, 1.2], "x": [0.009, 0.011, 0.01]}, {"c": 0.012}),
    ]
    for result in results:
        ed.save(result, tmp_path / "result.nc")
        assert scales(ed.load(tmp_path / "result.nc"))[1] == "log"
    assert scales(ed.singular_strategy(model, start)) == ("log", "linear")


def test_an_observation_below_zero_is_not_hidden():
    fit = ed.fit(model, {"s": [0.8, 1, 1.2], "x": [0.02, -0.001, 0.011]}, {"c": 0.012})
    assert scales(fit) == ("linear", "linear")


def test_a_close_up_is_even_in_the_logarithm():
    axis = Axis.of(model.traits["x"])
    assert close_up(axis, [0.01, 0.04], 1e-4, 1e3) == pytest.approx((0.01 / 8, 0.04 * 8))
    assert close_up(axis, [0.001, 10], 1e-4, 1e3) is None


def test_check_tries_the_small_decades():
    broken = COMPETITION.replace("(1 - log10", "(sqrt((x[i] - 0.001) * (x[i] - 0.003)) - log10")
    with pytest.raises(ed.ModelError, match=r"x = 0\.00[12]"):
        ed.check(ed.Model.from_equations(broken))


def test_a_small_invader_of_a_large_resident_keeps_its_digits():
    peaks = ed.Model.from_equations("""
        dN[i]/dt = N[i] * (1 + a(x[i], 500) + 2 * a(x[i], 1.234e-5) - N)
        a(z, c) = exp(-log10(z / c)^2)
        species N = 1
        trait x = 400 in [1e-5, 1e3]""")
    said = verdict.classified(ed.singular_strategy(peaks, {"x": 400}))
    assert "x = 500 is" in said and "x = 1.234e-05, with fitness 1." in said


def test_the_commands(tmp_path):
    (path := tmp_path / "model.txt").write_text(COMPETITION)

    def data_of(*words):
        result = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
        return json.loads(result.stdout)

    plot = data_of("pip", path, "x", "--range", "0.001:0.1", "--points", 3)
    assert plot["data"]["resident"] == pytest.approx([0.001, 0.01, 0.1])
    text = data_of("analyze", path, "--set", "s=1", "--points", 15, "--out", tmp_path)["text"]
    assert "x evolves to 0.01." in text and "extinct from 0.0001 to " in text
    assert ed.load(tmp_path / "pip_x.nc").resident.values == pytest.approx(np.logspace(-4, 3, 15))


@in_a_browser
def test_the_explorer(browser, tmp_path):
    (path := tmp_path / "model.txt").write_text(COMPETITION)
    decades = -4, 3
    with explorer(path) as address, watched(browser, address) as page:
        for u, v in (-2.7, -2.2), (-2.7, -3.5), (-1.4, -2.3), (-1.4, 1):
            assert painted(page, u, v, decades) == (fitness(10**u, 10**v) > 0)
        page.mouse.click(*spot(page, -2.5, 0, decades))
        assert float(box(page, "x").input_value()) == pytest.approx(10**-2.5, rel=0.06)
        assert float(slider(page, "x").input_value()) == pytest.approx(-2.5, abs=0.03)
        for power, value in ("-4", "0.0001"), ("3", "1000"), ("-2.3", "0.00501"):
            slider(page, "x").fill(power)
            assert box(page, "x").input_value() == value
        settled(page)
        page.click("#zoom")
        ends = [float(page.input_value(end)) for end in ("#from", "#to")]
        assert ends == pytest.approx([10**-2.7, 10**-1.3], rel=0.1)
