"""How rigid patch choice evolves in van Baalen and Sabelis (1999): Appendix A, and Fig. 4."""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, GREY, INK, VERMILION
from _van_baalen_theory import equilibrium, ideal_free, selection_differential, spectral_radius

import evodyn as ed


def _near_rest(**habitat):
    N, P, _, _ = equilibrium(**habitat)
    return {"N": 1.1 * N, "P": P}


def _cv(series):
    return series.std() / series.mean()


def equation_a9(study, rigid):
    """The benchmark's invariant loop, and the gradient on it by autodiff and by equation A9."""
    model = rigid.with_params(n=5)
    traits = ideal_free(**model.params)
    found = ed.attractor(model, traits)
    run = ed.simulate(model, traits, until=20_000, start=found)
    N, P = run.N.values[:, None], run.P.values[:, None]
    radius = spectral_radius(**model.params)
    study.check(
        "The benchmark (λ_H = 5, λ_L = 1.05, n = 5) is just unstable",
        "an invariant loop",
        f"{found.kind}; spectral radius {radius:.4f}, CV {_cv(N):.4f}",
        found.kind == "quasiperiodic" and 1 < radius < 1.02,
    )

    alpha, beta = (np.array([share, (1 - share) / 4]) for share in traits.values())
    prey = np.array([5, 1.05]) * np.exp(-beta * P)
    predator = alpha * N * -np.expm1(-beta * P) / (beta * P)
    # A plain mean over a loop converges like 1/T. With this window it is exact to rounding.
    u = (np.arange(len(N)) + 0.5) / len(N)
    window = np.exp(-1 / (u * (1 - u)))
    gradient = ed.selection_gradient(found)
    for name, offspring in ("alpha_H", prey), ("beta_H", predator):
        expected = selection_differential(traits[name], *offspring.T, window)
        study.close(
            f"The autodiff gradient in {name} on that loop is equation A9",
            expected,
            gradient[name].value,
            rtol=1e-7,
        )
    study.check(
        "On that loop, both species are selected to spread more evenly",
        "both gradients negative",
        [estimate.value for estimate in gradient.values()],
        [estimate.value < -estimate.error for estimate in gradient.values()],
    )


def coevolution(study, rigid):
    """Rigid strategies coevolve from the ideal free distribution, on and off the stable domain."""
    model = rigid.with_params(n=10)
    settles = ed.evolve(model, {"alpha_H": 0.17, "beta_H": 0.78})
    study.close(
        "Where the equilibrium is stable (n = 10), coevolution ends at equation 4",
        list(ideal_free(**model.params).values()),
        [settles.alpha_H[-1].item(), settles.beta_H[-1].item()],
    )

    # λ_H, λ_L and n of habitats in the band of cycles of Fig. 2.
    cycling = [(5, 1.05, 5), (5, 1.1, 7), (20, 1.05, 8), (10, 1.1, 10), (15, 1.15, 25)]
    runs = []
    for values in cycling[: study.pick(None, 1)]:
        habitat = dict(zip(("lambda_H", "lambda_L", "n"), values, strict=True))
        model, start = rigid.with_params(**habitat), _near_rest(**habitat)
        runs.append(ed.evolve(model, ideal_free(**habitat), start=start, tol=1e-6))
    began = [run.kind[0].item() in ("cycle", "quasiperiodic") for run in runs]
    died = [run.outcome == "extinct" for run in runs]
    study.check(
        "Limit cycles vanish when rigid strategies coevolve",
        "all go extinct",
        f"{sum(died)} of {sum(began)} cycling habitats go extinct",
        began + died,
    )

    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.4))
    for ax, run, title in zip(
        axes, (settles, runs[0]), ("A  $n$ = 10: equilibria", "B  $n$ = 5: loops"), strict=True
    ):
        alpha, beta = run.alpha_H.values[:, 0], run.beta_H.values[:, 0]
        ax.plot(alpha, beta, color=BLUE)
        free = ideal_free(5, 1.05, 10 if run is settles else 5)
        ax.plot(*free.values(), "o", color=INK, label="ideal free distribution")
        if run is settles:
            ax.plot(alpha[0], beta[0], "o", color=BLUE, fillstyle="none", label="start")
        else:
            ax.plot(alpha[-1], beta[-1], "X", color=VERMILION, markersize=9, label="extinction")
        ax.set(title=title, xlabel=r"prey in the rich patch, $\alpha_H$")
        ax.set_ylabel(r"predators in the rich patch, $\beta_H$")
        ax.locator_params(nbins=5)
        ax.margins(y=0.2)
        ax.legend(loc="upper center", ncols=2, borderaxespad=0)
    study.save(figure, "coevolution")


def _last_500(model, alpha, start):
    """One repeat of Fig. 4: the CV, equation A9 for the prey, and the last state. None if dead."""
    run = ed.simulate(model, {"alpha_H": alpha}, until=1000, start=start)
    N, P = run.N.values, run.P.values
    N_rest, P_rest, _, _ = equilibrium(**model.params)
    if min(N.min() / N_rest, P.min() / P_rest) < 1e-6:
        return None
    # Equations 1a and 1b are linear in the prey's offspring per head in the two kinds of patch.
    N, P, shares = N[500:], P[500:], np.array([alpha, 1 - alpha])
    fecundity = np.array([model.params["lambda_H"], model.params["lambda_L"]])
    rich, poor = np.linalg.solve([shares, shares / fecundity], [N[1:], N[:-1] - P[1:]] / N[:-1])
    return _cv(N[1:]), selection_differential(alpha, rich, poor), {"N": N[-1], "P": P[-1]}


def _iterate(model, C, repeats):
    """The iteration of Fig. 4: rows of α_H, CV and δα_H, and the α_H that was fatal, if any."""
    alpha, start, rows = model.traits["alpha_H"].default, None, []
    for _ in range(repeats):
        outcome = _last_500(model, alpha, start)
        if outcome is None:
            return np.array(rows), alpha
        cv, differential, start = outcome
        rows.append((alpha, cv, differential))
        alpha += C * alpha * (1 - alpha) * differential
    return np.array(rows), None


def damped_cycles(study, model):
    """Fig. 4: rigid prey evolve against flexible predators."""
    free = model.traits["alpha_H"].default
    path = ed.evolve(model, {"alpha_H": free}, tol=1e-6)
    best = path.alpha_H[-1].item()

    def cv_at(alpha, until=5000):
        return _cv(ed.simulate(model, {"alpha_H": alpha}, until=until).N.values[500:])

    before, after = cv_at(free), cv_at(best)
    study.check(
        "Fig. 4: the prey aggregate more, and the cycles shrink (canonical equation)",
        "α_H rises, CV falls",
        f"α_H from {free:.6f} to {best:.6f}, CV from {before:.3f} to {after:.3f}",
        path.outcome == "converged" and best > free and after < before,
    )
    slow, fatal = _iterate(model, 0.05, study.pick(1000, 60))
    study.check(
        "Fig. 4A: the amplitude in the long run",
        "creeps toward 0",
        f"CV {slow[-1, 1]:.3f} after {len(slow):,} repeats",
        fatal is None and np.allclose([after, *slow[50:, 1]], 0.16, atol=0.005),
        verdict="we differ: it settles",
    )
    brisk, fatal = _iterate(model, 0.3, 60)
    ends = [rows[-10:, 0].mean() for rows in (slow, brisk)]
    study.check(
        "Fig. 4: where the iteration ends with C = 0.05 and 0.3, against the canonical equation",
        "not stated",
        f"{ends[0]:.5f} and {ends[1]:.5f}, against {best:.5f}",
        fatal is None and np.allclose(ends, best, atol=5e-5),
        verdict="new",
    )
    bold, fatal = _iterate(model, 1, 60)
    study.check(
        "Fig. 4: the iteration with the paper's C = 1",
        "converges",
        f"extinct in repeat {len(bold) + 1}",
        fatal is not None,
        verdict="we differ: it overshoots",
    )

    if not study.quick:  # second derivatives on a loop take long to compile
        strategy = ed.singular_strategy(model, {"alpha_H": best}, tol=1e-6)
        slope = strategy.jacobian.item()
        largest = -2 / (best * (1 - best) * slope)
        study.check(
            "Fig. 4: the end point, and the largest C for which the iteration is stable there",
            "not stated",
            f"a {strategy.label} with slope {slope:.1f}; C < {largest:.2f}",
            strategy.label == "css" and 0.3 < largest < 1,
            verdict="new",
        )
    _draw_fig_4(study, model, path, {0.05: slow, 0.3: brisk, 1: bold})


def _draw_fig_4(study, model, path, iterations):
    free, best = path.alpha_H.values[[0, -1], 0]
    figure, axes = plt.subplots(2, 2, figsize=(8.4, 5.6))
    a, b, c, d = axes.flat
    for (C, rows), colour in zip(iterations.items(), (BLUE, GREEN, VERMILION), strict=True):
        repeat = np.arange(1, len(rows) + 1)
        style = {"color": colour, "marker": "o", "markersize": 2.5, "linewidth": 1}
        a.semilogx(repeat, rows[:, 1], label=f"$C$ = {C}" + ", then extinct" * (C == 1), **style)
        b.semilogx(repeat, rows[:, 2], **style)
        c.plot(rows[:, 0], rows[:, 2], **style | {"linewidth": 0, "markersize": 4})
    alphas = np.linspace(free, iterations[1][:, 0].max(), study.pick(10, 3))
    residents = (ed.attractor(model, {"alpha_H": alpha}, tol=1e-5) for alpha in alphas)
    gradients = [ed.selection_gradient(found)["alpha_H"].value for found in residents]
    c.plot(alphas, gradients, color=INK, linewidth=1, zorder=0, label="autodiff gradient")
    d.plot(path.time, path.alpha_H, color=INK)
    d.axhline(best, color=GREY, linestyle=":", label=r"singular strategy $\alpha^*$")
    for ax in b, c:
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        ax.set_ylabel(r"selection differential, $\delta\alpha_H$")
    a.set(title="A  Amplitude", xlabel="repeat", ylabel="CV of the prey", ylim=(0, None))
    b.set(title="B  Selection over time", xlabel="repeat")
    c.set(title="C  Selection against the trait", xlabel=r"$\alpha_H$")
    d.set(title="D  The canonical equation", xlabel="evolutionary time", ylabel=r"$\alpha_H$")
    for ax in a, c, d:
        ax.legend()
    study.save(figure, "fig4")
