"""Converting states between a declared system and that in which its populations are species."""

import numpy as np

from evodyn._model.closure import Group, cancels
from evodyn._model.populations import Populations
from evodyn._model.states import entries_of
from evodyn._model.system import GONE, System

DEEPEST = -600.0  # the log of the least density that a plain number keeps with room to spare


class Conversion:
    """The `declared` system, and the `system` in which some `groups` of its variables are species.

    `places` has the new place of each declared entry, and `order` the declared place of each new
    one. `observed` is `places` for the entries followed by each declared species' total.
    """

    def __init__(self, declared: System, translation: Populations) -> None:
        self.declared = declared
        self.groups = translation.groups
        self.system = System.translating(translation, declared.morphs, declared.program.shapes)
        self.places = self.system.declared_entries
        self.order = np.argsort(self.places)
        self.observed = self.system.declared_observed

    @classmethod
    def of(
        cls,
        declared: System,
        groups: tuple[Group, ...],
        params: tuple[float, ...],
        kind: type[Populations],
    ) -> "Conversion":
        """For groups that are closed under such `params`. Its rules are traced only once."""
        structure, program = declared.structure, declared.program
        rules = program.dynamics, *program._resets
        cancelling = tuple(
            tuple(cancels(program, rule.graph, params, group) for rule in rules) for group in groups
        )
        key = program.shapes, groups, cancelling
        if key not in structure.translations:
            structure.translations[key] = kind(structure, *key)
        return cls(declared, structure.translations[key])

    @property
    def populations(self) -> range:
        """The new species."""
        return range(len(self.declared.morphs), len(self.system.morphs))

    def state(self, z: np.ndarray) -> np.ndarray:
        """From a declared state, in which no group is negative."""
        logs = [z[: self.declared.n_morphs]]
        y = z[self.declared.n_morphs :][self.order]
        for species in self.populations:
            part = self.system.entry_slices[species]
            total = np.add.accumulate(y[part])[-1:]
            divisor = np.where(total > 0, total, 1)
            logs.append(np.where(total > 0, np.log(divisor), GONE))
            y[part] /= divisor
        return np.concatenate([*logs, y])

    def declared_state(self, z: np.ndarray) -> np.ndarray:
        """The inverse, as far as it can be: a trough is cut off, so that it does not round to 0."""
        count = self.declared.n_morphs
        scaled = z.copy()
        scaled[:count] = 0  # A declared morph keeps its fractions.
        own = scaled[count : self.system.n_morphs]
        own[:] = np.where(own > GONE / 2, np.maximum(own, DEEPEST), own)
        return np.concatenate([z[:count], entries_of(self.system, scaled)[self.places]])
