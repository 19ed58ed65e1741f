"""How an orbit varies with the model's numbers, as jets.

Equilibria and cycles follow the implicit function theorem. Starting at the root, each Newton step
with the root's own Jacobian makes one more order of derivative exact, and no transient is ever
differentiated. An invariant loop is differentiated through its weighted average.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from evodyn._ecology.conservation import sampled_changes
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.resident import Resident
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE, Verdicts, course
from evodyn._errors import ConvergenceError
from evodyn._model.states import possible
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays

_inverses: WeakKeyDictionary[Resident, np.ndarray] = WeakKeyDictionary()


class Variation(NamedTuple):
    """A copy of a verdict for each of some directions, and the `jets` that its kernels take."""

    block: Verdicts
    jets: Arrays

    def averages(self, level: int) -> Arrays:
        """The jets of the `means`, of the duration as `weight`, and of the end `y`."""
        end = self.block.orbits.advance(["moments"], **course(self.block, level), **self.jets)
        return {name: np.where(end["status"] == DONE, x, np.nan) for name, x in end.items()}


def numbers_of(found: Resident) -> np.ndarray:
    """All that an orbit depends on: the parameters, the traits and the starting entries."""
    return np.concatenate([*found.community.numbers, found.origin])


def variation(found: Resident, numbers: np.ndarray, level: int) -> Variation:
    """From a jet (parts, numbers, directions) of `numbers_of`. With one part, nothing varies."""
    if source := found.source:
        first = numbers.shape[1] - found.system.n_entries
        order = np.append(np.arange(first), first + source.translation.order)
        return variation(found.exact, numbers[:, order], level)
    block = found.require_settled().block.take(np.full(numbers.shape[-1], found.row))
    if len(numbers) == 1:
        return Variation(block, {})
    if found.system.solver:
        return found.system.solver.variation(found, numbers, level)
    if block.form[0] == SAMPLE:
        raise ConvergenceError(
            f"There is no derivative through a {found.kind} orbit. Take differences with one seed "
            "instead, or use ed.sensitivity, which gives error bars."
        )
    if block.neutral[0]:
        raise ConvergenceError(f"This {found.kind} has no derivative. {found.reason}")
    varied, origin = _start(block, numbers)
    if block.form[0] in (POINT, LOOP):
        if found not in _inverses:
            _inverses[found] = _inverse(found)
        totals = _totals(found, varied)
        for _ in range(jets.order_of(numbers)):
            _shift(varied, -_inverses[found] @ _residual(varied, totals, origin, level)[1:])
    return varied


def _start(block: Verdicts, numbers: np.ndarray) -> tuple[Variation, np.ndarray]:
    orbits = block.orbits
    params, traits, origin = np.split(
        numbers, np.cumsum([len(orbits.params), len(orbits.traits)]), 1
    )
    y, unit = (jets.lengthened(x[None], len(numbers)) for x in (orbits.y, np.ones(len(block))))
    return Variation(block, {"params": params, "traits": traits, "y": y, "unit": unit}), origin


def _sizes(block: Verdicts) -> np.ndarray:
    """The unknowns are relative to these. What belongs to a morph that is gone stays as it is."""
    sizes = np.abs(block.orbits.y) + block.orbits.floor
    return np.where(sizes > 0, sizes, 1) * possible(block.orbits.system, block.orbits.z)


def _shift(varied: Variation, by: np.ndarray) -> None:
    """Change the derivatives of the state, and then those of a free cycle's unit of time."""
    count = varied.block.orbits.system.n_entries
    varied.jets["y"][1:] += by[:, :count] * _sizes(varied.block)
    varied.jets["unit"][1:] += by[:, count:].sum(1)


def _residual(varied: Variation, totals: Any, origin: np.ndarray, level: int) -> np.ndarray:
    orbits, y, sizes = varied.block.orbits, varied.jets["y"], _sizes(varied.block)
    if varied.block.form[0] == POINT:
        change = orbits.change(0, **{k: x for k, x in varied.jets.items() if k != "unit"})
        change = change - y * orbits.system.discrete
    else:
        change = varied.averages(level)["y"] - y
    residual = np.where(sizes > 0, change / np.where(sizes > 0, sizes, 1), 0)
    if totals is None:
        return residual
    gaps = jets.product(totals, (entries_jet(varied) - origin)[:, None]).sum(2)
    return np.concatenate([residual, gaps], 1)


def entries_jet(varied: Variation) -> np.ndarray:
    orbits, entries = varied.block.orbits, varied.jets["y"].copy()
    entries[:, : orbits.system.n_densities] *= np.exp(orbits.z[orbits.system.owner])
    return entries


def _totals(found: Resident, varied: Variation) -> np.ndarray | None:
    """The jets of the conserved rows, which must go on cancelling every change of the entries."""
    if not len(found.conserved):
        return None
    means, orbit, each = found.entries("means"), varied.block.orbits.take(np.zeros(1, int)), []
    sizes = np.where(np.abs(found.origin) > np.abs(means), found.origin, means)
    for lane in range(len(varied.block)):
        moved = {name: varied.jets[name][..., [lane]] for name in ("params", "traits")}
        changes = np.nan_to_num(sampled_changes(orbit, sizes, found.verdict.timescale, **moved))
        norms = np.abs(changes[0]).max(1, keepdims=True) + 1e-250
        inverse = np.linalg.pinv(changes[0] / norms, rtol=1e-10) / norms.T  # pyright: ignore
        rows = jets.lengthened(found.conserved[None], len(changes)).copy()
        for _ in range(jets.order_of(changes)):
            rows[1:] -= jets.product(rows, changes, np.matmul)[1:] @ inverse
        each.append(rows)
    return np.stack(each, -1)


def _inverse(found: Resident) -> np.ndarray:
    """The pseudo-inverse, which picks a phase and sets aside the equations that totals replace."""
    system, count = found.system, found.system.n_entries
    at_rest = found.verdict.form == POINT
    unknowns = count + (system.free and not at_rest)
    block = found.block.take(np.full(1 if at_rest else unknowns, found.row))
    sizes, values = _sizes(block)[:, 0], numbers_of(found)[:, None] + np.zeros(len(block))
    if at_rest:
        slopes = block.orbits.linearised()["jacobian"][..., 0] - np.eye(count) * system.discrete
        jacobian = slopes * sizes / np.where(sizes > 0, sizes, np.inf)[:, None]
    else:
        varied, origin = _start(block, jets.seeded(values, [0]))
        _shift(varied, np.eye(unknowns)[None])
        jacobian = _residual(varied, None, origin, 1)[1]
    jacobian[:, :count] += np.diag(sizes == 0)
    units = np.append(np.exp(found.last[system.owner]), np.ones(count - system.n_densities))
    rows = np.pad(found.conserved * units * sizes, ((0, 0), (0, unknowns - count)))
    jacobian = np.vstack([jacobian, rows])
    norms = np.abs(jacobian).max(axis=1, keepdims=True)
    norms[norms == 0] = 1
    if np.isfinite(jacobian).all():
        left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        if values[count - 1] > 1e-13 * values[0]:
            return right[:count].T / values[:count] @ (left[:, :count] / norms).T
    raise ConvergenceError(
        "The attractor has no derivative here: it is at a fold or another bifurcation, or a rule "
        "has no finite slope. Move the parameters or traits a little."
    )
