"""Section 2 of Holt (1985): one population in two patches."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, VERMILION
from matplotlib.colors import ListedColormap

import evodyn as ed

two_patch = ed.load_model("holt_two_patch")
source_sink = ed.load_model("holt_source_sink")
SLOW = 1e-3  # only eps/r matters, so slow growth stands for fast dispersal, to about 0.1%

# (r, K) for panels A to E of Fig. 2, and what the loss of fast dispersal does to the total.
PANELS = {
    "A": ((1, 0.4), (75, 75), "unchanged"),
    "B": ((1, 0.5), (100, 50), "unchanged"),
    "C": ((1, 1), (100, 50), "raised"),
    "D": ((0.5, 1), (100, 50), "raised"),
    "E": ((1, 0.15), (100, 50), "lowered"),
}


def curved_growth(trait, env, p):
    """For Fig. 2F: the source's growth falls as a power of density, and the sink's is constant."""
    source = p["r"] * (1 - (env.total("N")[0] / p["K"]) ** p["power"])
    return jnp.diag(jnp.array([source, -p["m"]])) + trait["eps"] * jnp.array([[-1, 1], [1, -1]])


curved = ed.Model(
    [ed.Species("N", curved_growth, [50, 50], {"eps": ed.Trait(1, bounds=(0, 2))})],
    params={"r": SLOW, "m": SLOW / 2, "K": 100, "power": 1},
    time="continuous",
)


def densities(model, eps):
    return ed.attractor(model, {"eps": eps}, kind="equilibrium").mean["N"][0]


def equilibrium(study):
    """Figs 1 and 6, and Appendix I."""
    r, K = two_patch.params["r"], two_patch.params["K"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.8))
    N = np.linspace(0, 110, 200)[:, None]
    left.plot(N, N * r * (1 - N / K), label=["patch 1", "patch 2"])
    left.axhline(0, color=GREY, lw=0.6)
    rates = np.array([0.05, 0.3, 2])
    pairs = np.array([densities(two_patch, eps) for eps in rates])
    growth = pairs * r * (1 - pairs / K)
    for eps, pair, height, colour in zip(rates, pairs, growth, (GREEN, PURPLE, INK), strict=True):
        left.plot(pair, height, "o-", color=colour, lw=1, ms=4, label=f"ε = {eps:g}")
    left.set(xlabel="$N_i$", ylabel=r"$N_i\,\phi_i$", ylim=(-30, 30), title="Fig. 1")
    left.legend(loc="lower left")
    slopes = (np.diff(growth) / np.diff(pairs))[:, 0]
    study.check(
        "Fig. 1: the patches' growth cancels, on a chord of slope 2ε",
        2 * rates,
        slopes,
        np.allclose(slopes, 2 * rates) and np.allclose(growth.sum(axis=1), 0),
    )
    ordered = np.diff([[K[1], N2, N1, K[0]] for N1, N2 in pairs]) > 0
    study.check("K₂ < N₂ < N₁ < K₁", "for every ε > 0", "at ε = 0.05, 0.3 and 2", ordered)

    eps, rest = rates[1], pairs[1]
    other = N * (1 - r * (1 - N / K) / eps)  # the other patch's density on each isocline
    right.plot(N, other[:, 0], label="$dN_1/dt = 0$")
    right.plot(other[:, 1], N, label="$dN_2/dt = 0$")
    ends = []
    for start in (2, 1), (1, 35), (5, 100), (60, 108), (118, 100), (118, 30), (100, 2), (40, 1):
        run = ed.simulate(two_patch, {"eps": eps}, until=40, start={"N": start})
        path = run.N.values.reshape(-1, 2)
        right.plot(*path.T, color=GREY, lw=0.8, zorder=1)
        half = np.argmax(np.hypot(*(path - rest).T) < 0.6 * np.hypot(*(path[0] - rest)))
        arrow = {"arrowstyle": "-|>", "color": GREY}
        right.annotate("", path[half + 1], path[half], arrowprops=arrow)
        ends.append(path[-1])
    right.plot(*rest, "o", color=INK)
    right.set(xlabel="$N_1$", ylabel="$N_2$", xlim=(0, 120), ylim=(0, 110), title="Fig. 6, ε = 0.3")
    right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    study.save(figure, "fig1-fig6")
    found = ed.attractors(two_patch, {"eps": eps})
    study.check(
        "Fig. 6: the equilibrium is unique and globally stable",
        "1 attractor",
        f"{len(found)} found; {len(ends)} trajectories end there",
        len(found) == 1 and np.allclose(ends, rest),
    )


def total_population(study):
    """Fig. 2: the total under fast dispersal, against that under none."""
    figure, axes = plt.subplots(2, 3, figsize=(8.6, 5.2), sharex=True, sharey=True)
    N, axes, losses = np.linspace(0, 115, 200), axes.ravel(), []
    for (letter, (r, K, effect)), ax in zip(PANELS.items(), axes, strict=False):
        model = two_patch.with_params(r=SLOW * np.array(r), K=K)
        fast, none = densities(model, 1).sum(), densities(model, 0).sum()
        losses.append(none - fast)
        local = r * (1 - N[:, None] / K)
        ax.plot(N, local, label=["patch 1", "patch 2"])
        ax.plot(N, local.mean(axis=1), "--", color=GREY, label="their mean")
        ax.plot(none / 2, 0, "o", color=INK, ms=5, label="no dispersal")
        ax.plot(fast / 2, 0, "x", color=INK, ms=10, label="fast dispersal")
        ax.set_title(f"{letter}: total {effect}")
    effects = ["unchanged" if abs(x) < 0.01 else "raised" if x > 0 else "lowered" for x in losses]
    stated = [effect for *_, effect in PANELS.values()]
    claim = "Fig. 2A to E: the total, once dispersal is lost"
    study.check(claim, ", ".join(stated), ", ".join(effects), effects == stated)
    (r1, r2), (K1, K2) = (np.array([panel[i] for panel in PANELS.values()]).T for i in (0, 1))
    numerator = (K1 - K2) * (r2 * K1 - r1 * K2)
    study.check(
        "The change K₁ + K₂ − N_T in panels C to E",
        (numerator / (r1 * K1 + r2 * K2))[2:],
        losses[2:],
        np.allclose(losses, numerator / (r1 * K2 + r2 * K1), atol=0.02),
        verdict="misprint: divide by r₁K₂ + r₂K₁",
    )

    totals = []
    axes[5].axhline(-0.5, color=VERMILION)
    for power, colour in (8, BLUE), (1 / 3, GREEN):
        totals.append(densities(curved.with_params(power=power), 1).sum())
        source = 1 - (N / 100) ** power
        axes[5].plot(N, source, N, (source - 0.5) / 2, "--", color=colour)
        axes[5].plot(totals[-1] / 2, 0, "x", color=INK, ms=10)
    axes[5].plot(densities(curved, 0).sum() / 2, 0, "o", color=INK, ms=5)
    axes[5].set(title="F: two curvatures, and a sink", ylim=(-0.9, 1.1))
    share = 1 / (1 + SLOW / 2)  # sink per source, at eps = 1
    expected = 100 * (1 + share) * (1 - share / 2) ** np.array([1 / 8, 3])
    study.check(
        "Fig. 2F: the total with a sink and K₁ = 100, for two curvatures",
        "near 200; well below 100",
        totals,
        np.allclose(totals, expected),
    )
    for ax in axes:
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    figure.supxlabel("density per patch", fontsize="medium")
    figure.supylabel(r"per capita growth $\phi$", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    study.save(figure, "fig2")

    slow_growth = two_patch.with_params(r=SLOW * two_patch.params["r"])
    totals = densities(slow_growth, 1), densities(two_patch, 0.3), densities(two_patch, 0)
    fast, middle, none = np.sum(totals, axis=1)
    study.check(
        "The total on the way from fast dispersal to none, with r₁/K₁ < r₂/K₂",
        "compares the two ends",
        f"{fast:.1f}, then {middle:.1f} at ε = 0.3, then {none:.1f}",
        fast < none < middle,
        verdict="new: it can peak between",
    )


def sink(study):
    """Fig. 3, and persistence with a sink. The source has r1 = 1."""

    def expected(r2, eps):
        share = eps / (eps - r2)
        return np.maximum(1 + r2 * share, 0) * (1 + share)

    def measure(model):
        found = ed.attractor(model)
        total = 0 if found.kind == "extinct" else found.mean["N"].sum() / model.params["K1"]
        return {"total": total}

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.7))
    over = {"r2": [-0.1, -0.3, -0.6, -1, -3], "eps": np.linspace(0, 2, study.pick(60, 12)) ** 2}
    curves = ed.survey(source_sink, over, measure)
    left.plot(curves.eps, curves.total.T, label=[f"$r_2$ = −{-r2:g}" for r2 in over["r2"]])
    left.axhline(1, color=GREY, lw=0.6, zorder=0)
    left.set(xlabel="ε", ylabel="$N_T^*/K_1$", title="Fig. 3")
    left.legend(loc="upper left", bbox_to_anchor=(1, 1))
    gap = np.abs(curves.total - expected(curves.r2, curves.eps)).values.max()
    study.check("Fig. 3: the total with a sink", "closed form", f"within {gap:.0e}", gap < 1e-7)
    raised = curves.r2.values[(curves.total > 1 + 1e-7).any("eps")]
    claim = "A sink can raise the total above K₁"
    study.check(claim, "for r₂ > −r₁ = −1", raised, list(raised) == [-0.1, -0.3, -0.6])

    steps = np.linspace(0.15, 4, study.pick(20, 8))
    grid = ed.survey(source_sink, {"r2": -steps, "eps": steps}, measure)
    persists = grid.total > 0
    right.pcolormesh(steps, steps, persists, cmap=ListedColormap([PALE, ORANGE]))
    eps = np.linspace(1.3, 4.1, 100)
    right.plot(eps, eps / (eps - 1), color=INK)
    right.text(0.4, 0.5, "persists")
    right.text(2.8, 3, "dies out")
    right.set(xlabel="ε", ylabel="$-r_2$", xlim=(0.15, 4), ylim=(0.15, 4), title="Persistence")
    study.save(figure, "fig3")
    agree = (persists == (-grid.r2 * grid.eps / (grid.eps - grid.r2) < 1)) & ~grid.failed
    study.check(
        "Persistence with a sink",
        "r₁ > −εr₂/(ε − r₂)",
        f"{agree.values.sum()} of {agree.size} points",
        agree,
    )
