"""Derivatives of a quantity on an attractor, with the orbit following: for errors, and for JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from evodyn._ecology.implicit import Variation, numbers_of, variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics import jets
from evodyn._numerics.derivatives import Inputs, symmetric_tensor, with_derivatives
from evodyn._numerics.differences import confirmed

ROOM = 2**21  # numbers in the jets of one pass
LONGEST = 2**18  # steps along an invariant loop

# A jet (parts, entries, directions), from a variation and a level of fineness.
Quantity = Callable[[Variation, int], np.ndarray]


class Derivative(NamedTuple):
    """Of shape (entries, directions). It is `settled` if finer levels had stopped changing it."""

    value: np.ndarray
    error: np.ndarray
    level: int
    settled: bool


def along(found: Resident, quantity: Quantity, numbers: np.ndarray, level: int) -> np.ndarray:
    """The highest derivative of a quantity, from a jet of `numbers_of`."""
    share = max(ROOM // (len(numbers) * (numbers.shape[1] + found.system.cost)), 1)
    with np.errstate(all="ignore"):
        parts = (
            numbers[..., first : first + share] for first in range(0, numbers.shape[-1], share)
        )
        return np.hstack([quantity(variation(found, part, level), level)[-1] for part in parts])


def refined(found: Resident, evaluate: Callable[[int], np.ndarray], units: Any) -> Derivative:
    """First derivatives `evaluate(level)`, along directions that change numbers by their own size.

    `units` are the natural sizes of the quantity's entries.
    """
    verdict, units = found.verdict, np.reshape(units, (-1, 1))
    finest = int(np.clip(np.log2(LONGEST / verdict.steps), 2, 9))
    first, last = {POINT: (1, 1), LOOP: (0, 1), SAMPLE: (4, 4)}.get(verdict.form, (1, finest))
    level, value, change = first, evaluate(first), 0.0
    while True:
        if level < last:
            level, before = level + 1, value
            value = evaluate(level)
            change = 2 * np.abs(value - before) / units
        size = np.abs(value / units).max(0)
        size = np.maximum(size, 0.01 * np.nan_to_num(size, posinf=0).max())
        error = change + 1e-8 * size + 1e-10
        if verdict.form == POINT:
            error = (1e-11 + 100 * np.abs(verdict.nearby - found.last).max()) * (size + 1e-2)
        if level == last or (error <= 1e-6 * size + 1e-8).all():
            return Derivative(
                value, error * units, level, bool((error <= 1e-3 * size + 1e-6).all())
            )


def differentiable(
    found: Resident,
    traced: tuple[Community, Any] | None,
    value: Any,
    quantity: Callable[[Variation, int, dict[str, np.ndarray]], np.ndarray],
    again: Callable[[Resident, Any], Any],
    mutant: dict[str, Any],
) -> Array:
    """`value` as a function of what JAX traces in the community, the start and a mutant's traits.

    `quantity` is also given the jets of those traits, flattened. Its derivative is first checked
    along one direction, against `again(resident, mutant)` on attractors solved anew.
    """
    inputs = Inputs((*(traced or (found.community, found.origin)), mutant))
    community, origin, places = inputs.positions()
    own = np.concatenate([*community.numbers, origin])
    sizes, known = _sizes(found.community, inputs), inputs.rebuild(inputs.known)[2]

    def derivatives(indices: np.ndarray, level: int) -> np.ndarray:
        def jet(values: Any, places: np.ndarray) -> np.ndarray:
            moves = [(places.reshape(-1, 1) == index) * sizes[index] for index in indices]
            return jets.seeded(np.reshape(values, (-1, 1)), moves)

        share = max(ROOM // (len(own) + found.system.cost * np.size(value)) >> len(indices), 1)
        if indices.shape[1] > share:
            return np.hstack([derivatives(part, level) for part in np.array_split(indices, 2, 1)])
        numbers = jet(numbers_of(found), own)[: None if traced else 1]
        with np.errstate(all="ignore"):
            mutants = {name: jet(known[name], places[name]) for name in mutant}
            return quantity(variation(found, numbers, level), level, mutants)[-1]

    def solved_anew(step: float) -> tuple[Any, Any]:
        community, origin, mutant = inputs.rebuild(inputs.known + step * sizes * mixture)
        other = found.nearby(community, origin=origin)[0] if traced and step else found
        return np.ravel(again(other, mutant) if step else value), 0.02 * floor

    floor = np.ravel(1e-9 * np.abs(value) + 1e-11 / found.verdict.timescale)
    mixture = 0.75 + 0.25 * np.cos(np.arange(len(sizes)) ** 1.7)
    units = np.abs(value).max() + 1e-2 / found.verdict.timescale
    first = refined(found, lambda level: derivatives(np.arange(len(sizes))[None], level), units)
    slope = first.value @ mixture
    try:
        agrees = (
            found.precision.random or confirmed(solved_anew, slope, 1e-3 * np.abs(slope).max())[0]
        )
    except ModelError:  # The model is not defined along this direction.
        agrees = True
    if not (agrees and first.settled):
        raise ConvergenceError(
            "There is no reliable derivative here: automatic differentiation and differences "
            "disagree. The attractor may be at a fold or another bifurcation, or a rule may jump "
            "where that cannot be followed, as in a map or a callback. Smooth the jump, declare "
            "its time with switches=, or take differences."
        )

    def tensor(order: int) -> np.ndarray:
        def entries(indices: np.ndarray) -> np.ndarray:
            scaled = first.value if order == 1 else derivatives(indices, first.level)
            return scaled / np.where(sizes == 0, 1, sizes)[indices].prod(0)

        return symmetric_tensor(entries, len(sizes), order).reshape(
            *np.shape(value), *[len(sizes)] * order
        )

    return with_derivatives(value, inputs.traced, tensor)


def _sizes(community: Community, inputs: Inputs) -> np.ndarray:
    """A change in each input by about its own size, towards the inside of a trait's bounds."""
    known, origin, mutant = inputs.rebuild(inputs.known)

    def inward(traits: dict[str, Any]) -> dict[str, Any]:
        moves = {}
        for name, value in traits.items():
            scale, high = community.trait_scale(name), community.structure.traits[name].bounds[1]
            moves[name] = np.where(value > high - 1e-3 * scale, -scale, scale)
        return moves

    params = [
        np.where(np.isfinite(v), np.where(v == 0, 1, v), 0) for v in known.model._params.values()
    ]
    model = Model.tree_unflatten(
        known.structure, [*params, *inward(known.model._defaults).values()]
    )
    return inputs.select((Community(model, inward(known.traits)), origin, inward(mutant)))
