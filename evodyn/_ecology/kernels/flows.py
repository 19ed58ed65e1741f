"""The integration of a flow, under error control of the state, its jets, the mutants and the sums.

The *clock* of a forced flow counts the segments between its pulses and declared switches, so that
their times can be differentiated. That of a free flow is time divided by `unit`. The switches that
are found in the rules are `events`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels import observers
from evodyn._ecology.kernels.events import Events
from evodyn._ecology.kernels.motion import (
    BELOW_LIMIT,
    DONE,
    INVALID,
    OVERFLOW,
    PAUSED,
    RUNNING,
    SLIDING,
    Motion,
    chosen,
    is_multiple,
    segment_at,
    weight,
)
from evodyn._ecology.kernels.pulses import pulsed
from evodyn._model.system import GONE, Numbers
from evodyn._numerics.jets import on_jets, value_and_jacobian
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.runge_kutta import Step, explicit_step, implicit_step, row_of, step_factor

TINY = 1e-280  # errors are relative down to this size
_MOMENT = "begin", "pace", "late", "haste"
COLLAPSE = 10.0  # e-folds by which a tangent has shrunk before its log is followed
PATIENCE = 100  # trial steps that may fail, net of those that succeed, before giving up


class Flow(Motion):
    def start(self, given: Arrays) -> tuple[Arrays, Arrays]:
        system, zero = self.system, jnp.zeros(())
        self.events = Events(self, given)
        if (more := self.events.parts - len(given["y"])) > 0:
            given = given | {"y": jnp.pad(given["y"], ((0, more), (0, 0)))}
        z = on_jets(lambda y: self._tidy(jnp.concatenate([given["logs"], y]), True), given["y"])
        fixed, now = observers.start(self, given, self.entries_at(z[0]))
        fixed["edges"] = on_jets(lambda p: system.program.edges(system.params(p)), given["params"])
        if system.program.places:
            fixed["places"] = system.program.places(system.params(given["params"][0]))
        if self.events:
            now |= self.events.start(given)
        if "returns" in self.watch:
            sizes = jnp.abs(given["y"][0]) + 1e3 * given["floor"]
            watched = given["watched"] / jnp.where(sizes > 0, sizes, 1)
            watched = jnp.concatenate([system.per_morph(given["watched"], jnp.max), watched])
            fixed |= {"anchor": z[0], "watched": watched}
            now["normal"] = jnp.zeros(system.size)
        if "tangent" in self.watch and system.forced:
            now["collapsing"] = zero
        counts = dict.fromkeys(("steps", "failures", "limited"), zero)
        return given | fixed, now | counts | {"z": z, "step": given["step"]}

    def step(self, given: Arrays, now: Arrays) -> Arrays:
        """The residents take a step, and then each mutant takes the same one among them."""
        plan, z = self._plan(given, now), now["z"]
        sums = {name: now[name] for name in ("weight", "sums", "squares") if name in now}
        sums |= {"below": now["clock"]} if "limits" in self.watch else {}
        if "collapsing" in now:
            sums["shrinking"], sizes = now["growth"], self._sizes(given["floor"], z, z)[0]
            counted = (now["collapsing"] > 0) & ~plan["null"] & (sizes > 2 * TINY)
            plan["metric"] = jnp.where(counted, 1 / sizes, 0)
        jets = given["params"], given["traits"], *(plan[k] for k in _MOMENT)
        noted = len(z) if "u" in now else bool(self.events)
        note = (int(noted), self.system.n_entries + 3)
        sizes = partial(self._sizes, given["floor"])
        step = self._stepped(
            partial(self._residents, given, plan), jets, z, plan["h"], sums, note, sizes
        )
        ratios, new = self._ratios(given, now, plan["h"], step), {}
        if "u" in now:
            sides = [self.events.of_mutants(given, plan["sides"])] if self.events else []
            new, ratio = self.over_mutants(
                partial(self._invade, given, plan["h"], step.notes), given, now, *sides
            )
            ratios.append(ratio / given["slack"])
            gained = new["gains"]
            new |= {name: now[name] + new[name] for name in ("gains", "lags") if name in new}
            new |= self.events.across(now, plan, new, gained) if self.events else {}
        # A follower that is NaN must not stop the residents.
        lost = [jnp.inf] + [jnp.where(now["failures"] > PATIENCE / 4, 0, jnp.inf)] * (
            len(ratios) - 1
        )
        worst = [jnp.max(jnp.where(x == x, x, y)) for x, y in zip(ratios, lost, strict=True)]
        return self._conclude(given, now, plan, step, new, jnp.max(jnp.stack(worst)) / given["tol"])

    def _stepped(
        self, field: Any, jets: Any, y: Array, h: Array, sums: Arrays, note: Any, sizes: Any
    ) -> Step:
        """A step of `field(jets, index, share, y)`. One Jacobian serves every part of the jet."""
        if not self.stiff:
            return explicit_step(partial(field, jets), y, h, sums, note)
        values = [jet[:1] for jet in jets]
        slope, jacobian = value_and_jacobian(lambda x: field(values, 0, 0 * h, x[None])[0][0], y[0])
        scale = sizes(y[:1], y[:1] + h * slope)
        return implicit_step(partial(field, jets), y, h, sums, note, jacobian, scale[0])

    def finish(self, given: Arrays, now: Arrays) -> Arrays:
        count = self.system.n_morphs

        def relative(z: Array) -> Array:
            change = z[:count] - stop_gradient(z[:count])
            return z[count:] * self.system.per_entry(jnp.exp(change), 1.0)

        ends = {"logs": now["z"][0, :count], "y": on_jets(relative, now["z"])}
        counts = {name: now[name] for name in ("step", "steps", "limited")}
        return observers.finish(self, given, now) | ends | counts

    def _tidy(self, z: Array, anew: bool = False) -> Array:
        """A state whose fractions sum to one. Unless made `anew`, they did but for rounding."""
        logs, y = z[: self.system.n_morphs], z[self.system.n_morphs :]
        totals = self.system.per_morph(y)
        totals = jnp.where(totals == 0, 1, totals)
        y = y / self.system.per_entry(totals, 1.0)
        y = stop_gradient(self.floored(y, self.is_density)) + (y - stop_gradient(y))
        return jnp.concatenate([logs + jnp.log(totals) if anew else logs, y])

    def _plan(self, given: Arrays, now: Arrays) -> Arrays:
        """The next step `h`, and the jets of its segment's beginning and pace.

        A forced flow remembers its step as a share of the period, which `scale` turns into clock.
        """
        clock, wanted, edge, segment = now["clock"], now["step"], given["stop"], jnp.zeros(())
        begin, pace, inset, scale, plan = 0 * given["unit"], given["unit"], 0.0, 1.0, {}
        tiny = 4e-15 * (clock + wanted)  # The clock cannot place a jump more finely.
        if self.system.forced:
            segment, edges = jnp.floor(clock), given["edges"]
            periods = jnp.floor(segment / (count := edges.shape[1] - 1))
            begin, pace = segment_at(edges, clock)
            # Stay just inside the segment, so that a rule is never read on the far side of a jump.
            inset = jnp.minimum(2e-15 * (periods + 1) * edges[0, -1], pace[0] / 4)
            scale = 1 / jnp.maximum(pace[0] / edges[0, -1], 1e-9)
            tiny = 2e-15 * (clock + (periods + 1) * scale)
            longest = jnp.minimum(given["longest"] * scale, 1 / 8)
            wanted = jnp.where(pace[0] > 0, jnp.clip(wanted * scale, tiny, longest), 1)
            edge, plan["segment"] = jnp.minimum(edge, segment + 1), segment - periods * count
        h = jnp.minimum(wanted, edge - clock)
        plan |= {"end": jnp.where(wanted >= edge - clock, edge, clock + h), "room": edge - clock}
        plan |= {"begin": begin, "pace": pace, "inset": inset, "within": clock - segment}
        plan |= {"clock": clock, "h": h, "wanted": wanted, "scale": scale, "tiny": tiny}
        plan |= {"late": np.zeros(1), "haste": np.ones(1), "null": np.False_, "short": np.False_}
        if self.events:
            plan |= self.events.planned(given, now, plan, partial(self._place, plan))
        return plan

    def _place(self, plan: Arrays, begin: Array, pace: Array, ahead: Array, z: Array) -> Any:
        """The entries of a state, and the time when the clock is `ahead` of the step's start."""
        within, inset = plan["within"] + ahead, plan["inset"]
        return self.entries_at(z), begin + inset + within * (pace - 2 * inset)

    def _residents(
        self, given: Arrays, plan: Arrays, jets: Any, _: Any, share: Array, z: Array
    ) -> Any:
        """Their field. A note holds the entries, the time, its pace, and an average's weight."""
        system, count = self.system, self.system.n_morphs

        def slope(params: Array, traits: Array, *moment: Array) -> Any:
            begin, pace, late, haste, z = moment
            y, alive, ahead = z[count:], given["logs"] > GONE / 2, late + share * plan["h"] * haste
            entries, t = self._place(plan, begin, pace, ahead, z + plan.get("beyond", 0.0))
            seen = self.surroundings(given, Numbers(params, traits), entries, t)
            moved = system.change(seen, y, plan.get("sides"))
            rates = system.per_morph(moved) / system.per_morph(y)
            change = jnp.where(
                system.per_entry(alive, True), moved - system.per_entry(rates, 0.0) * y, 0
            )
            change, pace = jnp.concatenate([jnp.where(alive, rates, 0), change]), pace * haste
            counted = weight(given, plan["clock"] + ahead)
            return pace * change, jnp.concatenate([entries, jnp.stack([t, pace, counted * pace])])

        slopes, note = on_jets(slope, *jets, z)
        terms = observers.integrands(self, given, note[:, -1], note[:, :-3])
        if "metric" in plan and len(z) > 1:
            # In a stiff season the tangent may collapse. Its log is then integrated in its stead.
            tangent, push = z[1] * plan["metric"], slopes[1] * plan["metric"]
            rate = jnp.sum(tangent * push) / (jnp.sum(tangent**2) + TINY)
            slopes, terms["shrinking"] = slopes.at[1].add(-rate * z[1]), rate
        if "limits" in self.watch:
            terms["below"] = self._below(given, z).astype(float)
        return slopes, terms, note if self.species is not None else note[: bool(self.events)]

    def _invade(
        self,
        given: Arrays,
        h: Array,
        notes: Array,
        mutants: Array,
        u: Array,
        gains: Array,
        *sides: Array,
    ) -> Any:
        """The step of a group of mutants, whose fractions are one state, and the error of each."""
        shape, old = u.shape, u.reshape(len(u), -1)

        def grow(params: Array, traits: Array, mutants: Array, note: Array, u: Array) -> Any:
            (t, pace, counted), u = note[-3:], u.reshape(shape[1:])
            seen = self.surroundings(given, Numbers(params, traits), note[:-3], t)
            moved = jax.vmap(partial(self.grown, seen), -1, -1)(mutants, u, *sides)
            rate, present = jnp.sum(moved, 0) / jnp.sum(u, 0), u > 1e-100
            change, terms = moved - rate * u, {"gains": counted * rate}
            if "lag" in self.watch:
                terms["lags"] = counted * present * change / jnp.where(present, u, 1)
            return pace * change.ravel(), terms

        def field(jets: Any, index: Array, _: Array, u: Array) -> Any:
            return *on_jets(grow, *jets, row_of(notes, index)[: len(u)], u), jnp.zeros(0)

        sums = {"gains": gains} | ({"lags": u} if "lag" in self.watch else {})
        jets = given["params"], given["traits"], mutants
        step = self._stepped(field, jets, old, h, sums, (0,), _relative)
        u, total = step.state.reshape(shape), gains + step.integrals["gains"]
        new = step.integrals | {"u": jnp.concatenate([self.floored(u[:1], True), u[1:]])}
        size = 1 + jnp.abs(total) * np.append(1e-3, np.ones(len(u) - 1))[:, None]
        errors = (jnp.abs(step.error) / _relative(old, step.state)).reshape(-1, shape[-1])
        return new, jnp.max(jnp.vstack([errors, jnp.abs(step.integral_error["gains"]) / size]), 0)

    def _below(self, given: Arrays, z: Array) -> Array:
        logs = z[0, : self.system.n_morphs]
        return self.below(given, jnp.exp(logs), logs)

    def _sizes(self, floor: Array, old: Array, new: Array) -> Array:
        """What each error in the residents' state is measured against."""
        count = self.system.n_morphs
        logs = jnp.where(old[0, :count] > GONE / 2, jnp.abs(old[0, :count]), 0)
        # Far down, the log density's own rounding exceeds any fixed tolerance.
        tops = jnp.maximum(jnp.abs(old[1:, :count]), jnp.abs(new[1:, :count]))
        logs = 1 + 1e-3 * logs + jnp.pad(tops, ((1, 0), (0, 0)))
        return jnp.hstack([logs, _relative(old[:, count:], new[:, count:], floor, self.is_density)])

    def _ratios(self, given: Arrays, now: Arrays, h: Array, step: Step) -> list[Array]:
        """The errors of the residents' step, their state's first, each over its size."""
        lead, *jets = jnp.abs(step.error) / self._sizes(given["floor"], now["z"], step.state)
        if "returns" in self.watch:  # A class that is fading away needs little accuracy.
            fraction = np.append([False] * self.system.n_morphs, self.is_density)
            lead = jnp.where(
                fraction & (given["watched"] == 0) & (now["z"][0] < 1e-10), 1e-3 * lead, lead
            )
        ratios = [lead, *(ratio / given["slack"] for ratio in jets)]
        if "collapsing" in now:
            size = 1 + 100 * jnp.abs(step.integrals["shrinking"])
            ratios.append(jnp.abs(step.integral_error["shrinking"]) / size / given["slack"])
        if "sums" in now:
            # Steady growth is a straight line in logs, which sets no limit on the step by itself.
            top = jnp.maximum(*(jnp.abs(self.entries_at(z[0])) for z in (now["z"], step.state)))
            brief = self.observed(top + given["floor"]) * step.integrals["weight"][0]
            whole = jnp.abs(now["sums"][0] + given["centre"] * now["weight"][0])
            # The sums are measured from the centre, and so cannot resolve a trough far below it.
            size = whole + brief + (self.observed(top) + 1e-4 * jnp.abs(given["centre"])) * h + TINY
            value, *slopes = jnp.abs(step.integral_error["sums"])
            ratios.append(value / size / jnp.maximum(given["slack"] / 100, 1))
            totals = jnp.abs(now["sums"] + step.integrals["sums"])[1:]
            ratios += [
                x / (size + total) / given["slack"] for x, total in zip(slopes, totals, strict=True)
            ]
        return ratios

    def _conclude(
        self, given: Arrays, now: Arrays, plan: Arrays, step: Step, new: Arrays, ratio: Array
    ) -> Arrays:
        system, h, count = self.system, plan["h"], self.system.n_morphs
        sizes, z = (
            self._sizes(given["floor"], now["z"], step.state)[0],
            on_jets(self._tidy, step.state),
        )
        valid = (jnp.isfinite(ratio) | plan["null"]) & jnp.all(z[0] == z[0])
        accepted = valid & ((ratio <= 1) | (h <= plan["tiny"]))
        following = h * step_factor(jnp.where(valid, ratio, jnp.inf))
        cut = accepted & (h < plan["wanted"])
        following, below = jnp.where(cut, jnp.maximum(plan["wanted"], following), following), False
        end, crossed, crossings = plan["end"], False, {}
        if self.events:
            entries, t = self._place(plan, plan["begin"][0], plan["pace"][0], h, z[0])
            points = jnp.vstack([step.notes[:, 0, :-2], jnp.append(entries, t)])
            crossings = self.events.crossings(given, now, plan, points)
            crossed, hop = jnp.any(crossings["crossed"]), self.events.hop(now, plan)
            # Beyond a switch a rule may be NaN, which says nothing of the step before it.
            following = jnp.where(crossed & ~valid & plan["short"], plan["wanted"], following)
            accepted, end = accepted & ~crossed, end + hop
            z = z.at[0].add(hop * step.slopes[1][0])
        if "limits" in self.watch:  # The steps close in on the crossing by halving.
            below = accepted & (self._below(given, z) | (step.integrals["below"] != 0))
            accepted, following = accepted & ~below, jnp.where(below, h / 2, following)

        new |= observers.note(self, now, self.entries_at(z[0]), z[0, :count])
        new |= {name: now[name] + x for name, x in step.integrals.items() if name in now}
        moved, turned = (jnp.max(jnp.abs(x[0]) / sizes) for x in step.twins)
        new |= {"clock": end, "z": z, "limited": now["limited"] + (turned > 2 * moved)}
        faulty = False
        if "places" in given:
            here = (given["places"] == plan["segment"]) & (end == jnp.floor(now["clock"]) + 1)
            which = jnp.sum(np.arange(len(here)) * 1.0, where=here)
            after = pulsed(self, given, now | new, which, plan["begin"] + plan["pace"])
            faulty = after.pop("faulty") & accepted & jnp.any(here)
            new = chosen(jnp.any(here) & ~faulty, after, now | new)
            z = new["z"]
            sizes = self._sizes(given["floor"], z, z)[0]
        if "tangent" in self.watch:
            tangent = jnp.where(sizes > 2 * TINY, z[1], 0)
            size = jnp.max(jnp.abs(tangent) / sizes)
            size = jnp.where(size > 0, size, 1)
            size = jnp.where(plan["null"], 1, size)  # as `late` belongs to the same tangent
            growth = jnp.log(size) + step.integrals.get("shrinking", 0)
            z, new["growth"] = jnp.stack([z[0], tangent / size]), now["growth"] + growth
            if "collapsing" in now:
                new["collapsing"] = 1.0 * ((growth < -0.1) & (new["growth"] < -COLLAPSE))
        if "returns" in self.watch:
            new |= self._returns(given, now, plan, step, z[0])
        new = chosen(accepted, new | {"z": z}, now)
        if self.events:
            slope = jnp.where(accepted, step.slopes[1][0], step.slopes[0][0])
            new |= self.events.concluded(now, plan, crossings, accepted, slope)

        steps, spent = now["steps"] + 1, now["steps"] + 1 >= given["budget"]
        if system.forced or self.events:  # It pauses at a period's end, unless that is far off.
            apt = accepted & ~plan["short"] & (self._in_phase(plan) if system.forced else True)
            spent &= apt | (steps >= 4 * given["budget"] + 1024) & ~plan["null"]
        failures = jnp.where(
            valid | crossed, jnp.maximum(now["failures"] - 0.1, 0), now["failures"] + 1
        )
        status = jnp.where(new["clock"] >= given["stop"], DONE, jnp.where(spent, PAUSED, RUNNING))
        status = jnp.where(
            self.overflowed(new["z"][0, :count], new["z"][0, count:]), OVERFLOW, status
        )
        status = jnp.where(below & (h <= 1e-10 * plan["end"] + TINY), BELOW_LIMIT, status)
        status = jnp.where((failures > PATIENCE) | faulty, INVALID, status).astype(float)
        if self.events:
            sliding = self.events.sliding(new)
            status = jnp.where(sliding >= 0, SLIDING + sliding, status)
        following = jnp.where(plan["pace"][0] > 0, following / plan["scale"], now["step"])
        return new | {"step": following, "steps": steps, "failures": failures, "status": status}

    def _in_phase(self, plan: Arrays) -> Array:
        return is_multiple(plan["end"], self.system.program.segments) & ~plan["short"]

    def _returns(self, given: Arrays, now: Arrays, plan: Arrays, step: Step, z: Array) -> Arrays:
        """A forced orbit returns with the period, and a free one to the plane across its start."""
        old, new = ((x - given["anchor"]) * given["watched"] for x in (now["z"][0], z))
        lag = plan["end"] - given["clock"]
        if self.system.forced:
            due = self._in_phase(plan) & is_multiple(given["clock"], self.system.program.segments)
            return observers.returned(now, due, lag, jnp.sum(jnp.abs(new)))
        first, last = (plan["h"] * k[0] * given["watched"] for k in step.slopes)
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


def _relative(old: Array, new: Array, floor: Any = 0.0, is_fraction: Any = True) -> Array:
    """The size of each entry of a jet, to which a derivative adds that of its value."""
    size = jnp.maximum(jnp.abs(old), jnp.abs(new))
    size = size[0] + floor + TINY + jnp.pad(size[1:], ((1, 0), (0, 0)))
    # No relative error can be met in a class that is just being filled.
    return jnp.where((old == 0) & (new != 0) & is_fraction, 1, size)
