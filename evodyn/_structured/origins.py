"""What a search for structured residents takes from its start: sizes, and conserved totals.

A total must be known before the search, since a mesh lets it leak. So each row is told its
`Origin` at once, where the ordinary solver looks at the user's start only afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evodyn._ecology.conservation import with_totals
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident.starts import detail_in, first_start, users_entries
from evodyn._ecology.timing import Timing
from evodyn._model.community import Community
from evodyn._model.states import entries_of, state_of
from evodyn._structured.conservation import conserved_totals
from evodyn._structured.population import Population
from evodyn._structured.resolved import Solution
from evodyn._structured.totals import Totals
from evodyn._structured.transient import inherited


@dataclass(frozen=True)
class Origin:
    """The declared `entries` that set the totals. Without `sizes`, all individuals are newborn."""

    entries: np.ndarray
    sizes: Solution | None = None

    def totals(self, population: Population, timing: Timing) -> Totals | None:
        """Those that hold in states like the population's, at the values that they have here."""
        system = population.system
        entries = np.empty(system.n_entries)
        entries[system.declared_entries] = self.entries
        totals = conserved_totals(population, entries, timing)
        if totals is None or self.sizes is None:
            return totals
        # `Totals` knows only newborns, so find those that would count for as much.
        state = replace(population.outer, z=state_of(system, entries[:, None]))
        sized = inherited(state, self.sizes.coarse.population)
        worth = totals.worth(sized.meshes)
        excess = totals.excess(worth, sized.here.logs[:, 0], sized.here.y[..., 0])[0]
        rows = totals.at_birth[0]
        shifted = entries + np.linalg.lstsq(rows, excess)[0]
        rescaled = with_totals(rows, shifted, entries)  # the same totals, with no change of sign
        newborn = rescaled if np.isfinite(rescaled).all() else shifted
        return replace(totals, origin=newborn[None])


@dataclass(frozen=True)
class Beginning:
    """The `detail` of an orbit that has not been searched yet. It has the sizes found `earlier`."""

    earlier: Solution | None
    origin: Origin

    @classmethod
    def of(cls, orbit: Orbits) -> "Beginning":
        """That of one orbit. One that has inherited nothing is its own origin."""
        if orbit.detail[0] is not None:
            return orbit.detail[0]
        entries = entries_of(orbit.system, orbit.z)[:, 0]
        return cls(None, Origin(entries[orbit.system.declared_entries]))


def inherit(orbits: Orbits, community: Community, starts: Sequence[Any]) -> None:
    for row, start in enumerate(starts):
        first = first_start(start)
        origin = Origin(users_entries(community, first), detail_in(first))
        orbits.detail[row] = Beginning(detail_in(start), origin)
