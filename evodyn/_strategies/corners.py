"""Corners of fitness, as where growth is the least that several resources allow.

Across a corner the gradient jumps, and no method that seeks its zeros can work. So it is *rounded*.
Mutants along rays from the resident show each smooth branch of fitness nearby, as a plane. The
rounded gradient is the mixture of their slopes that one step of the proximal bundle method would
take. It is continuous, equals the gradient away from a corner, and vanishes exactly
where the branches meet and some mixture of their slopes is zero.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from evodyn._strategies.batching import Search, together
from evodyn._strategies.records import Corner, Reading
from evodyn._strategies.requests import MutantDerivatives
from evodyn._strategies.trait_space import TraitSpace, Type

# In scales:
RUNGS = 0.15 / 3.0 ** np.arange(21)[::-1]  # how far the mutants on a ray are from the resident
ZONE = 5e-3  # how near a corner the rounded gradient differs from the plain one

DISTINCT = 10.0  # the ratio of a jump in slope to all that curvature could explain
ROUNDING = 1e-11  # of the slopes
NEAREST_RUNGS = 7  # that show the curvature at the resident
MOST_BRANCHES = 8  # The best mixture is sought among all their subsets.
MOST_FOR_DIAGONALS = 4  # traits, beyond which rays follow the axes alone
SUSPECT = 1e-6  # the share of a typical slope that the error of a smooth gradient stays below
COARSELY_SUSPECT = 1e-3  # the same, where a flow takes long steps


class _Branch(NamedTuple):
    """A plane through `height` at the resident, seen from a `mutant` along a `ray`."""

    height: float
    slope: np.ndarray
    height_error: float
    slope_error: np.ndarray
    mutant: np.ndarray
    ray: np.ndarray


def may_be_on_corner(reading: Reading, typical_slope: float) -> bool:
    """Right on a corner, the error of the plain gradient covers the slopes on both sides."""
    share = COARSELY_SUSPECT if reading.found.coarse else SUSPECT
    return not reading.rounded and bool(reading.slope_error.max() > share * typical_slope)


def probed(space: TraitSpace, reading: Reading) -> Search[Reading]:
    """The reading rounded if there is a corner nearby, and otherwise itself."""
    if reading.rounded:
        return reading
    branches = yield from together(_branches(space, reading, kind) for kind in space.types)
    return _mixed(space, reading, branches) if any(map(len, branches)) else reading


def rounded(space: TraitSpace, reading: Reading) -> Search[Reading]:
    branches = yield from together(_branches(space, reading, kind) for kind in space.types)
    return _mixed(space, reading, branches)


def ridge_curvature(
    space: TraitSpace, reading: Reading, kind: Type, corner: Corner
) -> Search[tuple[np.ndarray, np.ndarray]]:
    """The mixture of the branches' Hessians, per scale squared, and its error.

    Along the ridge on which the branches meet, it is the curvature of fitness.
    """
    count = len(corner.entries)
    pairs = list(combinations_with_replacement(range(count), 2))
    jet = _jet(space, reading, kind, corner.mutants, np.array(pairs))
    ((value, error),) = yield [MutantDerivatives(reading.found, kind[0], jet)]
    mixture, doubt = np.zeros((2, count, count))
    rows, columns = np.transpose(pairs)
    for matrix, measured in (mixture, value), (doubt, error):
        entries = corner.weights @ measured[1, 1:].reshape(len(corner.mutants), -1)
        matrix[rows, columns] = matrix[columns, rows] = entries
    size = np.abs(mixture).max() + np.abs(corner.slopes).max()
    return mixture, doubt + DISTINCT * RUNGS[0] * size + ROUNDING * size


def _loose(space: TraitSpace, reading: Reading) -> np.ndarray:
    """The coordinates that can move both ways."""
    return space.free(reading.x, space.inward(reading.x) != 0)


def _branches(space: TraitSpace, reading: Reading, kind: Type) -> Search[list[_Branch]]:
    """The branches of one type's fitness, the resident's own first; or none, if it has but one."""
    entries = space.types[kind]
    x, scale = reading.x[entries], reading.scale[entries]
    loose = _loose(space, reading)[entries]
    if not loose.any():
        return []
    rays = _rays(tuple(loose))
    mutants = x + rays[:, None] * RUNGS[:, None] * scale  # (rays, rungs, traits)
    inside = ((mutants > space.low[entries]) & (mutants < space.high[entries]))[..., loose].all(-1)
    mutants = np.where(inside[..., None], mutants, x)
    traits = np.arange(len(entries))[:, None]
    jet = _jet(space, reading, kind, mutants.reshape(-1, len(entries)), traits)
    ((value, error),) = yield [MutantDerivatives(reading.found, kind[0], jet)]
    shape = (2, *mutants.shape)
    heights, slopes = value[:, 1:].reshape(shape)
    height_errors, slope_errors = error[:, 1:].reshape(shape)
    slopes = np.where(inside[..., None], slopes, np.nan)
    if not np.isfinite(slopes[0, 0]).all():
        return []

    # Two rungs on one branch give its slope at the resident, to second order. A third checks it.
    ratio = RUNGS[1] / RUNGS[0]
    extended = slopes[:, :-1] - np.diff(slopes, axis=1) / (ratio - 1)
    unexplained = np.abs(np.diff(extended, axis=1)).max(axis=-1)
    size = np.abs(slopes[np.isfinite(slopes)]).max()
    slope_errors = slope_errors + ROUNDING * size
    # The first rung is not quite at the resident. Few rungs have a corner, so take the median.
    drifts = np.abs(extended - slopes[:, :-1]).max(axis=-1) * RUNGS[0] / RUNGS[:-1]
    drift = np.nanmedian(drifts[:, :NEAREST_RUNGS])
    doubts = DISTINCT * (unexplained + drift + slope_errors[:, :-2].max(axis=-1)) + SUSPECT * size
    offsets = (mutants - x) / scale

    def branch(ray: int, rung: int, slope: np.ndarray) -> _Branch:
        rise = offsets[ray, rung] @ (slope + slopes[ray, rung]) / 2
        height, doubt = heights[ray, rung, 0] - rise, height_errors[ray, rung, 0]
        return _Branch(height, slope, doubt, slope_errors[ray, rung], mutants[ray, rung], rays[ray])

    smooth = drifts[0, 0] <= DISTINCT * drift
    found = [branch(0, 0, extended[0, 0] if smooth else slopes[0, 0])]
    candidates = extended[:, :-1]
    distinct = np.isfinite(doubts)
    while len(found) <= MOST_BRANCHES:
        distinct &= np.abs(candidates - found[-1].slope).max(axis=-1) > doubts
        if not distinct.any():
            break
        rung, ray = np.argwhere(distinct.T)[0]
        found.append(branch(ray, rung, candidates[ray, rung]))
        # Further out, the same branch has bent away from its slope here.
        jump = min(np.abs(found[-1].slope - other.slope).max() for other in found[:-1])
        distinct &= np.abs(candidates - found[-1].slope).max(axis=-1) > jump / DISTINCT
    return _of_one_corner(found)


def _of_one_corner(found: list[_Branch]) -> list[_Branch]:
    """The branches that bend the same way as the nearest, and can meet the resident's own."""
    own, others = found[0], found[1:]
    if not others:
        return []
    peak = _bends_down(own, others[0])
    kept = []
    for other in others:
        above = (other.height - own.height) * (1 if peak else -1)
        slack = other.height_error + DISTINCT * RUNGS[0] * np.abs(other.slope - own.slope).sum()
        if _bends_down(own, other) == peak and above >= -slack:
            kept.append(other)
    return [own, *kept] if kept else []


def _bends_down(own: _Branch, other: _Branch) -> bool:
    return bool((other.slope - own.slope) @ other.ray < 0)


def _mixed(space: TraitSpace, reading: Reading, branches: list[list[_Branch]]) -> Reading:
    gradient, error = reading.gradient.copy(), reading.error.copy()
    corners = []
    for entries, found in zip(space.types.values(), branches, strict=True):
        if not found:
            continue
        loose = _loose(space, reading)[entries]
        slopes = np.array([one.slope for one in found])
        heights = np.array([one.height - found[0].height for one in found])
        peak = _bends_down(found[0], found[1])
        jump = np.ptp(slopes[:, loose], axis=0).max()
        step = ZONE / jump
        weights = _weights(slopes[:, loose], (heights if peak else -heights) / step)
        slope = weights @ slopes
        slope_error = weights @ [one.slope_error for one in found]
        if (active := weights > 0).sum() > 1:
            # Across the ridge, the mixture is set by the heights alone.
            across = np.linalg.pinv(np.diff(slopes[active], axis=0) * loose, 1e-9)
            along = np.eye(len(entries)) - across @ np.diff(slopes[active], axis=0)
            height_error = max(one.height_error for one in found)
            slope_error = np.abs(along) @ slope_error
            slope_error += np.abs(across).sum(axis=1) * height_error / step
            height = np.abs(heights[active]).max() + height_error
            mutants = np.array([one.mutant for one in found])[active]
            corners.append(Corner(entries, slopes[active], mutants, weights[active], peak, height))
        gradient[entries] = slope / reading.scale[entries]
        error[entries] = slope_error / reading.scale[entries]
    return replace(reading, gradient=gradient, error=error, rounded=True, corners=tuple(corners))


def _weights(slopes: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The weights w ≥ 0, with sum 1, for which |w · slopes|² / 2 + w · costs is least."""
    size = np.abs(slopes).max()
    slopes, costs = slopes / size, costs / size**2
    count, traits = slopes.shape
    for active in range(1, min(count, traits + 1) + 1):
        for subset in map(list, combinations(range(count), active)):
            # On this subset, the derivative in each weight equals one multiplier.
            system = np.ones((active + 1, active + 1))
            system[:active, :active] = slopes[subset] @ slopes[subset].T
            system[active, active] = 0
            solution = np.linalg.lstsq(system, np.append(-costs[subset], 1), rcond=None)[0]
            weights = np.zeros(count)
            weights[subset] = solution[:active]
            marginal = slopes @ (weights @ slopes) + costs
            if weights.min() >= 0 and marginal.min() >= marginal[subset].max() - ROUNDING:
                return weights
    return np.eye(count)[0]


@cache
def _rays(loose: tuple[bool, ...]) -> np.ndarray:
    """Both ways along each loose trait, and along the diagonals between each two."""
    axes = np.eye(len(loose))[list(loose)]
    rays = [*axes, *-axes]
    if len(axes) <= MOST_FOR_DIAGONALS:
        for (one, other), (a, b) in product(combinations(axes, 2), product((1, -1), repeat=2)):
            rays.append(a * one + b * other)
    return np.array(rays)


def _jet(
    space: TraitSpace, reading: Reading, kind: Type, mutants: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The resident, and then each mutant once for each row of `directions`.

    A row lists the type's entries in which to differentiate in turn, per scale.
    """
    species, morph = kind
    entries = space.types[kind]
    names = list(space.base.structure.species[species].traits)
    rows = np.array([names.index(space.order[entry][0]) for entry in entries])
    count, order = directions.shape
    jet = np.zeros((2**order, len(names), 1 + len(mutants) * count))
    jet[0] = reading.found.table(species)[:, [morph]]
    jet[0, rows, 1:] = np.repeat(mutants, count, axis=0).T
    columns = np.arange(1, jet.shape[-1])
    for bit, chosen in enumerate(np.tile(directions, (len(mutants), 1)).T):
        jet[1 << bit, rows[chosen], columns] = reading.scale[entries][chosen]
    return jet
