"""The selection gradient near a strategy, as a function of all the model's numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from evodyn._ecology.attractor import Attractor, start_state
from evodyn._ecology.orbits import Point
from evodyn._errors import ConvergenceError
from evodyn._evolution.rest_points import find_rest
from evodyn._evolution.strategy import Strategy
from evodyn._evolution.trait_space import TraitSpace
from evodyn._invasion.gradient import slopes, smooth_slopes, stencil
from evodyn._invasion.measuring import NARROW, Effort, is_sampled, measure, resident_table
from evodyn._invasion.riding import Rates
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.system import Numbers, entries_of
from evodyn._numerics.derivatives import difference_weights

WIDEST = 64  # directions in one pass along the orbit
SAMPLE = Effort(5, 5)  # one length for every resident, so that their draws pair up

# Samples of shape (members, entries), with one member unless the orbit is random, and their bias.
Samples = tuple[np.ndarray, np.ndarray]


class Vicinity:
    """`values` holds the parameters, every trait, and the start. `slots` indexes it by name.

    `free` are the places in it of the evolving traits that no bound holds. Each gradient is in
    those alone.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.space, self.rest = space, rest = strategy._space, strategy._rest
        self.found = found = rest.reading.found
        community, self.sampled = found._community, is_sampled(found)
        self.conserved = len(found._verdict.conserved) > 0
        if self.conserved:
            # The totals are those of the caller's start, not of the search's last resident.
            origin = entries_of(community.system, start_state(space.base, space.start)[1])
            self.found = Attractor(community, origin, found._verdict, found._tol, found._seed)
        self.values = np.concatenate([*community.numbers, self.found._origin])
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
        self._rows = ~rest.held[[name in self.names for name, _ in space.order]]

    def community(self, values: np.ndarray) -> Community:
        known = self.found._community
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

    def gradient(self, shift: np.ndarray) -> Samples:
        """The gradient on an attractor solved anew, which must leave the same morphs alive."""
        found, values = self.found, self.values + shift
        if not shift.any() and not self.sampled:
            reading, free = self.rest.reading, ~self.rest.held
            return reading.gradient[None, free], reading.error[free]
        other = found._nearby(self.community(values), values[self.ends[1] :])
        other._orbit()
        for species in range(len(found._community.system.morphs)):
            if (other._living(species) != found._living(species)).any():
                raise ConvergenceError("A morph is lost within the step.")
        if self.sampled and is_sampled(other):
            samples = np.transpose([_member_slopes(other, *pair) for pair in self.moving])
            return samples, np.zeros(len(self.free))
        value, error = np.hstack([slopes(other, name) for name in self.names])[:, self._rows]
        return value[None], error

    def strategy(self, shift: np.ndarray) -> Samples:
        """The free traits of the strategy solved anew."""
        space, community = self.space, self.community(self.values + shift)
        rest = self.rest
        if shift.any():
            rest = find_rest(TraitSpace(community, space.names, self.found, space.tol, space.seed))
        free = ~self.rest.held
        return rest.reading.x[None, free], np.minimum(rest.within, 1e-8 * space.scale)[free]

    def smooth(self, level: int, order: int) -> Callable[[Numbers, Any], Array]:
        """The gradient as JAX can differentiate it up to `order`, from numbers and a start."""
        follower, gradient = self.found._follower(level), smooth_slopes(self.found, self.names)
        rows = np.flatnonzero(self._rows)
        return lambda numbers, origin: gradient(*follower(numbers, origin, order), level, None)[
            rows
        ]

    def parts(self, vector: Any) -> tuple[Numbers, Any]:
        """A vector, on the last axis, as the arguments of `smooth`."""
        first, second = self.ends
        return Numbers(vector[..., :first], vector[..., first:second]), vector[..., second:]

    def automatic(self, columns: np.ndarray, level: int) -> np.ndarray:
        """The gradient's derivatives in the numbers at `columns`.

        The width of a pass depends on the model alone, so one program serves every question.
        """
        smooth, at = self.smooth(level, 1), self.parts(self.values)
        count = len(self.values) if self.conserved else self.ends[1]
        if count > WIDEST and isinstance(self.found._verdict.orbit, Point):
            whole = np.hstack(jax.tree.leaves(jax.jacrev(smooth, (0, 1))(*at)))[:, columns]
            if np.isfinite(whole).all():
                return whole
        width, along, blocks = min(count, WIDEST), jax.vmap(partial(jax.jvp, smooth, at)), []
        for begin in range(0, len(columns), width):
            chosen = columns[begin : begin + width]
            directions = np.zeros((width, len(self.values)))
            directions[np.arange(len(chosen)), chosen] = 1
            blocks.append(np.asarray(along(self.parts(directions))[1])[: len(chosen)])
        return np.vstack(blocks).T


def _member_slopes(found: Attractor, name: str, morph: int) -> np.ndarray:
    """The gradient on each member of an ensemble, from mutants a small step away."""
    community = found._community
    species = community.structure.owner(name)
    traits = community.structure.species[species].traits
    row, table = list(traits).index(name), resident_table(found, species)[:, [morph] * NARROW]
    offsets = stencil(table[row, 0], traits[name].bounds, 1e-3 * community.trait_scale(name))
    table[row, 1:5] += offsets
    weights, seen = difference_weights(np.append(0, offsets)), []

    def keep(rates: list[Rates]) -> tuple[np.ndarray, np.ndarray]:
        seen.append((rates[0].rate[:, :5] - rates[0].rate[:, :1]) @ weights)
        return seen[-1][:, None], np.zeros(1)

    measure(found, species, table, (), keep, SAMPLE)
    return seen[-1]
