"""Sharing a budget of habitat among sites, when dispersal will evolve.

Gadgil's (1971) three sites have seasons out of phase: mild, moderate and harsh ones here. Their
mean capacities sum to 1,800, and each keeps a tenth at least. `jax.grad` and optax maximise the
mean population, once with dispersal fixed at today's value and once at the value that will evolve.
The table's "Paper" column holds what each check expects.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from _report import BLUE, INK, VERMILION, Study

import evodyn as ed

study = Study(__doc__)
BUDGET, LEAST = 1800.0, 0.1
EQUAL = np.full(3, 1 / 3)
model = ed.load_model("gadgil_dispersal").with_params(v=[0.3, 0.5, 0.7], y=BUDGET * EQUAL)
today = ed.singular_strategy(model, {"a": 0.4}).traits


def built(shares):
    return model.with_params(y=BUDGET * shares)


def at_once(shares):
    return ed.attractor(built(shares), today).mean["N"].sum()


def once_evolved(shares):
    return ed.singular_strategy(built(shares), today).attractor.mean["N"].sum()


def climb(population, shares):
    """Projected gradient ascent. Returns every design on the way."""
    optimizer, path = optax.sgd(0.3), [shares]
    state = optimizer.init(shares)
    while len(path) < 200:
        updates, state = optimizer.update(-jax.grad(population)(shares) / BUDGET, state)
        spare = optax.apply_updates(shares, updates) - LEAST
        shares = LEAST + optax.projections.projection_simplex(spare, 1 - 3 * LEAST)
        path.append(np.asarray(shares))
        if np.abs(path[-1] - path[-2]).max() < study.pick(1e-4, 2e-3):
            return np.array(path)
    raise RuntimeError("The design did not converge.")


def shown(shares):
    return " : ".join(f"{100 * share:.1f}" for share in shares)


study.step("the design that ignores evolution")
naive = climb(at_once, EQUAL)
study.step("designs that expect it, from equal shares and from favouring the mild site")
starts = EQUAL, np.array([0.6, 0.2, 0.2])
paths = [climb(once_evolved, start) for start in starts]
local, best = paths[0][-1], max((path[-1] for path in paths), key=once_evolved)

study.step("every design on a grid, without derivatives")
n = study.pick(12, 4)
grid = np.array([(i, j, n - i - j) for i in range(n + 1) for j in range(n + 1 - i)])
grid = LEAST + (1 - 3 * LEAST) * grid / n
before, after = (np.array([count(shares) for shares in grid]) for count in (at_once, once_evolved))

turn = np.array([1.0, 0, -1])
difference = (once_evolved(EQUAL + 1e-5 * turn) - once_evolved(EQUAL - 1e-5 * turn)) / 2e-5
slope, blind = (jax.grad(count)(EQUAL) @ turn for count in (once_evolved, at_once))
study.close(
    "Moving habitat from the harsh site to the mild: jax.grad", difference, slope, rtol=1e-5
)
study.check(
    "Ignoring evolution misjudges that slope",
    "",
    f"{blind:.1f}, against {slope:.1f}",
    abs(blind - slope) > 0.1 * abs(slope),
    verdict="new",
)
for claim, count, design, rivals in (
    ("Ignoring evolution", at_once, naive[-1], before),
    ("Expecting evolution", once_evolved, best, after),
):
    study.check(
        f"{claim}, the best shares are {shown(design)}, and beat the grid",
        f"at least {rivals.max():.1f}",
        f"{count(design):.1f}",
        count(design) >= rivals.max() - 1e-6,
    )
outcome = ed.evolve(built(best), today)["a"].values[-1, 0]
strategy = ed.singular_strategy(built(best), today)
study.close(
    "Under that design, dispersal does evolve away", outcome, strategy.traits["a"], atol=1e-6
)
for claim, design, least in (
    (f"The nearest improvement, {shown(local)}, gains little", local, 0),
    ("The best design gains over 4%", best, 0.04),
):
    gain = once_evolved(design) / once_evolved(naive[-1]) - 1
    study.check(
        f"{claim} on the design that ignores evolution",
        "",
        f"{once_evolved(design):.1f}, against {once_evolved(naive[-1]):.1f}",
        least < gain < least + 0.02,
        verdict="new",
    )
study.check(
    "Until dispersal has evolved, the best design holds under half as many",
    "",
    f"{at_once(best):.1f}, against {at_once(naive[-1]):.1f}",
    at_once(best) < at_once(naive[-1]) / 2,
    verdict="new",
)

figure, axes = plt.subplots(1, 2, figsize=(10, 4.3), sharey=True)
titles = f"Dispersal stays at {today['a']:.3f}", "Dispersal has evolved"
for ax, values, climbs, title in zip(axes, (before, after), ([naive], paths), titles, strict=True):
    shading = ax.tricontourf(*grid[:, :2].T, values, 12, cmap="YlGn_r", alpha=0.8)
    figure.colorbar(shading, label="mean population")
    for path in climbs:
        ax.plot(*path[:, :2].T, ".-", color=INK, markersize=3, linewidth=0.8)
    ax.plot(*naive[-1, :2], "o", color=VERMILION, label="best if evolution is ignored")
    ax.plot(*best[:2], "*", color=BLUE, markersize=13, label="best once it has evolved")
    ax.set(xlabel="share of the mild site", title=title, xlim=(0.07, 0.83), ylim=(0.07, 0.83))
axes[0].set_ylabel("share of the moderate site")
axes[1].plot([], [], ".-", color=INK, markersize=3, linewidth=0.8, label="gradient ascent")
axes[1].legend()
study.save(figure, "habitat")
study.finish()
