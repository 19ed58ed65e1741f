"""The shipped models against values computed apart from evodyn, with SciPy and Numba."""

import jax
import numpy as np
import pytest
from zoo import shipped

import evodyn as ed


def near(value, **options):
    return pytest.approx(value, **{"rel": 2e-7, "abs": 2e-8, **options})


def fitness(found, **mutant):
    return ed.invasion_fitness(found, mutant).value


def gradient(found):
    return [estimate.value for estimate in ed.selection_gradient(found).values()]


def test_holt():
    found = ed.attractor(shipped("holt_two_patch"))
    assert found.mean["N"][0] == near([88.5607037, 54.79163268])
    assert fitness(found, eps=[0.1, 0.3, 0.6]) == near([0.04473039394, 0, -0.01687158016])
    assert gradient(found) == near([-0.1051486776])


def test_holt_without_dispersal_is_neutral():
    model = shipped("holt_two_patch")
    assert fitness(ed.attractor(model, {"eps": 0}), eps=[0.1, 2]) == near([0, 0], abs=1e-12)
    found = ed.attractor(model, {"eps": 1e-7})
    assert found.mean["N"].sum() * gradient(found)[0] == near(-43.448, abs=1e-3)


def test_wilson():
    found = ed.attractor(shipped("wilson_source_sink"))
    assert found.mean["p"][0] == near([0.2142523, 0.1581064], abs=1e-7)
    assert [*gradient(found), fitness(found, E=0.5)] == near([0.1173417422, 0.02838186052])


@pytest.mark.parametrize(
    ("params", "x", "expected"),
    [
        ({}, 0, [0.06184933, -0.00670422]),
        ({}, 1, [0.05486941, -0.00653429]),
        ({"y": [300, 600, 900], "v": 0}, 0, [-0.15310039, 0.01719128]),
        ({"y": [300, 600, 900], "v": 0}, 1, [-0.07201798, 0.00849701]),
        ({"y": [300, 600, 900], "psi": [0, 0, 0]}, 0, [-0.15518141, 0.02250726]),
        ({"y": [300, 600, 900]}, 0, [-0.08893548, 0.01354712]),
    ],
)
def test_gadgil(params, x, expected):
    found = ed.attractor(shipped("gadgil_dispersal").with_params(**params), {"x": x})
    assert found.period == (None if params.get("v") == 0 else 6)
    assert gradient(found) == near(expected)


def test_van_baalen_at_rest():
    found = ed.attractor(shipped("van_baalen_rigid"))
    assert found.kind == "equilibrium"
    assert [found.mean["N"][0], found.mean["P"][0]] == near([11.233138419, 2.048549390])


def test_van_baalen_on_an_invariant_loop():
    model = shipped("van_baalen_rigid").with_params(n=5)
    found = ed.attractor(model, {"alpha_H": 0.3292538508368733, "beta_H": 0.8918537008628015})
    assert found.kind == "quasiperiodic"
    assert gradient(found) == near([-0.0381258575, -0.0429342198])
    assert fitness(found, alpha_H=0.25) == near(0.0020926474)
    assert fitness(found, beta_H=0.8) == near(0.0037310773)


def test_flexible_choice_is_chaotic():
    found = ed.attractor(shipped("van_baalen_flexible"))
    assert found.kind == "chaotic"
    assert found.lyapunov == near(0.165, abs=3e-3)


def test_schreiber_saltzman_at_rest():
    found = ed.attractor(shipped("schreiber_saltzman").with_params(K1=2.5))
    assert found.mean["N"][0] == near([1.14285714, 0])
    assert found.mean["P"][0] == near([1.06530612, 0.35510204])
    assert fitness(found, mu=[0, 0.01, 0.2]) == near([0.03333333, 0.02407916, -0.02251482])


def test_schreiber_saltzman_on_cycles():
    model = shipped("schreiber_saltzman")
    found = ed.attractor(model)
    assert found.period == near(28.536453924)
    expected = [-0.0361474557, -0.0336802525, -0.0035755584, -0.0485342639]
    assert fitness(found, mu=[0, 0.01, 0.2, 1]) == near(expected)
    assert gradient(found) == near([-1, 0.405103066])
    found = ed.attractor(model, {"mu": 0})
    assert found.period == near(35.048984757)
    assert fitness(found, mu=[0.01, 0.2]) == near([0.0067834393, 0.023634231])
    found = ed.attractor(model, {"m": 0.02, "mu": 0.1})
    assert found.period == near(27.067806463)
    assert fitness(found, m=[0.005, 0.1]) == near([0.0144517702, -0.0664456182])
    assert fitness(found, mu=[0.02, 0.5]) == near([-0.0232636999, -0.0230455872])
    assert gradient(found) == near([-0.94160326, 0.01979362])


def test_an_empty_sink_stays_empty():
    model, traits = shipped("schreiber_saltzman"), {"m": 0.2, "mu": 0}
    assert ed.attractor(model, traits).period == near(32.27719058)
    assert ed.attractor(model, traits, start={"P": [1, 0]}).period == near(17.11580123)


def test_seed_bank():
    found = ed.attractor(shipped("seed_bank"))
    assert found.kind == "stochastic"
    estimate = ed.selection_gradient(found)["g"]
    assert abs(estimate.value - (4.6 / 3.56 - 0.5 / 0.7)) < 1.5 * estimate.error < 3e-3


def test_the_plot_on_a_cycle():
    mutants = [0, 0.01, 0.05, 0.2]
    plot = ed.pairwise_invasibility(shipped("schreiber_saltzman"), "mu", [0, 0.05], mutants=mutants)
    assert plot.fitness.dims == ("resident", "mutant")
    assert plot.kind.values.tolist() == ["cycle", "cycle"]
    assert plot.fitness.values[1] == near([-0.0361474557, -0.0336802525, 0, -0.0035755584])
    assert plot.fitness.values[0, [0, 1, 3]] == near([0, 0.0067834393, 0.023634231])
    assert plot.error.max() < 1e-6


def test_an_extinct_resident_spoils_no_other():
    plot = ed.pairwise_invasibility(shipped("allee_suicide"), "x", [1.0, 1.4])
    assert plot.kind.values.tolist() == ["equilibrium", "extinct"]
    assert np.isfinite(plot.fitness[0]).all() and np.isnan(plot.fitness[1]).all()


def test_new_values_compile_nothing():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "jaxpr_to_mlir" in event else None
    )
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled
    model = shipped("schreiber_saltzman")
    ed.pairwise_invasibility(model, "mu", np.linspace(0, 1, 40))
    compiled.clear()
    ed.pairwise_invasibility(model.with_params(K1=12).with_traits(m=0.01), "mu", [0.1, 0.2, 0.3])
    ed.pairwise_invasibility(model, "mu", np.linspace(0, 1, 4), mutants=np.linspace(0, 1, 250))
    assert compiled == []
