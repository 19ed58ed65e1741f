"""All that one lane is given, and that stays fixed while it moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.motion import DONE, RUNNING, Task
from evodyn._model.rule import Surroundings
from evodyn._model.system import PADDING, Numbers, System
from evodyn._numerics.lanes import Arrays

# A variable that changes sign has a `floor`, which is its range over this.
FLOORS_IN_RANGE = 1e3
FULL_TAPER = 0.5  # of a run: the weight rises for all of one half, and falls for the other
TAPER_POWER = 8  # averages on a smooth loop converge as this power of the length, plus one


class Mutants(NamedTuple):
    """Rare types that the lane carries along."""

    traits: Array  # a jet (parts, traits, mutants)
    fractions: Array  # at the start, (classes, mutants)


class ReturnTest(NamedTuple):
    """What counts as a return to the start."""

    watched: Array  # the weight of each entry in the distance
    near: Array  # the greatest distance
    strobe: Array  # the span of the clock after which the rules repeat


class Lane(NamedTuple):
    """Fields bear the names of the arrays that `Orbits.advance` takes."""

    task: Task

    # The model's numbers, as jets. A free flow's clock is time divided by its `unit`.
    params: Array
    traits: Array
    unit: Array
    key: Array  # of the random draws

    # The state at the start: see `entries.py`. `y` is a jet.
    logs: Array
    y: Array

    # The run goes from `clock` to `stop`. Its averages are tapered: see `weight`.
    clock: Array
    stop: Array
    taper: Array

    # The steps of a flow.
    step: Array  # the first to try
    longest: Array  # as a share of the period
    budget: Array  # how many, before it pauses
    tol: Array
    slack: Array  # how much less accurate than the state its derivatives and mutants may be
    floor: Array  # for each entry, the size below which its error is absolute

    # What only some lanes have.
    mutants: Mutants | None
    returns: ReturnTest | None
    swings: Array | None  # as the last run left them
    limits: Array | None  # the run ends when a morph's total falls below its limit
    grain: Array | None  # of the path of the noise
    piece: Array | None  # of that path at the start, if it is known already

    @classmethod
    def of(cls, task: Task, inputs: Arrays) -> "Lane":
        mutants = None
        if task.species is not None:
            mutants = Mutants(inputs["mutants"], inputs["fractions"])
        returns = None
        if "returns" in task.watch:
            returns = ReturnTest(inputs["watched"], inputs["near"], inputs["strobe"])
        return cls(
            task=task,
            params=inputs["params"],
            traits=inputs["traits"],
            unit=inputs["unit"],
            key=inputs["key"],
            logs=inputs["logs"],
            y=inputs["y"],
            clock=inputs["clock"],
            stop=inputs["stop"],
            taper=inputs["taper"],
            step=inputs["step"],
            longest=inputs["longest"],
            budget=inputs["budget"],
            tol=inputs["tol"],
            slack=inputs["slack"],
            floor=inputs["floor"],
            mutants=mutants,
            returns=returns,
            swings=inputs["swings"] if "swings" in task.watch else None,
            limits=inputs["limits"] if "limits" in task.watch else None,
            grain=inputs.get("grain"),
            piece=inputs.get("piece"),
        )

    @property
    def system(self) -> System:
        return self.task.system

    @property
    def has_tangent(self) -> bool:
        """Whether the derivative in `y` is kept of unit size, while its growth is counted."""
        return "tangent" in self.task.watch

    def first_status(self) -> Array:
        return jnp.where(self.clock < self.stop, RUNNING, DONE).astype(float)

    def surroundings(
        self, numbers: Numbers, entries: Array, t: Array, piece: Array | None
    ) -> Surroundings:
        """What the rules see, on this `piece` of the noise if that has a path."""
        present = self.logs > PADDING / 2
        seen = self.system.surroundings(numbers, entries, present, t, self.key, t)
        if piece is None:
            return seen
        return seen._replace(draw=self.system.program.process.read(piece[1:]))

    def weight(self, clock: Array) -> Array:
        """That of an average, which rises smoothly over the first and last `taper` of the run.

        With a full taper it is (4u(1 − u))⁸, which suits an invariant loop. A shorter taper removes
        a random sample's end effects. Its fall is the complement of its rise, so all seasons count
        alike if whole periods part the two.
        """
        u = (clock - self.clock) * (1 / (self.stop - self.clock))
        from_end = jnp.where(u < 0.5, u, 1 - u) * (1 / self.taper)
        complement = (u >= 0.5) & (self.taper < FULL_TAPER)
        parabola = jnp.where(complement, 1 - from_end * from_end, from_end * (2 - from_end))
        ramp = parabola**TAPER_POWER
        ramp = jnp.where(complement, 1 - ramp, ramp)
        tapered = (self.taper > 0) & (from_end < 1)
        return jnp.where(tapered, ramp, 1)
