"""All that a search can ask of the engine. Each kind of request is answered a block at a time."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, settle_all, settle_coarsely
from evodyn._errors import EvodynError, FitnessJumps, ModelError
from evodyn._invasion.fitness import fitness_of, fitnesses
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.jacobian import slope_jacobian
from evodyn._invasion.measuring import Effort
from evodyn._invasion.rates import ABREAST
from evodyn._invasion.selection import Order, curvatures, mutant_derivatives, slopes
from evodyn._strategies.records import Cause, Reading, Sample, Unviable
from evodyn._strategies.trait_space import TraitSpace

QUICK = Effort(0, 0)
SKETCH = Effort(0, 0, share=1e-4)  # enough to tell where a zero or a peak lies
FAIR = Effort(0, 5)
# Times `tol`. Two runs in long steps often agree by chance, to well within their true error.
COARSE_ERROR = 20


class Settle(NamedTuple):
    """Asks for the residents at `x`, reached from those `near`, or for why they are `Unviable`."""

    space: TraitSpace
    x: np.ndarray
    near: Resident | None

    @property
    def block(self) -> Hashable:
        return self.space.plan.coarse

    @staticmethod
    def answer(requests: Sequence["Settle"]) -> list[Resident | Unviable]:
        space = requests[0].space
        communities = [one.space.community(one.x) for one in requests]
        starts = [one.space.resumed(one.near) if one.near else one.space.start for one in requests]
        if space.plan.coarse:
            found = settle_coarsely(communities, starts, space.tol, space.seed, lambda firm: firm)
        else:
            found = settle_all(communities, starts, space.tol, space.seed)
        return [_viable(*pair) for pair in zip(requests, found, strict=True)]


class Gradient(NamedTuple):
    """Asks for the `Reading` among the residents that were found at `x`, or an `Unviable`."""

    space: TraitSpace
    x: np.ndarray
    found: Resident
    effort: Effort

    @property
    def block(self) -> Hashable:
        return self.effort

    @staticmethod
    def answer(requests: Sequence["Gradient"]) -> list[Sample]:
        first = requests[0]
        residents = [one.found for one in requests]
        measured = derivatives(residents, slopes(first.space.order), first.effort)
        finite = np.all(np.isfinite(measured.value + measured.error), axis=0)
        samples: list[Sample] = []
        for row, (space, x, found, _) in enumerate(requests):
            if row in measured.faults:
                samples.append(_unviable(space, x, measured.faults[row]))
            elif not finite[row]:
                where = space.describe(x)
                samples.append(Unviable(f"At {where} the selection gradient is not finite."))
            else:
                scale = space.scale_at(x)
                error = measured.error[:, row]
                if found.coarse and found.period:
                    least = COARSE_ERROR * found.tol / found.block.timescale[found.row]
                    error = np.maximum(error, least / scale[: len(error)])
                samples.append(Reading(x, scale, found, measured.value[:, row], error))
        return samples


class Hessian(NamedTuple):
    """Asks for the curvature of fitness in the mutant's traits, and its error."""

    found: Resident
    order: Order
    effort: Effort

    @property
    def block(self) -> Hashable:
        return self.effort

    @staticmethod
    def answer(requests: Sequence["Hessian"]) -> list[tuple[np.ndarray, np.ndarray]]:
        first = requests[0]
        entries, places = curvatures(first.found, first.order)
        measured = derivatives([one.found for one in requests], entries, first.effort)
        errors = np.nan_to_num(measured.error, nan=np.inf)
        pairs = zip(measured.value.T, errors.T, strict=True)
        return [
            (np.append(value, 0)[places], np.append(error, 0)[places]) for value, error in pairs
        ]


class Jacobian(NamedTuple):
    """Asks for the gradient's derivative in the residents' traits, and its error.

    It is far more exact than differences, and far dearer. A `rough` one saves some of the work.
    """

    found: Resident
    names: list[str]
    effort: Effort
    rough: np.ndarray | None

    @property
    def block(self) -> Hashable:
        return None

    @staticmethod
    def answer(requests: Sequence["Jacobian"]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [slope_jacobian(*one) for one in requests]


class Fitness(NamedTuple):
    """Asks for the fitness of `mutants` (traits, mutants), and its error.

    All of them are NaN if the growth rule fails for one.
    """

    found: Resident
    species: int
    mutants: np.ndarray
    effort: Effort

    @property
    def block(self) -> Hashable:
        return self.species, self.effort, _size_class(self.mutants.shape[-1])

    @staticmethod
    def answer(requests: Sequence["Fitness"]) -> list[tuple[np.ndarray, np.ndarray]]:
        first = requests[0]
        table = _padded([one.mutants for one in requests])
        measured = fitnesses([one.found for one in requests], first.species, table, first.effort)
        value, error = measured.value, measured.error
        failed = list(measured.faults)
        value[:, failed] = error[:, failed] = np.nan
        counts = [one.mutants.shape[-1] for one in requests]
        return [(value[:count, row], error[:count, row]) for row, count in enumerate(counts)]


class MutantDerivatives(NamedTuple):
    """Asks for `mutant_derivatives` of a `jet`: values and errors, each of shape (2, mutants)."""

    found: Resident
    species: int
    jet: np.ndarray

    @property
    def block(self) -> Hashable:
        return self.species, self.jet.shape

    @staticmethod
    def answer(requests: Sequence["MutantDerivatives"]) -> list[tuple[np.ndarray, np.ndarray]]:
        residents = [one.found for one in requests]
        jets = np.stack([one.jet for one in requests], axis=-1)
        measured = mutant_derivatives(residents, requests[0].species, jets, QUICK)
        pairs = zip(measured.value.T, measured.error.T, strict=True)
        return [(value.reshape(2, -1), error.reshape(2, -1)) for value, error in pairs]


def _viable(request: Settle, found: Resident) -> Resident | Unviable:
    """The residents, if they settle with every evolving morph present."""
    space, x, _ = request
    if found.failure:
        return _unviable(space, x, found.failure)
    if not found.settled or found.kind == "extinct":
        message = f"At {space.describe(x)} the resident is {found.kind}. {found.reason}"
        return Unviable(message, Cause(found.kind))
    for species, morph in space.types:
        living = found.living(species)
        if living[morph]:
            continue
        name = space.base.structure.species[species].name
        if not living.any():
            return Unviable(f"At {space.describe(x)} species {name!r} dies out.", Cause.EXTINCT)
        (rate,), _ = fitness_of(found, species, found.table(species)[:, [morph]], QUICK)
        why = f"among them it grows at rate {rate:.3g}" if rate <= 0 else "it starts absent"
        message = f"morph {morph} of species {name!r} cannot coexist with the others: {why}"
        return Unviable(f"At {space.describe(x)} {message}.", Cause.EXTINCT)
    return found


def _unviable(space: TraitSpace, x: np.ndarray, failure: EvodynError) -> Unviable:
    if isinstance(failure, ModelError):
        return Unviable(f"At {space.describe(x)}: {failure}", Cause.INVALID, failure)
    cause = Cause.JUMP if isinstance(failure, FitnessJumps) else Cause.UNRESOLVED
    return Unviable(str(failure), cause)


def _size_class(count: int) -> int:
    """Sets of mutants of one class are padded to one length, which adds at most a quarter."""
    groups = -(-count // (ABREAST - 1))
    return groups if groups <= 4 else 4 + int(np.ceil(np.log(groups / 4) / np.log(1.25)))


def _padded(tables: list[np.ndarray]) -> np.ndarray:
    """The tables along a new last axis. Each repeats its last mutant up to the longest."""
    columns = np.arange(max(table.shape[-1] for table in tables))
    return np.stack([table.take(columns, axis=-1, mode="clip") for table in tables], axis=-1)
