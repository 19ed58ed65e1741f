"""Surveys of maps, against closed forms and against single answers."""

import numpy as np
import pytest
from scipy.optimize import brentq
from survey_models import delayed, ideal_free, parasitism, patches, seasons
from zoo import logistic, ricker, shipped

import evodyn as ed


@pytest.mark.parametrize(
    ("model", "over", "kinds"),
    [
        (
            parasitism,
            {"r": [-0.2, 0.7, 1.8, 2.2, 2.9], "c": [0.5, 2, 4]},
            {"extinct", "equilibrium", "cycle", "quasiperiodic", "chaotic"},
        ),
        (
            patches,
            {"r": [-0.5, 1, 2.3, 3], "r2": [-1, 2.6], "d": [0, 0.03]},
            {"extinct", "equilibrium", "cycle", "chaotic"},
        ),
        (seasons, {"r": [-0.1, 1, 2.2, 3], "T": [2, 7]}, {"extinct", "cycle", "chaotic"}),
        (delayed, {"r": [0.5, 0.99, 1.01, 1.3]}, {"equilibrium", "quasiperiodic"}),
    ],
    ids=["parasitism", "patches", "seasons", "delayed"],
)
def test_verdicts_and_numbers_are_those_of_attractor(model, over, kinds):
    result = ed.survey(model, over)
    assert set(result.kind.values.flat) == kinds
    for index in np.ndindex(result.kind.shape):
        point = result.isel(dict(zip(over, index, strict=True)))
        found = ed.attractor(model.with_params(**{name: point[name].item() for name in over}))
        assert (point.kind, np.nan_to_num(point.period)) == (found.kind, found.period or 0)
        if found.kind != "extinct":
            noise = 0.02 if found.kind == "chaotic" else 1e-9
            assert point.lyapunov == pytest.approx(found.lyapunov, abs=noise)
        for name in (one.name for one in model.species):
            errors = point[f"error_{name}"] + found.mean_error[name].sum()
            assert abs(point[f"mean_{name}"] - found.mean[name].sum()) <= 3 * errors


def test_the_logistic_map_follows_its_closed_forms():
    x = np.array([0.9, 1.5, 2.999, 3.001, 3.4, 3.5, 3.83, 3.9])
    result = ed.survey(logistic, {"x": x})
    kinds = ["extinct", *["equilibrium"] * 2, *["cycle"] * 4, "chaotic"]
    assert result.kind.values.tolist() == kinds
    assert result.period[3:7].values.tolist() == [2, 2, 4, 3]
    np.testing.assert_allclose(result.mean_N[1:3], 1 - 1 / x[1:3], rtol=1e-11)
    np.testing.assert_allclose(result.lyapunov[1:3], np.log(abs(2 - x[1:3])), rtol=1e-9)
    two = x[3:5]
    np.testing.assert_allclose(result.cv_N[3:5], np.sqrt((two - 3) / (two + 1)), rtol=1e-9)
    np.testing.assert_allclose(result.lyapunov[3:5], np.log(abs(4 + 2 * two - two**2)) / 2)


def test_a_creep_to_a_cycle_is_never_a_loop():
    doubling = 1 + np.sqrt(6)
    result = ed.survey(logistic, {"x": doubling + np.array([-1e-4, -1e-6, 1e-6, 1e-4])})
    assert result.period.values.tolist() == [2, 2, 4, 4]


def test_a_slow_spiral_is_never_a_loop():
    result = ed.survey(delayed, {"r": [1 - 1e-3, 1 - 1e-4, 1 + 1e-3]})
    assert result.kind.values.tolist() == ["equilibrium", "equilibrium", "quasiperiodic"]
    np.testing.assert_allclose(result.lyapunov[:2], np.log(result.r[:2]) / 2, rtol=1e-7)


def test_a_loop_just_after_its_birth_has_the_size_of_the_normal_form():
    def attack(H):  # with r = 1, the c at which H is the hosts' equilibrium, and P = 1 − H
        return (1 - H) / (H * -np.expm1(H - 1))

    def determinant(H):
        return (1 - H) * (attack(H) * H * np.exp(H - 1) + 1)

    birth = attack(brentq(lambda H: determinant(H) - 1, 0.1, 0.9, xtol=1e-15))
    excess = np.array([3e-6, 3e-5, 3e-4])
    result = ed.survey(parasitism, {"c": birth + excess})
    assert (result.kind == "quasiperiodic").all()
    # The variance grows in proportion to the distance from the bifurcation.
    slopes = result.cv_H.values**2 / excess
    np.testing.assert_allclose(slopes, slopes[2], rtol=2e-3)


def test_an_unstable_equilibrium_is_left_even_from_exactly_on_it():
    result = ed.survey(logistic, {"x": [2.5, 3.2]}, derive=lambda v: {"N": 1 - 1 / v["x"]})
    assert result.kind.values.tolist() == ["equilibrium", "cycle"]


def test_a_synchronous_state_that_repels_is_left():
    # Uncoupled, the patches' chaos is independent; coupled by 0.5 they are one Ricker map.
    same = patches.with_params(r=3, r2=3)
    result = ed.survey(same, {"d": [0.001, 0.5]}, start={"N": [0.5, 0.5]})
    assert result.cv_N[0] < 0.85 * result.cv_N[1]


def test_the_errors_under_chaos_cover_the_true_mean():
    result = ed.survey(ricker, {"x": np.linspace(2.75, 3.6, 120)})
    chaotic = result.where(result.kind == "chaotic", drop=True)
    assert chaotic.sizes["x"] > 80
    assert (abs(chaotic.mean_N - 1) <= chaotic.error_N).mean() > 0.85


def test_units_of_density_change_nothing():
    over = {"r": [0.7, 1.8], "c": [0.5, 2, 4], "K": [1e-12, 1, 1e12]}
    result = ed.survey(parasitism, over, derive=lambda v: {"H": 0.7 * v["K"]})
    assert (result.kind == result.kind.isel(K=1)).all()
    scaled = (result.mean_H / result.K).where(result.kind != "chaotic", 1)
    np.testing.assert_allclose(scaled / scaled.isel(K=1), 1, rtol=1e-6)


def test_van_baalen_and_sabelis():
    rigid = shipped("van_baalen_rigid")
    result = ed.survey(rigid, {"lambda_H": [5], "n": [5, 10]}, derive=ideal_free).squeeze()
    assert result.kind.values.tolist() == ["quasiperiodic", "equilibrium"]
    assert result.cv_N[0] == pytest.approx(0.2658, abs=1e-4)
    assert result.alpha_H[0] == pytest.approx(0.3292538508368733)
    np.testing.assert_allclose([result.mean_N[1], result.mean_P[1]], [11.233138419, 2.048549390])
    # In one patch this is Nicholson and Bailey's model, whose oscillations always widen.
    one_patch = rigid.with_traits(alpha_H=1, beta_H=1)
    widening = ed.survey(one_patch, {"lambda_H": np.linspace(1.5, 10, 200)})
    assert (widening.kind == "extinct").all() and (widening.mean_N == 0).all()
    refuge = ed.survey(rigid.with_traits(alpha_H=0, beta_H=1), {"n": [5]})
    assert refuge.kind.item() == "unbounded"


def test_the_error_of_a_loops_mean_covers_the_truth():
    result = ed.survey(parasitism, {"r": np.linspace(0.6, 2, 20), "c": np.linspace(2.9, 3.6, 20)})
    loops = result.stack(point=["r", "c"]).where(lambda one: one.kind == "quasiperiodic", drop=True)
    r, c, H, P, total = loops.r.values, loops.c.values, 0.7, 0.3, 0
    u = np.arange(2**16) / 2**16
    weights = np.append(np.zeros(2**17), (4 * u * (1 - u)) ** 8)
    for weight in weights / weights.sum():
        H, P, total = H * np.exp(r * (1 - H) - P), -c * H * np.expm1(-P), total + weight * H
    assert len(r) > 100 and (abs(loops.mean_H - total) <= loops.error_H).all()
