"""Small questions that an analysis asks on its way."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import evodyn as ed
from evodyn._errors import ConvergenceError
from evodyn._files.record import Record
from evodyn._invasion.spans import spread
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._report.verdict import entries_at, morph_scales
from evodyn._strategies.strategy import Strategy

if TYPE_CHECKING:
    from xarray import Dataset

NEAR = 3e-4  # in trait scales: a trajectory branches up to about this far from a strategy
VAGUE = 0.02  # and may end this far from one, where selection is weak or rough
ERROR_BARS = 3  # of a strategy's traits, that are allowed besides
SAME_TOTAL = 0.1  # the relative gap in mean densities within which two attractors are one


def only_equilibria(model: Model, names: list[str], count: int, solver: dict[str, Any]) -> bool:
    """Whether so many residents from all over the bounds sit still or die out."""
    table = spread(Community.of(model, None), names, count)
    residents = [{}, *(dict(zip(names, row, strict=True)) for row in table.T[::-1])]
    kinds = (ed.attractor(model, resident, **solver).kind for resident in residents)
    return all(kind in ("equilibrium", "extinct") for kind in kinds)


def is_near(strategy: Strategy, traits: dict[str, Any], within: float = NEAR) -> bool:
    """Whether these trait values, by entry, are those of the strategy."""
    community = strategy.attractor._community
    own, errors = strategy._entries, strategy._by_entry(strategy._trait_error)
    for name, value in traits.items():
        if np.shape(value) != np.shape(own[name]):
            return False
        allowed = within * morph_scales(community, name) + ERROR_BARS * errors[name]
        if not np.all(np.abs(own[name] - np.array(value)) <= allowed):
            return False
    return True


def strategy_at(
    model: Model, path: "Dataset", row: int, known: Sequence[Strategy], solver: dict[str, Any]
) -> Strategy:
    """The strategy at a row of a trajectory, on the attractor that the population is on."""
    record = Record(path)
    traits = entries_at(path, row)
    kind = record["kind"].values[row]
    here = path.isel({record.own("time"): row})
    totals = {name: float(here[name].sum()) for name in record.species}

    def same_attractor(one: Strategy) -> bool:
        means = [one.attractor.mean[name].sum() for name in totals]
        return one.attractor.kind == kind and np.allclose(means, [*totals.values()], SAME_TOTAL, 0)

    for one in known:
        if is_near(one, traits) and same_attractor(one):
            return one
    means = {name: here[name].values for name in record.variables}
    for name in record.species:
        values = here[name].values
        means[name] = values[np.isfinite(values.reshape(len(values), -1)).all(axis=1)]
    # The mean of a fluctuating orbit need not lie in its basin, so the model's start is tried too.
    candidates = []
    for start in (means, None):
        try:
            one = ed.singular_strategy(model, traits, start=start, **solver)
        except ConvergenceError:
            if start is None and not candidates:
                raise
            continue
        if same_attractor(one) and is_near(one, traits, VAGUE):
            if is_near(one, traits):
                return one
            candidates.append(one)
    if not candidates:
        raise ConvergenceError("The attractor on which it ends could not be found again.")
    return candidates[0]
