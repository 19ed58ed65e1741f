"""Finding the totals that a structured model conserves, such as its hosts or a nutrient.

A mesh leaks a little, so the test uses none. In each of some random states the individuals have
just a few sizes, and how every amount changes follows exactly from the rules. A total is a
combination of amounts that changes in none of those states.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from evodyn._ecology.kernels import rules
from evodyn._ecology.timing import Timing
from evodyn._model.states import entries_of, possible, state_of
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._structured import kernels
from evodyn._structured.elements import HIGH, LOW, NODES, STAGE, extended, last_only, used
from evodyn._structured.kernels import COHORTS
from evodyn._structured.meshing import resident_meshes
from evodyn._structured.population import ROOM, Population, evaluated, numbered
from evodyn._structured.totals import Allometry, Basis, Polynomials, Totals, numbers_at
from evodyn._structured.transient import newborn

ROUNDING = 1e-11  # of the largest flows in a state: a smaller leak is taken for none
CANCELLED = 1e-8  # of a total's own flows, which may be far below the largest
DEGREE = 4  # A mass is the cube of a length.
EXPONENTS = np.arange(0.318, 4.5, 0.5)  # first guesses, none of which anyone would write
LEAST_EXPONENT = 0.1  # Near 0, a power less a constant would pass for a total.
NEWTON_STEPS = 12
ENDLESS = 1e20  # how far a mesh reaches if lives never end in the world that it was laid for


class States(NamedTuple):
    """Random states, on the last axis. The rest has shape (structured morphs, cohorts, states)."""

    entries: np.ndarray
    times: np.ndarray
    stage: np.ndarray
    place: np.ndarray
    share: np.ndarray


class Accounts(NamedTuple):
    """What the rules do in some `states`, as jets.

    `flows` has the rates of the entries, `jumps` their change in each pulse, and `lives` the three
    rates of each cohort. `limits` has each structured morph's size at birth and widths of stages.
    """

    states: States
    flows: np.ndarray
    jumps: list[np.ndarray]
    lives: np.ndarray
    limits: list[np.ndarray]


class Balance(NamedTuple):
    """The jet of how the amounts change (parts, amounts, samples), with both scaled to about 1.

    `gross` has the flows that make up those changes. Both have only the amounts that are `kept`,
    in their `units`.
    """

    changes: np.ndarray
    gross: np.ndarray
    kept: np.ndarray
    units: np.ndarray

    def misfits(self) -> tuple[np.ndarray, np.ndarray]:
        """Combinations of the amounts, as rows, and how much each changes, from the least up."""
        _, values, rows = np.linalg.svd(self.changes[0].T, full_matrices=False)
        return rows[::-1], values[::-1]

    def conserved(self) -> np.ndarray:
        """Rows that change by no more than rounding, and that share as few amounts as they can."""
        if self.changes.shape[2] <= self.changes.shape[1]:  # The rules hold in too few states.
            return np.zeros((0, len(self.units)))
        rows, misfits = self.misfits()
        if not len(rows := rows[misfits < ROUNDING]):
            return rows
        pivots = qr(rows, mode="r", pivoting=True)[-1][: len(rows)]
        rows = np.linalg.solve(rows[:, pivots], rows)
        rows = np.where(np.abs(rows) > 1e-3 * ROUNDING, rows, 0)
        cancelled = np.abs(rows @ self.changes[0]) <= CANCELLED * np.abs(rows) @ self.gross
        return rows[cancelled.mean(1) > 0.75]

    def in_amounts(self, rows: np.ndarray) -> np.ndarray:
        whole = np.zeros((*rows.shape[:-1], len(self.kept)))
        whole[..., self.kept] = rows / self.units
        return whole


def conserved_totals(population: Population, origin: np.ndarray, timing: Timing) -> Totals | None:
    """Those that hold in states like its own and the `origin`, at the sizes that it can reach."""
    accounts, reaches = _sampled(population, origin, timing)

    def count(bases: list[Basis]) -> int:
        return len(_balance(population, accounts, bases).conserved())

    def polynomials(degree: int) -> list[Basis]:
        return [Polynomials(reach, degree) for reach in reaches]

    most, bases = count(polynomials(DEGREE)), _fitted_allometries(population, accounts)
    if count(bases) <= most:
        if not most:
            return None
        # In a needless degree, rounding would count for much at sizes beyond those tried.
        bases = next(x for x in map(polynomials, range(DEGREE + 1)) if count(x) >= most)
    balance = _balance(population, accounts, bases)
    rows = balance.in_amounts(balance.conserved())
    return Totals(population.system, bases, accounts.limits, rows[None], origin[None])


def varied_totals(
    population: Population, totals: Totals, timing: Timing, numbers: Arrays, origin: np.ndarray
) -> Totals:
    """As jets, from those of the origin and the model's numbers. They still cancel all change."""
    order = jets.order_of(origin)
    states = _sampled(population, totals.origin[0], timing)[0].states
    accounts = _accounts(population, states, numbers)
    bases = [x._replace(order=order) if isinstance(x, Allometry) else x for x in totals.bases]
    balance, known = _balance(population, accounts, bases), totals.rows[0]
    if isinstance(bases[0], Allometry):
        first = population.system.n_entries
        wider = np.zeros((len(totals), len(balance.kept)))
        wider[:, :first], wider[:, first :: order + 1] = known[:, :first], known[:, first:]
        known = wider
    rows = jets.lengthened((known[:, balance.kept] * balance.units)[None], len(origin)).copy()
    left, values, right = np.linalg.svd(balance.changes[0], full_matrices=False)
    inverse = right.T * np.where(values > ROUNDING, 1 / values, 0) @ left.T
    for _ in range(order):
        rows[1:] -= jets.product(rows, balance.changes, np.matmul)[1:] @ inverse
    origin = np.concatenate([totals.origin, origin[1:]])
    return Totals(totals.system, bases, accounts.limits, balance.in_amounts(rows), origin)


def _fitted_allometries(population: Population, accounts: Accounts) -> list[Basis]:
    """The power of size for each morph that is nearest to making a total, by Newton's method."""
    first, count = population.system.n_entries, len(population.meshes)

    def best(exponents: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        """The least misfit, and its row, apart from the totals that need no power."""
        balance = _balance(population, accounts, [Allometry(x, order) for x in exponents.tolist()])
        rows, misfits = balance.misfits()
        at = min(plain, len(rows) - 1)
        return (misfits[at], balance.in_amounts(rows[at])) if len(rows) else (np.inf, rows)

    plain = len(_balance(population, accounts, [Polynomials({}, 0)] * count).conserved())
    exponents = min((np.full(count, x) for x in EXPONENTS), key=lambda x: best(x, 0)[0])
    before = np.inf
    for _ in range(NEWTON_STEPS):
        misfit, row = best(exponents, 1)
        if not misfit < before / 2:
            break
        power, slope = row[first::2], row[first + 1 :: 2]
        step = np.clip(np.nan_to_num(slope / power), -0.5, 0.5)
        exponents, before = np.maximum(exponents + step, LEAST_EXPONENT), misfit
    return [Allometry(x) for x in exponents.tolist()]


def _sampled(
    population: Population, origin: np.ndarray, timing: Timing
) -> tuple[Accounts, list[dict[int, float]]]:
    """The accounts of random states, and for each morph how far they reach into each stage."""
    system, random = population.system, np.random.default_rng(0)
    now = entries_of(system, population.head.z)
    at_birth = np.zeros((len(population.meshes), COHORTS, 1))
    limits = _accounts(population, States(now, np.zeros(1), *[at_birth] * 3), {}).limits
    meshes = population.meshes
    if (used(meshes) == 1).any():
        meshes = resident_meshes(population, population.here, 1e-4, ROOM // 2)[1]
    meshes = [_whole_life(mesh, own[0]) for mesh, own in zip(meshes, limits, strict=True)]
    reaches = [{int(at): high for at, _, high, _ in mesh.T.tolist()} for mesh in meshes]
    count = 2 * (system.n_entries + DEGREE * sum(map(len, reaches))) + 32
    stage, place = np.stack([_sizes(mesh, count, random) for mesh in meshes], 1)
    share = random.uniform(0.05, 1, stage.shape)
    times = random.uniform(0, timing.edges[-1, 0], count)
    entries = _entries(population, now[:, 0], origin, count, random)
    states = States(entries, times, stage, place, share / share.sum(1, keepdims=True))
    return _accounts(population, states, {}), reaches


def _whole_life(mesh: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Elements in every stage of some width. In the last, the size at least doubles."""
    mesh = mesh if mesh[HIGH, -1] < ENDLESS else last_only()
    last, start = len(limits) - 2, abs(limits[:-1].sum())
    reached = mesh[HIGH, -1] * (mesh[STAGE, -1] == last)
    mesh = extended(mesh, last, max(start, reached) or 1)
    return mesh[:, (mesh[HIGH] > mesh[LOW]) & (limits[1 + mesh[STAGE].astype(int)] > 0)]


def _sizes(mesh: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """The stages and places of cohorts, of which the first is newborn. All stages weigh alike."""
    odds = 1 / (mesh[STAGE, :, None] == mesh[STAGE]).sum(1)
    stage, low, high, _ = mesh[:, random.choice(len(odds), (COHORTS, count), p=odds / odds.sum())]
    place = random.uniform(low, high)
    stage[0], place[0] = mesh[STAGE, 0], 0
    return np.array([stage, place])


def _entries(
    population: Population,
    now: np.ndarray,
    origin: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Below those now or at the origin. What is small may grow, so it is also tried larger."""
    system = population.system
    sizes = np.maximum(np.abs(now), np.abs(origin))[:, None]
    largest = sizes.max() or 1.0
    present = possible(system, state_of(system, sizes))
    sizes = np.where(sizes > 0, sizes, 1e-3 * largest)
    stretch = np.maximum(random.uniform(-1, 1, (len(sizes), count)), 0)
    entries = sizes * (largest / sizes) ** stretch * random.uniform(0.05, 1, stretch.shape)
    return present * np.where(now[:, None] < 0, -entries, entries)


def _accounts(population: Population, states: States, numbers: Arrays) -> Accounts:
    """`numbers` may have jets of the model's own `params` and `traits`, for one direction."""
    system, count = population.system, len(states.times)
    small = newborn(population.head)
    meshes = np.zeros((*small.meshes.shape, count))
    meshes[:, STAGE, :COHORTS] = states.stage
    meshes[:, [LOW, HIGH], :COHORTS] = states.place[:, None]
    weights = np.zeros((len(meshes), meshes.shape[2] * NODES, count))
    weights[:, : COHORTS * NODES : NODES] = states.share
    own = numbers.get("params", population.outer.params[None]) + np.zeros(count)
    added = np.vstack([meshes.reshape(-1, count), np.zeros((len(meshes), count))])
    logs, y = np.split(state_of(system, states.entries), [system.n_morphs])
    given = {
        "params": np.concatenate([own, jets.lengthened(added[None], len(own))], 1),
        "traits": numbered(system, numbers.get("traits", population.outer.traits[None])),
        "y": np.vstack([y, weights[:, 1:].reshape(-1, count)])[None],
        "logs": logs,
        "t": states.times,
    }
    scale = np.ones(y.shape)
    scale[: system.n_densities] = np.exp(logs[system.owner])
    end, jumps = evaluated(small.orbits, kernels.cohorts, None, count, given), []
    for pulse in range(len(system.structure.pulses)):
        after = evaluated(small.orbits, rules.change, None, count, given | {"pulse": pulse})
        jump = after["change"][:, : len(y)] - jets.lengthened(y[None], len(own))
        jumps.append(jump * scale)
    limits = [end[f"limits {at}"][..., 0] for at in range(len(meshes))]
    return Accounts(states, end["change"][:, : len(y)] * scale, jumps, end["lives"], limits)


def _balance(population: Population, accounts: Accounts, bases: list[Basis]) -> Balance:
    """A morph's terms change as its individuals grow, die and are born."""
    system, states = population.system, accounts.states
    net, gross = [accounts.flows.copy()], [np.abs(accounts.flows[0])]
    for at, (entry, basis) in enumerate(zip(numbers_at(system), bases, strict=True)):
        shape = states.place[at].shape
        terms = basis.terms(states.stage[at].ravel(), states.place[at].ravel(), accounts.limits[at])
        values, slopes = (x.reshape(*x.shape[:2], *shape) for x in terms)
        individuals = states.entries[entry] * states.share[at]
        rates = accounts.lives[:, at, :, None] * individuals
        speed, mortality, fecundity = rates.swapaxes(0, 1)
        net[0][:, entry] = (fecundity - mortality)[:, 0].sum(1)
        gross[0][entry] = (np.abs(fecundity) + np.abs(mortality))[0, 0].sum(0)
        flows = np.array(
            [
                jets.product(speed, slopes),
                jets.product(-mortality, values),
                jets.product(fecundity, values[:, :, :1]),
            ]
        )
        net.append(flows.sum((0, 3)))
        gross.append(np.abs(flows[:, 0]).sum((0, 2)))
    net, gross = np.concatenate(net, 1), np.concatenate(gross)
    for jump in accounts.jumps:
        untouched = np.zeros((len(jump), len(gross) - system.n_entries, len(states.times)))
        net = np.concatenate([net, np.concatenate([jump, untouched], 1)], -1)
        size = np.abs(jump[0]) + np.abs(states.entries) * (jump[0] != 0)
        gross = np.hstack([gross, np.vstack([size, untouched[0]])])
    valid = np.isfinite(net).all((0, 1)) & np.isfinite(gross).all(0) & gross.any(0)
    net, gross = net[..., valid], gross[:, valid]
    kept = gross.any(1)
    kept[: system.n_entries] = states.entries.any(1)  # What never changes is a total by itself.
    net, gross = net[:, kept], gross[kept]
    # Geometric means, so that one state with a huge rate does not hide all the others.
    typical = np.exp(np.log(gross + (gross == 0)).sum(1) / np.maximum((gross > 0).sum(1), 1))
    scales = (gross / typical[:, None]).max(0, initial=0)
    units = np.where(gross.any(1), (gross / scales).max(1, initial=0), 1)
    scales = scales * units[:, None]
    return Balance(net / scales, gross / scales, kept, units)
