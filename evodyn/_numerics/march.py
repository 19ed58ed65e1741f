"""One compiled loop that iterates a map, or integrates a flow under error control.

Step sizes are held out of autodiff, so a forward-mode derivative is that of the same steps. It is
accurate only where those steps resolve it: callers put tangents among the followers, or bound the
step and compare two bounds.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._numerics.steppers import State, explicit_step, implicit_step, step_factor

DONE, OUT_OF_STEPS, INVALID, OVERFLOW, RUNNING = range(5)
_PATIENCE = 100  # trial steps that may fail, net of those that succeed, before giving up


class Problem(NamedTuple):
    """What to march.

    `change(clock, segment, state)` is the derivative, or the next state of a map. If `segmented`,
    no step crosses a whole number on the clock, and `segment` is the one below the step.
    `scale(old, new)` gives the size against which each error is measured, `tidy` renormalises
    after a step, and `overflowed(lead)` ends the run.
    """

    method: Literal["map", "explicit", "implicit"]
    segmented: bool
    change: Callable[[Array, Array, State], State]
    scale: Callable[[State, State], State]
    tidy: Callable[[State], State]
    overflowed: Callable[[Array], Array]


class Control(NamedTuple):
    """How far and how finely to march. Every `stride`-th step is recorded."""

    start: Any
    stop: Any
    tol: Any
    step: Any = 1e-3
    longest: Any = 1e200
    budget: Any = 2.0**22
    stride: Any = 1.0

    def packed(self) -> Any:
        """As one array, which passes into compiled code quickly and always with one type."""
        return np.array(self, float)


class Progress(NamedTuple):
    """Where a march stands. After a failure, `state` is the last valid one."""

    state: State
    clock: Array
    step: Array
    widest: Array
    steps: Array
    failures: Array
    status: Array
    log: Array  # a ring buffer of rows (clock, leading entries)
    logged: Array


def march(problem: Problem, state: State, control: Any, log: tuple[int, int] = (0, 0)) -> Progress:
    """Advance `state`, keeping the last `log[0]` values of the lead's first `log[1]` entries."""
    control = Control(*(jnp.asarray(x, float) for x in stop_gradient(control)))
    attempt = _iterate if problem.method == "map" else _integrate

    def body(now: Progress) -> Progress:
        new, clock, step, accepted, valid = attempt(problem, now, control)
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, now.state)
        clock = jnp.where(accepted, clock, now.clock)
        steps = now.steps + 1
        failures = jnp.where(valid, jnp.maximum(now.failures - 0.1, 0), now.failures + 1)
        status = jnp.where(steps >= control.budget, OUT_OF_STEPS, RUNNING)
        status = jnp.where(clock >= control.stop, DONE, status)
        status = jnp.where(problem.overflowed(state[0]), OVERFLOW, status)
        stuck = ~valid if problem.method == "map" else failures > _PATIENCE
        status = jnp.where(stuck, INVALID, status)
        rows, logged = now.log, now.logged
        if log[0]:
            row = jnp.concatenate([clock[None], stop_gradient(state[0][: log[1]])])
            rows = jax.lax.dynamic_update_index_in_dim(rows, row, logged % log[0], 0)
            due = (steps % control.stride == 0) | (problem.segmented & (clock % 1 == 0))
            logged = logged + (accepted & due)
        widest = jnp.maximum(now.widest, clock - now.clock)
        return Progress(state, clock, step, widest, steps, failures, status, rows, logged)

    zero = jnp.zeros(())
    status = jnp.where(control.start < control.stop, RUNNING, DONE)
    rows = jnp.zeros((log[0], log[1] + 1))
    first = Progress(
        state, control.start, control.step, zero, zero, zero, status, rows, jnp.zeros((), int)
    )
    return jax.lax.while_loop(lambda now: now.status == RUNNING, body, first)


_Attempt = tuple[State, Array, Array, Array, Array]


def _iterate(problem: Problem, now: Progress, control: Control) -> _Attempt:
    new = problem.tidy(problem.change(now.clock, now.clock, now.state))
    valid = ~jnp.any(jnp.isnan(new[0]))
    return new, now.clock + 1, now.step, valid, valid


def _integrate(problem: Problem, now: Progress, control: Control) -> _Attempt:
    segment = jnp.floor(now.clock)
    edge = jnp.minimum(control.stop, segment + 1) if problem.segmented else control.stop
    # The clock cannot place an undeclared jump in time more finely than its own rounding.
    shortest = 2e-15 * jnp.abs(now.clock) if problem.segmented else 0.0
    wanted = jnp.clip(now.step, shortest, control.longest)
    last = wanted >= edge - now.clock
    h = jnp.where(last, edge - now.clock, wanted)

    def field(t: Array, y: State) -> State:
        return problem.change(t, segment, y)

    if problem.method == "implicit":
        new, error = implicit_step(field, now.clock, now.state, h, problem.scale)
    else:
        new, error = explicit_step(field, now.clock, now.state, h)
    scales = problem.scale(now.state, new)
    ratios = [jnp.abs(e) / s for e, s in zip(error, scales, strict=True)]
    # A follower that is NaN stays NaN, and must not stop the others.
    lost = jnp.isnan(now.state[1]) | (jnp.isnan(ratios[1]) & (now.failures > _PATIENCE / 4))
    ratios[1] = jnp.where(lost, 0, ratios[1])
    worst = [jnp.max(jnp.where(jnp.isnan(r), jnp.inf, r), initial=0) for r in ratios]
    ratio = stop_gradient(jnp.maximum(*worst)) / control.tol
    new = problem.tidy(new)
    valid = jnp.isfinite(ratio) & ~jnp.any(jnp.isnan(new[0]))
    accepted = valid & ((ratio <= 1) | (h <= shortest))
    factor = step_factor(jnp.where(valid, ratio, jnp.inf))
    step = jnp.where(accepted & last, jnp.maximum(wanted, h * factor), h * factor)
    return new, jnp.where(last, edge, now.clock + h), step, accepted, valid


def plateau(u: Array) -> Array:
    """A weight on [0, 1] that integrates to one, and tapers over its first and last sixteenth.

    The taper removes a random sample's end effects, at half the cost in variance of `bump`.
    """
    edge = jnp.clip(16 * jnp.minimum(u, 1 - u), 0, 1)
    return edge**3 * (10 - 15 * edge + 6 * edge**2) * 16 / 15


def bump(u: Array) -> Array:
    """The weight exp(−1/(u(1 − u))) on [0, 1], scaled to integrate to one.

    Averages under it converge faster than any power on a smooth invariant loop.
    """
    return jnp.exp(-1 / jnp.maximum(u * (1 - u), 1e-3)) / 0.007029858406609656
