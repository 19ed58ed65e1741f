"""How an orbit varies with the model's numbers, as jets.

Equilibria and cycles follow the implicit function theorem. Starting at the root, each Newton step
with the root's own Jacobian makes one more order of derivative exact, and no transient is ever
differentiated. An invariant loop is differentiated through its weighted average.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from evodyn._ecology.conservation import NO_CHANGE, sampled_changes
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.resident import Resident
from evodyn._ecology.solver import solver_of
from evodyn._ecology.verdicts import POINT, SAMPLE, Verdicts, course
from evodyn._errors import ConvergenceError
from evodyn._model.states import entries_of, possible
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays

# Singular values, as shares of the largest.
SINGULAR = 1e-13  # of the Jacobian: below this, its inverse has no digits left
CONSERVED = 1e-10  # of the sampled changes: below this, the direction is that of a total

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
    if found.source is not None:
        first_entry = numbers.shape[1] - found.system.n_entries
        order = np.append(np.arange(first_entry), first_entry + found.source.translation.order)
        return variation(found.exact, numbers[:, order], level)
    found.require_settled()
    if len(numbers) == 1:
        return Variation(copies_of(found, numbers.shape[-1]), {})
    return solver_of(found.system).variation(found, numbers, level)


def copies_of(found: Resident, count: int) -> Verdicts:
    return found.block.take(np.full(count, found.row))


def entries_jet(varied: Variation) -> np.ndarray:
    orbits = varied.block.orbits
    entries = varied.jets["y"].copy()
    entries[:, : orbits.system.n_densities] *= np.exp(orbits.z[orbits.system.owner])
    return entries


def ordinary_variation(found: Resident, numbers: np.ndarray, level: int) -> Variation:
    """`variation`, for a model whose state is all in `z`."""
    block = copies_of(found, numbers.shape[-1])
    if block.form[0] == SAMPLE:
        raise ConvergenceError(
            f"There is no derivative through a {found.kind} orbit. Take differences with one seed "
            "instead, or use ed.sensitivity, which gives error bars."
        )
    if found.is_neutral:
        raise ConvergenceError(f"This {found.kind} has no derivative. {found.reason}")
    varied, origin = _unmoved(block, numbers)
    if not found.is_closed:
        return varied
    if found not in _inverses:
        _inverses[found] = _inverse(found)
    totals = _varied_totals(found, varied)
    for _ in range(jets.order_of(numbers)):
        residual = _residual(varied, level)
        if totals is not None:
            gaps = jets.product(totals, (entries_jet(varied) - origin)[:, None]).sum(2)
            residual = np.concatenate([residual, gaps], 1)
        if len(twins := _twin_rows(found)):
            residual = np.concatenate([residual, twins @ entries_jet(varied)], 1)
        _shift(varied, -_inverses[found] @ residual[1:])
    return varied


def _unmoved(block: Verdicts, numbers: np.ndarray) -> tuple[Variation, np.ndarray]:
    """The variation in which the state has no derivatives yet, and the jet of the origin."""
    orbits, parts = block.orbits, len(numbers)
    ends = np.cumsum([len(orbits.params), len(orbits.traits)])
    params, traits, origin = np.split(numbers, ends, 1)
    y = jets.lengthened(orbits.y[None], parts)
    unit = jets.lengthened(np.ones((1, len(block))), parts)
    return Variation(block, {"params": params, "traits": traits, "y": y, "unit": unit}), origin


def _sizes(block: Verdicts) -> np.ndarray:
    """The unknowns are relative to these. What belongs to a morph that is gone stays as it is."""
    orbits = block.orbits
    sizes = np.abs(orbits.y) + orbits.floor
    sizes = np.where(sizes > 0, sizes, 1)
    return np.where(possible(orbits.system, orbits.z), sizes, 0)


def _shift(varied: Variation, by: np.ndarray) -> None:
    """Change the derivatives of the state, and then those of a free cycle's unit of time."""
    count = varied.block.orbits.system.n_entries
    varied.jets["y"][1:] += by[:, :count] * _sizes(varied.block)
    varied.jets["unit"][1:] += by[:, count:].sum(1)


def _residual(varied: Variation, level: int) -> np.ndarray:
    """The jet of the state's relative change: at once at a point, or round a loop."""
    orbits, y = varied.block.orbits, varied.jets["y"]
    if varied.block.form[0] == POINT:
        timeless = {name: jet for name, jet in varied.jets.items() if name != "unit"}
        change = orbits.change(0, **timeless)
        if orbits.system.discrete:
            change = change - y
    else:
        change = varied.averages(level)["y"] - y
    sizes = _sizes(varied.block)
    return np.where(sizes > 0, change / np.where(sizes > 0, sizes, 1), 0)


def _varied_totals(found: Resident, varied: Variation) -> np.ndarray | None:
    """The jets of the conserved rows, which must go on cancelling every change of the entries."""
    if not len(found.conserved):
        return None
    means = found.entries("means")
    sizes = np.where(np.abs(found.origin) > np.abs(means), found.origin, means)
    orbit = varied.block.orbits.take(np.zeros(1, int))
    each = []
    for direction in range(len(varied.block)):
        moved = {name: varied.jets[name][..., [direction]] for name in ("params", "traits")}
        changes = np.nan_to_num(sampled_changes(orbit, sizes, found.verdict.timescale, **moved))
        norms = np.abs(changes[0]).max(1, keepdims=True) + NO_CHANGE
        inverse = np.linalg.pinv(changes[0] / norms, rtol=CONSERVED) / norms.T  # pyright: ignore
        rows = jets.lengthened(found.conserved[None], len(changes)).copy()
        for _ in range(jets.order_of(changes)):
            rows[1:] -= jets.product(rows, changes, np.matmul)[1:] @ inverse
        each.append(rows)
    return np.stack(each, -1)


def _twin_rows(found: Resident) -> np.ndarray:
    """Rows c such that c · entries is 0, since a shared class equals its copy."""
    system = found.system
    twins = system.structure.twins
    copies, kept = twins[:, (entries_of(system, found.last)[twins] > 0).all(0)]
    rows = np.zeros((len(copies), system.n_entries))
    rows[np.arange(len(rows)), copies] = 1
    rows[np.arange(len(rows)), kept] = -1
    return rows


def _jacobian(found: Resident, sizes: np.ndarray) -> np.ndarray:
    """That of `_residual` in the unknowns: the entries, and then a free cycle's unit of time."""
    system, count = found.system, found.system.n_entries
    if found.verdict.form == POINT:
        slopes = copies_of(found, 1).orbits.linearised()["jacobian"][..., 0]
        if system.discrete:
            slopes = slopes - np.eye(count)
        return slopes * sizes / np.where(sizes > 0, sizes, np.inf)[:, None]
    unknowns = count + 1 if system.free else count
    numbers = numbers_of(found)[:, None] + np.zeros(unknowns)
    varied, _ = _unmoved(copies_of(found, unknowns), jets.seeded(numbers, [0]))
    _shift(varied, np.eye(unknowns)[None])
    return _residual(varied, level=1)[1]


def _inverse(found: Resident) -> np.ndarray:
    """The pseudo-inverse, which picks a phase and sets aside the equations that totals replace."""
    system, count = found.system, found.system.n_entries
    sizes = _sizes(copies_of(found, 1))[:, 0]
    jacobian = _jacobian(found, sizes)
    jacobian[:, :count] += np.diag(sizes == 0)  # What is gone has the equation of staying so.
    units = np.append(np.exp(found.last[system.owner]), np.ones(count - system.n_densities))
    rows = np.vstack([found.conserved, _twin_rows(found)])
    totals = np.pad(rows * units * sizes, ((0, 0), (0, jacobian.shape[1] - count)))
    jacobian = np.vstack([jacobian, totals])
    norms = np.abs(jacobian).max(axis=1, keepdims=True)
    norms[norms == 0] = 1
    if np.isfinite(jacobian).all():
        left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        if values[count - 1] > SINGULAR * values[0]:
            return right[:count].T / values[:count] @ (left[:, :count] / norms).T
    raise ConvergenceError(
        "The attractor has no derivative here: it is at a fold or another bifurcation, or a rule "
        "has no finite slope. Move the parameters or traits a little."
    )
