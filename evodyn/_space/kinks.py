"""Corners and steps that the state sets, as where light takes over from a nutrient as the limit.

At rest, and in each step of a map, such a kink has a place, and an element is made to end there.
Round the cycle of a flow it moves, and is only noted, since errors then fall erratically.
"""

from typing import NamedTuple

import numpy as np

from evodyn._space.equations import Equations
from evodyn._space.features import MOST_HALVINGS, distinct, zeros
from evodyn._space.meshes import Mesh
from evodyn._space.schedules import Schedule

FAINT = 1e-6  # of a level's range: a crossing that is smaller is a ripple
ALIGNED = 1e-7  # An edge so near a kink is on it.
NEAR = 0.3  # of its element: an edge so near a kink is moved there, which leaves no sliver
MOST_KINKS = 16


class Kinks(NamedTuple):
    """Their `places`, and how many derivatives are continuous across them, counting the value."""

    places: np.ndarray
    smoothness: float
    are_moving: bool

    def cutting(self, mesh: Mesh, fixed: np.ndarray) -> Mesh:
        """A mesh with an edge on each. Those at the `fixed` places stay."""
        edges = mesh.edges
        for place in self.places:
            above = int(np.clip(np.searchsorted(edges, place), 1, len(edges) - 1))
            nearest = above - int(place - edges[above - 1] < edges[above] - place)
            gap = abs(edges[nearest] - place)
            if gap < ALIGNED:
                continue
            taken = np.concatenate([[0, 1], fixed, self.places[self.places != place]])
            is_free = np.abs(taken - edges[nearest]).min() >= ALIGNED
            if is_free and gap < NEAR * (edges[above] - edges[above - 1]):
                edges = np.delete(edges, nearest)
            edges = np.sort(np.append(edges, place))
        return mesh if edges is mesh.edges else Mesh(mesh.element, edges)


NO_KINKS = Kinks(np.zeros(0), np.inf, False)


def kinks_of(
    equations: Equations, schedule: Schedule, states: np.ndarray, duration: float
) -> Kinks:
    """Those of the residents in these states, or those that a mutant's own traits add."""
    if not equations.may_have_kinks:
        return NO_KINKS
    mesh, times = equations.mesh, duration * schedule.clock().phases[0]
    places, smoothness = [], np.inf
    for rule in set(schedule.rules):
        nodes = np.flatnonzero(np.equal(schedule.rules, rule)).tolist()
        each = [equations.levels(states[node], times[node], rule, node) for node in nodes]
        levels, kinds = np.nan_to_num([one[0] for one in each]), each[0][1]
        faint = FAINT * np.abs(levels).max((0, 1))
        crossed = (levels.min((0, 1)) < -faint) & (levels.max((0, 1)) > faint)
        smoothness = min(smoothness, kinds[crossed].astype(float).min(initial=np.inf))
        if schedule.steps is None and crossed.any():
            table = np.hstack(list(np.where(np.abs(levels) > faint, levels, 0)[..., crossed]))
            whole = np.hstack(list(levels[..., crossed]))
            samples = mesh.nodes[(table != 0).any(1)]
            columns = np.arange(whole.shape[1])
            places.append(
                zeros(lambda at, x=whole: mesh.read(x, at), samples, columns, MOST_HALVINGS).at
            )
    found = distinct(np.concatenate([np.zeros(0), *places]))
    if smoothness < np.inf and (schedule.steps is not None or len(found) > MOST_KINKS):
        return Kinks(np.zeros(0), smoothness, True)
    return Kinks(found, smoothness, False)
