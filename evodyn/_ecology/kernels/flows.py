"""The integration of a flow, under error control of the state, its jets, the mutants and the sums.

The *clock* of a forced flow counts the segments between switches, so no step crosses a jump and the
switch times can be differentiated. That of a free flow is time divided by `unit`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels import observers
from evodyn._ecology.kernels.motion import (
    BELOW_LIMIT,
    DONE,
    INVALID,
    OVERFLOW,
    PAUSED,
    RUNNING,
    Motion,
    chosen,
    is_multiple,
    weight,
)
from evodyn._model.system import FAINT, GONE, Numbers
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.runge_kutta import Step, explicit_step, implicit_step, inverse, step_factor

TINY = 1e-280  # errors are relative down to this size
PATIENCE = 100  # trial steps that may fail, net of those that succeed, before giving up


class Flow(Motion):
    def start(self, given: Arrays) -> tuple[Arrays, Arrays]:
        system, zero = self.system, jnp.zeros(())
        z = on_jets(lambda y: self._tidy(jnp.concatenate([given["logs"], y]), True), given["y"])
        fixed, now = observers.start(self, given, self._entries(z[0]))
        fixed["edges"] = on_jets(lambda p: system.program.edges(system.params(p)), given["params"])
        if "returns" in self.watch:
            sizes = jnp.abs(given["y"][0]) + 1e3 * given["floor"]
            watched = given["watched"] / jnp.where(sizes > 0, sizes, 1)
            watched = jnp.concatenate([system.per_morph(given["watched"], jnp.max), watched])
            fixed |= {"anchor": z[0], "watched": watched}
            now["normal"] = jnp.zeros(system.size)
        counts = dict.fromkeys(("steps", "failures", "limited"), zero)
        return given | fixed, now | counts | {"z": z, "step": given["step"]}

    def step(self, given: Arrays, now: Arrays) -> Arrays:
        plan, state = (
            self._plan(given, now),
            {name: now[name] for name in ("z", "u") if name in now},
        )
        sums = {name: now[name] for name in observers.SUMS if name in now}
        sums |= {"below": now["clock"]} if "limits" in self.watch else {}
        if self.stiff:
            step = self._implicit(given, plan, state, sums, given["floor"])
        else:
            step = explicit_step(
                lambda s, x: self._field(s, given, plan, x), state, plan["h"], sums
            )
        return self._conclude(given, now, plan, step)

    def finish(self, given: Arrays, now: Arrays) -> Arrays:
        count = self.system.n_morphs

        def relative(z: Array) -> Array:
            change = z[:count] - stop_gradient(z[:count])
            return z[count:] * self.system.per_entry(jnp.exp(change), 1.0)

        ends = {"logs": now["z"][0, :count], "y": on_jets(relative, now["z"])}
        counts = {name: now[name] for name in ("step", "steps", "limited")}
        return observers.finish(self, given, now) | ends | counts

    def _entries(self, z: Array) -> Array:
        logs = z[: self.system.n_morphs]
        return self.entries(jnp.exp(jnp.where(logs > FAINT, logs, FAINT)), z[len(logs) :])

    def _tidy(self, z: Array, anew: bool = False) -> Array:
        """A state whose fractions sum to one. Unless made `anew`, they did but for rounding."""
        logs, y = z[: self.system.n_morphs], z[self.system.n_morphs :]
        totals = self.system.per_morph(y)
        totals = jnp.where(totals == 0, 1, totals)
        y = y / self.system.per_entry(totals, 1.0)
        y = stop_gradient(self.floored(y, self.is_density)) + (y - stop_gradient(y))
        return jnp.concatenate([logs + jnp.log(totals) if anew else logs, y])

    def _plan(self, given: Arrays, now: Arrays) -> Arrays:
        """The next step `h`, and the jets of its segment's beginning and pace."""
        clock, wanted, edge, segment = now["clock"], now["step"], given["stop"], jnp.zeros(())
        begin, pace, inset = 0 * given["unit"], given["unit"], 0.0
        if self.system.forced:
            segment, edges = jnp.floor(clock), given["edges"]
            periods = jnp.floor(segment / (count := edges.shape[1] - 1))
            here = np.arange(count) == segment - periods * count
            begin = periods * edges[:, -1] + jnp.sum(edges[:, :-1], axis=1, where=here)
            pace = jnp.sum(jnp.diff(edges), axis=1, where=here)
            # Stay just inside the segment, so that a rule is never read on the far side of a jump.
            inset = 2e-15 * (periods + 1) * edges[0, -1]
            wanted, edge = (
                jnp.clip(wanted, self._shortest(clock), 1 / 8),
                jnp.minimum(edge, segment + 1),
            )
        h = jnp.minimum(wanted, edge - clock)
        end = jnp.where(wanted >= edge - clock, edge, clock + h)
        times = {"begin": begin, "pace": pace, "inset": inset, "within": clock - segment}
        return {"clock": clock, "h": h, "end": end, "wanted": wanted, **times}

    def _shortest(self, clock: Array) -> Any:
        """The clock cannot place an undeclared jump in time more finely than its own rounding."""
        return 2e-15 * clock if self.system.forced else 0.0

    def _field(
        self, share: Array, given: Arrays, plan: Arrays, state: Arrays
    ) -> tuple[Arrays, Arrays]:
        system, count = self.system, self.system.n_morphs
        within, inset = plan["within"] + share * plan["h"], plan["inset"]
        counted = weight(given, plan["clock"] + share * plan["h"])

        def surroundings(numbers: Numbers, z: Array, begin: Array, pace: Array) -> Any:
            t = begin + inset + within * (pace - 2 * inset)
            return self.surroundings(given, numbers, self._entries(z), t)

        def slope(params: Array, traits: Array, z: Array, begin: Array, pace: Array) -> Any:
            y, alive = z[count:], given["logs"] > GONE / 2
            moved = system.change(surroundings(Numbers(params, traits), z, begin, pace), y)
            rates = system.per_morph(moved) / system.per_morph(y)
            change = jnp.where(
                system.per_entry(alive, True), moved - system.per_entry(rates, 0.0) * y, 0
            )
            change = jnp.concatenate([jnp.where(alive, rates, 0), change])
            return pace * change, self._entries(z), counted * pace

        def grow(u: Array, moved: Array, z: Array, begin: Array, pace: Array) -> Any:
            rate, seen = jnp.sum(moved) / jnp.sum(u), u > 1e-100
            change = pace * (moved - rate * u)
            return change, counted * pace * rate, counted * seen * change / jnp.where(seen, u, 1)

        own, slopes = (state["z"], plan["begin"], plan["pace"]), {}
        slopes["z"], entries, weights = on_jets(slope, given["params"], given["traits"], *own)
        terms = observers.integrands(self, given, weights, entries)
        if "u" in state:
            slopes["u"], terms["gains"], lags = self.invaders(
                surroundings, grow, given, state["u"], *own
            )
            terms |= {"lags": lags} if "lag" in self.watch else {}
        if "limits" in self.watch:
            terms["below"] = self._below(given, state["z"]).astype(float)
        return slopes, terms

    def _below(self, given: Arrays, z: Array) -> Array:
        logs = z[0, : self.system.n_morphs]
        return self.below(given, jnp.exp(logs), logs)

    def _implicit(
        self, given: Arrays, plan: Arrays, state: Arrays, sums: Arrays, floor: Array
    ) -> Step:
        """The residents and each mutant are solved for apart, each with its jets."""
        jets = ("params", "traits", "mutants", "begin", "pace", "z", "u")
        values = [
            {k: x[:1] if k in jets else x for k, x in one.items()} for one in (given, plan, state)
        ]
        slopes, linear = jax.linearize(
            lambda x: self._field(0 * plan["h"], values[0], values[1], x)[0], values[2]
        )
        # Inverting in each entry's own scale keeps rounding out of the tiny and the empty ones.
        ahead = jax.tree.map(lambda x, k: x + plan["h"] * k, values[2], slopes)
        sizes = {
            k: x[0].reshape(len(x[0]), -1).T
            for k, x in self._sizes(floor, values[2], ahead).items()
        }

        def column(name: str, unit: Array) -> Array:
            push = jax.tree.map(jnp.zeros_like, values[2])
            push[name] = (push[name].T + unit[:, None]).T
            return linear(push)[name][0].reshape(len(unit), -1).T

        jacobians = {
            name: jax.vmap(partial(column, name), 0, -1)(jnp.eye(size.shape[1]))
            for name, size in sizes.items()
        }

        def solver(dt: Array) -> Any:
            def inverted(jacobian: Array, size: Array) -> Array:
                ratios = size / size[:, None]
                return inverse(jnp.eye(len(size)) - dt * jacobian * ratios) / ratios

            def solve(matrices: Array, x: Array) -> Array:
                columns = x.reshape(*x.shape[:2], -1)
                return jnp.sum(matrices.transpose(1, 2, 0) * columns[:, None], 2).reshape(x.shape)

            return partial(jax.tree.map, solve, jax.tree.map(jax.vmap(inverted), jacobians, sizes))

        field = lambda share, x: self._field(share, given, plan, x)  # noqa: E731
        return implicit_step(field, state, plan["h"], sums, solver)

    def _sizes(self, floor: Array, old: Arrays, new: Arrays) -> Arrays:
        """What each error is measured against. A derivative's size adds to the value's."""
        sizes, count = {}, self.system.n_morphs
        for name, before in old.items():
            size = jnp.maximum(jnp.abs(before), jnp.abs(new[name]))
            filling = (before == 0) & (new[name] != 0)  # where no relative error can be met
            if name == "z":
                logs = jnp.where(before[0, :count] > GONE / 2, size[0, :count], 0)
                # Far down, the log density's own rounding exceeds any fixed tolerance.
                size = size.at[0].set(jnp.concatenate([1 + 1e-3 * logs, size[0, count:] + floor]))
                filling &= np.append(np.zeros(count, bool), self.is_density)
            sizes[name] = jnp.where(
                filling, 1, jnp.concatenate([size[:1], size[1:] + size[0]]) + TINY
            )
        return sizes

    def _ratio(self, given: Arrays, now: Arrays, h: Array, step: Step, sizes: Arrays) -> Array:
        """The error of a step over the tolerance. A follower that is NaN must not stop the lead."""
        lead, *jets = jnp.abs(step.error["z"]) / sizes["z"]
        if "returns" in self.watch:  # A class that is fading away needs little accuracy.
            count = self.system.n_morphs
            fading = (
                (given["watched"] == 0)
                & (now["z"][0] < 1e-10)
                & np.append([False] * count, self.is_density)
            )
            lead = jnp.where(fading, 1e-3 * lead, lead)
        others = [ratio / given["slack"] for ratio in jets]
        sums = {
            name: jnp.abs(now[name] + step.integrals[name])
            for name in ("sums", "gains")
            if name in now
        }
        if "sums" in sums:
            # Steady growth is a straight line in logs, which sets no limit on the step by itself.
            top = jnp.maximum(*(jnp.abs(self._entries(x["z"][0])) for x in (now, step.state)))
            brief = self.observed(top + given["floor"]) * step.integrals["weight"][0]
            whole = jnp.abs(now["sums"][0] + given["centre"] * now["weight"][0])
            size = whole + brief + self.observed(top) * h + TINY
            looser = jnp.maximum(given["slack"] / 100, 1)
            others.append(jnp.abs(step.integral_error["sums"][0]) / size / looser)
            others += list(
                jnp.abs(step.integral_error["sums"][1:])
                / (size + sums["sums"][1:])
                / given["slack"]
            )
        if "gains" in sums:
            size = 1 + jnp.concatenate([1e-3 * sums["gains"][:1], sums["gains"][1:]])
            others += [jnp.abs(step.integral_error["gains"]) / size / given["slack"]]
            others += [jnp.abs(step.error["u"]) / sizes["u"] / given["slack"]]
        lost = jnp.where(now["failures"] > PATIENCE / 4, 0, jnp.inf)
        worst = [jnp.max(jnp.where(x == x, x, lost)) for x in others]
        return (
            jnp.max(jnp.stack([jnp.max(jnp.where(lead == lead, lead, jnp.inf)), *worst]))
            / given["tol"]
        )

    def _conclude(self, given: Arrays, now: Arrays, plan: Arrays, step: Step) -> Arrays:
        system, h, count = self.system, plan["h"], self.system.n_morphs
        sizes = self._sizes(given["floor"], {name: now[name] for name in step.state}, step.state)
        ratio, z = self._ratio(given, now, h, step, sizes), on_jets(self._tidy, step.state["z"])
        valid = jnp.isfinite(ratio) & jnp.all(z[0] == z[0])
        accepted = valid & ((ratio <= 1) | (h <= self._shortest(now["clock"])))
        following = h * step_factor(jnp.where(valid, ratio, jnp.inf))
        following = jnp.where(
            accepted & (h < plan["wanted"]), jnp.maximum(plan["wanted"], following), following
        )
        below = False
        if "limits" in self.watch:  # The steps close in on the crossing by halving.
            below = accepted & (self._below(given, z) | (step.integrals["below"] != 0))
            accepted, following = accepted & ~below, jnp.where(below, h / 2, following)

        new = observers.note(self, now, self._entries(z[0]), z[0, :count])
        new |= {name: now[name] + step.integrals[name] for name in observers.SUMS if name in now}
        moved, turned = (jnp.max(jnp.abs(x["z"][0]) / sizes["z"][0]) for x in step.twins)
        new |= {"clock": plan["end"], "limited": now["limited"] + (turned > 2 * moved)}
        if "u" in now:
            new["u"] = jnp.concatenate(
                [self.floored(step.state["u"][:1], True), step.state["u"][1:]]
            )
        if "tangent" in self.watch:
            tangent = jnp.where(sizes["z"][0] > 2 * TINY, z[1], 0)
            size = jnp.max(jnp.abs(tangent) / sizes["z"][0])
            size = jnp.where(size > 0, size, 1)
            z, new["growth"] = jnp.stack([z[0], tangent / size]), now["growth"] + jnp.log(size)
        if "returns" in self.watch:
            new |= self._returns(given, now, plan, step, z[0])
        new = chosen(accepted, new | {"z": z}, now)

        steps, spent = now["steps"] + 1, now["steps"] + 1 >= given["budget"]
        if system.forced:  # It pauses at the end of a period, unless that is far off.
            spent &= accepted & self._in_phase(plan) | (steps >= 4 * given["budget"] + 1024)
        failures = jnp.where(valid, jnp.maximum(now["failures"] - 0.1, 0), now["failures"] + 1)
        status = jnp.where(new["clock"] >= given["stop"], DONE, jnp.where(spent, PAUSED, RUNNING))
        status = jnp.where(
            self.overflowed(new["z"][0, :count], new["z"][0, count:]), OVERFLOW, status
        )
        status = jnp.where(below & (h <= 1e-10 * plan["end"] + TINY), BELOW_LIMIT, status)
        status = jnp.where(failures > PATIENCE, INVALID, status).astype(float)
        return new | {"step": following, "steps": steps, "failures": failures, "status": status}

    def _in_phase(self, plan: Arrays) -> Array:
        return is_multiple(plan["end"], self.system.program.segments)

    def _returns(self, given: Arrays, now: Arrays, plan: Arrays, step: Step, z: Array) -> Arrays:
        """A forced orbit returns with the period, and a free one to the plane across its start."""
        old, new = ((x - given["anchor"]) * given["watched"] for x in (now["z"][0], z))
        lag = plan["end"] - given["clock"]
        if self.system.forced:
            return observers.returned(now, self._in_phase(plan), lag, jnp.sum(jnp.abs(new)))
        first, last = (plan["h"] * k["z"][0] * given["watched"] for k in step.slopes)
        normal = jnp.where(now["clock"] == given["clock"], first, now["normal"])
        # Hermite's cubic through the step, and the share of it at which it meets the plane.
        cubic = old, first, 3 * (new - old) - 2 * first - last, 2 * (old - new) + first + last
        a, b, c, d = (jnp.sum(term * normal) for term in cubic)
        s = -a / (b + c + d)
        for _ in range(2):
            s = jnp.clip(s - (a + s * (b + s * (c + s * d))) / (b + s * (2 * c + 3 * s * d)), 0, 1)
        gap = jnp.sum(jnp.abs(cubic[0] + s * (cubic[1] + s * (cubic[2] + s * cubic[3]))))
        crossed = (a < 0) & (jnp.sum(new * normal) >= 0)
        return observers.returned(now, crossed, lag - (1 - s) * plan["h"], gap) | {"normal": normal}
