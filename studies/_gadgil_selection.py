"""Gadgil's (1971) Table 1 by invasion analysis: selection gradients and singular strategies."""

import matplotlib.pyplot as plt
import numpy as np
from _gadgil_contests import A, X, winner
from _gadgil_environments import CALM, EVEN, REGIMES, UNEVEN, VARIABLE, environment
from _report import BLUE, GREEN, GREY, INK

import evodyn as ed


def _gradient(model, a=0.2, x=0.0):
    estimates = ed.selection_gradient(ed.attractor(model, {"a": a, "x": x}))
    return np.array([estimates["a"].value, estimates["x"].value])


def gradients(study, model):
    """Table 1 by the selection gradient on a resident with a = 0.2 and x = 0."""
    spreads = np.linspace(EVEN, UNEVEN, study.pick(21, 4))
    amplitudes = np.linspace(CALM, 0.7, study.pick(21, 4))
    figure, axes = plt.subplots(2, 2, figsize=(7.8, 5.2), sharex="col", sharey="row")
    for regime, colour, style in zip(REGIMES, (INK, GREEN, BLUE), ("-", "--", "-"), strict=True):
        over_space = np.array([_gradient(environment(model, d, regime)) for d in spreads]).T
        over_time = np.array([_gradient(environment(model, EVEN, regime, v)) for v in amplitudes]).T
        for (left, right), in_space, in_time in zip(axes, over_space, over_time, strict=True):
            left.plot(spreads, in_space, style, color=colour, label=regime)
            right.plot(amplitudes, in_time, style, color=colour)
        a, x = over_space
        signs = regime == "out of phase" or (np.all(a < 0) and np.all(x > 0))
        study.check(
            f"Table 1 by gradient, {regime}: the spread goes from {EVEN} to {UNEVEN}",
            "toward lower a, higher x",
            f"in a {a[0]:.4f} → {a[-1]:.4f}; in x {x[0]:.4f} → {x[-1]:.4f}",
            signs and np.all(np.diff(a) < 0) and np.all(np.diff(x) > 0),
        )
    a, x = over_time
    study.check(
        f"Table 1 by gradient, out of phase: v goes from {CALM} to 0.7",
        "toward higher a, lower x",
        f"in a {a[0]:.4f} → {a[-1]:.4f}; in x {x[0]:.4f} → {x[-1]:.4f}",
        np.all(np.diff(a) > 0) and np.all(np.diff(x) < 0),
    )
    for ax in axes.flat:
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    axes[0, 0].set(title=f"Variability in space ($v$ = {VARIABLE})", ylabel="gradient in $a$")
    axes[0, 1].set(title=f"Variability in time (spread {EVEN})")
    axes[1, 0].set(xlabel="spread of the mean capacities", ylabel="gradient in $x$")
    axes[1, 1].set(xlabel="amplitude of the seasons, $v$")
    axes[0, 0].legend()
    study.save(figure, "gradients")

    in_phase = environment(model, UNEVEN, "in phase")
    slopes = [_gradient(in_phase, x=x)[1] for x in (0, 1, 2)]
    study.check(
        "In phase, selection always favours a higher x: the gradient at x = 0, 1 and 2",
        "positive",
        ", ".join(f"{slope:.4f}" for slope in slopes),
        slopes[0] > slopes[1] > 0 > slopes[2],
        verdict="we differ: only up to a point",
    )


def joint_strategies(study, model, shares):
    """Singular strategies of (a, x), each sought from the leader of its contest."""
    for regime in REGIMES[:2]:
        still = environment(model, UNEVEN, regime)
        found = ed.singular_strategy(still, {"a": A[0], "x": X[-1]})
        mutants = ed.invasion_fitness(found.attractor, {"a": A, "x": X[:, None]})
        study.check(
            f"Singular strategy of (a, x), period 3, {regime}",
            "low a, high x",
            f"a = {found.traits['a']:g}, where every mutant is neutral",
            found.traits["a"] == 0 and np.abs(mutants.value).max() < 1e-8,
            verdict="agrees in a; x no longer matters",
        )
    even, uneven = (
        ed.singular_strategy(environment(model, d), winner(shares[VARIABLE, d]))
        for d in (EVEN, UNEVEN)
    )
    a, x = even.traits["a"], even.traits["x"]
    # Classifying takes second derivatives, which are slow to compile.
    label = "" if study.quick else f": a {even.label}"
    study.check(
        "Singular strategy of (a, x), period 3, out of phase, low spread",
        "high a, low x",
        f"a = {a:.4f}, x = {x:g}{label}",
        abs(a - winner(shares[VARIABLE, EVEN])["a"]) < 0.1
        and x == 0
        and (study.quick or even.label == "css"),
    )
    study.check(
        "Singular strategy of (a, x), period 3, out of phase, high spread",
        "medium a, medium x",
        f"a = {uneven.traits['a']:g}",
        uneven.traits["a"] == 0,
        verdict="we differ: small steps end dispersal",
    )


def magnitude(study, model):
    """The singular a with x held at 0, against each kind of variability and against deaths."""
    count, z = study.pick(13, 4), model.params["z"]
    sweeps = {
        "the amplitude of the seasons": (0.2, 0.7, lambda v: environment(model, EVEN, v=v)),
        "the spread of the mean capacities": (0, 150, lambda d: environment(model, d)),
        "the share of migrants that die": (0, 0.09, lambda d: model.with_params(z=(1 - d) * z)),
    }
    figure, axes = plt.subplots(1, 3, figsize=(9.4, 2.9), sharey=True)
    for ax, (name, (low, high, at)), sign in zip(axes, sweeps.items(), (1, -1, -1), strict=True):
        values = np.linspace(low, high, count)
        found = [ed.singular_strategy(at(value), {"a": 0.5}) for value in values]
        a = np.array([one.traits["a"] for one in found])
        trend = sign * np.diff(a)[a[:-1] > 0]
        study.check(
            f"The singular a at x = 0, period 6, as {name} goes from {low} to {high}",
            "rises" if sign > 0 else "falls",
            f"{a[0]:.4f} → {a[-1]:.4f}",
            np.all(trend > 0) and (study.quick or all(one.convergence_stable for one in found)),
        )
        ax.plot(values, a, "o-", markersize=3.5, clip_on=False)
        ax.set(xlabel=name.removeprefix("the "), ylim=(0, 0.55))
    axes[0].set_ylabel("singular magnitude, $a^*$")
    study.save(figure, "singular-magnitude")


def coexistence(study, model):
    """Under strong variability of both kinds, no single type need win."""
    model = environment(model, UNEVEN)
    fitness = [
        ed.invasion_fitness(ed.attractor(model, {"a": resident}), {"a": mutant})
        for resident, mutant in ((0, 0.5), (0.5, 0))
    ]
    study.check(
        "One type displaces all others: a = 0 and a = 0.5 when rare, period 6, high in both",
        "one winner",
        f"growth rates {fitness[1].value:.4f} and {fitness[0].value:.4f}",
        [one.value > one.error for one in fitness],
        verdict="we differ: they coexist",
    )


def other_arrivals(study, name, model):
    """Whether the directions of Table 1 survive another matrix of arrivals."""
    base, uneven, calm = (
        _gradient(environment(model, spread, v=v))
        for spread, v in ((EVEN, VARIABLE), (UNEVEN, VARIABLE), (EVEN, CALM))
    )
    synchronous = np.array([_gradient(environment(model, UNEVEN, one)) for one in REGIMES[:2]])
    toward_staying = np.array([-1, 1])
    study.check(
        f"{name}: the gradient in (a, x) with high variability in time only, in both, in neither",
        "the same trends",
        "; ".join(f"({a:.4f}, {x:.4f})" for a, x in (base, uneven, calm)),
        np.vstack([uneven - base, calm - base, synchronous]) * toward_staying > 0,
    )
