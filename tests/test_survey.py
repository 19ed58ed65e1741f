"""Surveys in one process: measures, derived values, failures, stores and figures."""

import errno
import json
import os
import shlex
import tracemalloc
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad, solve_ivp
from survey_models import ideal_free, parasitism
from typer.testing import CliRunner
from zoo import logistic, predation, shipped, single

import evodyn as ed
from evodyn._cli.app import app

OVER = {"r": np.linspace(-0.2, 2.9, 9), "c": np.linspace(0.5, 4, 7)}
plt.switch_backend("agg")


def failing(count):
    return pytest.warns(RuntimeWarning, match=f"^{count} of .* points failed")


@contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module")
def mixed():
    return ed.survey(parasitism, OVER)


def test_slow_and_wild_orbits_compile_nothing_that_quick_ones_have_not():
    rigid = shipped("van_baalen_rigid").with_params(n=10.0)
    ed.survey(rigid, {"n": [10]})
    with compilations() as seen:
        result = ed.survey(rigid, {"n": np.linspace(2, 12, 60), "beta_H": [0.8, 0.9, 1]})
    assert not seen and {"quasiperiodic", "extinct"} < set(result.kind.values.flat)


def test_a_point_does_not_depend_on_its_company(mixed):
    assert {"chaotic", "quasiperiodic", "extinct"} < set(mixed.kind.values.flat)
    turned = {"c": OVER["c"][::-1], "r": OVER["r"]}
    with compilations() as seen:
        other = ed.survey(parasitism, turned, chunk_size=5)
        row = ed.survey(parasitism.with_params(r=OVER["r"][-1]), {"c": OVER["c"]})
    assert not seen
    xr.testing.assert_equal(other.sortby("c").transpose("r", "c"), mixed)
    xr.testing.assert_equal(row, mixed.isel(r=-1, drop=True))


def test_a_survey_is_saved_whole(mixed, tmp_path):
    ed.save(mixed, tmp_path / "survey.nc")
    xr.testing.assert_identical(ed.load(tmp_path / "survey.nc"), mixed)


def test_the_fixed_horizon_is_that_of_a_plain_loop():
    over = {"lambda_H": [3, 5, 9], "n": [2, 5, 10]}
    result = ed.survey(shipped("van_baalen_rigid"), over, ed.FixedHorizon(), derive=ideal_free)
    assert 0 < result.extinct.sum() < 9
    for index in np.ndindex(3, 3):
        point = result.isel(dict(zip(over, index, strict=True)))
        a, b, high, n = (point[k].item() for k in ("alpha_H", "beta_H", "lambda_H", "n"))
        N, P, series = 10.0, 2.0, []
        while len(series) < 1000 and N >= 1e-5 and P >= 2e-6:
            rich, poor = a * np.exp(-b * P), (1 - a) * np.exp(-(1 - b) * P / (n - 1))
            N, P = N * (high * rich + 1.05 * poor), N * (1 - rich - poor)
            series.append(N)
        if len(series) < 1000:
            assert point.extinct and point.extinct_at == len(series) and np.isnan(point.cv_N)
        else:
            mean = np.mean(series[500:])
            assert not point.extinct and point.mean_N == pytest.approx(mean, rel=1e-8)
            assert point.cv_N == pytest.approx(np.std(series[500:]) / mean, abs=1e-8)


def test_thresholds_and_troughs_of_any_depth():
    # N = 0.3 exp(−x t) for ever, or for 500 steps and then back again.
    model = single(lambda t, env, p: jnp.exp(t["x"] * jnp.sign(env.t - 499.5)), 0.3, "discrete")
    over = {"x": [0.001, 1]}
    for threshold, time in (1e-6, 14), ({"N": 1e-6}, 13), (1e-200, 461):
        result = ed.survey(model, over, ed.FixedHorizon(999, 1, threshold))
        np.testing.assert_array_equal(result.extinct_at, [np.nan, time])
    result = ed.survey(model, over, ed.FixedHorizon(999, 1, 0))
    np.testing.assert_allclose(result.mean_N, 0.3, rtol=1e-10)
    with failing(1):
        result = ed.survey(model, over, ed.FixedHorizon(1500, 1, 0))
    assert result.failed.values.tolist() == [False, True] and "1e130" in result.reason[1].item()


def test_flows():
    def rates(t, y, K):
        N, P = y[:2]
        return [N * (1 - N / K - P / (1 + N)), P * (N / (1 + N) - 0.5), N, N**2]

    def lost(t, y, K):
        return min(y[0] / 2, y[1]) - 1e-3

    lost.terminal = True
    result = ed.survey(predation, {"K": [0.5, 5]}, ed.FixedHorizon(30.5, 40, 1e-3))
    options = {"rtol": 1e-11, "atol": 1e-14, "events": lost, "t_eval": [30.5, 70.5]}
    dying, cycling = (
        solve_ivp(rates, (0, 70.5), [2, 1, 0, 0], args=[K], **options) for K in (0.5, 5)
    )
    mean, square = np.diff(cycling.y[2:])[:, 0] / 40
    assert result.extinct_at[0] == pytest.approx(dying.t_events[0][0], rel=1e-4)
    assert result.mean_N[1] == pytest.approx(mean, rel=1e-7)
    assert result.cv_N[1] == pytest.approx(np.sqrt(square / mean**2 - 1), rel=1e-7)
    settled = ed.survey(predation, {"K": [0.5, 2, 5]})
    assert settled.kind.values.tolist() == ["equilibrium", "equilibrium", "cycle"]
    np.testing.assert_allclose(settled.mean_P[:2], [0, 1])
    assert settled.cv_N[1] == 0 and settled.cv_N[2] > 0.5


def test_each_point_has_its_own_noise():
    # The density is last step's draw, which is uniform from 1 to 2.
    noise = {"noise": lambda key, p: 1 + jax.random.uniform(key)}
    model = single(lambda t, env, p: env.noise / env.total("N"), 1, "discrete", **noise)
    over, horizon = {"x": np.linspace(0, 1, 400)}, ed.FixedHorizon(0, 1200)
    means = ed.survey(model, over, horizon).mean_N
    assert means.mean() == pytest.approx(1.5, abs=0.002)
    assert means.std() == pytest.approx(1 / 120, rel=0.15)
    assert (ed.survey(model, {"x": over["x"][::7]}, horizon).mean_N == means[::7]).all()
    assert (ed.survey(model, over, horizon, seed=1).mean_N != means).all()


def test_a_measure_that_traces_is_batched():
    calls = []

    def measure(model, seed):
        calls.append(1)
        r, c = model.params["r"], model.params["c"]
        draw = jax.random.uniform(jax.random.key(seed))
        return {"r": r * c, "big": c > 2, "both": jnp.array([r, c]), "draw": draw}

    result = ed.survey(parasitism, OVER, measure)
    assert len(calls) < 10
    np.testing.assert_allclose(result.r_, result.r * result.c)
    assert result.big.dtype == bool and (result.big == (result.c > 2)).all()
    assert (result.both.isel(both_index=1) == result.c).all()
    assert len(np.unique(result.draw)) == 63
    with compilations() as seen:
        ed.survey(parasitism, {"r": [1, 2]}, measure)
    assert not seen


def test_what_tracing_would_get_wrong_is_not_traced():
    def draws(model):
        return {"y": model.params["r"] * 0 + np.random.default_rng().random()}

    def forgiving(model):
        try:
            return {"y": 1.0 if 1 < model.params["r"] < 1.5 else 0.0}
        except TypeError:
            return {"y": 0.0}

    over = {"r": [0, 1.2, 2, 3, 4]}
    assert len(np.unique(ed.survey(parasitism, over, draws).y)) == 5
    assert ed.survey(parasitism, over, forgiving).y.values.tolist() == [0, 1, 0, 0, 0]


def test_a_measure_may_call_anything_and_return_many_things(tmp_path):
    def measure(model, start):
        found = ed.attractor(model, start=start)
        if found.kind == "extinct":
            raise ValueError("nobody is left")
        return {
            "kind": found.kind,
            "period": found.period,
            "s": ed.invasion_fitness(found, {"x": 2.0}),
            "still": found.kind == "equilibrium",
            "steps": list(range(int(found.period or 0))),
            "start": start["N"],
        }

    with failing(1):
        result = ed.survey(logistic, {"x": [0.5, 2.5, 3.2]}, measure, start={"N": 0.4})
    assert result.attrs["failures"] == 1 and result.failed.values.tolist() == [True, False, False]
    assert result.reason.values.tolist() == ["ValueError: nobody is left", "", ""]
    assert result.kind.values.tolist() == ["", "equilibrium", "cycle"]
    np.testing.assert_array_equal(result.period, [np.nan, np.nan, 2])
    np.testing.assert_array_equal(result.still, [np.nan, 1, 0])
    np.testing.assert_array_equal(result.steps[1:], [[np.nan] * 2, [0, 1]])
    np.testing.assert_allclose(result.s[1:], np.log(2 / result.x[1:]))
    assert (result.s_error[1:] < 1e-8).all() and (result["start"][1:] == 0.4).all()
    ed.save(result, tmp_path / "mixed.nc")
    xr.testing.assert_identical(ed.load(tmp_path / "mixed.nc"), result)
    assert ed.plot(result).axes


@pytest.mark.parametrize("log", [np.log, jnp.log])
def test_derived_values_are_checked_point_by_point(log):
    with failing(2):
        result = ed.survey(logistic, {"z": [-1, 5, 9, 99]}, derive=lambda v: {"x": log(v["z"])})
    assert result.kind.values.tolist() == ["failed", "equilibrium", "equilibrium", "failed"]
    assert "NaN" in result.reason[0].item() and "bounds" in result.reason[3].item()
    np.testing.assert_allclose(result.mean_N[1:3], 1 - 1 / np.log([5, 9]))


def test_a_rule_that_misbehaves_fails_only_its_points():
    with failing(1):
        result = ed.survey(logistic, {"u": [0.3, 2]}, derive=lambda v: {"N": v["u"], "x": 2.5})
    assert result.kind.values.tolist() == ["equilibrium", "failed"]
    assert "negative" in result.reason[1].item()


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({}, {}, "over must be"),
        ({"R": [1]}, {}, "Did you mean 'r'"),
        ({"H": [1]}, {}, "derive"),
        ({"r": []}, {}, "flat list"),
        ({"r": [np.nan]}, {}, "NaN"),
        ({"r": range(10**4), "c": range(10**4)}, {}, "limit"),
        ({"R": [1]}, {"derive": lambda v: {"c": 2}}, "Did you mean 'r'"),
        ({"r": [1]}, {"derive": lambda v: {"C": 2}}, "Did you mean 'c'"),
        ({"r": [1]}, {"derive": lambda v: {"c": v["k"]}}, "Did you mean 'K'"),
        ({"r": [1]}, {"derive": lambda v: 2}, "must return a dict"),
        ({"r": [1]}, {"measure": ed.FixedHorizon}, "measure must be"),
        ({"r": [1]}, {"measure": lambda model: model.params["r"]}, "must return a dict"),
        ({"r": [1]}, {"measure": lambda model, r: {}}, "must take the model"),
        ({"r": [1]}, {"measure": lambda model: {}, "start": {"H": 1}}, "would not see"),
        ({"r": [1]}, {"measure": ed.FixedHorizon(0.5)}, "whole number"),
        ({"r": [1]}, {"measure": ed.FixedHorizon(threshold={"Q": 1})}, "no species"),
        ({"r": [1]}, {"client": "tcp://127.0.0.1:1"}, "Client"),
        ({"r": [1]}, {"chunk_size": 0}, "chunk_size"),
    ],
)
def test_mistakes_are_named(over, options, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.survey(parasitism, over, **options)


def test_memory_is_flat_apart_from_the_result():
    """Chunks are small, since it is chance how many of them the threads hold at once."""
    options = {"start": {"P": 0}, "chunk_size": 1000}

    def overhead(count):
        over = {"r": np.linspace(0.5, 1.5, 1000), "c": np.linspace(0.1, 0.9, count // 1000)}
        tracemalloc.start()
        result = ed.survey(parasitism, over, ed.FixedHorizon(60, 1), **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(result.mean_H, 1, rtol=1e-9)
        return peak - result.nbytes

    overhead(2000)
    assert overhead(300_000) - overhead(50_000) < 3 * 8 * 250_000  # an index of what is left to do


def test_a_store_resumes_after_an_interruption_or_a_full_disk(tmp_path, monkeypatch):
    calls = []

    def measure(model):
        calls.append(r := float(model.params["r"]))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"y": r / 3, "label": "low" if r < 2 else "high"}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    over, store = {"r": np.arange(6)}, tmp_path / "store"
    with pytest.raises(KeyboardInterrupt):
        ed.survey(parasitism, over, measure, store=store)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        ed.survey(parasitism, over, measure, store=store)
    damaged = sorted(store.glob("*.chunk"))[1]
    damaged.write_bytes(damaged.read_bytes().replace(b"low", b"wol"))
    resumed = ed.survey(parasitism, over, measure, store=store, chunk_size=2)
    # Each resumption first confirms a sample of what is stored.
    assert calls == [0, 1, 2, 3, *[0, 1, 2], 3, *[0, 2], 1, 3, 4, 5]
    xr.testing.assert_identical(resumed, ed.survey(parasitism, over, measure))


ricker_in_r = single(lambda t, env, p: p["r"], 1, "discrete", {"r": 1})


def _scaled(factor):
    return lambda model: {"y": factor * model.params["r"]}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": parasitism.with_params(c=3)}, "parameter 'c' was 2.0 and is now 3.0"),
        ({"model": ricker_in_r}, "rules"),
        ({"over": {"r": [1, 2.5]}}, "grid of 'r'"),
        ({"over": {"c": [1, 2]}}, "grid was r and is now c"),
        ({"tol": 1e-6}, "tolerance"),
        ({"seed": 1}, "seed"),
        ({"measure": None}, "measure"),
        ({"measure": lambda model: {"y": 1}}, "'y' was 2.0 and is now 1.0"),
        ({"measure": _scaled(3)}, "'y' was 2.0 and is now 3.0"),
        ({"derive": lambda v: {"c": 1}}, "derive"),
    ],
)
def test_a_store_refuses_another_survey(tmp_path, change, named):
    call = {"model": parasitism, "over": {"r": [1, 2]}, "measure": _scaled(2), "store": tmp_path}
    first = ed.survey(**call)
    with pytest.raises(ed.ModelError, match=named):
        ed.survey(**call | change)
    xr.testing.assert_identical(ed.survey(**call | {"measure": _scaled(2)}), first)


def test_a_store_leaves_other_folders_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for store in tmp_path, tmp_path / "thesis.tex":
        with pytest.raises(ed.ModelError, match="folder"):
            ed.survey(parasitism, {"r": [1]}, store=store)


def test_a_second_measure_is_compiled_for_itself():
    """The two differ only in a callback, and only at a point where neither is tried first."""

    def surveyed(table):
        def measure(model):
            shape, look_up = jax.ShapeDtypeStruct((), float), lambda r: table[np.asarray(r, int)]
            r = model.params["r"]
            return {"y": jax.pure_callback(look_up, shape, r, vmap_method="expand_dims")}

        return ed.survey(parasitism, {"r": np.arange(10.0)}, measure).y.values

    for table in np.zeros(10), np.eye(10)[3]:
        assert (surveyed(table) == table).all()


def test_a_second_derivation_is_compiled_for_itself():
    for table in np.ones(5000), np.where(np.arange(5000) == 3, 2.0, 1.0):

        def derive(values, table=table):
            return {"c": jnp.asarray(table)[jnp.asarray(values["r"], int)]}

        found = ed.survey(parasitism, {"r": np.arange(10.0)}, _scaled(1), derive=derive)
        assert (found.c.values == table[:10]).all()


def _orphans(size, trait, env, p):
    return 0.5 + p["neglect"] * jnp.exp(-50 * env.integral("N", lambda age, trait: 1.0, stage=1))


def _crowded(size, trait, env, p):
    return 2 / (1 + env.integral("N", lambda age, trait: 1 + p["w"] * jnp.abs(age - 1.3) ** 2.5))


# The young need adults. With them, all die at 1/2, and the crowding comes to 4/√e − 1.
parental = ed.Model(
    ed.StructuredSpecies("N", [ed.Stage(1, _orphans, until=1), ed.Stage(1, 0.5, _crowded)]),
    time="continuous",
    params={"neglect": 0.0, "w": 0.0},
)
CROWDING = 4 / np.sqrt(np.e) - 1


def test_a_survey_starts_with_the_sizes_of_an_attractor(tmp_path):
    """As many newborns would die out."""

    def measure(model, start):
        return {"mean_N": ed.attractor(model, start=start).mean["N"].item()}

    found, over = ed.attractor(parental), {"neglect": [10, 12]}
    newborns = json.loads(ed.survey(parental, over, start=found, store=tmp_path).attrs["start"])
    for one in None, measure:
        result = ed.survey(parental, over, one, start=found)
        np.testing.assert_allclose(result.mean_N, CROWDING, rtol=1e-8)
    assert (ed.survey(parental, over, start=newborns).kind == "extinct").all()
    with pytest.raises(ed.ModelError, match="distribution of sizes at the start was #"):
        ed.survey(parental, over, start=newborns, store=tmp_path)


def test_the_tolerance_refines_the_sizes():
    def weight(age):
        return (1 + abs(age - 1.3) ** 2.5) * np.exp(-age / 2) / 2

    true = CROWDING / sum(quad(weight, *ends, epsrel=1e-12)[0] for ends in [(0, 1.3), (1.3, 90)])
    loose, tight = (ed.survey(parental, {"w": [1]}, tol=tol).isel(w=0) for tol in (1e-4, 1e-8))
    assert abs(loose.mean_N - true) < loose.error_N
    # The error is twice the last change, whose aim is 1e-7.
    assert abs(tight.mean_N - true) < tight.error_N < min(2e-7 * true, loose.error_N / 10)


def test_the_map_names_its_kinds_and_sets_extinction_apart(mixed):
    figure = ed.plot(mixed)
    assert {text.get_text() for text in figure.legends[0].texts} == set(mixed.kind.values.flat)
    values, marks = figure.axes[1].collections
    extinct = (mixed.kind == "extinct").values.T
    assert (values.get_array().mask == extinct).all() and (marks.get_array().mask != extinct).all()
    _, ax = plt.subplots()
    assert ed.plot(mixed[["mean_P"]], ax=ax) is ax.figure
    assert ed.plot(mixed.isel(c=0)).axes[-1].get_xlabel() == "$r$"
    cube = ed.survey(parasitism, {"r": [1, 2], "c": [1, 10, 100], "K": [1, 2]}, _scaled(1))
    assert [one.get_yscale() for one in ed.plot(cube).axes[:2]] == ["log", "log"]
    with pytest.raises(ed.ModelError, match="isel"):
        ed.plot(cube, ax=ax)
    plt.close("all")


def test_the_command(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, ["survey", "van_baalen_rigid", *shlex.split(line)])

    monkeypatch.chdir(tmp_path)
    report = json.loads(run("lambda_H=5:6:2 n=1,10 -o a.csv -o a.nc -o a.png --json").stdout)
    assert (report["counts"], report["failures"]) == ({"equilibrium": 2}, 2)
    assert pd.read_csv("a.csv").mean_N[1] == pytest.approx(11.233138419)
    assert ed.load("a.nc").failed.sum() == 2
    assert "persists" in run("n=10:100:3:log --horizon 50:50").stdout
    for line in "n=1:2", "n=1:2:0", "m=1:2:3", "n=5 --threshold 0.1", "n=5 --workers 0":
        assert run(line).exit_code == 2
