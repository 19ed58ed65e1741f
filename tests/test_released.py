"""Programs and files of every release keep working."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import released
from survey_models import parasitism
from zoo import predation

import evodyn as ed

SAMPLES = Path(__file__).parent / "samples"
RELEASES = "0.1.0", "0.2.3"
FROZEN = {one: json.loads((SAMPLES / one / "interface.json").read_text()) for one in RELEASES}
CONTENTS = {one: json.loads((SAMPLES / one / "contents.json").read_text()) for one in RELEASES}
RESULTS = [(release, name) for release in RELEASES for name in CONTENTS[release]]
STORES = [(path.parts[-3], path.stem) for path in sorted(SAMPLES.glob("*/stores/*.nc"))]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    assert set(FROZEN[release]["names"]) <= set(ed.__all__)
    calls = released.calls()
    for name, arguments in FROZEN[release]["calls"].items():
        assert {k: calls[name].get(k) for k in arguments} == arguments, name
        by_place = [k for k, (kind, _) in arguments.items() if "POSITIONAL" in kind]
        assert list(calls[name])[: len(by_place)] == by_place, name
        added = [form for k, form in calls[name].items() if k not in arguments]
        assert all(default or kind == "VAR_KEYWORD" for kind, default in added), name


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    flags = released.flags()
    for command, defaults in FROZEN[release]["flags"].items():
        assert defaults.items() <= flags[command].items(), command


def test_result_fields(tmp_path):
    made = released.results()
    fields = released.fields(made)
    for frozen in FROZEN.values():
        for name, expected in frozen["fields"].items():
            assert set(expected) <= set(fields[name]), name
    for release, name in RESULTS:
        variables, attrs = CONTENTS[release][name]
        ed.save(made[name], tmp_path / "now.nc")
        now = ed.load(tmp_path / "now.nc")
        assert set(attrs) <= set(now.attrs), name
        assert all(list(now[k].dims) == dims for k, (dims, _) in variables.items()), name


@pytest.mark.parametrize(("release", "name"), RESULTS)
def test_a_saved_result_opens_whole(release, name):
    loaded = ed.load(SAMPLES / release / f"{name}.nc")
    np.testing.assert_equal(released.contents(loaded), CONTENTS[release][name])
    if "attrs.result" in FROZEN[release]["fields"][name]:
        assert ed.plot(loaded).axes
        plt.close("all")


def copied(release, name, folder):
    return shutil.copytree(SAMPLES / release / "stores" / name, folder / "store")


def files_of(store, pattern="*"):
    return {path: path.read_bytes() for path in store.glob(pattern)}


@pytest.mark.parametrize(("release", "name"), STORES)
def test_a_half_finished_store_resumes(release, name, tmp_path):
    store = copied(release, name, tmp_path)
    kept = files_of(store, "*.chunk")
    resumed = released.STORED[name](store=store)
    whole = ed.load(SAMPLES / release / "stores" / f"{name}.nc")
    assert kept and kept.items() < files_of(store, "*.chunk").items()
    assert list(resumed) == list(whole)
    # The store now holds the work of two versions.
    assert released.STORED[name](store=store).identical(resumed)
    if name == "regimes":
        assert (resumed.regime == whole.regime).all()
        assert abs(resumed.boundary_sigma_C - resumed.boundary_sigma_K).max() < 1e-6
        return
    assert not resumed.failed.any()
    if "kind" in whole:
        assert (resumed.kind == whole.kind).all()
    for field in (one for one in whole if one.startswith(("mean_", "attack"))):
        error = field.replace("mean_", "error_")
        allowed = 2 * (resumed[error] + whole[error]) if "kind" in whole else 1e-7 * whole[field]
        assert not (abs(resumed[field] - whole[field]) > abs(allowed)).any()
        assert (resumed[field].isnull() == whole[field].isnull()).all()


def test_a_store_resumes_under_a_later_version(tmp_path, monkeypatch):
    first = released.STORED["maps"](store=tmp_path, chunk_size=4)
    next(tmp_path.glob("*.chunk")).unlink()
    monkeypatch.setattr("evodyn._grids.question.__version__", "99.0")
    assert released.STORED["maps"](store=tmp_path).identical(first)


def test_an_earlier_store_whose_points_differ_is_refused_and_kept(tmp_path):
    def greedier(trait, env, p):
        return 1.001 * predation.species[1].growth(trait, env, p) + 1e-3

    prey, predator = predation.species
    species = [prey, ed.Species("P", greedier, predator.density, predator.traits)]
    edited = ed.Model(species, time="continuous", params=predation.params)
    store = copied("0.1.0", "flows", tmp_path)
    kept = files_of(store)
    with pytest.raises(ed.ModelError, match=r"computed again\. At K = .* was .* and is now"):
        ed.survey(edited, {"K": np.linspace(0.5, 8, 12)}, store=store)
    assert kept == files_of(store)


@pytest.mark.parametrize("release", RELEASES)
def test_an_earlier_store_refuses_another_measure(release, tmp_path):
    store = copied(release, "custom", tmp_path)
    kept, over = files_of(store), released.GRID
    with pytest.raises(ed.ModelError, match="'attack' was .* and is now"):
        ed.survey(parasitism, over, lambda model: {"attack": model.params["c"]}, store=store)
    with pytest.raises(ed.ModelError, match="measure was a function and is now the attractor"):
        ed.survey(parasitism, over, store=store)
    assert kept == files_of(store)


@pytest.mark.parametrize("first_stage", ["kept", "lost"])
def test_an_earlier_diagram_refuses_another_model(first_stage, tmp_path):
    shifted = ed.Model.from_equations("""
        dN[i]/dt = r * N[i] * (1 - sum(a(x[i] - x[j], sigma_C) * N[j]) / K(x[i]))
        K(z) = K0 * a(z - 0.01, sigma_K)
        a(z, s) = exp(-z^2 / (2 * s^2))
        species N = 100
        trait x = 0.5 in [-2, 2]
        r = 1, K0 = 500, sigma_K = 1, sigma_C = 1""")
    store = copied("0.2.3", "regimes", tmp_path)
    if first_stage == "lost":
        (store / "288740410735979527.chunk").unlink()
    kept = files_of(store)
    with pytest.raises(ed.ModelError, match="the strategies were .* and are now"):
        ed.regimes(shifted, "x", released.WIDTHS, points=3, store=store)
    assert kept == files_of(store)
    whole = ed.load(SAMPLES / "0.2.3" / "stores" / "regimes.nc")
    assert (released.STORED["regimes"](store=store).regime == whole.regime).all()
