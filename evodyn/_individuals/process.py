"""A community of individuals, taken through time.

A flow takes the weak trapezoidal method of Anderson and Mattingly: half a step at the rates of its
start, and half at twice the rates of its middle less those. That is of second order, in the
variance of the fluctuations as well as in their mean.
"""

from math import ceil
from typing import Any

import numpy as np

from evodyn._individuals import demography, step_size
from evodyn._individuals.demography import Fates, Split, applied
from evodyn._individuals.faults import check_rates, check_volatilities
from evodyn._individuals.noise import NoisePath
from evodyn._individuals.population import Population
from evodyn._individuals.rules import INSET, Fixed, Rates, Rules, State
from evodyn._individuals.schedule import ROUNDING, Schedule
from evodyn._individuals.settings import MAX_INDIVIDUALS, MAX_STEPS, Founders, Settings
from evodyn._model.system import System
from evodyn._numerics.samples import member_keys

WIDTHS = (16, 64, 128, 256, 512, 1024, 2048, 4096)  # numbers of slots, each of which is compiled
MAX_ENTRIES = 2**23  # of the matrices of one species' types
REVIEW = 10_000  # steps, over which the pace of a run is judged
PATIENCE = 30  # times that a step is shortened, before it is taken as it is


class Ended(Exception):
    """A run cannot go on. Its arguments are the outcome and the reason."""


class Process:
    """`lost` holds the time at which each species died out."""

    def __init__(self, settings: Settings, founders: Founders) -> None:
        populations, variables, grain = founders
        self.settings, self.system = settings, settings.community.system
        self.populations, self.variables = populations, variables
        # A hidden variable may rest at zero, where only its range can give it a size.
        each = self.system.structure.variables
        ranges = np.repeat([x._range * x._hidden for x in each], [x.initial.size for x in each])
        self.peaks = np.maximum(np.abs(variables), ranges)
        self.splits = [
            Split(marks, settings.turnover, self.system.discrete) for marks in settings.births
        ]
        self.params = settings.community.numbers.params
        self.key = member_keys(settings.seed, 0, 1)[:, 0]  # The environment is that of simulate.
        self.schedule = Schedule(self.system, self.params)
        self.noise = NoisePath(self.system, self.params, self.key, grain)
        # The second word keeps the individuals' luck apart from the environment's.
        self.random = np.random.default_rng([settings.seed, 2**32 - 1])
        self.t, self.h, self.steps, self._reviewed = 0.0, 1e-6 * settings.until, 0, 0.0
        self._judged: step_size.Judgement | None = None
        self._turn, self._probe_every = np.inf, 8 * (2 + sum(self.system.classes) + len(variables))
        self.lost: dict[str, float] = {}
        self._slots, self._founded = 0, [one.counts.any() for one in populations]

    @property
    def state(self) -> State:
        return State([one.counts for one in self.populations], self.variables, self.noise.piece)

    @np.errstate(all="ignore")
    def advance(self, stop: float) -> None:
        """Go on to this time, and through any pulse that falls on it."""
        while self.t < stop:
            if self.system.discrete:
                self._jump(None)
                self.t += 1
            else:
                edge = min(self.schedule.next, self.noise.end)
                self._flow(edge if edge < stop * (1 - ROUNDING) else stop)
                for pulse in self.schedule.due(self.t):
                    self._jump(pulse)
            while self.noise.end <= self.t:
                self.noise.advance(self._kick() if self.system.program.volatility else 0)
            self._review()

    def _kick(self) -> float:
        """Apply one cell of white noise, and return the largest σ²."""
        self._prepare()
        sigmas = self.rules.volatilities(self.state, self.t)
        check_volatilities(self.system, sigmas, self.populations, self.t)
        increments, variances = self.noise.piece[1:], [(x * x).sum(2) for x in sigmas]
        pairs = zip(sigmas, variances, strict=True)
        self._scale([np.exp(x @ increments - v * self.noise.cell / 2) for x, v in pairs])
        return max(one.max() for one in variances)

    def _scale(self, factors: list[np.ndarray]) -> None:
        """Multiply the counts, and round them at random.

        As births and deaths, these changes would add ever more drift as the cells got shorter.
        """
        scaled = [one.counts * x for one, x in zip(self.populations, factors, strict=True)]
        self._check_limit(scaled)
        for one, counts in zip(self.populations, scaled, strict=True):
            one.counts = (counts + self.random.random(counts.shape)).astype(np.int64)

    def _jump(self, pulse: int | None) -> None:
        self._prepare()
        rates = self._rates(self.t, pulse)
        pairs = zip(self.splits, rates.matrices, strict=True)
        offspring = self._befall([split.of_jump(g, pulse is not None) for split, g in pairs])
        self.variables = rates.variables
        self._mutate(offspring, self.settings.mutation_rates)

    def _flow(self, stop: float) -> None:
        """One step, which ends at `stop` at the latest."""
        self._prepare()
        room = stop - self.t
        h, start, halves = self._planned(room)
        first = self._half(halves, h / 2 * start.variables)
        middle = self._rates(self.t + h / 2)
        halves = []
        for split, early, late in zip(self.splits, start.matrices, middle.matrices, strict=True):
            halves.append(split.of_flow(np.maximum(2 * late - early, split.least), h / 2))
        second = self._half(halves, h * (middle.variables - start.variables / 2))
        self.t = stop if h >= room * (1 - 1e-12) else self.t + h
        self.peaks = np.maximum(self.peaks, np.abs(self.variables))
        chances = [np.minimum(a + b, 1) for a, b in zip(first, second, strict=True)]
        self._mutate(self.state.counts, chances)

    def _planned(self, room: float) -> tuple[float, Rates, list[Fates]]:
        """The length of the next step, the rates at its start, and the fates in its first half."""
        state = self.state
        if self.steps % self._probe_every == 0:
            self._turn = step_size.longest_in_oscillation(self.rules, state, self.t)
        longest = min(self.settings.max_step, self.schedule.longest, self._turn)
        start, attempts = self._rates(self.t + INSET * min(self.h, room)), 0
        while True:
            h = self.rules.until_switch(state, self.t, room / ceil(room / min(self.h, longest)))
            halves = [x.of_flow(g, h / 2) for x, g in zip(self.splits, start.matrices, strict=True)]
            if self._judged and self._judged.holds(state, start, halves, h):
                return h, start, halves
            end, self._judged = step_size.forecast(state, start, halves, h), None
            rates = start, self.rules.rates(end, self.t + (1 - INSET) * h)
            mutation = self.settings.mutation_rates
            ratio = step_size.excess((state, end), rates, halves, h, mutation, self.peaks)
            self.h = min(h * max(0.9 / max(ratio, 1e-30), 0.2), 2 * self.h, self.settings.until)
            if ratio <= 1 or (attempts := attempts + 1) > PATIENCE:
                if not self.system.program.reads_time:
                    self._judged = step_size.Judgement(state, start, halves, h)
                return h, start, halves

    def _half(self, halves: list[Fates], change: np.ndarray) -> list[Any]:
        """Take half a step, and return the chance of a mutation on each line of descent."""
        chances = [
            rate * applied(fates.born, one.counts) / (applied(fates.mean, one.counts) + 1e-300)
            for one, fates, rate in zip(
                self.populations, halves, self.settings.mutation_rates, strict=True
            )
        ]
        self._befall(halves)
        self.variables = self.variables + change
        return chances

    def _befall(self, fates: list[Fates]) -> list[Any]:
        """Draw the new counts, and return each species' offspring."""
        newborn, pairs = [], list(zip(self.populations, fates, strict=True))
        self._check_limit([applied(own.mean, one.counts) for one, own in pairs])
        for one, own in pairs:
            members, offspring = demography.drawn(self.random, own, one.counts)
            one.counts = members + offspring
            newborn.append(offspring)
        return newborn

    def _check_limit(self, expected: list[np.ndarray]) -> None:
        for name, counts in zip(self.system.names, expected, strict=False):
            if not counts.sum() <= MAX_INDIVIDUALS:
                raise Ended(
                    "unbounded",
                    f"Species {name!r} passes {MAX_INDIVIDUALS:.0e} individuals, which is the "
                    "limit. Lower size, or add density dependence.",
                )

    def _mutate(self, candidates: list[Any], chances: Any) -> None:
        for one, counts, chance in zip(self.populations, candidates, chances, strict=True):
            if one.mutations and np.ndim(counts):
                one.mutate(self.random, self.random.binomial(counts, chance))

    def _rates(self, t: float, pulse: int | None = None) -> Rates:
        rates = self.rules.rates(self.state, t, pulse)
        check_rates(self.rules.system, rates, self.populations, self.splits, t, pulse is not None)
        return rates

    def _prepare(self) -> None:
        """Bring the rules up to date with the types."""
        if not any(one.changed for one in self.populations):
            return
        mutating = [one for one in self.populations if one.mutations]
        if any(len(one.counts) != self._slots for one in mutating):
            self._slots = _width(mutating)
            for one in mutating:
                one.rearrange(self._slots)
        widths = tuple(len(one.counts) for one in self.populations)
        if widths != self.system.morphs:
            self.system = System(self.system.structure, self.system.program, widths)
        traits = np.concatenate([one.traits.T.ravel() for one in self.populations])
        fixed = Fixed(self.params, traits, self.key, np.array(self.settings.size))
        self.rules = Rules(self.system, fixed, self.state)
        for one in self.populations:
            one.changed = False

    def _review(self) -> None:
        names = self.system.names
        for name, one, founded in zip(names, self.populations, self._founded, strict=False):
            if founded and name not in self.lost and not one.counts.any():
                self.lost[name] = self.t
                if name in self.settings.evolving or len(self.lost) == sum(self._founded):
                    raise Ended("extinct", "")
        self.steps += 1
        if self.steps % REVIEW == 0:
            pace, self._reviewed = (self.t - self._reviewed) / REVIEW, self.t
            if self.settings.until - self.t > MAX_STEPS * pace:
                raise Ended(
                    "unresolved",
                    f"The rest would take more than {MAX_STEPS:.0e} steps, which is the limit. "
                    "Choose a smaller until, or slow the fastest of the model's rates.",
                )


def _width(populations: list[Population]) -> int:
    """The slots for each of these species, with room to spare."""
    types = max(int(one.living.sum()) for one in populations)
    most = min(WIDTHS[-1], MAX_ENTRIES // max(one.counts.shape[1] for one in populations) ** 2)
    if types > most:
        raise Ended(
            "unresolved",
            f"A species has more than {most:,} distinct types, which is the limit. Lower "
            "mutation_rate, raise mutation_sd, or let fewer traits mutate.",
        )
    return min([most, *(width for width in WIDTHS if width >= 1.25 * types)])
