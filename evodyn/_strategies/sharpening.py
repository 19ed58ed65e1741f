"""Under chaos or noise, a strategy is found with short samples, and then again with long ones."""

from dataclasses import replace

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search
from evodyn._strategies.broyden import FIRST_RADIUS, least_squares
from evodyn._strategies.corners import probed
from evodyn._strategies.readings import differences, fair, held_entries, measured, read
from evodyn._strategies.records import Differences, Rest
from evodyn._strategies.requests import QUICK
from evodyn._strategies.trait_space import TraitSpace

LONG_SAMPLES = 4  # Newton steps with the longest samples, at most
NEGLIGIBLE = 4  # After a step of so many error bars, what remains is far below them.


def sharpened(space: TraitSpace, rest: Rest) -> Search[Rest]:
    """The strategy from the longest samples. Any that is not random is returned as it is."""
    if not rest.reading.precision.random or rest.kink:
        return rest
    if space.free(rest.reading.x, rest.held).any():
        return (yield from _by_newton(space, rest))
    longer = yield from measured(space, rest.reading, space.plan.effort)
    held = yield from held_entries(space, longer)
    if not space.free(longer.x, held).any() or rest.reading.sign[rest.held].all():
        return rest._replace(reading=longer)
    return (yield from sharpened(space, Rest(longer, held)))


def _by_newton(space: TraitSpace, rest: Rest) -> Search[Rest]:
    here, free = rest.reading, space.free(rest.reading.x, rest.held)
    on_corner = yield from probed(space, here)
    if on_corner.corners and not on_corner.sign[free].any():
        return rest._replace(reading=on_corner)
    jacobian = yield from _jacobian(space, rest)
    block = jacobian.value[np.ix_(free, free)]
    # Beyond the bracket lie other strategies, or none.
    low = here.x - 2 * rest.within
    high = here.x + 2 * rest.within
    longest = space.plan.effort
    for count, effort in enumerate([fair(space), *[longest] * LONG_SAMPLES]):
        here = yield from measured(space, here, effort)
        step = np.zeros(len(free))
        step[free] = least_squares(block, -here.slope[free])
        length = np.abs(step).max()
        aim = space.moved(here.x, step * FIRST_RADIUS / max(length, FIRST_RADIUS))
        x = np.clip(aim, low, high)
        strays = (x != aim).any()
        final = count > 0
        if final and (length > FIRST_RADIUS or strays) and not here.sign[free].any():
            return Rest(here, rest.held)  # It is too flat to do better.
        done = (
            final and not strays and (np.abs(here.gradient) <= NEGLIGIBLE * here.error)[free].all()
        )
        there = yield from read(space, x, here, QUICK)
        here = replace(there, gradient=np.where(rest.held, here.gradient, 0), error=here.error)
        if done:
            held = space.inward(x) != 0
            if (held != rest.held).any():
                return Rest(here, held)
            return Rest(here, held, differences=jacobian, attracts=rest.attracts)
    here = yield from measured(space, here, longest)
    held = yield from held_entries(space, here)
    if not here.sign[~held].any():
        return Rest(here, held)
    raise ConvergenceError(
        f"Short samples put a singular strategy near {space.describe(here.x)}, but longer ones did "
        "not bear it out. The gradient may jump there, or only come close to zero."
    )


def _jacobian(space: TraitSpace, rest: Rest) -> Search[Differences]:
    """By differences, unless their step met another attractor, and a bracket knows better."""
    found = yield from differences(space, rest.reading, np.flatnonzero(~rest.held))
    chord = rest.differences
    if chord is not None and not 1 / np.e < found.value[0, 0] / chord.value[0, 0] < np.e:
        return chord._replace(truncation=np.abs(chord.value))
    return found
