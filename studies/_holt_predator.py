"""Section 3 of Holt (1985): a predator that disperses into a sink."""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, INK, PURPLE, VERMILION

import evodyn as ed

fig5 = ed.load_model("holt_predator_sink")
SLICES = {(1, 0.1): BLUE, (1, 0.5): VERMILION, (0.1, 0.1): GREEN, (0.1, 0.5): PURPLE}  # (eps, C)
ESCAPED = ("cycle", "extinct", "unbounded")


def equation_7(C=0.1, **params):
    """The model without the conversion b, and with the same mortality in both patches."""
    return fig5.with_params(b=1, C1=C, C2=C, **params)


def terms(eps, C):
    """ψ and Δ of Appendix III."""
    return C + eps * C / (eps + C), eps + C + eps**2 / (eps + C)


def equation_a2(eps, C):
    psi, delta = terms(eps, C)
    return 1 / (psi + (eps + C) * (delta / eps) ** 2)


def equation_a3(eps, C, h):
    psi, delta = terms(eps, C)
    above = h * (delta * (delta + psi) - psi * (eps + C)) - eps**2 / (eps + C)
    return above / (h**2 * psi * (delta + psi) - h * psi)


def from_rest(eps, C, h, r, push=1):
    """The attractor from the equilibrium of the disk equation, with the prey times `push`."""
    psi, _ = terms(eps, C)
    R = psi / (1 - h * psi)
    P = r * (1 + h * R)
    start = {"P": [P, P * eps / (eps + C)], "R": push * R}
    return ed.attractor(equation_7(C, h=h, r=r), {"eps": eps}, start=start)


def critical_handling(eps, C, r):
    """The handling time at which the model's Lyapunov exponent reaches 0.

    Only a stable equilibrium is an attractor, so secant steps close in from that side.
    """
    old, before, h = 0, from_rest(eps, C, 0, r).lyapunov, 1e-6
    for _ in range(50):
        found = from_rest(eps, C, h, r)
        if found.kind != "equilibrium":
            break
        step = -found.lyapunov * (h - old) / (found.lyapunov - before)
        if abs(step) < 1e-3 * h:
            return h + step
        old, before, h = h, found.lyapunov, h + 0.8 * step
    return np.nan


def stability_domain(study):
    """Fig. 4, against equations A2 and A3."""
    figure, ax = plt.subplots(figsize=(6.4, 4))
    rates = np.geomspace(0.1, 1000, study.pick(13, 4))
    gaps, limits = [], []
    for (eps, C), colour in SLICES.items():
        h = np.array([critical_handling(eps, C, r) for r in rates])
        gaps.append(np.abs(equation_a3(eps, C, h) / rates - 1))
        limits.append(critical_handling(eps, C, 1e-4))
        line = equation_a2(eps, C) * (1 - np.geomspace(1e-6, 1, 2000)[:-1])
        line = np.append(line, np.geomspace(line[-1], 1e-6))
        style, label = "-" if eps == 1 else "--", f"ε = {eps:g}, C = {C:g}"
        ax.plot(line, equation_a3(eps, C, line), style, color=colour, label=label)
        ax.plot(h, rates, "o", color=colour, ms=4)
        ax.axvline(equation_a2(eps, C), color=colour, lw=0.8, ls=":")
    ax.plot([], [], "o", color=INK, ms=4, label="computed")
    ax.plot([], [], color=INK, label="equation A3")
    ax.plot([], [], ":", color=INK, lw=0.8, label="equation A2")
    ax.set(xscale="log", yscale="log", xlim=(1e-5, 1), ylim=(0.05, 2000))
    ax.set(xlabel="handling time $h$", ylabel="$r$", title="Fig. 4: stable to the left of a line")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    study.save(figure, "fig4")
    study.check(
        "Fig. 4: the r at which stability is lost",
        "equation A3",
        f"{np.size(gaps)} points, within {np.max(gaps):.0e} of it",
        np.max(gaps) < 1e-4,
    )
    bounds = [equation_a2(eps, C) for eps, C in SLICES]
    study.close("The largest stable h, by equation A2 and at r = 0.0001", bounds, limits, rtol=1e-3)

    if study.quick:  # Oscillations that widen must be followed for a long time.
        return
    r_max = equation_a3(1, 0.1, 0.1)
    beyond = from_rest(1, 0.1, 0.1, 2 * r_max, 1.01), from_rest(1, 0.1, 0.25, 2, 1.01)
    study.check(
        "Beyond A3, and beyond A2, the equilibrium repels",
        "unstable",
        ", ".join(found.kind for found in beyond),
        [found.kind in ESCAPED for found in beyond],
    )
    near, far = (from_rest(1, 0.1, 0.1, 0.8 * r_max, push).kind for push in (1.01, 100))
    study.check(
        "Near the line, stability is only local",
        "a large push may escape",
        f"prey × 1.01: {near}; × 100: {far}",
        near == "equilibrium" and far in ESCAPED,
    )


def coupling(study):
    """The sink stabilises only at moderate dispersal, and can destabilise a type III response."""
    kinds = [from_rest(eps, 0.1, 0.05, 1, 1.01).kind for eps in (0, 0.3, 10)]
    study.check(
        "The disk equation at ε = 0, 0.3 and 10",
        "stable only between",
        ", ".join(kinds),
        kinds == ["extinct", "equilibrium", "extinct"],
    )
    sigmoid = equation_7(0.4, X=1, h=1, r=0.3)
    start = {"P": [0.6, 0.5], "R": 1.5}
    kinds = [ed.attractor(sigmoid, {"eps": eps}, start=start).kind for eps in (0, 5)]
    study.check(
        "A sigmoid response at ε = 0 and 5",
        "the sink can destabilise",
        ", ".join(kinds),
        kinds[0] == "equilibrium" and kinds[1] in ESCAPED,
    )


def numbers(study):
    """The total number of predators against their dispersal."""
    eps, C, r = np.geomspace(0.02, 10, study.pick(31, 10)), 0.1, 2.5
    spread = 1 + eps / (eps + C)  # all predators, per predator in the source

    def totals(model):
        start = {"P": [2.5, 1], "R": 0.15}
        found = (ed.attractor(model, {"eps": x}, kind="equilibrium", start=start) for x in eps)
        return np.array([one.mean["P"].sum() for one in found])

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.5))
    responses = {
        "linear": {"h": 0},
        "disk, a = 0.7, h = 0.005": {"a": 0.7, "h": 0.005},
        "power, X = 1": {"h": 0, "X": 1},
    }
    curves = {name: totals(equation_7(**params)) for name, params in responses.items()}
    for name, total in curves.items():
        left.semilogx(eps, total, label=name)
    left.set(xlabel="ε", ylabel="$P_T^*$", title="Exponential prey", ylim=(0, None))
    left.legend(loc="lower right")
    study.check(
        "With exponential prey, less dispersal means fewer predators",
        "linear, disk and power responses",
        "all three",
        np.diff(list(curves.values())) > 0,
    )
    total = totals(equation_7(h=0, X=2))
    study.check(
        "P_T under the power response, with X = 2 and ε = 10",
        r * C ** (-1 / 3) * spread[-1] ** (1 / 3),
        total[-1],
        np.allclose(total, r * C ** (-2 / 3) * spread ** (1 / 3)),
        verdict="misprint: the power of C is −μ′",
    )

    for name, depression, stated in (
        ("efficient", 0.15, "rises"),
        ("intermediate", 0.35, "rises, then falls"),
        ("inefficient", 0.6, "falls to 0"),
    ):
        total = totals(equation_7(h=0, K=C / depression))
        right.semilogx(eps, total, label=rf"{name}, $\hat R/K$ = {depression:g}")
        rising = np.diff(total) > 0
        trend = "rises" if rising.all() else "rises, then falls" if rising[0] else "falls"
        trend += " to 0" if total[-1] == 0 else ""
        expected = r * spread * np.maximum(1 - depression * spread, 0)
        study.check(
            f"Logistic prey, {name} predator (C/aK = {depression:g}): P_T as ε grows",
            stated,
            trend,
            trend == stated and np.allclose(total, expected),
        )
    right.set(xlabel="ε", ylabel="$P_T^*$", title="Logistic prey")
    right.legend(loc="center right", bbox_to_anchor=(1, 0.68))
    study.save(figure, "predators")


def sedentary_clone(study):
    """Fig. 5, and the invasion between its two panels."""
    figure, (damped, invasion, widening) = plt.subplots(3, figsize=(7.6, 6.6))
    run = ed.simulate(fig5, until=100)
    damped.plot(run.time, run.P.sum("P_class"), color=BLUE, label="predators, ε = 1")
    damped.plot(run.time, run.R, color=GREEN, label="prey")
    damped.set(title="Fig. 5A: the dispersing clone alone", ylabel="density")
    resident = ed.attractor(fig5)
    (P,), (R,) = resident.mean["P"], resident.mean["R"]
    study.check(
        "Fig. 5A: with ε = 1 the oscillations die down",
        "equilibrium",
        f"{resident.kind}, at rate {resident.lyapunov:.4f}",
        resident.kind == "equilibrium" and np.isclose(run.R.values.ravel()[-1], R, rtol=0.05),
    )

    start = {"P": [P, [1e-3, 0]], "R": R}
    run = ed.simulate(fig5, {"eps": [1, 0]}, until=300, start=start)
    clones = run.P.sum("P_class").values
    invasion.plot(run.time, clones[:, 0], color=BLUE)
    invasion.plot(run.time, clones[:, 1], color=VERMILION, label="predators, ε = 0")
    invasion.plot(run.time, run.R, color=GREEN)
    invasion.set(title="A sedentary clone invades", ylabel="density")
    fitness, left = (
        float(ed.invasion_fitness(resident, {"eps": 0})),
        clones[-1, 0] / clones[-1].sum(),
    )
    study.check(
        "The sedentary clone invades and takes over",
        "replaces the resident",
        f"s = {fitness:.4f}; the resident's share is {left:.0e} at t = 300",
        np.isclose(fitness, 1 / 11) and left < 1e-4,
    )

    last = run.isel(time=-1, morph=1)
    kind = ed.attractor(
        fig5, {"eps": 0}, start={"P": last.P.values, "R": run.R.values.ravel()[-1]}
    ).kind
    study.check("What follows its takeover", "extinction", kind, kind == "extinct")

    run = ed.simulate(fig5, {"eps": 0}, until=1000, samples=10_001)
    widening.semilogy(run.time, run.R, color=GREEN, lw=0.7)
    widening.semilogy(run.time, run.P.isel(P_class=0), color=VERMILION, lw=0.7)
    widening.set(
        title="Fig. 5B: the sedentary clone alone, from the start of A",
        xlabel="time",
        ylabel="density",
    )
    figure.legend(loc="outside upper center", ncols=3)
    study.save(figure, "fig5")
    troughs = run.R.values.ravel()[1:].reshape(10, -1).min(axis=1)
    study.check(
        "Fig. 5B: with ε = 0 the oscillations widen",
        "ever larger",
        f"prey troughs fall from {troughs[0]:.0e} to {troughs[-1]:.0e} by t = 1000",
        np.diff(troughs) < 0,
    )
