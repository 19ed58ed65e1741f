"""One run of the canonical equation: its steps, its events and its outcome."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._trajectories import morphs
from evodyn._trajectories.canonical import Canonical, Rules, Sample
from evodyn._trajectories.cliffs import cliff_between
from evodyn._trajectories.convergence import Ending, is_near_rest, rest_of, vanishing
from evodyn._trajectories.history import History
from evodyn._trajectories.recurrence import Landmarks, Recurrence
from evodyn._trajectories.rows import rows_of
from evodyn._trajectories.sliding import Edge, Slide, straddle
from evodyn._trajectories.stepping import Step, Stepper, Stuck

# In trait scales.
FAR = 1e9  # beyond this, a trait has run away
SAME = 1e-4  # morphs that have come this close are one, and so are the places of two events
BRANCH_WITHIN = 1e-4  # a clear branching point need not be approached more closely
FADED = 1e-4  # a density that falls linearly is extrapolated to zero from this near
BLURRED_WITHIN = 0.05  # the widest differences of fitness reach this far

AT_REST = ("converged", "boundary")


class _Ended(Exception):
    """The run is over. Its arguments are the outcome and the reason."""


class Trajectory:
    """After `run`: the `outcome`, its `reason`, the `history`, and the last `x` and `found`.

    `max_morphs` is None for a run without branching.
    """

    def __init__(self, found: Resident, rules: Rules, until: float, max_morphs: int | None) -> None:
        self.found, self.rules, self.until, self.max_morphs = found, rules, until, max_morphs
        self.history, self.time = History(found.community, rules.names), 0.0
        self.equation = Canonical(found.community, rules)
        self.x = self.equation.start
        self.outcome = self.reason = ""
        self.period: float | None = None
        self._names = found.system.names
        self._first_scales = {name: found.community.trait_scale(name) for name in rules.names}
        self._landmarks = Landmarks()
        self._peaks = np.zeros(len(found.system.morphs))  # of each species' density
        self._digits = 8

    def run(self, report: Callable[[float], None] = lambda time: None) -> "Trajectory":
        try:
            self._adopt(self.found, self.x)
            while True:
                self._advance()
                report(self.time)
        except Stuck as stuck:
            self.outcome = "unresolved"
            self.reason = f"Evolution was followed as far as {self.place()}. {stuck}"
            if self.recurrence.drift and not self.period:
                self.reason += (
                    f" Each turn ends {self.recurrence.drift:.2g} of its size off the last."
                )
        except _Ended as ended:
            self.outcome, self.reason = ended.args[0], ended.args[1].strip()
        if self.found.is_neutral_cycle:
            self.reason += (
                " The residents' cycle is one of a neutral family, so the result may depend on the "
                "start: each was the cycle through the same densities."
            )
        return self

    def place(self) -> str:
        """The present traits, for a message."""
        texts = []
        for index, name in enumerate(self.rules.names):
            values = [f"{value:.{self._digits}g}" for value in self.x[self.equation.trait == index]]
            texts.append(
                f"{name} = {values[0] if len(values) == 1 else '(' + ', '.join(values) + ')'}"
            )
        return ", ".join(texts)

    def _record(self, sample: Sample) -> None:
        self.found = sample.found
        self.history.add_resident([self.time], sample.found, self.x, sample.gradient, sample.error)

    def _adopt(self, found: Resident, x: np.ndarray) -> None:
        """Go on from a resident whose morphs may be new, without those that are dead or twins."""
        equation = self.equation = Canonical(found.community, self.rules)
        self.x, here = x, equation.read(found)
        if (here.jump or not here.fault) and (equation.sides(here.x) * equation.mutable).any():
            here = equation.solve(x, found)
        self._record(here)
        if here.fault:
            self._fail(here)
        self.stepper, self.recurrence = Stepper(equation, x, here), Recurrence()
        self._extent, self._looked = np.array([x, x]), False
        self._edges: list[Edge] = []  # the abrupt changes in selection met without moving on
        self._zero: tuple[np.ndarray, np.ndarray] | None = None  # a forecast: from where, and where
        self._drop(here.dead or equation.twins(x, x, 0))

    def _drop(self, lost: list[int]) -> None:
        """Go on without these morphs, counted over all species. A lost species stays, as zeros."""
        for species in np.unique(self.equation.species).tolist():
            part = self.found.system.morph_slices[species]
            members = np.arange(part.start, part.stop)
            gone = np.isin(members, lost)
            if gone.any():
                for morph in np.flatnonzero(gone).tolist():
                    self.history.note("morph-lost", self.time, species, morph)
                kept = np.flatnonzero(~gone).tolist()
                self.history.keep_morphs(species, kept)
                x = self.x[~np.isin(self.equation.morph, members[gone])]
                return self._adopt(morphs.keep(self.found, species, kept, self.rules.tol), x)

    def _advance(self) -> None:
        stepper = self.stepper
        offset = np.log10(max(np.max(np.abs(self.x) / stepper.scales), 1))
        self._digits = (5 if stepper.rough else 8) + int(offset)
        self._landmarks.pass_by(*self._sorted())
        if self._fade():
            return None
        cornered = len(self._edges) > 2
        # Right on a kink the gradient's error is large, which must not pass for rest.
        doubt = (stepper.here.error * stepper.scales).max()
        blurred = not stepper.rough and doubt > 0.3 * self.equation.strongest > 0
        blurred = blurred and doubt > 1e3 * np.min(
            [(s.error * stepper.scales).max() for s in stepper.memory + list(stepper.recent)]
        )
        if cornered or blurred or stepper.rough:
            self._stop_beside_cliff()
        if (cornered or blurred) and (~self.equation.held(stepper.here, self.x)).sum() > 1:
            return self._slide()
        ending = rest_of(stepper, cornered)
        if self.max_morphs and self.time < self.until:
            final = ending is not None and ending.outcome in AT_REST
            if final or (not self._looked and is_near_rest(stepper, BRANCH_WITHIN * stepper.unit)):
                self._looked = True
                if self._branch(self.max_morphs, final):
                    return
        # A trait that runs away ever more slowly may still be followed up to a given time.
        if ending and not (ending.outcome == "unbounded" and self.until < np.inf):
            self._finish(ending)
        if self.time >= self.until:
            cycling = f" They cycle, with period {self.period:.6g}." if self.period else ""
            raise _Ended("time", f"The traits are still moving, at {self.place()}.{cycling}")
        before, began = self.x, self.time
        step = stepper.step(self.until - self.time)
        if step.broken:
            self._stop_at(cliff_between(self.equation, step.before, before, step.after.x, True))
        self._write(step)
        self._watch_for_edge(step)
        if step.broken:
            return self._cross(step)
        self.recurrence.watch(step.path, began, stepper.rough)
        self._cycle(self.recurrence.period, "The traits cycle")
        growth = stepper.scales / [self._first_scales[name] for name, _ in self.equation.order]
        if growth.max() > (FAR if self.until == np.inf or self.time == began else 1e30):
            self._finish(Ending("unbounded"))
        self._drop(self.equation.twins(self.x, before, SAME * stepper.unit))

    def _stop_beside_cliff(self) -> None:
        """End at a cliff that lies so near as to blur the gradient."""
        equation, here = self.equation, self.stepper.here
        reach = np.diag(BLURRED_WITHIN * self.stepper.scales)
        for entry in np.flatnonzero(equation.mutable & (here.error > 0.1 * np.abs(here.gradient))):
            ends = np.clip(here.x + np.outer([-1, 1], reach[entry]), equation.low, equation.high)
            self._stop_at(cliff_between(equation, here, ends[0], ends[1], drops_only=False))

    def _stop_at(self, cliff: Sample | None) -> None:
        if cliff:
            self.x = cliff.x
            self._record(cliff)
            self._fail(cliff)

    def _write(self, step: Step) -> None:
        """Record the rows of a step, and move to its end."""
        seen = np.vstack([self._extent, step.path(step.path.knots)])
        self._extent = np.array([seen.min(axis=0), seen.max(axis=0)])
        self._peaks = np.fmax(self._peaks, step.before.totals)
        began, self.x, self.found = self.time, self.stepper.x, step.after.found
        self.time += step.path.duration
        if self.time >= self.until * (1 - 1e-14):
            self.time = self.until
        if step.broken:
            self._record(step.after)
        else:
            rows = rows_of(step, began, self.time, np.ptp(self._extent, axis=0))
            self.history.add(rows, self.found.community)

    def _cross(self, step: Step) -> None:
        """Take stock after an abrupt change."""
        before, after = step.before, step.after
        if after.fault:
            self._fail(after, step)
        for name in after.found.extinct:
            if name not in before.found.extinct:
                self.history.note("species-lost", self.time, self._names.index(name))
        # When a morph is lost, a close relative takes its place quickly: only totals can tell.
        jumps = step.jumped.reshape(2, -1)
        if jumps[:, 0 if before.alive == after.alive else -len(self._peaks) :].any():
            self.history.note("jump", self.time)
            self._landmark("jump", "The population jumps between attractors in a cycle")
            self._edges = []
        self.recurrence = Recurrence()
        self._drop(after.dead)

    def _fail(self, sample: Sample, step: Step | None = None) -> NoReturn:
        """End at a resident that has no gradient."""
        found, lost = sample.found, self.equation.lost(sample)
        if sample.jump:
            raise _Ended("fitness-jump", f"The run stops at {self.place()}. {sample.jump}")
        if not lost:
            outcome = "unbounded" if found.kind == "unbounded" else "unresolved"
            raise _Ended(outcome, f"The resident at {self.place()} is {outcome}. {sample.fault}")
        names = " and ".join(repr(self._names[species]) for species in lost)
        notes = [found.reason] if not found.settled else []
        if step is None:
            raise _Ended(
                "extinct", " ".join([f"{names} cannot persist at {self.place()}.", *notes])
            )
        jumping = step.jumped.reshape(2, -1)[0, -len(self._peaks) :]
        abrupt = (jumping & (step.before.totals > 1e-2 * self._peaks))[lost]
        for species, suicide in zip(lost, abrupt, strict=True):
            self.history.note("suicide" if suicide else "extinction", self.time, species)
        gap = np.abs(self.x - step.path.interpolant.origin).max()
        known = np.log10(np.abs(self.x).max() / gap + 1) if gap else np.inf
        self._digits = int(min(max(known + 2, 3), self._digits))
        if step.path.length > 1e-5:
            notes.append(f"The last resident that persisted is {gap:.1g} before that.")
        how = "abrupt: evolutionary suicide" if abrupt.any() else "gradual"
        story = f"Evolution leads to the extinction of {names} at {self.place()}. It is {how}."
        raise _Ended("extinct", " ".join([story, *notes]))

    def _fade(self) -> bool:
        """Lose a morph that is about to vanish. Residents there are too slow to settle."""
        stepper, earlier, forecast = self.stepper, self._zero, vanishing(self.stepper)
        self._zero = forecast and (self.x, forecast[1])
        if forecast is None or earlier is None or self.time + forecast[2] > self.until:
            return False
        morph, place, delay = forecast
        species = int(self.equation.species[self.equation.morph == morph][0])
        gap, shift, moved = (
            np.abs((a - b) / stepper.scales).max()
            for a, b in ((place, self.x), (place, earlier[1]), (self.x, earlier[0]))
        )
        # Where a density only decays, the forecast recedes as fast as the traits advance.
        linear = gap < FADED + stepper.resolution and shift < 0.05 * moved
        faint = stepper.here.totals[species] < 1e-6 * self._peaks[species]
        if not (linear or (faint and gap < 1e-6 and shift < 0.9 * moved)):
            return False
        if self.equation.community.system.morphs[species] > 1:
            self._drop([morph])
            return True
        name = self._names[species]
        self.x, self.time = np.clip(place, self.equation.low, self.equation.high), self.time + delay
        self.history.add_resident(
            [self.time], self.found, self.x, np.nan * place, np.nan * place, name
        )
        self.history.note("extinction", self.time, species)
        story = f"Evolution leads to the extinction of {name!r} at {self.place()}. It is gradual."
        raise _Ended("extinct", story)

    def _watch_for_edge(self, step: Step) -> None:
        """Collect the steps that go to and fro across a jump in the gradient."""
        stepper, edge = self.stepper, Edge(step.before, step.after)
        jump, sizes = (
            edge.jump * stepper.scales,
            [np.abs(s.gradient * stepper.scales) for s in edge],
        )
        if step.path.length > 10 * stepper.resolution:
            self._edges = []
        elif np.abs(jump).max() > max(0.1 * np.max(sizes), 1e-3 * self.equation.strongest):
            back = self._edges and self._edges[-1].jump * stepper.scales @ jump < 0
            self._edges = [*self._edges, edge] if back else [edge]

    def _slide(self) -> None:
        here, scales = self.stepper.here, self.stepper.scales
        jumps = sum((np.abs(edge.jump) for edge in self._edges), here.error) * scales
        across = np.eye(len(jumps))[np.argmax(jumps * ~self.equation.held(here, self.x))]
        edge = straddle(self.equation, here, self.x, across)
        if edge is None or not np.abs(edge.jump * scales).max() > 1e-3 * self.equation.strongest:
            raise Stuck("The selection gradient changes abruptly there, and could not be followed.")
        slide = Slide(self.equation, edge, self.x)
        self._digits = 5
        self.history.note("edge", self.time)
        for duration in slide.steps(self.until - self.time):
            self.x, self.found, self.time = slide.x, slide.edge.one.found, self.time + duration
            if self.time >= self.until * (1 - 1e-12):
                self.time = self.until
            half = slide.edge.jump / 2
            gradient = slide.edge.one.gradient + half
            self.history.add_resident([self.time], self.found, self.x, gradient, np.abs(half))
        if slide.resting:
            self.stepper.here = slide.edge.one
            outcome = "boundary" if self.equation.sides(self.x).any() else "converged"
            self._finish(Ending(outcome, "Selection reverses abruptly there."))
        if sum(event.name == "edge" for event in self.history.events) > 30:
            raise Stuck(
                "Selection reverses abruptly there, along edges that could not be followed."
            )
        self._adopt(slide.exit.found, np.where(slide.free, slide.exit.x, self.x))

    def _branch(self, max_morphs: int, final: bool) -> bool:
        """Split a morph, if one is at a branching point."""
        equation, here, rules = self.equation, self.stepper.here, self.rules
        bound = equation.sides(self.x) != 0
        free = {equation.order[index] for index in np.flatnonzero(equation.mutable & ~bound)}
        forks, obstacle = morphs.forks(here.found, rules.names, rules.covariance, free), ""
        for fork in forks:
            if equation.community.structure.closed_form:
                obstacle = "a model made by Model.from_fitness cannot hold two morphs"
            elif equation.community.system.morphs[fork.species] >= max_morphs:
                obstacle = f"{self._names[fork.species]!r} has reached max_morphs = {max_morphs}"
            elif (after := morphs.split(here.found, fork, rules.tol)) is None:
                obstacle = "no two morphs on either side were found to coexist"
            else:
                self._landmark("branching", "Branching and the loss of morphs repeat in a cycle")
                self.history.note("branching", self.time, fork.species, fork.morph)
                self.history.add_morph(fork.species)
                rules.slack = max(rules.slack, 10)  # times now depend on the size of the split
                wider = Canonical(after.community, rules)
                x = wider.start.copy()
                for index in np.flatnonzero(bound):  # These were solved just inside their bound.
                    x[(wider.trait == equation.trait[index]) & (x == here.x[index])] = self.x[index]
                self._adopt(after, x)
                return True
        if final and obstacle:
            raise _Ended(
                "unresolved", f"Selection is disruptive at {self.place()}, but {obstacle}."
            )
        return False

    def _landmark(self, name: str, story: str) -> None:
        stepper, (place, gradient) = self.stepper, self._sorted()
        within, totals = (SAME + 3 * stepper.resolution) * stepper.scales, stepper.here.totals
        self._cycle(self._landmarks.visit(name, self.time, place, within, totals, gradient), story)

    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The traits and their gradient, in an order that does not depend on the morphs' own."""
        order = np.lexsort((self.x, self.equation.trait))
        return self.x[order], self.stepper.here.gradient[order]

    def _cycle(self, period: float | None, story: str) -> None:
        self.period = period or self.period
        if period and self.until == np.inf:
            raise _Ended("cycle", f"{story}, with period {period:.6g}.")

    def _finish(self, ending: Ending) -> NoReturn:
        sides = self.equation.sides(self.x) * self.equation.mutable
        held = dict.fromkeys(self.equation.order[index][0] for index in np.flatnonzero(sides))
        story = {
            "converged": f"The traits converge to {self.place()}.",
            "boundary": f"The traits stop at {self.place()}, with {', '.join(held)} at a bound.",
            "unbounded": f"A trait runs away without limit. The run stopped at {self.place()}.",
            "unresolved": f"Evolution was followed as far as {self.place()}.",
        }[ending.outcome]
        if ending.outcome in AT_REST and self.time < self.until < np.inf:
            self.time = self.until
            self._record(self.stepper.here)
        elif self.equation.level:  # The last gradient was measured again, with more effort.
            self._record(self.stepper.here)
        raise _Ended(ending.outcome, f"{story} {ending.remark}")
