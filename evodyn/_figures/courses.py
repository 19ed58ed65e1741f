"""The stretch of time that shows an attractor best."""

from typing import Any

import numpy as np

from evodyn._ecology.results import Attractor
from evodyn._ecology.simulate import simulate
from evodyn._ecology.verdicts import SETTLED_KINDS
from evodyn._errors import ConvergenceError
from evodyn._files.record import Record
from evodyn._model.labels import dataset_of, state_variables

LONGEST_MAP = 100_000  # the steps that are worth drawing


def state_of(found: Attractor) -> Record:
    """The mean state, as a simulation of one instant."""
    community = found._community
    time = community.structure.own_name("time")
    state = found._resident.entries("means")[None]
    variables = state_variables(community, community.system.named(state), (time,))
    return Record(dataset_of("simulation", community, variables, {time: [0.0]}))


def course_of(found: Attractor) -> Record:
    """A stretch of the attractor; or, if there is none, of the way that the population took."""
    verdict = found._resident.verdict
    discrete = found._community.system.discrete
    if found.kind == "equilibrium":
        return state_of(found)
    if found.kind == "cycle":
        return _simulated(found, max(3 * verdict.period, 12 * discrete), found)
    if found.kind in SETTLED_KINDS:
        return _simulated(found, 5000 if discrete else 400 * verdict.timescale, found, 20_001)
    if found.kind == "unresolved":
        return _simulated(found, found.horizon / 1000, found)
    # The search went on long after the outcome was plain to the eye.
    until = found.horizon
    origin = found._community.system.named(found._resident.origin)
    for _ in range(100):
        record = _simulated(found, until, origin)
        times = record["time"].values
        until = times[_decided(record)]
        if until > times[-1] / 2:
            return record
    return _simulated(found, until, origin)


def _decided(record: Record) -> int:
    """The first sample at which the species dwindled for good, or one has vanished or exploded."""
    totals = np.array([np.nansum(record.by_morph(name, "time"), 1) for name in record.species])
    totals = totals[totals[:, 0] > 0]
    share = totals / np.maximum.accumulate(totals, axis=1)
    over = np.maximum.accumulate(share.max(axis=0, initial=0)[::-1])[::-1] < 1e-3
    over |= (share < 1e-30).any(axis=0) | (totals > 1e12 * totals[:, :1]).any(axis=0)
    over[0] = False
    over[-1] = True
    return int(over.argmax())


def _simulated(found: Attractor, until: float, start: Any, samples: int | None = None) -> Record:
    """A simulation for about this long, or for less if it would overflow."""
    discrete = found._community.system.discrete
    until = until or 1.0
    shortest = max(discrete, 1e-6 * until)
    while True:
        until = float(np.clip(round(until), 1, LONGEST_MAP)) if discrete else until
        try:
            options: dict[str, Any] = {
                "start": start,
                "seed": found._resident.seed,
                "samples": samples,
            }
            return Record(simulate(found.model, found.traits, until=until, **options))
        except ConvergenceError:
            if until <= shortest:
                raise
            until /= 2
