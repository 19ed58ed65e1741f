"""The selection gradient near a strategy, as a function of all the model's numbers."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from evodyn._ecology.derivatives import along
from evodyn._ecology.implicit import numbers_of
from evodyn._invasion.gradient import as_quantity
from evodyn._invasion.selection import gradient_samples, slopes
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._strategies.batching import run
from evodyn._strategies.expansion import Expansion
from evodyn._strategies.search import find_rest
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.trait_space import SearchPlan, TraitSpace


class Samples(NamedTuple):
    """`values` has a row for each member of an ensemble, or one row if the orbit is not random.

    The `bias` of each column is the error that more members would not shrink.
    """

    values: np.ndarray
    bias: np.ndarray


class Perturbation:
    """`values` holds the parameters, every trait, and the start.

    - `slots`: the places in it of each parameter and trait. `start_slots` are those of the start.
    - `free`: the places of the evolving traits that no bound holds. Gradients are in those alone.
      `moves` marks them among the strategy's entries. Of shares, they are the coordinates.
    - `sizes`: a substantial change in each number, which must stay between `low` and `high`.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.space = strategy._space
        self.rest = strategy._rest
        self.found = self.rest.reading.found
        self.random = self.found.precision.random
        self.conserved = len(self.found.conserved) > 0
        self.values = numbers_of(self.found)
        self.slots = _slots(self.found.community)
        named = sum(slot.size for slot in self.slots.values())
        self.start_slots = np.arange(named, len(self.values))
        self.low, self.high = self._bounds()
        self.sizes = self._sizes()
        self.moves = self.space.free(self.rest.reading.x, self.rest.held)
        self.moving = list(compress(self.space.order, self.moves))
        self.free = np.array([self.slots[name].flat[morph] for name, morph in self.moving], int)
        self.names = list(dict.fromkeys(name for name, _ in self.moving))

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.full(len(self.values), -np.inf)
        high = np.full(len(self.values), np.inf)
        for name, trait in self.found.community.structure.traits.items():
            low[self.slots[name]], high[self.slots[name]] = trait.bounds
        return low, high

    def _sizes(self) -> np.ndarray:
        community = self.found.community
        sizes = np.abs(self.values)
        for name, slot in self.slots.items():
            if name in community.traits:
                # Morphs that are decades apart each have a scale of their own.
                morphs = self.values[slot]
                sizes[slot] = community.axis(name).around(morphs).scale(morphs)
            else:
                # A zero in an array takes its units from the other entries.
                own = sizes[slot]
                largest = np.max(own, initial=0, where=np.isfinite(own))
                sizes[slot] = np.where(own > 0, own, largest)
        sizes[sizes == 0] = 1
        return sizes

    @property
    def scale(self) -> np.ndarray:
        """Of each free trait."""
        return self.sizes[self.free]

    @property
    def place(self) -> str:
        """The strategy, for a message."""
        return self.space.describe(self.rest.reading.x)

    def community(self, values: np.ndarray) -> Community:
        known = self.found.community
        params = [values[self.slots[name]] for name in known.model.params]
        model = Model.tree_unflatten(known.structure, [*params, *known.model._defaults.values()])
        traits = {name: values[self.slots[name]] for name in known.traits}
        return Community(model, traits, known.measured)

    def admits(self, change: np.ndarray) -> bool:
        """Whether every trait stays within its bounds."""
        moved = self.values + change
        return bool(((moved >= self.low) & (moved <= self.high)).all())

    def gradient(self, change: np.ndarray, coarsely: bool = False) -> Samples:
        """The gradient on an attractor solved anew, which must leave the same morphs alive."""
        if not change.any() and not self.random:
            reading = self.rest.reading
            return Samples(reading.gradient[None, self.moves], reading.error[self.moves])
        values = self.values + change
        (other,) = self.found.nearby(self.community(values), origin=values[self.start_slots])
        return Samples(*gradient_samples(other, self.moving, self.found, coarsely))

    def strategy(self, change: np.ndarray) -> Samples:
        """The free traits of the strategy solved anew."""
        space = self.space
        rest = self.rest
        if change.any():
            values = self.values + change
            community = self.community(values)
            start = self.found
            if change[self.start_slots].any():  # which changes the conserved totals
                (start,) = start.nearby(community, origin=values[self.start_slots])
            plan = SearchPlan(near_corner=rest.kink)
            space = TraitSpace(community, space.names, start, space.tol, space.seed, plan)
            rest = run(find_rest(space))
        error = run(Expansion(space, rest).trait_error())
        x, first = rest.reading.x, self.rest.reading.x
        if space.simplices.groups:
            x = first + space.simplices.coordinates(first, x - first)
        return Samples(x[None, self.moves], error[self.moves])

    def automatic(self, numbers: np.ndarray, level: int) -> np.ndarray:
        """The gradient's highest derivative, from a jet (parts, values, directions)."""
        return along(self.found, as_quantity(slopes(self.moving)), numbers, level)


def _slots(community: Community) -> dict[str, np.ndarray]:
    slots = {}
    used = 0
    for name, value in {**community.model.params, **community.entry_values()}.items():
        slots[name] = used + np.arange(np.size(value)).reshape(np.shape(value))
        used += np.size(value)
    return slots
