"""Gadgil (1971) before evolution: total population size, and single episodes of dispersal."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _report import GREY

import evodyn as ed

R, P = 0.8, 0.3
H, B, C = 1.5, 0.3, 0.4


def _crowded_out(trait, env, p):
    leaving = p["h"] * p["b"] * env.total("N") / p["u"]
    return jnp.diag(p["h"] - leaving) + p["c"] * (1 - jnp.eye(2)) * leaving


def _alternating(trait, env, p):
    k = jnp.where(env.t % 2 == 0, p["k"][0], p["k"][1])
    return 1 + p["r"] * (1 - env.total("N") / k)


# Equation 1 is equation 4 with two constant sites. With a = 1, z holds the shares that stay and go.
equation_1 = ed.load_model("gadgil_dispersal", sites=2).with_params(r=R, v=0).with_traits(a=1)
equation_2 = ed.Model(
    [ed.Species("N", _crowded_out, density=[100, 100])],
    params={"h": H, "b": B, "c": C, "u": [100, 100]},
    time="discrete",
)
equation_3 = ed.Model(
    [ed.Species("N", _alternating, density=50)],
    params={"r": R, "k": [100, 100]},
    time="discrete",
    period=2,
)


def split(k1):
    """Two capacities that add up to 200."""
    return [k1, 200 - k1]


def in_space(k1, p1=P, p2=P):
    """N₁ and N₂ at rest under equation 1."""
    model = equation_1.with_params(y=split(k1), z=[[1 - p1, p1], [p2, 1 - p2]])
    return ed.attractor(model, start={"N": [50, 50]}, tol=1e-11).mean["N"][0]


def with_deaths(u1):
    """The mean N₁ and N₂ under equation 2."""
    return ed.attractor(equation_2.with_params(u=split(u1)), tol=1e-11).mean["N"][0]


def in_time(k1):
    """N(1) and N(2) under equation 3."""
    return ed.simulate(equation_3.with_params(k=split(k1)), until=1001).N.values[-2:]


def total_population(study):
    """Unequal capacities depress the total under each of equations 1, 2 and 3."""
    k1 = np.linspace(100, 160, study.pick(21, 5))
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.2))
    for solve, label in (
        (in_space, "equation 1: two sites"),
        (with_deaths, "equation 2: deaths on the way"),
        (in_time, "equation 3: alternate years"),
    ):
        total = np.array([solve(k).sum() for k in k1])
        equal = 2 * 100 * (H - 1) / ((1 - C) * H * B) if solve is with_deaths else 200
        study.check(
            f"The total falls as k goes from (100, 100) to (160, 40), by {label}",
            f"falls from {equal:.6g}",
            f"falls from {total[0]:.6g} to {total[-1]:.6g}",
            np.isclose(total[0], equal, rtol=1e-8) and np.all(np.diff(total) < 0),
        )
        axes[0].plot(k1, total / total[0], label=label)
    cycle = ed.attractor(equation_2.with_params(u=split(160)))
    low, high = sorted(ed.simulate(cycle.model, until=1, start=cycle).N.values.sum(axis=1))
    study.check(
        "Equation 2 at u = (160, 40)",
        "a steady state is assumed",
        f"the total alternates between {low:.6g} and {high:.6g}",
        cycle.period == 2,
        verdict="we differ: it cycles, so we use its mean",
    )
    axes[0].set(title="A  Unequal capacities", ylabel="total, relative to equal capacities")
    axes[0].set_xlabel("$k_1$ or $u_1$, out of 200")

    k1 = np.linspace(60, 160, study.pick(41, 11))
    peaks = []
    for p1, p2 in (0.3, 0.3), (0.2, 0.3), (0.15, 0.35):
        total = np.array([in_space(k, p1, p2).sum() for k in k1])
        peaks.append((200 * p2 / (p1 + p2), k1[total.argmax()], total.max()))
        axes[1].plot(k1, total, label=f"$p_1$ = {p1}, $p_2$ = {p2}")
    balanced, best, most = np.transpose(peaks)
    study.check(
        "The total reaches k₁ + k₂ only where p₁k₁ = p₂k₂ (Appendix 1): k₁ for three pairs of p",
        balanced,
        best,
        np.allclose(best, balanced) and np.allclose(most, 200, rtol=1e-8),
    )
    axes[1].axhline(200, color=GREY, linewidth=0.8, linestyle=":")
    axes[1].set(title="B  Equation 1 with unequal dispersal", xlabel="$k_1$, out of 200")
    axes[1].set_ylabel("$N_1 + N_2$")
    for ax in axes:
        ax.legend()
    study.save(figure, "total-population")
    study.close(
        "Equation 3 is equation 1 with p = 1: the total at k = (130, 70)",
        in_space(130, 1, 1).sum(),
        in_time(130).sum(),
    )


def curvatures(study):
    """The second derivatives of Appendices 2 and 3, against differences of the model's totals."""

    def derivatives(solve, step=0.1):
        below, at, above = solve(100 - step), solve(100), solve(100 + step)
        return at, (above - below) / (2 * step), (above - 2 * at + below).sum() / step**2

    N, slope, curvature = derivatives(with_deaths)
    mended = -4 / N[0] * (slope[0] - N[0] / 100) ** 2
    study.check(
        "Appendix 2: the total's second derivative in u₁",
        mended / 100,
        curvature,
        np.isclose(curvature, mended, rtol=1e-4),
        verdict="misprint: −4/(N₁u₁) should be −4/N₁",
    )
    N, slope, curvature = derivatives(in_time)
    printed, mended = (-2 / 100 * np.sum((slope - [1, sign]) ** 2) for sign in (1, -1))
    study.check(
        "Appendix 3: the total's second derivative in k(1)",
        printed,
        curvature,
        np.isclose(curvature, mended, rtol=1e-4),
        verdict="misprint: the second − 1 should be + 1",
    )


def many_sites(study, model):
    """The bound on the total with more than two sites."""
    draw, ratios = np.random.default_rng(1971), []
    for _ in range(study.pick(50, 10)):
        y = draw.uniform(300, 900, len(model.params["y"]))
        found = ed.attractor(model.with_params(y=y, v=0), {"a": draw.uniform(0.05, 0.8)})
        ratios.append(found.mean["N"].sum() / y.sum())
    study.check(
        f"The total stays below Σk with more sites: {len(ratios)} random sets of {len(y)}",
        "ΣN/Σk ≤ 1",
        f"{min(ratios):.3f} to {max(ratios):.3f}",
        np.less(ratios, 1),
    )


def one_episode(study, model):
    """Tables 2 and 3: one step without births or deaths."""

    def after(k, types, before):
        still = model.with_params(r=0, v=0, y=k)
        return ed.simulate(still, types, until=1, start={"N": before}).N.values[-1]

    table = after([300, 600, 900], {"a": [0.5, 0.2, 0.1]}, [[100, 200, 300]] * 3)
    study.close(
        "Table 2, type 1, with a = 0.5",
        [175, 200, 225],
        table[0],
        verdict="misprint: the footnote has a = 0",
    )
    study.close("Table 2, type 2", [130, 200, 270], table[1])
    study.close("Table 2, type 3", [115, 200, 285], table[2])
    table = after([100, 200, 300], {"a": [0.5, 0.5], "x": [0, 1]}, [[80, 100, 120]] * 2)
    study.close("Table 3, type 1", [95, 100, 105], table[0])
    study.close("Table 3, type 2", [65, 106, 129], table[1])
