"""Where the elements must end and how fine they must be, from the features of the rules."""

from functools import cached_property

import numpy as np

from evodyn._space.features import PAIR, Features, Kind, Line, Reads, Section, Zeros, distinct
from evodyn._space.meshes import FEWEST, PLACES, SAME_EDGE, Mesh

PROFILE_TOL = 1e-5  # Fitness errs by about the square of this.
FORCING_TOL = 2e-2  # the same for the last term of a step in time
KERNEL_TOL = 1e-3  # An integral is exact for twice the degree that its nodes can interpolate.
MOST_STEPS = 512
KERNEL_ELEMENTS = 128  # with which to learn how narrow a kernel is
UNSEEN = 8  # times the width that resolves a kernel
ECHOES = 1, 2  # times a kernel's offset, at which such corners still matter
ELSEWHERE = 0.137, 0.519, 0.853  # shares of the other coordinate, for a profile that reads both
SHIFT = 0.0123  # of z and y together: a break in a kernel that stays is at a fixed offset
STAYS = 1e-6  # of an offset


class Layout:
    """For one set of numbers. Places are shares of the axis, and times shares of the `span`."""

    def __init__(
        self, features: Features, numbers: np.ndarray, own: np.ndarray, span: float, is_ring: bool
    ) -> None:
        self._features, self._numbers, self._own = features, numbers, own
        self._span, self._is_ring = span, is_ring
        reads, is_break = features.reads, features.kinds <= Kind.CORNER
        timed, where = reads & Reads.TIME > 0, reads & PAIR
        # A break that moves with the time has no place, and its profile cannot be resolved.
        self._moves = bool((timed & (where > 0) & is_break).any())
        usable = ~(timed & (where > 0) & self._moves)
        self._of_place = usable & (where > 0) & (where != PAIR)
        self._of_pair = usable & (where == PAIR)
        self._of_time = usable & timed
        self._is_mixed = bool((self._of_place & timed).any())

    @property
    def places(self) -> np.ndarray:
        """Those of the breaks."""
        return _inside(self._in_space.at)

    @property
    def times(self) -> np.ndarray:
        return _inside(self._in_time.at)

    @property
    def cuts(self) -> np.ndarray:
        """The offsets at which a kernel breaks."""
        return distinct(self._in_kernels[0].at)

    @property
    def is_rough(self) -> bool:
        """Whether the rules break where no element can end, so that errors fall erratically."""
        return self._features.thresholds or self._moves or self._in_kernels[1]

    @property
    def smoothness(self) -> float:
        """How many derivatives, counting the value, are continuous across all the breaks."""
        columns = [self._in_space.column, self._in_time.column, self._in_kernels[0].column]
        return self._features.kinds[np.concatenate(columns)].astype(float).min(initial=np.inf)

    @cached_property
    def widest(self) -> float:
        """The width of elements that resolve every kernel."""
        if not (self._of_pair & (self._features.kinds == Kind.PROFILE)).any():
            return 1 / FEWEST
        offsets = np.concatenate([[0], self.cuts, 2 * self.places - 1, 1 - 2 * self.places])
        shares = offsets / self._extent + 0.5
        first = Mesh.ending_at(PLACES, shares[(shares > 0) & (shares < 1)], 0.5 / FEWEST)
        mesh = self._across(0.0).resolved(first, KERNEL_TOL, KERNEL_ELEMENTS)
        parents = first.holding(mesh.edges[:-1])
        halves = mesh.widths[np.bincount(parents)[parents] > 1]
        # A kernel that is flat up to a step needs no nodes, but the patterns that it makes do.
        reach = np.abs(self.cuts).max(initial=0) or 1
        return min(2 * self._extent * halves.min(initial=1), 2 * reach, 1 / FEWEST)

    def sees_kernels(self, mesh: Mesh) -> bool:
        """Whether its nodes are close enough that no kernel can slip between them."""
        return bool(mesh.widths.max() <= UNSEEN * self.widest)

    def mesh(self, mesh: Mesh, most: int) -> Mesh:
        """A mesh in space, cut at the breaks and refined for the profiles and the kernels."""
        # Where a kernel's own step or corner meets an end or a break, the density has a corner.
        echoes = np.add.outer(
            [0, 1, *self.places][2 * self._is_ring :], np.outer(ECHOES, self.cuts)
        )
        echoes = _inside(echoes.ravel() % 1 if self._is_ring else echoes.ravel())
        mesh = mesh.cut_at(self.places).cut_at(echoes).no_wider_than(max(self.widest, 1 / most))
        for phase in ELSEWHERE if self._is_mixed else ELSEWHERE[:1]:
            mesh = self._along(phase).resolved(mesh, PROFILE_TOL, most)
        return mesh

    def steps(self, steps: Mesh) -> Mesh:
        """The same for a mesh in time."""
        steps = steps.cut_at(self.times)
        for place in ELSEWHERE if self._is_mixed else ELSEWHERE[:1]:
            steps = self._through(place).resolved(steps, FORCING_TOL, MOST_STEPS)
        return steps

    @cached_property
    def _in_space(self) -> Zeros:
        return self._along(ELSEWHERE[0]).breaks()

    @cached_property
    def _in_time(self) -> Zeros:
        return self._through(ELSEWHERE[0]).breaks()

    @cached_property
    def _in_kernels(self) -> tuple[Zeros, bool]:
        """The breaks that lie at a fixed offset other than 0, and whether there are others."""
        here, there = self._across(0.0).breaks(), self._across(SHIFT).breaks()
        stays = (np.abs(here.at[:, None] - there.at) < STAYS).any(1)
        offsets = self._extent * (here.at - 0.5)
        kept = stays & (np.abs(offsets) > SAME_EDGE)
        return Zeros(offsets[kept], here.column[kept]), not stays.all()

    @property
    def _extent(self) -> float:
        """The range of the offsets."""
        return 1.0 if self._is_ring else 2.0

    def _along(self, phase: float) -> Section:
        return self._section(lambda z: _points(z, z, phase * self._span), self._of_place)

    def _through(self, place: float) -> Section:
        columns = self._of_time & (self._span > 0)
        return self._section(lambda phase: _points(place, place, phase * self._span), columns)

    def _across(self, shift: float) -> Section:
        def line(share: np.ndarray) -> np.ndarray:
            half = self._extent * (share - 0.5) / 2
            return _points(0.5 + shift + half, 0.5 + shift - half, ELSEWHERE[0] * self._span)

        return self._section(line, self._of_pair)

    def _section(self, line: Line, columns: np.ndarray) -> Section:
        return Section(self._features, self._numbers, self._own, line, columns)


def _points(z: np.ndarray | float, y: np.ndarray | float, t: np.ndarray | float) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(z, y, z - y, t))


def _inside(places: np.ndarray) -> np.ndarray:
    return distinct(places[(places > SAME_EDGE) & (places < 1 - SAME_EDGE)])
