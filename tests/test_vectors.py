"""Traits that are vectors, against the same models in scalar traits and against closed forms."""

import json
import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from vector_models import FORAGERS, niches

import evodyn as ed

NICHES = niches(3)
START = [0.5, -0.2, 0.1]


def scalars(values):
    return {f"x{at}": np.asarray(values)[..., at] for at in range(np.shape(values)[-1])}


def stacked(by_name, title="x{}"):
    return np.stack([by_name[title.format(at)] for at in range(3)], axis=-1)


def test_generated_models_agree_with_their_twins_in_scalar_traits():
    twin = niches(3, scalars=True)
    for seed, shift in (1, 1.0), (2, 3.0):  # With the larger shift, bounds hold some entries.
        params = niches(3, seed).params | {"shift": shift}
        one, other = NICHES.with_params(**params), twin.with_params(**params)
        strategy = ed.singular_strategy(one, {"x": START})
        expected = ed.singular_strategy(other, scalars(START))
        assert strategy.traits["x"] == pytest.approx(stacked(expected.traits), abs=1e-12)
        assert strategy.hessian == pytest.approx(expected.hessian, abs=1e-12)
        assert strategy.label == expected.label == "css"
        assert strategy.at_bound == tuple(f"x[{name[1]}]" for name in expected.at_bound)
        run = ed.evolve(one, {"x": START}, rate={"x": [1, 2, 3]}, until=2)
        path = ed.evolve(other, scalars(START), rate=scalars([1, 2, 3]), until=2)
        assert run.x.dims == run.gradient_x.dims == ("time", "morph", "x_index")
        assert run.x.values[-1] == pytest.approx(stacked(path)[-1], abs=1e-8)


def test_a_further_axis_is_morphs_or_mutants():
    p = NICHES.params
    morphs = np.array([[0.9, 0.9, -0.9], [-0.3, -0.2, 0.1]])
    found = ed.attractor(NICHES.with_params(narrow=np.full(3, 5.0)), {"x": morphs})

    def fitness(x):
        offset = x - p["optimum"]
        kernel = jnp.exp(-2.5 * jnp.sum((x - morphs) ** 2, axis=1))
        return 1 - offset @ p["A"] @ offset / 2 - kernel @ found.mean["N"]

    assert np.array_equal(found.traits["x"], morphs) and found.mean["N"].min() > 0.1
    mutants = np.random.default_rng(0).uniform(-1, 1, (2, 3, 3))
    expected = [[fitness(x) for x in row] for row in mutants]
    assert ed.invasion_fitness(found, {"x": mutants}).value == pytest.approx(np.array(expected))
    slopes = np.array([jax.grad(fitness)(x) for x in morphs])
    assert ed.selection_gradient(found)["x"].value == pytest.approx(slopes)


def test_one_entry_is_a_trait_of_its_own():
    A, optimum = NICHES.params["A"], NICHES.params["optimum"]
    best = optimum[1] - A[1, [0, 2]] @ (0.1 - optimum[[0, 2]]) / A[1, 1]
    assert ed.singular_strategy(NICHES, {"x[1]": 0.0}).traits == {"x[1]": pytest.approx(best)}
    assert NICHES.with_traits(**{"x[1]": 0.7}).traits["x"].default.tolist() == [0.1, 0.7, 0.1]


def test_sensitivities_and_derivatives_have_the_trait_s_shape():
    optimum = NICHES.params["optimum"]
    found = ed.sensitivity(ed.singular_strategy(NICHES, {"x": START}), ["shift", "optimum"])
    assert found["x"]["shift"] == pytest.approx(optimum)
    assert found["x"]["optimum"] == pytest.approx(np.eye(3), abs=1e-9)


def test_a_fit_numbers_its_columns_as_the_trait_does():
    model = ed.Model.from_fitness(
        lambda mutant, _, p: -jnp.sum((mutant["x"] - p["c"] * p["t"] * np.array([1, 2])) ** 2),
        {"x": ed.Trait([0.0, 0.0], ([-1, -2], 5), first=1)},
        {"c": 1.0, "t": 1.0},
    )
    rows = np.array([[0.3, 0.6], [0.6, 1.2]])
    for data in {"x": rows}, {"x[2]": rows[:, 1], "x[1]": rows[:, 0]}:
        found = ed.fit(model, {"t": [1, 2], **data}, {"c": 0.5})
        assert found.params["c"] == pytest.approx(0.3)
        assert found.fitted["x"] == pytest.approx(rows)
    with pytest.raises(ed.ModelError, match=r"run from x\[1\] to x\[2\]"):
        ed.fit(model, {"t": [1, 2], "x[0]": rows[:, 0], "x[1]": rows[:, 1]}, {"c": 0.5})


def test_a_second_peak_is_found_among_many_entries_and_drawn_as_a_curve():
    near, far = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 20))

    def fitness(mutant, resident, p):
        x = mutant["x"]
        return jnp.maximum(-jnp.sum((x - near) ** 2), 0.05 - 1.3 * jnp.sum((x - far) ** 2))

    model = ed.Model.from_fitness(fitness, {"x": ed.Trait(near, (-1, 1))})
    strategy = ed.singular_strategy(model, {"x": 0.99 * near})
    assert (strategy.label, strategy.globally_uninvadable) == ("css", False)
    assert strategy.best_invader["x"] == pytest.approx(far, abs=1e-6)
    figure = ed.plot(strategy)
    (panel,) = figure.axes
    assert panel.lines[0].get_ydata() == pytest.approx(near)
    plt.close(figure)


def test_pulses_and_variables_see_arrays():
    def growth(trait, env, p):
        return env["R"] * trait["x"][0] - 1

    def harvest(trait, env, p):
        return jnp.exp(-trait["x"] @ trait["x"])

    def renewal(env, p):
        return 3 - env["R"] - env.sum("N", lambda trait, N: trait["x"].sum() * N)

    model = ed.Model(
        ed.Species("N", growth, 1.0, {"x": ed.Trait([1.0, 0.5])}),
        variables=ed.Variable("R", renewal, 1.0),
        pulses=ed.Pulse(0, {"N": harvest}),
        period=2,
        time="continuous",
    )
    # Over a period, growth makes up for the harvest, and the resource's budget balances.
    mean = ed.attractor(model).mean
    assert mean["R"] == pytest.approx(1 + 1.25 / 2)
    assert mean["N"] == pytest.approx([(3 - 1.625) / 1.5])


def test_stages_and_integrals_see_arrays():
    def fecundity(age, trait, env, p):
        crowding = env.integral("N", lambda age, other: other["x"][1] + 0 * age, adult)
        return trait["x"][0] / (1 + crowding)

    adult = ed.Stage(1, 0.5, fecundity)
    young = ed.Stage(1, 0.5, until=lambda trait, p: trait["x"][2])
    traits = {"x": ed.Trait([3.0, 0.25, 2.0])}
    model = ed.Model(ed.StructuredSpecies("N", [young, adult], 0, 1, traits), time="continuous")
    adults = (3 * np.exp(-1) / 0.5 - 1) / 0.25  # at which R₀ is 1
    assert ed.attractor(model).mean["N"] == pytest.approx([adults * np.e], rel=1e-6)


def test_genetics_makes_one_variable_of_a_vector():
    model = ed.Model.from_fitness(
        lambda mutant, _, p: -jnp.sum(mutant["x"] ** 2) / 2,
        {"x": ed.Trait([1.0, 2.0], index="k", first=1)},
    )
    run = ed.simulate(ed.quantitative_genetics(model, {"x": [0.1, 0.3]}), until=2)
    assert run.x.sel(k=[1, 2]).values[-1] == pytest.approx([np.exp(-0.2), 2 * np.exp(-0.6)])


def test_a_model_gives_back_what_was_declared():
    again = ed.Model(NICHES.species, params=NICHES.params, time="continuous")
    assert list(again.traits) == ["x"] and again.traits["x"].bounds == (-1, 1)
    assert ed.attractor(again).mean["N"] == ed.attractor(NICHES).mean["N"]
    assert json.loads(ed.simulate(again, until=1).attrs["traits"])["x"]["value"] == [0.1] * 3


def test_a_model_with_vectors_can_be_sent_to_a_worker():
    sent = pickle.loads(pickle.dumps(FORAGERS))
    assert ed.attractor(sent).mean["N"] == ed.attractor(FORAGERS).mean["N"]


@pytest.mark.parametrize(
    "mistake, words",
    [
        (lambda: ed.Trait(np.zeros((2, 2))), "give it flat"),
        (lambda: ed.Trait(np.zeros(101)), "the limit is 100"),
        (lambda: ed.Trait([0, 0], ([0, 0, 0], 1)), "one for each entry"),
        (lambda: ed.Trait(0.5, simplex=True), "lists its shares"),
        (lambda: ed.attractor(NICHES, {"x": [0.1, 0.2]}), "has 3 entries"),
        (lambda: ed.attractor(NICHES, {"x": 0.1}), "has 3 entries"),
        (lambda: ed.attractor(NICHES, {"x": np.zeros((1, 1, 3))}), "such a row for each morph"),
        (lambda: ed.attractor(NICHES, {"x": [0, 2, 0]}), r"'x\[1\]'.*out of its bounds"),
        (lambda: ed.attractor(NICHES, {"x[3]": 0}), r"from 'x\[0\]' to 'x\[2\]'"),
        (lambda: ed.attractor(NICHES, {"x": START, "x[0]": 0}), "Keep one"),
        (lambda: NICHES.with_traits(x=[START, START]), "'x' is one row"),
        (lambda: ed.pairwise_invasibility(NICHES, "x"), "Name one of those"),
        (lambda: ed.survey(NICHES, {"x": [0, 1]}), "one of its entries"),
        (lambda: ed.track(NICHES, {"x": START}, {"x[0]": (0, 1)}), "cannot both evolve"),
        (lambda: ed.evolve(NICHES, {"x": START}, rate={"x": [1, 2]}), "each of its 3 entries"),
    ],
)
def test_mistakes_name_their_remedy(mistake, words):
    with pytest.raises(ed.ModelError, match=words):
        mistake()


def test_array_parameters_are_named_as_they_were_numbered():
    model = ed.Model.from_equations("""
        fitness = -(x[i] - K[1] - 10 * K[2])^2
        index k = 1..2; K[k] = [1, 1]; trait x = 0""")
    found = ed.fit(model, {"K[1]": [2, 3], "x": [7, 8]}, {"K[2]": 1.0})
    assert found.model.params["K"] == pytest.approx([1, 0.5]) and "K[2] = 0.5" in repr(found)
    assert re.search(r"K\[2\] .* 10 ", repr(ed.sensitivity(found.strategies[0])))
    with pytest.raises(ed.ModelError, match=r"Name its entries from K\[1\]"):
        ed.fit(model, {"x": [7]}, {"K[0]": 1.0})
