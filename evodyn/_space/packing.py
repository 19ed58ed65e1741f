"""The unknowns on a mesh as one vector, in an order that makes their Jacobian a band.

A state has a row for each node and a column for each entry. Its vector has the active entries in
space node by node, and then the others once. A ring is folded, so that its two ends lie together.
"""

from functools import lru_cache

import numpy as np

from evodyn._errors import ModelError
from evodyn._space.matrices import Matrix
from evodyn._space.operators import NODES
from evodyn._space.rules import COLOURS, Rules

NARROW = 3  # times its reach, that a matrix must measure for a band to be any quicker


class Packing:
    """For `count` elements. Each unknown has its `node` and its `entry`, and may be `placed`."""

    def __init__(self, rules: Rules, species: int | None, count: int, active: np.ndarray) -> None:
        in_space, is_ring = rules.columns(species), rules.space.is_ring
        if count > rules.rooms[-1]:
            raise ModelError(
                f"The mesh would need {count * NODES:,} places, and the limit for this model is "
                f"{rules.rooms[-1] * NODES:,}. Use fewer steps in space, or a lower resolution=."
            )
        self.room = next(room for room in rules.rooms if room >= count)
        self._is_dense = rules.dense
        order = np.arange(count)
        if is_ring:
            order = np.column_stack([order, order[::-1]]).ravel()[:count]
        nodes = (NODES * order[:, None] + np.arange(NODES)).ravel()
        fields, scalars = np.flatnonzero(active & in_space), np.flatnonzero(active & ~in_space)
        self.node = np.append(np.repeat(nodes, len(fields)), 0 * scalars)
        self.entry = np.append(np.tile(fields, len(nodes)), scalars)
        self.placed = in_space[self.entry]
        self.size = len(self.node)
        self._flat = self.node * len(active) + self.entry
        self._source = np.full((count * NODES, len(active)), self.size)
        self._source[self.node, self.entry] = np.arange(self.size)
        self._source[:, scalars] = self._source[0, scalars]
        spare = np.arange(count * NODES, self.room * NODES)
        self.rows = np.append(np.arange(count * NODES), (count - 1) * NODES + spare % NODES)
        self._roomy_source = self._source[self.rows]

        self.seeds, self._first_integral = _seeds(rules, in_space, count, self.room)
        self._seed = self.seeds[self.node, self.entry]
        element = self.node // NODES
        beside = element[:, None] + np.array([-1, 0, 1])
        self._is_beside = is_ring | (beside >= 0) & (beside < count)
        self._beside = beside % count
        reach = max((3 if is_ring else 2) * NODES * len(fields) - 1, 0)
        self._reach = None if rules.dense or self.size <= NARROW * (reach + 1) else reach
        self._gather(element, count if is_ring else 2 * count)

    def packed(self, state: np.ndarray) -> np.ndarray:
        """From (..., nodes, entries)."""
        return state.reshape(*state.shape[:-2], -1)[..., self._flat]

    def unpacked(self, vector: np.ndarray, roomy: bool = False) -> np.ndarray:
        """The inverse. A `roomy` state fills the room of a kernel."""
        padded = np.concatenate([vector, np.zeros((*vector.shape[:-1], 1))], -1)
        return padded.take(self._roomy_source if roomy else self._source, -1)

    def matrix(self, change: np.ndarray, integrals: np.ndarray) -> Matrix:
        """The Jacobian, from `Rules.derivatives`."""
        local = np.where(self._is_local, change.take(self._local), 0)
        if self._is_dense:
            return Matrix(local, None, np.zeros((self.size, 0)), np.zeros((0, self.size)))
        change = change.reshape(len(change), -1)
        scalars = np.flatnonzero(~self.placed)
        units = 1.0 * (scalars[:, None] == np.arange(self.size))
        left = (change[self._seed[scalars]][:, self._flat] * (1 - units)).T
        matrix = Matrix(local, self._reach, left, units)
        if not integrals.size:
            return matrix
        near = integrals[self._seed[:, None], :, self._beside]
        right = np.sum(near * self._is_beside[..., None], 1)
        right[scalars] = integrals[self._seed[scalars]].sum(-1)
        nested = integrals[self._first_integral :].sum(-1).T
        right = np.linalg.solve(np.eye(len(nested)) - nested, right.T) if nested.any() else right.T
        left = change[self._first_integral :, self._flat].T
        felt = right.any(1) & left.any(0)
        return matrix.plus(left[:, felt], right[felt])

    def _gather(self, element: np.ndarray, circuit: int) -> None:
        """Where each number of the local part lies among the derivatives, if it is not zero."""
        column = np.arange(self.size)
        if self._reach is None:
            row = column[:, None]
        else:
            row = column + np.arange(-self._reach, self._reach + 1)[:, None]
        inside = (row >= 0) & (row < self.size)
        row = np.where(inside, row, 0)
        near = (element[row] - element + 1) % circuit <= 2
        local = near & self.placed[row] & self.placed | (row == column)
        self._is_local = inside & (local | self._is_dense)
        self._local = self._seed * self.seeds.size + self._flat[row]


def _seeds(rules: Rules, in_space: np.ndarray, count: int, room: int) -> tuple[np.ndarray, int]:
    """The seed of each number of a roomy state, and how many seeds there are."""
    element = np.arange(room)
    colour = element if rules.dense else element % COLOURS
    if rules.space.is_ring and not rules.dense:
        colour = np.where(element < count - count % COLOURS, colour, COLOURS + colour % 2)
    fields = int(in_space.sum())
    first_scalar = rules.colours(room) * NODES * fields
    seeds = np.empty((room * NODES, len(in_space)), int)
    own = (NODES * colour[:, None] + np.arange(NODES)).reshape(-1, 1)
    seeds[:, in_space] = own * fields + np.arange(fields)
    seeds[:, ~in_space] = first_scalar + np.arange(len(in_space) - fields)
    return seeds, first_scalar + len(in_space) - fields


@lru_cache(maxsize=32)
def packing_of(rules: Rules, species: int | None, count: int, active: tuple[bool, ...]) -> Packing:
    return Packing(rules, species, count, np.array(active))
