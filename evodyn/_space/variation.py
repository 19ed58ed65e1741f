"""How an orbit in space varies with the model's numbers, by the implicit function theorem.

The meshes move only so as to stay on the breaks of the rules. Each step with the root's own
Jacobian mends one order of derivative.
"""

import numpy as np

from evodyn._ecology import implicit
from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._space.closing import Problem
from evodyn._space.conservation import sampling_equations
from evodyn._space.equations import Equations
from evodyn._space.invasion import Varied
from evodyn._space.laps import Unknowns
from evodyn._space.meshes import PLACES
from evodyn._space.modes import JET_TOL
from evodyn._space.movements import Movement
from evodyn._space.setting import working
from evodyn._space.solutions import Solution

INNER = "in space: "  # marks the jets that only this solver reads
NO_CUTS = np.zeros(0)


class Variation(implicit.Variation):
    def averages(self, level: int) -> Arrays:
        """They are those of the level at which it was found."""
        return {"means": self.jets[INNER + "means"], "weight": self.jets[INNER + "duration"]}


def varied_in(given: Arrays, lane: int) -> Varied | None:
    """The residents of one lane, from the jets of a `Variation`."""
    if not given:
        return None
    own = {name.removeprefix(INNER): jet[..., lane] for name, jet in given.items()}
    return Varied(
        Movement(*(own[name] for name in Movement._fields)), own["values"], own["duration"]
    )


def variation(found: Resident, numbers: np.ndarray, level: int) -> implicit.Variation:
    """See `implicit.variation`."""
    solution: Solution = found.detail
    if solution.is_neutral:
        raise ConvergenceError(f"This {found.kind} has no derivative. {found.reason}")
    if jets.order_of(numbers) > solution.courses.smoothness:
        raise ConvergenceError(
            "There is no such derivative here: a rule has a step or a corner whose place the state "
            "sets. Smooth it, or take differences."
        )
    system, block = found.system, implicit.copies_of(found, numbers.shape[-1])
    own, origin = np.split(numbers, [len(solution.setting.numbers)], 1)
    with working():
        problem = Problem(
            solution.setting, solution.courses.at(level), solution.totals, solution.pinned
        )
        try:
            each = [
                _lane(solution, problem, own[..., k], origin[..., k]) for k in range(len(block))
            ]
        except (FloatingPointError, np.linalg.LinAlgError):
            raise ConvergenceError(
                "The attractor has no derivative here: it is at a fold or another bifurcation, or "
                "a rule has no finite slope. Move the parameters or traits a little."
            ) from None
        inner = {INNER + name: np.stack([one[name] for one in each], -1) for name in each[0]}
        y = inner[INNER + "totals"].copy()
        logs = found.last[system.owner]
        y[:, : system.n_densities] *= np.where(found.living()[system.owner], np.exp(-logs), 0)[
            :, None
        ]
    params, traits = np.split(own, [len(solution.setting.params)], 1)
    unit = jets.lengthened(np.ones((1, len(block))), len(numbers))
    return Variation(block, {"params": params, "traits": traits, "y": y, "unit": unit} | inner)


def _lane(solution: Solution, problem: Problem, numbers: np.ndarray, origin: np.ndarray) -> Arrays:
    setting, course, parts = solution.setting, problem.course, len(numbers)
    movement = Movement.of(setting, numbers)
    frame = setting.rules.frame(numbers[:, : len(setting.params)])
    motion, clock, totals = (
        movement.motion(course.mesh, NO_CUTS),
        movement.clock(course.schedule),
        solution.totals,
    )
    if totals.number:
        sampling = sampling_equations(setting, totals.sizes)
        moving = Equations(
            setting, sampling.mesh, sampling.active, movement.motion(sampling.mesh, NO_CUTS)
        )
        totals = totals.varied(moving, origin, movement.profiles)
    unknowns = Unknowns(*(jets.lengthened(one, parts) for one in problem.unknowns))
    if setting.system.forced and not setting.system.discrete:
        unknowns.free[:] = course.schedule.periods * frame[:, 2 + setting.system.program.segments]
    # At rest, one more step makes up for the shift that keeps the band regular.
    rounds = jets.order_of(numbers) + (not course.schedule.legs) if course.active.any() else 0
    for _ in range(rounds):
        steps = problem.corrections(unknowns, tol=JET_TOL, moving=(motion, clock, totals))
        for part, step in enumerate(steps, 1):
            for jet, change in zip(unknowns, step, strict=True):
                jet[part] += change
    packing = problem.equations.packing
    values, start = packing.unpacked(unknowns.states), packing.unpacked(unknowns.start)
    if not np.isfinite(values).all():
        raise FloatingPointError
    weights = (np.diff(motion.edges)[..., None] * PLACES.weights).reshape(len(motion.edges), -1)
    extents = np.where(setting.rules.in_space, (frame[:, [1]] - frame[:, [0]]), np.eye(parts, 1))
    means = jets.product(clock.shares, jets.product(weights, values, np.matmul), np.matmul)
    return movement._asdict() | {
        "values": values,
        "duration": unknowns.free,
        "totals": jets.product(extents, jets.product(weights, start, np.matmul)),
        "means": jets.product(extents, means),
    }
