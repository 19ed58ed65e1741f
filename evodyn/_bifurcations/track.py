"""A singular strategy followed along a parameter."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, ModelError, unknown_name
from evodyn._model.community import trait_dict
from evodyn._model.labels import dataset_of, pad_morphs, state_variables
from evodyn._model.model import Model, require_model
from evodyn._model.values import as_dict, as_numbers, whole
from evodyn._numerics.progress import progress
from evodyn._strategies.broyden import find_rest
from evodyn._strategies.singular import space_of_guess
from evodyn._strategies.strategy import Strategy
from evodyn._tracking.continuation import Event, Walk
from evodyn._tracking.curve import Curve
from evodyn._tracking.turning_points import turning_points

if TYPE_CHECKING:
    from xarray import Dataset

STEPS, MAX_STEPS = 40, 10_000
VERDICTS = ("uninvadable", "convergence_stable", "globally_uninvadable")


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
    name, ends = _range(require_model(model), as_dict(over), trait_dict(guess, "guess"))
    count = whole(steps, "steps", 2, MAX_STEPS)
    model = (model.with_params if name in model.params else model.with_traits)(**{name: ends[0]})
    space = space_of_guess(model, guess, start, tol, seed)
    try:
        rest = find_rest(space)
    except ConvergenceError as failure:
        raise ConvergenceError(
            f"The track cannot start at {name} = {ends[0]:g}. {failure}"
        ) from None
    if rest.kink:
        raise ConvergenceError(
            f"The strategy at {space.describe(rest.reading.x)} lies on a corner of fitness, where "
            "the gradient jumps, so it cannot be continued. Use ed.singular_strategy instead."
        )
    curve = Curve(space, name, ends)
    first = rest.reading._replace(x=np.append(rest.reading.x, ends[0]))
    heading = np.append(np.zeros(len(space.order)), np.sign(ends[1] - ends[0]))
    walk = Walk(curve, curve.waypoint(first, rest.held, heading), count)
    with progress(f"Tracking along {name}", 1) as report:
        for _ in range(30 * count + 500):
            walk.advance()
            report(abs(walk.points[-1].x[-1] - ends[0]) / curve.scale[-1])
            if walk.outcome:
                break
        else:
            where = curve.describe(walk.points[-1].x)
            walk.stop("unresolved", f"The steps became too short to get beyond {where}.")
    strategies = [curve.strategy(point.reading, point.held) for point in walk.points]
    with progress("Classifying", len(strategies)) as report:
        for done, strategy in enumerate(strategies):
            _ = [strategy.label, *(getattr(strategy, verdict) for verdict in VERDICTS)]
            report(done + 1)
    events = sorted(walk.events + turning_points(walk, strategies), key=lambda e: e.position)
    return _dataset(walk, strategies, events)


def _range(model: Model, over: Any, guess: Mapping[str, Any]) -> tuple[str, tuple[float, float]]:
    if not isinstance(over, Mapping) or len(over) != 1:
        raise ModelError(f'over must name one parameter, as in {{"K": (1, 10)}}, not {over!r}.')
    ((name, given),) = over.items()
    if name in guess:
        raise ModelError(f"{name!r} cannot both evolve and be the parameter that is varied.")
    if name not in model.params and name not in model.traits:
        raise unknown_name("parameter", name, model.params)
    if np.ndim(model.params.get(name, 0)):
        raise ModelError(
            f"Parameter {name!r} is an array. To track one entry, or a common factor, make that a "
            "parameter of its own."
        )
    ends = as_numbers(given, f"The range of {name!r}")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ModelError(
            f"The range of {name!r} must be two different finite numbers (from, to), not {given!r}."
        )
    if name in model.traits:
        model._structure.trait_values(name, ends)
    return name, (float(ends[0]), float(ends[1]))


def _dataset(walk: Walk, strategies: list[Strategy], events: list[Event]) -> "Dataset":
    curve, community = walk.curve, walk.curve.base
    own, width = community.structure.own_name, max(community.system.morphs)
    step, event = own("step"), own("event")

    def by_trait(prefix: str, dim: str, vectors: list[np.ndarray]) -> dict[str, Any]:
        variables = {}
        for name in curve.names:
            shape = np.shape(community.traits[name])
            values = np.reshape([curve.split(vector)[name] for vector in vectors], (-1, *shape))
            variables[own(prefix + name) if prefix else name] = (
                ((dim, own("morph")), pad_morphs(values, 1, width)) if shape else (dim, values)
            )
        return variables

    attractors = [one.attractor for one in strategies]
    means = {name: np.array([one.mean[name] for one in attractors]) for name in attractors[0].mean}
    columns = {
        "label": np.array([one.label for one in strategies]),
        **{v: np.array([getattr(one, v) for one in strategies], object) for v in VERDICTS},
        "at_bound": np.array([bool(one.at_bound) for one in strategies]),
        "kind": np.array([one.kind for one in attractors]),
        "period": np.array([one.period or np.nan for one in attractors], float),
    }
    variables = {
        curve.parameter: (step, np.array([point.x[-1] for point in walk.points])),
        **by_trait("", step, [point.x for point in walk.points]),
        **by_trait("error_", step, [one._local.trait_error for one in strategies]),
        **{own(field): (step, column) for field, column in columns.items()},
        **state_variables(community, means, (step,)),
        own("event_at"): (event, np.array([one.x[-1] for one in events], float)),
        own("event_error"): (event, np.array([one.error for one in events], float)),
        **by_trait("event_", event, [one.x for one in events]),
        own("event_reason"): (event, np.array([one.reason for one in events], str)),
    }
    coords = {step: np.arange(len(strategies)), event: np.array([one.name for one in events], str)}
    return dataset_of(
        "track",
        community,
        variables,
        coords,
        parameter=curve.parameter,
        evolving=json.dumps(curve.names),
        outcome=walk.outcome,
        reason=walk.reason,
        tol=curve.tol,
        seed=curve.seed,
    )
