"""The compiled code for one type among the residents: its rates, and a mesh that suits them."""

from functools import partial
from math import factorial, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from evodyn._ecology.kernels.motion import Task, segment_at
from evodyn._ecology.kernels.rules import _moved, _seen
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.runge_kutta import row_of
from evodyn._structured.elements import LOW, NODES, STAGE, places
from evodyn._structured.equations import structured

MOST = 24  # elements that one march can lay
COHORTS = 4  # sizes that the individuals of a morph have, in a state with no mesh
GOING, NEGLIGIBLE, LIMIT, STOPPED, ENDLESS, FULL = range(6)

# An element is tested at Chebyshev's points, whose outer two lie just inside its ends.
_ANGLES = -np.cos(np.linspace(0, np.pi, 2 * NODES))
POINTS = np.clip((1 + _ANGLES) / 2, 1e-10, 1 - 1e-10)
SERIES = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, 2 * NODES - 1))
CUMULATIVE = chebyshev.chebval(_ANGLES, chebyshev.chebint(SERIES, lbnd=-1)).T / 2
# Across an element the method takes exp(−z) for its Padé approximant, which is off by this × z¹⁶.
PADE = factorial(NODES - 1) * factorial(NODES) / factorial(2 * NODES - 1) / factorial(2 * NODES)
SHORT = 0.995  # of the way to a limit, up to which the rates are read


def _moment(task: Task, params: Array, clock: Array, unit: Array) -> tuple[Array, Array]:
    """The time at a reading of the clock, and how fast it passes."""
    if task.system.free:
        return clock * unit, unit
    begin, pace = segment_at(task.system.program.edges(task.system.params(params)), clock)
    return begin + (clock - jnp.floor(clock)) * pace, pace


def _lives(task: Task, seen: Any, mutant: Array, stage: Array, at: Array) -> Array:
    program: Any = task.system.program
    return jax.vmap(partial(program.lives[task.species], seen, mutant, stage), out_axes=1)(at)


def rates(task: Task, given: Arrays) -> Arrays:
    """The jets of the rates and the size at the nodes of one `element`, and of the clock's pace."""

    def at_nodes(mutant: Array, params: Array, traits: Array, y: Array, unit: Array) -> Arrays:
        t, pace = _moment(task, params, given["clock"], unit)
        seen, element = _seen(task, given | {"t": t}, params, traits, y), given["element"]
        values = _lives(task, seen, mutant, element[STAGE], places(element[:, None])[0])
        return {"rates": values[:4], "pace": pace}

    return on_jets(at_nodes, *(given[name] for name in ("mutant", "params", "traits", "y", "unit")))


def levels(task: Task, given: Arrays) -> Arrays:
    """In the model itself, the levels (copies, switches) of the switches in one type's rates."""
    system, params = task.system, given["params"][0]
    rule = system.program.growth[task.species or 0]
    t, _ = _moment(task, params, given["clock"], jnp.ones(()))
    seen = _seen(task, given | {"t": t}, params, given["traits"][0], given["y"][0])
    shape = prod(rule.copies(system.morphs)), len(rule.switches)
    return {"levels": rule.levels(jnp.zeros(prod(shape)), seen, given["mutant"]).reshape(shape)}


def linearisation(task: Task, given: Arrays) -> Arrays:
    """The flow of the residents, and its Jacobian. Its many columns are quicker all at once."""
    moved = partial(_moved, task, given, given["params"][0], given["traits"][0])
    jacobian, change = jax.jacfwd(lambda y: (moved(y),) * 2, has_aux=True)(given["y"][0])
    return {"change": change, "jacobian": jacobian}


def cohorts(task: Task, given: Arrays) -> Arrays:
    """The jets of the `change`, where each morph's first elements are points, and of `lives` there.

    The first point must be at birth. With the widths of the stages, its size makes the `limits`.
    """
    program: Any = task.system.program

    def at_points(params: Array, traits: Array, y: Array) -> Arrays:
        seen, lives, found = _seen(task, given, params, traits, y), [], {}
        meshes = seen.params[-2][..., :COHORTS]
        for species, part in structured(program.outer).items():
            each = jax.vmap(partial(program.lives[species], seen), (None, 0, 0), 1)
            types = seen.morphs[species].traits[: part.stop - part.start, :-1]
            values = jax.vmap(each)(types, meshes[part, STAGE], meshes[part, LOW])
            lives.append(values[:, :3])
            found |= {f"limits {at}": own[3:, 0] for at, own in enumerate(values, part.start)}
        change = _moved(task, given, params, traits, y)
        return found | {"lives": jnp.concatenate(lives), "change": change}

    return on_jets(at_points, given["params"], given["traits"], given["y"])


def march(task: Task, given: Arrays) -> Arrays:
    """Lay elements from birth onwards, each as long as the error `tol` allows.

    An error counts by the share of a life's time, mass and offspring that is still to come, in a
    population that grows at `rate`. Bisection ends an element at any kink or jump. The rates are
    the means over the first `count` of the states given. If there is only one, an element that
    ends where development falls smoothly to zero is closed, and exact for a limit never reached.
    """
    zero = jnp.zeros(())
    now = dict.fromkeys(("stage", "low", "good", "hazard", "laid", "status", "closing"), zero)
    now |= {"bad": zero + jnp.inf, "trial": zero + 1, "totals": jnp.zeros(3), "left": zero}
    now |= {"mesh": jnp.zeros((4, MOST)), "scale": jnp.zeros(3), "met": jnp.zeros(5)}
    end = jax.lax.while_loop(lambda x: x["status"] == GOING, partial(_try, task, given), now)
    last = jnp.stack([end["stage"], end["low"], end["low"], zero])
    return {name: end[name] for name in ("status", "met", "scale")} | {
        "mesh": jnp.where(np.arange(MOST) < end["laid"], end["mesh"], last[:, None]),
        "lifetime": end["totals"][0] + end["left"],
    }


def _read(task: Task, given: Arrays, stage: Array, at: Array) -> tuple[Array, Array]:
    """The means of what `lives` gives, with no shrinking, and the least of each rate."""
    params, traits = given["params"][0], given["traits"][0]

    def one(index: Array) -> Array:
        state = {name: row_of(given[name], index) for name in ("logs", "y", "clock")}
        state["t"] = _moment(task, params, state["clock"], jnp.ones(()))[0]
        seen = _seen(task, given | state, params, traits, state["y"])
        return _lives(task, seen, given["mutant"], stage, at)

    def add(known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, total, least = known
        values = one(index)
        growing = jnp.concatenate([jnp.maximum(values[:1], 0), values[1:]])
        return index + 1, total + growing, jnp.minimum(least, values[:3])

    shape = jax.eval_shape(one, 0).shape
    start = jnp.zeros((), int), jnp.zeros(shape), jnp.full((3, len(at)), jnp.inf)
    _, total, least = jax.lax.while_loop(lambda x: x[0] < given["count"], add, start)
    return total / given["count"], least


def _tail(values: Array, first: int = -2) -> Array:
    return jnp.sum(jnp.abs(values @ SERIES[first:].T), -1)


def _try(task: Task, given: Arrays, now: Arrays) -> Arrays:
    """Test one element, and lay it or choose the next to test."""
    stage, low, tol, closing = now["stage"], now["low"], given["tol"], now["closing"] > 0
    bounded, steady = stage < given["stages"] - 1, given["count"] == 1
    room = jnp.where(bounded, 1 - low, jnp.inf)
    width = jnp.minimum(jnp.where(closing, now["closing"], now["trial"]), room)
    span = width * jnp.where(closing & steady, SHORT, 1)
    values, least = _read(task, given, stage, low + span * POINTS)
    speed, mortality, fecundity, size = values[:4]
    widths = values[4:, 0]
    sound = (
        (speed > 0) & (least[1] >= 0) & (least[2] >= 0) & (speed + mortality + fecundity < np.inf)
    )
    valid, loss, time = jnp.all(sound), mortality + given["rate"], span / speed

    hazard = CUMULATIVE @ (loss * time)
    survival = jnp.exp(-now["hazard"] - hazard)
    counted = jnp.stack([jnp.ones(len(size)), jnp.abs(size), fecundity]) * survival
    totals = now["totals"] + (counted * time) @ CUMULATIVE[-1]
    left = counted[:, -1] / jnp.maximum(loss[-1], 1e-200)
    future = jnp.where(bounded | (totals[2] < 1e-3), 1, jnp.max(left / (totals + 1e-300)))
    future = jnp.minimum(future, jnp.minimum(1e20 * survival[-1], 1))
    error = jnp.max(_tail(counted * time) / (totals + np.array([0, 1e-300, 1])))
    error += future * (_tail(loss * time) + PADE * hazard[-1] ** (2 * NODES))
    passed = valid & (error < tol) & ~closing
    pinned = now["bad"] - now["good"] <= 1e-12 * width + 1e-15 * low
    laid = passed & ((width == room) | (error > tol / 30) | pinned)

    # A limit is near where development falls. Only in a steady world is it a point.
    reach = speed[-1] * span * (POINTS[-1] - POINTS[-2]) / (speed[-2] - speed[-1])
    straight = jnp.max(jnp.abs(speed / speed[0] - (1 - SHORT * POINTS))) < 0.8 * (1 - SHORT)
    smooth = jnp.max(_tail(values[:3], NODES) / (jnp.max(values[:3], 1) + 1e-300)) < tol
    closed = closing & jnp.where(steady, valid & straight & smooth, jnp.any(speed <= 0))
    ahead = jnp.where(steady, 1, 3) * reach
    near = (reach > 0) & (width + 1.02 * ahead < room) & (steady | (reach < 0.1 * (low + width)))
    high = low + jnp.where(closed & steady, span * POINTS[-1] + reach, width)

    # A stage of no width is passed at once, and nobody passes a point where the rules fail.
    empty = jnp.any((np.arange(len(widths)) == stage) & (widths == 0))
    tiny = width <= 1e-14 * low + 1e-100
    stopped = ~closing & ~empty & (~sound[0] | tiny & ~valid) | ~jnp.all(widths >= 0)
    laid = (laid | closed | tiny & valid) & ~empty & ~stopped
    onward = laid & (width == room) | empty
    status = jnp.where(laid & (now["laid"] + 2 >= given["most"]), FULL, GOING)
    status = jnp.where(laid & (future < jnp.minimum(1e-4 * tol, 1e-8)), NEGLIGIBLE, status)
    status = jnp.where(low + width > 1e30, ENDLESS, jnp.where(closed, LIMIT, status))
    status = jnp.where(stopped, STOPPED, status)

    good = jnp.where(passed, width, now["good"])
    bad = jnp.where(passed | closing, now["bad"], width)
    trial = jnp.where(bad == jnp.inf, 4 * good, jnp.where(good == 0, bad / 4, (good + bad) / 2))
    trial = jnp.where(bad - good <= 1e-12 * good + 1e-15 * low, good, trial)
    first = jnp.cumsum(~sound) == 1
    met = jnp.sum(jnp.where(first & ~sound, jnp.vstack([least, size]), 0), 1)
    column = jnp.stack([stage, low, high, 1.0 - (closed & steady)])
    return {
        "stage": stage + onward,
        "low": jnp.where(onward, 0, jnp.where(laid, high, low)),
        "good": jnp.where(laid | empty, 0, good),
        "bad": jnp.where(laid | empty, jnp.inf, bad),
        "trial": jnp.where(
            onward, 1, jnp.where(laid, width, jnp.where(closing, now["trial"], trial))
        ),
        "closing": jnp.where(laid & near & ~onward, ahead, 0),
        "hazard": now["hazard"] + jnp.where(laid & ~closed, hazard[-1], 0),
        "totals": jnp.where(laid & ~closed, totals, now["totals"]),
        "left": jnp.where(
            stopped | closed, jnp.exp(-now["hazard"]) / jnp.maximum(loss[0], 1e-200), 0
        ),
        "laid": now["laid"] + laid,
        "mesh": jnp.where(laid & (np.arange(MOST) == now["laid"]), column[:, None], now["mesh"]),
        "scale": jnp.where(laid, jnp.max(values[:3], 1), now["scale"]),
        "met": jnp.append(met, jnp.min(widths)),
        "status": status.astype(float),
    }
