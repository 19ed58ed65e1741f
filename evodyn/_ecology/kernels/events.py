"""Event location: no step of a flow straddles a switch of its rules, or of a mutant's.

Every step holds each switch on the side where it began. If a level then crosses, the step is
refused, and Newton's method aims the next ones at the crossing. There the lane takes *null steps*,
whose length is zero but has derivatives. They move its jets to the time at which the switch falls
for a neighbouring orbit, so that the clock runs `late`. The switch is then thrown, by a small
`nudge` to its level. Switches that coincide take turns, and a last null step makes up the time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.motion import Motion
from evodyn._model.system import Numbers
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.switching import Reads, side_of

NULL = 1e-30  # the length of a null step
MEMORY = 8  # steps for which a level that has crossed in a trial is aimed at
CHATTER = 30  # throws of one switch, in next to no time, that show an orbit to be sliding


class Events:
    """The switches of one lane: the residents', and then each mutant's."""

    def __init__(self, motion: Motion, given: Arrays) -> None:
        system, self.motion = motion.system, motion
        self.switches, self.own, extra = system.switches, len(system.switches), []
        if motion.species is not None:
            self.rule = system.program.growth[motion.species]
            extra = self.rule.switches * int(np.prod(self.rule.copies(system.morphs)))
            self.switches = self.switches + extra * given["mutants"].shape[-1]
        self.rounds = np.array([one.rounds for one in self.switches], bool)
        self.landmark = np.array([one.landmark for one in self.switches], bool)
        self.reads_state = np.array([Reads.STATE in one.reads for one in self.switches], bool)
        self.threshold = self.reads_state & ~self.landmark
        # The parts of the jets that can move a switch.
        self.moves_with_mutants = any(Reads.OWN in one.reads and not one.landmark for one in extra)
        moving = ["params", "traits"] + ["y"] * bool(self.threshold.any())
        moving += ["mutants"] * self.moves_with_mutants
        self.parts = max(len(given[name]) for name in moving) if not self.landmark.all() else 1

    def __len__(self) -> int:
        return len(self.switches)

    def start(self, given: Arrays) -> Arrays:
        zero, each = jnp.zeros(()), jnp.zeros(len(self))
        now = {"nudges": each, "aimed": each, "late": jnp.zeros(self.parts)}
        now |= {"reach": zero + jnp.inf, "hop": zero, "turns": zero}
        if "mutants" in given:
            now["blur"] = jnp.zeros(given["mutants"].shape[-1])
        if self.reads_state.any():
            now |= {"slope": jnp.zeros(self.motion.system.size), "chatter": each, "mark": each}
        return now

    def levels(
        self, given: Arrays, numbers: Numbers, mutants: Any, entries: Array, t: Array, nudges: Array
    ) -> Array:
        seen = self.motion.surroundings(given, numbers, entries, t)
        levels = [self.motion.system.levels(seen, nudges[: self.own])]
        if len(self) > self.own:
            each = jax.vmap(self.rule.levels, (-1, None, -1))
            levels.append(each(self.of_mutants(given, nudges), seen, mutants).ravel())
        return jnp.concatenate(levels)

    def of_mutants(self, given: Arrays, values: Array) -> Array:
        """The mutants' part of one value for each switch, with the mutants on the last axis."""
        count = given["mutants"].shape[-1]
        return values[self.own :].reshape(count, (len(self) - self.own) // count).T

    def planned(
        self, given: Arrays, now: Arrays, plan: Arrays, place: Callable[..., Any]
    ) -> Arrays:
        """What to change in the plan of a step. `place(begin, pace, late, z)` is (entries, t)."""

        def levels(params: Array, traits: Array, mutants: Any, *moment: Array) -> Array:
            entries, t = place(*moment)
            return self.levels(given, Numbers(params, traits), mutants, entries, t, now["nudges"])

        jets = given["params"], given["traits"], given.get("mutants", np.zeros(1))
        jets = [
            x[: self.parts] for x in (*jets, plan["begin"], plan["pace"], now["late"], now["z"])
        ]
        *fixed, late, z = (jet[0] for jet in jets)

        def change(*direction: Array) -> Array:
            return jax.jvp(lambda *x: levels(*fixed, *x), (late, z), direction)[1]

        level, *moved = on_jets(levels, *jets)
        rate, grain = change(jnp.ones(()), now.get("slope", 0 * z)), 0 * level
        if self.reads_state.any():  # the rounding of the state, as each level feels it
            sizes = (jnp.abs(z) + (np.arange(len(z)) < self.motion.system.n_morphs)) * 1e-14
            grain = jnp.abs(change(jnp.zeros(()), sizes * np.cos(1 + np.arange(len(z)) ** 1.7)))

        sides, tiny = side_of(level, self.rounds), plan["tiny"]
        upward = jnp.where(self.rounds, rate > 0, sides == 0)
        speed = jnp.where(upward, rate, -rate)
        gap = jnp.abs(jnp.where(self.rounds, sides + upward, 0) - level)
        distance = jnp.where(speed > 0, gap / speed, jnp.inf)
        band = tiny + jnp.where(speed > 0, jnp.minimum(grain / speed, 1e-9 * plan["wanted"]), 0)
        aimed, cornered = now["aimed"] > 0, (now["aimed"] == MEMORY) & (now["reach"] <= tiny)
        due = (distance <= now["hop"]) | aimed & (distance <= band) | cornered
        null = jnp.any(due) | (now["hop"] > 0)
        aims = distance - band / 2
        h = jnp.minimum(jnp.min(jnp.where(aimed, aims, jnp.inf)), now["reach"])
        short, h = null | (h < plan["h"]), jnp.where(null, NULL, jnp.fmin(h, plan["h"]))

        # How much later each switch falls for a neighbouring orbit. The first that is due leads.
        counts = due & ~self.landmark & (speed > 0)
        delays = jnp.where(counts, -jnp.stack([0 * level, *moved]) / rate, 0)
        lead = counts & (jnp.cumsum(counts) == 1)
        shift = jnp.where(jnp.any(due), jnp.sum(jnp.where(lead, delays, 0), 1), -now["late"])
        apart = jnp.abs(delays - shift[:, None]) > 1e-9 * jnp.abs(now["late"] + shift)[:, None]
        aligned = (now["turns"] + 1 >= self.parts.bit_length() - 1) | jnp.all(shift == 0)
        thrown = due & aligned & (self.landmark | ~counts | ~jnp.any(apart[1:], 0))
        upward = jnp.where(self.rounds, level - sides > 0.5, upward)
        push = self._margins(level, sides) + band * jnp.abs(rate) + 4e-16 * jnp.abs(level) + 1e-290
        return {
            "h": h,
            "end": jnp.where(short, now["clock"] + h, plan["end"]),
            # Once a switch is thrown, the rules are read beyond it, as they may be NaN before.
            "late": jnp.concatenate([now["hop"][None], now["late"][1:]]),
            "beyond": now["hop"] * now.get("slope", 0.0),
            "haste": jnp.concatenate([jnp.ones(1), jnp.where(null, shift[1:] / NULL, 0)]),
            "sides": sides,
            "null": null,
            "short": short,
            "events": {
                **{"level": level, "grain": grain, "aims": aims, "band": band, "shift": shift},
                **{"due": jnp.any(due), "thrown": thrown, "push": jnp.where(upward, push, -push)},
            },
        }

    def crossings(self, given: Arrays, now: Arrays, plan: Arrays, points: Array) -> Arrays:
        """Which levels `crossed` at one of the points of a trial step: its entries, then t."""
        numbers, count = Numbers(given["params"][0], given["traits"][0]), points.shape[1] - 1
        mutants, sides, seen = given.get("mutants", [None])[0], plan["sides"], plan["events"]

        def least(known: tuple[Array, Array], point: Array) -> Any:
            level = self.levels(given, numbers, mutants, point[:count], point[count], now["nudges"])
            margins = self._margins(level, sides)
            return (jnp.where(margins < known[0], margins, known[0]), level), None

        first = self._margins(seen["level"], sides)
        (worst, last), _ = jax.lax.scan(least, (first, first), points)
        # A level that only wavers in its last digits, as at rest on a threshold, has not crossed.
        clear = plan["short"] | (first - worst >= 100 * seen["grain"])
        crossed = (worst < 0) & clear & ~plan["null"] & (~self.landmark | (first > 0))
        share = jnp.min(jnp.where(crossed, first / (first - worst), 1))
        return {"crossed": crossed, "share": share, "last": last}

    def concluded(
        self, now: Arrays, plan: Arrays, found: Arrays, accepted: Array, slope: Array
    ) -> Arrays:
        """The lane's next notes. `slope` is that of its state where it now stands."""
        seen, null, h, crossed = plan["events"], plan["null"], plan["h"], found["crossed"]
        thrown, refused, moved = seen["thrown"], jnp.any(crossed), accepted & ~null
        plain = side_of(found["last"] - now["nudges"], self.rounds) == plan["sides"]
        nudges = jnp.where(moved & plain, 0, now["nudges"]) + jnp.where(thrown, seen["push"], 0)
        aimed = jnp.where(refused, MEMORY * crossed, jnp.maximum(now["aimed"] - moved, 0))
        # Where Newton's method would not shorten the step, the secant's correction is doubled.
        foreseen = jnp.min(jnp.where(crossed, seen["aims"], jnp.inf)) < h
        share = jnp.clip(2 * found["share"] - 1, 0.2, jnp.where(h >= now["reach"], 0.5, 1))
        reach = jnp.where(foreseen, h, jnp.maximum(share * h - plan["tiny"], 0.2 * h))
        kept = jnp.where(jnp.any(aimed > 0) & ~jnp.any(thrown), now["reach"], jnp.inf)
        hop = jnp.maximum(now["hop"], jnp.max(jnp.where(thrown, seen["band"], 0)))
        new = {"aimed": aimed, "reach": jnp.where(refused, reach, kept)}
        new |= {"nudges": nudges, "hop": jnp.where(seen["due"], hop, 0)}
        new["late"] = jnp.where(seen["due"], now["late"] + seen["shift"], 0)
        new["turns"] = jnp.where(seen["due"] & ~jnp.any(thrown), now["turns"] + 1, 0)
        if self.reads_state.any():
            # It counts the throws at one whole number, and fades within a fiftieth of a step.
            old = now["chatter"] / (1 + 50 * moved * h / plan["wanted"])
            mark = jnp.where(thrown & self.rounds, jnp.floor(seen["level"] + 0.5), now["mark"])
            chatter = jnp.where(mark == now["mark"], old, 0) + (thrown & self.threshold)
            new |= {"slope": slope, "chatter": chatter, "mark": mark}
        return new

    def hop(self, now: Arrays, plan: Arrays) -> Array:
        """How far the lane skips, when the last null step of an event ends."""
        ends = plan["null"] & ~plan["events"]["due"] & (plan["room"] > 4 * now["hop"])
        return jnp.where(ends, now["hop"], 0)

    def across(self, now: Arrays, plan: Arrays, new: Arrays, gained: Array) -> Arrays:
        """The mutants' `gains` in a hop, and their `blur`: what the doubt in its time may cost."""
        rates = jnp.where(plan["null"], gained[0] / NULL, 0)
        return {
            "gains": new["gains"].at[0].add(self.hop(now, plan) * rates),
            "blur": now["blur"] + jnp.maximum(now["hop"], plan["tiny"]) * jnp.abs(rates),
        }

    def sliding(self, now: Arrays) -> Array:
        """The index of a resident's switch along which the orbit slides, or −1."""
        if not self.threshold[: self.own].any():
            return -jnp.ones(())
        chatters = now["chatter"][: self.own] > CHATTER
        return jnp.max(jnp.where(chatters, np.arange(float(self.own)), -1))

    def _margins(self, level: Array, sides: Array) -> Array:
        """How far each level is within its side: negative if and only if it is outside."""
        strict = 1e-300 * ~self.landmark
        within = jnp.minimum(level - sides, sides + 1 - level - strict)
        return jnp.where(self.rounds, within, jnp.where(sides > 0, level - strict, -level))
