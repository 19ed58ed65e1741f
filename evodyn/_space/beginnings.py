"""What a search in space takes from its start: shapes, conserved totals, and a guess at the orbit.

A number that the user gives is a density per unit of space, which the model's profile multiplies.
One that comes with an earlier solution is a total, which takes the shape that it had there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from evodyn._ecology.conservation import with_totals
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident.starts import detail_in, first_start, users_entries
from evodyn._model.community import Community
from evodyn._model.states import entries_of
from evodyn._space.conservation import Totals, conserved, irregular_state
from evodyn._space.courses import Course, Gauge
from evodyn._space.equations import Equations
from evodyn._space.meshes import Mesh
from evodyn._space.refining import Aims
from evodyn._space.schedules import Jump, Schedule
from evodyn._space.setting import Setting
from evodyn._space.solutions import Solution
from evodyn._space.view import entries_in_space

SIMILAR = 2.0  # the factor in any total, within which an earlier orbit is a guess at this one
SAME = 1e-9  # the relative gap within which a total is the earlier one
CANCELLING = 1e-3  # of its absolute value: a total that is smaller cannot rescale its shape
KEPT = 10  # times the aim for its highest terms: how well an earlier shape is carried over


@dataclass(frozen=True)
class Inheritance:
    """The `detail` of an orbit that has not been searched yet.

    The `origin` sets the conserved totals. With `extents`, its entries are totals.
    """

    earlier: Solution | None
    origin: np.ndarray
    extents: np.ndarray | None = None


def inherit(orbits: Orbits, community: Community, starts: Sequence[Any]) -> None:
    for row, start in enumerate(starts):
        first = first_start(start)
        sized = _solution_in(first)
        extents = None
        if sized is not None:
            extents = np.where(entries_in_space(community.system), sized.setting.length, 1)
        orbits.detail[row] = Inheritance(
            _solution_in(start), users_entries(community, first), extents
        )


class Beginning:
    """That of one row: its `state` on a `mesh`."""

    def __init__(self, orbits: Orbits, row: int, tol: float) -> None:
        self.setting = setting = Setting.of(orbits, row)
        entries = entries_of(orbits.system, orbits.z[:, [row]])[:, 0]
        given: Inheritance = orbits.detail[row] or Inheritance(None, entries)
        self.origin, self._earlier, self._extents = given.origin, given.earlier, given.extents
        self.per_entry = setting.profile_means if given.extents is None else 1 / given.extents
        self.is_warm = given.earlier is not None
        self._tol, self._is_similar = tol, False
        if given.earlier is None:
            self.mesh, profiles = setting.profiles
            self.state = profiles * entries
        else:
            self.mesh, self.state = self._inherited(given.earlier, entries)
        self.amounts = self.mesh.weights @ np.abs(self.state)

    @cached_property
    def usual(self) -> np.ndarray:
        """A size for each entry that could be there. A morph that is absent cannot."""
        system = self.setting.system
        usual = np.maximum(self.amounts, np.abs(self.origin * self.per_entry))
        usual = np.where(usual > 0, usual, usual.max() or 1)
        there = np.bincount(system.owner, self.amounts[: system.n_densities]) > 0
        usual[: system.n_densities] *= there[system.owner]
        return usual

    @cached_property
    def gauge(self) -> Gauge:
        system = self.setting.system
        kin = np.zeros((system.n_entries,) * 2, bool)
        kin[: system.n_densities, : system.n_densities] = system.owner == system.owner[:, None]
        for entry in range(system.n_densities, system.n_entries):
            kin[entry, entry] = self.state[:, entry].min() >= 0 and self._is_population(entry)
        return Gauge(self.amounts, kin)

    @cached_property
    def totals(self) -> Totals:
        return conserved(self.setting, self.origin * self.per_entry, self.usual, self._extents)

    def restored(self) -> np.ndarray:
        """Its state, with the totals of the origin."""
        if not self.totals.number:
            return self.state
        means, wanted = self.mesh.weights @ self.state, self.origin * self.per_entry
        scaled = with_totals(self.totals.weights[0], wanted, means)
        if np.isfinite(scaled).all():
            return self.state * np.where(means != 0, scaled / means, 1)
        return np.tile(wanted, (len(self.state), 1))

    def guess(self) -> Course | None:
        """The earlier orbit, if that is a loop that this start lies beside."""
        earlier, setting = self._earlier, self.setting
        if earlier is None or earlier.trouble or not self._is_similar:
            return None
        course, before = self._course, earlier.setting
        schedule = course.schedule
        if not schedule.legs or setting.system.free != before.system.free:
            return None
        if setting.system.discrete != before.system.discrete:
            return None
        if setting.system.discrete:
            return course if setting.period == before.period else None
        if setting.system.free:
            return course
        same_pulses = [x.rule for x in setting.pulses] == [x.rule for x in before.pulses]
        if not same_pulses or len(setting.times) != len(before.times) or schedule.steps is None:
            return None
        periods = schedule.periods
        old, new = (_repeated(np.append(x.times, 1), periods)[:-1] for x in (before, setting))
        moved = Schedule(schedule.steps.moved(old, new), repeated_pulses(setting, periods), periods)
        course = replace(course, schedule=moved, duration=periods * setting.period)
        steps = setting.layout_over(course.duration).steps(schedule.steps.moved(old, new))
        return course.on(course.mesh, moved.with_steps(steps))

    def _is_population(self, entry: int) -> bool:
        """Whether a variable cannot leave zero by itself."""
        others = (self.usual > 0) & (np.arange(len(self.usual)) != entry)
        equations, calendar = (
            Equations(self.setting, self.setting.mesh, others),
            self.setting.calendar,
        )
        state, phases = irregular_state(equations, self.usual, 0), calendar.clock().phases[0]
        for node in [leg.nodes.start for leg in calendar.legs] or [0]:
            equations.value(state, self.setting.period * phases[node], calendar.rules[node])
        return not equations.fed[entry]

    def _inherited(self, earlier: Solution, entries: np.ndarray) -> tuple[Mesh, np.ndarray]:
        """Each entry takes the shape of its own, or of the most similar morph's."""
        setting = self.setting
        sources = _sources(setting, earlier)
        self._course = course = self._carried(earlier)
        old, shapes = earlier.state_of(1)[sources], course.start[:, sources]
        extents = np.where(setting.rules.in_space, earlier.setting.length, 1)
        has_scale = np.abs(old) > CANCELLING * extents * (course.mesh.weights @ np.abs(shapes))
        ratios = np.where(np.abs(entries - old) <= SAME * np.abs(old), 1, entries / old)
        state = np.where(has_scale, shapes * ratios, shapes + (entries - old) / extents)
        state[:, : setting.system.n_densities].clip(0, out=state[:, : setting.system.n_densities])
        is_near = (entries == old) | (ratios < SIMILAR) & (ratios > 1 / SIMILAR)
        self._is_similar = np.array_equal(
            sources, np.arange(earlier.setting.system.n_entries)
        ) and bool(is_near.all())
        return course.mesh, state

    def _carried(self, earlier: Solution) -> Course:
        """Its course, on a mesh that suits the rules as they are now."""
        course, setting = earlier.courses.coarse, self.setting
        old, new = earlier.setting.layout.places, setting.layout.places
        if len(old) == len(new):
            course = replace(course, mesh=course.mesh.moved(old, new))
        tol = KEPT * Aims.of(course.schedule, self._tol).space
        return course.coarsened(setting.mesh, tol, setting.most)


def repeated_pulses(setting: Setting, periods: int) -> tuple[Jump, ...]:
    """Those of a loop of so many periods."""
    return tuple(
        Jump((lap + one.phase) / periods, one.rule)
        for lap in range(periods)
        for one in setting.pulses
    )


def _repeated(phases: np.ndarray, periods: int) -> np.ndarray:
    return (np.arange(periods)[:, None] + phases).ravel() / periods


def _sources(setting: Setting, earlier: Solution) -> np.ndarray:
    """For each entry, the earlier one whose shape it takes."""
    system, before = setting.system, earlier.setting.system
    places = np.arange(before.n_entries)
    parts = []
    for species, own in enumerate(before.by_species(places)):
        if system.morphs[species] != before.morphs[species]:
            new, old = (
                x.system.table(x.numbers[len(x.params) :], species)
                for x in (setting, earlier.setting)
            )
            distances = np.abs(new[:, :, None] - old[:, None]).sum(0)
            is_there = earlier.courses.coarse.active[own].any(1)
            own = own[np.where(is_there, distances, np.inf).argmin(1)]
        parts.append(own.ravel())
    return np.concatenate([*parts, places[before.n_densities :]])


def _solution_in(start: Any) -> Solution | None:
    """An attractor of a model with no space has only its numbers to give."""
    detail = detail_in(start)
    return detail if isinstance(detail, Solution) else None
