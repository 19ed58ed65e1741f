"""Where does noise overturn Holt's (1985) result that dispersal is selected against?

Each of Holt's two logistic patches gets a noise of its own in its growth rate, with the standard
deviation σ and the correlation time τ.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _report import GREY, INK, Study
from scipy.integrate import quad
from scipy.optimize import brentq

import evodyn as ed

R, K = np.array([1, 0.5]), np.array([100, 40])
RARE = 0.01  # a rate of dispersal that is small against r
MORE = 1.1  # the mutant's rate, against the residents'


def growth(trait, env, p):
    local = R * (1 - env.total("N") / K) + p["sigma"] * env.noise
    return jnp.diag(local) + trait["eps"] * jnp.array([[-1, 1], [1, -1]])


MODEL = ed.Model(
    ed.Species("N", growth, K, {"eps": ed.Trait(RARE, bounds=(0, 2))}),
    params={"sigma": 0.5, "tau": 1},
    time="continuous",
    noise=ed.ColouredNoise(lambda p: p["tau"], 2),
)


def ratios(sigma, tau):
    """The means of N₂/N₁ and N₁/N₂ without dispersal. 1/N is linear, and the mean of N is K."""

    def inverse(r):
        if sigma**2 * tau >= r:
            return np.inf

        def weight(s):
            return r * np.exp(-r * s + sigma**2 * tau * (s + tau * np.expm1(-s / tau)))

        return quad(weight, 0, np.inf)[0]

    return np.array([inverse(r) for r in R]) * K[::-1] / K


def limit(sigma, tau):
    """The selection gradient as ε falls to 0: the harmonic mean of the two ratios, less 1."""
    return 2 / np.sum(1 / ratios(sigma, tau)) - 1


def threshold(tau):
    return brentq(limit, 0, np.sqrt(0.9 / tau), args=(tau,))


def selection(sigma, tau, eps=RARE):
    """The fitness of a type that disperses a little more, per unit of ε, and its error."""
    resident = ed.attractor(MODEL.with_params(sigma=sigma, tau=tau), {"eps": eps})
    fitness = ed.invasion_fitness(resident, {"eps": MORE * eps})
    return np.array([fitness.value, fitness.error]) / ((MORE - 1) * eps)


def without_noise(study):
    resident = ed.attractor(MODEL.with_params(sigma=0), {"eps": 0.3})
    study.close(
        "Without noise, dispersal is selected against: the gradient at ε = 0.3",
        ed.selection_gradient(ed.attractor(ed.load_model("holt_two_patch")))["eps"].value,
        ed.selection_gradient(resident)["eps"].value,
        rtol=1e-4,
    )


def no_dispersal(study):
    sigma = 0.3
    resident = ed.attractor(MODEL.with_params(sigma=sigma), {"eps": 0})
    fitness = ed.invasion_fitness(resident, {"eps": RARE})
    theory = RARE * (np.sqrt(ratios(sigma, 1).prod()) - 1)
    study.check(
        f"No disperser invades ε = 0: the fitness of ε = {RARE} under weak noise (σ = {sigma})",
        "none does",
        f"{fitness}; to first order in ε it is {theory:.3g}",
        fitness.error < fitness.value and abs(fitness.value - theory) < fitness.error + theory / 10,
        verdict="not under noise",
    )


def plane(study, sigmas, taus):
    value, error = np.transpose([[selection(sigma, tau) for sigma in sigmas] for tau in taus])
    against = sigmas[:, None] / np.array([threshold(tau) for tau in taus])
    below, above = against < 0.85, against > 1.25
    study.check(
        f"Below the threshold of the noise, ε = {RARE} is still selected downwards",
        "it is",
        f"at {np.sum((value < -error) & below)} of {below.sum()} points",
        (value < -error)[below],
    )
    study.check(
        "Above the threshold, it is selected upwards",
        "not studied",
        f"at {np.sum((value > error) & above)} of {above.sum()} points",
        (value > error)[above],
        verdict="new",
    )
    crossings = np.array([np.interp(0, column, sigmas, right=np.nan) for column in value.T])
    study.check(
        "Memory lowers the strength σ at which selection turns",
        "not studied",
        ", ".join(f"{crossings[at]:.2f} at τ = {taus[at]:.3g}" for at in (0, len(taus) // 2, -1)),
        np.diff(crossings[[0, len(taus) // 2, -1]]) < 0,
        verdict="new",
    )
    return value


def rates(study, sigmas, epsilons):
    found = np.array([[selection(sigma, 1, eps) for eps in epsilons] for sigma in sigmas])
    value, error = found[..., 0], found[..., 1]
    turning = value[:, 0] > error[:, 0]
    ends = [np.exp(np.interp(0, -row, np.log(epsilons))) for row in value[turning]]
    study.check(
        "At τ = 1, the rate to which selection leads rises with the noise",
        "0",
        ", ".join(f"about {x:.2g} at σ = {s}" for x, s in zip(ends, sigmas[turning], strict=True)),
        np.append(np.diff(ends) > 0, (value < -error)[turning, -1]),
        verdict="new",
    )
    return value, error


def draw(study, sigmas, taus, selected, strengths, epsilons, value, error):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5))
    style = {"cmap": "RdBu_r", "vmin": -0.6, "vmax": 0.6, "rasterized": True}
    mesh = left.pcolormesh(np.log10(taus), sigmas, selected, **style)
    fine = np.linspace(*left.get_xlim(), 60)
    left.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    left.plot(fine, [threshold(tau) for tau in 10**fine], color=INK)
    left.set_xticks(np.log10([0.3, 1, 3, 10]), ["0.3", "1", "3", "10"])
    left.set(xlabel=r"correlation time, $\tau$", ylabel=r"strength, $\sigma$")
    left.set_title(rf"A  Rare dispersal, $\varepsilon$ = {RARE}")
    figure.colorbar(mesh, label="selection on dispersal", extend="max", pad=0.02)
    right.axhline(0, color=GREY, linewidth=0.8)
    for sigma, row, doubt in zip(strengths, value, error, strict=True):
        right.errorbar(epsilons, row, doubt, marker=".", label=rf"$\sigma$ = {sigma}")
    right.set(xscale="log", xlabel=r"rate of dispersal, $\varepsilon$")
    right.set(title=r"B  Any rate, at $\tau$ = 1", ylabel="selection on dispersal")
    right.legend()
    study.save(figure, "selection")


if __name__ == "__main__":
    study = Study(__doc__)
    without_noise(study)
    no_dispersal(study)
    study.step("Strength and memory")
    sigmas = np.linspace(0.1, 1.3, study.pick(13, 4))
    taus = np.geomspace(0.25, 16, study.pick(7, 3))
    selected = plane(study, sigmas, taus)
    study.step("The rate that evolves")
    strengths = np.array(study.pick([0.3, 0.6, 0.8, 1], [0.8, 1]))
    epsilons = np.geomspace(RARE, 1.8, study.pick(10, 4))
    draw(study, sigmas, taus, selected, strengths, epsilons, *rates(study, strengths, epsilons))
    study.finish()
