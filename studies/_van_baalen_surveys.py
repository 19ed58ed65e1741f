"""The parameter surveys of van Baalen and Sabelis (1999): Figs 1, 2, 3, 7 and 9."""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, INK, VERMILION
from _van_baalen_theory import equilibrium, ideal_free, spectral_radius
from matplotlib.ticker import NullLocator
from scipy.optimize import brentq

import evodyn as ed

MARGINAL = [1.05, 1.1, 1.15]
AT_REST = 1e-3  # a smaller coefficient of variation counts as none
PAPER_LINE = 7.85, -3.35  # log₂ n against log₁₀ λ_H in Fig. 9
AXES = "lambda_L", "n", "lambda_H"


def _axes(count):
    return {"n": np.geomspace(2, 1024, count), "lambda_H": np.geomspace(1.2, 100, count)}


def _survey(model, qualities, count):
    """The prey's CV over generations 501 to 1,000, or NaN after extinction."""

    def derive(point):
        habitat = point["lambda_H"], point["lambda_L"], point["n"]
        N, P, _, _ = equilibrium(*habitat)
        traits = {name: v for name, v in ideal_free(*habitat).items() if name in model.traits}
        return {"N": 1.1 * N, "P": P, **traits}

    over = {"lambda_L": qualities, **_axes(count)}
    horizon = ed.FixedHorizon(transient=500, window=500, threshold=1e-6)
    return ed.survey(model, over, horizon, derive=derive).cv_N


def _radius(grid):
    return spectral_radius(grid.lambda_H, grid.lambda_L, grid.n).transpose(*AXES)


def _frame(ax):
    ax.set(xscale="log", yscale="log", xlim=(1.2, 100), ylim=(2, 1024))
    ax.set_xlabel(r"fecundity in the rich patch, $\lambda_H$")
    for axis, ticks in (ax.xaxis, [2, 5, 10, 20, 50, 100]), (ax.yaxis, [2, 8, 32, 128, 512]):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_minor_locator(NullLocator())


def _stability_boundary(ax, lambda_L, colour):
    n, lambda_H = _axes(200).values()
    radius = spectral_radius(lambda_H, lambda_L, n[:, None])
    ax.contour(lambda_H, n, radius, [1], colors=colour, linewidths=1.2)


def _draw(cv, boundary=False):
    """One panel for each quality of the poor patches. White is extinction."""
    count = len(cv.lambda_L)
    size = (9.4, 3.2) if count > 1 else (5.6, 4)
    figure, axes = plt.subplots(1, count, figsize=size, sharey=True, squeeze=False)
    shades = plt.get_cmap("viridis", 12)
    for ax, letter, panel in zip(axes[0], "ABC", cv, strict=False):
        mesh = ax.pcolormesh(
            cv.lambda_H, cv.n, panel, cmap=shades, vmin=0, vmax=1.2, rasterized=True
        )
        if boundary:
            _stability_boundary(ax, panel.lambda_L.item(), VERMILION)
        _frame(ax)
        ax.set_title(f"{letter}  " * (count > 1) + rf"$\lambda_L$ = {panel.lambda_L.item()}")
    axes[0, 0].set_ylabel("number of patches, $n$")
    figure.colorbar(mesh, ax=axes, label="CV of the prey", extend="max", pad=0.02)
    return figure


def _fewest_patches(cv):
    """The least n that persists, for each λ_L and λ_H."""
    return cv.n.where(cv.notnull()).min("n")


def stability(study, model):
    """Fig. 1: where the equilibrium at the ideal free distribution is stable."""
    figure, ax = plt.subplots(figsize=(5.2, 4))
    n, lambda_H = _axes(200).values()
    shares, errors = [], []
    for lambda_L, colour in zip(MARGINAL, (BLUE, GREEN, VERMILION), strict=True):
        radius = spectral_radius(lambda_H, lambda_L, n[:, None])
        ax.contourf(lambda_H, n, radius, [0, 1], colors=colour, alpha=0.15)
        _stability_boundary(ax, lambda_L, colour)
        ax.plot([], color=colour, label=rf"$\lambda_L$ = {lambda_L}")
        shares.append(np.mean(radius < 1))
        for row, column in np.random.default_rng(1).choice(np.argwhere(radius < 1), 10):
            habitat = {"lambda_H": lambda_H[column], "lambda_L": lambda_L, "n": n[row]}
            N, P, _, _ = equilibrium(**habitat)
            start = {"N": 1.001 * N, "P": P}
            found = ed.attractor(model.with_params(**habitat), ideal_free(**habitat), start=start)
            errors.append(abs(found.lyapunov - np.log(radius[row, column])))
    ax.plot(5, 5, "+", color=INK, markersize=9, label="the benchmark")
    _frame(ax)
    ax.set(ylabel="number of patches, $n$", title="Stable equilibria under rigid choice")
    ax.legend(loc="lower right")
    study.save(figure, "fig1")
    study.check(
        "Fig. 1: the stable domain shrinks as λ_L goes from 1.05 to 1.15",
        "shrinks",
        ", ".join(f"{share:.0%}" for share in shares) + " of the plane",
        np.diff(shares) < 0,
    )
    study.check(
        "Fig. 1: evodyn's decay rate is that of the Jacobian, at 30 points of the domain",
        "stable",
        f"largest difference {max(errors):.0e}",
        np.less(errors, 1e-6),
    )


def both_rigid(study, model):
    """Fig. 2: both species keep the ideal free distribution of the equilibrium."""
    cv = _survey(model, MARGINAL, study.pick(100, 30))
    study.save(_draw(cv, boundary=True), "fig2")
    radius = _radius(cv)
    # Near the boundary, 500 generations are too few for the start to be forgotten.
    inside, outside = cv.values[radius < 0.985], cv.values[radius > 1]
    study.check(
        "Fig. 2: the fates after 1,000 generations, inside and outside the stable domain",
        "rest, cycles, extinction",
        f"{np.mean(inside < AT_REST):.0%} at rest inside; outside, {np.mean(outside > AT_REST):.0%}"
        f" fluctuate and {np.mean(np.isnan(outside)):.0%} die",
        np.all(inside < AT_REST)
        and not np.any(outside < AT_REST)
        and 0 < np.mean(np.isnan(outside)) < 1,
    )
    return cv


def too_many_patches(study, model):
    """Just above the stable domain, 1,000 generations cannot tell a cycle from a slow death."""

    def derive(point):
        lambda_H = point["lambda_H"]
        most = brentq(lambda n: spectral_radius(lambda_H, 1.1, n) - 1, 40, 5000)
        n = most * (1 + point["excess"])
        N, P, _, _ = equilibrium(lambda_H, 1.1, n)
        return {"lambda_L": 1.1, "n": n, "N": 1.01 * N, "P": P, **ideal_free(lambda_H, 1.1, n)}

    over = {"lambda_H": [5, 10, 20, 50], "excess": [0.003, 0.01, 0.03]}
    runs = ed.survey(model, over, ed.FixedHorizon(transient=0, window=10**6), derive=derive)
    study.check(
        "Fig. 2: with 0.3% to 3% too many patches for stability (λ_L = 1.1)",
        "limit cycles",
        f"{runs.extinct.sum().item()} of {runs.extinct.size} runs die, within "
        f"{runs.extinct_at.max().item():,.0f} generations",
        runs.extinct.values,
        verdict="we differ: no cycles on this side",
    )


def flexible_predators(study, model, rigid_cv):
    """Fig. 3: the prey keep that distribution, and the predators follow them."""
    cv = _survey(model, MARGINAL, len(rigid_cv.n))
    study.save(_draw(cv, boundary=True), "fig3")
    study.check(
        "Fig. 3: with flexible predators, no equilibrium is stable",
        "only cycles persist",
        f"least CV {cv.min().item():.2f}",
        cv.min().item() > 0.05,
    )
    ratios = (_fewest_patches(cv) - 1) / (_fewest_patches(rigid_cv) - 1)
    low, middle, high = np.nanquantile(ratios, [0.25, 0.5, 0.75])
    study.check(
        "Fig. 3: flexible predators need more poor patches to persist, by a factor of",
        "about 4",
        f"median {middle:.1f} (quartiles {low:.1f} and {high:.1f})",
        4 < middle < 8,
        verdict="we differ: somewhat more",
    )
    return cv


def both_flexible(study, model, rigid_cv, flexible_predator_cv):
    """Fig. 7: both species choose anew in every generation."""
    cv = _survey(model, MARGINAL, len(rigid_cv.n))
    study.save(_draw(cv, boundary=True), "fig7")
    shares = [one.notnull().mean().item() for one in (rigid_cv, flexible_predator_cv, cv)]
    study.check(
        "Fig. 7: the share of the plane that persists, in Figs 2, 3 and 7",
        "largest in Fig. 7",
        ", ".join(f"{share:.0%}" for share in shares),
        shares[2] > max(shares[:2]) and cv.min().item() > AT_REST,
    )
    same = (cv.isnull()[0] == cv.isnull()[-1]).mean().item()
    study.check(
        "Fig. 7: persistence hardly depends on λ_L",
        "much the same",
        f"the same fate at {same:.0%} of points for 1.05 and 1.15",
        same > 0.9,
    )
    edge = cv.where(cv.n == _fewest_patches(cv)).sel(lambda_H=slice(4, 10))
    study.check(
        "Fig. 7: extinction comes abruptly. The CV of the last survivors, for λ_H from 4 to 10",
        "no border of wide cycles",
        f"at most {edge.max().item():.2f}",
        edge.max().item() < 0.6,
    )


def barren_patches(study, model):
    """Fig. 9: refuges in which the prey cannot replace themselves, and the line drawn by eye."""
    cv = _survey(model, [0.9], study.pick(160, 60))
    lives = cv[0].notnull()
    # Survival is a matter of chance near the edge, so count the deaths in each column.
    log_n = np.log2(cv.n.values)
    edge = log_n[0] + ((~lives).sum("n").values - 0.5) * (log_n[1] - log_n[0])
    inside = (edge > log_n[0] + 0.5) & (edge < log_n[-1] - 0.5)
    x = np.log10(cv.lambda_H.values[inside])
    ours = np.polyfit(x, edge[inside], 1)
    gap = np.abs(np.polyval(ours, x) - np.polyval(PAPER_LINE, x)).max()

    figure = _draw(cv)
    ax = figure.axes[0]
    for line, style, name in (PAPER_LINE, "--", "paper"), (ours, "-", "fitted"):
        label = rf"{name}: $\log_2 n = {line[0]:.2f}\,\log_{{10}}\lambda_H {line[1]:+.2f}$"
        colour = INK if name == "paper" else VERMILION
        n = 2 ** np.polyval(line, np.log10(cv.lambda_H))
        ax.plot(cv.lambda_H, n, style, color=colour, label=label)
    ax.legend(loc="upper left", framealpha=0.95)
    study.save(figure, "fig9")
    study.check(
        "Fig. 9: slope and intercept of the edge of persistence, log₂ n against log₁₀ λ_H",
        PAPER_LINE,
        f"{ours[0]:.2f}, {ours[1]:.2f}; the lines differ by at most {gap:.2f} in log₂ n",
        gap < 0.5,
    )
    above = np.log2(cv.n) > PAPER_LINE[0] * np.log10(cv.lambda_H) + PAPER_LINE[1]
    right = (above == lives).mean().item()
    study.check(
        "Fig. 9: the paper's line parts persistence from extinction",
        "by eye",
        f"right at {right:.1%} of points",
        right > 0.95,
    )
