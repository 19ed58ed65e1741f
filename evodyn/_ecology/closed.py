"""From a guess at an equilibrium or a cycle to a verdict, or to a better place to search from."""

import numpy as np

from evodyn._ecology.chart import Chart
from evodyn._ecology.leap import leap
from evodyn._ecology.orbits import Loop, Point, Verdict
from evodyn._ecology.returns import Balance, Equation, Unsolvable
from evodyn._ecology.roots import SINGULAR, Root, attracts, solve, stays_lost, way_out
from evodyn._ecology.run import Run, Track, without
from evodyn._model.system import entries_of

MAX_MOVES = 4
NEUTRAL = (
    "This orbit is one of a neutral family: its neighbours neither approach nor leave it, so the "
    "result depends on the start."
)
MARGINAL = "It lies at a bifurcation, to within rounding: it is approached only very slowly."


def confirm(equation: Equation, u: np.ndarray) -> Root | None:
    """The stable root that the run is approaching from `u`, if there is one.

    Otherwise the run may be moved: off an unstable root, or to the end of a creep.
    """
    run, chart = equation.run, equation.chart
    try:
        balance = equation(u)
        gap = np.abs(balance.residual[: chart.active.sum()]).max(initial=0)
        if not equation.flow and gap < (1e-5 * balance.speed if equation.free else 1e-9):
            run.closed_in = run.round
        root = solve(equation, u, balance)
        if root is not None and not root.unstable:
            if _crept_in(equation, root, u):
                return root._replace(neutral=0) if stays_lost(equation, root) else None
            if attracts(equation, root, u, balance) or _spirals_in(equation, root):
                return root if stays_lost(equation, root) else None
    except Unsolvable:
        return None
    on_root = root is not None and np.abs(u - root.u)[: chart.active.sum()].max(initial=0) < 1e-4
    target, leaps = None, run.tried["leap", equation.stop]
    if root is not None and root.unstable and on_root and run.tried["kick"] < MAX_MOVES:
        target = way_out(equation, root, u)
        run.tried["kick"] += 1
    elif not equation.flow and leaps < MAX_MOVES and _waited(equation, balance):
        target = leap(equation, u, balance)
        run.oscillated |= equation.free and target is not None
    if target is not None:
        run.move_to(chart.decode(chart.full(target, chart.encode(chart.anchor))), 0.0)
    return None


def _waited(equation: Equation, balance: Balance) -> bool:
    """Whether a leap is worth its cost. A long near-return is more often part of a loop."""
    run = equation.run
    assert balance.stretch is not None
    long = not equation.free and (equation.stop or 1) > 4 * (run.timing.strobe or 1)
    return (
        run.round >= 4 + 2 * run.system.discrete + 3 * long
        and run.steps > 20 * balance.stretch.steps
    )


def _crept_in(equation: Equation, root: Root, u: np.ndarray) -> bool:
    """Whether a leap ended beside this root. At a bifurcation, its linear terms tell nothing."""
    leapt = any(isinstance(move, tuple) and count for move, count in equation.run.tried.items())
    near = np.abs(u - root.u).max(initial=0) < 1e-3
    return leapt and near and root.isolated and not equation.free


def _spirals_in(equation: Equation, root: Root) -> bool:
    """Whether the orbit's envelope has shrunk, from round to round, as the root's rate predicts."""
    run, chart = equation.run, equation.chart
    simple = equation.flow or equation.stop == run.timing.strobe
    if run.earlier is None or equation.free or not simple or root.neutral:
        return False

    def envelope(track: Track) -> tuple[float, float]:
        clocks, states = track.tail()
        rows = states if equation.flow else states[clocks % (equation.stop or 1) == 0]
        distances = np.abs(chart.encode(rows)[:, chart.active] - root.u)
        return distances.max(initial=0) if len(rows) > 8 else np.nan, clocks[-1] - clocks[0]

    (before, lead), (now, lag) = envelope(run.earlier), envelope(run.track)
    elapsed = (run.span + lead - lag) / (equation.stop or 1)
    return now < 0.05 and now < before * min(0.9, np.exp(0.5 * root.rate * elapsed))


def constant(run: Run, chart: Chart, track: Track) -> bool:
    """Whether the entries that persist are the same all along a track."""
    x = chart.encode(track.states)[:, ~run.fading]
    return bool(((x == x[0]) | (np.abs(x - x[0]) < 1e-9)).all())


def verdict(equation: Equation, root: Root, period: float | None) -> Verdict:
    """The verdict on a confirmed root: a cycle of this period, or an equilibrium."""
    run, chart, system = equation.run, equation.chart, equation.run.system
    z, nearby = (
        without(system, chart.decode(chart.full(u)), chart.faded)
        for u in (root.u, root.u + root.error)
    )
    setting, stretch = equation.setting(root.u), root.balance.stretch
    duration = 1.0 if equation.flow else run.timing.time(equation.stop) * float(setting.unit)
    entries = entries_of(system, z)
    totals = [entries[part].sum() for part in system.entry_slices[: len(system.morphs)]]
    here = np.append(entries, totals)
    if stretch is None or (equation.stop == 1 and system.discrete):
        orbit, means, squares = Point(z, nearby, chart.present), here, here**2
    else:
        orbit = Loop(z, nearby, chart.present, *np.array([equation.stop, stretch.widest]))
        means, squares = stretch.means[: len(here)], stretch.squares[: len(here)]
    # An error in the period adds or drops a little of the orbit at its start, which may be a peak.
    size = np.maximum(np.abs(means), np.abs(here))
    rate = max(_slowest(equation, root), root.balance.escape) / duration
    timescale = period or (min(1 / abs(rate), run.elapsed) if 0 < abs(rate) < np.inf else 0)
    timescale = timescale or (duration if not equation.flow else run.elapsed)
    frozen = len(root.conserved) and rate == -np.inf
    marginal = abs(max(root.rate, root.balance.escape)) <= SINGULAR * root.balance.noise
    terms = np.zeros(system.n_entries)
    terms[chart.active] = np.abs(root.balance.jacobian).max(axis=1, initial=0)[: chart.active.sum()]
    return Verdict(
        "cycle" if period else "equilibrium",
        setting,
        orbit,
        means,
        squares,
        mean_error=size * max(np.abs(root.error).max(initial=0), 1e-15),
        period=period,
        lyapunov=0.0 if equation.free or root.neutral or frozen else rate,
        decay=rate,
        reason=NEUTRAL if root.neutral else MARGINAL if marginal else "",
        timescale=timescale,
        neutral=root.neutral,
        conserved=root.conserved,
        terms=terms if equation.flow and not system.structure.closed_form else None,
    )


def _slowest(equation: Equation, root: Root) -> float:
    """The root's slowest rate, also where its multipliers are too small for a float."""
    stretch, active = root.balance.stretch, equation.chart.active
    if (
        stretch is None
        or equation.free
        or root.rate > -5
        or len(root.conserved)
        or not active.any()
    ):
        return root.rate
    top = stretch.growth[active].max()
    scaled = equation.chart.pull(stretch.z, stretch.tangents) * np.exp(stretch.growth - top)
    return top + np.log(np.abs(np.linalg.eigvals(scaled[active][:, active])).max())
