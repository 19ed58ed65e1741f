"""Two life histories: how intake should scale with size, and how fast to mature on a cycle.

The first model is de Roos's example in PSPManalysis. Both are checked against integrals along the
life history, which use SciPy alone.
"""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREY, VERMILION, Study
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import evodyn as ed


def lifetime_offspring(q, R, mu):
    """Of a consumer in `indeterminate_growth`, at a constant resource."""

    def change(age, state):
        size = state[0]
        production, L = max(0.5 * R * size**q - 0.1 * size, 0), max(size - 1, 0)
        kappa = 1 - 3 * L**2 + 2 * L**3
        return kappa * production, (1 - kappa) * production / 0.05 * np.exp(-mu * age)

    return solve_ivp(change, (0, 30 / mu), [0.05, 0], "DOP853", rtol=1e-12, atol=1e-14).y[1, -1]


def least_resource(mu):
    """The exponent that persists on the least resource, which no other can invade."""

    def needed(q):
        return brentq(lambda R: lifetime_offspring(q, R, mu) - 1, 0.2, 0.4, xtol=1e-14)

    return minimize_scalar(needed, bounds=(0.85, 1), options={"xatol": 1e-7}).x


def intake(study):
    model = ed.load_model("indeterminate_growth")
    strategy = ed.singular_strategy(model, {"q": 1})
    q = strategy.traits["q"]
    study.check(
        "Intake evolves to scale less than in proportion to size",
        "a CSS at q = 0.9382634, by PSPManalysis",
        f"a {strategy.label.upper()} at q = {q:.7f}",
        strategy.label == "css" and abs(q - 0.9382634) < 1e-5,
    )
    deaths = np.array(study.pick([0.004, 0.007, 0.01, 0.014, 0.02], [0.02]))
    exponents = [
        ed.singular_strategy(model.with_params(mu=mu), {"q": q}).traits["q"] for mu in deaths
    ]
    gap = np.abs(np.subtract(exponents, list(map(least_resource, deaths)))).max()
    study.check(
        "At any mortality, that exponent leaves the least resource",
        "with one limiting factor",
        f"within {gap:.0e} of SciPy's minimum",
        gap < 1e-5,
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.3))
    for found, colour in (ed.attractor(model), GREY), (strategy.attractor, BLUE):
        sizes = found.distribution("N").isel(morph=0)
        left.plot(sizes["size"], sizes, color=colour, label=f"$q$ = {found.traits['q']:.3g}")
    left.set(xlabel="size", ylabel="individuals per unit of size", yscale="log", ylim=(1e-2, 1e2))
    left.legend()
    right.plot(deaths, exponents, "o-", color=BLUE)
    right.set(xlabel=r"mortality, $\mu$", ylabel="the exponent $q$ that evolves")
    right.locator_params(axis="x", nbins=4)
    study.save(figure, "intake")


def best_at_equilibrium(mu=0.1, cost=0.05):
    """The k with the most offspring at a constant supply of prey: 1/m − 1/(m + k), m = μ + ck."""
    return mu / np.sqrt(cost * (1 + cost))


def maturation(study):
    model, steady = ed.load_model("maturation_on_a_cycle"), best_at_equilibrium()
    richness = np.array(study.pick([0.6, 0.9, 1.2, 1.5, 1.75, 2, 2.25, 2.5], [0.6, 2]))
    found = [ed.singular_strategy(model.with_params(K=K), {"k": 0.5}) for K in richness]
    rates = np.array([one.traits["k"] for one in found])
    cycling = np.array([one.attractor.kind == "cycle" for one in found])
    study.close(
        "While the prey is steady, k maximises lifetime offspring",
        steady,
        rates[~cycling],
        rtol=1e-7,
    )
    study.check(
        "Cycles favour faster maturation, and deeper ones more so",
        "not studied",
        f"k = {rates[richness == 2][0]:.5f} at K = 2, and {steady:.5f} at its unstable equilibrium",
        np.diff([steady, *rates[cycling]]) > 0,
        verdict="new",
    )

    figure, ax = plt.subplots(figsize=(5.2, 3.3))
    ax.axhline(steady, color=GREY, lw=0.8, label="at the equilibrium, stable or not")
    ax.plot(richness[~cycling], rates[~cycling], "o", color=BLUE, label="steady")
    ax.plot(richness[cycling], rates[cycling], "o", color=VERMILION, label="cycling")
    ax.set(xlabel="the prey's capacity, $K$", ylabel="the rate of maturation $k$ that evolves")
    ax.legend()
    study.save(figure, "maturation")


if __name__ == "__main__":
    study = Study(__doc__)
    study.step("Intake")
    intake(study)
    study.step("Maturation")
    maturation(study)
    study.finish()
