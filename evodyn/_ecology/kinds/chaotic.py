"""Chaos: tangents grow exponentially, on every member of an ensemble drawn near the orbit."""

import numpy as np

from evodyn._ecology.ensemble import SIGNIFICANT, Ensemble
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.losses import drop_losers, revived
from evodyn._ecology.run import BOUNDED, STRETCHED, Run
from evodyn._model.states import living
from evodyn._numerics.samples import margin, mean

# When an ensemble is drawn.
EARLIER_GROWTH = BOUNDED / 3  # of the tangent in the probe before, if the last is not a fluke
PATIENCE = 1000  # the length of a round by then
FADING_PATIENCE = 4000  # and if something is fading, whose loss may end the chaos

# The ensemble.
SCATTER = 1e-9  # of its members: small enough to keep conserved totals
SCATTER_STREAM = 3  # tells these random numbers from the seed's others
MOST_FLOW_MEMBERS = 32  # whose steps cost more than a map's
MAP_WINDOW = 2048  # the least steps in a window
FLOW_WINDOW = 4096
WINDOWS = 12  # after which it is given up
CHARGE = 64  # times their first length: the steps that count against the orbit's budget then
ROWS = 256  # whose ensembles are held at once

# A member that leaves the chaos.
CALM_SHARE = 0.1  # Its tangent grows by less than this share of the median's,
LEAST_GROWTH = STRETCHED / 4  # or the median's by less than this,
DEAD = 1000  # or one of its morphs falls by so many e-folds.
MAX_TRANSIENTS = 3  # If it led back to chaos so often, the lulls were intermittency.


def recognise(run: Run) -> None:
    earlier, last = run.growth
    erratic = (last > BOUNDED) & (earlier > EARLIER_GROWTH)
    run.stretched = run.stretched | (erratic & _has_room(run))

    # Weak chaos shows as a moderate growth in two rounds running.
    stretching = (last > STRETCHED) | (np.minimum(earlier, last) > BOUNDED)
    waited = run.length >= np.where(run.fading.any(0), FADING_PATIENCE, PATIENCE)
    begins_period = run.timing.wound(run.orbits.clock) % np.maximum(run.timing.strobe, 1) == 0
    # The tangents of widening oscillations grow too, but their peaks keep rising.
    tried = run.open & stretching & waited & begins_period & ~run.rising
    rows = np.flatnonzero(tried)
    for first in range(0, len(rows), ROWS):
        batch = np.zeros_like(tried)
        batch[rows[first : first + ROWS]] = True
        for part in run.among(batch):
            _sample(part)


def _has_room(run: Run) -> np.ndarray:
    """A flow needs three dimensions for chaos (Poincaré and Bendixson). A forcing is one."""
    dimensions = (run.peak > -np.inf).sum(0) + int(run.system.forced)
    return run.system.discrete | (dimensions >= 3)


def _sample(run: Run) -> None:
    # A window is long enough for a tangent to be clearly stretched.
    least = MAP_WINDOW if run.system.discrete else FLOW_WINDOW
    steps = np.maximum(least, STRETCHED * run.probed / run.last_growth)
    z = _scattered(run)
    run.orbits.clock = run.timing.wound(run.orbits.clock)
    run.ensembles = run.ensembles + 1
    run.stretched = _has_room(run)
    ensemble = Ensemble.starting(run, z, steps * run.pace)
    for _ in range(WINDOWS):
        for part in ensemble.where(run.open & ~run.moved):
            _window(part)
    drifting = run.open & ~run.moved
    run.steps = run.steps + np.where(drifting, CHARGE * WINDOWS * steps, 0)
    ensemble.hand_back(drifting, np.zeros(len(run.index), int))


def _scattered(run: Run) -> np.ndarray:
    """States (size, members, rows) near each orbit's, which differ each time that it is tried."""
    system = run.system
    members = run.search.members
    if not system.discrete:
        members = min(members, MOST_FLOW_MEMBERS)
    seeds = run.search.verdicts.seed[run.index].tolist()
    draws = []
    for seed, tries in zip(seeds, run.ensembles, strict=True):
        generator = np.random.default_rng([seed, SCATTER_STREAM, int(tries)])
        draws.append(generator.normal(size=(system.size, members)))
    sizes = np.concatenate([np.ones((system.n_morphs, len(seeds))), np.abs(run.orbits.y)])
    return run.orbits.z[:, None] + SCATTER * sizes[:, None] * np.stack(draws, -1)


def _window(ensemble: Ensemble) -> None:
    ensemble.advance()
    run = ensemble.run
    growth = ensemble.growth[1]
    _follow_strays(ensemble, growth)
    # What has sunk in one member, and does not come back, will be lost by all in time.
    losing = (drop_losers(ensemble) & ensemble.sunk()).any(0)
    diverges = mean(growth) > SIGNIFICANT * margin(growth)
    settled = run.open & ensemble.steady() & diverges & ~losing
    for part in ensemble.where(settled & ~revived(ensemble, settled)):
        part.decide("chaotic")
    ensemble.lengthen()


def _follow_strays(ensemble: Ensemble, growth: np.ndarray) -> None:
    """Where the chaos is a transient, at least for one member, the run goes on from that one."""
    run = ensemble.run
    failed = ensemble.status != DONE
    dead = ~living(run.system, ensemble.z) | ensemble.fallen(DEAD)
    dead_in_some = dead & ~dead.all(1, keepdims=True)
    # What has fallen in every member is being lost by the ensemble as a whole.
    dying = dead_in_some.any(0) & ~ensemble.fallen().all(1).any(0)
    typical = np.median(growth, axis=0)
    all_stretch = (growth.min(0) >= CALM_SHARE * typical) & (typical >= LEAST_GROWTH)

    any_failed = failed.any(0)
    any_dying = dying.any(0)
    strays = any_failed | any_dying | ~all_stretch
    leaving = any_failed | (strays & (run.transients < MAX_TRANSIENTS))
    member = np.where(any_dying, dying.argmax(0), growth.argmin(0))
    member = np.where(any_failed, failed.argmax(0), member)
    ensemble.hand_back(leaving, member)
    run.transients = run.transients + leaving
    run.oscillated = run.oscillated | leaving
    ensemble.upset(strays)
