"""A model as HTML: its equations, and tables of the values that it now has."""

import inspect
from textwrap import dedent
from typing import Any

import numpy as np
from markupsafe import Markup

from evodyn._model.model import Model
from evodyn._model.parts import Trait
from evodyn._report.markup import join, table, tag

MOST_NUMBERS = 100  # of one array; a larger one is abridged


def equations(model: Model) -> Markup:
    """Typeset, if it was read from text, without the lines whose values may have been changed."""
    if model.equations is None:
        return Markup()
    from evodyn._model.equations.syntax import parse
    from evodyn._model.equations.typeset import mathml

    def is_value(statement: Any) -> bool:
        plain = not statement.keyword and statement.left.text in model.params
        start = statement.keyword in ("species", "variable") and not statement.heading
        start &= not statement.left.indices
        return plain or start or statement.keyword == "trait"

    lines = zip(parse(model.equations), mathml(model.equations).split("\n"), strict=True)
    kept = (Markup(typeset) for line, typeset in lines if not all(map(is_value, line)))
    return tag("div", join(kept), style="overflow-x: auto; display: grid; gap: 0.6em")


def rules(model: Model) -> Markup:
    """The source of a Python model's rules, as far as it can be found."""
    functions = [one.growth for one in model._structure.species]
    functions += [one.dynamics for one in model.variables]
    sources = []
    for function in map(inspect.unwrap, functions):
        try:
            if not function.__module__.startswith("evodyn."):
                sources.append(dedent(inspect.getsource(function)))
        except (AttributeError, OSError, TypeError):
            continue
    return tag("pre", "\n".join(dict.fromkeys(sources)))


def values(model: Model) -> Markup:
    """The traits, the parameters and the starting state."""
    structure = model._structure
    traits = [
        (_title(name, trait), one.name, _exact(trait.default), _bounds(trait))
        for one in model.species
        for name, trait in one.traits.items()
    ]
    state = [(one.name, "species", _exact(one.density)) for one in structure.species]
    state += [(one.name, "variable", _exact(one.initial)) for one in structure.variables]
    return join(
        [
            table(["Trait", "Of", "Start", "Bounds"], traits),
            table(["Parameter", "Value"], [(k, _exact(v)) for k, v in model.params.items()]),
            table(["State", "Kind", "Start"], [] if structure.closed_form else state),
        ]
    )


def _title(name: str, trait: Trait) -> str:
    vector = trait.vector(name)
    return f"{vector.entries[0]} to {vector.entries[-1]}" if vector else name


def _bounds(trait: Trait) -> str:
    return "shares" if trait.simplex else f"[{', '.join(map(_exact, trait.bounds))}]"


def summary(model: Model) -> str:
    if model._structure.closed_form:
        return "A model given by its fitness function."
    return f"A model in {model.time} time."


def _exact(value: Any) -> str:
    """A value as it was typed."""
    form: Any = {"all": lambda x: f"{x:.15g}"}
    text = np.array2string(np.array(value), separator=", ", threshold=MOST_NUMBERS, formatter=form)
    return " ".join(text.split())
