"""Making a result on an attractor differentiable, and checking the derivative before it is used."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Orbit, Point, Window, finest_level
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.derivatives import Inputs, differentiated, with_derivatives

if TYPE_CHECKING:
    from evodyn._ecology.attractor import Attractor

Smooth = Callable[[Setting, Orbit, int, Any], Array]


def lift(
    found: "Attractor",
    value: Any,
    smooth: Smooth,
    again: Callable[["Attractor", Any], Any],
    mutant: dict[str, Any],
) -> Array:
    """`value` with the derivatives of `smooth(setting, orbit, level, mutant)`.

    They are first checked along one direction: the level is raised until they stop changing, and
    they must agree with differences of `again(attractor, mutant)` on attractors solved anew.
    """
    verdict, orbit = found._verdict, found._orbit()
    inputs = Inputs((*(found._traced or (found._community, found._origin)), mutant))

    def evaluate(w: Any, order: int, level: int) -> Array:
        community, origin, mutant = inputs.rebuild(w)
        if not found._traced:
            return smooth(verdict.setting, orbit, level, mutant)
        return smooth(*found._follower(level)(community.numbers, origin, order), level, mutant)

    def solved_anew(w: np.ndarray) -> np.ndarray:
        community, origin, mutant = inputs.rebuild(w)
        return np.asarray(
            again(found._nearby(community, origin) if found._traced else found, mutant)
        )

    heading = _heading(found._community, inputs)
    level, slope, doubt, jacobian = 1, np.zeros(()), np.zeros(()), None
    reverse = isinstance(orbit, Point) and len(inputs.known) > 256 + np.size(value)
    if isinstance(orbit, Window) and len(orbit.z) > 1:
        evaluate(inputs.known, 1, level)  # refuses, unless only the mutant is traced
        level = 4
    else:
        floor = 1e-9 * np.abs(value) + 1e-11 / verdict.timescale
        for level in range(1, finest_level(orbit) + 1):
            jacobian = np.asarray(differentiated(evaluate, 1, reverse)(inputs.known, 1, level))
            before, slope = slope, jacobian @ heading
            doubt = np.abs(slope - before) * (not isinstance(orbit, Point))
            if isinstance(orbit, Point) or (
                level > 1 and (doubt <= 1e-7 * np.abs(slope).max() + floor).all()
            ):
                break
        _confirm(
            np.asarray(slope),
            doubt,
            floor,
            lambda h: solved_anew(inputs.known + h * heading),
            value,
        )
    return with_derivatives(
        lambda w, order: evaluate(w, order, level), inputs.traced, value, reverse, jacobian
    )


def _heading(community: Community, inputs: Inputs) -> np.ndarray:
    """A direction that moves every input by about its own size, and keeps traits in bounds."""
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
    sizes = inputs.select((Community(model, inward(known.traits)), origin, inward(mutant)))
    return sizes * (0.75 + 0.25 * np.cos(np.arange(len(sizes)) ** 1.7))


def _confirm(
    slope: np.ndarray, doubt: Any, floor: Any, solved_at: Callable[[float], np.ndarray], value: Any
) -> None:
    """Raise unless the slope is settled and differences at some step agree with it."""
    size = np.abs(slope).max()
    for step in (1e-5, 1e-7, 1e-3) if (doubt <= 1e-4 * size + floor).all() else ():
        try:
            near, far = ((solved_at(h) - value) / h for h in (step, 2 * step))
        except ModelError:
            return  # The model is not defined along this direction.
        except ConvergenceError:
            continue
        if (np.abs(2 * near - far - slope) <= 1e-3 * size + 0.1 * floor / step).all():
            return
    raise ConvergenceError(
        "There is no reliable derivative here: automatic differentiation and differences disagree. "
        "The attractor may be at a fold or another bifurcation, or a rule may jump at a point that "
        "moves with what is being varied. Declare jumps in time with switches=, smooth a jump in "
        "density, or take differences."
    )
