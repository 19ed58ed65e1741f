"""Both species flexible in van Baalen and Sabelis (1999): Appendix B, and Figs 5, 6 and 8."""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, GREY, INK, VERMILION
from _van_baalen_theory import distribution, equilibrium

import evodyn as ed

FIG_5 = {
    "A": {"n": 5, "n_barren": 0},
    "B": {"n": 5, "n_barren": 5},
    "C": {"n": 1, "n_barren": 5},
}
FIG_8 = {"n": 4, "n_barren": 0}


def appendix_b(study):
    """The model's one step against the paper's recursion, on random lists of patch qualities."""
    draw, size = np.random.default_rng(1999), 12
    model = ed.load_model("van_baalen_flexible", fecundities=np.ones(size))
    errors, gains, used = [], [], []
    for _ in range(study.pick(300, 40)):
        fecundities = draw.lognormal(0, 0.8, size).round(1) + 0.1  # rounded, so that some tie
        N, P = 10 ** draw.uniform(-2, 1.5, 2)
        prey, predators, K, L = distribution(fecundities, N, P)
        run = ed.simulate(
            model.with_params(fecundities=fecundities), until=1, start={"N": N, "P": P}
        )
        # Equation 1 with this distribution.
        survivors = prey * np.exp(-predators)
        expected = [fecundities @ survivors, (prey - survivors).sum()]
        errors.append(np.abs(np.array([run.N[1], run.P[1]]) / expected - 1).max())
        inside = predators > 0
        caught = (prey - survivors)[inside] / predators[inside]
        gains.append(max(np.max(fecundities * np.exp(-predators)) / K, caught.max() / L) - 1)
        used.append(inside.sum())
    study.check(
        f"Appendix B: on {len(errors)} random lists of {size} patches, nobody gains by moving",
        "ideal and free",
        f"largest gain {max(gains):.0e}, with {min(used)} to {max(used)} patches in use",
        np.less(gains, 1e-10),
    )
    study.check(
        "Appendix B: the model's step is equation 1 with that distribution",
        "equal",
        f"largest relative difference {max(errors):.0e}",
        np.less(errors, 1e-10),
    )


def _lifetimes(model, runs):
    """The generation in which each of some slightly different starts dies, or NaN."""
    N, P, _, _ = equilibrium(*(model.params[name] for name in ("lambda_H", "lambda_L", "n")))
    return ed.survey(
        model,
        {"excess": np.linspace(0.05, 0.15, runs)},
        ed.FixedHorizon(transient=0, window=10**6),
        derive=lambda point: {"N": (1 + point["excess"]) * N, "P": P},
    ).extinct_at.values


def _runs(model, longest):
    """Runs from 20 starts, as rows of N and P, each until extinction or `longest` generations."""
    for N in np.linspace(5, 6, 20):
        rows = [(N, 1.5)]
        # In short legs, because the prey may overflow once the predators are gone.
        while min(rows[-1]) > 1e-6 and len(rows) <= longest:
            leg = ed.simulate(model, until=20, start=dict(zip("NP", rows[-1], strict=True)))
            rows += zip(leg.N.values[1:], leg.P.values[1:], strict=True)
        yield np.array(rows)


def time_series(study, model):
    """Fig. 5, and the Lyapunov exponents that the paper leaves open."""
    figure, axes = plt.subplots(2, 3, figsize=(9.4, 5), sharey="row", height_ratios=(2, 3))
    cv = {}
    for (letter, patches), (series, plane) in zip(FIG_5.items(), axes.T, strict=True):
        # About one run of A in 30 dies this early, and rounding decides which.
        runs = _runs(model.with_params(**patches), 1000)
        N, P = next(run for run in runs if len(run) > 1000 and run.min() > 1e-6).T
        cv[letter] = N[501:].std() / N[501:].mean()
        shown = np.arange(500, 581)
        series.semilogy(shown, N[shown], linewidth=1, label="prey")
        series.semilogy(shown, P[shown], linewidth=1, label="predators")
        title = f"{letter}  {patches['n'] - 1} marginal and {patches['n_barren']} barren patches"
        series.set(title=title, xlabel="generation")
        plane.plot(N[100:], P[100:], ".", color=INK, markersize=2)
        plane.set(xlabel="prey, $N$")
        plane.sharex(axes[1, 0])
    axes[0, 0].set_ylabel("density")
    axes[0, 0].set_yticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    axes[1, 0].set_ylabel("predators, $P$")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    study.save(figure, "fig5")
    study.check(
        "Fig. 5: five barren patches make the fluctuations less extreme",
        "B milder than A",
        f"CV {cv['A']:.2f} in A, {cv['B']:.2f} in B",
        cv["B"] < cv["A"],
    )

    # The expected exponents were computed apart from evodyn, with Numba.
    for letter, expected in ("B", 0.165), ("C", 0.214):
        found = ed.attractor(model.with_params(**FIG_5[letter]))
        study.check(
            f"Fig. 5{letter} is chaotic: the largest Lyapunov exponent",
            "left open",
            f"{found.lyapunov:.3f}",
            found.kind == "chaotic" and abs(found.lyapunov - expected) < 0.005,
            verdict="new",
        )
    lives = _lifetimes(model.with_params(**FIG_5["A"]), study.pick(200, 20))
    study.check(
        "Fig. 5A persists",
        "chaotic coexistence",
        f"{np.isfinite(lives).sum()} of {len(lives)} runs die, after a median of "
        f"{np.median(lives):,.0f} generations",
        np.median(lives) > 1000,
        verdict="we differ: a long transient",
    )


def return_map(study, model):
    """Fig. 6: predators in successive generations, by the number of patches in use."""
    run = ed.simulate(model.with_params(**FIG_5["B"]), until=2100)
    N, P = run.N.values[100:], run.P.values[100:]
    fecundities = [5] + [1.05] * 4 + [0.9] * 5
    states = zip(N[:-1], P[:-1], strict=True)
    used = np.array([np.count_nonzero(distribution(fecundities, *state)[0]) for state in states])
    now, then = P[:-1], P[1:]
    figure, ax = plt.subplots(figsize=(5.2, 4))
    slopes = []
    for count, colour in zip(np.unique(used), (BLUE, GREEN, VERMILION), strict=True):
        x, y = now[used == count], then[used == count]
        ax.plot(x, y, ".", color=colour, markersize=2.5, label=str(count))
        slopes.append(np.polyfit(x, y, 1)[0])
    overall, ends = np.polyfit(now, then, 1), [now.min(), now.max()]
    ax.plot(ends, np.polyval(overall, ends), "--", color=GREY)
    ax.set(xlabel="predators, $P_t$", ylabel="predators a generation later, $P_{t+1}$")
    ax.legend(title="patches in use", markerscale=3)
    study.save(figure, "fig6")
    study.close("Fig. 6: the numbers of patches in use", [1, 5, 10], np.unique(used))
    study.check(
        "Fig. 6: the slope within each cluster, and over all",
        "positive; negative",
        ", ".join(f"{slope:.2f}" for slope in slopes) + f"; {overall[0]:.2f}",
        min(slopes) > 0 > overall[0],
    )


def postponed_extinction(study, model):
    """Fig. 8: chaos that ends without warning."""
    model = model.with_params(**FIG_8)
    lives = _lifetimes(model, study.pick(1000, 200))
    run = min(_runs(model, 600), key=lambda run: abs(len(run) - 300))
    figure, (series, survival) = plt.subplots(1, 2, figsize=(9.4, 3.2), width_ratios=(2, 1))
    series.semilogy(run[:, 0], linewidth=0.7, label="prey")
    series.semilogy(run[:, 1], linewidth=0.7, label="predators")
    series.set(title="A  One run", xlabel="generation", ylabel="density", ylim=(1e-6, 1e3))
    series.legend(loc="lower left")
    survival.semilogy(np.sort(lives), np.arange(len(lives), 0, -1) / len(lives), color=INK)
    survival.set(title=f"B  {len(lives):,} runs", xlabel="generation", ylabel="share still alive")
    study.save(figure, "fig8")
    study.check(
        "Fig. 8: with three poor patches, extinction is only postponed",
        "a few hundred generations",
        f"{np.isfinite(lives).sum():,} of {len(lives):,} runs die, after a median of "
        f"{np.median(lives):.0f}",
        100 < np.median(lives) < 1000,
    )
