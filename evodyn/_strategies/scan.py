"""A scan of one trait for every zero of its selection gradient."""

from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from evodyn._invasion.selection import Selection
from evodyn._model.wording import stretch
from evodyn._strategies.bracketing import FREE, SAMPLED_GAP, rest_at_bound, root_between, towards
from evodyn._strategies.trait_space import Rest, TraitSpace, Unviable

CENTRE = 3  # scales either side of its default, over which an unbounded trait is scanned evenly
FINEST = 1e-7  # of the trait's scale

Sample = Selection | Unviable


@dataclass
class Notes:
    """What a search met besides strategies. `doubts` mean that it may have missed one."""

    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def searched_range(space: TraitSpace) -> np.ndarray:
    """The bounds, or a few scales from the default where there is none."""
    reach = CENTRE * space.scale * np.array([[-1], [1]])
    return np.clip(space.origin + reach, space.low, space.high)


def read_all(space: TraitSpace, points: np.ndarray) -> list[Sample]:
    """The gradient at each point, from the call's own start, as an invasibility plot has it."""
    samples = space.read_all(list(points), [None] * len(points))
    if all(isinstance(one, Unviable) for one in samples):
        for mistake in filter(None, (getattr(one, "mistake", None) for one in samples)):
            raise mistake
    return samples


def scan(space: TraitSpace, count: int, notes: Notes) -> list[Rest]:
    """The strategies of a space with one entry."""
    (low,), (high,) = searched_range(space)
    samples: dict[float, Sample] = {}

    def add(values: np.ndarray) -> None:
        fresh = [x for x in np.unique(np.clip(values, space.low, space.high)) if x not in samples]
        if fresh:
            samples.update(zip(fresh, read_all(space, np.array(fresh)[:, None]), strict=True))

    add(np.append(np.linspace(low, high, count), space.origin))
    readings = [one for one in samples.values() if isinstance(one, Selection)]
    cheap = all(one.found.precision.cheap for one in readings)
    random = any(one.precision.random for one in readings)
    if cheap:
        add(np.linspace(low, high, 3 * count - 2))
    closer = (high - low) * np.logspace(
        -2, -3 if random else -6, 2 if random else 9 if cheap else min(1 + count // 5, 9)
    )
    farther = CENTRE * space.scale * 1.5 ** np.arange(1, 21 if cheap else 9)
    for bound, side in (space.low[0], 1), (space.high[0], -1):
        if np.isfinite(bound):
            add(bound + side * closer)
            continue
        for x in space.origin[0] - side * farther:
            add(np.array([x]))
            if isinstance(samples[x], Unviable):
                break
    _extend(space, samples)
    finest = max((SAMPLED_GAP if random else FINEST) * space.scale[0], 8 * np.spacing(abs(high)))
    _refine(space, samples, finest, count * (40 if cheap else 6), notes)
    rests = []
    for viable, group in groupby(sorted(samples), lambda x: isinstance(samples[x], Selection)):
        values = list(group)
        if viable:
            rests += _rests_along(space, [samples[x] for x in values], notes)  # pyright: ignore
            continue
        failures = [one for x in values if isinstance(one := samples[x], Unviable)]
        worst = next((one for one in failures if one.cause in ("unresolved", "invalid")), None)
        hides = worst and np.ptp(np.clip(values, low, high)) > 1e-3 * (high - low)
        hides = hides or _turns(samples, values[0], values[-1]) and worst
        (notes.doubts if hides else notes.facts).append(
            f"There is no selection gradient {stretch(space.names[0], values[0], values[-1])}. "
            f"{worst if hides else failures[len(failures) // 2]}".strip()
        )
    return rests


def _turns(samples: dict[float, Sample], first: float, last: float) -> bool:
    """Whether selection has opposite directions on the two sides of a gap."""
    before = samples.get(max((x for x in samples if x < first), default=np.nan))
    after = samples.get(min((x for x in samples if x > last), default=np.nan))
    if isinstance(before, Selection) and isinstance(after, Selection):
        return bool(before.sign[0] != after.sign[0])
    return False


def _extend(space: TraitSpace, samples: dict[float, Sample]) -> None:
    """Follow each viable stretch outwards for as long as its own population persists."""
    for values in sorted(samples), sorted(samples, reverse=True):
        for here, there in pairwise(values):
            last = samples[here]
            if isinstance(last, Selection) and isinstance(samples[there], Unviable):
                readings, failure = towards(space, last, there)
                if readings and not failure and readings[-1].x[0] != there:
                    readings += towards(space, readings[-1], there)[0]
                samples.update({one.x[0]: one for one in readings})


def _refine(
    space: TraitSpace, samples: dict[float, Sample], finest: float, budget: int, notes: Notes
) -> None:
    """Halve each interval in which the gradient bends enough to hide a pair of zeros."""
    while True:
        row, pairs = [samples[x] for x in sorted(samples)], []
        for index, (a, b) in enumerate(pairwise(row)):
            if isinstance(a, Selection) and isinstance(b, Selection):
                around = [x for x in row[max(index - 1, 0) : index + 3] if isinstance(x, Selection)]
                # Chaos has periodic windows on every scale, and they would draw in all the work.
                least = finest * (3 if a.precision.random or b.precision.random else 1)
                if b.x[0] - a.x[0] > least and _may_hide(a, b, around):
                    pairs.append((a, b))
        if not pairs:
            return
        if (budget := budget - len(pairs)) < 0:
            notes.doubts.append(
                f"The gradient is too rough between {space.names[0]} = {pairs[0][0].x[0]:.6g} and "
                f"{pairs[-1][1].x[0]:.6g} to be sure of every strategy: raise points."
            )
            return
        middles = [(a.x + b.x) / 2 for a, b in pairs]
        samples.update(
            zip(np.ravel(middles), space.read_all(middles, [a for a, _ in pairs]), strict=True)
        )


def _may_hide(a: Selection, b: Selection, around: list[Selection]) -> bool:
    x, value, error = np.array([[one.x[0], one.gradient[0], one.error[0]] for one in around]).T
    x, sag = (x - a.x[0]) / (b.x[0] - a.x[0]), 0.0
    for start in range(len(around) - 2):
        part = slice(start, start + 3)
        weights = 1 / (x[part, None] - x[part] + np.eye(3)).prod(axis=1)
        # The parabola through three readings leaves the chord by a quarter of this.
        sag = max(sag, abs(weights @ value[part]) - 2 * np.abs(weights) @ error[part])
    if a.sign[0] * b.sign[0] > 0:
        return sag > min(abs(a.gradient[0]), abs(b.gradient[0]))
    return sag > 0.4 * abs(a.gradient[0] - b.gradient[0])


def _rests_along(space: TraitSpace, row: list[Selection], notes: Notes) -> list[Rest]:
    """The strategies along one unbroken stretch of readings."""
    ends = row[:1] + row[1:][-1:]
    rests = [rest_at_bound(space, end) for end in ends]
    signed = [index for index, one in enumerate(row) if one.sign[0]]
    for before, after in pairwise([-1, *signed, len(row)]):
        level, inner = row[before + 1 : after], before >= 0 and after < len(row)
        random = any(one.precision.random for one in level)
        if inner and row[before].sign[0] != row[after].sign[0]:
            rests += _crossing(space, row[before], row[after], row, notes)
        elif level and not random and (inner or not signed and not any(rests)):
            rests.append(Rest(level[len(level) // 2], FREE))  # it touches zero, or stays there
        wide = len(level) > 2 and level[-1].x[0] - level[0].x[0] > 0.02 * space.scale[0]
        if wide or (level and random and inner and row[before].sign[0] == row[after].sign[0]):
            where = stretch(space.names[0], level[0].x[0], level[-1].x[0])
            (notes.doubts if random else notes.facts).append(
                f"The gradient is zero within its error {where}: any value there may be singular."
            )
    return [rest for rest in rests if rest]


def _crossing(
    space: TraitSpace, a: Selection, b: Selection, row: list[Selection], notes: Notes
) -> list[Rest]:
    said: list[str] = []
    rest = root_between(space, a, b, said, row)
    for note in said:
        (notes.doubts if "is unresolved" in note else notes.facts).append(note)
    return [rest] if rest else []
