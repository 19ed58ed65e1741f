"""The split of G into births, deaths and moves, and what becomes of an individual in one step.

In a flow with frozen rates, an individual and its descendants are a linear birth–death process.
For one class its law is known: none are left, or else one and a geometric number more. With
classes the same law is given the exact mean, exp(G h). Arrays have the types on their first axis,
and a matrix is indexed (to, from) like G.
"""

from typing import Any, NamedTuple

import numpy as np

TERMS = 10  # of a Taylor series, for a matrix whose norm is at most a half


class Fates(NamedTuple):
    """An individual's family `lasts` with a chance, and then has on average `extra` members beyond
    one. They end in the classes by the `shares`. It may also have a Poisson number of `offspring`,
    of which a `late` part comes from the members that are there at the end.

    `mean` is the matrix of all these, and `born` counts each by the births on its line of descent.
    """

    lasts: np.ndarray
    extra: np.ndarray
    shares: np.ndarray
    offspring: np.ndarray
    mean: np.ndarray
    born: np.ndarray
    late: np.ndarray | None = None

    def of_types(self, index: Any) -> "Fates":
        return Fates._make(None if x is None else x[index] for x in self)

    @property
    def early(self) -> np.ndarray:
        """The offspring that do not depend on what becomes of the family."""
        if self.late is None:
            return self.offspring
        return np.maximum(self.offspring - self.late @ (self.mean - self.offspring), 0)


class Split:
    """One species' reading of G. `births` marks the entries that are births."""

    def __init__(self, births: np.ndarray, turnover: float, discrete: bool) -> None:
        self.births, self.unit = births, np.eye(len(births), dtype=bool)
        self.across, self.turnover = births & ~self.unit, turnover * np.diag(births)
        self.crosses, self.discrete = bool(self.across.any()), discrete
        self.all_marked = bool((births if discrete else np.diag(births)).all())
        self.least = np.where(self.unit, -np.inf, 0)  # that each rate may be

    def of_flow(self, g: np.ndarray, h: float) -> Fates:
        """The fates over a time h."""
        if len(self.unit) == 1:
            gain, rate = g[:, 0] * h, (self.turnover + np.maximum(g[:, 0], 0)) * h
            extra, mean = rate * _relative_gain(gain), np.exp(gain)
            lasts, mean = np.minimum(mean / (1 + extra), 1), mean[:, None]
            return Fates(lasts, extra, np.ones_like(mean), 0 * mean, mean, mean * rate[:, None])
        used = np.count_nonzero(g, (1, 2)) > 0
        used[empty := used.argmin()] = True  # It stands for all the slots with nobody in them.
        fates, places = self._of_classes(g[used], h), np.cumsum(used) - 1
        places[~used] = places[empty]
        return fates.of_types(places)

    def _of_classes(self, g: np.ndarray, h: float) -> Fates:
        within = np.where(self.across, 0, g) if self.crosses else g
        rate = self.turnover + np.maximum(within.sum(1), 0)
        family, count, per_member = _family(within * h, rate * h)
        mean = np.maximum(_exponential(g * h), family) if self.crosses else family
        size, offspring = family.sum(1), mean - family
        born = offspring + family * per_member[:, None]
        lasts, late = np.minimum(size / (1 + count), 1), None
        if self.crosses:  # Half are late, as by the trapezoidal rule, unless few of them survive.
            late = np.maximum(g - within, 0) * (h / 2)
            needed = late @ family
            room = np.divide(offspring, needed, np.ones_like(g), where=needed > offspring + 1e-14)
            late *= room.min((1, 2), keepdims=True)
        return Fates(lasts, count, _shares(family), offspring, mean, born, late)

    def of_jump(self, g: np.ndarray, pulse: bool) -> Fates:
        """Those in a step of a map, or in a pulse. What staying and then moving cannot explain,
        with chances that sum to 1 at most, is births."""
        chances = np.where(self.across if pulse else self.births, 0, g := np.maximum(g, 0))
        stays, moves = np.minimum(chances * self.unit, 1), chances * ~self.unit
        survival = stays + _shares(moves) * np.minimum(moves.sum(1), 1 - stays.sum(1))[:, None]
        total, offspring = np.minimum(survival.sum(1), 1), g - survival
        offspring[offspring < 1e-12 * g] = 0
        return Fates(total, 0 * total, _shares(survival), offspring, g, offspring)

    def unmarked(self, g: np.ndarray) -> np.ndarray:
        """How far each class multiplies, beyond rounding, by entries that are not births."""
        gain = np.where(self.births, 0, g).sum(1) - 1e-9 * np.abs(g).max(1)
        return gain - 1 if self.discrete else np.where(np.diag(self.births), 0, gain)


def scaling(factors: np.ndarray) -> Fates:
    """Each class multiplied by a factor, with no birth and no chance."""
    mean = factors[:, None] * np.eye(factors.shape[1])
    return Fates(0 * factors, 0 * factors, 0 * mean, 0 * mean, mean, 0 * mean)


def applied(matrices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if counts.shape[1] == 1:
        return matrices[:, 0] * counts
    return np.einsum("kij,kj->ki", matrices, counts)


def _shares(matrix: np.ndarray) -> np.ndarray:
    return matrix / (matrix.sum(1, keepdims=True) + 1e-300)


def _family(a: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(A), the births in a family whose members give birth at `rate`, and those per member."""
    size = a.shape[1]
    whole = np.zeros((len(a), size + 1, size + 1))  # The last class counts the births.
    whole[:, :size, :size], whole[:, size, :size] = a, rate
    power = _exponential(whole)
    family, count = power[:, :size, :size], power[:, size, :size]
    return family, count, count / _relative_gain(np.log(family.sum(1) + 1e-300))


def _relative_gain(x: np.ndarray) -> np.ndarray:
    """(exp(x) − 1) / x."""
    return np.expm1(x := x + 1e-200) / x


def _exponential(a: np.ndarray) -> np.ndarray:
    """By scaling and squaring. A shift makes every term positive, so that no chance is negative."""
    unit, shift = np.eye(a.shape[1]), -a.diagonal(0, 1, 2).min(1)[:, None, None]
    a = a + shift * unit
    halvings = int(np.clip(np.nan_to_num(np.ceil(np.log2(2 * a.sum(1).max()))), 0, 64))
    a, power = a / 2.0**halvings, unit
    for order in range(TERMS, 0, -1):
        power = unit + a @ power / order
    return np.linalg.matrix_power(power * np.exp(-shift / 2.0**halvings), 2**halvings)


def drawn(random: np.random.Generator, fates: Fates, counts: np.ndarray) -> tuple[Any, Any]:
    """The families' members and the offspring, by type and class."""
    members = random.binomial(counts, fates.lasts)
    if fates.extra.any():  # A sum of geometric numbers is a gamma mixture of Poisson numbers.
        members += random.poisson(random.standard_gamma(members) * fates.extra)
    if counts.shape[1] > 1:
        members = random.multinomial(members, fates.shares.swapaxes(1, 2)).sum(1)
    if not fates.offspring.any():
        return members, 0
    late = 0 if fates.late is None else applied(fates.late, members)
    return members, random.poisson(applied(fates.early, counts) + late)


def variance(fates: Fates, value: np.ndarray) -> np.ndarray:
    """That of the reproductive `value` which an individual of each class of one type leaves."""
    worth = value if fates.late is None else value + value @ fates.late
    size, each = fates.lasts * (1 + fates.extra), worth @ fates.shares
    of_size, of_class = size * (1 + 2 * fates.extra) - size**2, worth**2 @ fates.shares - each**2
    return of_size * each**2 + size * of_class + value**2 @ fates.offspring
