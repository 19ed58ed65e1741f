"""Gadgil's (1971) Table 1 by his own method: a contest among many types at once."""

import matplotlib.pyplot as plt
import numpy as np
from _gadgil_environments import CALM, EVEN, REGIMES, UNEVEN, VARIABLE, environment
from _report import VERMILION

import evodyn as ed

A, X = np.arange(1, 11) / 10, np.arange(5) / 2  # the types in a contest


def _contest(model, period):
    """Each type's share, over (x, a), after 100 periods from equal numbers."""
    a, x = np.meshgrid(A, X)
    run = ed.simulate(model, {"a": a.ravel(), "x": x.ravel()}, until=100 * period)
    numbers = run.N.values[-1].sum(axis=1).reshape(a.shape)
    return numbers / numbers.sum()


def _mean_type(shares):
    return np.array([shares.sum(axis=0) @ A, shares.sum(axis=1) @ X])


def winner(shares):
    """The most numerous type of a contest."""
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    return {"a": A[column], "x": X[row]}


def _changes(before, after):
    return " and ".join(f"{old:.2f} → {new:.2f}" for old, new in zip(before, after, strict=True))


def out_of_phase(study, model, period):
    """Table 1 by the paper's method. Returns the shares, by v and spread."""
    corners = [(v, spread) for v in (VARIABLE, CALM) for spread in (EVEN, UNEVEN)]
    shares = {(v, d): _contest(environment(model, d, v=v), period) for v, d in corners}
    figure, axes = plt.subplots(2, 2, figsize=(7.4, 5), sharex=True, sharey=True)
    for ax, ((v, spread), share) in zip(axes.flat, shares.items(), strict=True):
        mesh = ax.pcolormesh(A, X, share, cmap="Blues", vmin=0, vmax=0.3)
        ax.plot(*_mean_type(share), "o", color=VERMILION, markeredgecolor="white", markersize=8)
        time, space = "high" if v == VARIABLE else "low", "high" if spread == UNEVEN else "low"
        ax.set(title=f"{time} in time, {space} in space", yticks=X)
        ax.set(xlabel="magnitude, $a$", ylabel="sensitivity, $x$")
        ax.label_outer()
    figure.suptitle(f"Contests under seasons of {period} generations. Dots mark the mean type.")
    figure.colorbar(mesh, ax=axes, label="share after 100 periods", extend="max", shrink=0.8)
    study.save(figure, f"contest-period-{period}")

    # Indexed by trait, variability in time and variability in space, each from low to high.
    means = [[_mean_type(shares[v, d]) for d in (EVEN, UNEVEN)] for v in (CALM, VARIABLE)]
    a, x = np.moveaxis(means, -1, 0)
    head = f"Table 1 by contest, period {period}: more variability in"
    study.check(
        f"{head} space, at low and at high v",
        "a falls, x rises",
        f"a {_changes(*a.T)}; x {_changes(*x.T)}",
        np.all(np.diff(a) < 0) and np.all(np.diff(x) > 0),
    )
    head += " time, at low and at high spread"
    study.check(head, "a rises", f"a {_changes(*a)}", a[1] > a[0])
    if period == 3:
        study.check(head, "x falls", f"x {_changes(*x)}", x[1] < x[0])
    else:
        verdict = "we differ: under slower seasons x rises"
        study.check(head, "x falls", f"x {_changes(*x)}", x[1] > x[0], verdict=verdict)
    even, both = shares[CALM, EVEN], shares[VARIABLE, UNEVEN].sum(axis=0)
    study.check(
        f"Table 1 by contest, period {period}: the corners that are low in both and high in both",
        "a medium type wins",
        f"low: the leader has {even.max():.0%}; high: a = 0.1 has {both[0]:.0%}, "
        f"a = 0.3 has {both[2]:.0%} and a ≥ 0.5 has {both[4:].sum():.0%}",
        even.max() < 0.1 and both[2] < 0.05 and min(both[0], both[4:].sum()) > 0.2,
        verdict="we differ: only the mean is medium",
    )
    return shares


def synchronous(study, model, period):
    """Contests in which all sites are constant, or vary together."""
    for regime in REGIMES[:2]:
        even, uneven = (_contest(environment(model, d, regime), period) for d in (EVEN, UNEVEN))
        winners = [tuple(winner(shares).values()) for shares in (even, uneven)]
        a, x = winners[1]
        study.check(
            f"Contest, {regime}: the leader, and its share at low and at high spread",
            "low a, high x; more so if uneven",
            f"(a, x) = ({a:g}, {x:g}); {even.max():.0%} and {uneven.max():.0%}",
            winners == [(A[0], X[-1])] * 2 and uneven.max() > even.max(),
        )
