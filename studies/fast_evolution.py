"""Do van Baalen and Sabelis's (1999) conclusions survive when evolution is as fast as ecology?

The paper has two extremes: patch choice that is inherited and evolves infinitely slowly, and choice
that is made anew in each generation. Here the inherited share α in the rich patch has the genetic
variance C α(1 − α), taken at the ideal free distribution. At C = 1 that is the variance of a
mixture of pure specialists, and so the most that a share can have.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from _report import BLUE, GREY, VERMILION, Study
from _van_baalen_surveys import AT_REST, _axes, _frame, _stability_boundary
from _van_baalen_theory import equilibrium, ideal_free, spectral_radius
from scipy.optimize import brentq

import evodyn as ed

LAMBDA_L = 1.05
SPEEDS = [0, 0.001, 0.01, 0.1, 0.3, 1]
SLOW, BRISK, FAST = 0.001, 0.1, 0.3


def evolving(name):
    model = ed.load_model(name)
    return ed.quantitative_genetics(model, dict.fromkeys(model.traits, 0.0))


def setting(model, C, lambda_H, n):
    """The start, with the prey 10% above their equilibrium, and the variances."""
    N, P, _, _ = equilibrium(lambda_H, LAMBDA_L, n)
    names = [one.name for one in model.variables]
    shares = {k: x for k, x in ideal_free(lambda_H, LAMBDA_L, n).items() if k in names}
    variances = {f"variance_{k}": C * x * (1 - x) for k, x in shares.items()}
    return {"N": 1.1 * N, "P": P, **shares}, variances


def survey(model, C, count):
    """The prey's CV over generations 10,001 to 10,500, or NaN after extinction."""

    def derive(point):
        start, variances = setting(model, C, point["lambda_H"], point["n"])
        return start | variances

    return ed.survey(model, _axes(count), ed.FixedHorizon(10_000, 500), derive=derive).cv_N


def leading_multiplier(C, lambda_H, n):
    """Of equation 1 with Lande's equation, at equations 3 and 4, in plain NumPy."""
    rest = np.array(equilibrium(lambda_H, LAMBDA_L, n))

    def step(N, P, alpha, beta):
        prey, predators = (np.array([x, (1 - x) / (n - 1)]) for x in (alpha, beta))
        offspring = np.array([lambda_H, LAMBDA_L]) * np.exp(-predators * P)
        catch = prey * N * (1 - np.exp(-predators * P)) / (predators * P)
        K, L = offspring @ [alpha, 1 - alpha], catch @ [beta, 1 - beta]
        gradients = np.array([offspring @ [1, -1] / K, catch @ [1, -1] / L])
        return np.array(
            [N * K, P * L, *([alpha, beta] + C * rest[2:] * (1 - rest[2:]) * gradients)]
        )

    jacobian = np.array([step(*rest + 1e-30j * one).imag / 1e-30 for one in np.eye(4)])
    return max(np.linalg.eigvals(jacobian), key=abs)


def percent(marked):
    return f"{float(marked.mean()):.1%}"


def both_rigid(study, model, cv):
    unstable = spectral_radius(cv.lambda_H, LAMBDA_L, cv.n) > 1
    cycling = (cv > AT_REST) & unstable
    fixed, slow, fast = (cycling.sel(C=C) for C in (0, SLOW, FAST))
    study.check(
        "Slow coevolution ends the cycles outside the stable domain: their share of the plane",
        "they vanish",
        f"{percent(fixed)} without evolution, {percent(slow)} at C = {SLOW}",
        slow.sum() < 0.15 * fixed.sum(),
    )
    study.check(
        f"Fast coevolution (C = {FAST}) ends those cycles too",
        "not studied",
        f"{percent(fast & fixed)} of the plane still cycles there",
        (fast & fixed).sum() < 0.15 * fixed.sum(),
        verdict="new: it does",
    )
    rescued = fast & cv.sel(C=0).isnull()
    study.check(
        "Outside the stable domain, coevolution leads to extinction",
        "it does",
        f"at C = {FAST}, cycles persist on {percent(rescued)} of the plane that dies at C = 0",
        rescued.mean() > 0.05,
        verdict="not if it is fast",
    )
    resting = cv < AT_REST
    study.check(
        "Stable equilibria remain: their share of the plane",
        "they remain",
        ", ".join(f"{percent(resting.sel(C=C))} at C = {C}" for C in (SLOW, BRISK, FAST)),
        resting.sel(C=BRISK).mean() > 0.5 and not resting.sel(C=FAST).any(),
        verdict="only while C is small",
    )
    limit = brentq(lambda C: abs(leading_multiplier(C, 5, 10)) - 1, 0.05, 1)
    rates, kinds = [], []
    for C in 0.9 * limit, 1.1 * limit:
        start, variances = setting(model, C, 5, 10)
        found = ed.attractor(model.with_params(**variances), start=start)
        rates, kinds = [*rates, found.lyapunov], [*kinds, found.kind]
    study.close(
        "Just below the limit of stability (λ_H = 5, n = 10), the decay rate is the Jacobian's",
        np.log(abs(leading_multiplier(0.9 * limit, 5, 10))),
        rates[0],
        verdict="new",
    )
    period = 2 * np.pi / abs(np.angle(leading_multiplier(limit, 5, 10)))
    study.check(
        "That limit, and what lies beyond it",
        "not studied",
        f"C = {limit:.3f}; {kinds[1]}, with a period of about {period:.1f} generations",
        kinds[0] == "equilibrium" and kinds[1] in ("cycle", "quasiperiodic"),
        verdict="new",
    )


def flexible_predators(study, cv):
    study.check(
        "With flexible predators, no equilibrium is stable, at any C",
        "only cycles persist",
        f"least CV {float(cv.min()):.2f}",
        cv.min() > AT_REST,
    )
    ratios = (cv / cv.sel(C=0)).median(["n", "lambda_H"]).sel(C=[SLOW, BRISK, 1])
    study.check(
        "The prey's evolution damps those cycles: the median CV, against none",
        "reduced cycles",
        ", ".join(f"{float(x):.0%} at C = {float(x.C):g}" for x in ratios),
        ratios < 1,
    )
    alive = cv.notnull()
    study.check(
        "The share of the plane that persists with flexible predators",
        "not studied",
        ", ".join(f"{percent(alive.sel(C=C))} at C = {C}" for C in (0, FAST, 1)),
        alive.sel(C=FAST).sum() > max(alive.sel(C=0).sum(), alive.sel(C=1).sum()),
        verdict="new: most at a middling speed",
    )


def draw_planes(study, cv):
    figure, axes = plt.subplots(1, 4, figsize=(10.5, 3), sharey=True)
    for ax, letter, C in zip(axes, "ABCD", (0, SLOW, BRISK, FAST), strict=True):
        style = {"cmap": plt.get_cmap("viridis", 12), "vmin": 0, "vmax": 1.2, "rasterized": True}
        mesh = ax.pcolormesh(cv.lambda_H, cv.n, cv.sel(C=C), **style)
        _stability_boundary(ax, LAMBDA_L, VERMILION)
        _frame(ax)
        ax.set(title=f"{letter}  $C$ = {C}", xlabel=r"$\lambda_H$")
    axes[0].set_ylabel("number of patches, $n$")
    figure.colorbar(mesh, ax=axes, label="CV of the prey", extend="max", pad=0.02)
    study.save(figure, "planes")


def draw_shares(study, surveys):
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.2), sharey=True)
    titles = "A  Both species evolve", "B  The prey evolve against flexible predators"
    for ax, cv, title in zip(axes, surveys, titles, strict=True):
        fates = {"at rest": cv < AT_REST, "fluctuating": cv >= AT_REST, "extinct": cv.isnull()}
        for (label, marked), colour in zip(fates.items(), (BLUE, VERMILION, GREY), strict=True):
            ax.plot(cv.C, 100 * marked.mean(["n", "lambda_H"]), "o-", color=colour, label=label)
        ax.set_xscale("symlog", linthresh=SLOW, linscale=0.6)
        ax.set(title=title, xlabel="genetic variance, $C$", xlim=(-2e-4, 1.4))
    axes[0].set_ylabel("share of the habitats (%)")
    axes[0].legend(loc="center left", bbox_to_anchor=(0.1, 0.66))
    study.save(figure, "shares")


if __name__ == "__main__":
    study = Study(__doc__)
    models = [evolving("van_baalen_rigid"), evolving("van_baalen_flexible_predator")]
    surveys = []
    for model, title in zip(models, ("Both species evolve", "Flexible predators"), strict=True):
        study.step(title)
        planes = [survey(model, C, study.pick(64, 14)) for C in SPEEDS]
        surveys.append(xr.concat(planes, xr.DataArray(SPEEDS, dims="C", name="C")))
    both_rigid(study, models[0], surveys[0])
    flexible_predators(study, surveys[1])
    draw_planes(study, surveys[0])
    draw_shares(study, surveys)
    study.finish()
