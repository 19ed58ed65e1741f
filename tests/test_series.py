"""A pandas Series works wherever a dict of values does."""

import numpy as np
import pandas as pd
import pytest
from zoo import single

import evodyn as ed


def growth(trait, env, p):
    return 1 - (trait["x"] - p["a"] * p["K"]) ** 2 - env.total("N")


S = pd.Series
model = single(growth, 1.0, "continuous", S({"a": 0.25, "K": 2.0}))
x, start = S({"x": 0.3}), S({"N": 0.2})


def test_ecology_and_fitness():
    row = pd.DataFrame({"site": ["lake"], "x": [0.3]}).iloc[0][["x"]]
    found = ed.attractor(model, row, start=start)
    assert found.mean["N"] == pytest.approx(0.96)
    assert ed.invasion_fitness(found, S({"x": 0.5})).value == pytest.approx(0.04)
    assert ed.simulate(model, x, until=1, start=start).N[0] == pytest.approx(0.2)
    assert len(ed.attractors(model, x, start=start, starts=2)) == 1
    with pytest.raises(ed.ModelError, match="several values for 'x'"):
        ed.attractor(model, S([0.1, 0.2], ["x", "x"]))


def test_evolution():
    rate = S({"x": 2.0})
    ends = [
        ed.singular_strategy(model, x, start=start).traits["x"],
        ed.singular_strategies(model, "x", start=start)[0].traits["x"],
        ed.evolve(model, x, rate=rate, start=start).x.values[-1].item(),
        np.ravel(ed.assemble(model, x, rate=rate, start=start).traits["x"]).item(),
    ]
    assert ends == pytest.approx([0.5] * 4, abs=1e-4)
    walk = ed.substitutions(model, x, steps=5, mutation_sd=S({"x": 0.01}), start=start)
    assert walk.identical(
        ed.substitutions(model, dict(x), steps=5, mutation_sd=0.01, start=dict(start))
    )
    track = ed.track(model, x, S({"K": (1, 2)}), start=start)
    np.testing.assert_allclose(track.x.squeeze(), track.K / 4, 1e-6)


def test_surveys():
    over = S({"K": [1.0, 2.0]})
    horizon = ed.FixedHorizon(50, 10, S({"N": 0.01}))
    found = ed.survey(model, over, horizon, derive=lambda v: S({"x": v["K"] / 4}), start=start)
    np.testing.assert_allclose(found.mean_N, 1, 1e-6)
    found = ed.survey(model, over, lambda m: S({"twice": 2 * m.params["K"]}))
    assert found.twice.values.tolist() == [2, 4]
    ed.pairwise_invasibility(model, "x", S([0.3, 0.5]), start=start)


def test_fits():
    data = pd.DataFrame({"K": [1, 2], "x": [0.2, 0.4], "se": [0.1, 0.1]})
    options = {"guess": x, "start": start, "bounds": S({"a": (0, 1)})}
    for errors in S({"x": 0.1}), data.se:
        fit = ed.fit(model, data, S({"a": 0.3}), errors=errors, **options)
        assert (fit.params["a"], fit.stderr["a"]) == pytest.approx((0.2, 0.1 / 5**0.5))
    for one in data.iloc[0], data.set_index("K").x:
        assert ed.fit(model, one, {"a": 0.3}).params["a"] == pytest.approx(0.2)
