"""Averages over the members of an ensemble, lengthened and refined until they are sharp enough.

The *level* of a sample is how often its window has been doubled. Each level costs twice the last,
and so does each halving of the noise's grain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._ecology.ensemble import PERIODS, SAMPLING_STREAM, members_of
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import SAMPLE, Verdicts, course
from evodyn._numerics.samples import controlled, margin, mean, share_of
from evodyn._numerics.tables import Table, take

# The error to aim for.
SAMPLING_ERROR = 1e-3
USUAL_TOL = 1e-8  # at which that holds. Each factor of 100 in `tol` asks for one more digit.
MOST_EFFORT = 1e4  # times the usual length, which gives two more digits
NEAR_ENOUGH = 1.25  # times the aim: an error that is not worth doubling the cost for
STEP_BIAS = 10  # times the tolerance of a step: the bias that the steps leave in a mean

# Levels.
LONGEST = 9
CHAOTIC_FLOW_LEVELS = 4  # A chaotic flow is costly: it gets so many fewer, and at most so many.
AMPLE_MAP_STEPS = 2**14  # in a window under noise. A longer one gets fewer levels.
AMPLE_FLOW_STEPS = 2**9
LEAST_OFFSET_SPAN = 1024  # steps over which members are spread, under a forcing that never repeats

# The grain.
LEAP = 3  # levels from one look at it to the next
SLIGHT = 0.05  # of the aim: a bias that is too small to refine away
BIAS_SHARE = 0.6  # of the error within reach, that its bias may be
DOUBT_SHARE = 0.3  # and that the doubt in this bias may be
LEVELS_PER_HALVING = 4  # where no sample may decide: one of so many is spent on the grain

# From rows, their levels and the halvings of their grain: samples (members, quantities, rows), and
# a bound on their bias.
Reading = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def fresh_members(block: Verdicts) -> Orbits:
    """The members of some samples, under draws that they have not met."""
    system = block.orbits.system
    z = np.stack(list(block.members), -1)
    members = members_of(block.orbits, z, block.seed, SAMPLING_STREAM)
    if system.program.process:  # one path, however long each row took to settle
        members.clock = np.zeros(len(members))
    if system.discrete and system.forced:
        # No window fits a season that never repeats on a step, so each member starts in another.
        timing = Timing.of(system, members.inspect(0)["edges"])
        span = np.maximum(PERIODS * timing.period, LEAST_OFFSET_SPAN)
        offsets = np.floor(span * share_of(members.key, np.ones(1)))
        members.clock = members.clock + np.where(timing.strobe == 0, offsets, 0)
    return members


class _Plan(NamedTuple):
    first: np.ndarray  # the least level of each row's answer
    last: np.ndarray  # and the most
    target: float  # the error to aim for


def _plan(block: Verdicts, least: int, most: int) -> _Plan:
    system = block.orbits.system
    if not system.noisy:
        if not system.discrete:
            most = max(min(most - CHAOTIC_FLOW_LEVELS, CHAOTIC_FLOW_LEVELS), 0)
        first = np.full(len(block), float(min(least, most)))
        return _Plan(first, np.full(len(block), float(most)), SAMPLING_ERROR)

    effort = float(np.clip(USUAL_TOL / block.tol, 1, MOST_EFFORT))
    extra = np.ceil(np.log2(effort))
    # A mere glance stays one. A fixed level rises as a whole, and a range only at its top.
    first = least + extra if 0 < least == most else least
    last = most + extra if most > 0 else most
    # A window that is long already, as under slow noise, is doubled less often.
    ample = AMPLE_MAP_STEPS if system.discrete else AMPLE_FLOW_STEPS
    spent = np.maximum(np.round(np.log2(block.steps / ample)), 0)
    last = np.maximum(last - spent, 0)
    return _Plan(np.clip(first, 0, last), last, SAMPLING_ERROR / np.sqrt(effort))


def paired_plan(block: Verdicts, level: int) -> tuple[np.ndarray, np.ndarray]:
    """A level and a grain that cost as much as this level, and depend on no sample."""
    levels = _plan(block, level, level).first
    halvings = levels // LEVELS_PER_HALVING if block.orbits.has_grain else 0
    return levels - halvings, block.orbits.grain / 2**halvings


def worst_error(value: np.ndarray, error: np.ndarray, watched: slice) -> np.ndarray:
    """The largest in each row, among the `watched` quantities that are finite."""
    return np.where(np.isfinite(value + error), error, 0)[watched].max(0)


@dataclass
class _Schedule(Table):
    """How each row is read next."""

    first: np.ndarray
    last: np.ndarray  # which falls as halvings use up the same budget
    level: np.ndarray
    halvings: np.ndarray  # of its grain
    testing: np.ndarray  # whether it is also read at twice that grain


@dataclass
class _Estimates(Table):
    """Of shape (quantities, rows)."""

    value: np.ndarray
    error: np.ndarray  # the 95% interval, plus the reading's own bias
    gap: np.ndarray  # the change from twice the grain
    doubt: np.ndarray  # the interval of that


class _Worst(NamedTuple):
    """The largest errors of each row."""

    error: np.ndarray
    interval: np.ndarray  # the random part of that
    sure_gap: np.ndarray  # the least that the gap can be
    doubt: np.ndarray
    total: np.ndarray


def sampled(
    read: Reading, block: Verdicts, least: int, most: int, watched: slice, share: float = 0.0
) -> np.ndarray:
    """Values and errors, of shape (2, quantities, rows): the 95% interval, plus any bias.

    The window doubles from `least` to `most` times, until the `watched` quantities are sharp, or
    known to a `share` of themselves. Where the noise has a grain, its bias is bounded by the change
    from twice that grain on the same path. That change is the sharper of the two, so the grain is
    chosen first, on shorter windows.
    """
    count = len(block)
    plan = _plan(block, least, most)
    has_grain = block.orbits.has_grain
    schedule = _Schedule(
        first=plan.first,
        last=plan.last,
        level=np.maximum(plan.first - (LEAP if has_grain else 0), 0),
        halvings=np.zeros(count),
        testing=np.full(count, has_grain),
    )
    rows = np.arange(count)
    estimates, bias = _read(read, rows, schedule, None)
    while True:
        own = schedule.take(rows)
        worst = _worst(estimates.take(rows), bias, watched, share, plan.target)
        again = _revise(own, worst, plan.target)
        schedule.put(rows, own)
        rows = rows[again]
        if not len(rows):
            return np.array([estimates.value, estimates.error + estimates.gap])
        new, bias = _read(read, rows, schedule.take(rows), estimates.take(rows))
        estimates.put(rows, new)


def _read(
    read: Reading, rows: np.ndarray, schedule: _Schedule, earlier: _Estimates | None
) -> tuple[_Estimates, np.ndarray]:
    """With the reading's bias. A row whose grain is not tested keeps its `earlier` gap."""
    samples, bias = read(rows, schedule.level, schedule.halvings)
    value = mean(samples)
    gap = earlier.gap if earlier else np.zeros_like(value)
    doubt = earlier.doubt if earlier else np.zeros_like(value)
    tested = schedule.testing
    if tested.any():
        coarser, _ = read(rows[tested], schedule.level[tested], schedule.halvings[tested] - 1)
        gaps = take(samples, tested) - coarser
        gap[:, tested] = np.abs(mean(gaps))
        doubt[:, tested] = margin(gaps)
    return _Estimates(value, margin(samples) + bias, gap, doubt), bias


def _worst(
    found: _Estimates, bias: np.ndarray, watched: slice, share: float, target: float
) -> _Worst:
    # A quantity that need only be known to a share of itself may have a larger error.
    allowance = np.maximum(share * np.abs(found.value) / target, 1)

    def largest(errors: np.ndarray) -> np.ndarray:
        return worst_error(found.value, errors / allowance, watched)

    return _Worst(
        error=largest(found.error),
        interval=largest(found.error - bias),
        sure_gap=largest(found.gap - found.doubt),
        doubt=largest(found.doubt),
        total=largest(found.error + found.gap + found.doubt),
    )


def _revise(schedule: _Schedule, worst: _Worst, target: float) -> np.ndarray:
    """Choose a finer grain or a longer window, in place. Returns which rows are read again."""
    excess = worst.error / target
    room = schedule.last - schedule.level
    owed = schedule.first - schedule.level

    # The error that the answer will have: the target, unless the levels allow no such answer.
    at_last = excess / 2 ** (room / 2)
    at_first = excess / 2 ** (np.maximum(owed, 0) / 2)
    within_reach = target * np.maximum(np.maximum(at_last, np.minimum(at_first, 1)), SLIGHT)

    # A finer grain pays only where its bias would lead. Each halving takes three quarters off it.
    bias_excess = np.maximum(worst.sure_gap / (BIAS_SHARE * within_reach), 1)
    halvings = np.minimum(np.ceil(np.log2(bias_excess) / 2), schedule.last)
    halvings = np.where(schedule.testing, halvings, 0)

    # A gap that is still vague is looked at again, in a longer window.
    for_gap = np.minimum(_doublings(worst.doubt / (DOUBT_SHARE * within_reach)), LEAP)
    # Under chaos the two grains' paths part, and their gap is never sharper than the mean.
    gap_matters = (worst.total > target) | (worst.doubt < worst.error / 2)
    for_gap = np.where(schedule.testing & gap_matters, for_gap, 0)

    # What is left of a mutant's start fades as 1 / time, twice as fast as the interval shrinks.
    if_all_random = _doublings(excess)
    likely = np.maximum(_doublings(2 * worst.interval / target), if_all_random // 2)
    for_error = np.minimum(if_all_random, np.maximum(likely, 1))

    doublings = np.where(for_gap > 0, for_gap, np.maximum(for_error, owed))
    doublings = np.where((halvings == 0) & (room > 0), doublings, 0)
    schedule.halvings = schedule.halvings + halvings
    schedule.last = schedule.last - halvings
    schedule.level = np.minimum(schedule.level + doublings, schedule.last)
    schedule.testing = (halvings > 0) | (for_gap > 0)
    return (halvings > 0) | (doublings > 0)


def _doublings(excess: np.ndarray) -> np.ndarray:
    """How often to double a sample whose error is `excess` times that wanted."""
    needed = np.maximum(np.round(2 * np.log2(np.maximum(excess, 1))), 1)
    return np.where(excess > NEAR_ENOUGH, needed, 0)


def sharp_means(block: Verdicts, most: int = LONGEST) -> np.ndarray:
    """The rows' `means` and `mean_error`. A noise with a path gets a sample of its own for them."""
    found = np.array([block.means, block.mean_error])
    if not block.orbits.system.program.process:
        return found
    translated = block.source.astype(bool)
    own = (block.form == SAMPLE) & ~translated
    if own.any():
        old = found[..., own]
        with np.errstate(all="ignore"):
            new = _sampled_means(block.take(own), most)
        is_sharper = new[1] < old[1]
        is_present = old[0] != 0
        found[..., own] = np.where(is_sharper & is_present, new, old)

    # The others are sampled in the translations in which they were found, block by block.
    by_block: dict[int, list[int]] = {}
    for row in np.flatnonzero(translated).tolist():
        by_block.setdefault(id(block.source[row].block), []).append(row)
    for rows in by_block.values():
        source = block.source[rows[0]]
        places = np.array([block.source[row].row for row in rows])
        means = sharp_means(source.block.take(places), most)
        found[..., rows] = means[:, source.translation.observed]
    return found


def _sampled_means(block: Verdicts, most: int) -> np.ndarray:
    # A class is measured against its morph, and anything else against its own size.
    system = block.orbits.system
    sizes = np.sqrt(block.squares)
    totals = np.add.reduceat(sizes[: system.n_densities], system.first_entries)
    sizes[: system.n_densities] = totals[system.owner]
    sizes = np.where(sizes > 0, sizes, 1)

    def read(
        rows: np.ndarray, level: np.ndarray, halvings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count = len(rows)
        members = fresh_members(block.take(rows))
        owner = np.arange(len(members)) % count
        members.grain = members.grain / 2 ** halvings[owner]
        options = course(block.take(rows[owner]).but(orbits=members), level[owner])
        end = members.advance(["moments"], **options)
        means = np.where(end["status"] == DONE, end["means"][0], np.nan)
        means = means.reshape(len(means), -1, count)
        controls = end["controls"].reshape(len(end["controls"]), -1, count)
        samples = controlled(means, controls).swapaxes(0, 1)
        return samples / take(sizes, rows), STEP_BIAS * options["tol"][:count]

    return sampled(read, block, 0, most, slice(None)) * sizes
