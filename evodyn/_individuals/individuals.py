"""Simulating a finite population."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._errors import EvodynError, ModelError
from evodyn._individuals.canonical import path
from evodyn._individuals.census import Census
from evodyn._individuals.process import Ended, Process
from evodyn._individuals.settings import Settings
from evodyn._model.model import Model
from evodyn._model.space import space_of
from evodyn._model.values import whole
from evodyn._numerics.progress import progress
from evodyn._numerics.settings import standard_jax
from evodyn._trajectories.evolve import plain_community

if TYPE_CHECKING:
    from xarray import Dataset

MAX_SAMPLES = 20_001


@standard_jax()
def individuals(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    until: float,
    size: float,
    mutation_rate: float | Mapping[str, float],
    mutation_sd: float | Mapping[str, float],
    turnover: float = 1.0,
    seed: int = 0,
    start: Mapping[str, Any] | Attractor | None = None,
    births: Mapping[str, Any] | None = None,
    samples: int = 501,
    max_step: float | None = None,
    canonical: bool = True,
) -> "Dataset":
    """A finite population, whose births, deaths and mutations happen by chance.

    It has `size` individuals for each unit of density. At each birth, with the chance
    `mutation_rate` (a number, or a dict by species), the traits named in `resident` change by
    normal draws of deviation `mutation_sd` (a number, or a dict by trait).

    In a flow, a class with the net growth g gives birth at `turnover` + max(g, 0) and dies at
    `turnover` + max(−g, 0), and the entries off the diagonal are moves. In a map, each entry is a
    Poisson number of offspring. A species' `births`, or a dict of them here, says otherwise.

    The Dataset has `count_<trait>` over (time, trait), and `mean_<trait>`, `sd_<trait>`, the
    densities and the variables at `samples` times. With `canonical`, `canonical_<trait>` is the
    canonical equation's path on the same clock. `attrs["outcome"]` is "time", "extinct",
    "unbounded" or "unresolved", and `attrs["reason"]` says it in words. `max_step` limits the
    steps of a flow, which are otherwise chosen by the rates. A vector has counts for each entry.
    """
    community = plain_community(model, resident, "individuals")
    if space_of(community.structure):
        raise ModelError(
            "ed.individuals does not follow places in space. Write the space as patches, which are "
            "classes, or use ed.simulate and ed.evolve."
        )
    if community.structure.sharing:
        raise ModelError(
            "ed.individuals cannot follow a class that two species share. Use ed.substitutions, or "
            "keep one species' traits fixed and make the class the other's alone."
        )
    if community.structure.state_follows_morphs:
        raise ModelError(
            "ed.individuals cannot follow a species with classes of which ed.quantitative_genetics "
            "has taken only some traits. Give the others a variance too, which may be 0."
        )
    settings = Settings.of(
        community,
        resident,
        until=until,
        max_step=max_step,
        size=size,
        mutation_rate=mutation_rate,
        mutation_sd=mutation_sd,
        turnover=turnover,
        births=births,
        seed=seed,
    )
    times = np.linspace(0, settings.until, whole(samples, "samples", 2, MAX_SAMPLES))
    times = np.unique(times.round()) if community.system.discrete else times
    with progress("Simulating individuals", settings.until) as report:
        run = Process(settings, settings.founders(start, times[1]))
        census = Census(run)
        outcome, reason = _follow(run, census, times, report)
        attrs: dict[str, Any] = {"outcome": outcome, "reason": reason, "steps": run.steps}
        theory = None
        if canonical and settings.mutations and run.t:
            try:
                theory = path(settings, start, run.t)
                attrs |= {f"canonical_{key}": theory.attrs[key] for key in ("rate", "reason")}
            except (EvodynError, Ended) as error:
                attrs["canonical_reason"] = f"The canonical equation has no path. {error.args[-1]}"
    return census.dataset(theory, **attrs)


def _follow(run: Process, census: Census, times: np.ndarray, report: Any) -> tuple[str, str]:
    """The outcome and the reason."""
    outcome, reason = "time", f"The run reached t = {times[-1]:.6g}."
    try:
        for t in times.tolist():
            run.advance(t)
            census.take()
            report(t)
    except Ended as end:
        outcome, reason = end.args[0], f"The run ended at t = {run.t:.6g}. {end.args[1]}"
        if run.t > census.times[-1]:
            census.take()
    losses = [f"Species {name!r} died out at t = {t:.6g}." for name, t in run.lost.items()]
    return outcome, " ".join(losses if outcome == "extinct" else [reason, *losses])
