"""The covariance of fitted parameters, and what a user should know before trusting it."""

from collections.abc import Iterator

import numpy as np

from evodyn._fitting.least_squares import Linear
from evodyn._fitting.predictions import Trial
from evodyn._fitting.unknowns import describe
from evodyn._model.vectors import simplices_among

ENTANGLED = 1e3  # the variance inflation beyond which parameters count as inseparable
LISTED = 4  # conditions in one sentence
CLOSED = 0.1  # of the squared residuals: shares whose sums miss 1 by less were made to sum to it
MISFIT = 1e-6  # the chance of so large a χ², below which the errors cannot be right


def covariance_of(trial: Trial) -> np.ndarray:
    """The covariance to first order, with infinite variance for what the data do not determine.

    Without measurement errors, the variance of each trait is estimated from its own residuals.
    """
    linear = Linear(trial)
    problem = trial.problem
    variances = np.ones(len(trial.residual))
    freedom = _freedom(trial)
    if problem.data.errors is None:
        names = np.array([entry.name for entry in problem.data.traits])[np.nonzero(problem.seen)[1]]
        spare = round(freedom.sum()) - linear.rank
        pooled = trial.loss / spare if spare > 0 else np.nan
        for rows in (names == name for name in np.unique(names)):
            own = np.sum(freedom[rows] - linear.leverage[rows])
            variances[rows] = np.sum(trial.residual[rows] ** 2) / own if own > 0.5 else pooled
    else:
        variances /= freedom
    inverse = linear.inverse
    # The solver's own error matters under chaos or noise, where the cases share their draws.
    solver = np.abs(inverse) @ trial.error / 2
    covariance = inverse * variances @ inverse.T + np.diag(solver**2)
    lost = linear.undetermined
    covariance[lost, :] = covariance[:, lost] = np.nan
    covariance[lost, lost] = np.inf
    return covariance


def _freedom(trial: Trial) -> np.ndarray:
    """How much of a degree of freedom each residual has. Of n shares that sum to 1, n − 1 are free.

    Shares that were measured one by one miss that sum by as much as they miss the model.
    """
    problem = trial.problem
    data = problem.data
    freedom = np.ones(data.values.shape)
    order = [(entry.name, entry.place[0] if entry.place else 0) for entry in data.traits]
    for group in simplices_among(problem.model._structure.vectors, order).groups:
        whole = problem.seen[:, group].all(axis=1)
        values, fitted = data.values[whole][:, group], trial.fitted[whole][:, group]
        if not np.allclose(fitted.sum(axis=1), 1):  # Some shares were not observed.
            continue
        if np.sum((values.sum(axis=1) - 1) ** 2) <= CLOSED * np.sum((values - fitted) ** 2):
            freedom[np.ix_(whole, group)] = 1 - 1 / len(group)
    return freedom[problem.seen]


def cautions(trial: Trial) -> Iterator[str]:
    """A sentence for each reason to doubt the fit."""
    from scipy.special import chdtrc

    linear = Linear(trial)
    problem = trial.problem
    unknowns, data = problem.unknowns, problem.data

    def named(chosen: np.ndarray) -> str:
        return " and ".join(str(unknowns.entries[i]) for i in np.flatnonzero(chosen))

    if linear.inert.any():
        why = " A bound holds the fitted traits." if trial.held.any() else ""
        yield (
            f"The data cannot identify {named(linear.inert)}, on which the evolved traits do not "
            f"depend here.{why} Its value means nothing, and its standard error is infinite."
        )
    inflation = ((linear.inverse * linear.units[:, None]) ** 2).sum(axis=1)
    if (tied := linear.undetermined & ~linear.inert).any():
        yield (
            f"The data cannot separate {named(tied)}: only a combination is identifiable, so the "
            "standard errors are infinite. Fix one of them, or observe under other conditions."
        )
    if (tied := (inflation > ENTANGLED) & ~linear.undetermined).any():
        yield (
            f"The data can hardly separate {named(tied)}: their estimates are almost perfectly "
            "correlated. Fix one of them, or observe under a wider range of conditions."
        )
    if (bounded := (trial.values == unknowns.low) | (trial.values == unknowns.high)).any():
        yield f"The fit stopped at a bound of {named(bounded)}. The standard errors ignore it."
    answers = trial.attracting()
    for answer, verb in (False, "is not attracting"), (None, "may not be attracting"):
        if cases := [case for case, found in enumerate(answers) if found is answer]:
            settings = [describe(data.conditions, problem.cases[case]) for case in cases[:LISTED]]
            where = f" at {'; '.join(settings)}" if data.conditions else ""
            if len(cases) > LISTED:
                where += " and elsewhere"
            yield (
                f"The fitted strategy {verb} (convergence stable){where}, so evolution would not "
                "lead to the observed values. Try other first guesses, or guess= for the traits."
            )
    spare = len(trial.residual) - linear.rank
    if data.errors is not None and chdtrc(max(spare, 1), trial.loss) < MISFIT:
        yield (
            f"The model misses the data by far more than their errors (a chi-square of "
            f"{trial.loss:.4g} on {spare} degrees of freedom), so the standard errors are too "
            "small."
        )
