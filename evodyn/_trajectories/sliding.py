"""Sliding along an edge in the traits, towards which selection points from both sides.

A kink in fitness makes such an edge. The traits follow the mixture of the two sides' velocities
that keeps them on it, and the edge is found again by bisection after every step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evodyn._trajectories.canonical import Canonical, Sample
from evodyn._trajectories.stepping import Stuck

SHORTEST, FIRST, LONGEST = 1e-5, 3e-4, 1e-2  # steps, in trait scales
CLEARANCE = 2e-6


class Edge(NamedTuple):
    """Residents close together, on either side of an edge."""

    one: Sample
    other: Sample

    @property
    def jump(self) -> np.ndarray:
        return self.other.gradient - self.one.gradient


def straddle(equation: Canonical, near: Sample, x: np.ndarray, across: np.ndarray) -> Edge | None:
    """The residents on either side of `x`, clear of the band in which a kink blurs the gradient."""
    offset = CLEARANCE * across * equation.scales(x)
    one, other = (equation.peek(x + sign * offset, near.found) for sign in (1, -1))
    return Edge(one, other) if one and other else None


class Slide:
    """After `steps`, `resting` says whether the traits stopped on the edge or left it at `exit`."""

    def __init__(self, equation: Canonical, edge: Edge, x: np.ndarray) -> None:
        self.equation, self.edge, self.x, self.scales = equation, edge, x, equation.scales(x)
        self.free = ~(equation.held(edge.one, x) & equation.held(edge.other, x))
        # The edge runs between the two velocities. Its normal, towards `one`, is learnt on the way.
        first, second = self._sides()
        self.normal = _unit(_unit(second) - _unit(first))
        self.resting, self.exit = False, edge.other
        # How far the last guess missed the edge, and how well that was foreseen, per unit of step.
        self.bend, self.surprise = 0.0, 1 / 30

    def steps(self, limit: float) -> Iterator[float]:
        """Move along the edge for no longer than `limit`, and yield the duration of each step."""
        equation, length, fastest = self.equation, FIRST, 0.0
        while limit > 0 and (velocity := self._velocity()) is not None:
            speed = float(np.linalg.norm(velocity))
            fastest = max(fastest, speed)
            if length < SHORTEST or not speed:
                self.resting = speed <= 0.1 * fastest or speed <= 1e-3 * self._pressure()
                return
            if equation.rules.solves >= equation.rules.max_solves:
                raise Stuck(
                    "The traits were still sliding along a kink in fitness: raise max_solves."
                )
            last = speed * limit <= length
            reach = min(length, speed * limit)
            if (edge := self._find(self.x + reach * _unit(velocity) * self.scales, reach)) is None:
                length /= 3
                continue
            x = np.where(self.free, (edge.one.x + edge.other.x) / 2, self.x)
            chord = (x - self.x) / self.scales
            if reach > 10 * SHORTEST:
                self.normal = _unit(self.normal - (self.normal @ _unit(chord)) * _unit(chord))
            self.x, self.edge = x, edge
            after = self._velocity()
            turned = after is not None and after @ velocity < 0
            pace = speed if after is None or turned else (speed + np.linalg.norm(after)) / 2
            duration = limit if last else min(float(np.linalg.norm(chord) / pace), limit)
            limit -= duration
            # Steps shorten as the motion slows, so that their times stay true.
            slowing = after is not None and np.linalg.norm(after) < 0.7 * speed
            length = length / 2 if turned or slowing else min(1.5 * length, LONGEST)
            yield duration

    def _sides(self) -> list[np.ndarray]:
        sides = self.equation.sides(self.x)
        return [self.equation.velocity(one.values, sides) / self.scales for one in self.edge]

    def _pressure(self) -> float:
        return min(float(np.linalg.norm(velocity)) for velocity in self._sides())

    def _velocity(self) -> np.ndarray | None:
        """The velocity along the edge, or None if one side now leads away."""
        first, second = self._sides()
        a, b = self.normal @ first, self.normal @ second
        self.exit = self.edge.one if a >= 0 else self.edge.other
        return (b * first - a * second) / (b - a) if a < 0 < b else None

    def _find(self, guess: np.ndarray, reach: float) -> Edge | None:
        """The edge near `guess`, if it goes on that far."""
        equation, edge = self.equation, self.edge
        jump = edge.jump * self.scales
        middle = (edge.one.gradient + edge.other.gradient) / 2
        found: dict[bool, tuple[float, Sample]] = {}
        offset, width = reach * self.bend, reach * np.clip(self.surprise, 1.9e-3, 1 / 30)
        while len(found) < 2 or found[True][0] - found[False][0] > max(reach / 1000, 1e-7):
            x = guess + offset * self.normal * self.scales
            inside = ((equation.low <= x) & (x <= equation.high)).all() and abs(offset) <= 3 * reach
            if not inside or (sample := equation.peek(x, edge.one.found)) is None:
                return None
            if (sample.error * self.scales).max() > 0.01 * np.abs(jump).max():
                # A blurred gradient may be on the edge itself, or only have it within its stencil.
                pair = straddle(equation, sample, x, self.normal)
                if pair is None or pair.jump * self.scales @ jump > 0.8 * jump @ jump:
                    return pair
                sample = pair.one
            first = bool((sample.gradient - middle) * self.scales @ jump < 0)
            found[first] = offset, sample
            if len(found) == 2:
                offset = (found[True][0] + found[False][0]) / 2
            else:
                offset, width = offset + (-width if first else width), 3 * width
        self.bend, self.surprise = offset / reach, abs(offset / reach - self.bend)
        new = Edge(found[True][1], found[False][1])
        return new if new.jump * self.scales @ jump > 0.2 * jump @ jump else None


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)
