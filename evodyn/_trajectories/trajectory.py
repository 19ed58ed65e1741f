"""One run of the canonical equation: its steps, its events and its outcome.

Distances are in trait scales.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._model.vectors import briefly, described
from evodyn._trajectories import branching, fading, morphs
from evodyn._trajectories.canonical import Canonical, Rules
from evodyn._trajectories.cliffs import cliff_beside, drop_between
from evodyn._trajectories.convergence import is_near_rest, rest_of
from evodyn._trajectories.corners import Corner, corners_beside, follows_the_resident, pinned_at
from evodyn._trajectories.history import History
from evodyn._trajectories.morphs import Fork
from evodyn._trajectories.outcomes import AT_REST, Ended, Ending, Outcome, Stuck
from evodyn._trajectories.recurrence import Landmarks, Recurrence, Visit
from evodyn._trajectories.rows import rows_of
from evodyn._trajectories.samples import Sample
from evodyn._trajectories.scales import Scales
from evodyn._trajectories.sliding import CLEARANCE, Crossings, Slide, is_on_kink
from evodyn._trajectories.stepping import Step, Stepper

SAME = 1e-4  # morphs that have come this close are one, and so are the places of two events
BRANCH_WITHIN = 1e-4  # a clear branching point need not be approached more closely
BRANCHED_SLACK = 10  # Times depend on the size of a split, so later steps need less accuracy.
SUICIDE = 1e-2  # of its highest density: a species that collapses from more is lost abruptly
WORTH_STATING = 1e-5  # the length of the step within which a species was lost
MOST_EDGES = 30
EDGE_DIGITS, LEAST_DIGITS = 5, 3  # of the traits, in a message
TIME_ROUNDING, SLIDE_ROUNDING = 1e-14, 1e-12  # relative, in a sum of the durations of steps


@dataclass
class _Leg:
    """What is known of a stretch of the path that has the same morphs, scales and pins."""

    stepper: Stepper
    lowest: np.ndarray
    highest: np.ndarray
    recurrence: Recurrence = field(default_factory=Recurrence)
    crossings: Crossings = field(default_factory=Crossings)
    forecast: fading.Forecast | None = None
    valleys: list[Corner] = field(default_factory=list)  # at the present traits
    tried_early_split: bool = False


class Trajectory:
    """After `run`: the `outcome`, its `reason`, the `history`, and the last `x` and `found`.

    `max_morphs` is None for a run without branching.
    """

    outcome: Outcome
    reason: str
    _leg: _Leg

    def __init__(self, found: Resident, rules: Rules, until: float, max_morphs: int | None) -> None:
        self.found = found
        self.rules = rules
        self.until = until
        self.max_morphs = max_morphs
        self.equation = Canonical(found.community, rules)
        self.history = History(found.community, rules.names)
        self.time = 0.0
        self.x = self.equation.start
        self.period: float | None = None
        self._names = found.system.names
        self._scales = Scales(self.equation)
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
            if (drift := self._leg.recurrence.drift) and not self.period:
                self.reason += f" Each turn ends {drift:.2g} of its size off the last."
        except Ended as ended:
            self.outcome = ended.outcome
            self.reason = ended.reason
        if self.found.is_neutral_cycle:
            self.reason += (
                " The residents' cycle is one of a neutral family, so the result may depend on the "
                "start: each was the cycle through the same densities."
            )
        return self

    def place(self) -> str:
        """The present traits, for a message."""

        def text(values: np.ndarray) -> str:
            listing = ", ".join(f"{value:.{self._digits}g}" for value in np.ravel(values))
            return listing if np.size(values) == 1 else f"({listing})"

        names = self.rules.names
        values = {name: self.x[self.equation.trait == at] for at, name in enumerate(names)}
        return described(self.found.community.structure.vectors, values, text)

    def _advance(self) -> None:
        """Deal with whatever happens at the present traits, or else take a step."""
        leg, stepper = self._leg, self._leg.stepper
        leading_digits = np.log10(max(np.max(np.abs(self.x) / stepper.scales), 1))
        self._digits = stepper.budget.trait_digits + int(leading_digits)
        self._landmarks.pass_by(*self._sorted())
        if self._rescale() or self._fade() or self._meet_edge():
            return

        ending = rest_of(stepper, leg.crossings.cornered)
        if ending and ending.outcome in AT_REST:
            self._rest(ending, self._forks)
        elif self._split_early():
            return
        # A trait that runs away ever more slowly may still be followed up to a given time.
        elif ending and not (ending.outcome == "unbounded" and self.until < np.inf):
            self._finish(ending)
        elif self.time >= self.until:
            cycling = f" They cycle, with period {self.period:.6g}." if self.period else ""
            raise Ended("time", f"The traits are still moving, at {self.place()}.{cycling}")
        else:
            self._step()

    # Starting a leg

    def _adopt(self, found: Resident, x: np.ndarray, pinned: np.ndarray | None = None) -> None:
        """Go on from a resident whose morphs may be new, without those that are dead or twins."""
        equation = self.equation = Canonical(found.community, self.rules, pinned)
        self.x = x = equation.simplices.normalised(x)
        here = equation.read(found)
        # On a bound, what counts is the limit from within.
        if (here.jump or not here.fault) and equation.on_bound(here.x).any():
            here = equation.solve(x, found)
        self._record(here)
        if here.fault:
            self._fail(here)
        self._leg = _Leg(Stepper(equation, x, here), lowest=x, highest=x)
        self._drop(here.dead or equation.twins(x, x, 0))

    def _drop(self, lost: list[int]) -> None:
        """Go on without these morphs, counted over all species. A lost species stays, as zeros."""
        for species in np.unique(self.equation.species).tolist():
            part = self.found.system.morph_slices[species]
            members = np.arange(part.start, part.stop)
            gone = np.isin(members, lost)
            if not gone.any():
                continue
            for morph in np.flatnonzero(gone).tolist():
                self.history.note("morph-lost", self.time, species, morph)
            kept = np.flatnonzero(~gone).tolist()
            self.history.keep_morphs(species, kept)
            x = self.x[~np.isin(self.equation.morph, members[gone])]
            # The next leg drops those of any other species.
            self._adopt(morphs.keep(self.found, species, kept, self.rules.tol), x)
            return

    def _restart_at(self, x: np.ndarray, pinned: np.ndarray) -> None:
        """Begin a leg with the same morphs."""
        self._adopt(self.equation.solve(x, self.found).found, x, pinned)

    def _rescale(self) -> bool:
        """Begin a leg with finer scales, if the traits have come to need them."""
        if not self._scales.refine(self.equation, self._leg.stepper.here):
            return False
        self._restart_at(self.x, self.equation.pinned)
        return True

    def _record(self, sample: Sample) -> None:
        self.found = sample.found
        self.history.add_resident([self.time], sample.found, self.x, sample.gradient, sample.error)

    def _pass_time(self, duration: float, rounding: float) -> None:
        self.time += duration
        if self.time >= self.until * (1 - rounding):
            self.time = self.until

    # Steps

    def _step(self) -> None:
        leg, stepper = self._leg, self._leg.stepper
        before, began = self.x, self.time
        step = stepper.step(self.until - self.time)
        if step.broken and (cliff := drop_between(self.equation, step.before, step.after)):
            self._stop_at(cliff)
        self._write(step)
        leg.crossings.watch(stepper, step)
        if step.broken:
            self._cross(step)
            return
        leg.recurrence.watch(step.path, began, stepper.budget)
        self._cycle(leg.recurrence.period, "The traits cycle")
        # A trait that blows up in a finite time never gets to the given one.
        timed = self.until < np.inf and self.time > began
        if self._scales.has_run_away(self.equation, stepper.here, timed):
            self._finish(Ending("unbounded"))
        self._drop(self.equation.twins(self.x, before, SAME * stepper.motion))

    def _write(self, step: Step) -> None:
        """Record the rows of a step, and move to its end."""
        leg = self._leg
        visited = step.path(step.path.knots)
        leg.lowest = np.minimum(leg.lowest, visited.min(axis=0))
        leg.highest = np.maximum(leg.highest, visited.max(axis=0))
        self._peaks = np.fmax(self._peaks, step.before.totals)
        began = self.time
        self._pass_time(step.path.duration, TIME_ROUNDING)
        self.x = leg.stepper.x
        self.found = step.after.found
        if step.broken:
            self._record(step.after)
        else:
            rows = rows_of(step, began, self.time, leg.highest - leg.lowest)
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
        jumped = step.jumped if before.alive == after.alive else after.totals_in(step.jumped)
        if jumped.any():
            self.history.note("jump", self.time)
            self._landmark("jump", "The population jumps between attractors in a cycle")
            self._leg.crossings = Crossings()
        self._leg.recurrence = Recurrence()
        leg = self._leg
        self._drop(after.dead)
        if self._leg is leg:
            self._release(after)

    # Cliffs, corners and edges

    def _meet_edge(self) -> bool:
        """Deal with a gradient that changes abruptly here. Returns whether a new leg has begun."""
        leg, stepper = self._leg, self._leg.stepper
        abrupt = leg.crossings.cornered or is_on_kink(stepper)
        if (abrupt or stepper.budget.rough) and (
            cliff := cliff_beside(self.equation, stepper.here)
        ):
            self._stop_at(cliff)
        corners = corners_beside(stepper, leg.crossings.cornered)
        leg.valleys = [corner for corner in corners if not corner.is_peak]
        for valley in leg.valleys:
            if follows_the_resident(stepper, valley):
                raise Stuck(
                    "Fitness has a corner at every resident there, from which it rises in "
                    f"{self.equation.order[valley.entry][0]} on both sides, so selection has no "
                    "direction. Use ed.substitutions, or smooth the corner in the growth rule."
                )
        if any(self._pin(corner) for corner in corners if corner.is_peak):
            return True
        if abrupt and self.equation.directions(stepper.free) > 1:
            self._slide()
            return True
        return False

    def _stop_at(self, cliff: Sample) -> NoReturn:
        self.x = cliff.x
        self._record(cliff)
        self._fail(cliff)

    def _pin(self, peak: Corner) -> bool:
        """Hold a trait on a peak of fitness that is a corner, if that stays where it is."""
        stepper = self._leg.stepper
        held = pinned_at(stepper, peak)
        if held is None:
            return False
        sample, pinned = held
        if stepper.free.sum() > 1:
            self._note_edge()
        self._adopt(sample.found, np.where(pinned, sample.x, self.x), pinned)
        return True

    def _release(self, here: Sample) -> None:
        """Let go of the traits that their corners no longer hold, just clear of them."""
        equation = self.equation
        slipping = equation.slipping(here)
        if slipping.any():
            x = self.x + CLEARANCE * slipping * equation.scales(self.x)
            pinned = equation.pinned & (slipping == 0)
            self._restart_at(np.clip(x, equation.low, equation.high), pinned)

    def _note_edge(self) -> None:
        # Each morph may have a corner of its own.
        most = MOST_EDGES * sum(self.history.used)
        if sum(event.name == "edge" for event in self.history.events) > most:
            raise Stuck(
                "Selection reverses abruptly there, along edges that could not be followed."
            )
        self.history.note("edge", self.time)

    def _slide(self) -> None:
        equation, stepper = self.equation, self._leg.stepper
        slide = Slide(equation, self._leg.crossings.edge(stepper), self.x)
        self._digits = EDGE_DIGITS
        self._note_edge()
        for duration in slide.steps(self.until - self.time):
            self._pass_time(duration, SLIDE_ROUNDING)
            self.x = slide.x
            self.found = slide.edge.one.found
            half = slide.edge.change / 2
            gradient = slide.edge.one.gradient + half
            self.history.add_resident([self.time], self.found, self.x, gradient, np.abs(half))
        if not slide.resting:
            self._adopt(
                slide.exit.found, np.where(slide.free, slide.exit.x, self.x), equation.pinned
            )
            return
        stepper.here = slide.edge.one
        outcome = "boundary" if equation.on_bound(self.x).any() else "converged"
        self._rest(
            Ending(outcome, corner=True),
            lambda: branching.edge_forks(equation, slide.edge, self._inside()),
        )

    # Branching

    def _inside(self) -> np.ndarray:
        """The coordinates in which a morph can split."""
        return self.equation.mutable & ~self.equation.on_bound(self.x)

    def _forks(self) -> list[Fork]:
        equation, here = self.equation, self._leg.stepper.here
        valleys = [branching.valley_fork(equation, here, valley) for valley in self._leg.valleys]
        return valleys + branching.smooth_forks(equation, here, self._inside())

    def _rest(self, ending: Ending, forks: Callable[[], list[Fork]]) -> None:
        """End at a rest point, unless a morph splits there."""
        if self._leg.valleys or self.equation.pinned.any():
            ending = ending._replace(corner=True)
        if not self.max_morphs or self.time >= self.until:
            self._finish(ending)
        here = self._leg.stepper.here
        match branching.first_split(here.found, forks(), self.max_morphs, self.rules.tol):
            case branching.Split() as split:
                self._branch(split)
            case branching.NoSplit(obstacle="", remark=remark):
                self._finish(ending.with_remark(remark))
            case branching.NoSplit(obstacle=obstacle):
                reason = f"Selection is disruptive at {self.place()}, but {obstacle}."
                raise Ended("unresolved", reason)

    def _split_early(self) -> bool:
        """Split a morph just short of rest, since the last digits of the approach take long."""
        leg, stepper = self._leg, self._leg.stepper
        if not self.max_morphs or self.time >= self.until or leg.tried_early_split:
            return False
        if not is_near_rest(stepper, BRANCH_WITHIN * stepper.motion):
            return False
        leg.tried_early_split = True
        found = stepper.here.found
        split = branching.first_split(found, self._forks(), self.max_morphs, self.rules.tol)
        if isinstance(split, branching.NoSplit):
            return False
        self._branch(split)
        return True

    def _branch(self, split: branching.Split) -> None:
        equation, here = self.equation, self._leg.stepper.here
        self._landmark("branching", "Branching and the loss of morphs repeat in a cycle")
        self.history.note("branching", self.time, split.fork.species, split.fork.morph)
        self.history.add_morph(split.fork.species)
        self.rules.slack = max(self.rules.slack, BRANCHED_SLACK)
        wider = Canonical(split.after.community, self.rules)
        x = wider.start.copy()
        # Traits that are on a bound were solved just inside it.
        for index in np.flatnonzero(equation.sides(self.x)):
            inherited = (wider.trait == equation.trait[index]) & (x == here.x[index])
            x[inherited] = self.x[index]
        self._adopt(split.after, x)

    # Cycles

    def _landmark(self, name: str, story: str) -> None:
        stepper = self._leg.stepper
        place, gradient = self._sorted()
        within = (SAME + 3 * stepper.resolution) * self.equation.scales(place)
        visit = Visit(name, self.time, place, within, stepper.here.totals, gradient)
        self._cycle(self._landmarks.visit(visit), story)

    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The traits and their gradient, in an order that does not depend on the morphs' own."""
        order = np.lexsort((self.x, self.equation.trait))
        return self.x[order], self._leg.stepper.here.gradient[order]

    def _cycle(self, period: float | None, story: str) -> None:
        self.period = period or self.period
        if period and self.until == np.inf:
            raise Ended("cycle", f"{story}, with period {period:.6g}.")

    # Losses and other endings

    def _fade(self) -> bool:
        """Lose a morph that is about to vanish."""
        leg = self._leg
        earlier = leg.forecast
        latest = leg.forecast = fading.forecast(leg.stepper)
        if latest is None or earlier is None or self.time + latest.delay > self.until:
            return False
        if not fading.is_imminent(leg.stepper, latest, earlier, self._peaks[latest.species]):
            return False
        if self.found.system.morphs[latest.species] > 1:
            self._drop([latest.morph])
            return True
        name = self._names[latest.species]
        self.x = np.clip(latest.place, self.equation.low, self.equation.high)
        self.time += latest.delay
        unknown = np.full(len(self.x), np.nan)
        self.history.add_resident([self.time], self.found, self.x, unknown, unknown, lost=name)
        self.history.note("extinction", self.time, latest.species)
        story = f"Evolution leads to the extinction of {name!r} at {self.place()}. It is gradual."
        raise Ended("extinct", story)

    def _fail(self, sample: Sample, step: Step | None = None) -> NoReturn:
        """End at a resident that has no gradient, which this step has led to."""
        found = sample.found
        if sample.jump:
            raise Ended("fitness-jump", f"The run stops at {self.place()}. {sample.jump}")
        lost = self.equation.lost(sample)
        if not lost:
            outcome = "unbounded" if found.kind == "unbounded" else "unresolved"
            raise Ended(outcome, f"The resident at {self.place()} is {outcome}. {sample.fault}")
        names = " and ".join(repr(self._names[species]) for species in lost)
        notes = [] if found.settled else [found.reason]
        if step is None:
            raise Ended("extinct", " ".join([f"{names} cannot persist at {self.place()}.", *notes]))

        jumped_means, _ = sample.totals_in(step.jumped)
        abrupt = (jumped_means & (step.before.totals > SUICIDE * self._peaks))[lost]
        for species, suicide in zip(lost, abrupt, strict=True):
            self.history.note("suicide" if suicide else "extinction", self.time, species)
        if gap := np.abs(self.x - step.path.interpolant.origin).max():
            known = np.log10(np.abs(self.x).max() / gap + 1)
            self._digits = int(min(max(known + 2, LEAST_DIGITS), self._digits))
        if step.path.length > WORTH_STATING:
            notes.append(f"The last resident that persisted is {gap:.1g} before that.")
        how = "abrupt: evolutionary suicide" if abrupt.any() else "gradual"
        story = f"Evolution leads to the extinction of {names} at {self.place()}. It is {how}."
        raise Ended("extinct", " ".join([story, *notes]))

    def _finish(self, ending: Ending) -> NoReturn:
        equation, here = self.equation, self._leg.stepper.here
        on_bound = np.flatnonzero(equation.on_bound(self.x))
        names = [equation.order[index][0] for index in on_bound]
        held = ", ".join(briefly(equation.community.structure.vectors, names))
        story = {
            "converged": f"The traits converge to {self.place()}.",
            "boundary": f"The traits stop at {self.place()}, with {held} at a bound.",
            "unbounded": f"A trait runs away without limit. The run stopped at {self.place()}.",
            "unresolved": f"Evolution was followed as far as {self.place()}.",
        }[ending.outcome]
        if ending.corner:
            story += " Selection reverses abruptly there."
        if ending.outcome in AT_REST and self.time < self.until < np.inf:
            self.time = self.until
            self._record(here)
        elif equation.sharpenings:  # The last gradient was measured again, with more effort.
            self._record(here)
        raise Ended(ending.outcome, f"{story} {ending.remark}")
