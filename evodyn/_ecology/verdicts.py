"""What a search finds for each row of a block."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from evodyn._ecology.kernels.lane import FULL_TAPER
from evodyn._ecology.orbits import Orbits
from evodyn._model.conversion import Conversion
from evodyn._numerics.tables import Table

SETTLED_KINDS = ("equilibrium", "cycle", "quasiperiodic", "chaotic", "stochastic")
KINDS = (*SETTLED_KINDS, "extinct", "unbounded", "unresolved")
# However many kinds there are, a mutant meets one of these forms of orbit: none, a constant
# environment, a closed orbit, one that never closes, or a random sample of such orbits.
UNSETTLED, POINT, LOOP, WINDOW, SAMPLE = range(5)

# The tolerance of a step comes in levels. Level 0 finds an orbit, and level 1 solves for it.
LEVEL_FACTOR = 100.0  # by which each level is finer, and level 0 finer than the user's tol
COARSE = 2  # levels by which a coarse search is rougher
LOOSEST_TOL = 1e-6  # Attractors are not told apart reliably with a looser tol, so none is used.
# Rounding allows no finer steps than these, and an implicit step extrapolates its rounding too.
FINEST_EXPLICIT = 1e-12
FINEST_IMPLICIT = 1e-9
SOLVING_GAIN = 0.1  # how much further they are pushed above level 0
# Factors in the tolerance of a random sample's steps, whose own error hides theirs. A noise's grain
# hides more still, and at that tolerance one step usually spans its cell.
SAMPLE_SLACK = 1e3
GRAINY_SLACK = 1e4
COARSE_SLACK = 100  # of the mutants and the derivatives on a coarse orbit, against its state

RAMPS = (
    16  # A random sample is this many times as long as its taper, which is only for end effects.
)
# Mutants and derivatives may need far more steps than their residents did, but not without end.
SPARE_STEPS = 2e4
SPARE_FACTOR = 200


@dataclass(frozen=True, eq=False)
class Source:
    """A `row` of the `block` that was found in a `translation` of the model."""

    block: "Verdicts"
    row: int
    translation: Conversion


@dataclass
class Verdicts(Table):
    """`orbits` stand on the attractors, or where the search ended. `kind` indexes `KINDS`.

    - `span`, `steps`: how far the clock goes round a loop or through a window, in how many steps.
    - `nearby`: a state that differs from that of a point or a loop by about its error.
    - `members`: the states of a sample, of shape (size, members).
    - `support`: the entries that the residents occupy, or are only fading from.
    - `lost`, `vanished`: the species that died out, and the entries of variables that did.
    - `source`: the same verdict with all populations as species, if its troughs need that.
    - `means`, `variances`, `mean_error`: of the entries, and then of each species' total.
    - `decay`: the slowest rate of approach to a closed orbit, leaving out its phase.
    - `neutral`: in how many other directions its neighbours neither approach nor leave.
    - `conserved`: rows c such that c · entries keeps its value at the `origin`, if there are any.
    - `terms`: at rest in a flow, the size of the terms that cancel in each entry's rate.
    - `coarse`: whether its steps are 1e4 times less accurate than usual.
    - `failure`: the error, if a rule misbehaved.
    """

    orbits: Orbits
    origin: np.ndarray
    seed: np.ndarray
    tol: float
    coarse: np.ndarray
    kind: np.ndarray
    form: np.ndarray
    span: np.ndarray
    steps: np.ndarray
    nearby: np.ndarray
    members: np.ndarray
    support: np.ndarray
    lost: np.ndarray
    vanished: np.ndarray
    source: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    mean_error: np.ndarray
    period: np.ndarray
    lyapunov: np.ndarray
    decay: np.ndarray
    timescale: np.ndarray
    horizon: np.ndarray
    neutral: np.ndarray
    conserved: np.ndarray
    terms: np.ndarray
    reason: np.ndarray
    failure: np.ndarray

    @classmethod
    def unknown(
        cls, orbits: Orbits, origin: np.ndarray, seed: np.ndarray, tol: float
    ) -> "Verdicts":
        system = orbits.system
        count = len(orbits)
        entries = (system.n_entries, count)
        observed = (system.n_entries + len(system.morphs), count)
        return cls(
            orbits=orbits.copy(),
            origin=origin,
            seed=seed,
            tol=tol,
            coarse=np.zeros(count, bool),
            kind=np.zeros(count, int),
            form=np.full(count, UNSETTLED),
            span=np.full(count, np.nan),
            steps=np.full(count, np.nan),
            nearby=np.zeros((system.size, count)),
            members=np.full(count, None),
            support=np.zeros(entries, bool),
            lost=np.zeros((len(system.morphs), count), bool),
            vanished=np.zeros(entries, bool),
            source=np.full(count, None),
            means=np.full(observed, np.nan),
            variances=np.full(observed, np.nan),
            mean_error=np.full(observed, np.nan),
            period=np.full(count, np.nan),
            lyapunov=np.full(count, np.nan),
            decay=np.full(count, np.nan),
            timescale=np.ones(count),
            horizon=np.full(count, np.nan),
            neutral=np.zeros(count, int),
            conserved=np.full(count, None),
            terms=np.zeros(entries),
            reason=np.full(count, "", object),
            failure=np.full(count, None),
        )

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def squares(self) -> np.ndarray:
        return self.variances + self.means**2


class Finding(NamedTuple):
    """What a kind of attractor tells of the rows that it claims, as fields of their `Verdicts`."""

    kind: np.ndarray | int
    form: np.ndarray | int
    span: np.ndarray
    steps: np.ndarray | int
    support: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    mean_error: np.ndarray
    lyapunov: np.ndarray
    timescale: np.ndarray
    reason: np.ndarray | str = ""
    # Of a sample.
    members: np.ndarray | None = None
    # Of a point or a loop.
    period: np.ndarray | float = np.nan
    nearby: np.ndarray | float = 0.0
    decay: np.ndarray | float = np.nan
    neutral: np.ndarray | int = 0
    conserved: np.ndarray | None = None
    terms: np.ndarray | float = 0.0


def step_tolerance(stiff: np.ndarray, tol: float, level: np.ndarray | int) -> np.ndarray:
    """The tolerance of one step at a level."""
    wanted = min(tol, LOOSEST_TOL) / LEVEL_FACTOR ** (level + 1)
    finest = np.where(stiff, FINEST_IMPLICIT, FINEST_EXPLICIT)
    return np.maximum(wanted, finest * np.where(level > 0, SOLVING_GAIN, 1))


def sampling_slack(orbits: Orbits) -> float:
    """The factor in the tolerance of a random sample's steps."""
    return GRAINY_SLACK if orbits.has_grain else SAMPLE_SLACK


class Course(TypedDict):
    """Keywords for `Orbits.advance`: see `kernels.lane.Lane`."""

    stop: np.ndarray
    tol: np.ndarray
    taper: np.ndarray | float
    budget: np.ndarray
    slack: np.ndarray


def course(block: Verdicts, level: np.ndarray | int) -> Course:
    """How to follow orbits of one form at a level: a loop in finer steps, and others for longer."""
    orbits = block.orbits
    form = block.form[0]
    if form == LOOP:
        factor = 1.0
        tol = step_tolerance(orbits.stiff, block.tol, level - COARSE * block.coarse)
    else:
        factor = 2.0**level
        tol = step_tolerance(orbits.stiff, block.tol, 0)
    span = factor * block.span
    stop = orbits.clock + span
    taper = 0.0 if form == LOOP else FULL_TAPER
    if form == SAMPLE:
        ramp = np.ceil(span / RAMPS) if orbits.system.discrete else span / RAMPS
        stop = stop + ramp
        taper = ramp / (span + ramp)
        tol = tol * sampling_slack(orbits)
    return Course(
        stop=stop,
        tol=tol,
        taper=taper,
        budget=SPARE_STEPS + SPARE_FACTOR * factor * block.steps,
        slack=np.where(block.coarse, COARSE_SLACK, 1),
    )
