"""A store resumes its own survey, and no other whose measure merely looks the same."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline, interp1d
from survey_models import parasitism

import evodyn as ed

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


CURVES = {
    "spline": lambda top, _: CubicSpline([0, 3], [0, top]),
    "distribution": lambda top, _: stats.norm(scale=top).cdf,
    "one point of a table": lambda top, _: interp1d(OVER["r"], top * (OVER["r"] == 17)),
    **{f.__name__: f for f in (slots, inherited, a_property, a_file, beside_a_lock, reshaped)},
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


def test_a_new_process_computes_only_a_sample_again(tmp_path):
    script = """
import sys, evodyn as ed, pandas as pd, scipy.stats
law, table, calls = scipy.stats.norm(1, 2), pd.DataFrame({"a": [1.0]}, ["lake"]), []
def measure(model):
    calls.append(r := float(model.params["r"]))
    return {"y": law.cdf(r) * table.a["lake"]}
ed.survey(ed.load_model("gaussian_competition"), {"r": range(40)}, measure, store=sys.argv[1])
print(len(calls))
"""
    command = [sys.executable, "-c", script, tmp_path]
    assert [int(subprocess.check_output(command)) for _ in range(2)] == [40, 5]
