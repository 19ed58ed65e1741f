"""How long a step of a flow may be. It is judged before anything is drawn, which biases nothing."""

from math import sqrt

import numpy as np

from evodyn._individuals.demography import Fates, applied
from evodyn._individuals.rules import Rates, Rules, State

# The most that one step may have of each:
ERROR = 1e-3  # a type's relative error at first order, beyond that of chance
FEEDBACK = 0.6  # the change in the totals' growth, over the change in the totals
GROWTH = 0.5  # the relative change of a total
DRIFT = 0.1  # the variance that chance adds to that change
NEWBORN = 0.2  # the share that is born into another class
MUTANTS = 0.5  # the chance of mutating
CHANCE = 0.3  # a small fluctuation of a total N, in units of √N
LEAST = 1e-4  # a relative change that is too small to matter
UNDAMPED = 0.03  # the share of an oscillation's damping that the steps may undo
WEAKEST = 0.02  # the least damping, against the frequency, for which that holds
CALM = 0.04  # the most that a total may wander, as by chance, while a judgement holds
HOLD = 7  # further steps for which it then holds


class Judgement:
    """A step that was found short enough, which serves again while the community is at rest."""

    def __init__(self, state: State, start: Rates, halves: list[Fates], h: float) -> None:
        self.h, self._uses, self._piece = h, 0, state.piece
        self._outlook = self._expected(state, start, halves)
        numbers = self._outlook[: len(self._outlook) - len(state.variables)]
        shares = np.minimum(CALM, 4 / np.sqrt(numbers + 1))
        shares = np.append(shares, np.full(len(state.variables), shares.min()))
        self._margins = shares * np.abs(self._outlook)

    def holds(self, state: State, start: Rates, halves: list[Fates], h: float) -> bool:
        self._uses += 1
        if self._uses > HOLD or h > 1.1 * self.h or state.piece is not self._piece:
            return False
        change = np.abs(self._expected(state, start, halves) - self._outlook)
        return bool((change <= self._margins).all())

    def _expected(self, state: State, start: Rates, halves: list[Fates]) -> np.ndarray:
        """The classes' totals and the variables, half a step on."""
        pairs = zip(halves, state.counts, strict=True)
        totals = [applied(fates.mean, counts).sum(0) for fates, counts in pairs]
        return np.concatenate([*totals, state.variables + self.h / 2 * start.variables])


def longest_in_oscillation(rules: Rules, state: State, t: float) -> float:
    """The step that keeps the damping of the totals' oscillations, which chance excites.

    At the frequency ω, a step h adds (ωh)⁴ / 8 to the log of the amplitude.
    """
    edges = np.cumsum([counts.shape[1] for counts in state.counts])
    point = np.concatenate([*(counts.sum(0) for counts in state.counts), state.variables])
    if len(point) == 1:
        return np.inf

    def change(scales: np.ndarray) -> np.ndarray:
        *shares, last = np.split(scales, edges)
        counts = [one * share for one, share in zip(state.counts, shares, strict=True)]
        rates = rules.rates(State(counts, state.variables * last, state.piece), t)
        totals = (applied(*pair).sum(0) for pair in zip(rates.matrices, counts, strict=True))
        return np.concatenate([*totals, rates.variables])

    changes = np.array([change(1 + 1e-6 * row) for row in np.eye(len(point) + 1, len(point))])
    jacobian = (changes[:-1] - changes[-1]) / (1e-6 * point[:, None])
    roots = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))
    roots = roots[np.imag(roots) > np.abs(np.real(roots))]
    damping = np.maximum(np.abs(np.real(roots) / roots), WEAKEST)
    return np.min(np.cbrt(8 * UNDAMPED * damping) / np.abs(roots), initial=np.inf)


def forecast(state: State, start: Rates, halves: list[Fates], h: float) -> State:
    """The state expected at first order. A push as by chance shows the feedback at rest too."""
    ends = []
    for fates, counts in zip(halves, state.counts, strict=True):
        end, total = applied(fates.mean, applied(fates.mean, counts)), max(int(counts.sum()), 1)
        push = LEAST + CHANCE / sqrt(total)
        ends.append(end * (1 + push if end.sum() > total else 1 - push))
    return State(ends, state.variables + h * start.variables, state.piece)


def excess(
    states: tuple[State, State],
    rates: tuple[Rates, Rates],
    halves: list[Fates],
    h: float,
    mutation_rates: np.ndarray,
    peaks: np.ndarray,
) -> float:
    """How many times too long the step is, from the states and rates at its start and its forecast.

    `peaks` holds the largest size that each variable has had.
    """
    (now, then), (start, later) = states, rates
    ratios, bend, change, noise = [], 0.0, 0.0, 0.0
    for at, (fates, counts, end) in enumerate(zip(halves, now.counts, then.counts, strict=True)):
        if not (total := float(counts.sum())):
            continue
        bends = applied(later.matrices[at] - start.matrices[at], end)
        error = h * (np.abs(bends).sum(1) / (end + counts + 1e-300).sum(1)).max()
        moves, chance = (end - counts).sum(0) / total, CHANCE / sqrt(total)
        bend, change = max(bend, h * np.abs(bends.sum(0)).max() / total), max(change, *abs(moves))
        noise = max(noise, chance)
        ratios += [
            sqrt(error / (ERROR + 1 / sqrt(total))),
            abs(moves.sum()) / (GROWTH + 2 * chance),
            4 * np.vdot(fates.extra, counts) / total / (total + 10) / DRIFT,
            2 * applied(fates.offspring, counts).sum() / total / NEWBORN,
            2 * mutation_rates[at] * applied(fates.born, counts).sum() / total / MUTANTS,
        ]
    if len(peaks):
        sizes = np.maximum(np.abs(now.variables), np.abs(then.variables)) + 1e-2 * peaks + 1e-300
        error = h * (np.abs(later.variables - start.variables) / sizes).max()
        bend, change = max(bend, error), max(change, h * (np.abs(start.variables) / sizes).max())
        ratios.append(sqrt(error / 2 / (ERROR + noise)))
    ratios.append(bend / max(change, LEAST) / FEEDBACK)
    return np.inf if np.isnan(sum(ratios)) else max(ratios)
