"""All that one row's parameters and traits fix before any state is known."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import cast

import numpy as np

from evodyn._ecology.faults import forcing_fault
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import ModelError
from evodyn._model.space import Space, space_of
from evodyn._model.system import System
from evodyn._numerics.jaxprs import eval_context
from evodyn._numerics.parallel import one_blas_thread
from evodyn._numerics.settings import standard_jax
from evodyn._space.features import distinct
from evodyn._space.layouts import Layout
from evodyn._space.meshes import FEWEST, PLACES, SAME_EDGE, TIMES, Mesh
from evodyn._space.rules import CALL, Rules, rules_of
from evodyn._space.schedules import REST, Jump, Schedule

# The elements up to which the coarser of the two meshes is refined. With an integral kernel they
# are shared among the entries in space, since the cost then grows with the cube of them all.
MOST_BANDED = 128
MOST_DENSE, LEAST_DENSE = 64, 24
LONGEST_STEP = 0.2  # of the period, which suits a sine
NO_TRAITS = np.zeros(0)


@contextmanager
def working() -> Iterator[None]:
    """Failed guesses overflow, and on matrices of this size BLAS's threads only wait."""
    CALL.set(object())
    with np.errstate(all="ignore"), one_blas_thread(), eval_context(), standard_jax():
        yield


class Setting:
    """`numbers` has the parameters and then the traits. Meshes span the axis from `low`.

    `period` is that of the forcing, in whole steps for a map, and 0 for a flow that has none.
    """

    def __init__(self, system: System, numbers: np.ndarray) -> None:
        self.system, self.numbers = system, numbers
        self.space = cast(Space, space_of(system.structure))
        self.params = numbers[: len(numbers) - system.trait_slices[-1].stop]
        frame = self.rules.frame(self.params[None])[0]
        (self.low, high), edges, places = np.split(frame, [2, 3 + system.program.segments])
        self.length = high - self.low
        if not 0 < self.length < np.inf:
            raise ModelError(
                f"The axis {self.space.name!r} runs from {self.low:g} to {high:g}. Its ends must "
                "be finite, and the first must be the lower."
            )
        if fault := forcing_fault(edges, places):
            raise fault
        self.timing = Timing.of(system, edges[:, None])
        self.period = self.timing.strobe.item() if system.discrete else edges[-1] * system.forced
        self._declared = edges[1:-1] / edges[-1]
        order = np.argsort(places).tolist()
        self.pulses = tuple(Jump(self._declared[int(places[rule])], rule) for rule in order)

    @classmethod
    def of(cls, orbits: Orbits, row: int) -> "Setting":
        return cls(orbits.system, np.append(orbits.params[:, row], orbits.traits[:, row]))

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self.system, self.numbers)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.system)

    def layout_over(
        self, span: float, species: int | None = None, own: np.ndarray = NO_TRAITS
    ) -> Layout:
        """That of the residents, or what a mutant adds to it, over this much time."""
        return Layout(self.rules.features(species), self.numbers, own, span, self.space.is_ring)

    @cached_property
    def layout(self) -> Layout:
        return self.layout_over(self.period)

    @cached_property
    def cuts(self) -> np.ndarray:
        """Every kernel is cut where y is z, and on a ring at the far side too."""
        if not self.rules.has_kernel:
            return np.zeros(0)
        return np.append([0, 0.5] if self.space.is_ring else [0], self.layout.cuts)

    @cached_property
    def mesh(self) -> Mesh:
        """The coarsest that suits the rules."""
        asked = -(-(self.space.resolution or 0) // (2 * PLACES.count))
        even = Mesh.ending_at(PLACES, self.layout.places, 1 / max(asked, FEWEST))
        return self.layout.mesh(even, max(self._affordable, len(even)))

    @property
    def most(self) -> int:
        """The elements up to which a mesh may be refined."""
        return max(self._affordable, min(2 * len(self.mesh), self.rules.rooms[-1] // 4))

    @property
    def _affordable(self) -> int:
        if not self.rules.dense:
            return MOST_BANDED
        return max(MOST_DENSE // max(int(self.rules.in_space.sum()), 1), LEAST_DENSE)

    @cached_property
    def times(self) -> np.ndarray:
        """The shares of the period at which steps must end."""
        if self.system.discrete:
            return np.zeros(0)
        times = distinct(np.append(self._declared, self.layout.times))
        return times[(times > SAME_EDGE) & (times < 1 - SAME_EDGE)]

    @cached_property
    def calendar(self) -> Schedule:
        """The coarsest schedule of one period."""
        if self.system.discrete:
            return Schedule.of_map(max(round(self.period), 1))
        if self.system.free:
            return REST
        return Schedule(
            self.layout.steps(Mesh.ending_at(TIMES, self.times, LONGEST_STEP)), self.pulses
        )

    @property
    def may_slide(self) -> bool:
        """Whether a pattern could lie anywhere, on a ring whose places are all alike."""
        features = self.rules.features(None)
        return self.space.is_ring and not features.tell_places_apart

    @cached_property
    def profiles(self) -> tuple[Mesh, np.ndarray]:
        """What multiplies the start of each entry, on a mesh that resolves it."""
        features, count = self.rules.profiles(), self.system.n_entries
        if features is None:
            return self.mesh, np.ones((len(self.mesh.nodes), count))
        layout = Layout(features, self.numbers, NO_TRAITS, 0.0, self.space.is_ring)
        mesh = layout.mesh(self.mesh, self.most)
        points = np.outer(mesh.nodes, [1, 1, 0, 0])
        values = features.table(self.numbers, NO_TRAITS, points)[:, -count:]
        wrong = ~np.isfinite(values).all(0)
        wrong |= (values < 0).any(0) & (np.arange(count) < self.system.n_densities)
        if wrong.any():
            name = self.system.name_of(int(wrong.argmax()))
            raise ModelError(f"The profile of {name!r} is negative or not finite somewhere.")
        return mesh, np.where(self.rules.in_space, values, mesh.weights @ values)

    @property
    def profile_means(self) -> np.ndarray:
        if self.rules.profiles() is None:
            return np.ones(self.system.n_entries)
        mesh, values = self.profiles
        return mesh.weights @ values

    @property
    def extents(self) -> np.ndarray:
        """What turns the mean of each entry over space into its total."""
        return np.where(self.rules.in_space, self.length, 1.0)


def _restored(system: System, numbers: np.ndarray) -> Setting:
    with working():
        return Setting(system, numbers)
