"""Inferring the sink's mortality from evolved dispersal rates.

Synthetic predators, in the model of Schreiber and Saltzman (2009), have evolved at four levels of
enrichment, and their dispersal is measured with noise. `ed.fit` recovers the mortality δ₂, and is
not told the size of the noise. The table's "Paper" column holds what each check expects.

A few dozen fits say little about coverage. So the same estimator also runs on an interpolant of
μ*(δ₂), which uses no derivative from evodyn. It must agree with every real fit, standard error
included, and then stands in for it on 20,000 data sets.
"""

import matplotlib.pyplot as plt
import numpy as np
from _report import BLUE, GREY, INK, VERMILION, Study
from numpy.polynomial import chebyshev
from scipy import stats

import evodyn as ed

study = Study(__doc__)
model = ed.load_model("schreiber_saltzman")
TRUTH, NOISE, SPAN = 0.1, 0.003, 0.014
LEVELS, REPLICATES, SETS = np.array([7.0, 8, 10, 14]), 3, 20_000
K1 = np.repeat(LEVELS, REPLICATES)


def evolved(delta_2):
    models = (model.with_params(K1=level, delta_2=delta_2) for level in LEVELS)
    rates = [ed.singular_strategy(one, {"mu": 0.1}).traits["mu"] for one in models]
    return np.repeat(rates, REPLICATES)


def fit(rates, guess):
    return ed.fit(model, {"K1": K1, "mu": rates}, {"delta_2": guess})


def interpolated_fits(data):
    """Estimates and standard errors for all data sets at once, by Gauss–Newton."""
    estimate = np.full(len(data), TRUTH)
    for _ in range(20):
        at = (estimate - TRUTH) / SPAN
        residual = data - chebyshev.chebval(at, series).T
        slope = chebyshev.chebval(at, chebyshev.chebder(series)).T / SPAN
        estimate = estimate + (slope * residual).sum(axis=1) / (slope**2).sum(axis=1)
    return estimate, np.sqrt((residual**2).sum(axis=1) / (len(K1) - 1) / (slope**2).sum(axis=1))


study.step("the true rates, and their interpolant")
nodes = chebyshev.chebpts1(7)
series = chebyshev.chebfit(nodes, [evolved(TRUTH + SPAN * node) for node in nodes], len(nodes) - 1)
data = evolved(TRUTH) + NOISE * np.random.default_rng(0).normal(size=(SETS, len(K1)))
estimates, errors = interpolated_fits(data)

study.step("one fit, from a distant guess")
first = fit(data[0], 0.04)
estimate, error = first.params["delta_2"], first.stderr["delta_2"]
study.check(
    "From a first guess of 0.04, the fit recovers δ₂ within three standard errors",
    TRUTH,
    f"{estimate:.4f} ± {error:.4f}",
    abs(estimate - TRUTH) < 3 * error,
)

count = study.pick(30, 3)
study.step(f"{count} fits, each from a guess close by")
fits = [first] + [fit(data[i], round(estimates[i], 5)) for i in range(1, count)]
real = np.array([[one.params["delta_2"], one.stderr["delta_2"]] for one in fits]).T
gap = np.abs(real / [estimates[:count], errors[:count]] - 1).max()
claim = f"All {count} fits and their standard errors match the interpolant's"
study.check(claim, "within 1e-4", gap, gap < 1e-4)


def covered(level, estimates, errors):
    return np.abs(estimates - TRUTH) <= stats.t.ppf((1 + level) / 2, len(K1) - 1) * errors


for level in (0.68, 0.95):
    for what, pair in (("real fits", real), ("interpolated fits", (estimates, errors))):
        hits = covered(level, *pair)
        low, high = stats.binom.interval(0.999, len(hits), level)
        study.check(
            f"{level:.0%} intervals that cover the truth, of {len(hits):,} {what}",
            f"{low:,.0f} to {high:,.0f}",
            f"{hits.sum():,} ({hits.mean():.1%})",
            low <= hits.sum() <= high,
        )
spread = np.sqrt(np.mean(errors**2))
study.close("The standard error is the spread of the estimates", estimates.std(), spread, rtol=0.03)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11.5, 3.6))
ed.plot(first, ax=left)
hits, half = covered(0.95, *real), stats.t.ppf(0.975, len(K1) - 1) * real[1]
for chosen, colour in ((hits, BLUE), (~hits, VERMILION)):
    rows = np.flatnonzero(chosen)
    middle.errorbar(rows, real[0, rows], half[rows], fmt="o", markersize=3, color=colour, lw=1)
middle.axhline(TRUTH, color=INK, linewidth=0.8)
middle.set(xlabel="data set", ylabel=r"estimate of $\delta_2$", title="95% intervals from ed.fit")
levels = np.linspace(0.02, 0.99, 25)
right.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
right.plot(levels, [covered(p, estimates, errors).mean() for p in levels], label=f"{SETS:,} sets")
right.plot(levels, [covered(p, *real).mean() for p in levels], ".", label=f"{count} real fits")
right.set(xlabel="claimed coverage", ylabel="actual coverage", title="The errors are honest")
right.legend()
study.save(figure, "coverage")
study.finish()
