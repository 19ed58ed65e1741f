"""Chaos: tangents grow exponentially, on every member of an ensemble drawn near the orbit."""

import numpy as np

from evodyn._ecology.ensemble import SIGNIFICANT, Ensemble
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.losses import drop_losers, revived
from evodyn._ecology.run import BOUNDED, STRETCHED, Run
from evodyn._model.states import living
from evodyn._numerics.samples import margin, mean

SCATTER = 1e-9  # small enough to keep conserved totals
WINDOWS = 12
ROWS = 256  # whose ensembles are held at once


def recognise(run: Run) -> None:
    erratic = (run.growth[1] > BOUNDED) & (run.growth[0] > BOUNDED / 3)
    run.stretched = run.stretched | erratic & _has_room(run)
    # Weak chaos shows as a moderate growth in two rounds running.
    stretching = (run.growth[1] > STRETCHED) | (run.growth.min(0) > BOUNDED)
    stretching &= run.length >= np.where(run.fading.any(0), 4000, 1000)
    stretching &= ~run.rising  # as widening oscillations are, whose tangents grow too
    stretching &= run.open & (
        run.timing.wound(run.orbits.clock) % np.maximum(run.timing.strobe, 1) == 0
    )
    for first in range(0, stretching.sum(), ROWS):
        for part in run.among(stretching & ((np.cumsum(stretching) - 1) // ROWS == first // ROWS)):
            _sample(part)


def _has_room(run: Run) -> np.ndarray:
    """A flow needs three dimensions for chaos (Poincaré and Bendixson). A forcing is one."""
    return run.system.discrete | ((run.peak > -np.inf).sum(0) + run.system.forced >= 3)


def _sample(run: Run) -> None:
    system, seeds = run.system, run.search.verdicts.seed[run.index]
    steps = np.maximum(2048 if system.discrete else 4096, STRETCHED * run.probed / run.growth[1])
    members = run.search.members if system.discrete else min(run.search.members, 32)
    draws = [
        np.random.default_rng([seed, 3, int(tried)]).normal(size=(system.size, members))
        for seed, tried in zip(seeds.tolist(), run.ensembles, strict=True)
    ]
    sizes = np.concatenate([np.ones((system.n_morphs, len(seeds))), np.abs(run.orbits.y)])
    z = run.orbits.z[:, None] + SCATTER * sizes[:, None] * np.stack(draws, -1)
    run.orbits.clock, run.ensembles = run.timing.wound(run.orbits.clock), run.ensembles + 1
    run.stretched = _has_room(run)
    ensemble = Ensemble.starting(run, z, steps * run.pace)
    for _ in range(WINDOWS):
        for part in ensemble.where(run.open & ~run.moved):
            _window(part)
    drifting = run.open & ~run.moved
    run.steps = run.steps + drifting * 64 * WINDOWS * steps
    ensemble.hand_back(drifting, np.zeros(len(seeds), int))


def _window(ensemble: Ensemble) -> None:
    ensemble.advance()
    run, growth, failed = ensemble.run, ensemble.growth[1], ensemble.status != DONE
    dead = ~living(run.system, ensemble.z) | ensemble.fallen(1000)
    dying = (dead & ~dead.all(1, keepdims=True)).any(0) & ~ensemble.fallen().all(1).any(0)
    typical = np.median(growth, axis=0)
    calm = ~(growth.min(0) >= 0.1 * typical) | ~(typical >= STRETCHED / 4)
    strays = calm | dying.any(0) | failed.any(0)
    # The chaos is a transient, at least for one member: see where that leads.
    leaving = failed.any(0) | strays & (run.transients < 3)
    member = np.where(dying.any(0), dying.argmax(0), growth.argmin(0))
    ensemble.hand_back(leaving, np.where(failed.any(0), failed.argmax(0), member))
    run.transients, run.oscillated = run.transients + leaving, run.oscillated | leaving
    # If it led back to chaos each time, the lulls were intermittency.
    ensemble.upset(strays)
    # What has sunk in one member, and does not come back, will be lost by all in time.
    steady = ~(drop_losers(ensemble) & ensemble.sunk()).any(0) & ensemble.steady()
    steady &= run.open & (mean(growth) > SIGNIFICANT * margin(growth))
    for part in ensemble.where(steady & ~revived(ensemble, steady)):
        part.decide("chaotic")
    ensemble.lengthen()
