"""The record of a trajectory, and the Dataset made from it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of, evolving_text, state_variables, trait_variables
from evodyn._model.vectors import gathered_names, spread_names

if TYPE_CHECKING:
    from xarray import Dataset


class Rows(NamedTuple):
    """Consecutive times with the same morphs. Traits run trait by trait, morphs innermost."""

    times: np.ndarray
    traits: np.ndarray
    gradients: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    kinds: list[str]
    periods: np.ndarray
    solved: np.ndarray


class Event(NamedTuple):
    """Something that happened, to a morph's column or to −1 for none."""

    name: str
    time: float
    species: str
    morph: int


class _Block(NamedTuple):
    """Some rows, their community, and for each species the columns of its morphs."""

    rows: Rows
    community: Community
    columns: list[list[int]]


class History:
    """Rows and events. Each morph keeps one column for as long as it exists."""

    def __init__(self, community: Community, names: list[str]) -> None:
        self.community = community
        self.names = names
        self.events: list[Event] = []
        self.used = list(community.system.morphs)  # columns, by each species so far
        self._columns = [list(range(morphs)) for morphs in community.system.morphs]
        self._blocks: list[_Block] = []

    def add(self, rows: Rows, community: Community) -> None:
        self._blocks.append(_Block(rows, community, [list(one) for one in self._columns]))

    def add_resident(
        self,
        times: Sequence[float],
        found: Resident,
        x: np.ndarray,
        gradient: np.ndarray,
        error: np.ndarray,
        lost: str = "",
    ) -> None:
        """Rows for a resident that was solved, and that holds at all these times.

        With a species that is `lost`, they are extrapolated from it.
        """
        system = found.system
        entries = found.entries("means").copy()
        for name, part in zip(system.names, system.entry_slices, strict=True):
            if name in found.extinct or name == lost:
                entries[part] = 0
        none_left = lost and not entries[: system.n_densities].any()

        def repeated(row: np.ndarray) -> np.ndarray:
            return np.broadcast_to(row, (len(times), len(row)))

        rows = Rows(
            times=np.array(times),
            traits=repeated(x),
            gradients=repeated(gradient),
            errors=repeated(error),
            entries=repeated(entries),
            kinds=["extinct" if none_left else found.kind] * len(times),
            periods=np.full(len(times), found.period or np.nan, float),
            solved=np.full(len(times), not lost),
        )
        self.add(rows, found.community)

    def note(self, name: str, time: float, species: int | None = None, morph: int = -1) -> None:
        """Record an event, of one of a species' present morphs if `morph` is given."""
        label = "" if species is None else self.community.system.names[species]
        column = -1 if species is None or morph < 0 else self._columns[species][morph]
        self.events.append(Event(name, time, label, column))

    def add_morph(self, species: int, reuse: bool = False) -> None:
        """Give a new last morph a column: a fresh one, or with `reuse` the first that is free."""
        columns = self._columns[species]
        column = self.used[species]
        if reuse:
            # A column stays empty for a row, or the two morphs would be drawn as one line.
            taken = {*columns, *self._blocks[-1].columns[species]}
            column = next(free for free in count() if free not in taken)
        columns.append(column)
        self.used[species] = max(self.used[species], column + 1)

    def keep_morphs(self, species: int, morphs: Iterable[int]) -> None:
        self._columns[species] = [self._columns[species][morph] for morph in morphs]

    def dataset(self, result: str, **attrs: str | float) -> "Dataset":
        structure = self.community.structure
        own = structure.own_name
        time, morph, event = own("time"), own("morph"), own("event")
        width = max(self.used)
        rows = [block.rows for block in self._blocks]
        times = np.concatenate([one.times for one in rows])

        variables = {}
        tables = self._trait_tables(len(times), width)
        for trait in gathered_names(structure.vectors, self.names):
            entries = spread_names(structure.vectors, [trait])
            for part, title in enumerate(("{}", "gradient_{}", "gradient_error_{}")):
                by_entry = {name: ((time, morph), tables[name][part]) for name in entries}
                variables |= trait_variables(structure, by_entry, title)
        state = self._state_tables(len(times), width)
        variables |= state_variables(self.community, state, (time,), width)
        variables |= {
            own("kind"): (time, np.concatenate([one.kinds for one in rows])),
            own("period"): (time, np.concatenate([one.periods for one in rows])),
            own("solved"): (time, np.concatenate([one.solved for one in rows])),
            own("event_at"): (event, np.array([one.time for one in self.events], float)),
            own("event_species"): (event, np.array([one.species for one in self.events], str)),
            own("event_morph"): (event, np.array([one.morph for one in self.events], int)),
        }
        coords = {
            time: _increasing(times),
            morph: np.arange(width),
            event: np.array([one.name for one in self.events], str),
        }
        attrs["evolving"] = evolving_text(structure, self.names)
        return dataset_of(result, self.community, variables, coords, **attrs)

    def _spans(self) -> Iterator[tuple[slice, _Block]]:
        """Each block, with its place among all the rows."""
        begin = 0
        for block in self._blocks:
            end = begin + len(block.rows.times)
            yield slice(begin, end), block
            begin = end

    def _trait_tables(self, length: int, width: int) -> dict[str, np.ndarray]:
        """For each trait its values, gradients and errors, over times and columns."""
        tables = {name: np.full((3, length, width), np.nan) for name in self.names}
        for span, (rows, _, columns) in self._spans():
            values = np.array([rows.traits, rows.gradients, rows.errors])
            first = 0
            for name, table in tables.items():
                places = columns[self.community.structure.owner(name)]
                table[:, span, places] = values[..., first : first + len(places)]
                first += len(places)
        return tables

    def _state_tables(self, length: int, width: int) -> dict[str, np.ndarray]:
        """The means of each species over times and columns, and of each variable over times."""
        structure = self.community.structure
        tables = {
            one.name: np.full((length, width, *one.density.shape), np.nan)
            for one in structure.species
        }
        tables |= {one.name: np.zeros((length, *one.initial.shape)) for one in structure.variables}
        for span, (rows, community, columns) in self._spans():
            for index, (name, values) in enumerate(community.system.named(rows.entries).items()):
                if index < len(columns):
                    tables[name][span, columns[index]] = values
                elif name in tables:  # A shared class is there within its species.
                    tables[name][span] = values
        return tables


def _increasing(times: np.ndarray) -> np.ndarray:
    """Rows before and after an event share a time. Part them by rounding, keeping both ends."""
    if (np.diff(times) > 0).all():
        return times
    parted = times.copy()
    for index in range(1, len(times)):
        parted[index] = max(parted[index], np.nextafter(parted[index - 1], np.inf))
    if times[-1] > 0:
        parted[-1] = times[-1]
        for index in range(len(times) - 2, 0, -1):
            parted[index] = min(parted[index], np.nextafter(parted[index + 1], 0))
    return parted
