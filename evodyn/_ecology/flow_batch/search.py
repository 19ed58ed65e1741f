"""The equilibria and cycles of many flows at once, by the definitions that `search` applies to one.

All orbits go through the same rounds, of growing length, and leave the batch once they are decided.
Whatever is not clear-cut here is left for `settle` to decide.
"""

from collections.abc import Callable

import numpy as np

from evodyn._ecology.flow_batch import cycle, equilibrium
from evodyn._ecology.flow_batch.run import DOUBTFUL, Batch
from evodyn._ecology.flow_batch.steps import Flows, linearise
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Loop, Point, Verdict
from evodyn._model.system import GONE, Numbers, System

MAX_ENTRIES = 12  # beyond this, a Jacobian with a lane per column saves little
ROUNDS = (96, 64, 64, 128, 128, 256, 256, 512, 512, 1024, 1024, 2048, 2048, 4096)
FINEST = 1e-11  # the tolerance of a step below which rounding blurs the differences


def can_batch(system: System) -> bool:
    """Whether `recognise` takes this system."""
    regular = not (system.discrete or system.stiff) and (system.forced or not system.reads_time)
    return regular and system.n_entries <= MAX_ENTRIES


def recognise(
    system: System,
    flows: Flows,
    tol: float,
    pulse: Callable[[], None] = lambda: None,
) -> list[Verdict | None]:
    """The verdict on the orbit in each row, or None. `tol` is that of one step.

    On a cycle, the verdict has no rate of decay. Under forcing it has no Lyapunov exponent either,
    and its period is a multiple of the forcing's. `pulse` is called often, and may raise.
    """
    rows = np.arange(len(flows.z))
    # Failed guesses overflow, and empty entries have no size: both are handled by value.
    with np.errstate(all="ignore"):
        batch = Batch(system, flows, float(np.clip(tol, FINEST, 1e-8)))
        if system.forced:
            _check_forcing(batch)
        for number, budget in enumerate(ROUNDS):
            pulse()
            if not len(rows := batch.open(rows)):
                break
            returned, way = batch.advance(rows, budget, 0 if number else budget // 2)
            if system.forced and number > 2:  # Only `settle` can tell a constant state.
                batch.kind[rows[batch.extent[rows] < 1e-4]] = DOUBTFUL
            if not system.forced and len(slow := batch.open(rows[batch.extent[rows] < 0.1])):
                equilibrium.recognise(batch, slow)
            if (returned := returned & np.isin(rows, batch.open(rows))).any():
                cycle.recognise(batch, rows[returned], {k: v[returned] for k, v in way.items()})
        return _verdicts(batch)


def _check_forcing(batch: Batch) -> None:
    """Keep the orbits whose switches lie within the period, and whose rules repeat after it."""
    system, flows = batch.system, batch.flows
    edges = linearise(system, flows)["edges"]
    period, each = edges[:, -1:], flows.take(np.repeat(np.arange(len(edges)), 12))
    times = period * (np.arange(1, 13) * 0.6180339887 % 1 + np.arange(12) // 3)
    sound = (np.diff(edges) >= 0).all(axis=1) & (0 < period[:, 0]) & (period[:, 0] < np.inf)
    ends = [linearise(system, each, t.ravel()) for t in (times, times + period)]
    for name in "change", "jacobian":
        now, later = (end[name].reshape(len(edges), -1) for end in ends)
        sound &= np.abs(now - later).max(axis=1) <= 1e-9 * np.abs(now).max(axis=1)
    batch.kind[~sound], batch.forcing = DOUBTFUL, period[:, 0]


def _verdicts(batch: Batch) -> list[Verdict | None]:
    system, species = batch.system, len(batch.system.morphs)
    alive = batch.z[:, : system.n_morphs] > GONE / 2
    left = np.column_stack([alive[:, part].any(axis=1) for part in system.morph_slices])
    kept = np.hstack([batch.support & ~batch.fading, left])
    means, squares, error = (
        np.where(kept, values[:, : system.n_entries + species], 0)
        for values in (batch.means, batch.squares, batch.error)
    )
    verdicts: list[Verdict | None] = [None] * len(left)
    for row in np.flatnonzero(batch.kind > DOUBTFUL).tolist():
        flow, period, decay = batch.flows.take(row), batch.period.item(row), batch.decay.item(row)
        setting = Setting(system, Numbers(flow.params, flow.traits), flow.floor)
        place, elapsed = (
            (batch.z[row], batch.nearby[row], batch.support[row]),
            batch.elapsed.item(row),
        )
        if np.isnan(period):
            kind, orbit, period, lyapunov = "equilibrium", Point(*place), None, decay
        else:
            stop = round(period / batch.forcing[row]) * system.segments if system.forced else 1
            kind, orbit = (
                "cycle",
                Loop(*place, *np.array([stop, min(4 * stop / batch.steps[row], 1 / 8)])),
            )
            setting = setting if system.forced else setting._replace(unit=np.asarray(period))
            lyapunov = np.nan if system.forced else 0.0
        lost = tuple(
            name for name, there in zip(system.names, left[row].tolist(), strict=False) if not there
        )
        verdicts[row] = Verdict(
            "extinct" if len(lost) == species else kind,
            setting,
            orbit,
            means[row],
            squares[row],
            error[row],
            period=None if len(lost) == species else period,
            lyapunov=lyapunov,
            decay=decay,
            reason="No species is left." * (len(lost) == species),
            lost=lost,
            horizon=elapsed,
            timescale=period or min(-1 / decay, elapsed) or elapsed,
            terms=None if period or system.structure.closed_form else batch.terms[row],
            last=orbit.z,
        )
    return verdicts
