"""The data of a fit: under which conditions which trait values were seen, and how precisely."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._fitting.cells import Table, counted, is_numeric, listed, numbers_of
from evodyn._fitting.columns import Meaning, meanings, plain_form, resemblances, split_index
from evodyn._fitting.tables import check_order, table_of
from evodyn._model.model import Model
from evodyn._model.values import as_dict, as_numbers, is_series
from evodyn._model.vectors import entry_label, spread_names

LIKENESS = 0.8  # of a title to a name, from which it may be a misspelling
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)


class Entry(NamedTuple):
    """One number of a parameter or a trait. `place` counts from 0, and its label from `first`."""

    name: str
    place: tuple[int, ...] = ()
    first: tuple[int, ...] = ()

    @classmethod
    def titled(cls, model: Model, name: str, numbers: tuple[int, ...]) -> "Entry":
        """The one that a user calls by these numbers."""
        first = model._structure.firsts.get(name, ())
        if len(first) == len(numbers):
            numbers = tuple(number - start for number, start in zip(numbers, first, strict=True))
        return cls(name, numbers, first)

    def __str__(self) -> str:
        return entry_label(*self)


class Observations(NamedTuple):
    """`settings` is (rows, conditions). `values` and `errors` are (rows, traits), NaN if unseen."""

    conditions: list[Entry]
    settings: np.ndarray
    traits: list[Entry]
    values: np.ndarray
    errors: np.ndarray | None
    ignored: list[str]
    remarks: list[str]
    doubts: list[str]


def check_entry(entry: Entry, model: Model, what: str) -> None:
    """Raise unless `entry` is one number of a parameter."""
    shape = np.shape(model.params[entry.name])
    inside = len(entry.place) == len(shape) and all(
        0 <= at < size for at, size in zip(entry.place, shape, strict=True)
    )
    if not inside:
        first = entry._replace(place=(0,) * len(shape))
        raise ModelError(
            f"{what} {str(entry)!r} does not fit the parameter {entry.name!r}, which "
            + (f"has shape {shape}. Name its entries from {first}." if shape else "is one number.")
        )


def observations_of(data: Any, model: Model, errors: Any) -> Observations:
    """Checked data, without the rows in which nothing was observed."""
    table = table_of(data, model)
    vectors = model._structure.vectors
    if is_series(errors) and all(_is_trait(str(k), model) for k in errors.index):
        errors = as_dict(errors)
    errors = _errors_by_entry(errors, model)
    check_order([data, *(errors.values() if isinstance(errors, Mapping) else [errors])])
    sources = _error_columns(table, errors)
    titles = ["" if at in sources.values() else title for at, title in enumerate(table.titles)]
    named = meanings(titles, model._structure)
    seen = _sorted(named, list(model._defaults), model)
    given = _sorted(named, list(model.params), model)
    if not seen:
        raise ModelError(
            f"The data have no column named after a trait ({', '.join(model.traits)}), only "
            f"{table.titles}. Title the observed values with the trait's name."
        )
    for entry in given.values():
        check_entry(entry, model, "The column")
    _check_morphs(list(seen.values()))
    numbers = numbers_of(table, [*named, *sources.values()])
    values = np.stack([numbers[at] for at in seen], axis=1)
    kept = ~np.isnan(values).all(axis=1)
    if not kept.any():
        raise ModelError(
            f"The data hold no observed value of {', '.join(map(str, seen.values()))}."
        )

    def refuse(at: int, bad: np.ndarray, fault: str) -> None:
        for row in np.flatnonzero(bad & kept)[:1]:
            raise ModelError(f"In {table.places[row]}, the column {table.titles[at]!r} {fault}")

    for at in given:
        refuse(at, np.isnan(numbers[at]), "is empty. Fill in the condition, or remove the row.")
    for at, entry in seen.items():
        low, high = model._structure.traits[entry.name].bounds
        # Measurement error may carry a value past a bound, but not by the whole range.
        far = (numbers[at] < low - (high - low)) | (numbers[at] > high + (high - low))
        fault = f"is infinite, or far outside the trait's bounds [{low:g}, {high:g}]. Check its "
        refuse(at, far | np.isinf(numbers[at]), fault + "units, and leave a missing value empty.")
    unused = [at for at in range(len(titles)) if at not in numbers]
    for at in unused:
        summary = np.array([bool(_SUMMARY.fullmatch(str(cell))) for cell in table.columns[at]])
        if summary.sum() < len(summary):
            refuse(at, summary, "marks a summary of other rows. Remove that row.")
    columns = {name: numbers[at] for name, at in sources.items()}
    if isinstance(errors, Mapping):  # A vector's errors cover entries that were not observed too.
        unseen = set(spread_names(vectors, vectors)) - {entry.name for entry in seen.values()}
        errors = {name: size for name, size in errors.items() if name not in unseen}
    sizes = None if errors is None else _errors(errors, list(seen.values()), values, columns, table)
    if empty := [table.places[row] for row in np.flatnonzero(~kept)]:
        table.remarks.append(
            f"Skipped {counted(len(empty), 'row')} with no observation: "
            f"{listed([place.partition(' of ')[0] for place in empty])}."
        )
    return Observations(
        list(given.values()),
        np.reshape([numbers[at] for at in given], (len(given), len(values))).T[kept],
        list(seen.values()),
        values[kept],
        None if sizes is None else sizes[kept],
        [table.titles[at] for at in unused if table.titles[at]],
        table.remarks,
        [*table.doubts, *resemblances(titles, named), *_doubts(table, unused, model, named)],
    )


def _is_trait(title: str, model: Model) -> bool:
    name = split_index(title)[0]
    return name in model._defaults or name in model._structure.vectors


def _errors_by_entry(errors: Any, model: Model) -> Any:
    """Those of a vector are one number or title for all, or have its entries on their last axis."""
    if not isinstance(errors, Mapping):
        return errors
    vectors = model._structure.vectors
    by_entry = {}
    for name in (name for name in errors if name in vectors):
        vector, sizes = vectors[name], errors[name]
        if isinstance(sizes, str) or not np.ndim(sizes):
            by_entry |= dict.fromkeys(vector.entries, sizes)
        elif np.shape(sizes)[-1] == vector.size:
            by_entry |= vector.split(as_numbers(sizes, "errors"))
        else:
            raise ModelError(
                f"errors has shape {np.shape(sizes)} for {name!r}. Give one number, one for each "
                f"of its {vector.size} entries, or a row of those for each row of the data."
            )
    return by_entry | {name: sizes for name, sizes in errors.items() if name not in vectors}


def _sorted(named: dict[int, Meaning], names: list[str], model: Model) -> dict[int, Entry]:
    """The columns of these names, in the model's order."""
    chosen = {at: Entry.titled(model, *one[:2]) for at, one in named.items() if one.name in names}
    return dict(sorted(chosen.items(), key=lambda item: (names.index(item[1].name), item[1].place)))


def _check_morphs(entries: list[Entry]) -> None:
    for name in {entry.name for entry in entries}:
        indices = [entry.place for entry in entries if entry.name == name]
        if indices != [()] and indices != [(morph,) for morph in range(len(indices))]:
            raise ModelError(
                f"The trait {name!r} needs one column, or one for each coexisting morph, titled "
                f"{name}[0], {name}[1] and so on."
            )


def _doubts(table: Table, unused: list[int], model: Model, named: dict[int, Meaning]) -> list[str]:
    """A sentence for each ignored column of numbers that may have been meant as a condition."""
    taken = {meaning.name for meaning in named.values()}
    others = {
        plain_form(name): name for name in [*model.params, *model._defaults] if name not in taken
    }
    doubts = []
    for at in unused:
        title = table.titles[at]
        near = get_close_matches(plain_form(re.split(r"[(\[]", title)[0]), others, 1, LIKENESS)
        if (near or not taken & set(model.params)) and is_numeric(table.columns[at]):
            hint = f"Did you mean {others[near[0]]!r}?" if near else "No condition varies."
            doubts.append(f"The column {title!r} names no parameter, and was ignored. {hint}")
    return doubts


def _error_columns(table: Table, errors: Any) -> dict[str, int]:
    """The position of each column that `errors` names."""
    positions = {}
    for title in errors.values() if isinstance(errors, Mapping) else [errors]:
        if isinstance(title, str):
            found = [at for at, other in enumerate(table.titles) if other == title] or [
                at
                for at, other in enumerate(table.titles)
                if plain_form(other) == plain_form(title)
            ]
            if not found:
                raise unknown_name("column", title, table.titles)
            if len(found) > 1:
                raise ModelError(f"Several columns are titled {title!r}. Rename all but one.")
            positions[title] = found[0]
            if (taken := table.titles[found[0]]) != title:
                table.remarks.append(f"The column {taken!r} was taken for the errors {title!r}.")
    return positions


def _errors(
    errors: Any, traits: list[Entry], values: np.ndarray, columns: dict[str, Any], table: Table
) -> np.ndarray:
    """The standard error of each value."""
    names = [*{entry.name: 0 for entry in traits}, *map(str, traits)]
    for name in errors if isinstance(errors, Mapping) else ():
        if name not in names:
            raise unknown_name("observed trait", name, set(names))
    sizes = np.zeros_like(values)
    for at, entry in enumerate(traits):
        size = errors
        if isinstance(errors, Mapping):
            size = errors.get(str(entry), errors.get(entry.name))
        if size is None:
            raise ModelError(f"errors has none for {str(entry)!r}. Give one for each trait.")
        size = columns[size] if isinstance(size, str) else as_numbers(size, "errors")
        size = size[:, entry.place[0]] if entry.place and size.shape[1:] > entry.place else size
        if size.shape not in ((), (len(values),)):
            raise ModelError(
                f"errors has shape {size.shape} for {str(entry)!r}. Give one number, one for each "
                f"of the {len(values)} rows, or the title of a column."
            )
        sizes[:, at] = size
        bad = ~np.isnan(values[:, at]) & ~((sizes[:, at] > 0) & np.isfinite(sizes[:, at]))
        for row in np.flatnonzero(bad)[:1]:
            raise ModelError(
                f"The error of {str(entry)!r} in {table.places[row]} is {sizes[row, at]:g}. Give a "
                "finite standard error above 0."
            )
    return np.where(np.isnan(values), np.nan, sizes)
