"""Jumps of the state at fixed times."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from zoo import shipped, single

import evodyn as ed

plt.switch_backend("agg")


def test_birth_pulse_matches_its_reference_values():
    model = shipped("birth_pulse")
    found = ed.attractor(model)
    before = ed.simulate(model, until=1, start=found).N_before.values[0]
    assert before == pytest.approx([0.2966718022, 2.292219469], abs=1e-8)
    fitness = ed.invasion_fitness(found, {"x": np.array([0.5, 0.2])}).value
    assert fitness == pytest.approx([0.01724477668, -0.03918324582], abs=1e-9)
    found = ed.attractor(model.with_params(b=2000), {"x": 0.35})
    assert (found.kind, found.period) == ("cycle", 2)
    assert ed.invasion_fitness(found, {"x": 0.5}).value == pytest.approx(-0.002125897419, abs=1e-9)


@pytest.mark.parametrize(
    "b, x, curvature", [(20, 0.4275307867, -1.735474), (2000, 0.4030414838, -1.927763)]
)
def test_the_strategies_of_birth_pulse(b, x, curvature):
    found = ed.singular_strategy(shipped("birth_pulse").with_params(b=b), {"x": 0.35})
    assert (found.label, found.traits["x"]) == ("css", pytest.approx(x, abs=1e-8))
    assert found.hessian.item() == pytest.approx(curvature, abs=6e-7)
    assert b == 20 or found.jacobian.item() == pytest.approx(-2.197451, abs=6e-7)


def _logistic(trait, env, p):
    return 1 + trait["x"] - env.total("N")


def _harvest(trait, env, p):
    return jnp.exp(-p["h"] * trait["x"] ** 2 * (1 + env.t % 1))


# Fitness is x − h x² (1 + at), less the mean density.
harvested = single(
    *(_logistic, 1.0, "continuous", {"h": 1.0, "at": 0.25}),
    period=1,
    pulses=ed.Pulse(lambda p: p["at"], {"N": _harvest}),
)


def test_derivatives_in_the_time_and_the_size_of_a_pulse():
    found = ed.singular_strategy(harvested, {"x": 0.5})
    assert (found.traits["x"], found.hessian.item()) == pytest.approx((0.4, -2.5), 1e-8)

    def mean(h, at):
        return ed.attractor(harvested.with_params(h=h, at=at)).mean["N"].sum()

    assert jax.grad(mean, (0, 1))(1.0, 0.25) == pytest.approx((-0.3125, -0.25), 1e-7)

    def strategy(h, at):
        return ed.singular_strategy(harvested.with_params(h=h, at=at), {"x": 0.4}).traits["x"]

    assert jax.grad(strategy, (0, 1))(1.0, 0.25) == pytest.approx((-0.4, -0.32), 1e-6)


def test_pulses_in_plots_surveys_and_trajectories():
    values = np.linspace(0, 1, 6)
    plot = ed.pairwise_invasibility(harvested, "x", values)
    gain = [x - 1.25 * x**2 for x in (plot.resident, plot.mutant)]
    assert np.allclose(plot.fitness + gain[0] - gain[1], 0, 0, 1e-8)
    for measure in None, ed.FixedHorizon(transient=40, window=3):
        survey = ed.survey(harvested, {"x": values}, measure)
        assert np.allclose(survey.mean_N, 1 + values - 1.25 * values**2, 0, 1e-7)
    assert ed.evolve(harvested, {"x": 0.9}).x.values[-1] == pytest.approx(0.4, abs=1e-6)


def _decaying(*pulses, **options):
    options = {"period": 1, "pulses": pulses} | options
    return single(lambda trait, env, p: -1.0, 1.0, "continuous", {"at": 0.3}, **options)


def test_a_simulation_holds_both_sides_of_each_jump(tmp_path):
    model = _decaying(
        *(ed.Pulse(at, {"N": factor}) for at, factor in [(0, 2), (0.3, 3), (0.3, 0.5)])
    )
    run = ed.simulate(model, until=3, samples=31)
    tenths = np.arange(31)
    assert np.allclose(
        run.N, np.exp(-tenths / 10) * 2 ** (tenths // 10) * 1.5 ** ((tenths + 7) // 10)
    )
    assert np.allclose(run.pulse, [0.3, 1, 1.3, 2, 2.3, 3])
    assert np.allclose(run.N_after / run.N_before, [1.5, 2] * 3)
    ed.save(run, tmp_path / "run.nc")
    times, heights = ed.plot(ed.load(tmp_path / "run.nc")).axes[0].lines[0].get_data()
    rises = np.diff(heights) > 1e-9
    assert rises.sum() == 6 and not np.diff(times)[rises].any()
    plt.close("all")


def test_serial_transfer_keeps_the_yield_that_conservation_demands():
    """Each round turns all of the resource into cells, so N is (1 − D)/(1 − D) = 1 at its end."""

    def uptake(trait, env, p):
        return trait["x"] * env["R"] / (0.01 + env["R"])

    def eaten(env, p):
        return -env.sum("N", lambda trait, n: uptake(trait, env, p) * n)

    transfer = ed.Pulse(0, {"N": 0.01, "R": lambda env, p: 0.01 * env["R"] + 0.99})
    model = ed.Model(
        ed.Species("N", uptake, 0.3, {"x": ed.Trait(1, (0.5, 2))}),
        variables=ed.Variable("R", eaten, 1),
        time="continuous",
        period=24,
        pulses=transfer,
    )
    found = ed.attractor(model)
    assert ed.simulate(model, until=24, start=found).N_before.item() == pytest.approx(1, 1e-8)
    fitness = ed.invasion_fitness(found, {"x": 1.5}).value
    assert fitness == pytest.approx(0.5 * np.log(100) / 24, 1e-8)


def test_a_pulse_may_empty_a_class():
    """Seeds germinate in spring, and plants turn into seeds and die in autumn."""

    def growth(trait, env, p):
        return jnp.diag(jnp.array([-0.2, -trait["x"] - env.total("N")[1]]))

    spring = ed.Pulse(0.25, {"N": [[0, 0], [1, 0]]})
    autumn = ed.Pulse(0.75, {"N": lambda trait, env, p: jnp.array([[0, 9 * trait["x"]], [0, 0]])})
    model = single(
        growth, [1, 0], "continuous", None, (1, (0.5, 4)), period=1, pulses=[autumn, spring]
    )
    found = ed.singular_strategy(model, {"x": 1})
    assert (found.traits["x"], found.hessian.item()) == pytest.approx((2, -0.25), 1e-8)


def test_a_total_that_pulses_conserve_is_kept():
    """Vaccination moves hosts between classes, and their number stays that of the start."""

    def hosts(env, p):
        return 0.5 * env["S"][1] * np.array([1, -1])

    model = ed.Model(
        ed.Species("N", lambda trait, env, p: env["S"][0] - env.total("N"), 1),
        variables=ed.Variable("S", hosts, [2, 1]),
        time="continuous",
        period=1,
        pulses=ed.Pulse(0, {"S": lambda env, p: env["S"] + 0.4 * env["S"][0] * np.array([-1, 1])}),
    )
    found, kept = ed.attractor(model), np.exp(-0.5)
    assert not found.reason
    assert found.mean["N"] == pytest.approx(3 - 1.2 / (1 - 0.6 * kept) * 2 * (1 - kept), 1e-8)


MISTAKES = {
    "period": lambda: _decaying(ed.Pulse(0, {"N": 2}), period=None),
    "outside the period": lambda: _decaying(ed.Pulse(1.5, {"N": 2})),
    "pulse at 1.3 must lie within": lambda: _decaying(ed.Pulse(lambda p: p["at"] + 1, {"N": 2})),
    "pulse at -0.3 must lie within": lambda: _decaying(ed.Pulse(lambda p: -p["at"], {"N": 2})),
    r"shape \(2,\)": lambda: _decaying(ed.Pulse(0, {"N": [1, 2]})),
    "'M'": lambda: _decaying(ed.Pulse(0, {"M": 2})),
    "pulse at 0.5 of species 'N' returned a negative": lambda: _decaying(ed.Pulse(0.5, {"N": -1})),
    "pulse at 0 of species 'N' returned NaN": lambda: _decaying(
        ed.Pulse(0, {"N": lambda trait, env, p: jnp.log(env.total("N") - 0.5)})
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_faulty_pulse_is_named(message):
    with pytest.raises(ed.ModelError, match=message):
        ed.attractor(MISTAKES[message]())


def test_check_tries_the_pulses_of_mutants():
    def survival(trait, env, p):
        return 1 - 2 * (trait["x"] - env.sum("N", lambda other, n: other["x"]))

    with pytest.raises(ed.ModelError, match="negative entry.*for a mutant"):
        ed.check(_decaying(ed.Pulse(0.5, {"N": survival})))
    assert not ed.check(harvested).notes
