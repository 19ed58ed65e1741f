"""Totals that a structured model conserves, in which an individual counts by its size.

A total is a combination of *amounts*: the model's own entries, and for each structured morph the
sums of some functions of size over its individuals. Those functions are the morph's *terms*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._model.system import System
from evodyn._numerics import jets
from evodyn._structured.elements import NODES, STAGE, places
from evodyn._structured.equations import structured, weights_of


class Terms(NamedTuple):
    """Jets of shape (parts, terms, points). `slopes` are the derivatives in the place."""

    values: np.ndarray
    slopes: np.ndarray


class Polynomials(NamedTuple):
    """Powers of the share of the way to each stage's `reach`, which stay at 1 in later stages."""

    reach: dict[int, float]
    degree: int

    def terms(self, stage: np.ndarray, place: np.ndarray, limits: np.ndarray) -> Terms:
        values = np.zeros((len(self.reach), self.degree, len(place)))
        slopes, powers = np.zeros_like(values), np.arange(1, self.degree + 1)[:, None]
        for row, (own, reach) in enumerate(self.reach.items()):
            share = np.where(stage == own, place / reach, stage > own)
            values[row] = share**powers
            slopes[row] = (stage == own) * powers * share ** (powers - 1) / reach
        return Terms(values.reshape(1, -1, len(place)), slopes.reshape(1, -1, len(place)))


class Allometry(NamedTuple):
    """A power of the size, and as many of its derivatives in the exponent as its `order`."""

    exponent: float
    order: int = 0

    def terms(self, stage: np.ndarray, place: np.ndarray, limits: np.ndarray) -> Terms:
        """`limits` is the jet of the size at birth, and then of the width of each stage."""
        width = limits[:, 1 + stage.astype(int)]
        size = limits.cumsum(1)[:, stage.astype(int)] + width * place
        positive = size[0] > 0
        size[0] = np.where(positive, size[0], 1)
        log = jets.log(size)
        values = [jets.exp(self.exponent * log) * positive]
        by_log = [self.exponent * values[0]]
        for order in range(1, self.order + 1):
            values.append(jets.product(values[-1], log))
            by_log.append(self.exponent * values[-1] + order * values[-2])
        slopes = jets.product(np.stack(by_log, 1), jets.quotient(width, size)[:, None])
        return Terms(np.stack(values, 1), slopes)


Basis = Polynomials | Allometry


def numbers_at(system: System) -> np.ndarray:
    """The entries that are the numbers of structured morphs."""
    every = np.arange(system.n_entries)
    return np.concatenate([every[system.entry_slices[at]] for at in structured(system)])


@dataclass(frozen=True)
class Totals:
    """`rows` (parts, totals, amounts) keep the values that they have at the `origin`.

    That holds the entries of the user's start, whose individuals are newborn. Each structured morph
    has one of the `bases`, and its `limits`. All the arrays are jets.
    """

    system: System
    bases: list[Basis]
    limits: list[np.ndarray]
    rows: np.ndarray
    origin: np.ndarray

    def __len__(self) -> int:
        return self.rows.shape[1]

    def worth(self, meshes: np.ndarray) -> np.ndarray:
        """What an individual at each node counts, of shape (parts, totals, morphs, nodes)."""
        first, each = self.system.n_entries, []
        morphs = zip(numbers_at(self.system), self.bases, self.limits, meshes, strict=True)
        for entry, basis, limits, mesh in morphs:
            values = basis.terms(mesh[STAGE].repeat(NODES), places(mesh).ravel(), limits).values
            own = self.rows[..., first : first + values.shape[1]]
            each.append(self.rows[..., [entry]] + jets.product(own, values, np.matmul))
            first += values.shape[1]
        return np.stack(each, 2)

    @property
    def at_birth(self) -> np.ndarray:
        """What each entry counts while all are newborn, of shape (parts, totals, entries)."""
        rows = self.rows[..., : self.system.n_entries].copy()
        rows[..., numbers_at(self.system)] = self.worth(np.zeros((len(self.bases), 4, 1)))[..., 0]
        return rows

    def among(self, worth: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The same when they have that `worth`, and the shares in a jet of the translation's y."""
        count = self.system.n_entries
        weights = weights_of(y[:, count:].reshape(len(y), len(self.bases), -1))
        weights[1:, :, 0, 0] -= 1  # The derivatives of the weights sum to zero.
        means = jets.product(worth, weights.reshape(len(y), 1, len(self.bases), -1)).sum(-1)
        rows = jets.lengthened(self.rows[..., :count], len(means)).copy()
        rows[..., numbers_at(self.system)] = means
        return rows

    def excess(self, worth: np.ndarray, logs: np.ndarray, y: np.ndarray) -> np.ndarray:
        """By how much each total exceeds its value at the origin, of shape (parts, totals)."""
        entries = y[:, : self.system.n_entries].copy()
        entries[:, : self.system.n_densities] *= np.exp(logs[self.system.owner])
        now = jets.product(self.among(worth, y), entries[:, None]).sum(-1)
        return now - jets.product(self.at_birth, self.origin[:, None]).sum(-1)
