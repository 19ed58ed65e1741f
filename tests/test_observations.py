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
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        CLEAN.replace("\n", "\r"),
        "K1;x;Fläche\r\n2,5;0,125;ö\r\n1200;0,5;ü\r\n".encode("cp1252"),
        "sep=;\nK1;x\n2.5;0.125\n1200;0.5\n",
        'K1,x\n"2,5","0,125"\n1200,"0,5"\n',
        "K1\tx\n2.5\t1.25E-01\n1200\t0,5\n",
        "K1 | x\n2.5 | 0.125\n1200 | 0.5\n",
        "K1   x\n 2.5  0.125\n1200  .5\n",
        "Evolved x along K1\nx,\n\n" + CLEAN,
        "# x,K1\n" + CLEAN + "# the end\n#",
        "K1,x,\n,,\n2.5,0.125,\n\n7,,\n8,NA\nK1,x,\n1200,0.5\n",
        ',site,X , k_1 (mg/L),x (sd)\n0,"a, b",0.125,2.5,1\n1,c,0.5,"1200",1\n',
        '"K1" "x" "pot"\n2.5 0.125 "a  b"\n1200 0.5 NA\n',  # R's write.table, with no row names
        '"";"K1";"x"\n"1";2,5;1,25e-01\n"2";1200;0,5\n',  # R's write.csv2
        'tank,K1,x\n"#1",2.5,0.125\n##2,7,0.7\n# leaked, 2 days\n"#3",1200,0.5\n',
        'K1,x,note\n2.5,0.125,5" pot\n"1200" ,0.5\n',
        'A "title\nK1,x\n2.5,0.125,,,\n# a "comment\n1200,0.5\n\x1a',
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
        ("K1,x\n2,5,0,125\n", "line 2 has more cells"),
        ("K1;x\n1.200;0,5\n", "could be 1.2 or 1200"),
        ("K1,x\n1,0.1\n,0.2\n", "line 3 .* is empty"),
        ("K1,x\n1,0.1\n2,<0.01\n", "'<0.01' in line 3"),
        ("K1,x\n1,0.1\n2,-999\n", "far outside"),
        ("K1,x,X\n1,0.1,0.2\n", "both stand for 'x'"),
        ("K1,x (%)\n1,0.5\n", "per cent"),
        ("site,K1,x\na,1,0.1\nb,2,0.2\nTotal,3,0.3\n", "line 4 .* summary"),
        ("h_,x\n1,0.1\n", "could be 'h' or 'H'"),
        ("y,x\n1,0.1\n", r"from y\[0\]"),
        ('K1,x,note\n1,0.1,"a\n2,0.2,b\n', "line 2 has a quotation"),
        ("K1,x\n10²,0.5\n", "'10²' in line 2"),
        ("K1,x\n1,0.5¹\n", "'0.5¹' in line 2"),
        ('K1,x\n"1"2,0.5\n', "line 2 has a quotation"),
        ('K1,x\n"1\n200",0.5\n', "line 2 has a quotation"),
        ("K1,mean x,x (sd)\n1,.5,.01\n2,1,.02\n", "no header row that names a trait"),
        ('K1,x,site\n1,.5,lake\n2,1,"\n3,.7,"\n4,.9,pond\n', "line 3 .* ditto"),
        ('site,K1,x\nlake,1,.5\n",2,1\n",3,.7\n', "line 3 .* ditto"),
        ('x,site\n,"\n0.5,"\n0.7,pond\n', "line 2 .* ditto"),
        ("tank,K1,x\nA,1,.5\n#2,2,lost\n", "line 3 may be a comment"),
        ("K1 x se\n1 0.5 0.01\n2 0.02\n", "line 3 has fewer cells"),
        ("site,K1,x\na,1,0.5\n2,0.7\n", "line 3 has fewer cells"),
        ("K1,x\n1,0,5\n2,0,7\n", "line 2 has more cells"),
        ("1,0.1\nK1,x\n2,0.2\n", "line 1 is a row of numbers above"),
        ("K1,x\n1,0.1\nK1,x,h\n2,0.2,3\n", "line 2 .* numbers above"),
        ("# K1 x\n1 0.1\n", "line 1 is a comment"),
        ("#,K1,x\n1,2.5,0.125\n", "line 1 is a comment"),
        ("tank,K1,x\nA,1,.5\n#2,2,1\n", "line 3 may be a comment"),
        ("K1,x\n1,.5\n#DIV/0!,1\n", "line 3 may be a comment"),
        ('"K1" "x"\n"1" 2.5 0.125\n', "line 2 has more cells"),
        ('K1,x,note\n2.5,0.125,"one\ntwo"\n', "line 2 has a quotation"),
        ("K1,x\n\n5%,.5\n", "'5%' in line 3"),
        ("K1;x\n1 200;1\n", "'1 200' in line 2"),
        ("K1;x\n1.200;1\n2,5;1\n", "'1.200' in line 2 .* could be"),
        ('K1,x\n"1,200",0.5\n', "'1,200' in line 2 .* could be"),
        ("K1,x\n2.5,1.25×10⁻¹\n", "in line 2 .* not a number"),
        (CLEAN.encode("utf-16-le"), "byte-order mark"),
        (b"PK\x03\x04\x14\0", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, tmp_path):
    with pytest.raises(ed.ModelError, match=message):
        read(content, tmp_path)


@pytest.mark.parametrize("title", ["", "Run 7 of x\n"])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_numpy_saves(title, delimiter, tmp_path):
    path, header = tmp_path / "t", f"{title}K1{delimiter}x"
    np.savetxt(path, [[2.5, 0.125], [1200, 0.5]], "%e", delimiter, header=header, comments="")
    is_clean(observations_of(path, model, None))


def test_what_pandas_saves(tmp_path):
    frame = pd.DataFrame({"K1": [2.5, 1200], "x": [0.125, 0.5], "site": ['5" pot', "#2"]})
    for options in {}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}, {"sep": "|"}:
        is_clean(read(frame.to_csv(**options), tmp_path))
    is_clean(read(frame.to_csv(sep=" ", index=False), tmp_path))
    is_clean(read(frame.set_index("site").to_csv(quoting=2), tmp_path))
    is_clean(read(frame[["K1", "x"]].to_string(index=False), tmp_path))


@pytest.mark.parametrize(
    ("content", "conditions", "said"),
    [
        ("# Trial 3\nK1,x\n1,.5\n# the end\n", [1], ""),
        ("K1,x\n1,.5\n#2,1\n# 3,.7\n", [1], "2 rows that are commented out with #: lines 3 and 4"),
        ("tank,K1,x\nA,1,.5\n# B,2,1\n", [1], "1 row that is commented out with #: line 3"),
        ("tank,K1,x\n1,1,.5\n##2,2,1\n3,3,.7\n", [1, 3], "1 row that is commented out"),
        ("K1,x\n1,.5\n2,NA\n3,-\n", [1], "2 rows with no observation: line 3 and line 4"),
        ("h,20\nK1,x\n1,.5\n", [1], "numbers above the header, in line 1"),
        ("K1;x\n1,200;1\n2,5;1\n", [1.2, 2.5], ""),
        ("K1,x\n−1.200,1\n", [-1.2], ""),
        ("K1,x,α\n1,.5,a\n".encode("cp1253"), [1], "In Windows-1252 they are ['K1', 'x', 'á']"),
        ("k1,x\n1,.5\n", [1], "'k1' was taken for the model's 'K1'"),
        ("h,x,K1 (log)\n1,.5,2\n", [1], "ignored. Did you mean 'K1'?"),
        ("K1 (mg),x\n1,.5\n", [1], "'K1 (mg)' was taken for the model's 'K1'"),
    ],
)
def test_whatever_is_skipped_or_converted_is_said(content, conditions, said, tmp_path):
    found = read(content, tmp_path)
    told = " ".join(found.remarks + found.doubts)
    assert found.settings[:, 0].tolist() == conditions
    assert said in told and bool(said) == bool(told)


def test_a_fit_says_what_was_skipped_and_what_was_guessed(tmp_path):
    (path := tmp_path / "data.csv").write_text("tank,K,x\nA,1,.5\nD,2,1\n# C,3,9\nB,4,2\n")
    trait = {"x": ed.Trait(0.5, (0, 10))}
    line = ed.Model.from_fitness(
        lambda y, x, p: -((y["x"] - p["a"] * p["K"]) ** 2), trait, {"a": 1.0, "K": 1.0, "n": 1.0}
    )
    fit = ed.fit(line, path, {"a": 0.4})
    assert fit.params["a"] == pytest.approx(0.5) and len(fit.strategies) == 3
    ed.save(fit, tmp_path / "fit.nc")
    for text in str(fit), ed.load(tmp_path / "fit.nc").attrs["remarks"]:
        assert "1 row that is commented out" in text
    with pytest.warns(RuntimeWarning, match="'N' was taken for the model's 'n'"):
        ed.fit(line, {"K": [1, 2], "x": [0.5, 1], "N": [30, 25]}, {"a": 0.4})


def test_a_single_column(tmp_path):
    for content in "x\n1.234\n", "x\n1,234\n0,5\n":
        assert read(content, tmp_path).values[0, 0] == 1.234


def test_times_and_shuffled_rows_are_not_taken_for_numbers():
    with pytest.raises(ed.ModelError, match="not a number"):
        observations_of({"K1": np.array([1, 2], "m8[ns]"), "x": [0.1, 0.2]}, model, None)
    frame = pd.DataFrame({"K1": [1, 2], "x": [0.1, 0.2], "se": [0.01, 0.02]})
    for data, errors in ({"K1": frame.K1, "x": frame.x[::-1]}, None), (frame, frame.se[::-1]):
        with pytest.raises(ed.ModelError, match="different orders"):
            observations_of(data, model, errors)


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
    assert "'δ₂' was taken for the model's 'delta_2'" in found.doubts[0]
    (doubt,) = read("K1,detla_2,x\n1,2,0.5\n", tmp_path).doubts
    assert "Did you mean 'delta_2'" in doubt


def test_errors_follow_their_rows(tmp_path):
    content = "K1,x,SE\n1,0.1,0.01\n2,,\n3,0.3,0.03\n"
    for errors in ("se", [0.01, 1, 0.03], {"x": "SE"}):
        assert read(content, tmp_path, errors).errors.tolist() == [[0.01], [0.03]]


def test_columns_of_other_lengths():
    with pytest.raises(ed.ModelError, match="differ in length"):
        observations_of({"K1": [1, 2, 3], "x": [0.1, 0.2]}, model, None)
