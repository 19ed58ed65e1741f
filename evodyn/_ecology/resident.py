"""A community on its attractor, as the rest of the package sees it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.conservation import conserved_totals, with_totals
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import search
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.verdicts import KINDS, LOOP, POINT, SAMPLE, UNSETTLED, WINDOW, Source, Verdicts
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._model.community import Community
from evodyn._model.populations import DEEPEST, label
from evodyn._model.states import entries_of, living, possible, state_of
from evodyn._model.system import GONE
from evodyn._model.values import as_dict, positive, whole
from evodyn._numerics.parallel import map_on_cores

TRACE = 1e-14  # the share of its morph, or of its initial value, with which what faded starts again
SAME_TOTAL = 1e-12, 1e-6  # relative gaps within the error of a closed orbit, and of any other
BLOCK = 2**16  # the cost of the rules, over the residents that are solved together


class Precision(NamedTuple):
    """What to expect of fitness and selection among some residents, whatever their orbit.

    - `random`: errors are 95% intervals, which more effort shrinks.
    - `rough`: values are not smooth in the residents' traits on a fine scale.
    - `cheap`: thousands of mutants or residents cost little.
    - `dear`: even a hundred mutants may take seconds.
    - `step`: the share of a trait's scale over which selection changes by much more than its error.
    """

    random: bool
    rough: bool
    cheap: bool
    dear: bool
    step: float


class Resident:
    """One `row` of a block of verdicts, with its community. `Attractor` documents the fields.

    `start` is the user's own, however many warm starts lie between. It sets the conserved totals.
    """

    def __init__(self, community: Community, block: Verdicts, row: int, start: Any = None) -> None:
        self.community, self.block, self.row, self.start = community, block, row, start
        self.system, self.tol, self.seed = block.orbits.system, block.tol, block.seed.item(row)
        self.kind: str = KINDS[block.kind.item(row)]
        self.reason = str(block.reason[row])
        self.failure: EvodynError | None = block.failure[row]
        self.settled = bool(block.form[row] != UNSETTLED)
        self.period: Any = None if np.isnan(period := block.period.item(row)) else period
        self.origin = block.origin[:, row]

    @cached_property
    def verdict(self) -> Any:
        """Its row, without the last axis."""
        return self.block.row(self.row)

    @cached_property
    def extinct(self) -> tuple[str, ...]:
        return tuple(self.system.names[at] for at in np.flatnonzero(self.block.lost[:, self.row]))

    @cached_property
    def lost(self) -> tuple[str, ...]:
        """The species that are `extinct`, and then the populations among the variables."""
        system, names = self.system, list(self.extinct)
        vanished, count = self.block.vanished[:, self.row], len(system.morphs)
        for name, part in zip(system.names[count:], system.entry_slices[count:], strict=True):
            entries = np.flatnonzero(vanished[part]) + part.start - system.n_densities
            if len(entries) == part.stop - part.start > 0:
                names.append(name)
            else:
                names += [label(system.structure, entry) for entry in entries.tolist()]
        return tuple(names)

    @property
    def source(self) -> Source | None:
        return self.block.source[self.row]

    @property
    def exact(self) -> "Resident":
        """Itself, in the layout in which its orbit can be followed through any trough."""
        return self._translated or self

    @cached_property
    def _translated(self) -> "Resident | None":
        source = self.source
        return source and Resident(self.community, source.block, source.row, self.start)

    @cached_property
    def precision(self) -> Precision:
        form = self.block.form[self.row]
        step = {SAMPLE: 3e-2, WINDOW: 1e-4}.get(form, 1e-6)
        cheap = form == POINT and max(self.system.classes) <= 32 and not self.system.solver
        dear = form >= (LOOP if self.system.solver else WINDOW)
        return Precision(bool(form == SAMPLE), bool(form >= WINDOW), bool(cheap), bool(dear), step)

    @property
    def is_firm(self) -> bool:
        """Whether it attracts so firmly that the errors of steps hardly add up."""
        block, row = self.block, self.row
        simple = not (self.failure or block.neutral[row] or len(self.conserved))
        return simple and block.decay[row] * block.timescale[row] < -0.1

    @property
    def is_neutral_cycle(self) -> bool:
        """Whether it is one of a family of cycles, among which only the start chooses."""
        return self.period is not None and bool(self.block.neutral[self.row])

    @property
    def members(self) -> int:
        """The size of its ensemble, or 0."""
        return 0 if (states := self.block.members[self.row]) is None else states.shape[1]

    @property
    def conserved(self) -> np.ndarray:
        totals = self.block.conserved[self.row]
        return np.zeros((0, self.system.n_entries)) if totals is None else totals

    @property
    def last(self) -> np.ndarray:
        """The state at which the search ended."""
        return self.block.orbits.z[:, self.row]

    def entries(self, field: str) -> np.ndarray:
        """One of the verdict's moments, without the species' totals."""
        return getattr(self.block, field)[: self.system.n_entries, self.row]

    def living(self, species: int | None = None) -> np.ndarray:
        """Which morphs persist, of one species or of all."""
        alive = living(self.system, self.last)
        return alive if species is None else alive[self.system.morph_slices[species]]

    def table(self, species: int) -> np.ndarray:
        """The morphs' traits, of shape (traits, morphs)."""
        return self.system.table(self.community.numbers.traits, species)

    def checked(self) -> "Resident":
        """Itself, unless a rule misbehaved."""
        if self.failure:
            raise self.failure
        return self

    def require_settled(self) -> "Resident":
        if not self.settled:
            raise ConvergenceError(
                f"There is no settled environment at {self.community.describe()}: the resident "
                f"is {self.kind}. {self.reason}"
            )
        return self

    def nearby(self, *communities: Community, origin: np.ndarray | None = None) -> list["Resident"]:
        """The attractors of other traits or parameters on the same branch, with the same morphs.

        The entries `origin` take the place of the user's start.
        """
        start = copy(self)
        if origin is not None and len(self.conserved):
            start.start = self.system.named(origin)
            if self.system.solver:  # It takes the totals from the start that it is given.
                start = start.start
        others = settle_all(communities, [start] * len(communities), self.tol, self.seed)
        if any((one.checked().require_settled().living() != self.living()).any() for one in others):
            raise ConvergenceError("A morph is lost within the step.")
        return others


class Resumed(dict[str, Any]):
    """The densities of a warm start, in a search that has `found` another resident before.

    If it is `sized`, its individuals have the sizes that they had there.
    """

    def __init__(self, densities: dict[str, Any], found: Resident, sized: bool = True) -> None:
        super().__init__(densities)
        self.start = found.start
        self.detail = found.block.orbits.detail[found.row] if sized else None

    def with_densities(self, densities: dict[str, Any]) -> "Resumed":
        twin = copy(self)
        twin.update(densities)
        return twin

    @classmethod
    def of(cls, found: Resident) -> "Resumed":
        """The densities from which a search would continue, for the caller to change."""
        z = start_state(found.community, found)[0]
        logs = z[: found.system.n_morphs]
        logs[(logs < DEEPEST) & (logs > GONE / 2)] = DEEPEST  # A trough must not round to 0.
        return cls(found.system.named(entries_of(found.system, z)), found)


def _is_warm(start: Any) -> bool:
    """Whether a search chose this start. The user's is a dict, an `Attractor` or None."""
    return isinstance(start, Resident | Resumed)


def gathered(residents: Sequence[Resident]) -> Verdicts:
    """The verdicts of some residents whose `exact` forms are of one system, as a block."""
    residents = [one.exact for one in residents]
    first = residents[0].block
    if any(one.block is not first for one in residents):
        places: dict[int, list[int]] = {}
        for at, one in enumerate(residents):
            places.setdefault(id(one.block), []).append(at)
        parts = [gathered([residents[at] for at in part]) for part in places.values()]
        return Verdicts.joined(parts).take(np.argsort(np.concatenate(list(places.values()))))
    rows = [one.row for one in residents]
    return first if rows == list(range(len(first))) else first.take(np.array(rows))


def start_state(community: Community, start: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The state from which to begin, its floor, and whether it is known to be stiff."""
    system, start = community.system, getattr(start, "_resident", start)
    if not isinstance(start, Resident):
        return state_of(system, community.start_entries(start)), np.zeros(system.n_entries), False
    earlier, z, orbits = start.system, _with_traces(start), start.block.orbits
    if (earlier.names, earlier.classes) != (system.names, system.classes):
        raise ModelError(
            "start is the attractor of a model with other species, classes or variables."
        )
    if earlier.morphs != system.morphs:
        densities = earlier.named(entries_of(earlier, z))
        for name, old, new in zip(system.names, earlier.morphs, system.morphs, strict=False):
            densities[name] = densities[name] if old == new else densities[name].sum(axis=0)
        z = state_of(system, community.start_entries(densities))
    floors = earlier.named(orbits.floor[:, start.row])
    floor = np.zeros(system.n_entries)
    for at in range(len(system.morphs), len(floors)):
        floor[system.entry_slices[at]] = floors[system.names[at]].ravel()
    return z, floor, bool(orbits.stiff[start.row] and start.period)


def _with_traces(found: Resident) -> np.ndarray:
    """Its last state. A class or a variable that had faded may recover under other conditions."""
    system, z = found.system, found.last.copy()
    parts = z[system.n_morphs :]
    faded = found.block.support[:, found.row] & possible(system, z) & (parts == 0)
    if faded.any():
        initial = found.community.start_entries(None)
        sizes = np.where(initial != 0, initial, np.sign(found.origin))
        sizes[: system.n_densities] = 1
        parts[faded] = TRACE * sizes[faded]
    return z


def orbits_of(communities: Sequence[Community], starts: Sequence[Any]) -> Orbits:
    """An orbit for each community of one system, from its own start."""
    known = {id(start): start for start in starts}
    known = {key: start_state(communities[0], start) for key, start in known.items()}
    rows = [
        (*one.numbers, *known[id(start)]) for one, start in zip(communities, starts, strict=True)
    ]
    params, traits, z, floor, stiff = (np.array(x).T.copy() for x in zip(*rows, strict=True))
    orbits = Orbits.starting(communities[0].system, params, traits, z)
    orbits.floor, orbits.stiff = np.maximum(orbits.floor, floor), stiff
    for row, start in enumerate(starts if orbits.system.solver else ()):
        if isinstance(earlier := getattr(start, "_resident", start), Resident):
            orbits.detail[row] = earlier.block.orbits.detail[earlier.row]
        elif isinstance(start, Resumed):
            orbits.detail[row] = start.detail
    return orbits


def _lap(start: Any) -> float:
    """The steps round the cycle of a flow that a search starts from. It will find one like it."""
    found = getattr(start, "_resident", start)
    closed = isinstance(found, Resident) and found.period and not found.system.discrete
    return min(found.block.steps.item(found.row), 4096) if closed else 0


def settle_all(
    communities: Sequence[Community],
    starts: Sequence[Any],
    tol: float,
    seed: int,
    members: int = MEMBERS,
    coarse: bool = False,
) -> list[Resident]:
    """The attractor of each community, all of one system. A rule's fault is left as a `failure`.

    A warm start chooses the branch, and nothing else: conserved totals are those of the user's.
    """
    found = _searched(communities, starts, tol, seed, members, coarse)
    again: dict[int, Any] = {}
    origins: dict[int, np.ndarray] = {}
    for at, (one, start) in enumerate(zip(found, starts, strict=True)):
        if not _is_warm(start) or one.system.solver:  # Such a solver keeps the totals itself.
            continue
        if _depends_on_the_way(one, start):
            again[at] = _cold_start(one)
        elif len(totals := _totals(one)):
            origins[at] = _cold_entries(one)
            if not _has_totals(one, totals, origins[at]):
                again[at] = _restart(one, totals, origins[at])
    some = [communities[at] for at in again]
    redone = _searched(some, list(again.values()), tol, seed, members, coarse)
    for at, one in zip(again, redone, strict=True):
        found[at] = one
    for at, origin in origins.items():
        found[at].origin = origin  # Derivatives weigh these entries anew.
    return found


def _depends_on_the_way(found: Resident, start: Resident | Resumed) -> bool:
    """Whether only the user's start can say where it lies, since no rescaling of another would.

    That holds along a neutral family.
    """
    if not isinstance(start, Resident) or max(found.system.morphs) > 1:
        return False
    return bool(found.block.neutral[found.row] and start.block.neutral[start.row])


def _cold_start(found: Resident) -> Any:
    """The user's start, for these morphs. Densities that were given for others are pooled."""
    if not isinstance(start := as_dict(found.start), Mapping):
        return found.start
    densities, system = Resumed(dict(start), found, sized=False), found.system
    for count, one in zip(system.morphs, system.structure.species, strict=True):
        given = np.asarray(start.get(one.name, one.density))
        if given.ndim > one.density.ndim and len(given) != count:
            densities[one.name] = given.sum(axis=0)
    return densities


def _cold_entries(found: Resident) -> np.ndarray:
    return entries_of(found.system, start_state(found.community, _cold_start(found))[0])


def _totals(found: Resident) -> np.ndarray:
    """The rows of its conserved totals, over all that it or the user's start holds."""
    closed = found.block.form[found.row] in (POINT, LOOP)
    if closed and not len(found.conserved):
        return found.conserved  # Newton's method has met none.
    orbit = orbits_of([found.community], [found.system.named(found.origin)])
    sizes = np.abs([found.origin, _cold_entries(found), found.entries("means")])
    with np.errstate(all="ignore"):
        peak = np.log(np.fmax.reduce(sizes))
        period = orbit.inspect(0)["edges"][-1, 0]
        if not 0 < period < np.inf:
            return found.conserved
        return conserved_totals(orbit, found.origin, peak, period)


def _has_totals(found: Resident, totals: np.ndarray, origin: np.ndarray) -> bool:
    closed = found.block.form[found.row] in (POINT, LOOP)
    sizes = np.abs(totals) @ (np.abs(origin) + np.abs(found.origin))
    gaps = np.abs(totals @ (origin - found.origin))
    return bool((gaps <= SAME_TOTAL[not closed] * sizes).all())


def _restart(found: Resident, totals: np.ndarray, origin: np.ndarray) -> Any:
    """Its warm start, rescaled to the totals of `origin`; or the user's, if that cannot be."""
    entries = with_totals(totals, origin, found.origin)
    return Resumed(found.system.named(entries if np.isfinite(entries).all() else origin), found)


def _searched(
    communities: Sequence[Community],
    starts: Sequence[Any],
    tol: float,
    seed: int,
    members: int,
    coarse: bool,
) -> list[Resident]:
    """Where each start leads."""
    asked = [start.start if _is_warm(start) else start for start in starts]

    def solve(first: int) -> list[Resident]:
        some = communities[first : first + size]
        orbits = orbits_of(some, starts[first : first + size])
        laps = np.array([_lap(start) for start in starts[first : first + size]])
        block = search(orbits, tol, np.full(len(some), seed), members, coarse, laps=laps)
        return [Resident(one, block, row, asked[first + row]) for row, one in enumerate(some)]

    if not communities:
        return []
    size = min(max(BLOCK // communities[0].system.cost, 1), 1024)
    blocks = map_on_cores(solve, range(0, len(communities), size), "Residents")
    return [one for block in blocks for one in block]


def settle_coarsely(
    communities: Sequence[Community],
    starts: Sequence[Any],
    tol: float,
    seed: int,
    suffice: Callable[[dict[int, Resident]], Iterable[int]],
    members: int = MEMBERS,
) -> list[Resident]:
    """`settle_all` in long steps, and again in full where they will not do.

    They do on an equilibrium or a cycle that attracts firmly, if `suffice` then picks it.
    """
    system = communities[0].system if communities else None
    if not system or system.discrete or system.noisy or system.solver:
        return settle_all(communities, starts, tol, seed, members)
    found = settle_all(communities, starts, tol, seed, members, True)
    firm = {at: one for at, one in enumerate(found) if one.is_firm}
    left = sorted(set(range(len(found))) - set(suffice(firm)))
    communities, starts = [communities[at] for at in left], [starts[at] for at in left]
    for at, one in zip(left, settle_all(communities, starts, tol, seed, members), strict=True):
        found[at] = one
    return found


def settle(community: Community, start: Any, tol: float, seed: int) -> Resident:
    """The attractor of one community whose numbers are plain."""
    return settle_all([community], [start], tol, seed)[0].checked()


def solver_options(tol: Any, seed: Any) -> tuple[float, int]:
    """A call's `tol` and `seed`, checked."""
    if not 1e-14 <= positive(tol, "tol") <= 0.1:
        raise ModelError(f"tol must lie between 1e-14 and 0.1, not {tol!r}.")
    return float(tol), whole(seed, "seed")
