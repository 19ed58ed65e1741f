"""Longer questions with no baseline: python questions.py NAME. Without a name, it lists them.

Each function asks its question, and returns a check that is run outside the timing.
"""

import sys

import ecologies
import numpy as np
from numpy.testing import assert_allclose
from workloads import report, shipped

import evodyn as ed


def _labels(model, trait):
    return [(one.traits[trait], one.label) for one in ed.singular_strategies(model, trait)]


def chaotic_strategies():
    """`singular_strategies` of two chaotic Ricker patches"""
    found = _labels(ecologies.chaotic_patches(), "e")

    def check():
        from with_numba import chaotic_invasibility

        (e,) = (e for e, label in found if label == "branching")
        around = e + np.array([-0.004, 0, 0.004])
        below, at, above = chaotic_invasibility(around, around, 10**6)
        assert below[1] > 0 and above[1] > 0 and at[0] > 0 and at[2] > 0

    return check


def epidemic_strategies():
    """`singular_strategies` of a forced epidemic"""
    found = _labels(ecologies.forced_epidemic(), "d")

    def check():
        from with_scipy import epidemic_gradient

        for d, label in found:
            if label == "css":
                assert d == 0.3 and epidemic_gradient(d, 1200) > 0
            else:
                assert label == "undecided" or abs(epidemic_gradient(d)) < 1e-5

    return check


def holt():
    """`evolve` on `holt_predator_sink`"""
    model = shipped("holt_predator_sink")
    return _ended(
        ed.evolve(model, {name: one.default for name, one in model.traits.items()}), "extinct"
    )


def gadgil():
    """`evolve` on both traits of `gadgil_dispersal`"""
    model = shipped("gadgil_dispersal")
    return _ended(
        ed.evolve(model, {name: one.default for name, one in model.traits.items()}),
        "converged",
        "boundary",
    )


def _ended(run, *outcomes):
    return lambda: np.testing.assert_(run.outcome in outcomes, run.reason)


def assembly():
    """`assemble` in both traits of `schreiber_saltzman`"""
    found = ed.assemble(shipped("schreiber_saltzman"), {"m": 0.05, "mu": 0.05})
    return lambda: assert_allclose(np.ravel(list(found.traits.values())), [0, 0.1009], atol=1e-4)


def _strategy(name, trait, guess, expected, tolerance):
    found = ed.singular_strategy(shipped(name), {trait: guess})
    assert found.label == "css" and found.trait_error[trait] < tolerance
    return lambda: assert_allclose(found.traits[trait], expected, atol=tolerance)


def sizes():
    """the strategy of `indeterminate_growth`"""
    return _strategy("indeterminate_growth", "q", 1, 0.9382664328, 1e-7)


def ages():
    """the strategy of `maturation_on_a_cycle`"""
    return _strategy("maturation_on_a_cycle", "k", 0.6, 0.5064865535, 1e-4)


def noise():
    """the strategy of `patch_selection`, to ±0.003"""
    return _strategy("patch_selection", "x", 0.3, 0.5136973628, 3e-3)


def regimes_at_rest():
    """41 × 41 `regimes` of `gaussian_competition`"""
    over = {"sigma_C": (0.3, 2), "sigma_K": (0.5, 1.5)}
    found = ed.regimes(shipped("gaussian_competition"), "x", over)
    return lambda: assert_allclose(found.boundary_sigma_C, found.boundary_sigma_K, atol=2e-6)


def regimes_on_cycles():
    """41 × 41 `regimes` of `schreiber_saltzman`"""
    over = {"K1": (2, 18), "delta_2": (0.03, 0.3)}
    found = ed.regimes(shipped("schreiber_saltzman"), "mu", over)
    hopf = found.boundary_K1.values[found.boundary_kind == "kind"]
    return lambda: assert_allclose(hopf[hopf == hopf], 3.3, atol=2e-5)


def track_under_noise():
    """`track` of a lottery model under noise, through its branching"""
    model = ed.Model.from_equations("""
        N[i](t+1) = N[i] * (0.7 + 0.3 * Y(x[i]) / sum(Y(x[j]) * N[j]))
        Y(x) = exp(-(x - M)^2 / 2)
        noise M = normal(0, sM)
        species N = 1; trait x = 0.8 in [-3, 3]; sM = 1.5""")
    path = ed.track(model, {"x": 0.0}, {"sM": (0.8, 1.6)})
    return lambda: assert_allclose(path.event_at, [0.7**-0.5], atol=0.01)


def track_two_traits():
    """`track` of two traits at equilibria, through two events"""
    model = ed.Model.from_equations("""
        dN[i]/dt = N[i] * (1 - (x[i] - a)^2 - (y[i] - x[i]^2)^2 - crowding[i])
        crowding[i] = sum(exp(-((x[i] - x[j])^2 + (y[i] - y[j])^2) / 4) * N[j])
        species N = 1; trait x = 0 in [-2, 2]; trait y = 0 in [-2, 2]; a = 0""")
    path = ed.track(model, {"x": 0, "y": 0}, {"a": (0, 1)})
    return lambda: assert_allclose(path.x, path.a, atol=1e-8)


def individuals():
    """10,000 generations of 10,000 `individuals` or more, with a competition kernel"""
    options = {"until": 10_000, "size": 20, "mutation_rate": 0.01, "mutation_sd": 0.02}
    run = ed.individuals(shipped("gaussian_competition"), {"x": 1}, **options)
    return lambda: np.testing.assert_(run.outcome == "time" and 20 * run.N[-1] > 10_000)


def in_space():
    """a classified strategy in space, with diffusion and advection"""
    model = ed.Model.from_equations("""
        space z in [0, 1]
        dN[i, z]/dt = N[i, z] * (1 - (x[i] - z)^2 - N[z]) + diffusion(0.2, N[i, z])
            + advection(0.1, N[i, z])
        species N[z] = 1; trait x = 0.3 in [0, 1]""")
    found = ed.singular_strategy(model, {"x": 0.3})
    verdicts = found.label, found.globally_uninvadable
    return lambda: np.testing.assert_equal(verdicts, ("css", True))


def tree_in_space():
    """`evolve` with branching to four morphs, along a gradient in space"""
    model = ed.Model.from_equations("""
        space z in [-1, 1]
        dN[i, z]/dt = N[i, z] * (1 - (x[i] - z)^2 - N[z]) + diffusion(0.01, N[i, z])
        species N[z] = 1; trait x = 0.3 in [-1, 1]""")
    ends = np.sort(ed.evolve(model, {"x": 0.3}, branching=True, max_morphs=4).x.values[-1])
    return lambda: assert_allclose(ends, -ends[::-1], atol=1e-5)


def hosts_and_parasites():
    """`evolve` of hosts and parasites that share a class, while both branch"""
    model = ed.Model.from_equations("""
        dS[i]/dt = (1.2 - x[i]^2 - sum(exp(-4 * (x[i] - x[m])^2) * H[m])) * S[i]
            - S[i] * sum(beta[i, j] * I[k, j]) + 0.3 * sum(I[i, j])
        dI[i, j]/dt = S[i] * beta[i, j] * sum(I[k, j]) - (0.8 + v[j]^2) * I[i, j]
        beta[i, j] = 4 * exp(-(x[i] - v[j])^2 / 0.405)
        species H: S = 0.5, I = 0.1; species P: I = 0.1
        trait x of H = 0.1 in [-1, 1]; trait v of P = 0.1 in [-1, 1]""")
    end = ed.evolve(model, {"x": 0.1, "v": 0.1}, branching=True, max_morphs=2).isel(time=-1)
    return lambda: assert_allclose([end.x.values.sum(), end.v.values.sum()], 0, atol=1e-5)


def ten_shares():
    """a classified strategy in ten shares"""
    model = ed.Model.from_equations("""
        index k = 1..10
        dN[i]/dt = N[i] * (1 + sum(k * sqrt(a[i, k])) - N)
        species N = 1; trait a[k] = 0.1 in simplex""")
    found = ed.singular_strategy(model, {"a": np.full(10, 0.1)})
    assert found.label == "css" and found.globally_uninvadable
    return lambda: assert_allclose(found.traits["a"], np.arange(1, 11) ** 2 / 385, rtol=1e-6)


QUESTIONS = [chaotic_strategies, epidemic_strategies, holt, gadgil, assembly, sizes, ages, noise]
QUESTIONS += [regimes_at_rest, regimes_on_cycles, track_under_noise, track_two_traits, individuals]
QUESTIONS += [in_space, tree_in_space, hosts_and_parasites, ten_shares]

if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(*(one.__name__ for one in QUESTIONS))
    for question in (globals()[name] for name in sys.argv[1:]):
        print(question.__doc__, end=" | ")
        check = report(question)
        check()
