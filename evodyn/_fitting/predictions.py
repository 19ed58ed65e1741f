"""The traits that evolve under each condition of the data, as a function of the free parameters."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._fitting.observations import Observations
from evodyn._fitting.unknowns import Unknowns, describe, with_entries
from evodyn._model.community import Community, trait_dict
from evodyn._model.model import Model
from evodyn._strategies.batching import run
from evodyn._strategies.implicit_function import Shift, shift_of
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.search import find_rest
from evodyn._strategies.singular import space_of_guess
from evodyn._strategies.stability import Answer, negative_definite
from evodyn._strategies.strategy import Strategy

FAR = 0.02  # of a trait's scale: a miss so large may mean that another strategy is nearer
Attempt = tuple[Mapping[str, Any], Any]  # a guess and a start


class Problem:
    """A model, its data and its unknowns. Rows under the same conditions make one *case*."""

    on_solve: Callable[[], None] | None = None  # to keep a progress bar alive

    def __init__(
        self, model: Model, data: Observations, unknowns: Unknowns, guess: Any, options: Any
    ) -> None:
        self.model, self.data, self.unknowns = model, data, unknowns
        self.guess, (self.start, self.tol, self.seed) = dict(trait_dict(guess, "guess")), options
        for entry in set(data.conditions) & set(unknowns.entries):
            raise ModelError(
                f"{str(entry)!r} is both free and a column of the data. Remove one of the two."
            )
        self.cases, self.case_of = np.unique(data.settings, axis=0, return_inverse=True)
        self.seen = ~np.isnan(data.values)
        community = Community.of(model, self.observed(None) | self.guess)
        for entry in data.traits:
            morphs = sum(other.name == entry.name for other in data.traits)
            if np.shape(community.traits[entry.name]) != (morphs,) * len(entry.place):
                raise ModelError(
                    f"The data have {morphs} column(s) of {entry.name!r}, but the guess or its "
                    "species' other traits have another number of morphs. Make them agree."
                )
        self.scales = np.array([community.trait_scale(entry.name) for entry in data.traits])
        # Without errors, each trait counts in units of its own scale.
        errors = self.scales / self.scales.max() if data.errors is None else data.errors
        self.weights = np.broadcast_to(1 / errors, self.seen.shape)[self.seen]

    def observed(self, case: int | None) -> dict[str, Any]:
        """The mean observed traits of one case, or of all, within their bounds."""
        means: dict[str, Any] = {}
        for column, entry in enumerate(self.data.traits):
            trait, rows = self.model.traits[entry.name], self.seen[:, column]
            own = rows & (self.case_of == case)
            values = self.data.values[own if own.any() else rows, column]
            mean = np.clip(values.mean(), *trait.bounds) if len(values) else trait.default
            means[entry.name] = [*means.get(entry.name, []), mean] if entry.place else mean
        return means

    def solve(self, values: np.ndarray, setting: np.ndarray, attempts: list[Attempt]) -> Strategy:
        """The strategy from the first attempt that succeeds, or the first failure."""
        entries, numbers = self.unknowns.entries + self.data.conditions, np.append(values, setting)
        model, failures = with_entries(self.model, entries, numbers), []
        for guess, start in attempts:
            if self.on_solve:
                self.on_solve()
            try:
                space = space_of_guess(model, guess, start, self.tol, self.seed)
                return Strategy(space, run(find_rest(space)))
            except EvodynError as failure:
                failures.append(failure)
        raise type(failures[0])(f"With {describe(entries, numbers)}: {failures[0]}") from None

    def afresh(self, values: np.ndarray) -> "Trial":
        """The strategies nearest the guess, or else the observations."""
        strategies: list[Strategy] = []
        for case, setting in enumerate(self.cases):
            guess = self.observed(case) | self.guess
            usual = {k: v if np.ndim(v) else self.model.traits[k].default for k, v in guess.items()}
            attempts: list[Attempt] = [(guess, self.start)]
            attempts += [(last.traits, self.resumed(last)) for last in strategies[-1:]]
            strategies.append(self.solve(values, setting, [*attempts, (usual, self.start)]))
        return Trial(self, values, strategies)

    def resumed(self, strategy: Strategy) -> Any:
        """A start on the strategy's branch."""
        return strategy._space.resumed(strategy._found)

    def select(self, strategy: Strategy, vector: np.ndarray) -> np.ndarray:
        """The observed entries of a vector, or rows of a matrix, in a strategy's order."""
        pairs = [(entry.name, sum(entry.place)) for entry in self.data.traits]
        return vector[[strategy.order.index(pair) for pair in pairs]]


class Trial:
    """The strategies at one value of the unknowns. Residuals and derivatives are weighted."""

    def __init__(self, problem: Problem, values: np.ndarray, strategies: list[Strategy]) -> None:
        self.problem, self.values, self.strategies = problem, values, strategies
        self.fitted = self._by_row([one._rest.reading.x for one in strategies])
        self.residual = self._weighted(self.fitted - problem.data.values)
        self.loss = float(self.residual @ self.residual)

    def _by_row(self, parts: list[np.ndarray]) -> np.ndarray:
        chosen = map(self.problem.select, self.strategies, parts)
        return np.stack(list(chosen))[self.problem.case_of]

    def _weighted(self, table: np.ndarray) -> np.ndarray:
        return (table[self.problem.seen].T * self.problem.weights).T

    @cached_property
    def shifts(self) -> list[Shift]:
        shifts, problem = [], self.problem
        for strategy in self.strategies:
            near = Perturbation(strategy)
            columns = np.array(
                [near.slots[name][index] for name, index in problem.unknowns.entries]
            )
            shifts.append(shift_of(near, columns))
            if not np.isfinite(shifts[-1].error).all():
                raise ConvergenceError(
                    f"With {problem.unknowns.describe(self.values)}, the strategy has no "
                    "derivative in one of the free parameters."
                )
        return shifts

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self._weighted(self._by_row([shift.slope for shift in self.shifts]))

    @cached_property
    def jacobian_error(self) -> np.ndarray:
        return self._weighted(self._by_row([shift.error for shift in self.shifts]))

    @cached_property
    def error(self) -> np.ndarray:
        """How far each residual may be off because of the solver."""
        table = self._by_row([shift.trait_error for shift in self.shifts])
        rounding = 1e-4 * self.problem.tol * self.problem.scales + 4 * np.spacing(abs(self.fitted))
        return self._weighted(table + rounding)

    @property
    def held(self) -> np.ndarray:
        """Which residuals are those of a trait held at its bound."""
        return self._by_row([one._rest.held for one in self.strategies])[self.problem.seen]

    def moved(self, values: np.ndarray) -> "Trial":
        """The trial at other values, each strategy sought where its derivative points."""
        problem, strategies = self.problem, []
        for setting, last, shift in zip(problem.cases, self.strategies, self.shifts, strict=True):
            space, x, start = last._space, last._rest.reading.x, problem.resumed(last)
            ahead = x + shift.slope @ (values - self.values)
            ahead = np.clip(ahead, (x + space.low) / 2, (x + space.high) / 2)
            attempts: list[Attempt] = [(space.split(ahead), start), (last.traits, start)]
            strategies.append(problem.solve(values, setting, attempts))
        return Trial(problem, values, strategies)

    def alternatives(self) -> Iterator["Trial"]:
        """Trials that no small step would reach, in case this one is only a local best."""
        problem, misses = self.problem, np.abs(self.fitted - self.problem.data.values)
        strategies = list(self.strategies)
        for case in np.unique(problem.case_of[(misses > FAR * problem.scales).any(axis=1)]):
            last = strategies[case]
            guess = last.traits | problem.observed(case)
            guess |= {name: last.traits[name] for name in problem.guess}
            attempts: list[Attempt] = [(guess, problem.start), (last.traits, problem.resumed(last))]
            strategies[case] = problem.solve(self.values, problem.cases[case], attempts)
        yield Trial(problem, self.values, strategies)
        if not (self.held & (np.abs(self.residual) > self.error)).any():
            return
        # Where a bound holds the traits, the loss is flat and its slope no guide.
        unknowns = problem.unknowns
        for factor in (1.25, 0.8, 2, 0.5, 4, 0.25, 16, 1 / 16):
            for index in np.flatnonzero(~self.jacobian.any(axis=0)):
                values = self.values.copy()
                values[index] += (factor - 1) * (values[index] or 1)
                try:
                    yield problem.afresh(np.clip(values, unknowns.low, unknowns.high))
                except EvodynError:
                    continue

    def attracting(self) -> list[Answer]:
        """Whether selection leads to the strategy of each case."""
        return [
            (shift.jacobian and not one.at_bound and negative_definite(*shift.jacobian))
            or one.convergence_stable
            for one, shift in zip(self.strategies, self.shifts, strict=True)
        ]
