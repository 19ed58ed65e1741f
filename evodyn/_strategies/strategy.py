"""A singular strategy and its classification."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.results import Attractor
from evodyn._errors import unknown_name
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.measuring import FULL, Effort
from evodyn._model.model import Model
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import plain
from evodyn._strategies.classification import Classification
from evodyn._strategies.invaders import Peak
from evodyn._strategies.stability import Answer, all_of
from evodyn._strategies.trait_space import Rest, TraitSpace, listing

LABELS = {
    (True, True): "css",
    (True, False): "branching",
    (False, True): "garden-of-eden",
    (False, False): "repeller",
}


class Strategy(Displayed):
    """Trait values at which selection stops, with their classification.

    - `traits`, `trait_error`: the named traits, and how far the true strategy may be.
    - `attractor`, `model`, `gradient`: the residents there, and the selection that is left.
    - `hessian`, `jacobian`: the derivatives of the gradient in the mutant's traits, and in the
      residents' with the attractor following. `order` gives the (trait, morph) of each row, and
      `hessian_error` and `jacobian_error` the errors.
    - `uninvadable`, `globally_uninvadable`: whether nearby mutants, and all mutants, fail.
    - `convergence_stable`, `strongly_convergence_stable`: whether it attracts under the default
      canonical equation, and under every mutational covariance.
    - `best_invader`, `best_invader_fitness`: the fittest mutant, if any can invade.
    - `at_bound`: the names of the traits held at a bound.
    - `label`: "css", "branching", "garden-of-eden", "repeller", "neutral" or "undecided".
    - `reason`: the local verdict in words.

    A verdict is None where the error bars cannot tell. Each is computed when first asked for.
    """

    def __init__(self, space: TraitSpace, rest: Rest, effort: Effort = FULL) -> None:
        self._space, self._rest, self._local = space, rest, Classification(space, rest, effort)
        self.traits: dict[str, Any] = self._by_trait(rest.reading.x)
        self._found = rest.reading.found
        self.attractor = Attractor(self._found)
        self.order = list(space.order)
        held = (name for (name, _), held in zip(space.order, rest.held, strict=True) if held)
        self.at_bound = tuple(dict.fromkeys(held))

    @property
    def model(self) -> Model:
        return self.attractor.model

    @property
    def trait_error(self) -> dict[str, Any]:
        return self._by_trait(self._local.trait_error)

    @property
    def gradient(self) -> dict[str, Estimate]:
        reading = self._rest.reading
        value, error = self._by_trait(reading.gradient), self._by_trait(reading.error)
        return {name: Estimate(value[name], error[name]) for name in value}

    @property
    def hessian(self) -> np.ndarray:
        return self._local.hessian[0].copy()

    @property
    def hessian_error(self) -> np.ndarray:
        return self._local.hessian[1].copy()

    @property
    def jacobian(self) -> np.ndarray:
        return self._local.jacobian[0].copy()

    @property
    def jacobian_error(self) -> np.ndarray:
        return self._local.jacobian[1].copy()

    @property
    def uninvadable(self) -> Answer:
        return all_of(answer for answer, _ in self._local.invasion)

    @cached_property
    def convergence_stable(self) -> Answer:
        return self._local.converges(strongly=False)

    @cached_property
    def strongly_convergence_stable(self) -> Answer:
        if self.convergence_stable is False:
            return False
        return self._local.converges(strongly=True)

    @property
    def label(self) -> str:
        verdicts = self._local.invasion
        disruptive = any(answer is False and not flat for answer, flat in verdicts)
        if not disruptive and any(flat for _, flat in verdicts):
            return "neutral"
        if self.convergence_stable is None or self.uninvadable is None:
            return "undecided"
        return LABELS[self.convergence_stable, self.uninvadable]

    @property
    def globally_uninvadable(self) -> Answer:
        if self.uninvadable is False or self._invader:
            return False
        peaks, complete = self._search
        clear = complete and all(peak.fitness < -peak.error for peak in peaks)
        return True if clear and self.uninvadable else None

    @property
    def best_invader(self) -> dict[str, float] | None:
        return dict(self._invader.traits) if self._invader else None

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
        notes = [f"{self._attraction}.", invasion]
        if self.at_bound:
            notes.append(f"A bound holds {' and '.join(self.at_bound)}.")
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
        if not self._rest.held.all() and not self._rest.kink:
            for name, matrix in ("curvature", self._local.hessian), ("slope", self._local.jacobian):
                lines.append(f"{name}: {Estimate(*map(np.squeeze, matrix))}".replace("\n", ""))
        lines.append(self.reason)
        if peak := self._invader:
            mutant = ", ".join(f"{name} = {listing(value)}" for name, value in peak.traits.items())
            beyond = ", and fitness is still rising there" if peak.endless else ""
            lines.append(f"The best invader is {mutant}, with s = {peak.fitness:.6g}{beyond}.")
        elif self.globally_uninvadable:
            lines.append("No mutant within the bounds can invade.")
        elif not self._search[1]:
            lines.append("No invader was found, but the growth rule fails for some mutants.")
        else:
            lines.append("No mutant was found whose fitness is above its error.")
        return "\n  ".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _by_trait(self, vector: np.ndarray) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._space.split(vector).items()}

    @cached_property
    @progress("Searching for invaders")
    def _search(self) -> tuple[list[Peak], bool]:
        """The rival peaks of every evolving species, highest first, and whether none was missed."""
        peaks, complete = [], True
        for species in np.unique(self._space.species).tolist():
            mutants = self._local.mutants(species)
            more, whole = mutants.peaks(partial(self._local.too_near, mutants), self._local.effort)
            peaks, complete = peaks + more, complete and whole
        return sorted(peaks, key=lambda peak: -peak.fitness), complete

    @property
    def _invader(self) -> Peak | None:
        return next((peak for peak in self._search[0] if peak.fitness > peak.error), None)

    def _landscape(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mutant values of one trait, with their fitness and its error.

        A mutant takes its other traits from the morph that is nearest in this one.
        """
        if name not in self._space.names:
            raise unknown_name("evolving trait", name, self._space.names)
        found, structure = self._rest.reading.found, self._space.base.structure
        species, (low, high) = structure.owner(name), structure.traits[name].bounds
        row = list(structure.species[species].traits).index(name)
        residents, scale = found.table(species), found.community.trait_scale(name)
        marks = residents[row]
        if self._invader and name in self._invader.traits and not self._invader.endless:
            marks = np.append(marks, self._invader.traits[name])
        low = low if np.isfinite(low) else marks.min() - 2 * scale
        high = high if np.isfinite(high) else marks.max() + 2 * scale
        close = marks[:, None] + (high - low) * np.linspace(-0.02, 0.02, 17)
        spread = np.linspace(low, high, 51 if found.precision.dear else 151)
        values = np.concatenate([spread, marks, close.ravel()])
        values = np.unique(np.clip(values, low, high))
        table = residents[:, np.abs(values[:, None] - residents[row]).argmin(axis=1)]
        table[row] = values
        return values, *fitness_of(found, species, table, Effort(0, 3, longest=2**16, share=0.02))
