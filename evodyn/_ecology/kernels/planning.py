"""Where the next step of a flow begins and ends, on the clock and in time.

The *clock* of a forced flow counts the segments between its pulses and declared switches, so that
their times can be differentiated. That of a free flow is time divided by the lane's `unit`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import is_multiple, segment_at

# The relative rounding of a reading, with a margin of ten or twenty last digits.
FORCED_ROUNDING = 2e-15
FREE_ROUNDING = 4e-15
MOST_INSET = 1 / 4  # of a segment, so that even the briefest keeps half its length
BRIEFEST_SEGMENT = 1e-9  # of the period: a briefer one is stepped through as if it were this long
LONGEST_STEP = 1 / 8  # of a segment, so that the stages sample all of each season


class Plan(NamedTuple):
    """One trial step. Lengths are on the clock."""

    clock: Array  # at its start
    h: Array  # its length
    end: Array
    wanted: Array  # the length that the error control asked for
    room: Array  # up to the end of the run, of the segment or of the piece of noise
    tiny: Array  # The clock cannot place a jump more finely.
    piece: Array | None  # of the noise

    # The segment that the step lies in. A free flow has one, which never ends.
    segment: Array  # its number within the period
    within: Array  # how far into it the step starts
    begin: Array  # the jet of the time at which it begins
    pace: Array  # the jet of the time that passes in a unit of the clock
    inset: Array | float  # the time left out at each end, so that no rule is read beyond a jump
    scale: Array | float  # the clock in one unit of the step size that the flow remembers

    # What the location of switches changes: see `events.py`.
    sides: Array | None = None  # on which each switch is held
    short: Array | np.bool_ = np.False_  # whether the step is cut short by a switch
    null: Array | np.bool_ = np.False_  # whether it is a null step
    late: Array | np.ndarray = np.zeros(1)  # the jet of how far the clock has run ahead
    haste: Array | np.ndarray = np.ones(1)  # the jet of a factor in the step's length
    beyond: Array | float = 0.0  # what is added to the state that the rules read

    def time(self, begin: Array, pace: Array, ahead: Array) -> Array:
        """The time when the clock is `ahead` of the step's start, for any values of those jets."""
        return begin + self.inset + (self.within + ahead) * (pace - 2 * self.inset)

    def ends_period(self, lane: Lane) -> Array:
        return is_multiple(self.end, lane.system.program.segments) & ~self.short


def plan_step(lane: Lane, edges: Array, clock: Array, size: Array, piece: Array | None) -> Plan:
    """A step of the remembered `size`, or as much of it as there is room for.

    A forced flow remembers that size as a share of the period. `edges` is the jet of its segments.
    """
    stop = lane.stop
    if piece is not None:
        stop = jnp.clip(piece[0], clock, stop)

    if lane.system.forced:
        count = edges.shape[1] - 1
        period = edges[0, -1]
        passed = jnp.floor(clock)
        periods = jnp.floor(passed / count)
        segment = passed - periods * count
        within = clock - passed
        begin, pace = segment_at(edges, clock)
        inset = jnp.minimum(FORCED_ROUNDING * (periods + 1) * period, pace[0] * MOST_INSET)
        scale = 1 / jnp.maximum(pace[0] / period, BRIEFEST_SEGMENT)
        tiny = FORCED_ROUNDING * (clock + (periods + 1) * scale)
        longest = jnp.minimum(lane.longest * scale, LONGEST_STEP)
        # One step crosses a segment that lasts no time, as between two pulses that coincide.
        wanted = jnp.where(pace[0] > 0, jnp.clip(size * scale, tiny, longest), 1)
        stop = jnp.minimum(stop, passed + 1)
    else:
        segment = jnp.zeros(())
        within = clock
        begin = jnp.zeros_like(lane.unit)
        pace = lane.unit
        inset = 0.0
        scale = 1.0
        tiny = FREE_ROUNDING * (clock + size)
        wanted = size

    room = stop - clock
    h = jnp.minimum(wanted, room)
    return Plan(
        clock=clock,
        h=h,
        end=jnp.where(wanted >= room, stop, clock + h),
        wanted=wanted,
        room=room,
        tiny=tiny,
        piece=piece,
        segment=segment,
        within=within,
        begin=begin,
        pace=pace,
        inset=inset,
        scale=scale,
    )
