"""The slowest disturbance of an orbit, on a mesh that could show it.

The orbit's own mesh may not. An even state needs few elements, yet two kinds that move at different
speeds may break it into a fine pattern (Turing 1952). And what has died out asks nothing of the
mesh, yet might return in a thin layer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evodyn._space.closing import Disturbance, Problem
from evodyn._space.courses import Course
from evodyn._space.equations import Equations
from evodyn._space.meshes import PLACES, Mesh
from evodyn._space.view import GROWTH

# Times the rate at which the entries respond to each other: the diagonal that the fastest mover
# must have. An element then resolves wavenumbers three times beyond those at which it evens out.
STIFF = 40.0
STILL = 1e-9  # of that rate: a smaller diagonal is no movement
SHAPE_TOL = 1e-3  # for the highest terms of such a disturbance. Its rate errs by about the square.
MOST_ROUNDS = 12


def slowest(
    problem: Problem, pose: Callable[[Mesh], Problem], lost: np.ndarray
) -> tuple[Course, Disturbance]:
    """It comes with the orbit on its mesh. `pose` gives the problem on another."""
    mesh = _showing_patterns(problem)
    watched = lost | (mesh is not problem.course.mesh)
    for _ in range(MOST_ROUNDS):
        if mesh is not problem.course.mesh:
            problem = pose(mesh)
        course, disturbance = problem.course, problem.disturbance()
        scaled = disturbance.shape / course.sizes[0]
        scaled = scaled / (course.mesh.weights @ np.abs(scaled)).max()
        errors = course.mesh.errors(scaled * watched)
        mesh = course.mesh.refined(errors, SHAPE_TOL, problem.setting.most)
        if mesh is course.mesh:
            return replace(course, active=course.active & ~lost), disturbance
    return replace(problem.course, active=problem.course.active & ~lost), problem.disturbance()


def _showing_patterns(problem: Problem) -> Mesh:
    """In a map only kernels move anything, and every mesh resolves those."""
    setting, course = problem.setting, problem.course
    mesh = course.mesh
    if setting.system.discrete or (course.active & setting.rules.in_space).sum() < 2:
        return mesh
    # What grows on the diagonal as the elements are halved is movement: fourfold, for diffusion.
    halves = _diagonals(problem, mesh.halved()).reshape(len(mesh), 2, -1).mean(1)
    movement = (halves - _diagonals(problem, mesh)).max(1) / 3 / problem.response
    movement = np.where(movement > STILL, movement, np.inf)
    while True:
        finer = mesh.refined(STIFF / movement, 1, setting.most)
        if finer is mesh:
            return mesh
        parents = mesh.holding(finer.edges[:-1])
        movement = movement[parents] * (mesh.widths[parents] / finer.widths) ** 2
        mesh = finer


def _diagonals(problem: Problem, mesh: Mesh) -> np.ndarray:
    """The mean loss on the Jacobian's diagonal at the start, for each element and entry."""
    course = problem.course
    equations = Equations(problem.setting, mesh, course.active)
    state = equations.packing.packed(course.mesh.carried(course.start, mesh))
    losses = equations.packing.unpacked(-equations.matrix(state, 0.0, GROWTH).diagonal)
    return PLACES.weights @ losses.reshape(len(mesh), PLACES.count, -1)
