"""Trait trajectories under the canonical equation of adaptive dynamics."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import settle, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import positive, whole
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import is_traced
from evodyn._trajectories.canonical import Rules
from evodyn._trajectories.morphs import MOST_MORPHS
from evodyn._trajectories.mutation import covariance_of, evolving_traits
from evodyn._trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    from xarray import Dataset

MAX_SOLVES = 5_000
MOST_SOLVES = 10**6  # that a call may ask for


def plain_community(model: Model, resident: Mapping[str, Any] | None, call: str) -> Community:
    """The checked resident of a call that JAX cannot differentiate."""
    community = Community.of(model, resident)
    if is_traced(community):
        raise ModelError(
            f"{call} cannot run under jax.grad, jax.jit or jax.vmap. To differentiate an end "
            "point, use ed.singular_strategy."
        )
    return community


def evolve(
    model: Model,
    resident: Mapping[str, Any],
    *,
    until: float | None = None,
    rate: Any = 1.0,
    density_weighted: bool = True,
    branching: bool = False,
    max_morphs: int = 8,
    max_solves: int = MAX_SOLVES,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> "Dataset":
    """Follow the traits named in `resident` under dx/dt = rate × N̄ × gradient.

    N̄ is a morph's mean total density, or 1 without `density_weighted`. `rate` is a number, a dict
    by trait, or a covariance matrix over the evolving traits in the order that the model declares
    them. Traits stop at their bounds and may leave them again. Each resident starts from the
    attractor of the last, so the population stays on its branch until that disappears. Each entry
    of a vector counts as a trait, and shares mutate only in ways that keep their sum.

    With `branching`, a morph at a minimum of fitness splits if two types can coexist there, up to
    `max_morphs` in a species. The run ends at `until`, when its outcome is clear, or after
    `max_solves` residents.

    The Dataset holds traits, gradients and mean densities over (time, morph), and the events on
    the way. `attrs["outcome"]` is "converged", "boundary", "cycle", "extinct", "unbounded",
    "fitness-jump", "unresolved" or "time", and `attrs["reason"]` says it in words.
    """
    community = plain_community(model, resident, "evolve")
    tol, seed = solver_options(tol, seed)
    names = evolving_traits(community, resident)
    covariance = covariance_of(rate, community, names, resident)
    end = np.inf if until is None else positive(until, "until")
    max_morphs = whole(max_morphs, "max_morphs", 1, MOST_MORPHS)
    max_solves = whole(max_solves, "max_solves", 1, MOST_SOLVES)
    rules = Rules(names, covariance, bool(density_weighted), tol, seed, max_solves)
    with progress("Evolving", None if until is None else end) as report:
        found = settle(community, start, tol, seed)
        run = Trajectory(found, rules, end, max_morphs if branching else None).run(report)
    attrs: dict[str, float] = {"max_morphs": max_morphs} if branching else {}
    if run.period:
        attrs["trait_period"] = run.period
    return run.history.dataset(
        "evolve",
        outcome=run.outcome,
        reason=run.reason,
        rate=json.dumps(covariance.tolist()),
        density_weighted=int(rules.weighted),
        branching=int(bool(branching)),
        solves=rules.solves + 1,
        tol=tol,
        seed=seed,
        **attrs,
    )
