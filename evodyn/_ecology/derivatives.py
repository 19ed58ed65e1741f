"""Derivatives of a quantity on an attractor, with the orbit following: for errors, and for JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from evodyn._ecology.implicit import Variation, numbers_of, variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics import jets
from evodyn._numerics.derivatives import Inputs, symmetric_tensor, with_derivatives
from evodyn._numerics.differences import confirmed
from evodyn._numerics.samples import irregular

ROOM = 2**21  # numbers in the jets of one pass

# The first and the last level of fineness, by the form of the orbit. A point has no levels, a loop
# has two tolerances, and a sample is too costly to take twice.
LEVELS = {POINT: (1, 1), LOOP: (0, 1), SAMPLE: (4, 4)}
# The window of an invariant loop is doubled until it has so many steps, within these limits.
LONGEST = 2**18
FEWEST_DOUBLINGS = 2
MOST_DOUBLINGS = 9


class _Bound(NamedTuple):
    """An error, for derivatives in their natural units."""

    relative: float
    absolute: float

    def at(self, size: np.ndarray) -> np.ndarray:
        return self.relative * size + self.absolute


LEAST_ERROR = _Bound(1e-8, 1e-10)  # that is claimed along an orbit, however well two levels agree
SHARP = _Bound(1e-6, 1e-8)  # at which no finer level is tried
SETTLED = _Bound(1e-3, 1e-6)  # beyond which the levels have not converged
CHANGE_FACTOR = 2  # times the change between two levels: the error of the finer
SMALL = 1e-2  # A size counts as at least this share of the largest, or of its natural unit.
POINT_ROUNDING = 1e-11  # relative, of a derivative at an equilibrium
POINT_ERROR_FACTOR = 100  # times the error of the equilibrium itself, which adds to that

# The check against differences.
VALUE_ERROR = _Bound(1e-9, 1e-11)  # the most error of a value, with rates per time scale
TYPICAL_SHARE = 0.02  # of that: its usual error
AGREEMENT = 1e-3  # of the largest slope
NEAR_BOUND = 1e-3  # of its scale: a trait so near its upper bound is moved downwards

# A jet (parts, entries, directions), from a variation and a level of fineness.
Quantity = Callable[[Variation, int], np.ndarray]
# The same, given also the jets of a mutant's traits, flattened.
MutantQuantity = Callable[[Variation, int, dict[str, np.ndarray]], np.ndarray]
Traits = dict[str, Any]  # whose values JAX may be tracing


class Derivative(NamedTuple):
    """Of shape (entries, directions). It is `settled` if finer levels had stopped changing it."""

    value: np.ndarray
    error: np.ndarray
    level: int
    settled: bool


def along(found: Resident, quantity: Quantity, numbers: np.ndarray, level: int) -> np.ndarray:
    """The highest derivative of a quantity, from a jet of `numbers_of`."""
    parts, count, directions = numbers.shape
    at_once = max(ROOM // (parts * (count + found.system.cost)), 1)
    derivatives = []
    with np.errstate(all="ignore"):
        for first in range(0, directions, at_once):
            varied = variation(found, numbers[..., first : first + at_once], level)
            derivatives.append(quantity(varied, level)[-1])
    return np.hstack(derivatives)


def refined(found: Resident, evaluate: Callable[[int], np.ndarray], units: ArrayLike) -> Derivative:
    """First derivatives `evaluate(level)`, along directions that change numbers by their own size.

    `units` are the natural sizes of the quantity's entries.
    """
    verdict = found.verdict
    units = np.reshape(units, (-1, 1))
    doublings = int(np.clip(np.log2(LONGEST / verdict.steps), FEWEST_DOUBLINGS, MOST_DOUBLINGS))
    level, last = LEVELS.get(int(verdict.form), (1, doublings))
    value = evaluate(level)
    change = 0.0
    while True:
        if level < last:
            level += 1
            rougher = value
            value = evaluate(level)
            change = CHANGE_FACTOR * np.abs(value - rougher) / units
        size = np.abs(value / units).max(0)
        size = np.maximum(size, SMALL * np.nan_to_num(size, posinf=0).max())
        if verdict.form == POINT:
            of_state = np.abs(verdict.nearby - found.last).max()
            error = (POINT_ROUNDING + POINT_ERROR_FACTOR * of_state) * (size + SMALL)
        else:
            error = change + LEAST_ERROR.at(size)
        if level == last or (error <= SHARP.at(size)).all():
            settled = bool((error <= SETTLED.at(size)).all())
            return Derivative(value, error * units, level, settled)


def differentiable(
    found: Resident,
    traced: tuple[Community, np.ndarray | Array] | None,
    value: np.ndarray | float,
    quantity: MutantQuantity,
    again: Callable[[Resident, Traits], ArrayLike],
    mutant: Traits,
) -> Array:
    """`value` as a function of what JAX traces in the community, the start and a mutant's traits.

    The derivative of the `quantity` is first checked along one direction, against
    `again(resident, mutant)` on attractors solved anew.
    """
    inputs = Inputs((*(traced or (found.community, found.origin)), mutant))
    function = _Function(found, inputs, np.asarray(value), quantity, moves_residents=bool(traced))
    count = len(function.sizes)
    units = np.abs(value).max() + SMALL / found.verdict.timescale
    first = refined(found, lambda level: function.derivatives(np.arange(count)[None], level), units)
    agrees = found.precision.random or function.is_confirmed(first.value, again)
    if not (agrees and first.settled):
        raise ConvergenceError(
            "There is no reliable derivative here: automatic differentiation and differences "
            "disagree. The attractor may be at a fold or another bifurcation, or a rule may jump "
            "where that cannot be followed, as in a map or a callback. Smooth the jump, declare "
            "its time with switches=, or take differences."
        )
    divisors = np.where(function.sizes == 0, 1, function.sizes)

    def tensor(order: int) -> np.ndarray:
        def entries(indices: np.ndarray) -> np.ndarray:
            scaled = first.value if order == 1 else function.derivatives(indices, first.level)
            return scaled / divisors[indices].prod(0)

        return symmetric_tensor(entries, count, order).reshape(*np.shape(value), *[count] * order)

    return with_derivatives(value, inputs.traced, tensor)


class _Function:
    """A quantity as a function of the traced inputs, each in units of its size."""

    def __init__(
        self,
        found: Resident,
        inputs: Inputs,
        value: np.ndarray,
        quantity: MutantQuantity,
        moves_residents: bool,
    ) -> None:
        self.sizes = _sizes(found.community, inputs)
        self._found = found
        self._inputs = inputs
        self._value = value
        self._quantity = quantity
        self._moves_residents = moves_residents
        # Where each of the residents' numbers and of the mutant's traits lies among the inputs.
        community, origin, self._mutant_places = inputs.positions()
        self._places = np.concatenate([*community.numbers, origin])
        _, _, self._mutant = inputs.rebuild(inputs.known)

    def derivatives(self, indices: np.ndarray, level: int) -> np.ndarray:
        """A mixed derivative for each column of `indices`, which names that many inputs."""
        found = self._found
        order, count = indices.shape
        in_one_part = len(self._places) + found.system.cost * self._value.size
        if count > max(ROOM // in_one_part // 2**order, 1):
            halves = np.array_split(indices, 2, axis=1)
            return np.hstack([self.derivatives(half, level) for half in halves])

        def jet(values: np.ndarray, places: np.ndarray) -> np.ndarray:
            moves = [(places.reshape(-1, 1) == index) * self.sizes[index] for index in indices]
            return jets.seeded(np.reshape(values, (-1, 1)), moves)

        numbers = jet(numbers_of(found), self._places)
        if not self._moves_residents:
            numbers = numbers[:1]
        with np.errstate(all="ignore"):
            mutant = {name: jet(x, self._mutant_places[name]) for name, x in self._mutant.items()}
            return self._quantity(variation(found, numbers, level), level, mutant)[-1]

    def is_confirmed(
        self, gradient: np.ndarray, again: Callable[[Resident, Traits], ArrayLike]
    ) -> bool:
        """By differences along one direction, in which every input has a large part."""
        found = self._found
        direction = 0.75 + 0.25 * irregular(len(self.sizes))
        most_error = VALUE_ERROR.relative * np.abs(self._value)
        most_error = most_error + VALUE_ERROR.absolute / found.verdict.timescale
        error = TYPICAL_SHARE * np.ravel(most_error)

        def solved_anew(step: float) -> tuple[np.ndarray, np.ndarray]:
            if not step:
                return np.ravel(self._value), error
            moved = self._inputs.known + step * self.sizes * direction
            community, origin, mutant = self._inputs.rebuild(moved)
            other = found.nearby(community, origin=origin)[0] if self._moves_residents else found
            return np.ravel(again(other, mutant)), error

        slope = gradient @ direction
        try:
            return confirmed(solved_anew, slope, AGREEMENT * np.abs(slope).max())[0]
        except ModelError:  # The model is not defined along this direction.
            return True


def _sizes(community: Community, inputs: Inputs) -> np.ndarray:
    """A change in each input by about its own size, towards the inside of a trait's bounds."""
    known, origin, mutant = inputs.rebuild(inputs.known)

    def inward(traits: Traits) -> Traits:
        moves = {}
        for name, value in traits.items():
            scale = community.trait_scale(name)
            _, high = community.structure.traits[name].bounds
            moves[name] = np.where(value > high - NEAR_BOUND * scale, -scale, scale)
        return moves

    params = []
    for value in known.model._params.values():
        size = np.where(value == 0, 1, value)
        params.append(np.where(np.isfinite(value), size, 0))
    defaults = inward(known.model._defaults).values()
    model = Model.tree_unflatten(known.structure, [*params, *defaults])
    return inputs.select((Community(model, inward(known.traits)), origin, inward(mutant)))
