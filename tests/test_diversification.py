"""Branching, sequences of finite mutations, and the assembly of coalitions."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import shipped

import evodyn as ed

LEVENE_PAIR = [-0.85855964, 0.85855964]
GAUSSIAN_PAIR = [-0.4420268802, 0.4420268802]


def final(run, name="x"):
    values = run[name].values[-1]
    return np.sort(values[np.isfinite(values)])


def _quadratic(mutant, resident, p):
    step = mutant["x"] - resident["x"]
    return -step * resident["x"] + p["curvature"] * step**2 / 2


closed_form = ed.Model.from_fitness(_quadratic, {"x": ed.Trait(0.5, (-1, 1))}, {"curvature": 1})


def test_levene_branches_once():
    run = ed.evolve(shipped("levene"), {"x": 0.5}, branching=True)
    assert (run.outcome, run.event.values.tolist()) == ("converged", ["branching"])
    assert final(run) == pytest.approx(LEVENE_PAIR, abs=1e-6)
    before = run.sel(time=slice(None, run.event_at.item()))
    assert before.x[:, 1].isnull().all()
    assert before.x.values[-1, 0] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("factor", "morphs"), [(0.99, 1), (1.01, 2)])
def test_branching_starts_at_its_threshold(factor, morphs):
    model = shipped("levene").with_params(d=factor * np.sqrt(1.5))
    run = ed.evolve(model, {"x": 0.5}, branching=True)
    assert (run.outcome, len(final(run))) == ("converged", morphs)


def test_the_cap_on_morphs_is_stated():
    run = ed.evolve(shipped("gaussian_competition"), {"x": 0}, branching=True, max_morphs=2)
    assert run.outcome == "unresolved"
    assert "max_morphs = 2" in run.reason
    assert final(run) == pytest.approx(GAUSSIAN_PAIR, abs=1e-6)


@pytest.mark.parametrize("start", [[-0.5, 0.6], [-0.5, 0.5], [0.2, 0.2]])
def test_a_morph_that_dies_or_merges_is_dropped(start):
    run = ed.evolve(shipped("gaussian_competition").with_params(sigma_C=1.2), {"x": start})
    assert (run.outcome, run.event.values.tolist()) == ("converged", ["morph-lost"])
    assert final(run) == pytest.approx([0], abs=1e-6)
    assert run.N[-1].sum() == pytest.approx(500)


def test_the_split_follows_the_most_disruptive_direction():
    axis = np.array([0.6, -0.8])

    def growth(trait, env, p):
        def place(trait):
            return jnp.array([trait["x"], trait["y"]])

        def competition(other, n):
            return jnp.exp(-(((place(trait) - place(other)) @ axis) ** 2) / 0.32) * n

        return 1 - env.sum("N", competition) * jnp.exp(place(trait) @ place(trait) / 2)

    traits = {"x": ed.Trait(0, (-2, 2)), "y": ed.Trait(0, (-2, 2))}
    model = ed.Model(ed.Species("N", growth, 1, traits), time="continuous")
    run = ed.evolve(model, {"x": 0, "y": 0}, branching=True, max_morphs=2)
    assert run.x.values[1, 0] / run.y.values[1, 0] == pytest.approx(axis[0] / axis[1])
    assert final(run, "y") == pytest.approx(0.8 * np.array(GAUSSIAN_PAIR), abs=1e-6)


def test_a_closed_form_cannot_branch_and_says_so():
    run = ed.evolve(closed_form, {"x": 0.5}, branching=True)
    assert run.outcome == "unresolved"
    assert "given by its fitness" in run.reason
    with pytest.raises(ed.ConvergenceError, match="cannot hold two morphs"):
        ed.assemble(closed_form, {"x": 0.5})


def test_substitutions_are_seeded_and_reach_the_bound():
    def run(seed):
        model = shipped("holt_two_patch")
        return ed.substitutions(model, {"eps": 0.5}, steps=60, mutation_sd=0.05, seed=seed)

    first = run(1)
    assert first.identical(run(1))
    assert not first.eps.equals(run(2).eps)
    assert first.time.values.tolist() == list(range(61))
    assert (np.diff(first.eps[:, 0]) <= 0).all()  # less dispersal always wins
    assert (first.outcome, final(first, "eps")[0]) == ("time", 0)
    assert first.N[-1].sum("morph").values == pytest.approx([100, 40])  # each patch at capacity


def test_a_mutant_may_join_the_resident():
    run = ed.substitutions(shipped("levene"), {"x": 0.1}, steps=20, mutation_sd=0.3, max_morphs=2)
    assert run.event.values[0] == "morph-added"
    assert final(run)[0] < 0 < final(run)[-1]
    assert run.N.sum("morph").values == pytest.approx(1)


def test_substitutions_end_in_suicide():
    run = ed.substitutions(shipped("allee_suicide"), {"x": 1.2}, steps=500, mutation_sd=0.05)
    assert (run.outcome, run.event.values[-1]) == ("extinct", "suicide")
    assert run.x.values[-2, 0] < 1.3537287 < final(run)[-1]


def test_substitutions_on_a_closed_form():
    model = closed_form.with_params(curvature=-1)
    run = ed.substitutions(model, {"x": 0.5}, steps=200, mutation_sd={"x": 0.05})
    assert final(run) == pytest.approx([0], abs=0.02)


@pytest.mark.parametrize("options", [{"steps": 1.5}, {"steps": 10**9}, {"mutation_sd": -1}])
def test_substitutions_refuse_bad_input(options):
    with pytest.raises(ed.ModelError, match=next(iter(options))):
        ed.substitutions(closed_form, {"x": 0.5}, **({"steps": 5, "mutation_sd": 0.1} | options))


def test_assembly_of_levenes_pair():
    strategy = ed.assemble(shipped("levene"), {"x": 0.5})
    assert strategy.traits["x"] == pytest.approx(LEVENE_PAIR, abs=1e-7)
    assert strategy.globally_uninvadable


def test_assembly_keeps_a_single_morph_single():
    strategy = ed.assemble(shipped("levene").with_params(d=1), {"x": 0.5})
    assert np.shape(strategy.traits["x"]) == ()
    assert strategy.traits["x"] == pytest.approx(0, abs=1e-7)


def test_assembly_reaches_a_distant_morph_at_a_bound():
    strategy = ed.assemble(shipped("schreiber_saltzman").with_params(delta_2=0.2), {"mu": 0.05})
    assert strategy.traits["mu"] == pytest.approx([0, 0.06712312], abs=1e-7)
    assert strategy.attractor.period == pytest.approx(32.0248506, abs=1e-5)
    assert strategy.globally_uninvadable


def test_assembly_says_why_it_fails():
    with pytest.raises(ed.ConvergenceError, match="suicide"):
        ed.assemble(shipped("allee_suicide"), {"x": 1.2})
    with pytest.raises(ed.ConvergenceError, match="max_morphs = 1"):
        ed.assemble(shipped("levene"), {"x": 0.5}, max_morphs=1)


def test_assembly_stops_after_max_solves():
    with pytest.raises(ed.ConvergenceError, match="max_solves"):
        ed.assemble(ed.load_model("levene"), {"x": 0.1}, max_solves=3)
