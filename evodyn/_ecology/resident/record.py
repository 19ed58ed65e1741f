"""What a search has found for one community."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.solver import solver_of
from evodyn._ecology.verdicts import KINDS, LOOP, POINT, SAMPLE, UNSETTLED, WINDOW, Source, Verdicts
from evodyn._errors import ConvergenceError, EvodynError
from evodyn._model.community import Community
from evodyn._model.populations import label
from evodyn._model.states import living

FEW_CLASSES = 32  # Up to here, a Perron root costs less than the call that asks for it.
FIRM_DECAY = 0.1  # e-folds in an orbit's own time, at which the errors of steps hardly add up


class Precision(NamedTuple):
    """What to expect of fitness and selection among some residents, whatever their orbit.

    - `random`: errors are 95% intervals, which more effort shrinks.
    - `rough`: values are not smooth in the residents' traits on a fine scale.
    - `cheap`: thousands of mutants or residents cost little.
    - `dear`: even a hundred mutants may take seconds.
    - `slow`: the solver takes long over each resident, as it does over a transport equation.
    - `driven`: a noise in continuous time drives it, whose whole path each start must follow.
    """

    random: bool
    rough: bool
    cheap: bool
    dear: bool
    slow: bool
    driven: bool


class Resident:
    """One `row` of a block of verdicts, with its community. `Attractor` documents the fields.

    `start` is the user's own, however many warm starts lie between. It sets the conserved totals.
    """

    def __init__(self, community: Community, block: Verdicts, row: int, start: Any = None) -> None:
        self.community = community
        self.block = block
        self.row = row
        self.start = start
        self.system = block.orbits.system
        self.tol = block.tol
        self.seed: int = block.seed.item(row)
        self.kind: str = KINDS[block.kind.item(row)]
        self.reason = str(block.reason[row])
        self.failure: EvodynError | None = block.failure[row]
        self.settled = bool(block.form[row] != UNSETTLED)
        period = block.period.item(row)
        self.period: Any = None if np.isnan(period) else period
        self.origin = block.origin[:, row]

    @cached_property
    def verdict(self) -> Any:
        """Its row, without the last axis."""
        return self.block.row(self.row)

    @cached_property
    def extinct(self) -> tuple[str, ...]:
        """The declared species that died out."""
        return tuple(self.system.names[at] for at in np.flatnonzero(self.block.lost[:, self.row]))

    @cached_property
    def lost(self) -> tuple[str, ...]:
        """The species that are `extinct`, and then the populations among the variables."""
        system = self.system
        vanished = self.block.vanished[:, self.row]
        if not vanished.any():
            return self.extinct
        names = list(self.extinct)
        first = len(system.morphs)
        for name, part in zip(system.names[first:], system.entry_slices[first:], strict=True):
            entries = np.flatnonzero(vanished[part]) + part.start - system.n_densities
            if len(entries) and vanished[part].all():
                names.append(name)
            else:
                names += [label(system.structure, entry) for entry in entries.tolist()]
        return tuple(names)

    @property
    def absent(self) -> np.ndarray:
        """Which entries belong to what is `lost`."""
        absent = self.block.vanished[:, self.row].copy()
        for species in np.flatnonzero(self.block.lost[:, self.row]).tolist():
            absent[self.system.entry_slices[species]] = True
        return absent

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
        if source is None:
            return None
        return Resident(self.community, source.block, source.row, self.start)

    @cached_property
    def precision(self) -> Precision:
        form = self.block.form.item(self.row)
        slow = solver_of(self.system).slow
        small = max(self.system.classes) <= FEW_CLASSES
        return Precision(
            random=form == SAMPLE,
            rough=form >= WINDOW,
            cheap=form == POINT and small and not slow,
            dear=form >= (LOOP if slow else WINDOW),
            slow=slow,
            driven=bool(self.system.program.process),
        )

    @property
    def is_closed(self) -> bool:
        """Whether it is a point or a loop, which Newton's method has confirmed."""
        return self.block.form.item(self.row) in (POINT, LOOP)

    @property
    def is_neutral(self) -> bool:
        """Whether it is one of a family of orbits, among which only the start chooses."""
        return bool(self.block.neutral[self.row])

    @property
    def is_neutral_cycle(self) -> bool:
        return self.period is not None and self.is_neutral

    @property
    def coarse(self) -> bool:
        """Whether it was found, and is measured, in long steps."""
        return self.block.coarse.item(self.row)

    @property
    def is_firm(self) -> bool:
        """Whether it attracts so firmly that the errors of steps hardly add up."""
        if self.failure or self.is_neutral or len(self.conserved):
            return False
        return bool(self.block.decay[self.row] * self.block.timescale[self.row] < -FIRM_DECAY)

    @property
    def members(self) -> int:
        """The size of its ensemble, or 0."""
        states = self.block.members[self.row]
        return 0 if states is None else states.shape[1]

    @property
    def conserved(self) -> np.ndarray:
        """Rows c such that c · entries keeps the value that it has at the `origin`."""
        totals = self.block.conserved[self.row]
        return np.zeros((0, self.system.n_entries)) if totals is None else totals

    @property
    def last(self) -> np.ndarray:
        """The state at which the search ended."""
        return self.block.orbits.z[:, self.row]

    @property
    def detail(self) -> Any:
        """What its solver knows beyond that state, such as sizes, or None."""
        return self.block.orbits.detail[self.row]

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
        from evodyn._ecology.resident.settling import settle_all  # It makes residents.

        start = copy(self)
        if origin is not None and len(self.conserved):
            start.start = self.system.named(origin)
        others = settle_all(communities, [start] * len(communities), self.tol, self.seed)
        for other in others:
            if (other.checked().require_settled().living() != self.living()).any():
                raise ConvergenceError("A morph is lost within the step.")
        return others


def gathered(residents: Sequence[Resident]) -> Verdicts:
    """The verdicts of some residents whose `exact` forms are of one system, as a block."""
    residents = [one.exact for one in residents]
    first = residents[0].block
    if all(one.block is first for one in residents):
        rows = [one.row for one in residents]
        is_whole = rows == list(range(len(first)))
        return first if is_whole else first.take(np.array(rows))
    by_block: dict[int, list[int]] = {}
    for at, one in enumerate(residents):
        by_block.setdefault(id(one.block), []).append(at)
    parts = [gathered([residents[at] for at in places]) for places in by_block.values()]
    return Verdicts.joined(parts).take(np.argsort(np.concatenate(list(by_block.values()))))
