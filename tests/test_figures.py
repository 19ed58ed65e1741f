"""Figures show what the results say. Most are read back from their pixels."""

import re
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import evodyn as ed
from evodyn._figures.coexistence import COEXIST
from evodyn._figures.invasibility import INVADES
from evodyn._figures.marks import LABELS, LOCAL_CSS
from evodyn._figures.signs import UNDECIDED
from evodyn._figures.style import symbol
from evodyn._report.verdict import NAMES

PAIR = 0.4420268802
# In the Gaussian model, s(x, y) has the sign of (y − x)(y − SLOPE x).
SLOPE = (1 + 0.4**2) / (1 - 0.4**2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def gaussian():
    return ed.load_model("gaussian_competition")


@pytest.fixture(scope="module")
def pip(gaussian):
    return ed.pairwise_invasibility(gaussian, "x", np.linspace(-2, 2, 21))


@pytest.fixture(scope="module")
def ricker():
    """A map whose names would all break a figure, or clash with a result's own."""

    def growth(trait, env, p):
        return jnp.exp(trait["_$r^$"] * p["kind"] - p["time"] * env.total("$N_"))

    species = ed.Species("$N_", growth, 0.3, {"_$r^$": ed.Trait(1, bounds=(0.5, 3))})
    return ed.Model(species, params={"kind": 1, "time": 1}, time="discrete")


def painted(figure, x, y, colour):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    column, row = figure.axes[0].transData.transform((x, y))
    return np.allclose(
        pixels[int(len(pixels) - row), int(column), :3] / 255, to_rgb(colour), 0, 0.02
    )


def key(figure):
    figure.canvas.draw()
    legends = filter(None, (ax.get_legend() for ax in figure.axes))
    return [text.get_text() for legend in legends for text in legend.get_texts()]


@pytest.mark.parametrize(
    ("name", "declared", "label"),
    [
        ("eps", None, r"$\varepsilon$"),
        ("alpha_H", None, r"$\alpha_{H}$"),
        ("K1", None, "$K_{1}$"),
        ("body_size", None, "body_size"),
        ("eps", "$z$", "$z$"),
        ("eps", r"$\nonsense$", r"\$\nonsense\$"),
    ],
)
def test_symbols(name, declared, label):
    assert symbol(name, declared) == label


def test_the_invasibility_plot_is_painted_by_sign(pip):
    figure = ed.plot(pip.isel(resident=slice(None, None, -1)))
    for x, y in [(-1, 1), (1, -1), (1, 1.2), (1, 1.6), (-1.5, -1.7), (0.1, 0.3), (0.5, 0.6)]:
        invades = (y - x) * (y - SLOPE * x) > 0
        assert painted(figure, x, y, INVADES if invades else "white")


def test_the_zero_contour_crosses_the_diagonal_in_one_piece(pip):
    (contour,) = [one for one in ed.plot(pip).axes[0].collections if not getattr(one, "filled", 1)]
    (line,) = contour.allsegs[0]
    assert np.abs(line[:, 1] - SLOPE * line[:, 0]).max() < 0.02
    assert line[:, 1].min() == -2 and line[:, 1].max() == 2


def test_what_is_unknown_is_shown_as_such(pip):
    marred = pip.copy(deep=True).assign(kind=pip.kind.astype(object))
    marred.error.loc[{"resident": slice(0.9, 1.5), "mutant": slice(-1.5, -0.9)}] = 1e3
    for kind, rows in (("extinct", [0, 1]), ("unresolved", [5])):
        marred.fitness[rows], marred.kind[rows] = np.nan, kind
    marred["attractors"] = ("resident", 1 + (np.arange(21) == 8))
    figure = ed.plot(marred)
    assert painted(figure, 1.2, -1.2, UNDECIDED)
    assert not painted(figure, -1.9, 1, INVADES)
    labels = " ".join(key(figure))
    for words in ("within the error", "extinct", "unresolved", "several attractors"):
        assert words in labels


def test_the_diagonal_claims_no_sign_that_its_neighbours_lack(pip):
    marred = pip.copy(deep=True)
    marred.error.loc[{"resident": slice(0.5, 1.5)}] = 1e3
    figure = ed.plot(marred)
    assert painted(figure, 0.95, 1.05, UNDECIDED) and painted(figure, 1.05, 0.95, UNDECIDED)
    assert painted(figure, -1.05, -0.95, INVADES) and painted(figure, -0.95, -1.05, "white")


def test_a_loaded_file_draws_the_same(pip, tmp_path):
    ed.save(pip, tmp_path / "pip.nc")
    figures = [ed.plot(one) for one in (pip, ed.load(tmp_path / "pip.nc"))]
    for figure in figures:
        figure.canvas.draw()
    assert np.array_equal(*(figure.canvas.buffer_rgba() for figure in figures))


def test_strategies_are_marked_and_ax_is_used(gaussian, pip):
    strategy = ed.singular_strategy(gaussian, {"x": 0.3})
    figure, (left, right) = plt.subplots(1, 2)
    assert ed.plot(pip, ax=left, strategies=[strategy]) is figure
    assert ed.plot(strategy, ax=right) is figure
    assert len(plt.get_fignums()) == 1
    (point,) = [line for line in left.lines if line.get_label() == "branching point"]
    assert point.get_xydata() == pytest.approx(np.zeros((1, 2)), abs=1e-7)
    y, fitness = right.lines[0].get_data()
    assert fitness == pytest.approx(1 - np.exp(y**2 / 2 * (1 - 1 / 0.4**2)), abs=1e-7)


def test_the_region_of_coexistence(gaussian):
    figure = ed.plot(ed.mutual_invasibility(gaussian, "x", np.linspace(-2, 2, 21)))
    assert painted(figure, -1, 1, COEXIST) and painted(figure, 1.5, 0.5, COEXIST)
    assert painted(figure, 1.3, 1.6, "white") and painted(figure, 1.6, 1.3, "white")


def test_isoclines_meet_at_the_singular_pair(gaussian):
    figure = ed.plot(ed.trait_evolution(gaussian, "x", np.linspace(-0.9, 0.9, 13)))
    assert {"isocline of morph 1", "isocline of morph 2", "selection gradient"} <= {*key(figure)}
    contours = [one for one in figure.axes[0].collections if not getattr(one, "filled", 1)]
    gaps = [np.hypot(*(np.vstack(one.allsegs[0]) - [-PAIR, PAIR]).T).min() for one in contours]
    assert sum(gap < 0.1 for gap in gaps) == 2


def test_the_branching_tree_has_joined_branches(gaussian):
    path = ed.evolve(gaussian, {"x": 1}, branching=True, max_morphs=2)
    figure = ed.plot(path)
    trunk, branch = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert sorted([trunk[-1], branch[-1]]) == pytest.approx([-PAIR, PAIR], abs=1e-3)
    assert branch[np.isfinite(branch)][0] == pytest.approx(0, abs=1e-3)
    assert key(figure) == ["branching"]


def test_the_bifurcation_diagram_marks_the_onset_of_branching(gaussian):
    figure = ed.plot(ed.track(gaussian, {"x": 0.1}, {"sigma_C": (1.4, 0.7)}, steps=6))
    lines = {line.get_label(): line.get_xdata() for line in figure.axes[0].lines}
    assert lines["branching"][0] == pytest.approx(1, abs=1e-6)
    assert min(lines["CSS"]) == pytest.approx(1, abs=1e-6)
    assert max(lines["branching point"]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("r", "crowding", "title"),
    [
        (1.0, 1, "Equilibrium"),
        (2.2, 1, "Cycle of period 2"),
        (3.0, 1, "Chaos"),
        (-1.0, 1, "Extinct"),
        (1.0, 0, "Unbounded"),
    ],
)
def test_each_kind_of_attractor(ricker, r, crowding, title):
    figure = ed.plot(ed.attractor(ricker.with_params(kind=r, time=crowding)))
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_title("left").startswith(title)
    if title == "Equilibrium":
        assert ax.patches[0].get_height() == pytest.approx(r)
    else:
        n = ax.lines[0].get_ydata()
        assert n.max() >= 0.3
        assert n[1:] == pytest.approx(n[:-1] * np.exp(r - crowding * n[:-1]))


def test_awkward_names(ricker):
    results = [
        ed.simulate(ricker, until=10),
        ed.pairwise_invasibility(ricker, "_$r^$", [0.5, 1, 2.2]),
        ed.evolve(ricker, {"_$r^$": 1}, until=0.1),
    ]
    for result, name in zip(results, (r"\$N_", r"\$r^\$", r"\$r^\$"), strict=True):
        figure = ed.plot(result)
        figure.canvas.draw()
        assert figure.axes[0].get_ylabel().endswith(name)


def test_what_has_no_figure_is_refused(pip):
    for result in (3.0, [], pip.fitness, pip.drop_attrs()):
        with pytest.raises(ed.ModelError):
            ed.plot(result)
    with pytest.raises(ed.ModelError, match="one matplotlib Axes"):
        ed.plot(pip, ax=plt.subplots(2)[1])
    with pytest.raises(ed.ModelError, match="strategies"):
        ed.plot(pip, strategies=[0.5])


def test_every_label_has_words_and_a_look_of_its_own():
    assert set(LABELS) == set(NAMES) >= {"invadable"}
    looks = [*LABELS.values(), LOCAL_CSS]
    assert len({(one.marker, one.colour) for one in looks}) == len(looks)
    chart = (Path(ed.__file__).parent / "_cli/explorer/page/chart.js").read_text("utf-8")
    assert {one.marker for one in looks} <= set(re.findall(r'^  "?(.)"?: "M', chart, re.M))


def test_regimes_without_a_gradient_or_without_coexistence():
    result = ed.load(Path(__file__).parent / "samples/0.2.3/regimes.nc")
    names = np.where(result.region_regime == "css", "no-gradient", "invadable")
    figure = ed.plot(
        result.assign(region_regime=("region", names), region_description=("region", names))
    )
    written = {text.get_text() for text in figure.axes[0].texts}
    assert written == {"no gradient: fitness jumps", "invadable"}
