"""Alternative stable states: the distinct attractors that one resident has."""

import warnings
from collections.abc import Mapping, Sequence
from math import isclose
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.conservation import with_totals
from evodyn._ecology.populations import translations
from evodyn._ecology.resident import (
    Resident,
    Resumed,
    orbits_of,
    settle,
    settle_all,
    settle_coarsely,
    solver_options,
)
from evodyn._ecology.results import Attractor
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.twins import on_the_kept
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.states import entries_of
from evodyn._model.values import whole
from evodyn._numerics.progress import progress

# Two attractors are the same within these relative gaps, which allow for coarse steps.
SAME_PERIOD = 1e-5
SAME_MEAN = 1e-5
SAME_RANDOM_MEAN = 0.02
ERROR_BARS = 4  # are allowed beyond that, since many means of many pairs are compared
SPREAD_SLACK = 10  # A root mean square has no error bar of its own.

# Other starts are a typical state times these powers of ten.
ABUNDANT = 1.5
SCARCE = -4
VARIABLE_POWERS = 1.5, -1.5  # for all the variables that are no populations, high and low
BESIDE_SCARCE = 0.3  # for the others, while one population is scarce
POPULATION_POWERS = -2, 1.3  # the range of a random power that a population's entries share
ENTRY_POWERS = -1, 1  # and of one for each entry
TYPICAL_SHARE = 1e-3  # of its start: a mean that is smaller says nothing of a typical size
STREAM = 2  # of random numbers, apart from those that the seed gives to ensembles
RARE = 1e-7  # of its start, for what is brought back

# Along a trait axis.
PROBES = 4  # residents that are tried from other starts
PROBED_POPULATIONS = 3  # that each of them makes scarce in turn
RANDOM_PROBE_STARTS = 3  # of each, however many others it has
LEAST_JUMP = 1e-3  # of an entry's largest mean, between two neighbours
JUMP_RATIO = 2  # of such a gap to the smaller of those beside it


class Trial(NamedTuple):
    """Other starting `entries` for a resident whose `first` attractor is known."""

    first: Resident
    entries: np.ndarray


class Owners(NamedTuple):
    """The population `of` each entry. The number of `populations` stands for none."""

    of: np.ndarray
    populations: int

    @property
    def is_population(self) -> np.ndarray:
        return self.of < self.populations


class Front(NamedTuple):
    """A branch that has been `found` beside the resident at `place`, and goes on by `heading`."""

    place: int
    heading: int
    found: Resident


@progress("Attractors")
def attractors(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
    starts: int = 32,
) -> list[Attractor]:
    """The distinct attractors reached from `starts` starting states, which `seed` draws.

    The first is the one reached from `start`. The others begin with densities from 1e-4 to 100
    times the typical, and keep any total that the model conserves. A small basin can be missed.
    A neutral family counts once. Further starts that do not settle give a warning.
    """
    tol, seed = solver_options(tol, seed)
    count = whole(starts, "starts", 1, 10**5)
    first = settle(Community.of(model, resident), start, tol, seed)
    owners = _owners(first)
    planned = _planned_powers(owners, range(owners.populations))[: count - 1]
    random = np.random.default_rng([first.seed, STREAM])
    others = _outcomes(_trials(first, owners, planned, count - 1 - len(planned), random))
    known = [first]
    for found in others:
        _add(known, found)
    unsettled = [one.kind for one in others if one is not None and not one.settled]
    strays = [kind for kind in unsettled if kind != first.kind]
    if strays:
        warnings.warn(
            f"{len(strays)} of {count} starts did not settle "
            f"({', '.join(sorted(set(strays)))}), and are left out of the list.",
            stacklevel=2,
        )
    return list(map(Attractor, known))


def along_axis(line: list[Resident], probed: bool = True) -> list[list[Resident]]:
    """Every attractor found for each of a row of residents, given one of each.

    Whatever `_probes` reveals, and both sides of every jump between neighbours, are continued along
    the row until the branch ends.
    """
    known = [[found] for found in line]
    fronts: list[Front] = []
    for index, found in _probes(line) if probed else ():
        if found is not None and _add(known[index], found):
            fronts += [Front(index - 1, -1, found), Front(index + 1, 1, found)]
    for index in _jumps(line).tolist():
        fronts += [Front(index + 1, 1, line[index]), Front(index, -1, line[index + 1])]
    while fronts:
        fronts = [one for one in fronts if 0 <= one.place < len(line) and one.found.settled]
        outcomes = _outcomes([_continued(line[one.place], one.found) for one in fronts])
        fronts = [
            Front(front.place + front.heading, front.heading, found)
            for front, found in zip(fronts, outcomes, strict=True)
            if found is not None and _add(known[front.place], found)
        ]
    return known


def same_attractor(one: Resident, other: Resident) -> bool:
    """Whether two attractors of one resident agree in kind, members, period and moments."""
    if one.kind != other.kind or one.settled != other.settled:
        return False
    if not one.settled or (one.is_neutral and other.is_neutral):
        return True
    if not isclose(one.period or 0, other.period or 0, rel_tol=SAME_PERIOD):
        return False
    a, b = one.verdict, other.verdict
    random = one.precision.random
    sizes = np.sqrt(np.maximum(a.squares, b.squares))
    relative = SAME_RANDOM_MEAN if random else SAME_MEAN
    allowed = ERROR_BARS * (a.mean_error + b.mean_error) + relative * sizes
    if not (np.abs(a.means - b.means) <= allowed).all():
        return False
    if random:
        return True
    return bool((np.abs(np.sqrt(a.squares) - np.sqrt(b.squares)) <= SPREAD_SLACK * allowed).all())


def _add(known: list[Resident], found: Resident | None) -> bool:
    """Keep `found` if it is a settled state unlike those known."""
    if found is None or not found.settled:
        return False
    if any(same_attractor(found, one) for one in known):
        return False
    known.append(found)
    return True


def _trials(
    first: Resident,
    owners: Owners,
    planned: list[np.ndarray],
    extra: int,
    random: np.random.Generator,
) -> list[Trial]:
    """Starts at the `planned` powers of ten, and at so many `extra` random ones.

    They lie in turn around the first start and around where that led.
    """
    signed = first.verdict.orbits.floor > 0
    means = np.nan_to_num(first.entries("means"))
    typical = np.where(np.abs(means) > TYPICAL_SHARE * np.abs(first.origin), means, first.origin)
    trials = []
    for index in range(len(planned) + extra):
        powers = planned[index] if index < len(planned) else _random_powers(owners, random)
        base = typical if index % 2 == 0 else first.origin
        entries = base * 10.0**powers
        entries[signed] *= random.choice([-1, 1], signed.sum())
        entries = with_totals(on_the_kept(first.system, first.conserved), first.origin, entries)
        if np.isfinite(entries).all():
            trials.append(Trial(first, entries))
    return trials


def _planned_powers(owners: Owners, in_turn: Sequence[int]) -> list[np.ndarray]:
    """Populations abundant and scarce, variables high and low, and each `in_turn` scarce."""
    is_population = owners.is_population
    planned = [np.where(is_population, power, 0) for power in (ABUNDANT, SCARCE)]
    if not is_population.all():
        planned += [np.where(is_population, 0, power) for power in VARIABLE_POWERS]
    if owners.populations > 1:
        beside = np.where(is_population, BESIDE_SCARCE, 0)
        planned += [np.where(owners.of == scarce, SCARCE, beside) for scarce in in_turn]
    return planned


def _random_powers(owners: Owners, random: np.random.Generator) -> np.ndarray:
    shared = random.uniform(*POPULATION_POWERS, owners.populations + 1)[owners.of]
    own = random.uniform(*ENTRY_POWERS, len(owners.of))
    return np.where(owners.is_population, shared, 0) + own


def _owners(first: Resident) -> Owners:
    system = first.system
    orbit = orbits_of([first.community], [system.named(first.origin)])
    groups = [group for _, conversion in translations(orbit) for group in conversion.groups]
    count = system.n_morphs + len(groups)
    owner = np.full(system.n_entries - system.n_densities, count)
    for at, group in enumerate(groups, system.n_morphs):
        owner[list(group)] = at
    return Owners(np.append(system.owner, owner), count)


def _outcomes(trials: list[Trial]) -> list[Resident | None]:
    """Where each trial leads, or None if the rules fail on the way."""
    if not trials:
        return []
    tol, seed = trials[0].first.tol, trials[0].first.seed

    def already_known(found: dict[int, Resident]) -> list[int]:
        return [at for at, one in found.items() if same_attractor(trials[at].first, one)]

    members = max(trial.first.members for trial in trials) or MEMBERS
    found = settle_coarsely(*_questions(trials), tol, seed, already_known, members)
    retrials = {at: _retrial(*pair) for at, pair in enumerate(zip(trials, found, strict=True))}
    retrials = {at: trial for at, trial in retrials.items() if trial is not None}
    again = settle_all(*_questions(list(retrials.values())), tol, seed)
    for at, one in zip(retrials, again, strict=True):
        found[at] = one
    return [None if one.failure else one for one in found]


def _questions(trials: list[Trial]) -> tuple[list[Community], list[Resumed]]:
    """The communities and the starts of some trials."""
    communities = [first.community for first, _ in trials]
    starts = [Resumed(first.system.named(entries), first, sized=False) for first, entries in trials]
    return communities, starts


def _retrial(trial: Trial, found: Resident) -> Trial | None:
    """A trial from a new state in which something was lost, with a trace of that.

    An overshoot can wipe out a type that would come back from any trace.
    """
    system = found.system
    gone = found.absent
    gone[: system.n_densities] = ~found.living()[system.owner]
    lost = gone & (trial.entries > 0)
    if not (found.settled and lost.any()) or same_attractor(trial.first, found):
        return None
    entries = np.where(lost, RARE * trial.first.origin, entries_of(system, found.last))
    return Trial(trial.first, entries)


def _continued(first: Resident, neighbour: Resident) -> Trial:
    """What has died out beside it is given a trace again: its absence must be stable here too."""
    entries = entries_of(neighbour.system, neighbour.last)
    return Trial(first, np.where(entries == 0, RARE * first.origin, entries))


def _probes(line: list[Resident]) -> list[tuple[int, Resident | None]]:
    """Where other starts lead, for a few of a row of residents."""
    probed = np.unique(((np.arange(PROBES) + 0.5) * len(line) / PROBES).astype(int))
    # One stream serves them all, so that each has other random starts.
    random = np.random.default_rng([line[0].seed, STREAM])
    places: list[int] = []
    trials: list[Trial] = []
    for turn, at in enumerate(probed.tolist()):
        owners = _owners(line[at])
        in_turn = np.roll(range(owners.populations), -turn * PROBED_POPULATIONS)
        planned = _planned_powers(owners, in_turn[:PROBED_POPULATIONS].tolist())
        own = _trials(line[at], owners, planned, RANDOM_PROBE_STARTS, random)
        places += [at] * len(own)
        trials += own
    return list(zip(places, _outcomes(trials), strict=True))


def _jumps(line: list[Resident]) -> np.ndarray:
    """The residents whose state differs from the next one's far more than its neighbours' do."""
    means = np.nan_to_num([found.entries("means") for found in line])
    errors = np.nan_to_num([found.entries("mean_error") for found in line])
    sizes = np.abs(means).max(axis=0) + 1e-300
    beyond_error = np.abs(np.diff(means, axis=0)) - 2 * (errors[1:] + errors[:-1])
    gaps = (beyond_error / sizes).max(axis=1, initial=0)
    # A gap at an end has one neighbour, and a lone gap is compared with nothing.
    beside = np.pad(gaps, 1, constant_values=np.inf if len(gaps) > 1 else 0)
    return np.flatnonzero(gaps > LEAST_JUMP + JUMP_RATIO * np.minimum(beside[:-2], beside[2:]))
