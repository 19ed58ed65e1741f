"""Event location: no step of a flow straddles a switch of its rules, or of a mutant's.

Every step holds each switch on the side where it began. If a level then crosses, the step is
refused, and Newton's method aims the next ones at the crossing. There the lane takes *null steps*,
whose length is zero but has derivatives. They move its jets to the time at which the switch falls
for a neighbouring orbit, so that the clock runs `late`. The switch is then *thrown*, by a small
`nudge` to its level. Switches that coincide take turns, and a last null step makes up the time. The
lane then *hops* over the doubt in the time of the crossing.

`_numerics/switching.py` defines levels, sides and landmarks.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.entries import entries_at
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.mutants import Invasion
from evodyn._ecology.kernels.planning import Plan
from evodyn._model.system import Numbers
from evodyn._numerics.jets import on_jets, order_of
from evodyn._numerics.samples import irregular
from evodyn._numerics.switching import Reads, Switch, side_of

NULL = 1e-30  # the length of a null step

# Closing in on a crossing.
MEMORY = 8  # steps for which a level that has crossed in a trial is aimed at
LEAST_CUT = 0.2  # of a refused step: the least that the next one is
HALVING = 0.5  # and the most, if that step had been cut already

# Rounding.
STATE_ROUNDING = 1e-14  # relative, after the many stages of a step
WAVERING = 100  # times its rounding that a level must move for a crossing to be real
WIDEST_BAND = 1e-9  # of a step: the most doubt in a crossing's time, however slow the level
LEVEL_ROUNDING = 4e-16  # relative: a nudge must change the last digit of a level
LEAST_NUDGE = 1e-290  # and that of a level at zero
LEAST_MARGIN = 1e-300  # A level of exactly zero lies on the lower side.
TOGETHER = 1e-9  # relative: switches whose delays agree so well fall at the same time
HOP_ROOM = 4  # hops that must fit before the end of a segment, for one to be taken

# Sliding.
CHATTER = 30  # throws of one switch, in next to no time, that show an orbit to be sliding
FORGETTING = 50  # The count of throws fades in one such part of a step.

# A level that is constant but for rounding, such as a sum of frequencies, crosses in every trial.
# A true peak takes whole steps to pass, so a landmark that is thrown so often without one is noise.
RESTLESS = 4


class StateWatch(NamedTuple):
    """What is kept only if a level reads the state."""

    slope: Array  # of the state, where the lane stands
    chatter: Array  # how often each threshold was thrown of late
    mark: Array  # the whole number at which that happened, for a rounding
    unrest: Array  # how often each landmark in the state was thrown since the last whole step


class EventState(NamedTuple):
    nudges: Array  # added to each level
    aimed: Array  # for how many more steps each level is aimed at
    reach: Array  # the longest step that may be tried meanwhile
    late: Array  # the jet of how far the null steps have moved the clock
    hop: Array  # the doubt in the times of the switches that were just thrown
    turns: Array  # null steps since one was thrown
    watch: StateWatch | None


class Levels(NamedTuple):
    """Each level at the start of a step."""

    jet: Array
    rate: Array  # on the clock
    rounding: Array  # that of the state, as the level feels it


class Approach(NamedTuple):
    """How each level is heading for the edge of its side, in units of the clock."""

    sides: Array
    upward: Array
    speed: Array
    distance: Array
    band: Array  # the doubt in that distance


class Outlook(NamedTuple):
    """What was foreseen when a step was planned."""

    before: EventState
    levels: Levels
    approach: Approach
    aims: Array  # the step that would end just short of each crossing
    is_due: Array  # whether the lane stands on a crossing
    shift: Array  # the jet of how far this null step moves the clock
    thrown: Array
    pushes: Array  # the nudge that throws each switch


class Crossings(NamedTuple):
    """What a trial step met."""

    crossed: Array  # which levels
    share: Array  # of the step before the first of them, by a secant
    last: Array  # the levels at its end


class Events:
    """The switches of one lane: the residents', and then each mutant's."""

    def __init__(self, lane: Lane, of_residents: list[Switch], of_mutants: list[Switch]) -> None:
        self.lane = lane
        self.n_residents = len(of_residents)
        switches = of_residents + of_mutants
        self.count = len(switches)
        self.rounds = np.array([one.rounds for one in switches])
        self.landmark = np.array([one.landmark for one in switches])
        self.reads_state = np.array([Reads.STATE in one.reads for one in switches])
        self.threshold = self.reads_state & ~self.landmark

        # Null steps need the parts of every jet that can move a switch.
        movers = [lane.params, lane.traits]
        if self.threshold.any():
            movers.append(lane.y)
        if lane.mutants and any(Reads.OWN in one.reads and not one.landmark for one in of_mutants):
            movers.append(lane.mutants.traits)
        self.parts = 1 if self.landmark.all() else max(map(len, movers))

    @classmethod
    def of(cls, lane: Lane) -> "Events | None":
        system = lane.system
        of_mutants: list[Switch] = []
        if lane.mutants:
            rule = system.program.growth[lane.task.species or 0]
            copies = prod(rule.copies(system.morphs)) * lane.mutants.traits.shape[-1]
            of_mutants = rule.switches * copies
        if not (system.switches or of_mutants):
            return None
        return cls(lane, system.switches, of_mutants)

    def init(self) -> EventState:
        zero = jnp.zeros(())
        zeros = jnp.zeros(self.count)
        watch = None
        if self.reads_state.any():
            watch = StateWatch(jnp.zeros(self.lane.system.size), zeros, zeros, zeros)
        return EventState(
            nudges=zeros,
            aimed=zeros,
            reach=jnp.full((), np.inf, float),
            late=jnp.zeros(self.parts),
            hop=zero,
            turns=zero,
            watch=watch,
        )

    def of_mutants(self, values: Array) -> Array:
        """The mutants' part of one value for each switch, with the mutants on the last axis."""
        assert self.lane.mutants is not None
        mutants = self.lane.mutants.traits.shape[-1]
        each = (self.count - self.n_residents) // mutants
        return values[self.n_residents :].reshape(mutants, each).T

    # Before a step.

    def look_ahead(self, state: EventState, plan: Plan, z: Array) -> tuple[Plan, Outlook]:
        """The plan with its switches held, and cut short if it would cross one that is aimed at."""
        levels = self._levels_at_start(state, plan, z)
        approach = self._approach(levels, plan)

        aimed = state.aimed > 0
        arrived = aimed & (approach.distance <= approach.band)
        within_hop = approach.distance <= state.hop
        # The steps cannot get any shorter, though Newton's method sees no crossing.
        cornered = (state.aimed == MEMORY) & (state.reach <= plan.tiny)
        due = within_hop | arrived | cornered
        is_due = jnp.any(due)
        null = is_due | (state.hop > 0)

        aims = approach.distance - approach.band / 2
        longest = jnp.minimum(jnp.min(jnp.where(aimed, aims, jnp.inf)), state.reach)
        short = null | (longest < plan.h)
        h = jnp.where(null, NULL, jnp.fmin(longest, plan.h))

        shift, thrown = self._turn(state, levels, approach, due)
        plan = plan._replace(
            h=h,
            end=jnp.where(short, plan.clock + h, plan.end),
            sides=approach.sides,
            short=short,
            null=null,
            haste=jnp.concatenate([jnp.ones(1), jnp.where(null, shift[1:] / NULL, 0)]),
            # Once a switch is thrown, the rules are read beyond it, as they may be NaN before.
            late=jnp.concatenate([state.hop[None], state.late[1:]]),
            beyond=state.hop * state.watch.slope if state.watch else 0.0,
        )
        pushes = self._pushes(levels, approach)
        return plan, Outlook(state, levels, approach, aims, is_due, shift, thrown, pushes)

    def _levels(
        self,
        numbers: Numbers,
        mutants: Array,
        entries: Array,
        t: Array,
        piece: Array | None,
        nudges: Array,
    ) -> Array:
        system = self.lane.system
        seen = self.lane.surroundings(numbers, entries, t, piece)
        levels = [system.levels(seen, nudges[: self.n_residents])]
        if self.count > self.n_residents:
            rule = system.program.growth[self.lane.task.species or 0]
            of_each = jax.vmap(rule.levels, (-1, None, -1))
            levels.append(of_each(self.of_mutants(nudges), seen, mutants).ravel())
        return jnp.concatenate(levels)

    def _mutant_traits(self) -> Array:
        """Their jet, or a stand-in that is never read."""
        return self.lane.mutants.traits if self.lane.mutants else jnp.zeros(1)

    def _levels_at_start(self, state: EventState, plan: Plan, z: Array) -> Levels:
        lane = self.lane

        def levels(
            params: Array,
            traits: Array,
            mutants: Array,
            begin: Array,
            pace: Array,
            late: Array,
            z: Array,
        ) -> Array:
            entries = entries_at(lane.system, z)
            t = plan.time(begin, pace, late)
            numbers = Numbers(params, traits)
            return self._levels(numbers, mutants, entries, t, plan.piece, state.nudges)

        jets = (lane.params, lane.traits, self._mutant_traits(), plan.begin, plan.pace)
        jets = [jet[: self.parts] for jet in (*jets, state.late, z)]
        *fixed, late, here = (jet[0] for jet in jets)

        def change(of_clock: Array, of_state: Array) -> Array:
            return jax.jvp(lambda *x: levels(*fixed, *x), (late, here), (of_clock, of_state))[1]

        jet = on_jets(levels, *jets)
        if state.watch is None:
            return Levels(jet, change(jnp.ones(()), jnp.zeros_like(here)), jnp.zeros(self.count))
        # The rounding of a log density is absolute, as well as relative.
        is_log = np.arange(len(here)) < lane.system.n_morphs
        rounding = (jnp.abs(here) + is_log) * STATE_ROUNDING * irregular(len(here), phase=1)
        return Levels(
            jet,
            rate=change(jnp.ones(()), state.watch.slope),
            rounding=jnp.abs(change(jnp.zeros(()), rounding)),
        )

    def _approach(self, levels: Levels, plan: Plan) -> Approach:
        level = levels.jet[0]
        sides = side_of(level, self.rounds)
        # A rounding has an edge on either hand, and a comparison only one.
        upward = jnp.where(self.rounds, levels.rate > 0, sides == 0)
        edge = jnp.where(self.rounds, sides + upward, 0)
        speed = jnp.where(upward, levels.rate, -levels.rate)
        nearing = speed > 0
        distance = jnp.where(nearing, jnp.abs(edge - level) / speed, jnp.inf)
        doubt = jnp.minimum(levels.rounding / speed, WIDEST_BAND * plan.wanted)
        return Approach(sides, upward, speed, distance, plan.tiny + jnp.where(nearing, doubt, 0))

    def _turn(
        self, state: EventState, levels: Levels, approach: Approach, due: Array
    ) -> tuple[Array, Array]:
        """The jet of how far a null step moves the clock, and which switches it then throws."""
        # How much later each switch falls for a neighbouring orbit. The first that is due leads.
        timed = due & ~self.landmark & (approach.speed > 0)
        moves = jnp.concatenate([jnp.zeros((1, self.count)), levels.jet[1:]])
        delays = jnp.where(timed, -moves / levels.rate, 0)
        leads = timed & (jnp.cumsum(timed) == 1)
        of_leader = jnp.sum(jnp.where(leads, delays, 0), axis=1)
        # When none is left, the last null step makes up the time.
        shift = jnp.where(jnp.any(due), of_leader, -state.late)

        tolerance = TOGETHER * jnp.abs(state.late + shift)
        apart = jnp.abs(delays - shift[:, None]) > tolerance[:, None]
        waits = timed & jnp.any(apart[1:], axis=0)
        # Each null step is one of Newton's, and puts one more order of the jets right.
        aligned = (state.turns + 1 >= order_of(shift)) | jnp.all(shift == 0)
        return shift, due & aligned & ~waits

    def _pushes(self, levels: Levels, approach: Approach) -> Array:
        """The nudge that would carry each level just beyond the nearer edge of its side."""
        level = levels.jet[0]
        size = self._margins(level, approach.sides) + approach.band * jnp.abs(levels.rate)
        size = size + LEVEL_ROUNDING * jnp.abs(level) + LEAST_NUDGE
        upward = jnp.where(self.rounds, level - approach.sides > 0.5, approach.upward)
        return jnp.where(upward, size, -size)

    def _margins(self, level: Array, sides: Array) -> Array:
        """How far each level is within its side: negative if and only if it is outside."""
        strict = np.where(self.landmark, 0, LEAST_MARGIN)
        of_rounding = jnp.minimum(level - sides, sides + 1 - level - strict)
        of_comparison = jnp.where(sides > 0, level - strict, -level)
        return jnp.where(self.rounds, of_rounding, of_comparison)

    # After it.

    def crossings(self, outlook: Outlook, plan: Plan, points: Array) -> Crossings:
        """Among the `points` of a trial step, each of which holds the entries and then the time."""
        numbers = Numbers(self.lane.params[0], self.lane.traits[0])
        mutants = self._mutant_traits()[0]
        sides = outlook.approach.sides
        nudges = outlook.before.nudges

        def visit(known: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], None]:
            least, _ = known
            level = self._levels(numbers, mutants, point[:-1], point[-1], plan.piece, nudges)
            margins = self._margins(level, sides)
            return (jnp.where(margins < least, margins, least), level), None

        first = self._margins(outlook.levels.jet[0], sides)
        (least, last), _ = jax.lax.scan(visit, (first, first), points)
        # A level that only wavers in its last digits, as at rest on a threshold, has not crossed.
        is_real = plan.short | (first - least >= WAVERING * outlook.levels.rounding)
        # A step that starts exactly on a landmark has ended there already.
        is_new = ~self.landmark | (first > 0)
        crossed = (least < 0) & is_real & ~plan.null & is_new
        if watch := outlook.before.watch:
            crossed &= watch.unrest < RESTLESS
        share = jnp.min(jnp.where(crossed, first / (first - least), 1))
        return Crossings(crossed, share, last)

    def after(
        self, outlook: Outlook, plan: Plan, crossings: Crossings, accepted: Array, slope: Array
    ) -> EventState:
        """`slope` is that of the state where the lane now stands."""
        before = outlook.before
        thrown = outlook.thrown
        any_thrown = jnp.any(thrown)
        refused = jnp.any(crossings.crossed)
        moved = accepted & ~plan.null

        # A nudge is dropped once the level is on that side by itself.
        needless = side_of(crossings.last - before.nudges, self.rounds) == outlook.approach.sides
        nudges = jnp.where(moved & needless, 0, before.nudges)
        nudges = nudges + jnp.where(thrown, outlook.pushes, 0)

        aimed = jnp.maximum(before.aimed - moved, 0)
        aimed = jnp.where(refused, MEMORY * crossings.crossed, aimed)
        reach = jnp.where(jnp.any(aimed > 0) & ~any_thrown, before.reach, jnp.inf)
        reach = jnp.where(refused, _reach_after_refusal(outlook, plan, crossings), reach)

        doubt = jnp.max(jnp.where(thrown, outlook.approach.band, 0))
        watch = before.watch
        if watch:
            watch = self._watched(watch, outlook, plan, moved, slope)
        return EventState(
            nudges=nudges,
            aimed=aimed,
            reach=reach,
            late=jnp.where(outlook.is_due, before.late + outlook.shift, 0),
            hop=jnp.where(outlook.is_due, jnp.maximum(before.hop, doubt), 0),
            turns=jnp.where(outlook.is_due & ~any_thrown, before.turns + 1, 0),
            watch=watch,
        )

    def _watched(
        self, watch: StateWatch, outlook: Outlook, plan: Plan, moved: Array, slope: Array
    ) -> StateWatch:
        faded = watch.chatter / (1 + FORGETTING * moved * plan.h / plan.wanted)
        # A rounding that climbs through many whole numbers is not sliding.
        nearest = jnp.floor(outlook.levels.jet[0] + 0.5)
        mark = jnp.where(outlook.thrown & self.rounds, nearest, watch.mark)
        chatter = jnp.where(mark == watch.mark, faded, 0) + (outlook.thrown & self.threshold)
        calmed = moved & ~plan.short & (watch.unrest < RESTLESS)
        in_state = self.landmark & self.reads_state
        unrest = jnp.where(calmed, 0, watch.unrest) + (outlook.thrown & in_state)
        return StateWatch(slope, chatter, mark, unrest)

    def sliding(self, state: EventState) -> Array | None:
        """The index of a resident's threshold along which it slides, or −1; None if it has none."""
        if state.watch is None or not self.threshold[: self.n_residents].any():
            return None
        chatters = state.watch.chatter[: self.n_residents] > CHATTER
        return jnp.max(jnp.where(chatters, np.arange(float(self.n_residents)), -1))


def _reach_after_refusal(outlook: Outlook, plan: Plan, crossings: Crossings) -> Array:
    """Where Newton's method would not shorten the step, the secant's correction is doubled."""
    foreseen = jnp.min(jnp.where(crossings.crossed, outlook.aims, jnp.inf)) < plan.h
    most = jnp.where(plan.h >= outlook.before.reach, HALVING, 1)
    share = jnp.clip(2 * crossings.share - 1, LEAST_CUT, most)
    by_secant = jnp.maximum(share * plan.h - plan.tiny, LEAST_CUT * plan.h)
    return jnp.where(foreseen, plan.h, by_secant)


def hop(outlook: Outlook, plan: Plan) -> Array:
    """How far the lane skips, which is 0 but after the last null step of an event."""
    is_last = plan.null & ~outlook.is_due
    has_room = plan.room > HOP_ROOM * outlook.before.hop
    return jnp.where(is_last & has_room, outlook.before.hop, 0)


def across_hop(outlook: Outlook, plan: Plan, invasion: Invasion, gained: Array) -> Invasion:
    """With the mutants' gains in a hop, at the rates that they `gained` in the null step."""
    assert invasion.blur is not None
    rates = jnp.where(plan.null, gained[0] / NULL, 0)
    doubt = jnp.maximum(outlook.before.hop, plan.tiny)
    return invasion._replace(
        gains=invasion.gains.at[0].add(hop(outlook, plan) * rates),
        blur=invasion.blur + doubt * jnp.abs(rates),
    )
