"""Programs and files of every release keep working."""

import json
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import released
from zoo import predation

import evodyn as ed

SAMPLES = Path(__file__).parent / "samples" / "0.1.0"
FROZEN = json.loads((SAMPLES / "interface.json").read_text())
CONTENTS = json.loads((SAMPLES / "contents.json").read_text())


def test_names_and_arguments():
    assert set(FROZEN["names"]) <= set(ed.__all__)
    calls = released.calls()
    for name, arguments in FROZEN["calls"].items():
        assert {k: calls[name].get(k) for k in arguments} == arguments, name
        by_place = [k for k, (kind, _) in arguments.items() if "POSITIONAL" in kind]
        assert list(calls[name])[: len(by_place)] == by_place, name
        assert all(default for k, (_, default) in calls[name].items() if k not in arguments), name


def test_flags():
    flags = released.flags()
    for command, defaults in FROZEN["flags"].items():
        assert defaults.items() <= flags[command].items(), command


def test_result_fields(tmp_path):
    made = released.results()
    fields = released.fields(made)
    for name, expected in FROZEN["fields"].items():
        assert set(expected) <= set(fields[name]), name
    for name, (variables, attrs) in CONTENTS.items():
        ed.save(made[name], tmp_path / "now.nc")
        now = ed.load(tmp_path / "now.nc")
        assert set(attrs) <= set(now.attrs), name
        assert all(list(now[k].dims) == dims for k, (dims, _) in variables.items()), name


@pytest.mark.parametrize("name", CONTENTS)
def test_a_saved_result_opens_whole(name):
    loaded = ed.load(SAMPLES / f"{name}.nc")
    np.testing.assert_equal(released.contents(loaded), CONTENTS[name])
    if "attrs.result" in FROZEN["fields"][name]:
        assert ed.plot(loaded).axes
        plt.close("all")


@pytest.mark.parametrize("name", released.SURVEYS)
def test_a_half_finished_store_resumes(name, tmp_path):
    if name in ("custom", "horizon") and sys.version_info[:2] != (3, 11):
        pytest.skip("A store knows a user's function by its bytecode.")
    store = shutil.copytree(SAMPLES / "stores" / name, tmp_path / "store")
    kept = {path: path.read_bytes() for path in store.glob("*.chunk")}
    resumed, whole = released.SURVEYS[name](store=store), ed.load(SAMPLES / f"stores/{name}.nc")
    assert kept and kept == {path: path.read_bytes() for path in kept}
    assert list(resumed) == list(whole) and not resumed.failed.any()
    if "kind" in whole:
        assert (resumed.kind == whole.kind).all()
    for field in (one for one in whole if one.startswith(("mean_", "attack"))):
        error = field.replace("mean_", "error_")
        allowed = 2 * (resumed[error] + whole[error]) if "kind" in whole else 1e-7 * whole[field]
        assert not (abs(resumed[field] - whole[field]) > abs(allowed)).any()
        assert (resumed[field].isnull() == whole[field].isnull()).all()


def test_a_store_resumes_under_a_later_version(tmp_path, monkeypatch):
    first = released.SURVEYS["maps"](store=tmp_path, chunk_size=4)
    next(tmp_path.glob("*.chunk")).unlink()
    monkeypatch.setattr(ed, "__version__", "99.0")
    assert released.SURVEYS["maps"](store=tmp_path).identical(first)


def test_an_earlier_store_whose_points_differ_is_refused_and_kept(tmp_path):
    def greedier(trait, env, p):
        return 1.001 * predation.species[1].growth(trait, env, p) + 1e-3

    prey, predator = predation.species
    species = [prey, ed.Species("P", greedier, predator.density, predator.traits)]
    edited = ed.Model(species, time="continuous", params=predation.params)
    store = shutil.copytree(SAMPLES / "stores" / "flows", tmp_path / "store")
    kept = {path: path.read_bytes() for path in store.iterdir()}
    with pytest.raises(ed.ModelError, match=r"computed again\. At K = .* was .* and is now"):
        ed.survey(edited, {"K": np.linspace(0.5, 8, 12)}, store=store)
    assert kept == {path: path.read_bytes() for path in store.iterdir()}
