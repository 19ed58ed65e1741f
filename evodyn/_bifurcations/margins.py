"""The test functions of evolutionary bifurcations, which vanish where a verdict turns.

Each is a *margin*: a signed value and its error, or None where it has no meaning. `track` finds
their zeros along a curve, and `regimes` along cuts through a plane.
"""

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._strategies.batching import Search
from evodyn._strategies.classification import Classification
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.readings import beside
from evodyn._strategies.records import Reading
from evodyn._strategies.trait_space import Traits, TraitSpace

Margin = tuple[float, float]


def curvature(local: Classification) -> Search[Margin | None]:
    """The greatest curvature of fitness. Nearby mutants invade where it is positive."""
    curvatures = yield from local.curvatures()
    return _greatest([one.matrix for one in curvatures.values()])


def coexistence(local: Classification) -> Search[Margin | None]:
    """The greatest advantage of rarity. Nearby types coexist where it is positive."""
    advantages = []
    for one in (yield from local.disrupted()):
        advantages.append((yield from local.advantage_of_rarity(one)))
    return _greatest(advantages)


def slope(local: Classification) -> Search[Margin | None]:
    """The real part of the canonical equation's eigenvalue that is nearest to zero."""
    if not local.free.any():
        return None
    differences = yield from local.expansion.central_differences()
    jacobian = Matrix(differences.value, differences.noise).block(local.free)
    if not jacobian.finite:
        return None
    # In units of their scales, the traits mutate at different rates.
    rates = local.rates[np.ix_(local.free, local.free)]
    growth = np.real(np.linalg.eigvals(rates / rates.max() @ jacobian.value))
    return float(growth[np.abs(growth).argmin()]), float(jacobian.error.max())


def twin(space: TraitSpace, x: Traits, error: Traits, other: Traits, other_error: Traits) -> Margin:
    """The squared distance between two strategies. Near a fold, it is linear in any parameter."""
    offset = space.offset(np.array(x), np.array(other))
    doubt = np.add(error, other_error) / space.scale_at(np.array(x))
    return float(offset @ offset), float(2 * np.abs(offset) @ doubt)


def rival(local: Classification) -> Search[Margin | None]:
    """The height of the highest distant peak of fitness."""
    peaks = (yield from local.rivals()).peaks
    return (peaks[0].fitness, peaks[0].error) if peaks else None


def pull(space: TraitSpace, reading: Reading, entry: int) -> Search[Margin | None]:
    """The slope that draws an entry off its bound, which holds it while that is negative.

    On the bound itself the gradient may vanish or jump, and then the slope just inside decides.
    """
    inward = space.inward(reading.x)[entry]
    deciding = reading
    if reading.sign[entry] != -inward:
        steps = space.budget(reading.found).inside_steps
        inside = yield from beside(space, reading, entry, inward, steps)
        if inside and inside.sign[entry] != reading.sign[entry]:
            deciding = inside
    if not deciding.sign[entry]:
        return None
    return float(inward * deciding.slope[entry]), float(deciding.slope_error[entry])


def room(local: Classification, entry: int) -> Search[Margin]:
    """How far a free entry is from its bounds. An infinite one is reached as 1/x vanishes."""
    space, x = local.space, local.reading.x[entry]
    unit = space.scale_at(space.origin)[entry]
    error = float((yield from local.expansion.trait_error())[entry] / unit)
    to_bound = float(min(x - space.low[entry], space.high[entry] - x) / unit)
    far = float(abs(x - space.origin[entry]) / unit)
    if far > 1 and not space.bounded[entry]:
        return 1 / far, error / far**2
    return to_bound, error


def decay(found: Resident) -> Margin | None:
    """How fast the attractor's slowest disturbance dies away."""
    rate = found.block.decay.item(found.row)
    return (-rate, 0.0) if -np.inf < rate < 0 else None


def _greatest(matrices: list[Matrix]) -> Margin | None:
    """The greatest eigenvalue of their symmetric parts."""
    if not all(matrix.finite for matrix in matrices):
        return None
    tops = [
        (float(np.linalg.eigvalsh(value + value.T)[-1] / 2), float(error.sum(axis=1).max()))
        for value, error in matrices
    ]
    return max(tops, default=None)
