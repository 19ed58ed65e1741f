"""The parameters under which observed trait values are the evolved ones."""

import json
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, EvodynError
from evodyn._fitting.cells import counted
from evodyn._fitting.descent import check_optimizer, descend
from evodyn._fitting.least_squares import converge
from evodyn._fitting.observations import observations_of
from evodyn._fitting.predictions import Options, Problem, Trial
from evodyn._fitting.uncertainty import cautions, covariance_of
from evodyn._fitting.unknowns import Unknowns, with_entries
from evodyn._invasion.estimate import Estimate
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model, require_model
from evodyn._model.values import whole
from evodyn._model.vectors import gathered, gathered_names
from evodyn._numerics.progress import progress

if TYPE_CHECKING:
    from xarray import Dataset

STEPS, OPTIMIZER_STEPS = 100, 1000  # by default: of Gauss–Newton, and of an optax optimiser
RESTARTS = 8  # from another strategy, that fits better
BETTER = 1e-3  # the share of the loss by which it must
CURVE = 24  # strategies solved between the conditions, for the figure
WIDE = 50  # the ratio of the conditions, beyond which those strategies are even in the logarithm


class Fit(Displayed):
    """The result of `fit`.

    - `params`, `stderr`: the free parameters and their standard errors, by name. An error is
      infinite where the data do not determine the parameter.
    - `covariance`: a matrix over the free numbers, in the order given.
    - `loss`: the sum of squared residuals. With `errors`, it is χ².
    - `model`: the model with the fitted parameters.
    - `fitted`, `strategies`: the evolved traits, and the `Strategy`, of each row with observations.
    - `remarks`: what was skipped or converted in reading the data, as sentences.
    - `notes`: the warnings, as sentences.
    """

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._problem = trial.problem
        unknowns, data = trial.problem.unknowns, trial.problem.data
        self.covariance = covariance_of(trial)
        self._stderr = np.sqrt(np.diag(self.covariance))
        self.params, self.stderr = map(unknowns.split, (trial.values.copy(), self._stderr.copy()))
        self.loss = trial.loss
        self.model = with_entries(trial.problem.model, unknowns.entries, trial.values)
        self.strategies = [trial.strategies[case] for case in trial.problem.case_of]
        names = dict.fromkeys(entry.name for entry in data.traits)
        rows = [one._entries for one in self.strategies]
        fitted = {name: np.array([row[name] for row in rows]) for name in names}
        self.fitted = gathered(self.model._structure.vectors, fitted)
        self.remarks = list(data.remarks)
        self.notes = [*data.doubts, *cautions(trial)]

    def __repr__(self) -> str:
        rows = zip(self._problem.unknowns.entries, self._trial.values, self._stderr, strict=True)
        lines = [f"{entry} = {Estimate(value, error)}" for entry, value, error in rows]
        return "\n  ".join([self._heading, *lines, *self._comments])

    @property
    def _heading(self) -> str:
        problem = self._problem
        data = self._problem.data
        traits = gathered_names(self.model._structure.vectors, map(str, data.traits))
        head = f"Fit to {problem.seen.sum()} observed {', '.join(traits)}"
        if data.conditions:
            settings = counted(len(problem.cases), "setting")
            head += f", under {settings} of {', '.join(map(str, data.conditions))}"
        return head

    @property
    def _comments(self) -> list[str]:
        data = self._problem.data
        lines = [f"{'sum of squares' if data.errors is None else 'chi-square'}: {self.loss:.6g}"]
        if np.isnan(self._stderr).any():
            lines.append("No residual is left to estimate standard errors from. Give errors=.")
        if data.ignored:
            lines.append(f"ignored columns: {', '.join(data.ignored)}")
        return [*lines, *self.remarks, *self.notes]

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The evolved traits along the one condition that varies, with NaN where there are none."""
        problem, trial = self._problem, self._trial
        varying = np.flatnonzero((problem.cases != problem.cases[0]).any(axis=0))
        if len(varying) != 1 or any(one._found.precision.random for one in trial.strategies):
            return None
        known = problem.cases[:, varying[0]]
        if not np.isfinite(known).all():
            return None
        wide = known.min() > 0 and known.max() > WIDE * known.min()
        along = np.union1d(
            (np.geomspace if wide else np.linspace)(known[0], known[-1], CURVE), known
        )
        curve = np.full((len(along), len(problem.data.traits)), np.nan)
        with progress("Fitted curve", len(along)) as report:
            for index, value in enumerate(along):
                case = np.abs(known - value).argmin()
                found = trial.strategies[case]
                setting = problem.cases[case].copy()
                setting[varying] = value
                try:
                    if value != known[case]:
                        found = problem.solve(trial.values, setting, [problem.resumed(found)])
                    curve[index] = problem.select(found, found._rest.reading.x)
                except EvodynError:
                    continue
                report(index + 1)
        return along, curve

    def _dataset(self) -> "Dataset":
        problem = self._problem
        data = self._problem.data
        own = self.model._structure.own_name
        row, trait, parameter = map(own, ("row", "trait", "parameter"))
        variables = {
            "estimate": (parameter, self._trial.values),
            "stderr": (parameter, self._stderr),
            "covariance": ((parameter, own("parameter_index")), self.covariance),
            "observed": ((row, trait), data.values),
            "fitted": ((row, trait), self._trial.fitted),
        }
        coords = {parameter: problem.unknowns.entries, trait: data.traits}
        if data.errors is not None:
            variables["error"] = (row, trait), data.errors
        variables = {own(name): variable for name, variable in variables.items()}
        for entry, values in zip(data.conditions, data.settings.T, strict=True):
            variables[str(entry)] = row, values
        return dataset_of(
            "fit",
            Community.of(self.model, None),
            variables,
            {dim: list(map(str, entries)) for dim, entries in coords.items()},
            conditions=json.dumps(list(map(str, data.conditions))),
            loss=self.loss,
            remarks=json.dumps(self.remarks),
            notes=json.dumps(self.notes),
            tol=problem.tol,
            seed=problem.seed,
        )


def fit(
    model: Model,
    data: Any,
    free: Mapping[str, Any],
    *,
    optimizer: Any = None,
    bounds: Mapping[str, Any] | None = None,
    errors: Any = None,
    guess: Mapping[str, Any] | None = None,
    steps: int | None = None,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> Fit:
    """Find, by least squares, the parameters under which the observed traits are singular.

    `data` is a dict of columns, a DataFrame, a Dataset or the name of a CSV file. Columns named
    after parameters are conditions, and those named after traits are observations. `free` is
    `{parameter: first guess}`, and `bounds` is `{parameter: (low, high)}`. `errors` are the
    standard errors of the observations: a number, one for each row, a column's title, or a dict of
    those by trait. `guess` says where to seek the strategy at first, and may add traits that evolve
    unseen.

    The default is Gauss–Newton in a trust region, with each solve started from the last. An optax
    `optimizer` sees each parameter relative to its first guess; once it is within 2% of the
    minimum, the default finishes. A step that leaves no strategy is retried shorter. A fit that
    does not converge in `steps` (100, or 1,000 of an optimiser's) raises `ConvergenceError`.
    """
    unknowns = Unknowns(require_model(model), free, bounds)
    check_optimizer(optimizer)
    steps = None if steps is None else whole(steps, "steps", 1)
    options = Options(start, *solver_options(tol, seed))
    problem = Problem(model, observations_of(data, model, errors), unknowns, guess, options)
    with progress("Fitting", 1) as show:
        excesses: list[float] = []

        def report(excess: float | None = None) -> None:
            if excess is not None:
                excesses.append(np.log(max(excess, 1)) + 1e-9)
            show(1 - min(excesses) / excesses[0] if excesses else 0)

        problem.on_solve = report
        trial = _minimum(problem, optimizer, steps, report)
        problem.on_solve = None
        result = Fit(trial)
    for note in result.notes:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return result


def _minimum(problem: Problem, optimizer: Any, steps: int | None, report: Any) -> Trial:
    try:
        trial = problem.afresh(problem.unknowns.first)
    except ConvergenceError as failure:
        raise ConvergenceError(
            f"The fit cannot begin. {failure} Give first guesses under which a strategy exists "
            "for every row."
        ) from None
    for _ in range(RESTARTS):
        if optimizer is not None:
            trial = descend(trial, optimizer, steps or OPTIMIZER_STEPS, report)
        trial = converge(trial, steps if steps and optimizer is None else STEPS, report)
        least = (1 - BETTER) * trial.loss - 2 * np.abs(trial.residual) @ trial.error
        better = next((other for other in trial.alternatives() if other.loss < least), None)
        if better is None:
            return trial
        trial = better
    raise ConvergenceError(
        f"The fit did not converge: near {problem.unknowns.describe(trial.values)} it keeps "
        "changing between strategies. Choose one with guess=."
    )
