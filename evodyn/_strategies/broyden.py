"""Solving for a point at which selection stops, in any number of traits, species and morphs."""

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._invasion.measuring import FULL
from evodyn._invasion.selection import Selection
from evodyn._strategies.bracketing import nearest_rest
from evodyn._strategies.trait_space import FAIR, Rest, TraitSpace, Unviable

ITERATIONS = 80
FIRST_RADIUS, WIDEST_RADIUS = 0.1, 0.25  # of each trait's scale
MERGED = 1e-3  # of the distance between two morphs in the guess


class Stalled(ConvergenceError):
    """An iteration that led nowhere."""


def find_rest(space: TraitSpace) -> Rest:
    """The singular strategy nearest the space's origin."""
    failed = f"No singular strategy was found from {space.describe(space.origin)}."
    if not all(space.gaps(space.origin)):
        raise ConvergenceError(f"{failed} Two of its morphs are the same: give each its own value.")
    try:
        first = space.read(space.origin, None)
    except Unviable as failure:
        raise ConvergenceError(
            f"{failed} {failure} Give a guess, or a start, at which every morph persists."
        ) from None
    if len(space.order) == 1:
        return sharpened(space, nearest_rest(space, first))
    try:
        try:
            rest = iterate(space, first, relax=False)
        except (Stalled, Unviable):
            rest = iterate(space, first, relax=True)
    except (Stalled, Unviable) as failure:
        raise ConvergenceError(
            f"{failed} {failure} Try another guess, or ed.evolve to see where selection leads."
        ) from None
    return sharpened(space, rest)


def least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The shortest solution, whatever the units of each row."""
    size = np.abs(matrix).max(axis=1, initial=0)
    size = np.where(size > 0, size, 1)
    return np.linalg.lstsq(matrix / size[:, None], target / size, rcond=1e-9)[0]


def iterate(space: TraitSpace, here: Selection, relax: bool) -> Rest:
    """Broyden's method in a trust region, on the entries that no bound holds.

    With `relax`, each step is one of implicit Euler along the gradient, which becomes Newton's near
    an attracting strategy. That reaches those at a bound, from which Newton's method may lead away.
    """
    scale, radius, apart = space.scale, FIRST_RADIUS, space.gaps(here.x)
    widest = WIDEST_RADIUS if np.isfinite(space.high - space.low).all() else 1e3
    target, moves, failures = 1e-2 * min(space.tol, 1e-6), [np.inf, np.inf], 0
    jacobian = measured = np.zeros((len(scale), len(scale)))
    known, fresh, blocked = np.zeros(len(scale), bool), False, ""
    free = ~space.held(here)
    for _ in range(ITERATIONS):
        # Where a gradient only fades away, the steps towards its zero do not shrink.
        closing = moves[-1] < max(0.7 * moves[-2], 1e-3) or len(moves) < 5
        if not free.any() or (not here.sign[free].any() and (closing or here.precision.random)):
            return Rest(here, ~free)
        if not known[free].all():
            measured = space.differences(here, np.flatnonzero(free))
            jacobian, known, fresh = measured.copy(), free, True
        gradient, block = here.gradient[free], jacobian[np.ix_(free, free)]
        excess = np.maximum(np.abs(gradient) - here.error[free], 0)
        allowed = target * np.abs(measured[np.ix_(free, free)]).sum(axis=1)
        close_enough = closing and (excess <= allowed).all()
        if close_enough and (excess <= 1e-4 * allowed).all():
            return Rest(here, ~free)
        step = np.zeros(len(scale))
        if relax and not close_enough:
            step[free] = _implicit_step(block * scale[free, None], gradient * scale[free], radius)
        else:
            step[free] = least_squares(block, -gradient)
            step *= radius / max(np.abs(step).max(), radius)
        x = _within_reach(space, here.x, step * scale)
        step = (x - here.x) / scale
        length, there = np.abs(step).max(), None
        try:
            there = space.read(x, here) if length else None
        except Unviable as failure:
            blocked, failures = str(failure), failures + (4 if failure.cause == "unresolved" else 1)
        if there is not None and _progress(
            space, here, there, jacobian, relax and not close_enough
        ):
            surprise = there.gradient - here.gradient - jacobian @ step
            if there.precision.random:
                surprise -= np.clip(surprise, -there.error - here.error, there.error + here.error)
            jacobian, fresh = jacobian + np.outer(surprise, step) / (step @ step), False
            if (space.inward(x) != space.inward(here.x)).any():
                known = np.zeros_like(known)  # the gradient may jump at a bound
            free = ~space.held(there)
            here, radius = there, min(max(radius, 2 * length), widest)
            moves.append(length)
            if (space.gaps(x) < (1 if relax else 30) * MERGED * apart).any():
                raise Stalled(f"Two morphs merge near {space.describe(x)}: try one morph fewer.")
        elif close_enough:
            return Rest(here, ~free)
        elif not fresh and (there is not None or not length):
            known, radius = np.zeros_like(known), max(length / 2, radius / 4)
        else:
            radius = length / 3
        if radius < target or failures > 11:
            break
    raise Stalled(f"Selection was still acting at {space.describe(here.x)}. {blocked}".strip())


def _implicit_step(jacobian: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """The longest step of implicit Euler that stays within the radius and follows the flow."""
    growth = np.real(np.linalg.eigvals(jacobian)).max()
    shift = max(2 * growth, 1e-6 * np.abs(gradient).max() / radius)
    while True:
        step = least_squares(shift * np.eye(len(gradient)) - jacobian, gradient)
        if np.abs(step).max() <= radius:
            return step
        shift *= 1.5


def _within_reach(space: TraitSpace, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`x + step` within the bounds, shortened so that no two morphs meet or pass each other."""
    before = space.offsets(x)
    while True:
        moved = np.clip(x + step, space.low, space.high)
        pairs = zip(before, space.offsets(moved), strict=True)
        if all(old @ new >= 0.2 * (old @ old) for old, new in pairs):
            return moved
        step = 0.7 * step


def _progress(
    space: TraitSpace, here: Selection, there: Selection, jacobian: np.ndarray, relax: bool
) -> bool:
    """Whether a step is worth keeping."""
    was_free, scale = ~space.held(here), space.scale
    free = was_free & ~space.held(there)
    if not there.sign[free].any():
        return True
    if relax:
        expected = here.gradient + jacobian @ ((there.x - here.x) / scale)
        miss = np.maximum(np.abs(there.gradient - expected) - there.error - here.error, 0)
        return bool((miss * scale)[free].max() <= np.abs(here.gradient * scale)[was_free].max())
    block = jacobian[np.ix_(free, free)]
    before, after = (np.linalg.norm(least_squares(block, r.gradient[free])) for r in (here, there))
    return bool(after < before * (1 if (free == was_free).all() else 2))


def sharpened(space: TraitSpace, rest: Rest) -> Rest:
    """Under chaos or noise, the strategy again from the longest samples. Otherwise, itself."""
    here, free = rest.reading, ~rest.held
    if not here.precision.random:
        return rest
    if not free.any():
        rest = rest._replace(reading=space.measure(here, FULL))
        if not space.held(rest.reading)[rest.held].all() and not here.sign.all():
            return sharpened(space, rest._replace(held=space.held(rest.reading), within=np.inf))
        return rest
    block = space.differences(here, np.flatnonzero(free))[np.ix_(free, free)]
    if abs(np.log(max(block[0, 0] / rest.slope, 1e-9))) > 1:  # The step met another attractor.
        block[0, 0] = rest.slope
    # Beyond the bracket lie other strategies, or none.
    low = np.maximum(space.low, here.x - 2 * rest.within)
    high = np.minimum(space.high, here.x + 2 * rest.within)
    for effort in (FAIR, FULL, FULL, FULL, FULL):
        here = space.measure(here, effort)
        step = np.zeros(len(free))
        step[free] = least_squares(block, -here.gradient[free])
        length = np.abs(step).max()
        x = here.x + step * space.scale * FIRST_RADIUS / max(length, FIRST_RADIUS)
        x, strays = np.clip(x, low, high), np.clip(x, space.low, space.high)
        strays = (x != strays).any()
        if (length > FIRST_RADIUS or strays) and effort == FULL and not here.sign[free].any():
            return Rest(here, rest.held)  # too flat to do better
        # After a step of a few error bars, what remains is far below them.
        done = effort == FULL and not strays
        done = done and (np.abs(here.gradient) <= 4 * here.error)[free].all()
        gradient = np.where(free, 0, here.gradient)
        here = Selection(x, space.settle(x, here), gradient, here.error)
        if done:
            return Rest(here, space.inward(x) != 0)
    here = space.measure(here, FULL)
    if not here.sign[~space.held(here)].any():
        return Rest(here, space.held(here))
    raise ConvergenceError(
        f"Short samples put a singular strategy near {space.describe(here.x)}, but longer ones did "
        "not bear it out. The gradient may jump there, or only come close to zero."
    )
