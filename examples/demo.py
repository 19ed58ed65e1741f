"""The main job on three published models. Run it as: python examples/demo.py [FOLDER]"""

import sys
import time
from pathlib import Path

import numpy as np

import evodyn as ed

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo")
folder.mkdir(parents=True, exist_ok=True)


def keep(result, name):
    """Write a result's figure and its data."""
    ed.plot(result).savefig(folder / f"{name}.png", dpi=200, bbox_inches="tight")
    ed.save(result, folder / f"{name}.nc")
    print(f"   Wrote {folder / name}.png and .nc", flush=True)


def last(path, trait):
    return float(path[trait][-1, 0])


def ideal_free(model):
    """The shares of prey and predators in the rich patch (van Baalen and Sabelis, equation 4)."""
    p = model.params
    fecundity, count = np.array([p["lambda_H"], p["lambda_L"]]), np.array([1, p["n"] - 1])
    predators = np.log(fecundity)
    prey = predators / (1 - 1 / fecundity)
    return {"alpha_H": prey[0] / (count @ prey), "beta_H": predators[0] / (count @ predators)}


print("1. Dispersal between two unequal patches (Holt 1985)", flush=True)
holt = ed.load_model("holt_two_patch")
pip = ed.pairwise_invasibility(holt, "eps")
invades, slower = pip.fitness > pip.error, pip.mutant < pip.resident
print(
    f"   Of the mutants that move less than the resident, {invades.where(slower).mean():.0%} "
    f"invade; of the others, {invades.where(~slower).mean():.0%}."
)
keep(pip, "holt_pip")
path = ed.evolve(holt, {"eps": 0.5})
print(f"   Dispersal eps evolves from 0.5 to {last(path, 'eps'):.4g}. {path.reason}")
keep(path, "holt_trajectory")

print("2. Patch choice of prey and predators (van Baalen and Sabelis 1999)", flush=True)
ten = ed.load_model("van_baalen_rigid")
path, ideal = ed.evolve(ten, {"alpha_H": 0.17, "beta_H": 0.78}), ideal_free(ten)
print(
    f"   With 10 patches, (alpha_H, beta_H) spirals from (0.17, 0.78) to "
    f"({last(path, 'alpha_H'):.4f}, {last(path, 'beta_H'):.4f}). The ideal free distribution is "
    f"({ideal['alpha_H']:.4f}, {ideal['beta_H']:.4f})."
)
keep(path, "van_baalen_10_patches")
five = ten.with_params(n=5)
path = ed.evolve(five, ideal_free(five))
print(
    f"   With 5 patches, the population is {path.kind.values[0]} at the ideal free distribution, "
    f"and evolves away from it.\n   The outcome is {path.outcome!r}. {path.reason}"
)
keep(path, "van_baalen_5_patches")

print("3. A predator's dispersal on a limit cycle (Schreiber and Saltzman 2009)", flush=True)
cycling, seconds = ed.load_model("schreiber_saltzman"), []
for _ in range(2):
    began = time.perf_counter()
    pip = ed.pairwise_invasibility(cycling, "mu", np.linspace(0, 1, 100))
    seconds.append(time.perf_counter() - began)
best = ed.singular_strategy(cycling, {"mu": 0.05})
print(
    f"   The 100 x 100 plot took {seconds[0]:.1f} s at first and {seconds[1]:.1f} s when repeated. "
    f"Its largest error is {pip.error.max():.0e}.\n   mu evolves to {best.traits['mu']:.4f}, where "
    f"the population cycles with period {best.attractor.period:.2f}. {best.reason}"
)
keep(pip, "schreiber_saltzman_pip")
