"""One run of the canonical equation: its steps, its events and its outcome."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from evodyn._ecology.attractor import Attractor
from evodyn._evolution import morphs
from evodyn._evolution.canonical import Canonical, Rules, Sample
from evodyn._evolution.history import History, Rows
from evodyn._evolution.recurrence import Recurrence
from evodyn._evolution.resting import Rest, fading_morph, is_near_rest, rest_of
from evodyn._evolution.stepping import Step, Stepper, Stuck
from evodyn._invasion.measuring import resident_table

# In trait scales.
FAR = 1e9  # beyond this, a trait has run away
SAME = 1e-4  # morphs that have come this close are one, and so are the places of two events
BRANCH_WITHIN = 1e-4  # a clear branching point need not be approached more closely
FADED = 1e-6  # a morph this near to the place where its density vanishes is lost

SMOOTH = 1e-4  # how far a line between rows may stray, as a share of the path's extent


class _Ended(Exception):
    """The run is over. Its arguments are the outcome and the reason."""


class Trajectory:
    """After `run`: the `outcome`, its `reason`, the `history`, and the last traits and resident."""

    def __init__(
        self, found: Attractor, rules: Rules, until: float, max_morphs: int | None
    ) -> None:
        """`max_morphs` is None for a run without branching."""
        self.found, self.rules, self.until, self.max_morphs = found, rules, until, max_morphs
        self.history, self.time = History(found._community, rules.names), 0.0
        self.equation = Canonical(found._community, rules)
        self.x = self.equation.start
        self.outcome = self.reason = ""
        self.period: float | None = None
        self._first_scales = {name: found._community.trait_scale(name) for name in rules.names}
        self._landmarks: list[tuple[str, float, np.ndarray, np.ndarray]] = []
        self._peaks = np.zeros(len(found._community.system.morphs))

    def run(self, report: Callable[[float], None] = lambda time: None) -> "Trajectory":
        try:
            self._adopt(self.found)
            while True:
                self._advance()
                report(self.time)
        except Stuck as stuck:
            self.outcome = "unresolved"
            self.reason = f"Evolution was followed as far as {self._place()}. {stuck}"
            if self.recurrence.drift and not self.period:
                self.reason += (
                    f" The path spirals, by {self.recurrence.drift:.2g} of its size a turn."
                )
        except _Ended as ended:
            self.outcome, self.reason = ended.args[0], ended.args[1].strip()
        return self

    def _place(self) -> str:
        values = (self.x[self.equation.trait == index] for index in range(len(self.rules.names)))
        texts = (", ".join(f"{value:.8g}" for value in row) for row in values)
        return ", ".join(
            f"{name} = ({text})" if "," in text else f"{name} = {text}"
            for name, text in zip(self.rules.names, texts, strict=True)
        )

    def _record(self, sample: Sample) -> None:
        self.found = sample.found
        self.history.add_resident(self.time, sample.found, self.x, sample.gradient, sample.error)

    def _adopt(self, found: Attractor, x: np.ndarray | None = None) -> None:
        """Go on from a resident whose morphs may be new, without those that are dead or twins."""
        equation = self.equation = Canonical(found._community, self.rules)
        self.x = equation.start if x is None else x
        here = equation.read(found)
        if not here.fault and (equation.sides(here.x) * equation.mutable).any():
            here = equation.solve(self.x, found)
        self._record(here)
        if here.fault:
            self._fail(here)
        self.stepper, self.recurrence = Stepper(equation, self.x, here), Recurrence()
        self._extent, self._breaks, self._looked = np.array([self.x, self.x]), 0, False
        self._drop(np.flatnonzero(~np.array(here.alive)).tolist() or self._twins(None))

    def _twins(self, before: np.ndarray | None) -> list[int]:
        """A morph that is identical to an earlier one, or has converged on it since `before`."""
        equation = self.equation
        for species in np.unique(equation.species):
            own = equation.species == species
            members = np.unique(equation.morph[own])
            table = resident_table(self.found, species)
            fixed = [n not in self.rules.names for n in self.found.model.species[species].traits]
            assert not np.ptp(table[fixed], axis=1).any()  # only named traits can list morphs
            gaps = []
            for x in (self.x, self.x if before is None else before):
                rows = (x / self.stepper.scales)[own].reshape(-1, len(members))
                gaps.append(np.abs(rows[:, :, None] - rows[:, None]).max(axis=0))
            close = (gaps[0] == 0) | (gaps[0] < SAME * self.stepper.unit) & (gaps[0] < gaps[1])
            for _, later in np.argwhere(np.triu(close, 1)):
                return [int(members[later])]
        return []

    def _drop(self, lost: list[int]) -> None:
        """Go on without these morphs, counted over all species. Other species' stay, as zeros."""
        found, equation = self.found, self.equation
        for species, part in enumerate(found._community.system.morph_slices):
            gone = [morph - part.start for morph in lost if part.start <= morph < part.stop]
            if not gone or species not in equation.species:
                continue
            kept = [morph for morph in range(part.stop - part.start) if morph not in gone]
            for morph in gone:
                self.history.note("morph-lost", self.time, species, morph)
            self.history.keep_morphs(species, kept)
            x = self.x[~np.isin(equation.morph, np.add(gone, part.start))]
            self._adopt(morphs.keep(found, species, kept, self.rules.tol), x)
            return

    def _fail(self, sample: Sample, step: Step | None = None) -> NoReturn:
        """End at a resident that has no gradient."""
        found, system = sample.found, sample.found._community.system
        lost = [s for s in np.unique(self.equation.species) if system.names[s] in found.extinct]
        if not lost:
            outcome = "unbounded" if found.kind == "unbounded" else "unresolved"
            raise _Ended(outcome, f"The resident at {self._place()} is {outcome}. {sample.fault}")
        names = " and ".join(repr(system.names[species]) for species in lost)
        if step is None:
            raise _Ended("extinct", f"Species {names} cannot persist at {self._place()}.")
        totals = system.n_entries + np.array(lost)
        abrupt = step.jumped[totals] & (step.before.state[totals] > 1e-3 * self._peaks[lost])
        for species, suicide in zip(lost, abrupt, strict=True):
            self.history.note("suicide" if suicide else "extinction", self.time, species)
        how = "abruptly: evolutionary suicide" if abrupt.any() else "gradually"
        why = found.reason if found._verdict.orbit is None else ""
        raise _Ended("extinct", f"At {self._place()}, species {names} dies out {how}. {why}")

    def _advance(self) -> None:
        stepper, equation = self.stepper, self.equation
        if (morph := fading_morph(stepper, FADED + stepper.resolution)) is not None:
            return self._fade(morph)
        rest = Rest("converged", "Selection reverses abruptly there.") if self._breaks > 3 else None
        if rest and (~equation.held(stepper.here, self.x)).sum() > 1:
            raise Stuck("Selection reverses abruptly there, and the traits slide along that edge.")
        rest = rest or rest_of(stepper)
        if self.max_morphs and self.time < self.until:
            early = not self._looked and is_near_rest(stepper, BRANCH_WITHIN * stepper.unit)
            if (rest and rest.outcome in ("converged", "boundary")) or (early and not rest):
                self._looked = True
                if self._branch(final=rest is not None):
                    return None
        if rest:
            self._finish(rest)
        if self.time >= self.until:
            cycling = f" They cycle, with period {self.period:.6g}." if self.period else ""
            raise _Ended("time", f"The traits are still moving, at {self._place()}.{cycling}")
        before, step = self.x, stepper.step(self.until - self.time)
        self._write(step)
        if step.broken:
            return self._cross(step)
        self._breaks = 0 if step.path.length > 10 * stepper.resolution else self._breaks
        self.recurrence.watch(step.path, self.time - step.path.duration, stepper.rough)
        self._cycle(self.recurrence.period, "The traits cycle")
        for name, scale in zip(equation.order, stepper.scales, strict=True):
            if scale > FAR * self._first_scales[name[0]] and self.until == np.inf or scale > 1e100:
                self._finish(Rest("unbounded"))
        return self._drop(self._twins(before))

    def _write(self, step: Step) -> None:
        """Record the rows of a step, and move to its end."""
        path, before, after, stepper = step.path, step.before, step.after, self.stepper
        system, count = before.found._community.system, len(self.x)
        seen = np.vstack([self._extent, path(path.knots)])
        self._extent = np.array([seen.min(axis=0), seen.max(axis=0)])
        extent = np.ptp(self._extent, axis=0) / stepper.scales
        self._peaks = np.fmax(self._peaks, before.state[system.n_entries :][: len(self._peaks)])
        began, self.x = self.time, stepper.x
        self.time += path.duration
        if self.time >= self.until * (1 - 1e-14):
            self.time = self.until
        if step.broken:
            return self._record(after)
        times = path.outline(
            SMOOTH * np.maximum(extent, 0.1 * extent.max() + 1e-4) * stepper.scales
        )
        x, share = path(times), times / (path.duration or 1)
        x[-1], solved = self.x, np.arange(len(times)) == len(times) - 1
        inner = np.clip(x, *self.equation.box(stepper.scales))
        gradients, entries = path.surface.at(inner)[:, :count], step.densities.at(inner)
        errors = np.tile(np.maximum(before.error, after.error) + step.miss, (len(times), 1))
        errors[-1] = after.error + np.abs(gradients[-1] - after.gradient)
        entries[:, : system.n_densities] = np.maximum(entries[:, : system.n_densities], 0)
        # Between two solves the period is taken to change in step with the traits.
        travelled = np.cumsum(np.abs(np.diff(np.vstack([path.surface.origin, x]), axis=0)).sum(1))
        share = travelled / travelled[-1] if travelled[-1] else share
        first, last = (sample.found.period or np.nan for sample in (before, after))
        periods = first + (last - first) * share * (
            not system.discrete and 0.6 < last / first < 1.7
        )
        periods[-1] = last if np.isfinite(last) else np.nan
        if not np.isfinite(last):
            periods[:-1] = first
        kinds = [before.found.kind] * (len(times) - 1) + [after.found.kind]
        times = np.append(began + times[:-1], self.time)
        entries = entries[:, : system.n_entries]
        self.found = after.found
        rows = Rows(times, x, gradients, errors, entries, kinds, periods, solved)
        return self.history.add(rows, after.found._community)

    def _cross(self, step: Step) -> None:
        """Take stock after an abrupt change."""
        before, after = step.before, step.after
        if after.fault:
            self._fail(after, step)
        names = after.found._community.system.names
        for name in after.found.extinct:
            if name not in before.found.extinct:
                self.history.note("species-lost", self.time, names.index(name))
        totals = step.jumped.reshape(2, -1)
        if totals.any() and (before.alive == after.alive or totals[:, -len(self._peaks) :].any()):
            self.history.note("jump", self.time)
            self._landmark("jump", "The population jumps between attractors in a cycle")
        elif before.gradient @ (after.gradient * self.stepper.scales**2) < 0:
            self._breaks += 1
        self.recurrence = Recurrence()
        self._drop(np.flatnonzero(~np.array(after.alive)).tolist())

    def _fade(self, morph: int) -> None:
        equation = self.equation
        species = int(equation.species[equation.morph == morph][0])
        system = equation.community.system
        if system.morphs[species] > 1:
            return self._drop([morph])
        self.history.note("extinction", self.time, species)
        raise _Ended(
            "extinct",
            f"As the traits approach {self._place()}, species {system.names[species]!r} dies out "
            "gradually.",
        )

    def _branch(self, final: bool) -> bool:
        """Split a morph, if one is at a branching point."""
        equation, found, rules = self.equation, self.stepper.here.found, self.rules
        movable = equation.mutable & (equation.sides(self.x) == 0)
        free = {pair for pair, can in zip(equation.order, movable, strict=True) if can}
        forks = morphs.forks(found, rules.names, rules.covariance, free)
        obstacle = ""
        for fork in forks:
            name = found._community.system.names[fork.species]
            if found._community.structure.closed_form:
                obstacle = "a model made by Model.from_fitness cannot hold two morphs"
            elif found._community.system.morphs[fork.species] >= (self.max_morphs or 0):
                obstacle = f"species {name!r} has reached max_morphs = {self.max_morphs}"
            elif (after := morphs.split(found, fork, rules.tol)) is not None:
                self._landmark("branching", "Branching and the loss of morphs repeat in a cycle")
                self.history.note("branching", self.time, fork.species, fork.morph)
                self.history.add_morph(fork.species)
                x = Canonical(after._community, rules)
                held = {pair: v for pair, v in zip(equation.order, self.x, strict=True)}
                held = {pair: v for pair, v in held.items() if pair not in free}
                for trait in found.model.species[fork.species].traits:
                    if (trait, fork.morph) in held:
                        held[trait, after._community.system.morphs[fork.species] - 1] = held[
                            trait, fork.morph
                        ]
                values = [held.get(pair, v) for pair, v in zip(x.order, x.start, strict=True)]
                self._adopt(after, np.array(values))
                return True
        if final and obstacle:
            raise _Ended(
                "unresolved", f"Selection is still disruptive at {self._place()}, but {obstacle}."
            )
        if final and forks:
            self._finish(
                Rest("converged", "Selection is disruptive there, but no two neighbours coexist.")
            )
        return False

    def _landmark(self, name: str, story: str) -> None:
        """An event that recurs in the same place, with the same densities, closes a cycle."""
        stepper = self.stepper
        order = np.lexsort((self.x, self.equation.trait))
        x, state = (self.x / stepper.scales)[order], stepper.here.state[-len(self._peaks) :]
        for kind, time, place, totals in reversed(self._landmarks):
            if kind == name and place.shape == x.shape and np.allclose(totals, state, 0.02, 0):
                if np.abs(place - x).max() < SAME + 3 * stepper.resolution:
                    self._cycle(self.time - time, story)
                    break
        self._landmarks.append((name, self.time, x, state))

    def _cycle(self, period: float | None, story: str) -> None:
        self.period = period or self.period
        if period and self.until == np.inf:
            raise _Ended("cycle", f"{story}, with period {period:.6g}.")

    def _finish(self, rest: Rest) -> NoReturn:
        sides = self.equation.sides(self.x) * self.equation.mutable
        held = dict.fromkeys(self.equation.order[index][0] for index in np.flatnonzero(sides))
        story = {
            "converged": f"The traits converge to {self._place()}.",
            "boundary": f"The traits stop at {self._place()}, with {', '.join(held)} at a bound.",
            "unbounded": f"A trait grows without limit: the run stopped at {self._place()}.",
            "unresolved": f"Evolution was followed as far as {self._place()}.",
        }[rest.outcome]
        at_rest = rest.outcome in ("converged", "boundary")
        if at_rest and self.time < self.until < np.inf:
            self.time = self.until
            self._record(self.stepper.here)
        elif self.equation.level:
            self._record(self.stepper.here)
        raise _Ended(rest.outcome, f"{story} {rest.remark}")
