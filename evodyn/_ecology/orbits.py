"""A block of orbits, and the calls into compiled code that move and examine them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from evodyn._ecology.kernels import loops, rules
from evodyn._ecology.kernels.motion import Task
from evodyn._errors import ModelError
from evodyn._model.system import PADDING, System
from evodyn._numerics.lanes import Arrays, Kernel, in_lanes
from evodyn._numerics.tables import Table, take

FOREVER = 1e60  # too short for what has faded to add up to anything
# What the axis before the lanes runs over, where that depends on the numbers of morphs.
_AXES: dict[str, str] = dict.fromkeys(
    ("y", "floor", "watched", "low", "high", "change", "jacobian"), "entries"
)
_AXES |= dict.fromkeys(("logs", "swings", "limits"), "morphs") | {"traits": "traits"}
_AXES |= dict.fromkeys(("means", "variances"), "observed")


@dataclass
class Orbits(Table):
    """Each row has its own numbers, random key, state, clock and next step.

    `floor` is, for each entry, the size below which its error is absolute: 0 but for a variable
    that changes sign. A `stiff` row takes implicit steps. `grain` resolves a flow's noise.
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
    detail: np.ndarray  # what the system's `solver` knows beyond z, if it has one

    @classmethod
    def starting(
        cls, system: System, params: np.ndarray, traits: np.ndarray, z: np.ndarray
    ) -> "Orbits":
        count = z.shape[1]
        key, floor = np.zeros((2, count)), np.zeros((system.n_entries, count))
        for at, one in enumerate(system.structure.variables, len(system.morphs)):
            floor[system.entry_slices[at]] = 1e-3 * one._range
        rest = np.zeros(count, bool), np.zeros(count), np.full(count, 1e-3), np.ones(count)
        return cls(system, params, traits, key, z, floor, *rest, np.full(count, None))

    def __len__(self) -> int:
        return len(self.clock)

    @property
    def y(self) -> np.ndarray:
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
        steps = given["stop"] - given["clock"] if self.system.discrete else 13 * given["budget"]
        steps = np.add.reduce(steps, None) / np.size(steps)
        return self._run(loops.advance, frozenset(watch), species, given, steps)

    def probe(self, tangent: np.ndarray, strobe: np.ndarray, **given: Any) -> Arrays:
        """`advance` with a tangent to y, and with every observer of the residents."""
        watched = given.pop("watched", np.ones((len(tangent), 1)))
        usual = {"swings": np.zeros((5, self.system.n_morphs, 1)), "near": 0, "strobe": strobe}
        usual |= {
            "y": np.array([self.y, tangent]),
            "watched": watched / np.sqrt(watched.sum(0) + 1e-9),
        }
        return self.advance(("moments", "range", "swings", "returns", "tangent"), **usual | given)

    def direction(self) -> np.ndarray:
        """A tangent to y in no special direction."""
        return (np.abs(self.y) + self.floor) * np.cos(1 + np.arange(len(self.y)) ** 1.7)[:, None]

    def spread(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How far each entry ranges: in logs, or against its largest size if it changes sign."""
        return np.where(
            self.floor > 0, (high - low) / (1e3 * self.floor), np.abs(np.log(high / low))
        )

    def sample(self, stops: np.ndarray, tol: Any, budget: float) -> Arrays:
        """The same after each of the `stops`, which become the first axis."""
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
        control = {"floor": self.floor, "clock": self.clock, "step": self.step, "stop": FOREVER}
        control["longest"] = self.system.program.longest_step
        return control | {"taper": 0, "tol": 0, "budget": 0, "slack": 100, "unit": np.ones((1, 1))}

    def _evaluate(self, kernel: Kernel, species: int | None, t: Any, given: Arrays) -> Arrays:
        given = {"t": t, "draw": t} | given
        return self._run(kernel, None, species, given, 1)

    def _run(
        self, kernel: Kernel, watch: Any, species: int | None, given: Arrays, steps: Any
    ) -> Arrays:
        system, count = self.system, len(self)
        if system.solver and watch is not None:
            raise ModelError("This is not supported for a model with a StructuredSpecies.")
        own = {"params": self.params[None], "traits": self.traits[None], "key": self.key}
        own |= {"grain": self.grain} if system.program.process else {}
        given = own | {"logs": self.z[: system.n_morphs], "y": self.y[None]} | given
        given = dict(sorted(given.items()))
        if system.padded is not system:
            given = {name: _padded(system, name, x) for name, x in given.items()}
        mutants = given["fractions"][..., 0].size if "fractions" in given else 0
        work = steps * (system.cost + 10 * mutants)

        def run(stiff: bool, given: Arrays, lanes: int) -> Arrays:
            task = Task(system.padded, stiff, watch or frozenset(), species)
            return in_lanes(kernel, task, given, lanes, work * lanes)

        stiff, implicit = self.stiff, 0 if watch is None else np.count_nonzero(self.stiff)
        if 0 < implicit < count:
            end = {}
            for rows in stiff, ~stiff:
                part = {
                    k: take(x, rows) if np.shape(x)[-1:] == (count,) else x
                    for k, x in given.items()
                }
                for name, values in run(rows is stiff, part, int(rows.sum())).items():
                    end.setdefault(name, np.empty((*values.shape[:-1], count)))[..., rows] = values
        else:
            end = run(bool(implicit), given, count)
        if system.padded is not system:
            places = _places(system)
            end |= {k: end[k][..., places[_AXES[k]], :] for k in end.keys() & _AXES}
            if "jacobian" in end:
                end["jacobian"] = end["jacobian"][places["entries"]]
        if "logs" in end:
            end["z"] = np.concatenate([end["logs"], end["y"][..., 0, :, :]], axis=-2)
        return end


@lru_cache(maxsize=256)
def _places(system: System) -> dict[str, np.ndarray]:
    """Where the system's own morphs, entries and traits lie among those of the padded one."""
    wide = system.padded
    real = np.concatenate(
        [np.arange(w) < m for m, w in zip(system.morphs, wide.morphs, strict=True)]
    )
    entries = np.append(real[wide.owner], np.ones(wide.n_entries - wide.n_densities, bool))
    traits = [
        np.tile(real[part], len(one.traits))
        for part, one in zip(wide.morph_slices, system.structure.species, strict=True)
    ]
    marks = {"morphs": real, "entries": entries, "traits": np.concatenate(traits)}
    marks["observed"] = np.append(entries, np.ones(len(system.morphs), bool))
    places = {axis: np.flatnonzero(marked) for axis, marked in marks.items()}
    return places | {f"nearest {axis}": np.cumsum(marked) - 1 for axis, marked in marks.items()}


def _padded(system: System, name: str, values: Any) -> Any:
    """A padding morph has the traits of the last real one, and is otherwise nothing."""
    if name not in _AXES:
        return values
    places, axis = _places(system), _AXES[name]
    nearest = places[f"nearest {axis}"]
    if name == "traits":
        return values[..., nearest, :]
    wide = np.full((*values.shape[:-2], len(nearest), values.shape[-1]), PADDING * (name == "logs"))
    wide[..., places[axis], :] = values
    return wide
