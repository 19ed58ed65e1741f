"""A store resumes its own survey, and no other whose measure merely looks the same."""

import functools
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline, interp1d
from survey_models import ageing, parasitism
from zoo import single

import evodyn as ed
from evodyn._invasion.budget import Budget

OVER = {"r": np.arange(40.0)}


def using(curve):
    return lambda model: {"y": float(curve(float(model.params["r"])))}


def slots(top, _):
    class Scale:
        __slots__ = ("top",)

        def __call__(self, r):
            return self.top * r

    (scale := Scale()).top = top
    return scale


def inherited(top, _):
    class Base:
        def __call__(self, r):
            return top * (r == 17)

    return type("Scale", (Base,), {})()


def a_property(top, _):
    class Scale:
        height = property(lambda self: top)

    scale = Scale()
    return lambda r: scale.height * (r == 17)


def a_file(top, folder):
    (path := folder / "top.txt").write_text(str(top))
    return lambda r: r * float(path.read_text())


def beside_a_lock(top, _):
    parts = threading.Lock(), interp1d(OVER["r"], top * (OVER["r"] == 17))
    return lambda r: parts[1](r)


def reshaped(top, _):
    table = np.arange(60).reshape(top, -1)
    return lambda r: table[1, 0] * (r == 17)


def a_module(top, _):
    settings = types.ModuleType("settings")
    settings.top = top
    return eval("lambda r: settings.top * (r == 17)", {"settings": settings})


def its_code(top, _):
    return eval(f"lambda r: {top} * (r == 17)", {})


def wrapped(top, _):
    return functools.cache(np.vectorize(lambda r, top=top: top * (r == 17)))


def a_model(top, _):
    other = single(lambda trait, env, p: top - env.total("N"), 1, "continuous")
    return lambda r: other.species[0].growth({}, types.SimpleNamespace(total=len), {}) * (r == 17)


CURVES = {
    "spline": lambda top, _: CubicSpline([0, 3], [0, top]),
    "distribution": lambda top, _: stats.norm(scale=top).cdf,
    "one point of a table": lambda top, _: interp1d(OVER["r"], top * (OVER["r"] == 17)),
    **{f.__name__: f for f in (slots, inherited, a_property, a_file, beside_a_lock, reshaped)},
    **{f.__name__: f for f in (a_module, its_code, wrapped, a_model)},
}


@pytest.mark.parametrize("name", CURVES)
def test_another_measure_is_refused_and_nothing_is_lost(name, tmp_path):
    def survey(top):
        measure = using(CURVES[name](top, tmp_path))
        return ed.survey(parasitism, OVER, measure, store=tmp_path / "store", chunk_size=8)

    first = survey(3)
    max((tmp_path / "store").glob("*.chunk")).unlink()
    kept = {path: path.read_bytes() for path in (tmp_path / "store").iterdir()}
    with pytest.raises(ed.ModelError, match="was .* and is now"):
        survey(30)
    assert kept == {path: path.read_bytes() for path in (tmp_path / "store").iterdir()}
    assert survey(3).identical(first)


def test_another_derivation_is_refused(tmp_path):
    def survey(top):
        curve = a_file(top, tmp_path)
        options = {"derive": lambda v: {"c": curve(v["r"])}, "store": tmp_path / "store"}
        return ed.survey(parasitism, {"r": [1, 2]}, lambda model: {"y": 1}, **options)

    survey(3)
    with pytest.raises(ed.ModelError, match="'the derived c' was 3.0 and is now 4.0"):
        survey(4)


def test_what_makes_no_difference_to_the_measure_resumes(tmp_path):
    """The curves differ only beyond the stored points, and one value is random."""

    def survey(top):
        curve = interp1d([0, 20, 40], [0, 20, top])

        def measure(model):
            noise = int.from_bytes(os.urandom(6))
            return {"y": float(curve(float(model.params["r"]))), "noise": noise}

        return ed.survey(parasitism, {"r": [1, 2, 30]}, measure, store=tmp_path, chunk_size=2)

    first = survey(40)
    max(tmp_path.glob("*.chunk")).unlink()
    second = survey(60)
    assert second.y.values.tolist() == [1, 2, 40] and (second.noise == first.noise)[:2].all()
    with pytest.raises(ed.ModelError, match="r = 30, 'y' was 40.0 and is now 30.0"):
        survey(40)


def test_another_measure_may_not_hide_behind_errors_or_a_random_value(tmp_path):
    def survey(value, label):
        def measure(model):
            noise = int.from_bytes(os.urandom(6))
            return {"s": ed.Estimate(value, 0.1), "label": f"{label:s}", "noise": noise}

        return ed.survey(parasitism, {"r": [1, 2]}, measure, store=tmp_path)

    survey(1.0, "css")
    with pytest.raises(ed.ModelError, match="'s' was 1.0 and is now 1.01"):
        survey(1.01, "css")
    with pytest.raises(ed.ModelError, match="'label' was css and is now branching"):
        survey(1.0, "branching")


def test_a_measure_that_counts_its_calls_is_still_the_same(tmp_path):
    calls = []

    def measure(model):
        calls.append(r := float(model.params["r"]))
        if len(calls) == 33:
            raise KeyboardInterrupt
        return {"y": r}

    with pytest.raises(KeyboardInterrupt):
        ed.survey(parasitism, OVER, measure, store=tmp_path)
    assert (ed.survey(parasitism, OVER, measure, store=tmp_path).y == OVER["r"]).all()
    assert len(calls) == 33 + 32 // 8 + 8


def test_every_resumption_computes_some_points_again(tmp_path):
    """The store has the chunks of another survey, which no manifest can show."""
    for c in 2, 3:
        ed.survey(parasitism.with_params(c=c), {"r": [1.0]}, store=tmp_path / str(c))
    next((tmp_path / "3").glob("*.chunk")).replace(next((tmp_path / "2").glob("*.chunk")))
    with pytest.raises(ed.ModelError, match="computed again. At r = 1"):
        ed.survey(parasitism.with_params(c=2), {"r": [1.0]}, store=tmp_path / "2")


def test_another_resolution_is_refused(tmp_path):
    def survey(resolution):
        return ed.survey(ageing(resolution), {"b": [2]}, lambda model: {"y": 1}, store=tmp_path)

    first = survey(None)
    with pytest.raises(ed.ModelError, match="resolution was absent and is now 256"):
        survey(256)
    assert survey(None).identical(first)


def test_a_size_is_not_mistaken_for_the_number_one(tmp_path):
    """Models with one fingerprint would share their kernels too."""

    def survey(mortality, weight):
        def fecundity(size, trait, env, p):
            return p["b"] / (1 + env.integral("N", weight))

        species = ed.StructuredSpecies("N", ed.Stage(1, mortality, fecundity))
        model = ed.Model(species, time="continuous", params={"b": 2})
        return ed.survey(model, {"b": [2]}, lambda model: {"y": 1}, store=tmp_path)

    def one(size, *_):
        return 1.0

    def itself(size, *_):
        return size

    survey(one, one)
    for rules in (itself, one), (one, itself):
        with pytest.raises(ed.ModelError, match="the model was rules"):
            survey(*rules)


def optimum_at(best):
    """The strategy is `best(a)`, which a callback gives."""

    def growth(trait, env, p):
        shape, a = jax.ShapeDtypeStruct((), float), jax.lax.stop_gradient(p["a"])
        x = jax.pure_callback(best, shape, a, vmap_method="expand_dims")
        return p["a"] - p["b"] * (trait["x"] - x) ** 2 - env.total("N")

    return single(growth, 0.5, "continuous", {"a": 1.0, "b": 1.0})


def test_regimes_refuses_a_rule_that_has_changed(tmp_path, monkeypatch):
    # Every mutant costs a callback, so the searches are kept small.
    full = Budget.of
    monkeypatch.setattr(Budget, "of", lambda *precisions, **_: full(*precisions, brief=True))
    monkeypatch.setattr("evodyn._bifurcations.regimes.default_points", lambda *_: 5)
    path, store, table = tmp_path / "best.txt", tmp_path / "store", {}

    def best(a):
        return np.where(a == 1.5, table.get(1.5, 0), 0) + float(path.read_text())

    def regimes(text):
        path.write_text(text)
        return ed.regimes(model, "x", {"a": (1, 2), "b": (0.5, 1)}, points=3, store=store)

    model = optimum_at(best)
    first = regimes("0.2")
    np.testing.assert_allclose(first.x, 0.2)
    kept = {file: file.read_bytes() for file in store.iterdir()}
    with pytest.raises(ed.ModelError, match=r"were css \(0.2\) and are now css \(0.7\).* a file"):
        regimes("0.7")
    table[1.5] = 0.1
    with pytest.raises(ed.ModelError, match=r"At a = 1.5, .* now css \(0.3\).* model has changed"):
        regimes("0.2")
    assert kept == {file: file.read_bytes() for file in store.iterdir()}
    # A change that no stored point feels has all of them computed again, and is accepted.
    table.clear()
    table[7] = 1
    max(store.glob("*.chunk")).unlink()
    assert regimes("0.2").identical(first)


def test_a_new_process_computes_only_a_sample_again(tmp_path):
    """Between the two, lines move and sets change their order."""
    script = """
import dataclasses, enum, sys, threading, jax, evodyn as ed, pandas as pd, scipy.stats
law, table, calls = scipy.stats.norm(1, 2), pd.DataFrame({"a": [1.0]}, ["lake"]), []
lock, twice = threading.Lock(), jax.jit(lambda x: 2 * x)
found = ed.attractor(model := ed.load_model("gaussian_competition"))
Site = enum.Enum("Site", "lake river")
@dataclasses.dataclass
class Sites:
    names: set
sites = Sites({"lake", "river", "pond", "sea", Site.lake, Site.river})
def measure(model):
    with lock:
        calls.append(r := float(model.params["r"]))
    y = law.cdf(r) * table.a["lake"] * found.mean["N"].item()
    return {"y": twice(y), "known": "lake" in sites.names}
ed.survey(model, {"r": range(40)}, measure, store=sys.argv[1])
print(len(calls))
"""

    def calls(run):
        command = [sys.executable, "-c", "\n" * run + script, tmp_path]
        return int(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": str(run)}))

    assert [calls(1), calls(2)] == [40, 5]
