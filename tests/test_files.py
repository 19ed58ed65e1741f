import csv
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import evodyn as ed
from evodyn._files.tables import write_csv

SAMPLE = Path(__file__).parent / "samples" / "format1.nc"


def awkward():
    """What the sample file holds. It must never change."""
    return xr.Dataset(
        {
            "mean_λ": (("a/b", "morph"), [[1.5, np.nan], [np.inf, -np.inf], [0.0, 1e-300]]),
            "a_b": ("a/b", [1, 2, 2**62]),
            "kind": ("a/b", ["cycle", "", "é\n=1"], {"units": "days since 2000", "dtype": "x"}),
            "coexist": ("a/b", [True, False, True]),
            "verdict": ("a/b", np.array([True, None, False])),
            "event_at": ("event", np.zeros(0)),
            "none": (("event", "morph"), np.zeros((0, 2), bool)),
            " label ": ((), "css"),
            "": ((), False),
        },
        {"a/b": [0.1, 0.2, 0.3], "event": np.array([], str), "two words": ("morph", ["x", "y"])},
        {
            "result": "survey",
            "params": '{"r": [1.0, 0.5]}',
            "tol": 1e-8,
            "seed": 2**62,
            "reason": "",
            "flag": True,
            "nothing": None,
            "list": ["one"],
            "a/b": "ü\0",
            "coordinates": "kind",
            "_FillValue": float("inf"),
        },
    )


def assert_same(found, expected):
    xr.testing.assert_identical(found, expected)
    assert list(found.data_vars) == list(expected.data_vars)
    assert {k: v.dtype for k, v in found.variables.items()} == {
        k: v.dtype for k, v in expected.variables.items()
    }
    assert list(map(type, found.attrs.values())) == list(map(type, expected.attrs.values()))


@pytest.fixture
def saved(tmp_path):
    ed.save(awkward(), tmp_path / "result.nc")
    return tmp_path / "result.nc"


def test_a_dataset_comes_back_identical(saved):
    assert_same(ed.load(saved), awkward())
    ed.save(ed.load(saved), saved)
    assert_same(ed.load(saved), awkward())


def test_format_1_still_opens():
    assert_same(ed.load(SAMPLE), awkward())


def test_xarray_reads_the_file_unaided(saved):
    plain = xr.load_dataset(saved, decode_times=False)
    assert (plain.evodyn_format, plain.evodyn_version) == (1, ed.__version__)
    assert (plain.tol, plain.seed, plain.params) == (1e-8, 2**62, '{"r": [1.0, 0.5]}')
    assert plain.coexist.values.tolist() == [True, False, True]
    assert plain["mean_λ"].values[0, 0] == 1.5


def test_every_truncation_and_flipped_byte_is_noticed(saved):
    whole = saved.read_bytes()
    for at in [*range(64), *range(64, len(whole), 97), len(whole) - 1]:
        for content in whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]:
            if len(content) == whole.rindex(b"\nevodyn sha256"):
                continue  # all of the data, without the checksum
            saved.write_bytes(content)
            with pytest.raises(ed.EvodynError, match="damaged"):
                ed.load(saved)


def test_a_newer_format_is_refused(saved):
    xr.load_dataset(saved, decode_cf=False).assign_attrs(evodyn_format=2).to_netcdf(saved)
    with pytest.raises(ed.EvodynError, match="format 2.*Upgrade"):
        ed.load(saved)


def test_a_foreign_file_is_refused(tmp_path):
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc")
    (tmp_path / "text.nc").write_text("x,y\n1,2\n")
    for name in "other.nc", "text.nc":
        with pytest.raises(ed.EvodynError, match="not written by ed.save"):
            ed.load(tmp_path / name)


@pytest.mark.parametrize("write", [ed.save, write_csv])
def test_a_failed_write_leaves_the_old_file(saved, monkeypatch, write):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*result.nc"):
        write(xr.Dataset({"x": 1}), saved)
    assert_same(ed.load(saved), awkward())
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "result", [3, xr.Dataset({"z": 1j}), xr.Dataset({1: 1}), xr.Dataset(attrs={"f": print})]
)
def test_what_cannot_be_saved_says_so(result, tmp_path):
    with pytest.raises(ed.ModelError):
        ed.save(result, tmp_path / "x.nc")


def test_csv_is_tidy_and_keeps_events_apart(tmp_path):
    run = xr.Dataset(
        {
            "event_at": ("event", [0.5]),
            "x": (("time", "morph"), [[0.1 + 0.2, np.nan], [-1.0, 2.0]]),
            "N": (("time", "morph", "N_class"), np.arange(8.0).reshape(2, 2, 2)),
            "kind": ("time", ["cycle", "chaotic"]),
        },
        {"time": [0.0, 1.0], "event": ["branching"]},
    )
    main, events = write_csv(run, tmp_path / "run.csv")
    table = pd.read_csv(main)
    assert list(table) == ["time", "morph", "x", "N[0]", "N[1]", "kind"]
    assert table.iloc[2].tolist() == [1.0, 0, -1.0, 4.0, 5.0, "chaotic"]
    assert repr(0.1 + 0.2) in main.read_text()
    assert pd.read_csv(events).values.tolist() == [["branching", 0.5]]


def test_csv_text_is_never_a_formula(tmp_path):
    texts = ["=1+1", " @x", "-a", "+a", "\tb", "a\r=1", "fine"]
    write_csv(xr.Dataset({"=y": ("i", texts)}, {"i": -np.arange(7)}), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[1] for row in rows] == ["'=y", *(f"'{t}" for t in texts[:5]), *texts[5:]]
    assert rows[2][0] == "-1"


def test_the_numbers_of_a_strategy_survive(tmp_path):
    # With x = 0, curvature 1/σ_C² − 1/σ_K² and slope −1/σ_K².
    branching = ed.singular_strategy(ed.load_model("gaussian_competition"), {"x": 0.2})
    ed.save(branching, tmp_path / "one.nc")
    found = ed.load(tmp_path / "one.nc")
    assert (found.label, found.row_trait.values.tolist()) == ("branching", ["x"])
    assert (found.uninvadable.item(), found.convergence_stable.item()) == (False, True)
    np.testing.assert_allclose([found.hessian.item(), found.jacobian.item()], [5.25, -1])
    assert abs(found.x) < 1e-8 and found.N == pytest.approx(500) and found.tol == 1e-8
    branching.__dict__["strongly_convergence_stable"] = None  # as when the errors cannot tell
    ed.save([branching, branching], tmp_path / "two.nc")
    both = ed.load(tmp_path / "two.nc")
    assert both.strongly_convergence_stable.values.tolist() == [None, None]
    assert both.hessian.shape == (2, 1, 1)
