"""Results as HTML: a sentence, and tables of numbers with their errors."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from markupsafe import Markup

from evodyn._ecology.results import Attractor
from evodyn._fitting.fit import Fit
from evodyn._invasion.estimate import Estimate
from evodyn._model.labels import class_numbers
from evodyn._report import verdict
from evodyn._report.markup import join, paragraphs, table
from evodyn._strategies.sensitivity import Sensitivity, entry_labels
from evodyn._strategies.strategy import Strategy

MOST_ROWS = 24  # for one name; more are added up, or cut short
_ANSWERS = {True: "yes", False: "no", None: "cannot tell"}


def estimate(value: float, error: float) -> str:
    """A value to the digits that its error allows, and at most ten. The error covers that cut."""
    shown = 0.0 if abs(value) < 0.1 * error < np.inf else float(f"{value:.10g}") + 0.0
    error += abs(shown - value) if np.isfinite(value) else 0
    return str(Estimate(shown, error)) if error else f"{shown:.10g}"


def attractor(found: Attractor) -> Markup:
    where = f"at {found._community.describe()}" if found.model.traits else ""
    said = verdict.paragraph(verdict.ecology(found, where), found.reason)
    return join([paragraphs([said]), means(found)])


def means(found: Attractor) -> Markup:
    if not found._resident.settled or found.kind == "extinct" or found.model._structure.closed_form:
        return Markup()
    rows = []
    structure = found.model._structure
    species = [one.name for one in structure.species]
    for name, mean in found.mean.items():
        values = np.asarray(mean)
        errors = np.asarray(found.mean_error[name])
        if name not in species:
            labels = entry_labels({name: values}, structure.firsts)
        else:
            values, errors = (one.reshape(len(one), -1) for one in (values, errors))
            morphs = _numbered("morph", range(len(values)))
            classes = _numbered("class", class_numbers(structure, name) or range(values.shape[1]))
            if values.size > MOST_ROWS:
                values = values.sum(1)
                errors = errors.sum(1)
                classes = [", all classes"]
            labels = [name + "".join(parts) for parts in product(morphs, classes)]
        rows += _abridged(list(zip(labels, map(estimate, values.flat, errors.flat), strict=True)))
    return table(["State", "Value" if found.kind == "equilibrium" else "Mean over time"], rows)


def _numbered(word: str, numbers: range) -> list[str]:
    return [f", {word} {number}" for number in numbers] if len(numbers) > 1 else [""]


def _abridged(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    if len(rows) <= MOST_ROWS:
        return list(rows)
    return [*rows[:MOST_ROWS], [f"and {len(rows) - MOST_ROWS:,} more", *[""] * len(rows[0][1:])]]


def strategy(one: Strategy) -> Markup:
    """Its classification in words, and the numbers that this rests on."""
    labels = entry_labels(one._entries)
    reading = one._rest.reading
    columns = {
        "Value": (reading.x, one._trait_error),
        "Selection gradient": (reading.gradient, reading.error),
    }
    said = paragraphs([verdict.paragraph(verdict.classified(one), one.attractor.reason)])
    if one.traits.keys() != one._entries.keys():  # Vectors get a row for each entry.
        cells = (map(estimate, *pair) for pair in columns.values())
        listing = table(["Trait", *columns], list(zip(labels, *cells, strict=True)))
        return join([said, listing, means(one.attractor)])
    if not one._rest.held.all() and not one._rest.kink:
        for word, (matrix, error) in (
            ("Curvature", one._hessian),
            ("Slope", one._jacobian),
        ):
            for at, label in enumerate(labels):
                title = f"{word} with {label}" if len(labels) > 1 else word
                columns[title] = matrix[:, at], error[:, at]
    rows = [[title, *map(estimate, *pair)] for title, pair in columns.items()]
    return join([said, table(["Trait", *labels], rows), means(one.attractor)])


def strategies(found: Sequence[Strategy]) -> Markup:
    """A row for each. The search for distant invaders is not started for it."""
    rows = []
    for one in found:
        values = map(estimate, one._rest.reading.x, one._trait_error)
        pairs = zip(entry_labels(one._entries), values, strict=True)
        answers = _ANSWERS[one.convergence_stable], _ANSWERS[one.uninvadable]
        place = ", ".join(f"{label} = {value}" for label, value in pairs)
        if one.traits.keys() != one._entries.keys():
            place = verdict.place(one)
        rows.append([place, one.label, *answers, one.attractor.kind])
    head = ["Strategy", "Label", "Attracts", "Resists nearby mutants", "Population"]
    listing = table(head, rows) or paragraphs(["No singular strategy was found."])
    return join([listing, paragraphs(getattr(found, "notes", ()))])


def sensitivity(found: Sensitivity) -> Markup:
    """For each trait, the parameters from the largest relative effect down."""
    rest = found.strategy._rest
    labels = found._labels
    blocks = []
    sizes = np.nan_to_num(found._values, posinf=0, neginf=0)
    for row, trait in enumerate(entry_labels(found.strategy._entries)):
        head = f"Sensitivity of {trait} = {rest.reading.x[row]:.7g}"
        if rest.held[row]:
            blocks.append(paragraphs([f"{head}: none, since a bound holds it."]))
            continue
        slope, error = found._shift.slope[row], found._shift.error[row]
        relative = found._elasticities.value[row], found._elasticities.error[row]
        rows = [
            [
                labels[at],
                estimate(slope[at], error[at]),
                "none" if np.isnan(relative[0][at]) else estimate(relative[0][at], relative[1][at]),
            ]
            for at in np.argsort(-np.abs(slope * sizes))
        ]
        blocks += (
            paragraphs([head]),
            table(["Parameter", "Derivative", "Elasticity"], _abridged(rows)),
        )
    return join([*blocks, paragraphs(["Errors are 95% intervals."] if found._random else [])])


def fit(found: Fit) -> Markup:
    entries = map(str, found._problem.unknowns.entries)
    rows = zip(entries, map(estimate, found._trial.values, found._stderr), strict=True)
    listing = table(["Parameter", "Estimate ± standard error"], rows)
    return join([paragraphs([found._heading]), listing, paragraphs(found._comments)])
