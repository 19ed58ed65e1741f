"""How a structured orbit varies with the model's numbers, by the implicit function theorem.

The meshes stay as they are. Each step with the root's own Jacobian mends one order of derivative.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from evodyn._ecology import implicit
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.resident import Resident
from evodyn._ecology.verdicts import POINT
from evodyn._errors import ConvergenceError
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._structured import floquet
from evodyn._structured.conservation import varied_totals
from evodyn._structured.continuation import RESTORED, active, constraint, units
from evodyn._structured.cycle import BUDGET, STEP_TOL
from evodyn._structured.population import Course, numbered
from evodyn._structured.resolved import Resolved
from evodyn._structured.transient import timing_of

INNER = "translated "  # marks the jets that belong to the translation
# From a jet of y, the derivatives of how far each conserved total is off, in each direction.
Excess = Callable[[np.ndarray], np.ndarray]


def inner_jets(varied: Arrays) -> Arrays:
    return {k.removeprefix(INNER): x for k, x in varied.items() if k.startswith(INNER)}


def course_of(own: Resolved, varied: Arrays, edges: np.ndarray | None = None) -> Course:
    """The residents' course, whose jet has the directions before the states if it is `varied`.

    Round a cycle it may be in steps with other `edges`.
    """
    if edges is not None:
        return _followed(own, floquet.nodes_of(edges), varied)
    if not varied:
        return own.course
    if own.form == POINT:
        return own.course._replace(y=varied["y"][..., None])
    return _followed(own, own.course.clock, varied)


def _followed(own: Resolved, stops: np.ndarray, varied: Arrays) -> Course:
    course, status = own.population.followed(stops, STEP_TOL, BUDGET, **varied)
    if status != DONE:
        raise ConvergenceError("The residents could not be followed round their cycle again.")
    return course


class Variation(implicit.Variation):
    def averages(self, level: int) -> Arrays:
        own, varied = self.block.orbits.detail[0].at(level), inner_jets(self.jets)
        population, course = own.population, course_of(own, varied)
        (species, values), lanes = population.types[0], len(self.block)
        entries = course.y[:, : population.system.n_entries].copy()
        entries[:, : population.system.n_densities] *= np.exp(course.logs)[
            population.system.owner, None
        ]
        meshes = population.meshes[[0] * lanes, :, :1]
        del varied["y"]
        _, pace = population.rates(
            species, values[None].repeat(lanes, -1), meshes, course, **varied
        )
        spent = pace * floquet.shares_of(own.edges)
        sums, weight = jets.product(entries, spent[:, None]).sum(-1), spent.sum(-1)
        return {"means": jets.quotient(sums, weight[:, None]), "weight": weight}


def variation(found: Resident, numbers: np.ndarray, level: int) -> implicit.Variation:
    """See `implicit.variation`."""
    block, system = implicit.copies_of(found, numbers.shape[-1]), found.system
    own: Resolved = block.orbits.detail[0].at(level)
    if not own.root:
        raise ConvergenceError(f"There is no derivative through a {found.kind} structured orbit.")
    orbits = own.population.orbits
    ends = np.cumsum(list(map(len, found.community.numbers)))
    params, traits, origin = np.split(numbers, ends, 1)
    meshes, y, unit = (
        jets.lengthened(x[None] + np.zeros(len(block)), len(numbers))
        for x in (orbits.params[params.shape[1] :], orbits.y, np.ones(1))
    )
    inner = {"params": np.concatenate([params, meshes], 1), "traits": numbered(system, traits)}
    inner |= {"y": y, "unit": unit}
    excess = _excess(own, {"params": params, "traits": traits}, origin)
    (_at_rest if own.form == POINT else _round_cycle)(own, inner, excess)
    moved = {"params": params, "traits": traits, "y": y[:, : system.n_entries], "unit": unit}
    return Variation(block, moved | {INNER + name: jet for name, jet in inner.items()})


def _excess(own: Resolved, numbers: Arrays, origin: np.ndarray) -> Excess:
    population, lanes = own.population, range(origin.shape[-1])
    if (totals := population.totals) is None:
        return lambda y: np.zeros((len(y) - 1, 0, len(lanes)))
    timing, logs, each = timing_of(population, periodic=False), population.here.logs[:, 0], []
    for lane in lanes:
        given = {name: jet[..., [lane]] for name, jet in numbers.items()}
        moving = varied_totals(population, totals, timing, given, origin[..., lane])
        each.append(partial(moving.excess, moving.worth(population.meshes), logs))
    return lambda y: np.stack([each[lane](y[..., lane])[1:] for lane in lanes], -1)


def _at_rest(own: Resolved, varied: Arrays, excess: Excess) -> None:
    population, y = own.population, varied["y"]
    kept, lanes = active(population), population.orbits.take(np.zeros(y.shape[-1], int))
    scale = units(population, population.orbits.y, own.root.sizes)[kept]
    held, rate = constraint(population, own.root.sizes), RESTORED / population.lifetime
    # The Jacobian is from one step before the root, so one more step makes up for it.
    for _ in range(jets.order_of(y) + 1):
        change = lanes.change(0, **{k: x for k, x in varied.items() if k != "unit"})
        drift = held.corrected(change[1:, kept] / scale, rate * excess(y))
        y[1:, kept] -= scale * np.linalg.solve(own.root.jacobian, drift)


def _round_cycle(own: Resolved, varied: Arrays, excess: Excess) -> None:
    population, y, kept = own.population, varied["y"], active(own.population)
    scale = units(population, population.orbits.y, own.root.sizes)[kept]
    correction = own.equation.correction(own.root)
    held = constraint(population, own.root.sizes)
    for _ in range(jets.order_of(y) + 12):
        gaps = (_followed(own, own.edges[-1:], varied).y[..., -1] - y)[1:, kept] / scale
        shifts = correction @ held.corrected(gaps, excess(y))
        y[1:, kept] += scale * shifts[:, :-1]
        varied["unit"][1:] += shifts[:, -1] / own.edges[-1]
        if (np.abs(shifts).max(1) <= 1e-5 * np.abs(y[1:, kept] / scale).max(1) + 1e-10).all():
            return
    raise ConvergenceError("The cycle has no derivative here: it may be at a bifurcation.")
