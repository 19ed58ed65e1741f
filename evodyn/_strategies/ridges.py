"""Whether a strategy on a corner of fitness attracts, with Filippov's sliding along it.

Selection must lead onto the ridge on which the branches meet, and then along it to the strategy.
"""

from dataclasses import replace

import numpy as np

from evodyn._strategies.batching import Search
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.readings import read_all
from evodyn._strategies.records import Reading
from evodyn._strategies.stability import Answer, all_of, stable
from evodyn._strategies.trait_space import TraitSpace

ASIDE = 1e-5  # scales
SAMPLED_ASIDE = 1e-2


def across_ridges(reading: Reading, free: np.ndarray) -> np.ndarray:
    """The jumps in slope from each corner's first branch to its others, as rows."""
    rows = []
    for corner in reading.corners:
        for slope in corner.slopes[1:]:
            rows.append(np.zeros(len(free)))
            rows[-1][corner.entries] = slope - corner.slopes[0]
    return np.array(rows) * free


def along_ridges(across: np.ndarray) -> np.ndarray:
    """The directions in which the branches stay equal, as columns."""
    return np.linalg.svd(across)[2][len(across) :].T


def leads_onto_ridges(
    space: TraitSpace, reading: Reading, free: np.ndarray, rates: np.ndarray
) -> Search[Answer]:
    """Whether selection points back from each side. The entries move at `rates` @ slopes."""
    aside = SAMPLED_ASIDE if reading.precision.random else ASIDE
    plain = replace(reading, rounded=False)
    answers: list[Answer] = []
    for corner in reading.corners:
        # The residents come and go along the branches' slopes. Two branches have but one line.
        steps = np.zeros((len(corner.slopes), len(free)))
        steps[:, corner.entries] = corner.slopes - corner.slopes.mean(axis=0)
        steps = steps @ rates.T
        steps = np.vstack([steps, -steps]) if len(steps) > 2 else steps
        steps = aside * steps / np.abs(steps).max(axis=1, keepdims=True)
        points = [space.moved(reading.x, step) for step in steps]
        samples = yield from read_all(space, points, [plain] * len(points))
        back = [
            bool(one.slope @ step < 0)
            for one, step in zip(samples, steps, strict=True)
            if isinstance(one, Reading) and abs(one.slope @ step) > one.slope_error @ np.abs(step)
        ]
        if len(back) >= len(corner.slopes) and all(back):
            answers.append(True)
        elif False in back and (len(corner.slopes) == 2 or not any(back)):
            answers.append(False)
        else:  # Where three branches meet, a path may go out on one and come back on the next.
            answers.append(None)
    return all_of(answers)


def leads_along_ridges(jacobian: Matrix, across: np.ndarray, rates: np.ndarray) -> Answer:
    """Whether sliding is stable, from the rounded gradient's Jacobian. All are per scale."""
    along = along_ridges(across)
    if not along.size:
        return True
    if not jacobian.finite:
        return None
    # A step along the ridges, and the step across that puts the residents back on them.
    normals = rates @ across.T
    drift = np.linalg.lstsq(
        across @ jacobian.value @ normals, across @ jacobian.value @ along, None
    )[0]
    sliding = along - normals @ drift
    speeds = np.linalg.inv(along.T @ np.linalg.solve(rates, along)) @ along.T
    error = np.abs(speeds) @ jacobian.error @ np.abs(sliding)
    return stable(speeds @ jacobian.value @ sliding, error)
