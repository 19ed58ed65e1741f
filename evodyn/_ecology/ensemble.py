"""Following many independent orbits of each row until their statistics stop changing."""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.kernels.lane import FULL_TAPER
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.run import CLEARLY_VISIBLE, FALLEN, TIMESCALE, Run
from evodyn._ecology.verdicts import KINDS, SAMPLE, Finding, sampling_slack
from evodyn._model.states import levels, living, over_classes
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.samples import margin, mean, member_keys, share_of
from evodyn._numerics.tables import Table

# One seed gives the members other draws while they settle than in the samples taken afterwards.
SETTLING_STREAM = 0
SAMPLING_STREAM = 1

# Windows.
PERIODS = 16  # of a forcing in one, whose smooth weight must favour no season
SEASONAL = 1e-6  # of the deviation: what that weight still leaves of the seasons in a mean
LEAST_SHARE = 0.5  # of the span: a member's own window is from this to one span more
LEAST_WINDOWS = 3  # one to forget the start, and two to compare
TANGENT_SLACK = 1e5  # Only the order of a tangent's growth matters.

# The budget of a window, against the steps that the orbit's pace would take.
SPARE_FACTOR = 20
NOISY_SPARE_FACTOR = 200  # Noise makes the steps uneven.
SPARE_STEPS = 1000

# Agreement.
SIGNIFICANT = 2.3  # times the 95% margin: about 4.5 standard errors
LEAST_DRIFT = 1e-9  # of a log size, for members that are all alike and so have no margin
TINY = 1e-300  # gives an empty entry a log


def members_of(orbits: Orbits, z: np.ndarray, seeds: np.ndarray, stream: int) -> Orbits:
    """An orbit from each of the states `z` (size, members, rows), with its own draws."""
    members, count = z.shape[1:]
    keys = np.stack([member_keys(seed, stream, members) for seed in seeds.tolist()], -1)
    copies = orbits.take(np.tile(np.arange(count), members))
    return copies.but(z=z.reshape(len(z), -1), key=keys.reshape(2, -1))


def _log_size(squares: np.ndarray) -> np.ndarray:
    return 0.5 * np.log(np.maximum(squares, TINY))


@dataclass
class Ensemble(Table):
    """The members lie on the axis before the rows. They go on in windows of `span` on the clock.

    Each member's own window is from a half to one and a half times that, at random. Under weak
    noise or chaos they would otherwise oscillate in step, and share an error that no spread shows.
    """

    run: Run
    z: np.ndarray
    span: np.ndarray
    faded: np.ndarray  # the entries that were removed
    turn: np.ndarray  # the number of the next window
    windows: np.ndarray  # how many there have been since the last upset

    # The last two windows, oldest first.
    means: np.ndarray
    squares: np.ndarray
    growth: np.ndarray  # of a tangent
    spans: np.ndarray  # their mean lengths

    # The last one.
    status: np.ndarray
    clocks: np.ndarray  # where each member stopped
    steps: np.ndarray  # in one span

    @classmethod
    def starting(cls, run: Run, z: np.ndarray, span: np.ndarray) -> "Ensemble":
        members, count = z.shape[1:]
        timing = run.timing
        if run.system.forced:
            span = np.maximum(span, timing.clock(PERIODS * timing.period))
        moments = (2, run.means.shape[1], members, count)
        return cls(
            run=run,
            z=z,
            span=timing.rounded_up(span),
            faded=np.zeros_like(run.fading),
            turn=np.ones(count, int),
            windows=np.zeros(count),
            means=np.zeros(moments),
            squares=np.zeros(moments),
            growth=np.zeros((2, members, count)),
            spans=np.zeros((2, count)),
            status=np.zeros((members, count)),
            clocks=np.zeros((members, count)),
            steps=np.zeros(count),
        )

    @property
    def stop(self) -> np.ndarray:
        """Where all the members' next windows end."""
        return self.run.orbits.clock + self.run.timing.rounded_up((LEAST_SHARE + 1) * self.span)

    def follow(self, z: np.ndarray) -> Arrays:
        """One window from these states, and its `length`. The members themselves stay."""
        run = self.run
        members, count = z.shape[1:]
        stop = self.stop
        orbits = members_of(run.orbits, z, run.search.verdicts.seed[run.index], SETTLING_STREAM)
        shares = share_of(orbits.key.reshape(2, members, count), self.turn)
        lengths = run.timing.rounded_up((LEAST_SHARE + shares) * self.span)
        orbits.clock = (stop - lengths).ravel()

        # Neighbouring lanes wait for each other, so they should take about as many steps.
        order = (lengths.argsort(0) * count + np.arange(count)).T.ravel()
        orbits = orbits.take(order)
        spare = NOISY_SPARE_FACTOR if run.system.noisy else SPARE_FACTOR
        end = orbits.probe(
            orbits.direction(),
            run.timing.strobe.repeat(members),
            stop=stop.repeat(members),
            budget=(spare * self.span / run.pace + SPARE_STEPS).repeat(members),
            tol=(sampling_slack(orbits) * run.tolerance(0)).repeat(members),
            taper=FULL_TAPER,
            slack=TANGENT_SLACK,
        )
        places = order.argsort().reshape(members, count)
        return {name: values.take(places, -1) for name, values in end.items()} | {"length": lengths}

    def advance(self) -> None:
        run = self.run
        end = self.follow(self.z)
        means = end["means"][0]
        mean_length = mean(end["length"])
        self.z = end["z"]
        self.status = end["status"]
        self.clocks = end["clock"]
        self.steps = mean(end["steps"]) * self.span / mean_length
        self.means = np.array([self.means[1], means])
        self.squares = np.array([self.squares[1], end["variances"] + means**2])
        self.growth = np.array([self.growth[1], end["growth"]])
        self.spans = np.array([self.spans[1], mean_length])
        self.turn = self.turn + 1
        self.windows = self.windows + 1
        run.orbits.clock = run.timing.wound(self.stop)
        run.elapsed = run.elapsed + run.timing.time(self.span)

    def hand_back(self, mask: np.ndarray, member: np.ndarray) -> None:
        """Let the marked rows of the run go on from one member each."""
        run = self.run
        at = (..., member, np.arange(len(member)))
        run.move(mask, self.z[at])
        failed = mask & (self.status[at] != DONE)
        run.status = np.where(failed, self.status[at], run.status)
        run.orbits.clock = np.where(failed, self.clocks[at], run.orbits.clock)

    @property
    def peaks(self) -> np.ndarray:
        """The log of each morph's largest class, at its highest."""
        return over_classes(self.run.system, self.run.peak, np.maximum)

    def fallen(self, depth: float = FALLEN) -> np.ndarray:
        """For each member, which morphs are far below their peak."""
        return self.z[: self.run.system.n_morphs] < self.peaks[:, None] - depth

    def sunk(self) -> np.ndarray:
        """Which morphs stayed that far down for all of some member's last window."""
        lowest = self.totals()[1].min(1)
        return (lowest < self.peaks - FALLEN) & ~self.faded_morphs()

    def faded_morphs(self) -> np.ndarray:
        return ~self._morphs_in(~self.faded)

    def _morphs_in(self, entries: np.ndarray) -> np.ndarray:
        """Which morphs have ever occupied one of these entries."""
        return over_classes(self.run.system, (self.run.peak > -np.inf) & entries, np.logical_or)

    def _occupied(self) -> np.ndarray:
        """The entries that are there in any member."""
        return (levels(self.run.system, self.z) > -np.inf).any(1)

    def totals(self) -> np.ndarray:
        """The log of each morph's size in the last two windows."""
        squares = over_classes(self.run.system, self.squares.swapaxes(0, 1)).swapaxes(0, 1)
        return _log_size(squares)

    def steady(self) -> np.ndarray:
        return (self.windows >= LEAST_WINDOWS) & self.agree(self.faded)

    def agree(self, ignored: np.ndarray) -> np.ndarray:
        """Whether the last two windows do, in all other entries and in the morphs' shares."""
        system = self.run.system
        counted = ~(self.faded | ignored)
        morphs = self._morphs_in(counted)
        entries = self._occupied() & counted
        earlier, last = _log_size(self.squares[:, : system.n_entries])
        of_entries = np.where(entries[:, None], last - earlier, 0)
        changes = np.concatenate([of_entries, *self._changes_of_shares(morphs)])
        is_level = np.abs(mean(changes, 1)) <= SIGNIFICANT * margin(changes, 1) + LEAST_DRIFT

        too_faint = entries & (np.median(last, axis=1) < CLEARLY_VISIBLE)
        lost_by_some = morphs & ~living(system, self.z).all(1)
        return is_level.all(0) & ~too_faint.any(0) & ~lost_by_some.any(0)

    def _changes_of_shares(self, morphs: np.ndarray) -> list[np.ndarray]:
        """Species by species, how these morphs grew against the first of them.

        Similar morphs fluctuate together, so this shows a far slower exclusion than their sizes do.
        """
        earlier, last = self.totals()
        moves = last - earlier
        changes = []
        for part in self.run.system.morph_slices:
            of_first = np.take_along_axis(moves[part], morphs[part].argmax(0)[None, None], 0)
            changes.append(np.where(morphs[part, None], moves[part] - of_first, 0))
        return changes

    def upset(self, mask: np.ndarray) -> None:
        """Count the windows of these rows afresh, at twice the span."""
        self.span = np.where(mask, 2 * self.span, self.span)
        self.windows = np.where(mask, 0, self.windows)

    def lengthen(self) -> None:
        """After two windows that did not agree. The start is forgotten already."""
        compared = self.windows >= LEAST_WINDOWS
        self.span = np.where(compared, 2 * self.span, self.span)
        self.windows = np.where(compared, 1, self.windows)

    def decide(
        self, kind: str, bias: np.ndarray | float = 0.0, reason: np.ndarray | str = ""
    ) -> None:
        run = self.run
        of_members = mean(self.means)
        means = mean(of_members, 1)
        variances = np.maximum(mean(mean(self.squares), 1) - means**2, 0)
        error = margin(of_members, 1) + bias
        if run.system.forced:
            error = error + SEASONAL * np.sqrt(variances)
        members = np.empty(len(self.span), object)
        members[:] = list(np.moveaxis(self.z, -1, 0))
        duration = run.timing.time(self.span)
        finding = Finding(
            kind=KINDS.index(kind),
            form=SAMPLE,
            span=self.span,
            steps=self.steps,
            support=self.faded | self._occupied(),
            means=means,
            variances=variances,
            mean_error=error,
            lyapunov=mean(self.growth.sum(0)) / self.spans.sum(0) * self.span / duration,
            timescale=TIMESCALE * duration / self.steps,
            reason=reason,
            members=members,
        )
        run.fading = self.faded
        run.settle(self.z[:, 0], finding)
