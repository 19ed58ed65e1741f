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
RARE = 0.05  # a rate of dispersal that is small against r


def growth(trait, env, p):
    local = R * (1 - env.total("N") / K) + p["sigma"] * env.noise
    return jnp.diag(local) + trait["eps"] * jnp.array([[-1, 1], [1, -1]])


MODEL = ed.Model(
    ed.Species("N", growth, K, {"eps": ed.Trait(RARE, bounds=(0, 4))}),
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
    """The σ beyond which twice a vanishing ε invades. At σ²τ = r₁, both ratios become infinite."""

    def margin(sigma):
        return 4 - np.prod(1 + 1 / ratios(sigma, tau))

    most = np.sqrt(0.999 * R[0] / tau)
    return brentq(margin, 0, most) if margin(most) > 0 else most


def selection(sigma, tau, eps=RARE):
    """The fitness of a type that disperses twice as often, per unit of ε, and its error."""
    resident = ed.attractor(MODEL.with_params(sigma=sigma, tau=tau), {"eps": eps})
    fitness = ed.invasion_fitness(resident, {"eps": 2 * eps})
    return np.array([fitness.value, fitness.error]) / eps


def without_noise(study):
    holt, ours = (
        ed.selection_gradient(ed.attractor(model, {"eps": 0.3}))["eps"]
        for model in (ed.load_model("holt_two_patch"), MODEL.with_params(sigma=0))
    )
    study.check(
        "At σ = 0, dispersal is selected against: the gradient at ε = 0.3",
        holt.value,
        str(ours),
        abs(ours.value - holt.value) <= ours.error < 2e-3,
    )


def rare_dispersal(study):
    """The limits hold to first order in ε, so a tenth is allowed for the next."""
    sigma, eps = 0.4, 0.01
    model = MODEL.with_params(sigma=sigma)
    fitness = ed.invasion_fitness(ed.attractor(model, {"eps": 0}, tol=1e-9), {"eps": eps})
    theory = eps * (np.sqrt(ratios(sigma, 1).prod()) - 1)
    study.check(
        f"No disperser invades ε = 0: the fitness of ε = {eps}, at σ = {sigma} and τ = 1",
        "none does",
        f"{fitness}; the limit gives {theory:.3g}",
        fitness.error < fitness.value and abs(fitness.value - theory) < fitness.error + theory / 10,
        verdict="not under noise",
    )
    if not study.quick:
        gradient = ed.selection_gradient(ed.attractor(model, {"eps": eps / 5}))["eps"]
        theory = limit(sigma, 1)
        study.check(
            f"In that noise, selection still lowers ε = {eps / 5}: the gradient",
            f"{limit(0, 1):.3f} without noise",
            f"{gradient}; the limit gives {theory:.3f}",
            abs(gradient.value - theory) < gradient.error - theory / 10,
        )


def plane(study, sigmas, taus):
    value, error = np.transpose([[selection(sigma, tau) for sigma in sigmas] for tau in taus])
    below = sigmas[:, None] < np.array([threshold(tau) for tau in taus])
    study.check(
        f"Below the threshold for ε → 0, dispersal at ε = {RARE} is still selected against",
        "it is",
        f"at {np.sum((value < -error) & below)} of {below.sum()} points, "
        f"and favoured at {np.sum((value > error) & below)}",
        (value < error)[below],
    )
    turns = np.array([np.interp(0, column, sigmas, right=np.inf) for column in value.T])
    best = turns.argmin()
    study.check(
        "Stronger noise selects for it, most easily at a middling memory: the σ that is needed",
        "not studied",
        ", ".join(f"{turns[at]:.2f} at τ = {taus[at]:.3g}" for at in (0, best)),
        0 < best < len(taus) - 1 and value[-1, best] > error[-1, best],
        verdict="new",
    )
    study.check(
        f"Patches that change slowly (τ = {taus[-1]:g}) select against it, whatever the noise",
        "if they never change",
        f"from {value[:, -1].max():.2f} to {value[:, -1].min():.2f}",
        (value < -error)[:, -1],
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
    left.set_xticks(np.log10([0.2, 1, 5, 25]), ["0.2", "1", "5", "25"])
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
    rare_dispersal(study)
    study.step("Strength and memory")
    sigmas = np.linspace(0.2, 2, study.pick(10, 4))
    taus = np.geomspace(0.125, 32, study.pick(9, 3))
    selected = plane(study, sigmas, taus)
    study.step("The rate that evolves")
    strengths = np.array(study.pick([0, 0.6, 1, 1.4], [1, 1.4]))
    epsilons = np.geomspace(RARE, 1.8, study.pick(9, 4))
    draw(study, sigmas, taus, selected, strengths, epsilons, *rates(study, strengths, epsilons))
    study.finish()
