"""What sets the predator's dispersal on a cycle.

The model is that of Schreiber and Saltzman (2009), with our parameter values. The study ranks the
elasticities of the evolved rate μ*, and checks them against differences and dimensional analysis.
The table's "Paper" column holds what each check expects.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _report import GREY, Study

import evodyn as ed

study = Study(__doc__)
model = ed.load_model("schreiber_saltzman")


def evolved(guess=0.1, **params):
    return ed.singular_strategy(model.with_params(**params), {"mu": guess})


study.step("the strategy and its sensitivities")
strategy = evolved()
found = ed.sensitivity(strategy)
elasticity = found.elasticity["mu"]
study.close("The predator's dispersal evolves to μ*", 0.100906346, strategy.traits["mu"])
slope = jax.grad(lambda K1: evolved(K1=K1).traits["mu"])(10.0)
study.close("Enrichment lowers it: dμ*/dK1 by jax.grad", -0.00751834, slope)

study.step("differences of strategies solved anew")
gaps = []
for name, value in model.params.items():
    up, down = (evolved(**{name: value * factor}).traits["mu"] for factor in (1.0001, 0.9999))
    gaps.append(abs((up - down) / 2e-4 / strategy.traits["mu"] - elasticity[name]))
study.check("All nine elasticities match differences", "within 1e-6", max(gaps), max(gaps) < 1e-6)

rates = sum(elasticity[name] for name in ("b1", "d1", "r2", "a", "delta_1", "delta_2"))
study.close("μ* is a rate: the elasticities of rates, less that of h", 1, rates - elasticity["h"])
study.close("Only the product a·K1 matters: elasticity of a", elasticity["K1"], elasticity["a"])
study.close("The sink has no prey, so r2 does not matter", 0, elasticity["r2"], atol=1e-9)
ranked = sorted(elasticity, key=lambda name: -abs(elasticity[name]))
study.check(
    "Handling time matters most, and the sink's mortality far less",
    "",
    f"h {elasticity['h']:.3f}, delta_2 {elasticity['delta_2']:.3f}",
    ranked[0] == "h" and abs(elasticity["delta_2"]) < abs(elasticity["h"]) / 4,
    verdict="new",
)

study.step("along an enrichment gradient")
capacities = study.pick(np.geomspace(6.5, 20, 16), np.array([6.5, 8, 10, 20]))
along = [ed.sensitivity(evolved(0.8 / K1, K1=K1)).elasticity["mu"] for K1 in capacities]
poor, rich = along[0], along[-1]
study.check(
    "Enrichment raises μ* in a poor source (K1 = 6.5), and lowers it in a rich one (20)",
    "",
    f"elasticity {poor['K1']:.2f}, then {rich['K1']:.2f}",
    poor["K1"] > 0 > rich["K1"],
    verdict="new",
)
sink = np.array([one["delta_2"] for one in along])
study.check(
    "The sink's mortality matters most where the source is poor",
    "",
    f"elasticity {sink[0]:.2f}, then {sink[-1]:.2f}",
    (sink < 0).all() and sink.argmin() == 0,
    verdict="new",
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8))
ed.plot(found, ax=left)
for name, label in (("h", "$h$"), ("K1", "$K_1$ and $a$"), ("delta_1", r"$\delta_1$")):
    right.plot(capacities, [one[name] for one in along], label=label)
right.plot(capacities, sink, label=r"$\delta_2$")
right.axhline(0, color=GREY, linewidth=0.8)
right.set(xlabel="the source's capacity $K_1$", ylabel=r"elasticity of $\mu^*$")
right.set_title("The ranking changes with enrichment")
right.legend()
study.save(figure, "elasticities")
study.finish()
