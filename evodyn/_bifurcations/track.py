"""A singular strategy followed along a parameter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._bifurcations.continuation import Walk
from evodyn._bifurcations.curve import Curve
from evodyn._bifurcations.findings import Finding
from evodyn._bifurcations.locating import Event
from evodyn._bifurcations.ranges import checked_range
from evodyn._bifurcations.turning_points import turning_points
from evodyn._bifurcations.verdicts import classified
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import trait_dict
from evodyn._model.labels import (
    dataset_of,
    evolving_text,
    pad_morphs,
    state_variables,
    trait_variables,
)
from evodyn._model.model import Model, require_model
from evodyn._model.values import as_dict, whole
from evodyn._numerics.progress import progress
from evodyn._strategies.batching import run
from evodyn._strategies.requests import FAIR
from evodyn._strategies.search import find_rest
from evodyn._strategies.singular import space_of_guess
from evodyn._strategies.trait_space import SearchPlan, TraitSpace

if TYPE_CHECKING:
    from xarray import Dataset

STEPS, MAX_STEPS = 40, 10_000
TRIES, SPARE_TRIES = 30, 500  # at a step, for each of the `steps` and besides, before giving up


@progress("Tracking")
def track(
    model: Model,
    guess: Mapping[str, Any],
    over: Mapping[str, Any],
    *,
    steps: int = STEPS,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> "Dataset":
    """Follow the strategy nearest `guess` over `{parameter: (from, to)}`, and locate each change.

    It uses pseudo-arclength continuation, so it goes round folds and along bounds. No step is much
    longer than 1/`steps` of the range, or of a trait's bounds. The traits and verdicts lie along
    `step`. Along `event` are each change's name, `event_at`, `event_error` and `event_reason`.
    `attrs["outcome"]` and `attrs["reason"]` say why the curve ends.
    """
    over = as_dict(over)
    if not isinstance(over, Mapping) or len(over) != 1:
        raise ModelError(f'over must name one parameter, as in {{"K": (1, 10)}}, not {over!r}.')
    ((name, given),) = over.items()
    ends = checked_range(require_model(model), name, given, trait_dict(guess, "guess"))
    count = whole(steps, "steps", 2, MAX_STEPS)
    model = (model.with_params if name in model.params else model.with_traits)(**{name: ends[0]})
    space = space_of_guess(model, guess, start, tol, seed, SearchPlan(effort=FAIR))
    walk = _walk(space, name, ends, count)
    with progress("Classifying"):
        findings = classified(walk.curve, walk.points)
        events = walk.events + turning_points(walk, findings)
    return _dataset(walk, findings, sorted(events, key=lambda event: event.place))


def _walk(space: TraitSpace, name: str, ends: tuple[float, float], steps: int) -> Walk:
    try:
        rest = run(find_rest(space))
    except ConvergenceError as failure:
        raise ConvergenceError(
            f"The track cannot start at {name} = {ends[0]:g}. {failure}"
        ) from None
    # An unbounded trait takes its scale from the strategy too.
    curve = Curve(space.including(rest.reading.x), name, ends)
    x = np.append(rest.reading.x, ends[0])
    first = replace(rest.reading, x=x, scale=curve.scale_at(x))
    heading = np.append(np.zeros(len(space.order)), np.sign(ends[1] - ends[0]))
    walk = Walk(curve, curve.waypoint(first, rest.held, heading), steps)
    with progress(f"Tracking along {name}", 1) as report:
        for _ in range(TRIES * steps + SPARE_TRIES):
            walk.advance()
            report(abs(walk.points[-1].x[-1] - ends[0]) / curve.span)
            if walk.outcome:
                return walk
    where = curve.describe(walk.points[-1].x)
    walk.stop("unresolved", f"The steps became too short to get beyond {where}.")
    return walk


def _dataset(walk: Walk, findings: list[Finding], events: list[Event]) -> "Dataset":
    curve, community = walk.curve, walk.curve.base
    own, width = community.structure.own_name, max(community.system.morphs)
    step, event = own("step"), own("event")

    def by_trait(prefix: str, dim: str, vectors: list[np.ndarray]) -> dict[str, Any]:
        by_entry = {}
        for name in curve.names:
            shape = np.shape(community.traits[name])
            values = np.reshape([curve.split(vector)[name] for vector in vectors], (-1, *shape))
            by_entry[name] = (
                ((dim, own("morph")), pad_morphs(values, 1, width)) if shape else ((dim,), values)
            )
        return trait_variables(community.structure, by_entry, prefix + "{}")

    attractors = [Attractor(point.found) for point in walk.points]
    means = {name: np.array([one.mean[name] for one in attractors]) for name in attractors[0].mean}
    columns = {
        "label": np.array([one.label for one in findings]),
        "uninvadable": np.array([one.uninvadable for one in findings], object),
        "convergence_stable": np.array([one.attracts for one in findings], object),
        "globally_uninvadable": np.array([one.globally_uninvadable for one in findings], object),
        "at_bound": np.array([any(one.inward) for one in findings]),
        "kind": np.array([one.kind for one in attractors]),
        "period": np.array([one.period or np.nan for one in attractors], float),
    }
    variables = {
        curve.parameter: (step, np.array([point.x[-1] for point in walk.points])),
        **by_trait("", step, [point.x for point in walk.points]),
        **by_trait("error_", step, [np.array(one.error) for one in findings]),
        **{own(field): (step, column) for field, column in columns.items()},
        **state_variables(community, means, (step,)),
        own("event_at"): (event, np.array([one.x[-1] for one in events], float)),
        own("event_error"): (event, np.array([one.error for one in events], float)),
        **by_trait("event_", event, [one.x for one in events]),
        own("event_reason"): (event, np.array([one.reason for one in events], str)),
    }
    coords = {step: np.arange(len(findings)), event: np.array([one.name for one in events], str)}
    return dataset_of(
        "track",
        community,
        variables,
        coords,
        parameter=curve.parameter,
        evolving=evolving_text(community.structure, curve.names),
        outcome=walk.outcome,
        reason=walk.reason,
        tol=curve.tol,
        seed=curve.seed,
    )
