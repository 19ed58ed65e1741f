"""The traits that evolve under each condition of the data, as a function of the free parameters."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._fitting.observations import Observations
from evodyn._fitting.unknowns import Unknowns, describe, with_entries
from evodyn._model.community import Community, trait_dict
from evodyn._model.model import Model
from evodyn._model.shares import normalised, with_some
from evodyn._model.vectors import spread
from evodyn._strategies.batching import run
from evodyn._strategies.implicit_function import Shift, shift_of_entries
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.search import find_rest
from evodyn._strategies.singular import space_of_guess
from evodyn._strategies.stability import Answer, negative_definite
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.trait_space import SearchPlan

FAR = 0.02  # of a trait's scale: a miss so large may mean that another strategy is nearer
TRAIT_TOL = 1e-4  # times `tol`: the share of its scale to which a trait is known at best
ROUNDING = 4  # floats
# Where a bound holds the traits, each free parameter is tried at these multiples of its value.
FACTORS = (1.25, 0.8, 2, 0.5, 4, 0.25, 16, 1 / 16)


class Attempt(NamedTuple):
    """Where a search for a strategy begins: the traits, and the state."""

    guess: Mapping[str, Any]
    start: Any
    near_corner: bool = False


class Options(NamedTuple):
    """The user's own, for every solve."""

    start: Any
    tol: float
    seed: int


class Problem:
    """A model, its data and its unknowns. Rows under the same conditions make one *case*."""

    on_solve: Callable[[], None] | None = None  # to keep a progress bar alive

    def __init__(
        self, model: Model, data: Observations, unknowns: Unknowns, guess: Any, options: Options
    ) -> None:
        self.model = model
        self.data = data
        self.unknowns = unknowns
        self.guess = spread(model._structure.vectors, trait_dict(guess, "guess"))
        self.start, self.tol, self.seed = options
        for entry in data.conditions:
            if entry in unknowns.entries:
                raise ModelError(
                    f"{str(entry)!r} is both free and a column of the data. Remove one of the two."
                )
        self.cases, self.case_of = np.unique(data.settings, axis=0, return_inverse=True)
        self.seen = ~np.isnan(data.values)
        community = Community.of(model, self.observed(None) | self.guess)
        self._require_matching_morphs(community)
        self.scales = np.array([community.trait_scale(entry.name) for entry in data.traits])
        # Without errors, each trait counts in units of its own scale.
        errors = self.scales / self.scales.max() if data.errors is None else data.errors
        self.weights = np.broadcast_to(1 / errors, self.seen.shape)[self.seen]

    def _require_matching_morphs(self, community: Community) -> None:
        for entry in self.data.traits:
            morphs = [other.name for other in self.data.traits].count(entry.name)
            shape = (morphs,) if entry.place else ()
            if np.shape(community.traits[entry.name]) != shape:
                raise ModelError(
                    f"The data have {morphs} column(s) of {entry.name!r}, but the guess or its "
                    "species' other traits have another number of morphs. Make them agree."
                )

    def observed(self, case: int | None) -> dict[str, Any]:
        """The mean observed traits of one case, or of all, within their bounds."""
        means: dict[str, Any] = {}
        traits = self.model._entries
        for column, entry in enumerate(self.data.traits):
            trait = traits[entry.name]
            rows = self.seen[:, column]
            own_rows = rows & (self.case_of == case)
            values = self.data.values[own_rows if own_rows.any() else rows, column]
            mean = np.clip(values.mean(), *trait.bounds) if len(values) else trait.default
            if entry.place:
                means.setdefault(entry.name, []).append(mean)
            else:
                means[entry.name] = mean
        return self._with_all_shares(means)

    def _with_all_shares(self, means: dict[str, Any]) -> dict[str, Any]:
        """Shares evolve together, whichever were observed. Their means need not sum to 1."""
        for vector in self.model._structure.vectors.values():
            seen = {at: np.array(means[x]) for at, x in enumerate(vector.entries) if x in means}
            if not (vector.simplex and seen):
                continue
            if len(seen) < vector.size:
                shares = with_some(vector.joined(self.model._defaults), seen)
                means = means | dict(zip(vector.entries, shares, strict=True))
            means = means | vector.split(normalised(vector.joined(means)))
        return means

    def solve(self, values: np.ndarray, setting: np.ndarray, attempts: list[Attempt]) -> Strategy:
        """The strategy from the first attempt that succeeds, or the first failure."""
        entries = self.unknowns.entries + self.data.conditions
        numbers = np.append(values, setting)
        model = with_entries(self.model, entries, numbers)
        failures = []
        for guess, start, near_corner in attempts:
            if self.on_solve:
                self.on_solve()
            try:
                plan = SearchPlan(near_corner=near_corner)
                space = space_of_guess(model, guess, start, self.tol, self.seed, plan)
                return Strategy(space, run(find_rest(space)))
            except EvodynError as failure:
                failures.append(failure)
        first = failures[0]
        raise type(first)(f"With {describe(entries, numbers)}: {first}") from None

    def afresh(self, values: np.ndarray) -> "Trial":
        """The strategies nearest the guess, or else the observations."""
        strategies: list[Strategy] = []
        for case, setting in enumerate(self.cases):
            guess = self.observed(case) | self.guess
            attempts = [Attempt(guess, self.start)]
            if strategies:
                attempts.append(self.resumed(strategies[-1]))
            attempts.append(Attempt(self._with_defaults(guess), self.start))
            strategies.append(self.solve(values, setting, attempts))
        return Trial(self, values, strategies)

    def _with_defaults(self, guess: dict[str, Any]) -> dict[str, Any]:
        """The model's own value for each trait with one morph. Several must stay distinct."""
        single = [name for name, value in guess.items() if not np.ndim(value)]
        return guess | {name: self.model._defaults[name] for name in single}

    def resumed(self, strategy: Strategy) -> Attempt:
        """From a strategy's traits, on its branch."""
        return Attempt(
            strategy._entries, strategy._space.resumed(strategy._found), strategy._rest.kink
        )

    def select(self, strategy: Strategy, vector: np.ndarray) -> np.ndarray:
        """The observed entries of a vector, or rows of a matrix, in a strategy's order."""
        pairs = [(entry.name, entry.place[0] if entry.place else 0) for entry in self.data.traits]
        return vector[[strategy.order.index(pair) for pair in pairs]]


class Trial:
    """The strategies at one value of the unknowns. Residuals and derivatives are weighted."""

    def __init__(self, problem: Problem, values: np.ndarray, strategies: list[Strategy]) -> None:
        self.problem = problem
        self.values = values
        self.strategies = strategies
        self.fitted = self._by_row([one._rest.reading.x for one in strategies])
        self.residual = self._weighted(self.fitted - problem.data.values)
        self.loss = float(self.residual @ self.residual)

    def _by_row(self, parts: list[np.ndarray]) -> np.ndarray:
        """From a part for each case, the observed entries for each row of the data."""
        chosen = map(self.problem.select, self.strategies, parts)
        return np.stack(list(chosen))[self.problem.case_of]

    def _weighted(self, table: np.ndarray) -> np.ndarray:
        return (table[self.problem.seen].T * self.problem.weights).T

    @cached_property
    def shifts(self) -> list[Shift]:
        unknowns = self.problem.unknowns
        shifts = []
        for strategy in self.strategies:
            near = Perturbation(strategy)
            columns = np.array([near.slots[name][place] for name, place, _ in unknowns.entries])
            shift = shift_of_entries(near, columns)
            if not np.isfinite(shift.error).all():
                raise ConvergenceError(
                    f"With {unknowns.describe(self.values)}, the strategy has no derivative in "
                    "one of the free parameters."
                )
            shifts.append(shift)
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
        least = TRAIT_TOL * self.problem.tol * self.problem.scales
        rounding = ROUNDING * np.spacing(abs(self.fitted))
        return self._weighted(table + (least + rounding))

    @property
    def held(self) -> np.ndarray:
        """Which residuals are those of a trait held at its bound."""
        return self._by_row([one._rest.held for one in self.strategies])[self.problem.seen]

    def moved(self, values: np.ndarray) -> "Trial":
        """The trial at other values, each strategy sought where its derivative points."""
        problem = self.problem
        strategies = []
        for setting, last, shift in zip(problem.cases, self.strategies, self.shifts, strict=True):
            space = last._space
            x = last._rest.reading.x
            ahead = x + shift.slope @ (values - self.values)
            # Only halfway to a bound, which may hold another strategy.
            ahead = np.clip(ahead, (x + space.low) / 2, (x + space.high) / 2)
            ahead = space.simplices.normalised(ahead)
            resumed = problem.resumed(last)
            attempts = [resumed._replace(guess=space.split(ahead)), resumed]
            strategies.append(problem.solve(values, setting, attempts))
        return Trial(problem, values, strategies)

    def alternatives(self) -> Iterator["Trial"]:
        """Trials that no small step would reach, in case this one is only a local best."""
        yield self._from_observations()
        stuck = self.held & (np.abs(self.residual) > self.error)
        if stuck.any():  # Where a bound holds the traits, the loss is flat and its slope no guide.
            yield from self._leaps()

    def _from_observations(self) -> "Trial":
        """Each strategy that is far from its observations is sought again from there."""
        problem = self.problem
        far = np.abs(self.fitted - problem.data.values) > FAR * problem.scales
        strategies = list(self.strategies)
        for case in np.unique(problem.case_of[far.any(axis=1)]):
            last = strategies[case]
            guess = last._entries | problem.observed(case)
            guess |= {name: last._entries[name] for name in problem.guess}
            attempts = [Attempt(guess, problem.start), problem.resumed(last)]
            strategies[case] = problem.solve(self.values, problem.cases[case], attempts)
        return Trial(problem, self.values, strategies)

    def _leaps(self) -> Iterator["Trial"]:
        """Trials with a large change in one of the unknowns that have no effect here."""
        unknowns = self.problem.unknowns
        inert = np.flatnonzero(~self.jacobian.any(axis=0))
        for factor in FACTORS:
            for index in inert:
                values = self.values.copy()
                values[index] += (factor - 1) * (values[index] or 1)
                try:
                    yield self.problem.afresh(np.clip(values, unknowns.low, unknowns.high))
                except EvodynError:
                    continue

    def attracting(self) -> list[Answer]:
        """Whether selection leads to the strategy of each case."""
        return list(map(_attracts, self.strategies, self.shifts))


def _attracts(strategy: Strategy, shift: Shift) -> Answer:
    """The Jacobian that the fit has already often spares a classification."""
    if shift.jacobian and not strategy.at_bound and negative_definite(*shift.jacobian):
        return True
    return strategy.convergence_stable
