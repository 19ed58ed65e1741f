"""Holt (1985): dispersal between two patches, and what its loss does to a population.

Theoretical Population Biology 28: 181-208. The paper prints parameter values for Fig. 5 and a few
for Figs 3 and 4. All others are ours.
"""

import _holt_patches as patches
import _holt_predator as predator
import matplotlib.pyplot as plt
import numpy as np
from _report import Study

import evodyn as ed


def mutant_growth(F1, F2, eps):
    """Appendix II: the growth rate of a clone whose fitness in the two patches is F1 and F2."""
    return (F1 + F2) / 2 - eps + np.hypot(eps, (F1 - F2) / 2)


def selection(study):
    """Appendix II, in both models: every slower disperser invades, and no faster one."""
    figure, axes = plt.subplots(2, 2, figsize=(8.6, 6.4))
    values = np.linspace(0.1, 2, study.pick(39, 11))

    def logistic(eps):
        p = patches.two_patch.params
        return p["r"] * (1 - patches.densities(patches.two_patch, eps) / p["K"])

    def with_sink(eps):
        C2 = predator.fig5.params["C2"]
        return eps * C2 / (eps + C2), -C2

    cases = ("two patches", patches.two_patch, logistic), ("predator", predator.fig5, with_sink)
    for (name, model, local_fitness), ax in zip(cases, axes[0], strict=True):
        pip = ed.pairwise_invasibility(model, "eps", values)
        fitness = pip.fitness.values
        expected = [mutant_growth(*local_fitness(eps), values) for eps in values]
        gap = np.abs(fitness - expected).max()
        signs = np.where(np.abs(fitness) > pip.error.values, np.sign(fitness), 0)
        right = signs == np.sign(values[:, None] - values)
        study.check(
            f"Any slower disperser invades an equilibrium, and no faster one: {name}",
            "growth rate of Appendix II",
            f"{right.sum()} of {right.size} signs; rates within {gap:.0e}",
            right.all() and gap < 1e-8,
        )
        ed.plot(pip, ax=ax)
        ax.set_title(name[0].upper() + name[1:])

    # With a limit on the prey the equilibrium stays stable all the way down to eps = 0.
    limited = predator.fig5.with_params(K=10)
    cases = ("two patches", patches.two_patch), ("predator with K = 10", limited)
    for (name, model), ax in zip(cases, axes[1], strict=True):
        path = ed.evolve(model, {"eps": 1})
        end, outcome = path.eps.values[-1, 0], path.attrs["outcome"]
        study.check(
            f"ε evolves to 0: {name}", 0, f"{end:g}, from 1", end == 0 and outcome == "boundary"
        )
        ed.plot(path, ax=ax)
        ax.set_title(name[0].upper() + name[1:])
    study.save(figure, "selection")

    sedentary = ed.attractor(patches.two_patch, {"eps": 0})
    largest = np.abs(ed.invasion_fitness(sedentary, {"eps": values}).value).max()
    study.check(
        "ε = 0 resists invasion in two patches",
        "an ESS",
        "it attracts, but every rare mutant is neutral there",
        largest < 1e-10,
        verdict="only weakly",
    )


if __name__ == "__main__":
    study = Study(__doc__)
    for text, part in {
        "Figs 1 and 6: the equilibrium of two patches": patches.equilibrium,
        "Fig. 2: total population": patches.total_population,
        "Fig. 3: a source and a sink": patches.sink,
        "Appendix II: selection on dispersal": selection,
        "Fig. 4: the stability domain": predator.stability_domain,
        "Section 3.1: when the sink stabilises": predator.coupling,
        "Section 3.2: the number of predators": predator.numbers,
        "Fig. 5: the sedentary clone": predator.sedentary_clone,
    }.items():
        study.step(text)
        part(study)
    study.finish()
