"""The selection gradient near a strategy, as a function of all the model's numbers."""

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
from evodyn._strategies.trait_space import TraitSpace

# Samples of shape (members, entries), with one member unless the orbit is random, and their bias.
Samples = tuple[np.ndarray, np.ndarray]


class Perturbation:
    """`values` holds the parameters, every trait, and the start. `slots` indexes it by name.

    `free` are the places in it of the evolving traits that no bound holds. Each gradient is in
    those alone.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.space, self.rest = space, rest = strategy._space, strategy._rest
        self.found = found = rest.reading.found
        community, self.random = found.community, found.precision.random
        self.conserved = len(found.conserved) > 0
        self.values = numbers_of(self.found)
        self.slots: dict[str, np.ndarray] = {}
        used = 0
        for name, value in {**community.model.params, **community.values()}.items():
            self.slots[name] = used + np.arange(np.size(value)).reshape(np.shape(value))
            used += np.size(value)
        self.ends = len(community.numbers.params), used
        self.low, self.high = np.outer([-np.inf, np.inf], np.ones(len(self.values)))
        self.sizes = np.abs(self.values)
        for name, slot in self.slots.items():
            if name in community.traits:
                self.low[slot], self.high[slot] = community.structure.traits[name].bounds
                self.sizes[slot] = community.trait_scale(name)
            else:
                sizes = self.sizes[slot]
                largest = np.max(sizes, initial=0, where=np.isfinite(sizes))
                self.sizes[slot] = np.where(sizes > 0, sizes, largest)
        self.sizes[self.sizes == 0] = 1
        self.moving = [pair for pair, held in zip(space.order, rest.held, strict=True) if not held]
        self.free = np.array([self.slots[name].flat[morph] for name, morph in self.moving], int)
        self.names = list(dict.fromkeys(name for name, _ in self.moving))

    def community(self, values: np.ndarray) -> Community:
        known = self.found.community
        leaves = [
            *(values[self.slots[n]] for n in known.model.params),
            *known.model._defaults.values(),
        ]
        traits = {name: values[self.slots[name]] for name in known.traits}
        return Community(Model.tree_unflatten(known.structure, leaves), traits)

    def admits(self, shift: np.ndarray) -> bool:
        """Whether every trait stays within its bounds."""
        moved = self.values + shift
        return bool(((moved >= self.low) & (moved <= self.high)).all())

    def gradient(self, shift: np.ndarray, coarsely: bool = False) -> Samples:
        """The gradient on an attractor solved anew, which must leave the same morphs alive."""
        found, values = self.found, self.values + shift
        if not shift.any() and not self.random:
            reading, free = self.rest.reading, ~self.rest.held
            return reading.gradient[None, free], reading.error[free]
        (other,) = found.nearby(self.community(values), origin=values[self.ends[1] :])
        return gradient_samples(other, self.moving, found, coarsely)

    def strategy(self, shift: np.ndarray) -> Samples:
        """The free traits of the strategy solved anew."""
        space, rest = self.space, self.rest
        if shift.any():
            community = self.community(self.values + shift)
            space = TraitSpace(community, space.names, self.found, space.tol, space.seed)
            rest = run(find_rest(space))
        free = ~self.rest.held
        error = run(Expansion(space, rest).trait_error())
        return rest.reading.x[None, free], error[free]

    def automatic(self, numbers: np.ndarray, level: int) -> np.ndarray:
        """The gradient's highest derivative, from a jet (parts, values, directions)."""
        return along(self.found, as_quantity(slopes(self.moving)), numbers, level)
