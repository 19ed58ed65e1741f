"""Averages over the members of an ensemble, lengthened and refined until they are sharp enough."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from evodyn._ecology.ensemble import PERIODS, members_of
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import SAMPLE, Verdicts, course
from evodyn._numerics.samples import controlled, margin, mean, share_of
from evodyn._numerics.tables import take

LONGEST = 9  # doublings of a window
SAMPLING_ERROR = 1e-3
SLIGHT = 0.05  # of that error: a grain's bias that is too small to refine away
LEAP = 3  # doublings from one look at the grain to the next
AMPLE = 2**14, 2**9  # steps in a window under noise: of a map, and of a flow

# From rows, their levels and the halvings of their grain: samples (members, quantities, rows), and
# a bound on their bias.
Reading = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def fresh_members(block: Verdicts) -> Orbits:
    """The members of some samples, under draws that they have not met."""
    system, z = block.orbits.system, np.stack(list(block.members), -1)
    members = members_of(block.orbits, z, block.seed, 1)
    if system.program.process:  # one path, however long each row took to settle
        members.clock = np.zeros(len(members))
    if system.discrete and system.forced:  # No window fits a season that never repeats on a step.
        timing = Timing.of(system, members.inspect(0)["edges"])
        longest = np.maximum(PERIODS * timing.edges[-1], 1024)
        later = np.floor(longest * share_of(members.key, np.ones(1)))
        members.clock = members.clock + later * (timing.strobe == 0)
    return members


def _plan(block: Verdicts, least: int, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The first and the last level of each row, and the error to aim for."""
    system, rows = block.orbits.system, np.zeros(len(block))
    if not system.noisy:
        most = most if system.discrete else max(min(most - 4, 4), 0)
        return rows + min(least, most), rows + most, SAMPLING_ERROR
    # Each factor of 100 in `tol` asks for one more digit, which takes 100 times as long.
    longer = float(np.clip(1e-8 / block.tol, 1, 1e4))
    more = np.ceil(np.log2(longer))
    # A window that is long already, as under slow noise, is doubled less often.
    spent = np.maximum(np.round(np.log2(block.steps / AMPLE[not system.discrete])), 0)
    last = np.maximum(most + more * (most > 0) - spent, 0)
    first = np.clip(least + more * (0 < least == most), 0, last)
    return first, last, SAMPLING_ERROR / np.sqrt(longer)


def paired_plan(block: Verdicts, level: int) -> tuple[np.ndarray, np.ndarray]:
    """A level and a grain that cost as much as this level, and depend on no sample."""
    levels = _plan(block, level, level)[0]
    finer = levels // 4 * block.orbits.has_grain
    return levels - finer, block.orbits.grain / 2**finer


def worst_error(value: np.ndarray, error: np.ndarray, watched: slice) -> np.ndarray:
    """The largest in each row, among the `watched` quantities that are finite."""
    return np.where(np.isfinite(value + error), error, 0)[watched].max(0)


def sampled(
    read: Reading, block: Verdicts, least: int, most: int, watched: slice, share: float = 0.0
) -> np.ndarray:
    """Values and errors, of shape (2, quantities, rows): the 95% interval, plus any bias.

    The window doubles from `least` to `most` times, until the `watched` quantities are sharp, or
    known to a `share` of themselves. Where the noise has a grain, its bias is bounded by the change
    from twice that grain on the same path. That change is the sharper of the two, so the grain is
    chosen first, on shorter windows.
    """

    def worst(errors: np.ndarray) -> np.ndarray:
        return worst_error(value, errors / np.maximum(share * np.abs(value) / target, 1), watched)

    first, last, target = _plan(block, least, most)
    at, finer = np.arange(len(block)), 0 * first
    trying, found = np.full(len(block), block.orbits.has_grain), np.zeros(0)
    level = np.maximum(first - LEAP * trying, 0)
    while len(at):
        tried = at[(paired := trying[at])]
        rough = read(tried, level[tried], finer[tried] - 1)[0] if len(tried) else None
        samples, bias = read(at, level[at], finer[at])
        found = found if found.size else np.zeros((4, samples.shape[1], len(block)))
        found[:2, :, at] = mean(samples), margin(samples) + bias
        if rough is not None:
            gaps = take(samples, paired) - rough
            found[2:, :, tried] = np.abs(mean(gaps)), margin(gaps)
        value, error, gap, doubt = found[..., at]

        # A finer grain costs as much as a longer window, and pays only where its bias would lead.
        excess, room = worst(error) / target, last[at] - level[at]
        best, worse = (excess / 2 ** (x / 2) for x in (room, np.maximum(first - level, 0)[at]))
        reach = target * np.maximum(np.maximum(best, np.minimum(worse, 1)), SLIGHT)
        halvings = np.ceil(np.log2(np.maximum(worst(gap - doubt) / (0.6 * reach), 1)) / 2)
        halvings = np.minimum(halvings, last[at]) * paired
        vague = paired * np.minimum(_doublings(worst(doubt) / (0.3 * reach)), LEAP)
        # Under chaos the two grains' paths part, and their gap is never sharper than the mean.
        vague *= (worst(error + gap + doubt) > target) | (worst(doubt) < worst(error) / 2)
        # What is left of a mutant's start fades as 1 / time, twice as fast as the interval shrinks.
        wanted = np.maximum(_doublings(2 * worst(error - bias) / target), _doublings(excess) // 2)
        longer = np.minimum(_doublings(excess), np.maximum(wanted, 1))
        longer = np.where(vague > 0, vague, np.maximum(longer, first[at] - level[at]))
        longer = longer * (halvings == 0) * (room > 0)
        finer[at], last[at] = finer[at] + halvings, last[at] - halvings
        level[at], trying[at] = np.minimum(level[at] + longer, last[at]), halvings + vague > 0
        at = at[halvings + longer > 0]
    return np.array([found[0], found[1] + found[2]])


def _doublings(excess: np.ndarray) -> np.ndarray:
    """How often to double a sample whose error is `excess` times that wanted."""
    return np.maximum(np.round(2 * np.log2(np.maximum(excess, 1))), 1) * (excess > 1.25)


def sharp_means(block: Verdicts, most: int = LONGEST) -> np.ndarray:
    """The rows' `means` and `mean_error`. A noise with a path gets a sample of its own for them."""
    found = np.array([block.means, block.mean_error])
    if not block.orbits.system.program.process:
        return found
    translated = block.source.astype(bool)
    if (rows := (block.form == SAMPLE) & ~translated).any():
        with np.errstate(all="ignore"):
            new, old = _sampled_means(block.take(rows), most), found[..., rows]
        found[..., rows] = np.where((new[1] < old[1]) & (old[0] != 0), new, old)
    parts: dict[int, list[int]] = {}
    for row in np.flatnonzero(translated).tolist():
        parts.setdefault(id(block.source[row].block), []).append(row)
    for part in parts.values():
        first, places = block.source[part[0]], [block.source[row].row for row in part]
        means = sharp_means(first.block.take(np.array(places)), most)
        found[..., part] = means[:, first.translation.observed]
    return found


def _sampled_means(block: Verdicts, most: int) -> np.ndarray:
    # A class is measured against its morph, and anything else against its own size.
    system, sizes = block.orbits.system, np.sqrt(block.squares)
    totals = np.add.reduceat(sizes[: system.n_densities], system.first_entries)
    sizes[: system.n_densities] = totals[system.owner]
    sizes = np.where(sizes > 0, sizes, 1)

    def read(at: np.ndarray, level: np.ndarray, finer: np.ndarray) -> Any:
        members = fresh_members(block.take(at))
        each = np.arange(len(members)) % len(at)
        members.grain = members.grain / 2 ** finer[each]
        lanes = replace(block.take(at[each]), orbits=members)
        control = course(lanes, level[each])
        end = members.advance(["moments"], **control)
        found = np.where(end["status"] == DONE, end["means"][0], np.nan)
        found = controlled(*(x.reshape(len(x), -1, len(at)) for x in (found, end["controls"])))
        return found.swapaxes(0, 1) / take(sizes, at), 10 * control["tol"][: len(at)]

    return sampled(read, block, 0, most, slice(None)) * sizes
