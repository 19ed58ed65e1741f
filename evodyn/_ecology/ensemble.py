"""Following many independent orbits of each row until their statistics stop changing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.run import FALLEN, Run
from evodyn._ecology.verdicts import KINDS, SAMPLE, sampling_slack
from evodyn._model.states import levels, living, over_classes
from evodyn._model.system import FAINT
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.samples import margin, mean, member_keys, share_of
from evodyn._numerics.tables import Table, filled

SIGNIFICANT = 2.3  # times the 95% margin: about 4.5 standard errors
PERIODS = 16  # of a forcing in a window, whose smooth weight must favour no season
SEASONAL = 1e-6  # of the deviation: what that weight still leaves of the seasons in a mean


def members_of(orbits: Orbits, z: np.ndarray, seeds: np.ndarray, stream: int) -> Orbits:
    """An orbit from each of the states `z` (size, members, rows), with its own draws."""
    members, count = z.shape[1:]
    keys = np.stack([member_keys(seed, stream, members) for seed in seeds.tolist()], -1)
    copies = orbits.take(np.tile(np.arange(count), members))
    return replace(copies, z=z.reshape(len(z), -1), key=keys.reshape(2, -1))


def _log_size(squares: np.ndarray) -> np.ndarray:
    return 0.5 * np.log(np.maximum(squares, 1e-300))


@dataclass
class Ensemble(Table):
    """The members lie on the axis before the rows. They go on in windows of `span` on the clock.

    Each member's own window is from a half to one and a half times that, at random. Under weak
    noise or chaos they would otherwise oscillate in step, and share an error that no spread shows.

    `turn` counts all windows, and `windows` those since the last upset. The last two have left
    their `means`, `squares`, mean `spans`, and the `growth` of a tangent.
    """

    run: Run
    z: np.ndarray
    span: np.ndarray
    faded: np.ndarray
    turn: np.ndarray
    windows: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    growth: np.ndarray
    spans: np.ndarray
    status: np.ndarray
    clocks: np.ndarray
    steps: np.ndarray

    @classmethod
    def starting(cls, run: Run, z: np.ndarray, span: np.ndarray) -> "Ensemble":
        members, timing = z.shape[1], run.timing
        least = timing.clock(PERIODS * timing.edges[-1]) * run.system.forced
        span = timing.rounded_up(np.maximum(span, least))
        fields = filled(
            len(span),
            ("turn", 1, ()),
            ("windows steps", 0.0, ()),
            ("status clocks", 0.0, (members,)),
            ("means squares", 0.0, (2, run.means.shape[1], members)),
            ("growth", 0.0, (2, members)),
            ("spans", 0.0, (2,)),
        )
        return cls(run, z, span, np.zeros_like(run.fading), **fields)

    @property
    def stop(self) -> np.ndarray:
        """Where all the members' next windows end."""
        return self.run.orbits.clock + self.run.timing.rounded_up(1.5 * self.span)

    def follow(self, z: np.ndarray) -> Arrays:
        """One window from these states. The members themselves stay."""
        run, count = self.run, z.shape[1]
        orbits = members_of(run.orbits, z, run.search.verdicts.seed[run.index], 0)
        shares = share_of(orbits.key.reshape(2, count, -1), self.turn)
        lengths = run.timing.rounded_up((0.5 + shares) * self.span)
        orbits.clock = (self.stop - lengths).ravel()
        # Neighbouring lanes wait for each other, so they should take about as many steps.
        order = (lengths.argsort(0) * len(self.span) + np.arange(len(self.span))).T.ravel()
        orbits = orbits.take(order)
        spare = 200 if run.system.noisy else 20  # Noise makes the steps uneven.
        given = {"stop": self.stop, "strobe": run.timing.strobe}
        given |= {"budget": spare * self.span / run.pace + 1000}
        given["tol"] = sampling_slack(orbits) * run.tolerance(0)
        given = {name: np.repeat(values, count) for name, values in given.items()}
        end = orbits.probe(orbits.direction(), taper=0.5, slack=1e5, **given)
        places = order.argsort().reshape(count, -1)
        return {name: x.take(places, -1) for name, x in end.items()} | {"length": lengths}

    def advance(self) -> None:
        run = self.run
        end = self.follow(self.z)
        self.z, self.status, self.clocks = end["z"], end["status"], end["clock"]
        self.steps = mean(end["steps"]) * self.span / (span := mean(end["length"]))
        new = {"means": end["means"][0], "growth": end["growth"], "spans": span}
        for name, values in (new | {"squares": end["variances"] + new["means"] ** 2}).items():
            setattr(self, name, np.array([getattr(self, name)[1], values]))
        run.orbits.clock, self.turn = run.timing.wound(self.stop), self.turn + 1
        run.elapsed, self.windows = run.elapsed + run.timing.time(self.span), self.windows + 1

    def hand_back(self, mask: np.ndarray, member: np.ndarray) -> None:
        """Let the marked rows of the run go on from one member each."""
        run, at = self.run, (..., member, np.arange(len(member)))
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
        return (self.totals()[1].min(1) < self.peaks - FALLEN) & ~self.faded_morphs()

    def faded_morphs(self) -> np.ndarray:
        return ~self._morphs_in(~self.faded)

    def _morphs_in(self, entries: np.ndarray) -> np.ndarray:
        """Which morphs have ever occupied one of these entries."""
        return over_classes(self.run.system, (self.run.peak > -np.inf) & entries, np.logical_or)

    def totals(self) -> np.ndarray:
        """The log of each morph's size in the last two windows."""
        squares = over_classes(self.run.system, self.squares.swapaxes(0, 1)).swapaxes(0, 1)
        return _log_size(squares)

    def steady(self) -> np.ndarray:
        return (self.windows >= 3) & self.agree(self.faded)

    def agree(self, ignored: np.ndarray) -> Any:
        """Whether the last two windows do, in all other entries and in the morphs' shares."""
        system, counted = self.run.system, ~(self.faded | ignored)
        left = self._morphs_in(counted)
        kept = (levels(system, self.z) > -np.inf).any(1) & counted
        logs = _log_size(self.squares[:, : system.n_entries])
        changes = [np.where(kept[:, None], logs[1] - logs[0], 0)]
        (moves,) = np.diff(self.totals(), axis=0)
        for part in system.morph_slices:
            first = np.take_along_axis(moves[part], left[part].argmax(0)[None, None], 0)
            changes.append(np.where(left[part, None], moves[part] - first, 0))
        changes = np.concatenate(changes)
        drifting = ~(np.abs(mean(changes, 1)) <= SIGNIFICANT * margin(changes, 1) + 1e-9)
        unseen = kept & (np.median(logs[1], axis=1) < FAINT + 50)
        split = left & ~living(system, self.z).all(1)
        return ~(drifting.any(0) | unseen.any(0) | split.any(0))

    def upset(self, mask: np.ndarray) -> None:
        """Count the windows of these rows afresh, at twice the span."""
        self.span, self.windows = self.span * (1 + mask), self.windows * ~mask

    def lengthen(self) -> None:
        """After two windows that did not agree."""
        again = self.windows >= 3
        self.span, self.windows = self.span * (1 + again), np.where(again, 1, self.windows)

    def decide(self, kind: str, bias: Any = 0, reason: Any = "") -> None:
        run, means, members = self.run, mean(self.means), np.empty(len(self.span), object)
        members[:] = list(np.moveaxis(self.z, -1, 0))
        variances = np.maximum(mean(mean(self.squares), 1) - mean(means, 1) ** 2, 0)
        run.fading, duration = self.faded, run.timing.time(self.span)
        run.decide(
            KINDS.index(kind),
            SAMPLE,
            self.z[:, 0],
            span=self.span,
            steps=self.steps,
            members=members,
            support=self.faded | (levels(run.system, self.z) > -np.inf).any(1),
            means=mean(means, 1),
            variances=variances,
            mean_error=margin(means, 1) + bias + SEASONAL * np.sqrt(variances) * run.system.forced,
            reason=reason,
            lyapunov=mean(self.growth.sum(0)) / self.spans.sum(0) * self.span / duration,
            timescale=20 * duration / self.steps,
        )
