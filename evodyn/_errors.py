"""The errors that evodyn raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from math import nan


class EvodynError(Exception):
    """The base of every error that evodyn raises."""


class ModelError(EvodynError):
    """A mistake in a model, or in the values given to a call.

    `line` is where it stands in the model's text or file, counted from 1, or None.
    """

    def __init__(self, *args: object, line: int | None = None) -> None:
        super().__init__(*args)
        self.line = line


class ConvergenceError(EvodynError):
    """Something that could not be solved, or that does not exist."""


class FitnessJumps(ConvergenceError):
    """Fitness is discontinuous at the resident, so there is no selection gradient.

    `below` and `above` are the fitness of mutants whose `trait` is just below and just above the
    resident's. Each is NaN beyond a bound, and 0 where it is within its error.
    """

    def __init__(
        self, *args: object, trait: str = "", below: float = nan, above: float = nan
    ) -> None:
        super().__init__(*args)
        self.trait = trait
        self.below = below
        self.above = above


def unknown_name(what: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    by_case = {choice.lower(): choice for choice in known}
    choices = sorted(known)
    near = get_close_matches(str(name).lower(), by_case, n=1)
    hint = f" Did you mean {by_case[near[0]]!r}?" if near else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "The model has none."
    return ModelError(f"There is no {what} named {name!r}.{hint} {listing}")
