"""Wilson (2001): when it pays to disperse from a source into a sink.

Evolutionary Ecology Research 3: 15-25. The paper is algebra alone, so the parameter values and the
figures are ours.
"""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREEN, GREY, INK, VERMILION, Study
from scipy.optimize import brentq

import evodyn as ed

model = ed.load_model("wilson_source_sink")


def sink_at_ess(p, last=1):
    """p₂* of equation 7. Equation 8 is printed with `last` = −1."""
    return 1 - p["S"] - p["m2"] / (p["lambda_2"] * (p["I"] * (p["alpha"] * p["beta"] - 1) + last))


def equation_7(p):
    return np.array([p["S"] - p["m1"] / p["lambda_1"], sink_at_ess(p)])


def equation_8(p, last=1):
    source = p["S"] * p["lambda_1"] - p["m1"]
    return p["I"] * p["lambda_2"] * p["beta"] / source * sink_at_ess(p, last)


def random_habitats(count):
    """Models in which habitat 1 is a source and habitat 2 a sink."""
    draw = np.random.default_rng(2001).uniform
    for _ in range(count):
        S, lambda_1, lambda_2 = draw(0.2, 0.8), draw(1, 4), draw(0.5, 2)
        yield model.with_params(
            S=S,
            lambda_1=lambda_1,
            lambda_2=lambda_2,
            m1=draw(0.1, 0.9) * S * lambda_1,
            m2=draw(1.05, 2) * (1 - S) * lambda_2,
            I=draw(0.05, 1),
            alpha=draw(0.3, 3),
            beta=draw(0.3, 3),
        )


def invasion(study, habitats):
    """Conditions 5 and 6, against the sign of invasion fitness."""
    mutants = np.array([0.01, 0.25, 0.5, 0.75, 1])
    fifth, sixth, invaded = [], [], []
    for habitat in habitats:
        p = habitat.params
        sedentary = ed.attractor(habitat, {"E": 0})
        invades = ed.invasion_fitness(sedentary, {"E": mutants}).value > 0
        sixth.append(np.all(invades == (sink_at_ess(p) > 0)))
        invaded.append(invades.any())
        for E in 0.1, 0.4, 0.9:
            resident = ed.attractor(habitat, {"E": E})
            if resident.kind == "extinct":
                continue
            p1, p2 = resident.mean["p"][0]
            condition = (mutants - E) * (
                p["I"] * p["lambda_2"] * p["beta"] * p2 - E * p["lambda_1"] * p1
            )
            fitness = ed.invasion_fitness(resident, {"E": mutants}).value
            fifth.extend(np.sign(fitness) == np.sign(condition))
    study.check(
        "Condition 5 says which mutants invade",
        "(E_I − E_R)(Iλ₂βp₂ − E_Rλ₁p₁) > 0",
        f"{sum(fifth)} of {len(fifth)} pairs",
        fifth,
    )
    study.check(
        "Condition 6 says when E = 0 is invaded",
        "K > m₂/(λ₂[I(αβ − 1) + 1])",
        f"{sum(sixth)} of {len(sixth)} models; {sum(invaded)} are invaded",
        all(sixth) and 0 < sum(invaded) < len(invaded),
    )
    lacking = model.with_params(I=0, alpha=3, beta=3), model.with_params(I=1, alpha=2, beta=0.5)
    ends = [ed.singular_strategy(one, {"E": 0.2}).traits["E"] for one in lacking]
    study.close("Conclusion 1: E* with I = 0, and with αβ = 1", [0, 0], ends)


def default_strategy(study):
    """The strategy at the default parameters, and in what sense it is stable."""
    strategy = ed.singular_strategy(model, {"E": 0.2})
    best = strategy.traits["E"]
    study.close(
        "Equation 7 at the defaults", equation_7(model.params), strategy.attractor.mean["p"][0]
    )
    study.close("Equation 8 at the defaults, with + 1", equation_8(model.params), best)
    other = model.with_params(alpha=2.5)
    found = ed.singular_strategy(other, {"E": 0.2}).traits["E"]
    study.check(
        "Equation 8 as printed, at α = 2.5",
        equation_8(other.params, last=-1),
        found,
        np.isclose(found, equation_8(other.params)),
        verdict="misprint: − 1 should be + 1",
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.8))
    values = np.linspace(0, 1, study.pick(81, 21))
    ed.plot(ed.pairwise_invasibility(model, "E", values), ax=left, strategies=[strategy])
    ends = []
    for start in 0.02, 0.95:
        path = ed.evolve(model, {"E": start})
        right.plot(path.time, path.E, color=BLUE)
        ends.append(path.E.values[-1, 0])
    right.axhline(best, color=GREY, lw=0.8, ls="--", label="equation 8")
    right.set(xlabel="evolutionary time", ylabel="$E$", xlim=(0, 60), ylim=(0, 1))
    right.legend()
    study.save(figure, "invasion")
    study.close("E* is reached from below and from above", [best, best], ends, rtol=1e-5)
    largest = np.abs(ed.invasion_fitness(strategy.attractor, {"E": values}).value).max()
    study.check(
        "E* resists invasion",
        "an ESS",
        f"{strategy.label}: no mutant's fitness differs from 0 by 1e-8",
        strategy.label == "neutral" and strategy.convergence_stable and largest < 1e-8,
        verdict="only weakly",
    )


def across_parameters(study, habitats):
    """Equations 7 and 8, the case E* = 1, and the occupancy that evolution leaves."""
    strategies = [ed.singular_strategy(habitat, {"E": 0.01}) for habitat in habitats]
    found = np.array([one.traits["E"] for one in strategies])
    occupied = np.array([one.attractor.mean["p"][0] for one in strategies])
    formula = np.array([equation_8(habitat.params) for habitat in habitats])
    seventh = np.array([equation_7(habitat.params) for habitat in habitats])
    inside, above = (formula > 0) & (formula < 1), formula > 1

    for claim, gaps in (
        ("Equation 8 across random models", np.abs(found - np.clip(formula, 0, 1))),
        ("Equation 7 wherever 0 < E* < 1", np.abs(occupied - seventh)[inside]),
    ):
        ours = f"{len(gaps)} models, within {gaps.max():.0e}"
        study.check(claim, "closed form", ours, gaps < 1e-6)
    held = [one.label == "css" and one.at_bound == ("E",) for one in np.array(strategies)[above]]
    study.check(
        "Where equation 8 exceeds 1",
        "E* = 1",
        f"a CSS at the bound in {sum(held)} of {above.sum()} models",
        (found[above] == 1) & held,
    )
    study.check(
        "The source's occupancy where E* = 1",
        "not given",
        "above that of equation 7",
        (occupied[:, 0] > seventh[:, 0])[above],
        verdict="new",
    )
    gain = (occupied.sum(axis=1) - seventh[:, 0])[formula > 0]
    study.check(
        "Total occupancy at E* > 0, against E = 0",
        "always higher",
        f"higher in {(gain > 0).sum()} of {gain.size} models",
        gain > 0,
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.5))
    left.plot([-0.5, 0, 1, 2], [0, 0, 1, 1], color=GREY, lw=0.8)
    left.plot(formula, found, "o", ms=4)
    left.set(xlabel="equation 8", ylabel="computed $E^*$", xlim=(-0.5, 2))
    right.axline((0, 0), slope=1, color=GREY, lw=0.8)
    right.plot(seventh[inside], occupied[inside], "o", ms=4, label=["source", "sink"])
    right.plot(
        seventh[above, 0],
        occupied[above, 0],
        "o",
        ms=4,
        color=BLUE,
        mfc="none",
        label="source, $E^* = 1$",
    )
    right.set(xlabel="equation 7", ylabel="computed occupancy")
    right.legend()
    study.save(figure, "equations")


def trends(study):
    """Conclusion 2, and the ends of the range in which 0 < E* < 1."""

    def measure(habitat):
        return {"best": ed.singular_strategy(habitat, {"E": 0.01}).traits["E"]}

    def formula(name, values):
        return equation_8({**model.params, name: values})

    figure, axes = plt.subplots(1, 5, figsize=(9, 2.7), sharey=True)
    # Each range runs in the direction in which E* should rise.
    sweeps = {
        "alpha": ("(i): larger α", "α", 0.5, 6),
        "beta": ("(i): larger β", "β", 0.3, 3),
        "I": ("(ii): more back-migration", "$I$", 0, 1),
        "S": ("(iii): more sink habitat", "$S = 1 - K$", 0.8, 0.25),
        "m1": ("(iv): a source nearer to a sink", "$m_1$", 0.05, 0.75),
    }
    for ax, (name, (claim, symbol, *ends)) in zip(axes, sweeps.items(), strict=True):
        values, fine = np.linspace(*ends, study.pick(15, 4)), np.linspace(*ends, 200)
        E = ed.survey(model, {name: values}, measure).best.values
        study.check(
            f"Conclusion 2{claim}",
            "E* rises",
            f"{E[0]:.3g} to {E[-1]:.3g}, as {name} goes from {ends[0]:g} to {ends[1]:g}",
            (np.diff(E) >= 0).all()
            and E[-1] > E[0]
            and np.allclose(E, np.clip(formula(name, values), 0, 1)),
        )
        ax.plot(fine, np.clip(formula(name, fine), 0, 1), color=GREY, lw=1, label="equation 8")
        ax.plot(values, E, "o", color=BLUE, ms=3, label="computed")
        ax.set_xlabel(symbol)
    axes[0].set_ylabel("$E^*$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    study.save(figure, "trends")

    if study.quick:  # Tracking compiles kernels of its own.
        return
    curve = ed.track(model, {"E": 0.2}, {"beta": (0.3, 3)}, steps=8)
    study.close(
        "The β at which E* leaves 0 and reaches 1, by condition 6 and equation 8",
        [brentq(lambda beta, E=E: formula("beta", beta) - E, 0.3, 3) for E in (0, 1)],
        curve.event_at.values[curve.event.values == "bound"],
    )


def dependence(study):
    """Conclusion 3: the source evolves to need the migrants that return from its sink."""
    habitat = model.with_params(alpha=4)
    p = habitat.params
    needy = 1 - p["m1"] / (p["lambda_1"] * p["S"])  # above this E the source cannot keep itself up
    path = ed.evolve(habitat, {"E": 0})
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.4))
    left.plot(path.time, path.E, color=INK)
    left.axhline(needy, color=GREY, lw=0.8, ls="--")
    left.text(59, needy - 0.02, "above this the source needs the sink", ha="right", va="top")
    left.set(xlabel="evolutionary time", ylabel="$E$", xlim=(0, 60), title="Emigration evolves")

    evolved, barrier, fates = path.E.values[-1, 0], habitat.with_params(beta=0), []
    for E, style in (0, "--"), (evolved, "-"):
        before = ed.attractor(habitat, {"E": E})
        run = ed.simulate(barrier, {"E": E}, until=30, start=before)
        time, occupancy = [-5, *run.time.values], run.p.values.reshape(-1, 2)
        occupancy = np.vstack([occupancy[0], occupancy])
        right.plot(time, occupancy[:, 0], style, color=GREEN, label=f"source, $E$ = {E:.2g}")
        if E:
            right.plot(time, occupancy[:, 1], color=VERMILION, label=f"sink, $E$ = {E:.2g}")
        fates.append(ed.attractor(barrier, {"E": E}, start=before).kind)
    right.axvline(0, color=GREY, lw=0.6)
    right.set(xlabel="time", ylabel="occupancy", title="A barrier stops back-migration at time 0")
    right.legend()
    study.save(figure, "dependence")
    study.check(
        "Conclusion 3: the evolved source needs its sink (α = 4)",
        "dies out behind a barrier",
        f"E = 0: {fates[0]}; E* = {evolved:.4f}: {fates[1]}",
        evolved > needy and fates == ["equilibrium", "extinct"],
    )


if __name__ == "__main__":
    study = Study(__doc__)
    habitats = list(random_habitats(study.pick(100, 15)))
    study.step("Conditions 5 and 6")
    invasion(study, habitats)
    study.step("Equations 7 and 8")
    default_strategy(study)
    across_parameters(study, habitats)
    study.step("Conclusion 2")
    trends(study)
    study.step("Conclusion 3")
    dependence(study)
    study.finish()
