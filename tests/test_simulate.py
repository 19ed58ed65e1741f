"""Time courses against closed forms."""

import numpy as np
import pytest
from zoo import logistic, shipped, single

import evodyn as ed


def test_a_flow_follows_the_logistic_curve():
    run = ed.simulate(shipped("holt_two_patch"), {"eps": 0}, until=10, start={"N": [1, 0]})
    assert run.N.values[:, 0] == pytest.approx(100 / (1 + 99 * np.exp(-run.time.values)), rel=1e-8)
    assert not run.N.values[:, 1].any()


def test_a_map_is_reported_at_every_step():
    expected = [0.3]
    for _ in range(20):
        expected.append(3.2 * expected[-1] * (1 - expected[-1]))
    assert ed.simulate(logistic, {"x": 3.2}, until=20).N.values == pytest.approx(expected, 1e-12)


def test_a_seed_fixes_the_noise():
    runs = [ed.simulate(shipped("seed_bank"), until=50, seed=s).N.values for s in (1, 1, 2)]
    assert (runs[0] == runs[1]).all() and (runs[0] != runs[2]).any()
    factors = runs[0][1:] / runs[0][:-1] * (1 + 0.01 * runs[0][:-1])
    assert set(factors.round(9)) == {0.56, 3.56}


def test_a_users_name_displaces_the_results_own():
    model = single(lambda t, env, p: p["time"], 1, "discrete", {"time": 2})
    assert ed.simulate(model, until=3).N.sel(time_=3) == pytest.approx(8)
