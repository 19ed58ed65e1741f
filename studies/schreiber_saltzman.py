"""Schreiber and Saltzman (2009): predators and prey that move into a sink.

American Naturalist 174: 68-81. We have only Appendix B, whose two matrices define the model, and
the outcomes that the abstract reports. Every parameter value is ours, not the paper's.
"""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, GREY, INK, VERMILION, Study
from scipy.integrate import solve_ivp

import evodyn as ed

model = ed.load_model("schreiber_saltzman")
TOL = 1e-6


def local_growth(p, N, P):
    """The diagonals of the two matrices before movement, over (species, habitat)."""
    attack = p["a"] / (1 + p["h"] * p["a"] * N)
    prey = np.array([p["b1"] * (1 - N[0] / p["K1"]) - p["d1"], p["r2"]]) - attack * P
    return np.array([prey, p["theta"] * attack * N - [p["delta_1"], p["delta_2"]]])


def by_definition(p, resident, mutants):
    """Both invasion exponents from Appendix B's linear equations, by SciPy alone."""
    p = {name: float(value) for name, value in p.items()}
    rates = np.array([[resident["m"], *mutants], [resident["mu"], *mutants]])[..., None]

    def change(t, y):
        logs = y.reshape(2, -1, 2)  # over (species, type, habitat); type 0 is the resident
        local = local_growth(p, *np.exp(logs[:, 0]))
        return (local[:, None] + rates * np.expm1(logs[..., ::-1] - logs)).ravel()

    def prey_rises(t, y):
        return y[0]

    prey_rises.direction = 1
    start = np.zeros(2 * rates.size)
    run = solve_ivp(change, (0, 400), start, "LSODA", events=prey_rises, rtol=1e-10, atol=1e-10)
    # Over a whole cycle the limit in the definition is reached exactly.
    times, states = (run.t_events[0], run.y_events[0])
    if len(times) < 2 or times[-1] < 300:  # an equilibrium, where any interval will do
        times, states = run.t, run.y.T
    growth = (states[-1] - states[-2]) / (times[-1] - times[-2])
    return growth.reshape(2, -1, 2)[:, 1:, 0]


def exponents(study):
    """The invasion exponents of prey and predator, at an equilibrium and on a cycle."""
    resident, fine = {"m": 0.02, "mu": 0.1}, np.linspace(0, 1, 101) ** 2 / 2
    mutants = np.array([0.005, 0.05, 0.2, 0.45])
    figure, axes = plt.subplots(1, 2, figsize=(8.6, 3.5))
    for ax, K1, kind in zip(axes, (2.5, 10), ("equilibrium", "cycle"), strict=True):
        habitat = model.with_params(K1=K1)
        found = ed.attractor(habitat, resident, kind=kind)
        expected, curves = by_definition(habitat.params, resident, mutants), []
        for row, (name, trait, colour) in enumerate(
            (("prey", "m", GREEN), ("predator", "mu", VERMILION))
        ):
            gap = np.abs(ed.invasion_fitness(found, {trait: mutants}).value - expected[row]).max()
            study.check(
                f"The {name}'s invasion exponent, {kind} (K₁ = {K1:g})",
                "the growth rate of ‖Φ(t)‖",
                f"within {gap:.0e} of direct integration",
                gap < 1e-6,
            )
            curves.append(ed.invasion_fitness(found, {trait: fine}).value)
            ax.plot(fine, curves[-1], color=colour, label=name)
            ax.plot(mutants, expected[row], "o", color=colour, ms=4)
            ax.plot(resident[trait], 0, "|", color=colour, ms=12, mew=2)
        if kind == "equilibrium":
            claim = "At an equilibrium both exponents fall with the mutant's dispersal"
            study.check(claim, "strictly", f"at all {fine.size} values", np.diff(curves) < 0)
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        ax.set(xlabel="the mutant's dispersal", title=f"{kind.capitalize()}, $K_1$ = {K1:g}")
    axes[0].set_ylabel("invasion exponent")
    axes[0].plot([], [], "o", color=INK, ms=4, label="direct integration")
    axes[0].plot([], [], "|", color=INK, ms=10, mew=2, label="resident")
    axes[0].legend()
    study.save(figure, "exponents")


def networks(study):
    """A mutant's fitness among n patches is the Perron root of D + mM."""
    random, mutants = np.random.default_rng(2009), np.linspace(0, 1, 41) ** 2 * 3
    figure, ax = plt.subplots(figsize=(5.2, 3.5))
    falls, gaps = [], []
    for n, colour in zip(study.pick((3, 5, 12), (5,)), (BLUE, VERMILION, GREEN), strict=False):
        patches = ed.load_model("n_patch_dispersal", patches=n)
        for index in range(study.pick(50, 10)):
            links = random.exponential(size=(n, n)) * (random.uniform(size=(n, n)) < 0.3)
            links += 0.2 * np.roll(np.eye(n), 1, axis=0)  # a one-way ring makes M irreducible
            M = links - np.diag(links.sum(axis=0))
            r, K = random.uniform(0.2, 2, n), random.uniform(10, 100, n)
            found = ed.attractor(patches.with_params(r=r, K=K, M=M), {"eps": 0.5})
            fitness = ed.invasion_fitness(found, {"eps": mutants}).value
            D = np.diag(r * (1 - found.mean["N"][0] / K))
            roots = [np.linalg.eigvals(D + m * M).real.max() for m in mutants]
            falls.append(np.all(np.diff(fitness) < 0))
            gaps.append(np.abs(fitness - roots).max())
            if index < 8:
                ax.plot(
                    mutants, fitness, color=colour, lw=0.8, label=None if index else f"{n} patches"
                )
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    ax.set(xlabel="$m$ (the resident has 0.5)", ylabel="Perron root of $D + mM$")
    ax.legend()
    study.save(figure, "networks")
    study.check(
        "The Perron root of D + mM falls with m",
        "for irreducible M and unequal D",
        f"in {sum(falls)} of {len(falls)} random networks; within {max(gaps):.0e} of NumPy's",
        all(falls) and max(gaps) < 1e-8,
    )


def outcome_map(study):
    """Enrichment against the predator's mortality in the sink, with sedentary prey."""
    over = {"K1": (2, 18), "delta_2": study.pick((0.03, 0.3), (0.149, 0.151))}
    diagram = ed.regimes(model, "mu", over, points=study.pick(41, (9, 3)))
    study.save(ed.plot(diagram), "map")

    ess = diagram.globally_uninvadable == True  # noqa: E712
    sedentary, dispersing = ((ess & at).any("strategy") for at in (diagram.mu == 0, diagram.mu > 0))
    stable, neither = diagram.kind.isel(strategy=0) == "equilibrium", ~sedentary & ~dispersing
    for claim, where, holds in (
        ("Abstract: with a stable source, staying put is the ESS", stable, sedentary),
        ("Abstract: a cycling source can give a dispersing ESS", dispersing, ~stable),
        ("A cycling source with a sedentary ESS", ~stable & sedentary, ~dispersing),
        ("A cycling source where every single strategy can be invaded", neither, ~stable),
    ):
        known = claim.startswith("Abstract")
        study.check(
            claim,
            "yes" if known else "not in Appendix B",
            f"at {int(where.sum())} of {where.size} points",
            (holds & ~diagram.undecided).values[where.values],
            verdict="reproduced" if known else "ours alone",
        )
    hopf = diagram.boundary_K1.values[diagram.boundary_kind == "kind"]
    gap = np.nanmax(np.abs(hopf - 3.3))
    claim = "The source begins to cycle at K₁ = 3.3"
    study.check(claim, "closed form", f"within {gap:.0e}", gap < 1e-6)
    assembly(study, diagram)


def assembly(study, diagram):
    """Where evolution from μ = 0 ends along one line of the diagram."""
    edges = []
    for index in np.flatnonzero(diagram.boundary_kind == "global-stability"):
        curve = diagram[["boundary_K1", "boundary_delta_2"]].isel(boundary=index).dropna("point")
        curve = curve.sortby("boundary_delta_2")
        edges.append(np.interp(0.15, curve.boundary_delta_2, curve.boundary_K1))
    first, last = sorted(edges)
    richness = np.array(study.pick(np.arange(3, 14.1, 0.5), [8, 14]))
    ends = [
        ed.assemble(model.with_params(K1=K1, delta_2=0.15), {"mu": 0}, tol=TOL) for K1 in richness
    ]
    rates = [np.atleast_1d(end.traits["mu"]) for end in ends]
    morphs, between = np.array([one.size for one in rates]), (first < richness) & (richness < last)
    study.check(
        "Abstract: or a sedentary and a dispersing type",
        "yes",
        f"at δ₂ = 0.15, where no single strategy resists: K₁ from {first:.3f} to {last:.3f}",
        between.any()
        and all(morphs == 1 + between)
        and all(one.min() == 0 for one in rates if one.size > 1)
        and all(end.globally_uninvadable for end in ends),
        verdict="reproduced",
    )
    study.check(
        "Abstract: enrichment can reduce the diversity of strategies",
        "yes",
        f"at δ₂ = 0.15, two morphs give way to one beyond K₁ = {last:.3f}",
        morphs[richness > last] == 1,
        verdict="reproduced",
    )
    figure, ax = plt.subplots(figsize=(5.2, 3.2))
    ax.axvspan(first, last, color=GREY, alpha=0.2, lw=0, label="no single ESS")
    ax.plot(np.repeat(richness, morphs), np.concatenate(rates), "o", color=BLUE, ms=4)
    ax.set(xlabel="enrichment $K_1$", ylabel=r"evolved $\mu$", title=r"Along $\delta_2$ = 0.15")
    ax.legend()
    study.save(figure, "assembly")


def sinks_everywhere(study):
    """At the dispersing ESS the predator would decline in either habitat alone."""
    strategy = ed.singular_strategy(model, {"mu": 0.1}, tol=TOL)
    cycle = strategy.attractor
    run = ed.simulate(model, strategy.traits, until=cycle.period, start=cycle)
    states = zip(run.N.values.reshape(-1, 2), run.P.values.reshape(-1, 2), strict=True)
    growth = np.mean([local_growth(model.params, N, P)[1] for N, P in states][1:], axis=0)
    study.check(
        f"Abstract: mean growth in source and sink at the ESS μ = {strategy.traits['mu']:.4f}",
        "both negative",
        growth,
        (growth < 0).all() and strategy.globally_uninvadable,
        verdict="reproduced",
    )


def coevolution(study):
    """Both species' dispersal evolves at once."""
    figure, axes = plt.subplots(2, 2, figsize=(8.6, 6.2))
    mutants = np.linspace(0, 1, 101) ** 2
    cases = (
        ("mild", 0.1, "mu", [(0.2, 0.05), (0.3, 0.3), (0.05, 0.25)]),
        ("deadly", 1, "m", [(0.3, 0.05), (0.08, 0.02)]),
    )
    for (name, delta_2, mover, starts), (plane, landscape) in zip(cases, axes.T, strict=True):
        habitat, ends, outcomes = model.with_params(delta_2=delta_2), [], []
        for m, mu in study.pick(starts, starts[:1]):
            path = ed.evolve(habitat, {"m": m, "mu": mu}, tol=TOL)
            plane.plot(
                path.m, path.mu, color=BLUE, marker="o", mfc="white", markevery=[0], clip_on=False
            )
            ends.append([path.m.values[-1, 0], path.mu.values[-1, 0]])
            outcomes.append(path.attrs["outcome"])
        end = dict(zip(("m", "mu"), ends[0], strict=True))
        plane.plot(*ends[0], "o", color=INK, clip_on=False, zorder=5)
        plane.set(xlabel="prey's $m$", ylabel=r"predator's $\mu$", xlim=(0, 0.33), ylim=(0, 0.33))
        plane.set_title(rf"A {name} sink, $\delta_2$ = {delta_2:g}")
        found, best = ed.attractor(habitat, end), []
        for trait, label, colour in ("m", "prey", GREEN), ("mu", "predator", VERMILION):
            fitness = ed.invasion_fitness(found, {trait: mutants}).value
            landscape.plot(mutants, fitness, color=colour, label=label)
            best.append(fitness.max())
        landscape.axhline(0, color=GREY, lw=0.6, zorder=0)
        landscape.set(xlabel="the mutant's dispersal", ylabel="invasion exponent at the end")
        study.check(
            f"Coevolution with a {name} sink (δ₂ = {delta_2:g})",
            "not in Appendix B",
            f"m = {end['m']:.4f}, μ = {end['mu']:.4f}; no mutant invades",
            set(outcomes) == {"boundary"}
            and np.allclose(ends, ends[0], atol=1e-4)
            and [trait for trait in end if end[trait] > 0] == [mover]
            and max(best) < TOL,
            verdict="ours alone",
        )
    axes[1, 0].legend()

    deadly = model.with_params(delta_2=1)
    path = ed.evolve(deadly, {"m": 0.3, "mu": 0.3}, tol=TOL)
    axes[0, 1].plot(
        path.m, path.mu, color=GREY, marker="o", mfc="white", markevery=[0, -1], clip_on=False
    )
    stuck = {trait: path[trait].values[-1, 0] for trait in ("m", "mu")}
    escape = ed.invasion_fitness(ed.attractor(deadly, stuck), {"m": mutants}).value.max()
    study.check(
        "The same, starting from m = μ = 0.3",
        "not in Appendix B",
        f"m = {stuck['m']:g}, μ = {stuck['mu']:g}; prey mutants invade at up to {escape:.3f}",
        stuck == {"m": 0, "mu": 0} and escape > 0.01,
        verdict="ours alone",
    )
    study.save(figure, "coevolution")

    coalition = ed.assemble(model.with_params(delta_2=0.2), {"mu": 0}, tol=TOL)
    fitness = ed.invasion_fitness(coalition.attractor, {"m": mutants}).value
    study.check(
        f"The predators' coalition (0, {np.max(coalition.traits['mu']):.4f}) at δ₂ = 0.2",
        "not in Appendix B",
        f"prey with m = {mutants[fitness.argmax()]:.2f} invade it, at rate {fitness.max():.3f}",
        np.size(coalition.traits["mu"]) == 2 and fitness.max() > 0.01,
        verdict="ours alone",
    )


if __name__ == "__main__":
    study = Study(__doc__)
    print("The parameter values of this study are ours, not the paper's.")
    for text, part in {
        "Invasion exponents": exponents,
        "Random networks": networks,
        "The map of outcomes": outcome_map,
        "The dispersing ESS": sinks_everywhere,
        "Coevolution": coevolution,
    }.items():
        study.step(text)
        part(study)
    study.finish()
