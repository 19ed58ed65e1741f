"""The record of a trajectory, and the Dataset made from it."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of, state_variables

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


class History:
    """Rows and events. Each morph keeps one column for as long as it exists."""

    def __init__(self, community: Community, names: list[str]) -> None:
        self.community, self.names = community, names
        self.columns = [list(range(count)) for count in community.system.morphs]
        self.used = list(community.system.morphs)
        self.blocks: list[tuple[Rows, Community, list[list[int]]]] = []
        self.events: list[Event] = []

    def add(self, rows: Rows, community: Community) -> None:
        self.blocks.append((rows, community, [list(columns) for columns in self.columns]))

    def add_resident(
        self,
        times: Sequence[float],
        found: Resident,
        x: np.ndarray,
        gradient: Any,
        error: Any,
        lost: str = "",
    ) -> None:
        """Rows for a resident that was solved, and that holds at all these times.

        With a species that is `lost`, they are extrapolated from it.
        """
        entries, system = found.entries("means").copy(), found.system
        for name, part in zip(system.names, system.entry_slices, strict=True):
            if name in found.extinct or name == lost:
                entries[part] = 0
        count = len(times)
        x, gradient, error, entries = (
            np.broadcast_to(row, (count, len(row))) for row in (x, gradient, error, entries)
        )
        periods, solved = np.full(count, found.period or np.nan, float), np.ones(count, bool)
        kind = found.kind if not lost or entries[0, : system.n_densities].any() else "extinct"
        rows = Rows(
            np.array(times),
            x,
            gradient,
            error,
            entries,
            [kind] * count,
            periods,
            solved & (not lost),
        )
        self.add(rows, found.community)

    def note(self, name: str, time: float, species: int | None = None, morph: int = -1) -> None:
        """Record an event, of one of a species' present morphs if `morph` is given."""
        label = "" if species is None else self.community.system.names[species]
        column = -1 if species is None or morph < 0 else self.columns[species][morph]
        self.events.append(Event(name, time, label, column))

    def add_morph(self, species: int, reuse: bool = False) -> None:
        """Give a new last morph a column: a fresh one, or with `reuse` the first that is free."""
        columns = self.columns[species]
        taken = {*columns, *self.blocks[-1][2][species]} if reuse else range(self.used[species])
        columns.append(next(i for i in range(len(taken) + 1) if i not in taken))
        self.used[species] = max(self.used[species], columns[-1] + 1)

    def keep_morphs(self, species: int, morphs: Any) -> None:
        self.columns[species] = [self.columns[species][morph] for morph in morphs]

    def dataset(self, result: str, **attrs: Any) -> "Dataset":
        structure, system, width = self.community.structure, self.community.system, max(self.used)
        own = structure.own_name
        time, morph, event = own("time"), own("morph"), own("event")

        def joined(field: str) -> np.ndarray:
            return np.concatenate([getattr(rows, field) for rows, _, _ in self.blocks])

        times = joined("times")
        tables = np.full((3, len(self.names), len(times), width), np.nan)
        state = {
            one.name: np.full((len(times), width, *one.density.shape), np.nan)
            for one in structure.species
        }
        state |= {v.name: np.zeros((len(times), *v.initial.shape)) for v in structure.variables}
        begin = 0
        for rows, community, columns in self.blocks:
            span, first = slice(begin, begin + len(rows.times)), 0
            for index, name in enumerate(self.names):
                places = columns[structure.owner(name)]
                for table, values in zip(tables, rows[1:4], strict=True):
                    table[index, span][:, places] = values[:, first : first + len(places)]
                first += len(places)
            for index, (name, values) in enumerate(community.system.named(rows.entries).items()):
                if index < len(system.morphs):
                    state[name][span][:, columns[index]] = values
                else:
                    state[name][span] = values
            begin = span.stop
        variables: dict[str, Any] = {}
        for index, name in enumerate(self.names):
            labels = name, own(f"gradient_{name}"), own(f"gradient_error_{name}")
            for label, table in zip(labels, tables, strict=True):
                variables[label] = ((time, morph), table[index])
        variables |= state_variables(self.community, state, (time,), width)
        for label, field in (("kind", "kinds"), ("period", "periods"), ("solved", "solved")):
            variables[own(label)] = (time, joined(field))
        for label, place, dtype in (("at", 1, float), ("species", 2, str), ("morph", 3, int)):
            values = np.array([one[place] for one in self.events], dtype)
            variables[own(f"event_{label}")] = (event, values)
        coords = {
            time: _increasing(times),
            morph: np.arange(width),
            event: np.array([one.name for one in self.events], str),
        }
        attrs["evolving"] = json.dumps(self.names)
        return dataset_of(result, self.community, variables, coords, **attrs)


def _increasing(times: np.ndarray) -> np.ndarray:
    """Rows before and after an event share a time. Part them by rounding, keeping both ends."""
    times = times.copy()
    if (np.diff(times) <= 0).any():
        last = times[-1]
        for index in range(1, len(times)):
            times[index] = max(times[index], np.nextafter(times[index - 1], np.inf))
        if last > 0:
            times[-1] = last
            for index in range(len(times) - 2, 0, -1):
                times[index] = min(times[index], np.nextafter(times[index + 1], 0))
    return times
