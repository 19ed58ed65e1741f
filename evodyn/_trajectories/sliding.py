"""Sliding along an edge in the traits, towards which selection points from both sides.

A kink in fitness makes such an edge. The traits follow the mixture of the two sides' velocities
that keeps them on it (Filippov's), and the edge is found again by bisection after every step.
Distances are in trait scales.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.outcomes import Stuck
from evodyn._trajectories.samples import Sample
from evodyn._trajectories.stepping import Step, Stepper

# Noticing an edge.
CROSSINGS = 3  # to and fro, after which the path is cornered
MOVING_ON = 10  # resolutions: a longer step has left the edge
LEAST_CHANGE = 0.1  # of the gradient beside the edge
LEAST_STRENGTH = 1e-3  # of the strongest selection so far
BLUR_STRENGTH = 0.3  # of that selection: an error that may be a kink's
BLUR_CONTRAST = 1e3  # times the least error among the residents nearby
CLEARANCE = 2e-6  # from an edge, beyond which it no longer blurs the gradient

# Steps along it.
SHORTEST, FIRST, LONGEST = 2e-7, 3e-4, 1e-2
LOST = 1e-5  # an edge that cannot be found even this near has ended
GROWTH = 1.5
SLOWING = 0.7  # of the speed in one step. Steps then shorten, so that their times stay true.
TELLING = 1e-4  # a step whose chord shows the direction of the edge
BALANCED = 1e-4  # of the gradient's change across the edge: what a rest point may leave over

# Finding it again. Offsets from the guess are in steps.
WIDTHS = 1.9e-3, 1 / 30  # of the first bracket
FURTHEST = 3
LOCATED, FINEST = 1e-3, 1e-7  # the final bracket: in steps, and in trait scales
BLURRED = 0.01  # of the gradient's change across the edge
STRADDLED, SAME_EDGE = 0.8, 0.2  # of that change, which a pair on either side of it must show


class Edge(NamedTuple):
    """Residents close together, on either side of an edge."""

    one: Sample
    other: Sample

    @property
    def change(self) -> np.ndarray:
        return self.other.gradient - self.one.gradient


class Crossings:
    """The steps that have gone to and fro across an abrupt change in the gradient."""

    def __init__(self) -> None:
        self._edges: list[Edge] = []

    @property
    def cornered(self) -> bool:
        return len(self._edges) >= CROSSINGS

    def watch(self, stepper: Stepper, step: Step) -> None:
        if step.path.length > MOVING_ON * stepper.resolution:
            self._edges = []
            return
        edge = Edge(step.before, step.after)
        change = edge.change * stepper.scales
        size = max(np.abs(side.gradient * stepper.scales).max() for side in edge)
        least = max(LEAST_CHANGE * size, LEAST_STRENGTH * stepper.equation.strongest)
        if np.abs(change).max() > least:
            back = self._edges and self._edges[-1].change * stepper.scales @ change < 0
            self._edges = [*self._edges, edge] if back else [edge]

    def edge(self, stepper: Stepper) -> Edge:
        """The edge that has cornered the path, or that blurs its gradient."""
        equation, here, scales = stepper.equation, stepper.here, stepper.scales
        changes = sum((np.abs(edge.change) for edge in self._edges), here.error) * scales
        across = np.eye(len(changes))[np.argmax(np.where(stepper.free, changes, 0))]
        edge = _straddle(equation, here, stepper.x, across)
        if edge and np.abs(edge.change * scales).max() > LEAST_STRENGTH * equation.strongest:
            return edge
        raise Stuck("The selection gradient changes abruptly there, and could not be followed.")


def is_on_kink(stepper: Stepper) -> bool:
    """Right on a kink the gradient's error is large, which must not pass for rest."""
    equation = stepper.equation

    def doubt(sample: Sample) -> float:
        return np.where(equation.mutable, sample.error * stepper.scales, 0).max()

    if stepper.budget.rough or not 0 < BLUR_STRENGTH * equation.strongest < doubt(stepper.here):
        return False
    usual = min(map(doubt, [*stepper.memory, *stepper.recent]))
    return doubt(stepper.here) > BLUR_CONTRAST * usual


def _straddle(equation: Canonical, near: Sample, x: np.ndarray, across: np.ndarray) -> Edge | None:
    """The residents on either side of `x`, clear of the band in which a kink blurs the gradient."""
    offset = CLEARANCE * across * equation.scales(x)
    one = equation.peek(x + offset, near.found)
    other = equation.peek(x - offset, near.found)
    return Edge(one, other) if one and other else None


class _Side(NamedTuple):
    """A resident on one side of an edge, at an offset along its normal."""

    offset: float
    sample: Sample


class Slide:
    """After `steps`, `resting` says whether the traits stopped on the edge or left it at `exit`."""

    def __init__(self, equation: Canonical, edge: Edge, x: np.ndarray) -> None:
        self.equation = equation
        self.edge = edge
        self.x = x
        self.free = equation.free(edge.one, x) | equation.free(edge.other, x)
        self.resting = False
        self.exit = edge.other
        self._scales = equation.scales(x)
        self._crossings = 0  # of a second edge
        # The edge runs between the two velocities. Its normal, towards `one`, is learnt on the way.
        first, second = self._velocities()
        self._normal = _unit(_unit(second) - _unit(first))
        # How far the last guess missed the edge, and how well that was foreseen, per unit of step.
        self._bend = 0.0
        self._surprise = WIDTHS[1]

    def steps(self, limit: float) -> Iterator[float]:
        """Move along the edge for no longer than `limit`, and yield the duration of each step."""
        rules = self.equation.rules
        length = FIRST
        bracketed = False  # whether a short step has turned back along the only direction left
        while limit > 0 and (velocity := self._velocity()) is not None:
            speed = float(np.linalg.norm(velocity))
            if length < SHORTEST or not speed:
                self.resting = bracketed or self._is_balanced()
                return
            if rules.solves >= rules.max_solves:
                raise Stuck(
                    "The traits were still sliding along a kink in fitness: raise max_solves."
                )
            is_last = speed * limit <= length
            reach = min(length, speed * limit)
            edge = self._find(self.x + reach * _unit(velocity) * self._scales, reach)
            # A morph may be lost only because a long step has strayed from an edge of its own.
            loses_morph = edge is not None and edge.one.alive != self.edge.one.alive
            if edge is None or (loses_morph and reach > 3 * LOST):
                length = length / 3 if length / 3 >= LOST else 0
                continue

            self._watch_for_second_edge(edge, reach)
            distance = self._move(edge, reach)
            after = self._velocity()
            if after is None:
                after = velocity
            end_speed = float(np.linalg.norm(after))
            turned = bool(after @ velocity < 0)
            if reach > TELLING:
                bracketed = False
            elif turned and self.equation.directions(self.free) == 2:
                bracketed = True
            mean_speed = speed if turned else (speed + end_speed) / 2
            duration = limit if is_last else min(distance / mean_speed, limit)
            limit -= duration
            slowing = turned or end_speed < SLOWING * speed
            length = length / 2 if slowing else min(GROWTH * length, LONGEST)
            yield duration
            if loses_morph:
                self.exit = edge.one
                return

    def _watch_for_second_edge(self, edge: Edge, reach: float) -> None:
        """Two edges meet in a point of a plane. With more traits, they would need following too."""
        shift = np.abs((edge.one.gradient - self.edge.one.gradient) * self._scales).max()
        abrupt = shift > LEAST_CHANGE * np.abs(self.edge.change * self._scales).max()
        if abrupt and reach <= TELLING and self.equation.directions(self.free) > 2:
            self._crossings += 1
        if self._crossings >= CROSSINGS:
            raise Stuck(
                "Two kinks in fitness hold the traits at once, and both move with them, which "
                "cannot be followed. Use ed.substitutions, or smooth them in the growth rule."
            )

    def _move(self, edge: Edge, reach: float) -> float:
        """Go to the edge as it was found after a step, and return the distance."""
        x = np.where(self.free, (edge.one.x + edge.other.x) / 2, self.x)
        chord = (x - self.x) / self._scales
        if reach > TELLING:
            self._normal = _unit(self._normal - (self._normal @ _unit(chord)) * _unit(chord))
        self.x = x
        self.edge = edge
        scales = self.equation.scales(x)
        if (scales != self._scales).any():
            self._normal = _unit(self._normal * scales / self._scales)
            self._scales = scales
        return float(np.linalg.norm(chord))

    def _is_balanced(self) -> bool:
        """Whether a mixture of the two sides' gradients vanishes.

        A low speed would not tell, since a second edge or a slow trait can hold the steps up too.
        """
        gradient = (self.edge.one.gradient * self._scales)[self.free]
        change = (self.edge.change * self._scales)[self.free]
        share = np.clip(-(gradient @ change) / (change @ change), 0, 1)
        return np.abs(gradient + share * change).max() <= BALANCED * np.abs(change).max()

    def _velocities(self) -> list[np.ndarray]:
        """On either side."""
        sides = self.equation.sides(self.x)
        return [self.equation.velocity(one.values, sides) / self._scales for one in self.edge]

    def _velocity(self) -> np.ndarray | None:
        """The velocity along the edge, or None if one side now leads away."""
        first, second = self._velocities()
        first_across = self._normal @ first
        second_across = self._normal @ second
        self.exit = self.edge.one if first_across >= 0 else self.edge.other
        if not first_across < 0 < second_across:
            return None
        return (second_across * first - first_across * second) / (second_across - first_across)

    def _find(self, guess: np.ndarray, reach: float) -> Edge | None:
        """The edge near `guess`, if it goes on that far."""
        equation, edge, scales = self.equation, self.edge, self._scales
        change = edge.change * scales
        middle = (edge.one.gradient + edge.other.gradient) / 2

        def shows(pair: Edge, share: float) -> bool:
            return pair.change * scales @ change > share * change @ change

        one: _Side | None = None
        other: _Side | None = None
        offset = reach * self._bend
        width = reach * np.clip(self._surprise, *WIDTHS)
        while not (one and other) or one.offset - other.offset > max(LOCATED * reach, FINEST):
            x = guess + offset * self._normal * scales
            inside = ((equation.low <= x) & (x <= equation.high)).all()
            if not inside or abs(offset) > FURTHEST * reach:
                return None
            sample = equation.peek(x, edge.one.found)
            if sample is None:
                return None
            if (sample.error * scales)[equation.mutable].max() > BLURRED * np.abs(change).max():
                # A blurred gradient may be on the edge itself, or only have it within its stencil.
                pair = _straddle(equation, sample, x, self._normal)
                if pair is None or shows(pair, STRADDLED):
                    return pair
                sample = pair.one
            if (sample.gradient - middle) * scales @ change < 0:
                one = _Side(offset, sample)
            else:
                other = _Side(offset, sample)
            if one and other:
                offset = (one.offset + other.offset) / 2
            else:
                offset += -width if one else width
                width *= 3
        self._surprise = abs(offset / reach - self._bend)
        self._bend = offset / reach
        found = Edge(one.sample, other.sample)
        return found if shows(found, SAME_EDGE) else None


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)
