"""What a search finds for each row of a block."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._model.conversion import Conversion
from evodyn._numerics.tables import Table, filled

SETTLED_KINDS = ("equilibrium", "cycle", "quasiperiodic", "chaotic", "stochastic")
KINDS = (*SETTLED_KINDS, "extinct", "unbounded", "unresolved")
# However many kinds there are, a mutant meets one of these forms of orbit: none, a constant
# environment, a closed orbit, one that never closes, or a random sample of such orbits.
UNSETTLED, POINT, LOOP, WINDOW, SAMPLE = range(5)
COARSE = 2  # levels of tolerance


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
        system, count = orbits.system, len(orbits)
        n, species = system.n_entries, len(system.morphs)
        fields = filled(
            count,
            ("kind form neutral", 0, ()),
            ("span steps period lyapunov decay horizon", np.nan, ()),
            ("timescale", 1.0, ()),
            ("members conserved failure source", None, ()),
            ("means variances mean_error", np.nan, (n + species,)),
            ("support vanished", False, (n,)),
            ("coarse", False, ()),
            ("terms", 0.0, (n,)),
            ("lost", False, (species,)),
            ("nearby", 0.0, (system.size,)),
        )
        return cls(orbits.copy(), origin, seed, tol, reason=np.full(count, "", object), **fields)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def squares(self) -> np.ndarray:
        return self.variances + self.means**2


def step_tolerance(stiff: np.ndarray, tol: float, level: Any) -> np.ndarray:
    """The tolerance of one step: level 0 finds an orbit, and each further level is 100× finer."""
    wanted, rounding = min(tol, 1e-6) / 100.0 ** (level + 1), np.where(level > 0, 0.1, 1)
    return np.maximum(wanted, np.where(stiff, 1e-9, 1e-12) * rounding)


def sampling_slack(orbits: Orbits) -> float:
    """The factor in the tolerance of a random sample's steps, whose own error hides theirs.

    A noise's grain hides more still, and at this tolerance one step usually spans its cell.
    """
    return 1e4 if orbits.has_grain else 1e3


def course(block: Verdicts, level: Any) -> dict[str, Any]:
    """How to follow orbits of one form at a level of fineness: in finer steps, or for longer."""
    orbits, form = block.orbits, block.form[0]
    times, tol = (
        2.0 ** (level * (form != LOOP)),
        step_tolerance(orbits.stiff, block.tol, (level - COARSE * block.coarse) * (form == LOOP)),
    )
    # A short taper removes a random sample's end effects, and keeps most of its length.
    span = times * block.span
    ramp = (np.ceil(span / 16) if orbits.system.discrete else span / 16) if form == SAMPLE else 0
    return {
        "stop": orbits.clock + span + ramp,
        "tol": tol * (sampling_slack(orbits) if form == SAMPLE else 1),
        "taper": ramp / (span + ramp) if form == SAMPLE else 0.5 * (form != LOOP),
        "budget": 2e4 + 200 * times * block.steps,
        "slack": np.where(block.coarse, 100, 1),
    }
