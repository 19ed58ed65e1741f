"""All the singular strategies of a model, with no guess."""

import numpy as np
import pytest
from landscapes import line, plane
from pytest import approx
from zoo import shipped

import evodyn as ed


def values(strategies):
    return [value for one in strategies for value in one.traits.values()]


def test_a_bound_a_repeller_and_a_css():
    found = ed.singular_strategies(shipped("schreiber_saltzman").with_params(delta_2=0.2), "mu")
    assert values(found) == approx([0, 0.012660021, 0.066373359], abs=2e-9)
    assert [one.label for one in found] == ["css", "repeller", "css"]
    assert found[0].at_bound == ("mu",)


def test_none_says_why():
    found = ed.singular_strategies(shipped("allee_suicide"), ["x"])
    assert found == []
    assert "extinct" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (line(b=1e-6, d=-1), [-1e-3, 0, 1e-3]),
        (line(a=0.31**2 - 1e-8, b=-0.62, c=1), [0.3099, 0.3101, 2]),
        (line(a=2 - 1e-7, b=1), [-2, -2 + 1e-7, 2]),
        (line(a=1, b=0, step=-2), []),
        (line(b=0, pole=1), [-2, 2]),
        (line((0, 2), b=1, d=-1), [0, 1]),
        (line((-np.inf, np.inf), b=1600, d=-1), [-40, 0, 40]),
    ],
    ids=["triple", "pair", "by a bound", "jump", "pole", "on a bound", "unbounded"],
)
def test_hard_gradients(model, expected):
    assert values(ed.singular_strategies(model, "x", points=14)) == approx(expected, abs=1e-9)


def test_a_continuum_is_named():
    found = ed.singular_strategies(line(b=0), "x", points=5)
    assert values(found) == [-2, 2]
    assert "any value there may be singular" in found.notes[0]


def test_two_traits():
    model = plane(J=[[0.25, 0], [0, 1]], cubic=[1, 0])
    found = ed.singular_strategies(model, ["v", "u"], points=16)
    expected = [[u, v] for u in (-0.5, 0, 0.5) for v in (-1, 0, 1)]
    assert np.reshape(values(found), (-1, 2)) == approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("traits", ["y", [], None, [3], "a"])
def test_bad_names(traits):
    with pytest.raises(ed.ModelError):
        ed.singular_strategies(line(), traits)
