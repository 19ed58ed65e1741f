"""A block of orbits, and the calls into compiled code that move and examine them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from evodyn._ecology.kernels import loops, rules
from evodyn._ecology.kernels.motion import Task
from evodyn._ecology.padding import padded, unpadded
from evodyn._errors import ModelError
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays, Kernel, in_lanes
from evodyn._numerics.tables import Table, take

FOREVER = 1e60  # too short for what has faded to add up to anything
FIRST_STEP = 1e-3  # The control of errors corrects it within a few steps.
FLOOR_SHARE = 1e-3  # of the range of a variable that changes sign: its `floor`
USUAL_SLACK = 100  # how much less accurate than the state its averages and tangents may be
# For guessing the work of a call, which decides only whether it is shared among cores.
STAGES = 13  # evaluations of the rules in one step of a flow
MUTANT_COST = 10  # arithmetic for each entry of a mutant


@dataclass
class Orbits(Table):
    """Each row has its own numbers, random key, state, clock and next step.

    `floor` is, for each entry, the size below which its error is absolute: 0 but for a variable
    that changes sign. A `stiff` row takes implicit steps. `grain` resolves a flow's noise.
    `detail` is what the system's solver knows beyond `z`, or None.
    """

    system: System
    params: np.ndarray
    traits: np.ndarray
    key: np.ndarray
    z: np.ndarray
    floor: np.ndarray
    stiff: np.ndarray
    clock: np.ndarray
    step: np.ndarray
    grain: np.ndarray
    detail: np.ndarray

    @classmethod
    def starting(
        cls, system: System, params: np.ndarray, traits: np.ndarray, z: np.ndarray
    ) -> "Orbits":
        count = z.shape[1]
        floor = np.zeros((system.n_entries, count))
        for at, one in enumerate(system.structure.variables, len(system.morphs)):
            floor[system.entry_slices[at]] = FLOOR_SHARE * one._range
        return cls(
            system,
            params,
            traits,
            key=np.zeros((2, count)),
            z=z,
            floor=floor,
            stiff=np.zeros(count, bool),
            clock=np.zeros(count),
            step=np.full(count, FIRST_STEP),
            grain=np.ones(count),
            detail=np.full(count, None),
        )

    def __len__(self) -> int:
        return len(self.clock)

    @property
    def y(self) -> np.ndarray:
        """The state without the morphs' logs: the fractions in the classes, and the variables."""
        return self.z[self.system.n_morphs :]

    @property
    def has_grain(self) -> bool:
        process = self.system.program.process
        return bool(process and process.gridded and not self.system.discrete)

    def advance(self, watch: Iterable[str], species: int | None = None, **given: Any) -> Arrays:
        """Where the orbits get to, as `z`, and what the observers noted. They themselves stay.

        `given` holds what `kernels.loops.advance` and the observers take, and any jets.
        """
        given = self._control() | given
        if self.system.discrete:
            evaluations = given["stop"] - given["clock"]
        else:
            evaluations = STAGES * given["budget"]
        mean = np.add.reduce(evaluations, None) / np.size(evaluations)
        return self._run(loops.advance, frozenset(watch), species, given, mean)

    def probe(self, tangent: np.ndarray, strobe: np.ndarray, **given: Any) -> Arrays:
        """`advance` with a tangent to y, and with every observer of the residents."""
        watched = given.pop("watched", np.ones((len(tangent), 1)))
        usual = {
            "swings": np.zeros((5, self.system.n_morphs, 1)),
            "near": 0,
            "strobe": strobe,
            "y": np.array([self.y, tangent]),
            # Distances are then root mean squares. A row may have nothing left to watch.
            "watched": watched / np.sqrt(watched.sum(0) + 1e-9),
        }
        return self.advance(("moments", "range", "swings", "returns", "tangent"), **usual | given)

    def direction(self) -> np.ndarray:
        """A tangent to y in no special direction."""
        irregular = np.cos(1 + np.arange(len(self.y)) ** 1.7)
        return (np.abs(self.y) + self.floor) * irregular[:, None]

    def spread(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How far each entry ranges: in logs, or against its largest size if it changes sign."""
        largest = self.floor * (1 / FLOOR_SHARE)
        return np.where(self.floor > 0, (high - low) / largest, np.abs(np.log(high / low)))

    def sample(self, stops: np.ndarray, tol: Any, budget: float) -> Arrays:
        """As `advance`, after each of the `stops`, which become the first axis."""
        given = self._control() | {"stops": stops, "tol": tol, "budget": budget}
        return self._run(loops.sample, frozenset(), None, given, 0)

    def inspect(self, t: Any, draw: Any = None) -> Arrays:
        """See `kernels.rules.inspection`. The noise is that of the step `draw`, by default `t`."""
        return self._evaluate(rules.inspection, None, t, {"draw": t if draw is None else draw})

    def change(self, t: Any, **jets: Any) -> np.ndarray:
        """The jet of G y and the variables' rates, or of the state after a `pulse`."""
        return self._evaluate(rules.change, None, t, jets)["change"]

    def linearised(self) -> Arrays:
        """See `kernels.rules.linearisation`."""
        return self._evaluate(rules.linearisation, None, 0, {})

    def mutant_matrix(self, species: int, mutant: np.ndarray, t: Any, **jets: Any) -> np.ndarray:
        """The jet of G for one mutant in each row, or of its J in a `pulse`."""
        return self._evaluate(rules.mutant_matrix, species, t, jets | {"mutant": mutant})["g"]

    def _control(self) -> Arrays:
        """What a loop takes, unless its caller says otherwise."""
        return {
            "floor": self.floor,
            "clock": self.clock,
            "step": self.step,
            "stop": FOREVER,
            "longest": self.system.program.longest_step,
            "taper": 0,
            "tol": 0,
            "budget": 0,
            "slack": USUAL_SLACK,
            "unit": np.ones((1, 1)),
        }

    def _evaluate(self, kernel: Kernel, species: int | None, t: Any, given: Arrays) -> Arrays:
        return self._run(kernel, None, species, {"t": t, "draw": t} | given, 1)

    def _run(
        self,
        kernel: Kernel,
        watch: frozenset[str] | None,
        species: int | None,
        given: Arrays,
        evaluations: float,
    ) -> Arrays:
        """A kernel on every row. `watch` is None for one that takes no steps."""
        system = self.system
        takes_steps = watch is not None
        if takes_steps and not system.has_matrices:
            raise ModelError("This is not supported for a model with sizes or in space.")
        # Sorted, so that the same arguments in any order share one compiled kernel.
        given = padded(system, dict(sorted((self._arguments() | given).items())))
        mutant_entries = given["fractions"][..., 0].size if "fractions" in given else 0
        work = evaluations * (system.cost + MUTANT_COST * mutant_entries)

        def run(stiff: bool, given: Arrays, lanes: int) -> Arrays:
            task = Task(system.padded, stiff, watch or frozenset(), species)
            return in_lanes(kernel, task, given, lanes, work * lanes)

        count = len(self)
        implicit = np.count_nonzero(self.stiff) if takes_steps else 0
        if 0 < implicit < count:  # Implicit steps have a kernel of their own.
            end: Arrays = {}
            for stiff, rows in (True, self.stiff), (False, ~self.stiff):
                for name, values in run(stiff, _of_rows(given, rows), int(rows.sum())).items():
                    end.setdefault(name, np.empty((*values.shape[:-1], count)))[..., rows] = values
        else:
            end = run(bool(implicit), given, count)
        end = unpadded(system, end)
        if "logs" in end:
            end["z"] = np.concatenate([end["logs"], end["y"][..., 0, :, :]], axis=-2)
        return end

    def _arguments(self) -> Arrays:
        """What every kernel takes. The numbers and y are jets, here with no derivatives."""
        arguments = {
            "params": self.params[None],
            "traits": self.traits[None],
            "key": self.key,
            "logs": self.z[: self.system.n_morphs],
            "y": self.y[None],
        }
        if self.system.program.process:
            arguments["grain"] = self.grain
        return arguments


def _of_rows(given: Arrays, rows: np.ndarray) -> Arrays:
    """The arguments of the marked rows. One that serves all rows stays as it is."""
    return {
        name: take(x, rows) if np.shape(x)[-1:] == rows.shape else x for name, x in given.items()
    }
