"""Reading a fit's data as people save it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zoo import single

import evodyn as ed
from evodyn._fitting.observations import observations_of

PARAMS = {"K1": 1.0, "delta_2": 1.0, "h": 1.0, "H": 1.0, "n": 1.0, "y": [1.0, 2.0]}
model = single(lambda trait, env, p: 0.0, 1.0, "continuous", PARAMS)
CLEAN = "K1,x\n2.5,0.125\n1200,0.5\n"


def read(content, tmp_path, errors=None):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return observations_of(path, model, errors)


def is_clean(found):
    assert list(map(str, found.conditions + found.traits)) == ["K1", "x"]
    assert np.hstack([found.settings, found.values]).tolist() == [[2.5, 0.125], [1200, 0.5]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r"),
        "K1;x;Fläche\r\n2,5;0,125;ö\r\n1.200;0,5;ü\r\n".encode("cp1252"),
        "sep=;\nK1;x\n2.5;0.125\n1200;0.5\n",
        'K1,x\n"2,5","0,125"\n1200,"0,5"\n',
        "K1\tx\n2.5\t1.25E-01\n1\u00a0200\t50%\n",
        "K1   x\n 2.5  0.125\n1200  .5\n",
        "Evolved x along K1\nx,\n\n" + CLEAN,
        "# x,K1\n" + CLEAN + "# the end\n",
        "K1,x,\n,,\n2.5,0.125,\n\n7,,\n8,NA\nK1,x,\n1200,0.5\n",
        ',site,X , k_1 (mg/L),x (sd)\n0,"a,\nb",0.125,2.5,1\n1,c,0.5,"1,200",1\n',
    ],
)
def test_each_spelling_gives_the_clean_numbers(content, tmp_path):
    is_clean(read(content, tmp_path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header row"),
        ("K1,x\n", "no observed value"),
        ("K1,x\n2,5,0,125\n", "line 2 has 4 cells"),
        ("K1;x\n1.200;0,5\n", "could be 1.2 or 1200"),
        ("K1,x\n1,0.1\n,0.2\n", "line 3 .* is empty"),
        ("K1,x\n1,0.1\n2,<0.01\n", "'<0.01' in line 3"),
        ("K1,x\n1,0.1\n2,-999\n", "far outside"),
        ("K1,x,X\n1,0.1,0.2\n", "both stand for 'x'"),
        ("K1,x (%)\n1,0.5\n", "per cent"),
        ("site,K1,x\na,1,0.1\nb,2,0.2\nTotal,3,0.3\n", "line 4 .* summary"),
        ("h_,x\n1,0.1\n", "could be 'h' or 'H'"),
        ("y,x\n1,0.1\n", r"from y\[0\]"),
        ('K1,x,note\n1,0.1,"a\n2,0.2,b\n', "never closed"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, tmp_path):
    with pytest.raises(ed.ModelError, match=message):
        read(content, tmp_path)


def test_other_containers():
    columns = {"K1": [2.5, 3, 1200], "x": [0.125, None, 0.5], "site": ["a", "b", "c"]}
    frame = pd.DataFrame(columns)
    for data in (columns, frame, frame.set_index("K1"), frame.convert_dtypes()):
        is_clean(observations_of(data, model, None))
    is_clean(observations_of(frame.set_index("K1").to_xarray(), model, None))


def test_a_grid_with_an_array_parameter():
    data = xr.Dataset(
        {"x": (("K1", "h"), [[0.1, 0.2], [0.3, 0.4]]), "y": (("h", "site"), [[5, 6], [7, 8]])},
        {"K1": [1, 2], "h": [3, 4]},
    )
    found = observations_of(data, model, None)
    assert list(map(str, found.conditions)) == ["K1", "h", "y[0]", "y[1]"]
    assert (found.settings[1].tolist(), found.values[1, 0]) == ([1, 4, 7, 8], 0.2)


def test_names_that_are_near_a_parameters(tmp_path):
    found = read("δ₂,N,H,delta,x\n1,2,3,4,0.5\n", tmp_path)
    assert list(map(str, found.conditions)) == ["delta_2", "H"]
    assert found.ignored == ["N", "delta"]
    (doubt,) = read("K1,detla_2,x\n1,2,0.5\n", tmp_path).doubts
    assert "Did you mean 'delta_2'" in doubt


def test_errors_follow_their_rows(tmp_path):
    content = "K1,x,SE\n1,0.1,0.01\n2,,\n3,0.3,0.03\n"
    for errors in ("se", [0.01, 1, 0.03], {"x": "SE"}):
        assert read(content, tmp_path, errors).errors.tolist() == [[0.01], [0.03]]


def test_columns_of_other_lengths():
    with pytest.raises(ed.ModelError, match="differ in length"):
        observations_of({"K1": [1, 2, 3], "x": [0.1, 0.2]}, model, None)
