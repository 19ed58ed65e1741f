"""A trait space over a plane of two parameters, which answers many requests at once."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, settle_all, settle_coarsely
from evodyn._errors import EvodynError
from evodyn._invasion.fitness import fitnesses
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.measuring import Effort
from evodyn._invasion.rates import ABREAST
from evodyn._invasion.selection import Selection, curvatures, slopes
from evodyn._model.community import Community
from evodyn._model.system import Numbers
from evodyn._strategies.scan import searched_range
from evodyn._strategies.trait_space import QUICK, TraitSpace, Unviable

Place = tuple[float, float]  # the share of each parameter's range
LONGER = Effort(2, 2)  # for a sample that was too short to give a sign


class Read(NamedTuple):
    """Asks for a `Selection`, or an `Unviable`. Unless it is `fine`, flows take long steps."""

    site: Community
    x: Sequence[float]
    near: Selection | None
    fine: bool


class Curvature(NamedTuple):
    """Asks for the Hessian of fitness, and its error."""

    found: Resident


class Fitness(NamedTuple):
    """Asks for the fitness of `mutants` (traits, mutants), and its error."""

    found: Resident
    species: int
    mutants: np.ndarray


class Plane(TraitSpace):
    """Each of the `ranges` is of a parameter, or of a trait that does not evolve."""

    def __init__(self, space: TraitSpace, ranges: dict[str, tuple[float, float]]) -> None:
        vars(self).update(vars(space))
        self.ranges, self.searched = ranges, searched_range(space)
        self.columns = [list(self.base.traits).index(name) for name in self.names]

    def values(self, place: Any) -> dict[str, Any]:
        """The parameters at a place, or at arrays of them. The ends of a range are exact."""
        pairs = zip(self.ranges.items(), place, strict=True)
        return {name: (1 - share) * first + share * last for (name, (first, last)), share in pairs}

    def site(self, place: Place) -> Community:
        """The community at a place, with the default traits."""
        model, values = self.base.model, self.values(place)
        traits = {name: values.pop(name) for name in self.ranges if name in self.base.traits}
        return Community.of(model.with_params(**values).with_traits(**traits), None)

    def answer(self, requests: list[Any]) -> list[Any]:
        """The answer to each request. Those of one sort are solved as a block."""
        groups: dict[tuple[Any, ...], list[int]] = {}
        for at, one in enumerate(requests):
            if isinstance(one, Read):
                sort = self._readings, one.fine
            elif isinstance(one, Curvature):
                sort = (self._curvatures,)
            else:
                sort = self._fitnesses, one.species, -(-one.mutants.shape[1] // (ABREAST - 1))
            groups.setdefault(sort, []).append(at)
        answers: list[Any] = [None] * len(requests)
        for (solve, *_), places in groups.items():
            for at, found in zip(places, solve([requests[at] for at in places]), strict=True):
                answers[at] = found
        return answers

    def _community(self, request: Read) -> Community:
        """It shares its site's system and parameters, which cost more than the solve itself."""
        site, traits = request.site, request.site.numbers.traits.copy()
        traits[self.columns] = request.x
        community = Community(site.model, dict(zip(site.traits, traits, strict=True)))
        vars(community).update(
            system=self.base.system, numbers=Numbers(site.numbers.params, traits)
        )
        return community

    def _readings(self, requests: list[Read]) -> list[Selection | Unviable]:
        given = list(map(self._community, requests)), [self._start(one.near) for one in requests]
        if requests[0].fine:
            found = settle_all(*given, self.tol, self.seed)
        else:
            found = settle_coarsely(*given, self.tol, self.seed, lambda firm: firm)
        points = np.array([one.x for one in requests], float)
        readings: list[Any] = list(map(self._failure, points, found))
        rows = [at for at, failure in enumerate(readings) if failure is None]
        for effort in QUICK, LONGER:
            for at, reading in self._selections(points, found, rows, effort):
                readings[at] = reading
            rows = [at for at in rows if found[at].precision.random and _in_doubt(readings[at])]
        return readings

    def _failure(self, x: np.ndarray, found: Resident) -> Unviable | None:
        if found.settled and not found.block.lost[:, found.row].any():
            return None
        try:
            self._viable(x, found)
        except EvodynError as failure:
            return self._unviable(x, failure)
        return None

    def _selections(
        self, points: np.ndarray, found: list[Resident], rows: list[int], effort: Effort
    ) -> Iterable[tuple[int, Selection | Unviable]]:
        if not rows:
            return
        value, error, faults = derivatives([found[at] for at in rows], slopes(self.order), effort)
        finite = np.all(np.isfinite(value + error), 0)
        for row, at in enumerate(rows):
            if finite[row]:
                yield at, Selection(points[at], found[at], value[:, row], error[:, row])
            elif row in faults:
                yield at, self._unviable(points[at], faults[row])
            else:
                where = self.describe(points[at])
                yield at, Unviable(f"At {where} the selection gradient is not finite.")

    def _curvatures(self, requests: list[Curvature]) -> np.ndarray:
        entries, places = curvatures(requests[0].found, self.order)
        measured = derivatives([one.found for one in requests], entries, LONGER)
        return np.pad(measured[:2], [(0, 0), (0, 1), (0, 0)]).transpose(2, 0, 1)[..., places]

    def _fitnesses(self, requests: list[Fitness]) -> list[np.ndarray]:
        counts = [one.mutants.shape[1] for one in requests]
        columns = np.arange(max(counts))
        table = np.stack([one.mutants.take(columns, 1, mode="clip") for one in requests], -1)
        measured = fitnesses([one.found for one in requests], requests[0].species, table, QUICK)
        both = np.array(measured[:2])
        return [both[:, :count, row] for row, count in enumerate(counts)]


def _in_doubt(reading: Selection | Unviable) -> bool:
    return isinstance(reading, Selection) and not reading.sign.all()
