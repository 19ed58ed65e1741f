"""A singular strategy and its classification."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.results import Attractor
from evodyn._errors import unknown_name
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.measuring import Effort
from evodyn._model.model import Model
from evodyn._model.vectors import briefly, completed, described
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import plain
from evodyn._strategies.batching import Search, run
from evodyn._strategies.classification import Classification
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.invaders import Peak, Rivals
from evodyn._strategies.records import Rest
from evodyn._strategies.stability import Answer
from evodyn._strategies.trait_space import TraitSpace, listing

Result = TypeVar("Result")

# The landscape that a figure shows:
LANDSCAPE_EFFORT = Effort(0, 3, longest=2**16, share=0.02)
LANDSCAPE_REACH = 2  # scales beyond the residents and their invader, where there is no bound
CLOSE_UP = np.linspace(-0.02, 0.02, 17)  # scales, round each of them


class Strategy(Displayed):
    """Trait values at which selection stops, with their classification.

    - `traits`, `trait_error`: the named traits, and how far the true strategy may be.
    - `attractor`, `model`, `gradient`: the residents there, and the selection that is left.
    - `hessian`, `jacobian`: the derivatives of the gradient in the mutant's traits, and in the
      residents' with the attractor following. `order` gives the (trait, morph) of each row, and
      `hessian_error` and `jacobian_error` the errors. Each entry of a vector has its own rows.
      For shares, both are projected onto the changes that keep their sum.
    - `uninvadable`, `globally_uninvadable`: whether nearby mutants, and all mutants, fail.
    - `convergence_stable`, `strongly_convergence_stable`: whether it attracts under the default
      canonical equation, and under every mutational covariance.
    - `best_invader`, `best_invader_fitness`: the fittest mutant, if any can invade.
    - `at_bound`: the names of the traits held at a bound, and of a vector those of its entries.
    - `label`: "css", "branching", "invadable", "garden-of-eden", "repeller", "neutral" or
      "undecided".
    - `reason`: the local verdict in words.

    A verdict is None where the error bars cannot tell. Each is computed when first asked for.
    """

    def __init__(self, space: TraitSpace, rest: Rest) -> None:
        self._space = space
        self._rest = rest
        self._local = Classification(space, rest)
        self._found = rest.reading.found
        self.traits: dict[str, Any] = self._by_trait(rest.reading.x)
        self.attractor = Attractor(self._found)
        self.order = list(space.order)
        held = (name for (name, _), held in zip(space.order, rest.held, strict=True) if held)
        self.at_bound = tuple(dict.fromkeys(held))

    @property
    def model(self) -> Model:
        return self.attractor.model

    @property
    def trait_error(self) -> dict[str, Any]:
        return self._by_trait(self._trait_error)

    @property
    def gradient(self) -> dict[str, Estimate]:
        reading = self._rest.reading
        value, error = self._by_trait(reading.gradient), self._by_trait(reading.error)
        return {name: Estimate(value[name], error[name]) for name in value}

    @property
    def hessian(self) -> np.ndarray:
        return self._hessian.value.copy()

    @property
    def hessian_error(self) -> np.ndarray:
        return self._hessian.error.copy()

    @property
    def jacobian(self) -> np.ndarray:
        return self._jacobian.value.copy()

    @property
    def jacobian_error(self) -> np.ndarray:
        return self._jacobian.error.copy()

    @property
    def uninvadable(self) -> Answer:
        return _classifying(self._local.uninvadable())

    @cached_property
    def convergence_stable(self) -> Answer:
        return _classifying(self._local.converges())

    @cached_property
    def strongly_convergence_stable(self) -> Answer:
        return _classifying(self._local.converges_strongly())

    @property
    def label(self) -> str:
        return _classifying(self._local.label())

    @property
    def globally_uninvadable(self) -> Answer:
        with progress("Searching for invaders"):
            return run(self._local.globally_uninvadable())

    @property
    def best_invader(self) -> dict[str, Any] | None:
        return self._space.gathered(self._invader.traits) if self._invader else None

    @property
    def best_invader_fitness(self) -> Estimate | None:
        return Estimate(self._invader.fitness, self._invader.error) if self._invader else None

    @property
    def _attraction(self) -> str:
        """The verdict on convergence, as a clause."""
        attraction = {
            True: "Selection leads to it",
            False: "Selection leads away from it",
            None: "The error bars cannot tell whether selection leads to it",
        }[self.convergence_stable]
        if self.convergence_stable and self.strongly_convergence_stable is False:
            attraction += ", though not under every mutational covariance"
        return attraction

    @property
    def reason(self) -> str:
        invasion = {
            True: "No nearby mutant can invade.",
            False: "Nearby mutants can invade.",
            None: "The error bars cannot tell whether nearby mutants can invade.",
        }[self.uninvadable]
        if self.label == "neutral":
            rest = "Some mutants are neutral." if self.uninvadable is None else invasion
            invasion = f"Fitness has no curvature there. {rest}"
        if self.label == "invadable":
            invasion += " No two of them can coexist, so it does not branch."
        notes = [f"{self._attraction}.", invasion]
        if self.at_bound:
            held = briefly(self.model._structure.vectors, self.at_bound)
            notes.append(f"A bound holds {' and '.join(held)}.")
        if self._rest.kink:
            notes.append("Fitness has a corner there, so curvature and slope have no meaning.")
        return " ".join(filter(None, [*notes, self.attractor.reason]))

    def __repr__(self) -> str:
        return f"Strategy({self._space.describe(self._rest.reading.x)}: {self.label})"

    def __str__(self) -> str:
        period = f" of period {self._found.period:.8g}" if self._found.period else ""
        lines = [
            f"Strategy: {self.label}, at {self._space.describe(self._rest.reading.x)}",
            f"attractor: {self._found.kind}{period}",
        ]
        if self._local.free.any() and not self._rest.kink:
            for name, matrix in ("curvature", self._hessian), ("slope", self._jacobian):
                lines.append(f"{name}: {Estimate(*map(np.squeeze, matrix))}".replace("\n", ""))
        lines.append(self.reason)
        if peak := self._invader:
            mutant = described(self.model._structure.vectors, peak.traits, listing)
            beyond = ", and fitness is still rising there" if peak.endless else ""
            lines.append(f"The best invader is {mutant}, with s = {peak.fitness:.6g}{beyond}.")
        elif self.globally_uninvadable:
            lines.append("No mutant within the bounds can invade.")
        elif not self._rivals.complete:
            lines.append("No invader was found, but the growth rule fails for some mutants.")
        else:
            lines.append("No mutant was found whose fitness is above its error.")
        return "\n  ".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _by_trait(self, vector: np.ndarray) -> dict[str, Any]:
        return self._space.gathered(self._by_entry(vector))

    def _by_entry(self, vector: np.ndarray) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._space.split(vector).items()}

    @property
    def _entries(self) -> dict[str, Any]:
        """`traits`, with each entry of a vector as a trait."""
        return self._by_entry(self._rest.reading.x)

    @property
    def _trait_error(self) -> np.ndarray:
        return _classifying(self._local.expansion.trait_error())

    @property
    def _hessian(self) -> Matrix:
        return self._unless_corner(self._local.expansion.hessian())

    @property
    def _jacobian(self) -> Matrix:
        return self._unless_corner(self._local.expansion.jacobian())

    def _unless_corner(self, search: Search[Matrix]) -> Matrix:
        """The entries of a type whose fitness has a corner have no derivative."""
        value, error = _classifying(search)
        value = self._space.simplices.along_simplices(value)
        error = self._space.simplices.errors_along_simplices(error)
        cornered = np.zeros(len(value), bool)
        for corner in self._rest.reading.corners:
            cornered[corner.entries] = True
        rows = cornered[:, None] & ((value != 0) | (error != 0) | cornered)
        return Matrix(np.where(rows, np.nan, value), np.where(rows, np.inf, error))

    @property
    def _rivals(self) -> Rivals:
        with progress("Searching for invaders"):
            return run(self._local.rivals())

    @property
    def _invader(self) -> Peak | None:
        return self._rivals.invader

    def _landscape(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mutant values of one trait, with their fitness and its error.

        A mutant takes its other traits from the morph that is nearest in this one.
        """
        if name not in self._space.names:
            raise unknown_name("evolving trait", name, self._space.names)
        found = self._found
        structure = found.community.structure
        species = structure.owner(name)
        row = list(structure.species[species].traits).index(name)
        residents = found.table(species)
        marks = residents[row]
        if self._invader and name in self._invader.traits and not self._invader.endless:
            marks = np.append(marks, self._invader.traits[name])
        axis = found.community.axis(name)
        margin = LANDSCAPE_REACH * found.community.trait_scale(name)
        low = axis.low if np.isfinite(axis.low) else marks.min() - margin
        high = axis.high if np.isfinite(axis.high) else marks.max() + margin
        widths = axis.scale(marks)[:, None] if axis.bounded else high - low
        close = marks[:, None] + widths * CLOSE_UP
        spread = axis.spaced(low, high, self._space.budget(found).landscape_points)
        values = np.unique(np.clip(np.concatenate([spread, marks, close.ravel()]), low, high))
        table = residents[:, np.abs(values[:, None] - residents[row]).argmin(axis=1)]
        names = list(structure.species[species].traits)
        inherited = dict(zip(names, table, strict=True))
        for entry, own in completed(structure.vectors, {name: values}, inherited).items():
            table[names.index(entry)] = own
        return values, *fitness_of(found, species, table, LANDSCAPE_EFFORT)


def _classifying(search: Search[Result]) -> Result:
    with progress("Classifying"):
        return run(search)
