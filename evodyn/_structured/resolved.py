"""The residents on their attractor, at one resolution and at two."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from evodyn._ecology.verdicts import KINDS, LOOP, POINT, UNSETTLED, Verdicts
from evodyn._model import parts
from evodyn._model.states import entries_of, levels, living, observed
from evodyn._structured.continuation import Root
from evodyn._structured.population import Course, Population
from evodyn._structured.transient import held_back


@dataclass
class Resolved:
    """`found` is the verdict on the translation, as the engine's own search would record it.

    An equilibrium or a cycle has a `root`, and a `course` with each state's share of the time in
    `spent`. Those of a cycle are the Gauss nodes of its steps, whose ends on the clock are `edges`.
    """

    population: Population
    found: Verdicts
    root: Any = None
    course: Any = None
    spent: Any = None
    edges: Any = None
    equation: Any = None  # the `cycle.Return` that it solves

    @classmethod
    def unsettled(cls, population: Population, kind: str, reason: str) -> "Resolved":
        orbits = population.orbits
        found = Verdicts.unknown(
            orbits, entries_of(orbits.system, orbits.z), np.zeros(1, int), 1e-8
        )
        found.kind[:], found.form[:], found.reason[:] = KINDS.index(kind), UNSETTLED, reason
        return cls(population, found)

    @classmethod
    def closed(
        cls,
        root: Root,
        decay: float,
        course: Course,
        spent: np.ndarray,
        edges: Any = None,
        period: float = np.nan,
    ) -> "Resolved":
        """An equilibrium or a cycle, which is approached at the rate `decay`."""
        population = root.population.at(root.population.orbits.z, np.zeros(1))
        system, z = population.orbits.system, population.orbits.z
        alive = np.array([living(system, z)[part].any() for part in system.morph_slices])
        values = observed(system, entries_of(system, course.z))
        means = values @ spent[:, None]
        variances = (values - means) ** 2 @ spent[:, None]
        declared = [not isinstance(one, parts.Population) for one in system.structure.species]
        if alive[declared].any():
            moving = (variances > 1e-18 * means**2)[: population.system.n_entries].any()
            result = cls.unsettled(population, "cycle" if moving else "equilibrium", "")
        else:
            moving = False
            result = cls.unsettled(population, "extinct", "No species is left.")
        slowness = np.clip(1 / abs(decay), *population.lifetime * np.array([1e-3, 1e3]))
        fields = {
            "form": POINT if edges is None else LOOP,
            "span": 1 if edges is None else edges[-1],
        }
        fields |= {"steps": 1 + course.steps.sum(), "nearby": z, "lost": ~alive[:, None]}
        fields |= {"support": levels(system, z) > -np.inf, "means": means, "variances": variances}
        fields |= {"mean_error": (1e-10 if edges is None else 3e-8) * np.abs(means), "decay": decay}
        fields |= {"lyapunov": 0 if moving and system.free else decay}
        fields |= {"period": period if moving else np.nan}
        fields |= {"timescale": period if moving else slowness}
        for name, value in fields.items():
            getattr(result.found, name)[...] = value
        return replace(result, root=root, course=course, spent=spent, edges=edges)

    @property
    def form(self) -> int:
        return int(self.found.form[0])

    @property
    def moments(self) -> np.ndarray:
        """The means of the model's own entries, and the period."""
        entries = self.found.means[: self.population.system.n_entries, 0]
        return np.append(entries, np.nan_to_num(self.found.period))


@dataclass
class Solution:
    """The `fine` mesh halves each element of the `coarse`, which cuts those laid into `parts`.

    `doubt` is the relative error that the two may share by chance.
    """

    coarse: Resolved
    fine: Resolved
    parts: int = 1
    horizon: float = field(default=0.0, kw_only=True)
    doubt: float = field(default=0.0, kw_only=True)

    def at(self, level: int) -> Resolved:
        return self.fine if level > 0 else self.coarse

    @property
    def shapes(self) -> tuple[np.ndarray, ...]:
        """What it gives a start beyond its numbers: the meshes, and the shares at their nodes."""
        population = self.coarse.population
        return population.meshes, population.weights()

    @cached_property
    def held_back(self) -> float:
        """The share of a cycle's individuals that both meshes keep from growing on."""
        return held_back(self.fine.population, self.fine.course) if self.fine.form == LOOP else 0.0

    @property
    def unseen(self) -> float:
        """The relative error that the difference between the two does not show."""
        return self.held_back + self.doubt

    @cached_property
    def change(self) -> float:
        """The largest relative difference between the two, in the means of what is there."""
        system, found = self.fine.population.system, self.fine.found
        if self.fine.form != self.coarse.form:
            return np.inf
        sizes = np.append(np.sqrt(found.squares[: system.n_entries, 0]), self.fine.moments[-1])
        if self.fine.root:
            own = slice(system.n_densities, system.n_entries)
            sizes[own] = np.maximum(sizes[own], self.fine.root.sizes)
        return float(np.max(np.abs(self.fine.moments - self.coarse.moments) / (sizes + 1e-300)))
